"""Transient stripes on real scenes."""

import json

import numpy as np
import pytest

import satpy_relgain as rg
from benchmarks import real, transient_quality
from benchmarks.hidden import stripes_left
from satpy_relgain.cli.main import main
from satpy_relgain.simulate.scenes import line_jumps
from tests.helpers import image, loaded, relgain


@pytest.mark.parametrize(
    ("name", "most"), [("conus/C08", 0.2), ("conus/C09", 0.2), ("meso/C12", 0.2), ("C08", 0.5)]
)
def test_real_stripes_go(name, most):
    assert transient_quality.real_stripes(name)[1] <= most


def test_flattening_every_row_scores_badly():
    def flatten(values):
        return values - np.nanmean(values, axis=1, keepdims=True)

    assert stripes_left(real.scene("C09"), flatten)[1] > 0.5


@pytest.mark.parametrize(("strength", "least"), [(0.0001, 1), (0.0003, 1.5), (0.003, 2.5)])
def test_injected_stripes_go(strength, least):
    assert min(transient_quality.injected_cut(name, strength) for name in ("C09", "C16")) >= least


@pytest.mark.parametrize("name", ["C08", "C09"])
def test_a_detector_that_jumps_in_every_scan_is_not_taken_for_banding(name):
    scene = real.turned(name)
    for seed in range(6):
        jumps = line_jumps(*scene.shape, 0.01 * np.nanmean(scene), seed=seed)
        error = rg.destripe(image(scene + jumps)).values - scene
        assert np.nansum(error[~jumps.any(axis=1)] ** 2) < 0.1 * np.sum(jumps**2)


@pytest.mark.parametrize("name", ["C07", "ir_016"])
def test_clean_scenes_and_level_edges_stay(name):
    assert max(transient_quality.clean_changes(real.turned(name), crops=10)) <= 1e-4
    assert transient_quality.edge_change(real.turned(name)[900:1300, 700:1200]) <= 1e-3


def test_an_rgb_needs_no_option_but_the_source():
    files = list(map(str, real.FOLDER.glob("abi17/meso/*.nc")))
    before, after = (
        loaded(relgain(files, "abi_l1b", **off), "airmass").values for off in ({"channels": []}, {})
    )
    steps = [np.diff(bands, axis=1).mean(axis=2).std(axis=1) for bands in (before[:2], after[:2])]
    assert np.all(steps[1] < steps[0] / 2)


def test_check_calls_goes_17_striped(capsys):
    assert main(["check", "--json", str(real.FOLDER / "abi17" / "meso")]) == 0
    assert [row["striped"] for row in json.loads(capsys.readouterr().out)] == [True] * 10


def test_periods_are_found():
    for name, period in (("modis", 10), ("C09", 254)):
        assert rg.fit_gains(image(real.scene(name))).to_dataset().attrs["layout_size"] == period
