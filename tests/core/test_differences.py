"""Second differences and their weights, on values whose answer is known."""

import numpy as np
import pytest

from satpy_relgain.core.differences import Blocks, Differences, flanks

SHAPE = 60, 200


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
