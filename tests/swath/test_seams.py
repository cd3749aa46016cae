"""Seams from swath numbers, against the simulator's own geometry."""

import numpy as np
import pytest

import satpy_relgain as rg
from satpy_relgain.simulate.fci_scan import ScanPattern, observe
from satpy_relgain.simulate.scenes import random_gains
from satpy_relgain.swath.seam_fit import Crossings, UnresolvedSwathsError, fit_seams
from tests.helpers import cut, image, truth

ROW, COLUMN = np.ogrid[:900, :2000]


def distances(numbers):
    seams = fit_seams(Crossings.of(numbers), np.arange(900), 2000)
    return seams.locate(np.arange(900), np.arange(2000))[1]


@pytest.mark.parametrize("bow", [0, 0.03])
def test_seams_are_found_to_a_small_fraction_of_a_row_across_gaps_and_stray_values(bow):
    spacing = 82.6 * (1 + 0.05 * (COLUMN / 1000 - 1) + bow * (COLUMN / 1000 - 1) ** 2)
    position = (ROW + 1500 - 0.012 * COLUMN) / spacing
    numbers = np.rint(position)
    exact = (position - numbers) * spacing
    numbers[300:440], numbers[:200, :700] = np.nan, np.nan
    numbers[np.random.default_rng(0).random(numbers.shape) < 0.0005] += 1
    assert np.quantile(np.abs(distances(numbers) - exact)[~np.isnan(numbers)], 0.95) < 0.08


def test_seams_that_no_smooth_surface_holds_are_followed_one_by_one():
    edges = (
        82.6 * np.arange(-1, 13)[:, None]
        + 0.012 * COLUMN
        + np.random.default_rng(0).normal(0, 2, (14, 1))
    )
    numbers = np.sum(ROW[:, None] >= edges, axis=1)
    exact = ROW - (edges[numbers - 1, COLUMN] + edges[numbers, COLUMN]) / 2
    assert np.quantile(np.abs(distances(numbers) - exact)[100:800], 0.99) < 0.1


def test_a_map_without_seams_is_unresolved():
    with pytest.raises(UnresolvedSwathsError, match=r"from any smooth seams|rows apart"):
        distances(np.random.default_rng(0).integers(0, 60, (900, 2000)))


@pytest.mark.parametrize("dead", [0.0, np.nan])
def test_dead_detectors_in_a_rectified_image_stay_and_are_bridged(dead):
    gains = random_gains(112)
    clean = observe(truth(0, (1400, 1200)), gains, ScanPattern(), top=3500)
    gains[[30, 75]] = dead
    seen = observe(truth(0, (1400, 1200)), gains, ScanPattern(), top=3500)
    result = rg.destripe(image(seen.image), swaths=seen.swaths).values
    harmed = ~np.isclose(seen.image, clean.image, rtol=0.3)
    np.testing.assert_array_equal(result[harmed], seen.image[harmed])
    far = ~np.any([np.roll(harmed, shift, axis=0) for shift in range(-3, 4)], axis=0)
    assert cut(seen.image[far], result[far], seen.truth[far]) > 2
