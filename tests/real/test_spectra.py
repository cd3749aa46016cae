"""Spectral matrices on real spectra."""

import pytest

import satpy_relgain as rg
from benchmarks import pushbroom_quality as pushbroom
from benchmarks import real, spectral_quality
from satpy_relgain.simulate.spectra import spectral_error
from tests.helpers import cube


@pytest.mark.parametrize(("edges", "least"), [(0, 8), (4, 4), (7, 4)])
def test_injected_shifts_of_two_sides_are_cut(edges, least):
    truth = real.with_sharp_edges(real.aviris(), edges) if edges else real.aviris()
    before, after = spectral_quality.side_errors(truth)
    assert before / after >= least


@pytest.mark.parametrize("detectors", [2, "x"])
def test_a_clean_cube_is_not_harmed(detectors):
    result = rg.harmonize(cube(real.aviris()), detectors=detectors)
    assert spectral_error(result, real.aviris()) == 0


@pytest.mark.parametrize("name", pushbroom.GROUNDS)
def test_hypsos_smile_is_cut_four_times(name):
    ground = pushbroom.ground(name)
    smile, _ = pushbroom.hypso(ground.shape[2])
    assert pushbroom.cut(pushbroom.seen(ground, smile), pushbroom.seen(ground)) > 4


@pytest.mark.parametrize("name", ["snow", "alps"])
def test_the_steps_between_the_cameras_of_meris_go(name):
    values, ids, gains = pushbroom.meris(name)
    result = pushbroom.harmonize(values, ids)
    assert pushbroom.camera_steps(result, ids) < 0.3 * pushbroom.camera_steps(values, ids)
    assert name == "alps" or pushbroom.gains_left(values, result, ids, gains) < 0.55


def test_the_tablet_pair_comes_closer_on_held_out_samples():
    assert spectral_quality.tablet_fall(spectral_quality.transfer, "2", "1") >= 0.15


@pytest.mark.parametrize("window", [None, 3, 15])
def test_the_tablets_are_given_no_shift_that_they_do_not_have(window):
    fit = rg.fit_srf(real.tablets("Xcal2"), reference=real.tablets("Xcal1"), window=window)
    assert not (abs(fit.to_dataset()["shift"]) > 1).any()
    assert not (abs(fit.to_dataframe()["shift"]) > 1).any()
