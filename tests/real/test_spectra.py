"""Spectral matrices on real spectra."""

import pytest

import satpy_relgain as rg
from benchmarks import real, spectral_quality
from satpy_relgain.simulate.spectra import spectral_error
from tests.helpers import cube


@pytest.mark.parametrize(
    ("edges", "detectors", "least"), [(0, 2, 8), (4, 2, 4), (7, 2, 4), (0, "x", 2)]
)
def test_injected_shifts_are_cut(edges, detectors, least):
    truth = real.with_sharp_edges(real.aviris(), edges) if edges else real.aviris()
    before, after = spectral_quality.shift_errors(truth, detectors)
    assert before / after >= least


@pytest.mark.parametrize("detectors", [2, "x"])
def test_a_clean_cube_is_not_harmed(detectors):
    assert (
        spectral_error(rg.harmonize(cube(real.aviris()), detectors=detectors), real.aviris())
        <= 1e-3
    )


def test_hypsos_smile_and_gains_are_reduced():
    before, after = spectral_quality.hypso_errors(400)
    assert after < before / 1.5


def test_the_tablet_pair_comes_closer_on_held_out_samples():
    assert spectral_quality.tablet_fall(spectral_quality.transfer, "2", "1") >= 0.15


@pytest.mark.parametrize("window", [None, 3, 15])
def test_the_tablets_are_given_no_shift_that_they_do_not_have(window):
    fit = rg.fit_srf(real.tablets("Xcal2"), reference=real.tablets("Xcal1"), window=window)
    assert not (abs(fit.to_dataset()["shift"]) > 1).any()
    assert not (abs(fit.to_dataframe()["shift"]) > 1).any()
