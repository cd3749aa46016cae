"""Lining gains up with a scene, where the true move is known."""

import numpy as np
import pytest

from satpy_relgain.gain.accumulate import sum_rows
from satpy_relgain.gain.register import register, sides_are_swapped
from satpy_relgain.gain.solve import solve_neighbours
from satpy_relgain.geometry.layouts import Move, Rows
from satpy_relgain.geometry.sides import track_sides
from satpy_relgain.simulate.scenes import random_gains

ROWS = np.arange(1200)
GAINS = random_gains(20, 0.01)


def cells(detector):
    return np.random.default_rng(0).normal(100, 0.05, (len(detector), 40)) * GAINS[detector, None]


def sums(detector):
    return sum_rows(cells(detector), ROWS[:, None] % 20, periodic=True)


KNOWN = solve_neighbours(sums(ROWS % 20), smooth=False, offset=False)


@pytest.mark.parametrize("move", [Move(1, 0), Move(1, 7), Move(-1, 19), Move(-1, 4)])
def test_a_cut_or_a_flip_is_found(move):
    assert register(sums((move.sign * ROWS + move.shift) % 20), KNOWN, Rows(20)) == move


def test_an_expected_move_that_adds_stripes_is_overruled():
    assert register(sums((ROWS + 7) % 20), KNOWN, Rows(20), expected=Move(1, 0)) == (1, 7)


def test_a_scene_without_stripes_keeps_the_expected_move():
    assert register(sums(0 * ROWS), KNOWN, Rows(20), Move(1, 3)) == (1, 3)


@pytest.mark.parametrize("side", [0, 1])
def test_the_first_scans_mirror_side_is_found(side):
    assert sides_are_swapped(sums((ROWS + 10 * side) % 20), KNOWN, Rows(10, 2)) == bool(side)


@pytest.mark.parametrize("lost", [[], [41], [30, 85]])
def test_mirror_sides_are_followed_across_lost_scans(lost):
    detector = np.delete((ROWS % 20).reshape(-1, 10), lost, axis=0).ravel()
    np.testing.assert_array_equal(track_sides(cells(detector), 10).ravel(), detector)


def test_sides_that_are_alike_simply_alternate():
    np.testing.assert_array_equal(track_sides(cells(ROWS % 10), 10).ravel(), ROWS % 20)
