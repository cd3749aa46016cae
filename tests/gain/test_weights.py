"""The weights of pairs, on values whose answer is known."""

import numpy as np
import pytest

from satpy_relgain.gain.pairs import pair_weights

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
