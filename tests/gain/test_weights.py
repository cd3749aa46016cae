"""Weights, cells and what is screened out, on values whose answer is known."""

import numpy as np
import pytest

from satpy_relgain.core.differences import Blocks, Differences, flanks
from satpy_relgain.core.radiometry import Radiometry
from satpy_relgain.gain.pairs import pair_weights
from satpy_relgain.layout.cells import cell_means, cell_starts, screened

SHAPE = 60, 200


def weights(scatter, mean=100.0):
    scatter = np.broadcast_to(scatter, SHAPE).copy()
    return pair_weights(scatter, np.broadcast_to(mean, SHAPE).copy(), ~np.isnan(scatter))


def test_an_even_scatter_gives_its_inverse_variance_with_a_floor_of_a_twentieth():
    np.testing.assert_allclose(weights(2.0), 1 / (4 * 1.05), rtol=1e-6)


def test_twice_the_scatter_gives_about_a_quarter_of_the_weight():
    found = weights(np.where(np.arange(200) < 100, 1.0, 2.0))
    floor = 0.05 * 2  # of the geometric mean of the variances 1 and 4
    np.testing.assert_allclose(found[30, [50, 150]], [1 / (1 + floor), 1 / (4 + floor)], rtol=1e-3)


def test_a_small_region_without_scatter_gets_three_times_the_usual_weight_at_most():
    scatter = np.ones(SHAPE)
    scatter[20:26, 50:60] = 0
    found = weights(scatter)
    assert found.max() == pytest.approx(3 * found[40, 100], rel=0.03)


def test_a_small_bright_region_has_three_times_the_usual_sway_on_the_gains_at_most():
    mean = np.broadcast_to(np.linspace(50, 100, 200), SHAPE).copy()
    mean[20:26, 50:60] = 1000
    leverage = weights(1.0, mean) * mean**2
    assert leverage.max() <= 3 * leverage[40].max()


def test_a_pair_without_neighbours_has_no_weight():
    scatter = np.ones(SHAPE)
    scatter[10:15] = np.nan
    scatter[12, 7] = 1
    assert not weights(scatter)[10:15].any()


def test_the_weight_of_a_difference_is_its_inverse_variance_whatever_the_stripes():
    rng = np.random.default_rng(0)
    noise, stripes = rng.normal(size=(400, 200)), rng.normal(0, 30, (400, 1))
    differences = Differences.of(noise + stripes, np.arange(400), np.arange(200.0))
    variance = np.mean(1 / differences.first_weights()) * differences.unit**2
    assert variance == pytest.approx(6, rel=0.07)


def test_flanks_leave_out_the_two_lines_on_either_side():
    spot = np.zeros((15, 5))
    spot[7, 2] = 1
    expected = np.outer(np.isin(np.abs(np.arange(15) - 7), (3, 4, 5)), [0, 1, 1, 1, 0])
    np.testing.assert_array_equal(flanks(spot), expected)


@pytest.mark.parametrize("width", [7, 64, 69, 3001, 9000])
@pytest.mark.parametrize("order", ["C", "F"])
def test_cells_are_plain_means_and_the_same_from_either_side(width, order):
    values = np.random.default_rng(0).random((3, width)).copy(order)
    found = cell_means(values, radiometry=Radiometry())
    expected = values[:, cell_starts(width)[:, None] + np.arange(8)].mean(axis=2)
    np.testing.assert_allclose(found, expected)
    np.testing.assert_allclose(cell_means(values[:, ::-1], radiometry=Radiometry()), found[:, ::-1])


def test_spikes_far_values_and_flat_runs_are_screened_out_and_nothing_else():
    cells = np.random.default_rng(0).uniform(99, 101, (100, 50))
    bad = np.zeros(cells.shape, bool)
    for place, value in ((np.s_[5, 9], 150), (np.s_[20, 10:12], -500), (np.s_[40, 30:33], 100)):
        cells[place], bad[place] = value, True
    np.testing.assert_array_equal(np.isnan(screened(cells)), bad)


def test_gaps_leave_the_other_weights_as_they_are():
    rng = np.random.default_rng(0)
    noise = np.where(rng.random((400, 200)) < 0.05, np.nan, rng.normal(size=(400, 200)))
    differences = Differences.of(noise, np.arange(400), np.arange(200.0))
    weight = differences.first_weights()[differences.trust > 0]
    assert np.mean(weight > 0) > 0.99
    assert np.mean(1 / weight[weight > 0]) * differences.unit**2 == pytest.approx(6, rel=0.07)


def test_a_cell_that_is_half_trusted_has_half_the_weight():
    place = np.random.default_rng(0).normal(size=SHAPE), np.arange(60), np.arange(200.0)
    half = Differences.of(*place, trust=np.full(SHAPE, 0.5, np.float32))
    np.testing.assert_allclose(half.first_weights(), Differences.of(*place).first_weights() / 2)


def test_the_second_weights_see_only_what_the_fit_leaves():
    rng = np.random.default_rng(0)
    noise, stripes = rng.normal(size=(400, 200)), rng.normal(0, 30, (400, 1))
    differences = Differences.of(noise + stripes, np.arange(400), np.arange(200.0))
    weight = differences.residual_weights(
        differences.made_by(stripes / differences.unit).astype(np.float32)
    )
    assert np.mean(1 / weight) * differences.unit**2 == pytest.approx(6, rel=0.07)


def test_the_quartiles_of_a_line_pass_over_blocks_without_weight():
    means, weight = np.array([[8.0, 2, 99, 4, 6]]), np.array([[1.0, 1, 0, 1, 1]])
    assert np.ravel(Blocks(means, weight, np.arange(5.0)).quartiles).tolist() == [2, 5, 8]
