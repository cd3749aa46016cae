"""Number the detectors of one fit as another has them."""

import numpy as np

from satpy_relgain.gain.gains import Gains
from satpy_relgain.gain.lineup import line_up, sides_are_swapped
from satpy_relgain.gain.sums import GainSums
from satpy_relgain.layout.base import Layout, Move
from satpy_relgain.layout.seams import BINS_PER_ROW

_FULL_BIN = 0.6  # quantile of the cell counts


def swath_width(sums: GainSums) -> float:
    """Measure the mean rows of a swath, as the bins that its cells would fill."""
    return float(sums.count.sum() / np.quantile(sums.count, _FULL_BIN) / BINS_PER_ROW)


def move_by_stripes(sums: GainSums, gains: Gains, layout: Layout) -> Move:
    """Find from the stripes how the detectors of ``sums`` turn into those of ``gains``."""
    move = line_up(sums, gains, layout)
    only_the_side = layout.sides > 1 and move.sign > 0 and move.shift % layout.size == 0
    if only_the_side:
        return Move(1, layout.size * sides_are_swapped(sums, gains, layout))
    return move
