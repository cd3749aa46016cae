"""What a file or its sensor says of the pixels reaches the fit."""

import json

import numpy as np
import pytest

import satpy_relgain as rg
from satpy_relgain.cli.main import main
from satpy_relgain.simulate.scenes import line_offsets, random_gains
from tests import formats
from tests.helpers import cut, fall, gains_of, image, loaded, relgain, striped, truth

OUT_OF_RANGE, WARM_FOCAL_PLANE = 2, 4
ROW, COLUMN = np.indices((600, 400))


def abi_radiance(folder, radiance, flags):
    files = [formats.write_abi(folder, radiance, flags=flags)]
    return loaded(relgain(files, "abi_l1b"), "C08", calibration="radiance")


def test_pixels_that_abi_flags_are_neither_fitted_nor_changed(tmp_path):
    flagged = COLUMN >= 160
    # Most of each line has other stripes, which only the flags tell apart.
    seen = truth() + np.where(flagged, *(line_offsets(600, 400, 0.5, seed) for seed in (1, 2)))
    result = abi_radiance(tmp_path, seen, OUT_OF_RANGE * flagged)
    assert not [name for name in result.coords if "quality" in str(name)]
    np.testing.assert_allclose(result.values[flagged], seen[flagged], atol=0.003)  # half a count
    assert fall(seen[~flagged], result.values[~flagged], truth()[~flagged]) > 1.5


def test_a_warm_focal_plane_is_still_corrected(tmp_path):
    seen = truth() + line_offsets(600, 400, 0.5)
    result = abi_radiance(tmp_path, seen, np.full(seen.shape, WARM_FOCAL_PLANE))
    assert fall(seen, result.values, truth()) > 2


@pytest.mark.parametrize("has_flags", [True, False])
def test_check_names_saturated_lines_and_counts_them_as_left(tmp_path, capsys, has_flags):
    rng = np.random.default_rng(0)
    ceiling = np.where(rng.random((600, 1)) < 0.2, rng.uniform(50, 75, (600, 1)), np.inf)
    seen = np.minimum(truth(), ceiling)
    flags = OUT_OF_RANGE * (truth() > ceiling) if has_flags else None
    assert main(["check", "--json", formats.write_abi(tmp_path, seen, flags=flags)]) == 0
    (said,) = json.loads(capsys.readouterr().out)
    cause = "flagged as saturated or bad" if has_flags else "saturated or constant"
    assert said["screened_out"][cause] == pytest.approx(np.mean(truth() > ceiling), rel=0.3)
    assert said["striped"]
    assert said["after"] > said["before"] / 2


def modis():
    return striped(gains=random_gains(20), sensor="modis", rows_per_scan=10)


def test_destripe_takes_the_mirror_sides_from_the_sensor():
    by_sensor = rg.destripe(modis(), transient=False)
    np.testing.assert_array_equal(by_sensor, rg.destripe(modis(), mirror_sides=2, transient=False))
    one_side = rg.destripe(modis(), mirror_sides=1, transient=False)
    assert cut(one_side, by_sensor, truth()) > 5
    assert len(gains_of(rg.fit_gains(modis()))) == 20


def test_a_fit_of_both_sides_merges_with_an_older_one_of_neither(caplog):
    other = image(modis().values[:, ::-1], sensor="modis", rows_per_scan=10)
    merged = rg.fit_gains(modis()).merge(rg.fit_gains(other, mirror_sides=1))
    expected = random_gains(20).reshape(2, 10).mean(axis=0)
    np.testing.assert_allclose(gains_of(merged), expected, atol=5e-4)
    assert "tells the mirror sides apart" in caplog.text
