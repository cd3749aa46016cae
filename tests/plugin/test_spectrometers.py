"""OCI, OLCI and cubes through the ``relgain`` reader."""

from types import SimpleNamespace

import dask
import numpy as np
import pytest
import satpy
from pyresample.test.utils import assert_maximum_dask_computes
from satpy import Scene

import satpy_relgain as rg
from satpy_relgain.cli.main import main
from satpy_relgain.simulate.oci_files import write_granule
from satpy_relgain.simulate.spectra import landscape, shifted, spectral_error
from tests import formats
from tests.helpers import NOON, cube, loaded, relgain

OCI = "pace_oci_l1b_nc"


def stacked(scene, names, **kwargs):
    scene.load(names, **kwargs)
    return np.stack(dask.compute(*(scene[name].data for name in names)))


@pytest.fixture(scope="module")
def oci(tmp_path_factory):
    """A granule that starts on side 1 and skips a scan, with opposite shifts in its planes."""
    folder, sides = tmp_path_factory.mktemp("oci"), np.r_[1:60, 61:130] % 2
    truth = {"blue": landscape(30, (128, 90)) / 4, "red": landscape(24, (128, 90)) / 4}
    seen = {
        name: shifted(truth[name], sides[:, None], np.array([shift, -shift]))
        for name, shift in (("blue", 0.05), ("red", -0.08))
    }
    seen["blue"][12, 50, 50] = np.nan
    files = [write_granule(folder, seen["blue"] / 100, seen["red"] / 100, sides)]
    available = sorted(Scene(reader=OCI, filenames=files).available_dataset_names())
    names = {
        plane: [name for name in available if name.startswith(f"chan_{plane}")] for plane in truth
    }
    stored = str(folder / "oci.nc")
    assert main(["fit", "--reader", OCI, "--output", stored, *files]) == 0
    return SimpleNamespace(files=files, truth=truth, seen=seen, names=names, stored=stored)


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("plane", ["blue", "red"])
def test_oci_mirror_sides_are_corrected_in_each_focal_plane(oci, plane, stored):
    result = stacked(
        relgain(oci.files, OCI, coefficients=oci.stored if stored else None), oci.names[plane]
    )
    assert result.dtype == np.float32
    np.testing.assert_array_equal(np.isnan(result), np.isnan(oci.seen[plane]))
    assert (
        spectral_error(result, oci.truth[plane])
        < spectral_error(oci.seen[plane], oci.truth[plane]) / 6
    )


def test_one_band_reads_only_the_bands_that_it_needs(oci):
    def bands_read(name, **options):
        scene = relgain(oci.files, OCI, **options)
        with assert_maximum_dask_computes(1):  # the mirror sides
            data = loaded(scene, name).data
        keys = dask.optimization.cull(dict(data.dask), data.__dask_keys__())[0]
        return {
            (key[0].split("-")[1], key[1])
            for key in keys
            if isinstance(key, tuple) and key[0].startswith("open_dataset-rhot")
        }

    window = rg.load_coefficients(oci.stored).to_dataset("oci_blue").attrs["window"]
    assert bands_read(oci.names["blue"][15], coefficients=oci.stored) == {
        ("rhot_blue", 15 + n - window // 2) for n in range(window)
    }
    assert {variable for variable, _ in bands_read(oci.names["blue"][15])} == {"rhot_blue"}


def test_a_band_is_the_same_alone_and_in_a_composite(oci, tmp_path):
    names = oci.names["blue"][5:20:5]
    (tmp_path / "composites").mkdir()
    (tmp_path / "composites" / "oci.yaml").write_text(
        "sensor_name: visir/oci\ncomposites:\n  blues:\n"
        "    compositor: !!python/name:satpy.composites.core.GenericCompositor\n    "
        f"prerequisites: {names}"
    )
    with satpy.config.set(config_path=[str(tmp_path)]):
        composite = loaded(relgain(oci.files, OCI), "blues")
    assert composite.attrs["relgain_corrected"] == "spectral response"
    np.testing.assert_array_equal(composite[1], loaded(relgain(oci.files, OCI), names[1]))


def test_apply_and_report_take_spectrometers(oci, tmp_path):
    name = oci.names["blue"][10]
    assert (
        main(
            [
                "apply",
                "--reader",
                OCI,
                "--channel",
                name,
                "--coefficients",
                oci.stored,
                "-o",
                str(tmp_path),
                *oci.files,
            ]
        )
        == 0
    )
    written = loaded(
        Scene(reader="satpy_cf_nc", filenames=list(map(str, tmp_path.iterdir()))), name
    )
    np.testing.assert_array_equal(
        written, loaded(relgain(oci.files, OCI, coefficients=oci.stored), name)
    )
    assert (
        main(
            [
                "report",
                oci.stored,
                "-o",
                str(tmp_path / "r.html"),
                "--reader",
                OCI,
                "--scene",
                *oci.files,
            ]
        )
        == 0
    )
    page = (tmp_path / "r.html").read_text()
    assert all(
        text in page
        for text in (
            "oci_red",
            "Implied shift",
            "Matrices",
            "Split-half",
            "Before, after and removed",
        )
    )


@pytest.fixture(scope="module")
def olci(tmp_path_factory):
    """A product whose detectors wander across the columns, each with its own gain in each band."""
    truth = landscape(21, (400, 120))
    ids = 700 + np.arange(120) + np.arange(400)[:, None] // 150
    seen = (
        truth
        * (1 + 0.005 * np.random.default_rng(0).standard_normal((21, 900), np.float32))[:, ids]
    )
    ids[:, :2], seen[:, :, :2] = -1, np.nan
    files = formats.write_olci(tmp_path_factory.mktemp("olci"), seen, ids)
    return SimpleNamespace(
        files=files, truth=truth, seen=seen, names=[f"Oa{band:02d}" for band in range(1, 22)]
    )


def test_olci_follows_the_detector_index(olci):
    result = stacked(relgain(olci.files, "olci_l1b"), olci.names, calibration="radiance")
    np.testing.assert_array_equal(np.isnan(result), np.isnan(olci.seen))
    assert spectral_error(result, olci.truth) < spectral_error(olci.seen, olci.truth) / 2


def test_stored_olci_coefficients_need_only_the_files_of_the_bands_in_reach(olci, tmp_path):
    stored = str(tmp_path / "olci.nc")
    assert (
        main(
            ["fit", "--reader", "olci_l1b", "--calibration", "radiance", "-o", stored, *olci.files]
        )
        == 0
    )
    few = [name for name in olci.files if "radiance" not in name or "Oa17" in name]
    alone, among = (
        loaded(relgain(files, "olci_l1b", coefficients=stored), "Oa17", calibration="radiance")
        for files in (few, olci.files)
    )
    np.testing.assert_array_equal(alone, among)
    assert (
        spectral_error(alone, olci.truth[16]) < spectral_error(olci.seen[16], olci.truth[16]) / 1.5
    )
    with pytest.raises(rg.RelgainError, match=r"olci.nc.*Load the calibration that was fitted"):
        loaded(relgain(few, "olci_l1b", coefficients=stored), "Oa17", calibration="reflectance")


def test_any_reader_that_yields_a_cube(tmp_path):
    truth = landscape(30, (128, 90))
    seen = shifted(truth, np.arange(128)[:, None] % 2, np.array([0.05, -0.05]))
    scene = Scene()
    attrs = {
        "start_time": NOON,
        "end_time": NOON,
        "sensor": "emit",
        "platform_name": "ISS",
        "units": "W m-2 sr-1 um-1",
    }
    scene["radiance"] = cube(seen, **attrs).assign_coords(bands=400 + 7.0 * np.arange(30)).chunk()
    files, stored = (
        [str(tmp_path / "ISS-emit-20250901120000-20250901120000.nc")],
        str(tmp_path / "cube.nc"),
    )
    scene.save_datasets(writer="cf", filename=files[0])
    assert main(["fit", "--reader", "satpy_cf_nc", "--detectors", "2", "-o", stored, *files]) == 0
    for options in ({"detectors": 2}, {"coefficients": stored}):
        result = loaded(relgain(files, "satpy_cf_nc", **options), "radiance")
        assert spectral_error(result, truth) < spectral_error(seen, truth) / 6


def test_scans_of_an_unknown_mirror_side_are_no_third_spectrometer(tmp_path):
    sides, values = np.arange(128) % 2, landscape(24, (128, 90)) / 400
    values = shifted(values, sides[:, None], np.array([0.05, -0.05]))
    sides[::9] = 255
    file, stored = write_granule(tmp_path, values, values, sides), str(tmp_path / "oci.nc")
    assert main(["fit", "--reader", OCI, "--output", stored, file]) == 0
    assert set(rg.load_coefficients(stored).to_dataframe()["detector"]) == {0, 1}
