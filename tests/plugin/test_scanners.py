"""MODIS, VIIRS and MERSI through their stock readers, with no set-up."""

import datetime as dt
from pathlib import Path

import numpy as np
import pytest
import satpy
from satpy import Scene
from satpy.enhancements.enhancer import get_enhanced_image

import satpy_relgain as rg
from satpy_relgain.cli.main import main
from satpy_relgain.simulate.scenes import random_gains
from tests import formats
from tests.helpers import NOON, cut, loaded, relgain, to_kelvin, to_radiance, truth

MODIS_GAINS = np.concatenate([random_gains(10) * side for side in (1.002, 0.998)])
VIIRS_GAINS = np.concatenate([random_gains(16) * side for side in (1.002, 0.998)])


def scan(gains, scans, seed=0, first_side=0, width=1354):
    """Give a granule and its truth, in a range that the formats hold."""
    rows = len(gains) // 2
    exact = truth(seed, (scans * rows, width)) / 10
    return exact * np.resize(np.roll(gains, first_side * rows), len(exact))[:, None], exact


def with_bow_tie(values):
    row, edge = np.arange(len(values)) % 16, np.abs(np.linspace(-1, 1, values.shape[1]))
    return np.where(
        np.minimum(row, 15 - row)[:, None] < (edge > 0.4) * 1 + (edge > 0.7), np.nan, values
    )


def modis_granules(folder, sides):
    granules = [scan(MODIS_GAINS, 21, seed, side) for seed, side in enumerate(sides)]
    files = [
        formats.write_modis(folder, seen, NOON + dt.timedelta(minutes=5 * n))
        for n, (seen, _) in enumerate(granules)
    ]
    return files, *map(np.concatenate, zip(*granules, strict=True))


@pytest.mark.parametrize("sides", [(0, 1), (0, 0)], ids=["consecutive", "one missing between"])
def test_modis_granules_with_odd_scan_counts(sides, tmp_path):
    files, seen, exact = modis_granules(tmp_path, sides)
    result = loaded(relgain(files, "modis_l1b"), "31", calibration="radiance")
    assert cut(seen, result, exact) > 10
    modified = loaded(
        Scene(reader="modis_l1b", filenames=files),
        "31",
        calibration="radiance",
        modifiers=("destriped",),
    )
    np.testing.assert_array_equal(modified, result)


def test_stored_gains_find_the_mirror_side_of_each_granule(tmp_path):
    files, seen, exact = modis_granules(tmp_path, (0, 1, 1, 0))
    gains = str(tmp_path / "gains.nc")
    assert (
        main(
            [
                "fit",
                "--reader",
                "modis_l1b",
                "--channel",
                "31",
                "--calibration",
                "radiance",
                "-o",
                gains,
                *files[:2],
            ]
        )
        == 0
    )
    for index in (2, 3):
        rows = slice(210 * index, 210 * (index + 1))
        result = loaded(
            relgain(files[index : index + 1], "modis_l1b", coefficients=gains),
            "31",
            calibration="radiance",
        )
        assert cut(seen[rows], result, exact[rows]) > 10


def test_the_sites_enhancement_destripes_modis(tmp_path):
    files = modis_granules(tmp_path, (0,))[0]
    with satpy.config.set(config_path=[str(Path(__file__).parents[2] / "etc")]):
        picture = get_enhanced_image(loaded(Scene(reader="modis_l1b", filenames=files), "28"))
    expected = get_enhanced_image(loaded(relgain(files, "modis_l1b", offset=True), "28"))
    assert picture.data.attrs["relgain_corrected"] == "gains"
    assert (
        abs(np.corrcoef(picture.data.values.ravel(), expected.data.values.ravel())[0, 1]) > 1 - 1e-9
    )


@pytest.mark.parametrize(
    "change",
    [lambda s: s.resample("euro4"), lambda s: s.aggregate(x=2, y=2)],
    ids=["map", "aggregate"],
)
def test_resampled_swaths_are_refused(change, tmp_path):
    scene = Scene(reader="modis_l1b", filenames=modis_granules(tmp_path, (0,))[0])
    scene.load(["31"])
    with pytest.raises(rg.RelgainError, match="already resampled"):
        rg.destripe(change(scene)["31"])


def test_viirs_keeps_its_bow_tie_gaps(tmp_path):
    seen, exact = scan(VIIRS_GAINS, 41, width=800)
    files = formats.write_viirs_l1b(tmp_path, with_bow_tie(seen))
    result = loaded(relgain(files, "viirs_l1b"), "M15", calibration="radiance")
    np.testing.assert_array_equal(np.isnan(result), np.isnan(with_bow_tie(seen)))
    assert cut(seen, result, exact) > 10


def test_aggregated_viirs_granules_in_kelvin(tmp_path):
    seen, exact = scan(VIIRS_GAINS, 95, width=400)
    files = [
        formats.write_viirs_sdr(tmp_path, with_bow_tie(to_kelvin(10 * seen, 10.763)), [47, 48])
    ]
    assert (
        cut(seen, to_radiance(loaded(relgain(files, "viirs_sdr"), "M15"), 10.763) / 10, exact) > 8
    )


def test_mersi(tmp_path):
    seen, exact = scan(MODIS_GAINS, 41, width=512)
    result = loaded(
        relgain(formats.write_mersi(tmp_path, seen), "mersi2_l1b"), "20", calibration="radiance"
    )
    assert cut(seen, result, exact) > 5
