"""Centre lines, on a scan whose geometry is known."""

import numpy as np

from satpy_relgain.simulate.scenes import random_gains
from satpy_relgain.swath.centres import find_centres
from satpy_relgain.swath.profiles import SwathDifferences
from satpy_relgain.swath.seam_fit import Crossings, fit_seams


def test_centre_lines_are_found_to_a_few_hundredths_of_a_row():
    rng = np.random.default_rng(0)
    row, column = np.ogrid[:960, :1600]
    position = row + 0.011 * column
    seams = fit_seams(Crossings.of(position // 80), np.arange(960), 1600)
    position = position[:, 3::8] + 0.011 / 2
    swath = (position // 80).astype(int)
    shift, slope = rng.uniform(-2, 2, (2, swath.max() + 1))
    distance = position % 80 - 40 - shift[swath] - slope[swath] * np.linspace(-1, 1, 200)
    stripes = np.interp(distance, np.arange(-50, 50), random_gains(100, 0.01))
    values = stripes * rng.normal(100, 0.02, stripes.shape)
    found = find_centres(SwathDifferences.of(values, seams), seams).shifts[
        np.arange(1, 11) - seams.first
    ]
    assert np.std(found[:, 0] - shift[1:11]) < 0.03
    np.testing.assert_allclose(found[:, 1], slope[1:11], atol=0.05)
