"""OLCI's cameras and resolutions, and the striped part of OCI's second mirror side."""

import json
from pathlib import Path

import netCDF4
import numpy as np
import pytest

import satpy_relgain as rg
from satpy_relgain.cli.main import main
from satpy_relgain.simulate.oci_files import STEP, write_granule
from satpy_relgain.simulate.spectra import landscape, shifted, spectral_error
from tests import formats
from tests.helpers import loaded, relgain

OLDER = Path(__file__).parents[1] / "coefficients" / "version2_pushbroom.nc"


def oa08(files, **options):
    return loaded(relgain(files, "olci_l1b", **options), "Oa08", calibration="radiance").values


def fitted(files, path):
    assert main(["fit", "--reader=olci_l1b", "--calibration=radiance", f"-o{path}", *files]) == 0
    return str(path)


def test_olcis_cameras_and_declared_centres_reach_the_fit(tmp_path, capsys):
    exact, ids = landscape(21, (128, 200)), np.tile(640 + np.arange(200), (128, 1))
    centres = 700 + np.zeros((21, 1)) + np.arange(3700) % 740 / 740
    seen = exact.copy()
    seen[7] *= 1 + 0.03 * (centres[7, ids] - centres[7, ids].mean())
    files = formats.write_olci(tmp_path, seen, ids, centres=centres)
    assert spectral_error(oa08(files), exact[7]) < spectral_error(seen[7], exact[7]) / 3
    stored = rg.load_coefficients(fitted(files, tmp_path / "fit.nc")).to_dataset()
    np.testing.assert_array_equal(stored["camera"], ids[0] // 740)
    np.testing.assert_allclose(stored["declared_centre"].T, centres[:, ids[0]])

    capsys.readouterr()
    assert main(["check", "--json", "--calibration=radiance", *files]) == 0
    (found,) = json.loads(capsys.readouterr().out)
    assert found["striped"]
    assert found["smile_nm"] == pytest.approx(np.ptp(centres[0, ids[0]]), rel=0.01)


def test_check_gives_the_shift_between_ocis_mirror_sides_in_nm(tmp_path, capsys):
    exact, sides = landscape(30, (128, 90)) / 400, np.arange(128) % 2
    seen = shifted(exact, sides[:, None], np.array([0.05, -0.05]))
    assert main(["check", "--json", write_granule(tmp_path, seen, exact, sides)]) == 0
    found = {row["channel"]: row for row in json.loads(capsys.readouterr().out)}
    assert found["oci_blue"]["smile_nm"] == pytest.approx(0.1 * STEP, rel=0.25)
    assert not found["oci_red"]["striped"]


def test_matrices_of_the_full_resolution_are_refused_for_the_reduced_one(tmp_path):
    seen = landscape(21, (64, 60)) * np.random.default_rng(0).normal(1, 0.01, (21, 1, 60))
    ids = np.tile(700 + np.arange(60), (64, 1))
    stored = fitted(formats.write_olci(tmp_path, seen, ids), tmp_path / "fit.nc")
    reduced = formats.write_olci(tmp_path, seen[..., ::3], ids[:, ::3], kind="ERR")
    with pytest.raises(rg.RelgainError, match=r"1200 m.*olci at 300 m"):
        oa08(reduced, coefficients=stored)


def test_an_older_fit_of_the_reduced_resolution_still_serves_it(tmp_path):
    exact, ids = landscape(21, (64, 16), seed=5), np.tile(700 + 3 * np.arange(16), (64, 1))
    seen = exact * np.random.default_rng(0).normal(1, 0.02, (21, 1, 16))
    result = oa08(formats.write_olci(tmp_path, seen, ids, kind="ERR"), coefficients=str(OLDER))
    assert spectral_error(result, exact[7]) < spectral_error(seen[7], exact[7]) / 1.5


def test_ocis_flagged_stripe_goes_there_alone(tmp_path):
    exact, sides = landscape(12, (160, 600), noise=0.001) / 400, np.arange(160) % 2
    striped = (sides == 1)[:, None] & (abs(np.arange(600) - 300) < 40)
    path = write_granule(tmp_path, exact, exact * (1 + 0.02 * striped), sides)
    with netCDF4.Dataset(path, "r+") as file:
        file["observation_data/qual_red"][:] = np.broadcast_to(2 * striped, exact.shape)
    scene = relgain([path], "pace_oci_l1b_nc")
    name = sorted(name for name in scene.available_dataset_names() if "chan_red" in name)[5]
    error = loaded(scene, name, calibration="reflectance").values / 100 / exact[5] - 1
    assert abs(error[striped].mean()) < 0.02 / 5
    assert np.abs(error[~striped]).max() < 0.02 / 20
