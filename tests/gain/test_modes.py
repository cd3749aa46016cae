"""The noise and the signal of each mode, and the errors that follow, where they are known."""

from dataclasses import replace

import numpy as np
import pytest

from satpy_relgain.core.checks import Checks
from satpy_relgain.gain import solve
from satpy_relgain.gain.accumulate import sum_rows
from satpy_relgain.gain.gains import Gains
from satpy_relgain.gain.modes import (
    PairDifferences,
    Spectrum,
    Topology,
    normal_equations,
    smoothed_noise,
    solve_differences,
)
from satpy_relgain.gain.published import solve_published
from satpy_relgain.gain.sums import GainSums
from satpy_relgain.simulate.scenes import random_gains
from tests.gain.test_solvers import IDS, cells, ring, solved

FREQUENCY = np.arange(1, 41) / 80


def test_the_noise_keeps_its_rise_toward_the_slowest_mode():
    noise = smoothed_noise(np.r_[9.0, np.ones(39)], FREQUENCY, 15, Topology.RING)
    np.testing.assert_allclose(noise[:5], [9, 5, 11 / 3, 1, 1])


def test_cosines_that_jump_at_the_seam_take_the_noise_of_the_others():
    noise = smoothed_noise(np.resize([1.0, 4.0], 40), FREQUENCY, 100, Topology.SMOOTH)
    np.testing.assert_allclose(noise, 4)


def test_a_chains_signal_is_that_of_its_fast_modes():
    right = np.where(FREQUENCY < 0.255, 100.0, 2.0)
    spectrum = Spectrum(right, np.ones(40), FREQUENCY, Topology.CHAIN)
    np.testing.assert_allclose(spectrum.white_signal(), 4)


def test_the_unit_of_the_weights_changes_nothing():
    differences = ring(100 * (random_gains(40) - 1), 0.3)
    scaled = differences._replace(
        weight=differences.weight / 2**30, weighted=differences.weighted / 2**30
    )
    first, second = (solve_differences(own, 40, Topology.RING) for own in (differences, scaled))
    np.testing.assert_allclose(second.value, first.value, rtol=1e-6)
    np.testing.assert_allclose(second.sigma, first.sigma, rtol=1e-6)


def test_a_long_chain_is_solved_in_windows_that_join():
    values = 100 * (random_gains(1100) - 1)
    places = np.stack([np.arange(1099), np.arange(1, 1100)], axis=1)
    measured = np.diff(values) + np.random.default_rng(0).normal(0, 0.01, (8, 1099))
    found = solve_differences(
        PairDifferences(places, np.ones(1099), np.ones((8, 1099)), measured), 1100, Topology.CHAIN
    )
    assert np.std(np.diff(found.value - values)) < 0.1 * np.std(np.diff(values))
    assert np.isfinite(found.sigma).all()
    assert found.influence.shape == (8, 1100)
    assert found.sigma[600:].mean() == pytest.approx(found.sigma[:500].mean(), rel=0.2)


def test_a_pair_of_one_group_that_agrees_with_the_fit_has_no_pull():
    differences = ring(np.array([3.0, -1, 0, -2]), 0.0)
    weight = differences.weight.copy()
    weight[1:, 0] = 0
    lone = differences._replace(weight=weight, weighted=weight * differences.weighted)
    assert np.abs(normal_equations(lone, 4, Topology.SMOOTH).scores).max() < 0.01


def test_the_error_of_an_offset_is_in_the_units_of_the_radiance():
    values = cells(offsets=50 * (random_gains(8, 0.01, seed=1) - 1), noise=0.05)
    first, second = solved(values), solved(8 * values)
    np.testing.assert_allclose(second.offset_sigma, 8 * first.offset_sigma, rtol=1e-4)
    assert np.all((first.offset_sigma > 1e-4) & (first.offset_sigma < 0.05))


def test_the_error_of_a_published_gain_is_the_scatter_of_the_groups():
    squares = 50 * np.array([[1.1, 0.9], [0.9, 1.1]]) * [1, 4]
    power = np.stack([np.ones((2, 2)), squares])
    sums = replace(GainSums.empty(), detectors=np.arange(2), count=np.ones(2), power=power)
    # Each group has 5 % more or less than its share of the squares, and so half that of the rms.
    np.testing.assert_allclose(solve_published(sums).sigma, 0.025 * np.sqrt(2))


@pytest.fixture
def one_percent():
    sums = sum_rows(cells(), IDS, periodic=True)
    return replace(Gains.unity(np.arange(8), None), gain=random_gains(8, 0.01)), sums


@pytest.mark.parametrize(("dispersion", "is_ready"), [(1.9e-4, True), (2.1e-4, False)])
def test_fine_detail_waits_for_gains_known_to_a_fiftieth(dispersion, is_ready, one_percent):
    gains, sums = one_percent
    known = replace(gains, checks=Checks(dispersion=dispersion))
    assert solve.can_take_fine_detail(known, sums) == is_ready


@pytest.mark.parametrize(("size", "is_kept"), [(0, False), (1.9e-3, True), (2.1e-3, False)])
def test_fine_detail_is_kept_up_to_what_blur_can_hide(size, is_kept, one_percent, monkeypatch):
    monkeypatch.setattr(solve, "solve_fine", lambda *_: size * np.resize([1.0, -1.0], (4, 8)))
    found = solve.with_fine_detail(*one_percent, np.zeros((2, 4, 4, 8)))
    assert (found.fine is not None) == is_kept
