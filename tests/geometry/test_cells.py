"""Cells and what is screened out, on values whose answer is known."""

import numpy as np
import pytest

from satpy_relgain.core.radiometry import Radiometry
from satpy_relgain.geometry.cells import cell_means, cell_starts
from satpy_relgain.geometry.screening import screened

SHAPE = 60, 200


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
