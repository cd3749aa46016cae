"""The solvers of gains, on sums whose answer is known."""

from dataclasses import replace

import numpy as np
import pytest

import satpy_relgain as rg
from satpy_relgain.api.coefficients import entries_of
from satpy_relgain.core.checks import Code
from satpy_relgain.gain.accumulate import find_noisy, sum_rows
from satpy_relgain.gain.modes import PairDifferences, Topology, normal_equations, solve_differences
from satpy_relgain.gain.published import row_power, solve_published, with_power
from satpy_relgain.gain.solve import solve_neighbours
from satpy_relgain.gain.sums import GainSums
from satpy_relgain.gain.terms import find_spikes
from satpy_relgain.simulate.scenes import random_gains
from tests.helpers import image, striped

IDS = np.arange(640)[:, None] % 8
GAINS = random_gains(8, 0.01)


def cells(gains=GAINS, offsets=0.0, noise=1e-3):
    """Give cells of a scene that changes along the scan only."""
    scene = np.linspace(40, 120, 60) + np.random.default_rng(0).normal(0, noise, (640, 60))
    return scene * gains[IDS] + np.broadcast_to(offsets, 8)[IDS]


def solved(values, offset=True):
    return solve_neighbours(sum_rows(values, IDS, periodic=True), smooth=False, offset=offset)


def ring(values, noise, seed=0, groups=30):
    places = np.stack([np.arange(len(values)), np.roll(np.arange(len(values)), -1)], axis=1)
    errors = np.random.default_rng(seed).normal(0, noise, (groups, len(values)))
    measured = np.diff(values[places]).ravel() + errors
    return PairDifferences(places, np.ones(len(values)), np.ones_like(measured), measured)


def test_the_normal_equations_give_what_plain_least_squares_does():
    rng = np.random.default_rng(0)
    places = np.array([[0, 1], [1, 2], [2, 3], [3, 0], [0, 2], [1, 3]])
    length = np.array([1.0, 1, 1, 1, 2, 2])
    weight, differences = rng.uniform(1, 5, (3, 6)), rng.normal(size=(3, 6))
    design = np.column_stack([np.eye(4)[places[:, 1]] - np.eye(4)[places[:, 0]], length])
    root = np.sqrt(weight).ravel()
    plain = np.linalg.lstsq(np.tile(design, (3, 1)) * root[:, None], differences.ravel() * root)[0][
        :4
    ]
    measured = PairDifferences(places, length, weight, weight * differences)
    matrix, right, _ = normal_equations(measured, 4, Topology.RING)
    np.testing.assert_allclose(np.linalg.pinv(matrix) @ right, plain - plain.mean(), atol=1e-12)


def test_the_stated_error_is_the_true_one_times_the_allowance_for_hidden_scatter():
    values = 100 * (random_gains(40) - 1)
    found = [solve_differences(ring(values, 0.01, seed), 40, Topology.RING) for seed in range(30)]
    true = np.sqrt(np.mean([(fit.value - values) ** 2 for fit in found]))
    assert 1.1 < np.mean([fit.sigma for fit in found]) / true < 1.9


def test_noise_alone_gives_no_values():
    fits = [
        solve_differences(ring(np.zeros(40), 1.0, seed), 40, Topology.RING) for seed in range(50)
    ]
    assert not np.any([fit.value for fit in fits])


def test_noisy_steps_are_damped_and_beat_plain_least_squares():
    values = 100 * (random_gains(200) - 1)
    differences = ring(values, 1.0)
    matrix, right, _ = normal_equations(differences, 200, Topology.RING)
    plain = np.linalg.pinv(matrix) @ right
    assert (
        np.std(solve_differences(differences, 200, Topology.RING).value - values)
        < np.std(plain - values) / 2
    )


def test_gains_are_recovered_and_get_no_offsets():
    found = solved(cells())
    np.testing.assert_allclose(found.gain, GAINS, atol=5e-6)
    assert found.nature == "gains"


def test_gains_and_offsets_are_told_apart():
    offsets = 50 * (random_gains(8, 0.01, seed=1) - 1)
    found = solved(cells(offsets=offsets))
    second_order = 2 * 0.01**2
    np.testing.assert_allclose(found.level, GAINS + offsets / found.pivot, atol=second_order)
    # The share of offsets is raised by a fifth, for what the weights hide in real scenes.
    assert np.std(found.offset - offsets) < np.std(offsets) / 5
    assert np.std(found.gain - GAINS) < np.std(GAINS) / 5


@pytest.mark.parametrize(
    ("values", "code"),
    [
        (cells(np.ones(8)), Code.CLEAN),
        (np.full((640, 60), np.nan), Code.TOO_FEW),
        (np.random.default_rng(0).normal(size=(640, 60)), Code.UNRELATED),
    ],
)
def test_each_reason_has_its_code(values, code):
    found = solved(values)
    assert found.reason.code is code
    assert np.all(found.gain == 1)


def test_published_gains_are_ratios_to_the_mean_of_the_others():
    values = np.array([1.0, 2.0, 6.0])[np.arange(60) % 3, None] * np.ones(9)
    rows, detectors = np.arange(60), np.arange(3)
    power = row_power(values, rows, rows[:, None] % 3, detectors, 60)
    found = solve_published(with_power(GainSums.empty(), detectors, power))
    np.testing.assert_allclose(found.gain, [1 / 4, 2 / 3.5, 6 / 1.5])


@pytest.mark.parametrize("reading", [0.0, 80.0, 500.0])
def test_a_detector_that_is_stuck_is_dead(reading):
    values = cells()
    values[3::8] = reading
    assert np.flatnonzero(solved(values).dead).tolist() == [3]


def test_a_detector_with_five_times_the_noise_is_noisy():
    values = cells(noise=0.02)
    values[5::8] += np.random.default_rng(1).normal(0, 0.1, (80, 60))
    assert np.flatnonzero(find_noisy(sum_rows(values, IDS, periodic=True))).tolist() == [5]


def test_a_spike_counts_only_if_nearly_all_groups_have_it():
    values = np.where(np.arange(50) == 20, -0.4, 0.0)
    differences = ring(values, 1e-4)
    found = find_spikes(differences.weighted, differences.weight, differences.places, 50)
    np.testing.assert_allclose(found, values, atol=1e-3)
    some = np.where(
        np.arange(30)[:, None] < 18, differences.weighted, ring(0 * values, 1e-4).weighted
    )
    assert not find_spikes(some, differences.weight, differences.places, 50).any()


def test_the_log_ratio_and_the_residual_follow_from_the_papers_variances():
    a, b = np.random.default_rng(0).uniform(1, 2, (2, 100))
    m, d = (a + b) / 2, b - a
    moments = np.array([100, m.sum(), m @ m, d.sum(), m @ d, d @ d, m @ m])[:, None, None]
    sums = replace(GainSums.empty(), pairs=np.array([[0, 1]]), moments=moments)
    gain = np.sqrt(b @ b / (a @ a))
    assert sums.log_ratios() == pytest.approx(np.log(gain))
    assert sums.residual() == pytest.approx(np.sum((b - gain * a) ** 2) / (b @ b))


def test_sums_in_other_units_are_those_of_the_converted_image():
    seen = striped().values

    def sums_of(values):
        (entry,) = entries_of(rg.fit_gains(image(values), detectors=10, method="published"))
        return entry.sums

    converted, direct = sums_of(seen).in_other_units(4), sums_of(4 * seen)
    np.testing.assert_allclose(converted.power, direct.power, rtol=1e-6)
    np.testing.assert_allclose(converted.moments, direct.moments, rtol=1e-6)
