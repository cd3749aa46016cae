"""Real polar swaths, and real stripes with gaps, turned or in a difference of channels."""

import numpy as np
import pytest

from benchmarks import any_swath, real
from tests.helpers import loaded, relgain


def test_a_tropomi_orbit_needs_only_the_name_of_its_product():
    files, name = [str(real.path("polar/S5P*"))], "methane_mixing_ratio"
    before, after = (
        loaded(relgain(files, "tropomi_l2", channels=channels), name).values
        for channels in ([], [name])
    )
    np.testing.assert_array_equal(np.isnan(after), np.isnan(before))
    assert any_swath.fine_stripes(after.T) < any_swath.fine_stripes(before.T) / 4


@pytest.mark.parametrize("share", [0.05, 0.2])
def test_further_gaps_cost_the_sea_little(share):
    sea = real.scene("terra")
    whole, gappy = (
        any_swath.sea_left(part)[0] for part in (sea, any_swath.with_gaps(sea, share, 0))
    )
    assert gappy < 1.2 * whole < 0.75


def test_goes_17_with_gaps_turned_and_as_a_difference():
    assert any_swath.gappy_left("conus/C08", 0) < 0.25
    assert any_swath.turned_left("meso/C12") < 0.2
    assert any_swath.difference_left("C13", "C15") < 0.5


def test_real_scenery_is_safe():
    assert any_swath.trail_kept("meso/C16") > 0.85
    assert any_swath.moved_by_overlap("C16", 2) < 0.6
    assert any_swath.beside_bad_lines("C16", 2, "misplaced", 10) < 0.3


@pytest.mark.parametrize("name", any_swath.SCENES[:3])
def test_overlapping_scans_move_by_no_more_than_the_readme_says(name):
    assert any_swath.moved_by_overlap(name, seed=1) < 0.3
