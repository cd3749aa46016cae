"""Tell single lines that are far off from scenery that happens to follow a line."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from satpy_relgain.transient.bends import Blocks, typical

MAD_TO_SIGMA = 1.4826
_FAR_OFF = 6.0  # standard deviations of the lines' medians
_STEADY = 0.6  # the most that the quartiles of a line that is far off may differ, relative to its median
_OUTLIER = 3.5  # standard deviations
_STEP = 0.35  # the most that a step slopes back, relative to its rise
_MARGIN = 3  # lines on either side that tell a step from a stripe


class FarOff(NamedTuple):
    """For each bend, the ``variance`` that its line needs beyond that of the others, and whether it is an ``edge``."""

    variance: np.ndarray
    edge: np.ndarray


def line_spread(blocks: Blocks) -> float:
    """Measure the standard deviation of the lines' median bends, without those that are far off."""
    return MAD_TO_SIGMA * typical(np.abs(blocks.quartiles[1]))


def is_step(bends: np.ndarray) -> bool:
    """Tell whether a run of bends leads to another level, as at a shore, or back to the same, as after a stripe.

    Bends add up to slopes. A stripe has steep slopes of both signs, and a step of one alone.

    Examples:
        >>> is_step(np.array([0, 0, 1, -1, 0, 0])), is_step(np.array([0, 0, 1, -2, 1, 0, 0]))
        (True, False)
    """
    slopes = np.cumsum(bends)
    slopes = slopes - np.median(slopes)
    gentler, steeper = sorted([slopes.max(), -slopes.min()])
    return bool(gentler < _STEP * steeper)


def far_off_lines(blocks: Blocks) -> FarOff:
    """Find the lines whose bends stand far out over at least three quarters of their length."""
    lower, median, upper = blocks.quartiles
    spread = line_spread(blocks)
    long_enough = blocks.count > blocks.count.max() / 2
    far = long_enough & (np.abs(median) > _FAR_OFF * spread) & (upper - lower < _STEADY * np.abs(median))
    variance, edge = np.zeros(len(median)), np.zeros(len(median), bool)
    for (run,) in ndimage.find_objects(ndimage.label(ndimage.binary_dilation(far))[0]):
        if is_step(median[max(run.start - _MARGIN, 0) : run.stop + _MARGIN]):
            edge[run] = True
        else:
            variance[run] = (median[run] / 2) ** 2
    return FarOff(variance, edge)


def without_scenery(blocks: Blocks, expected: np.ndarray, variance: float, edge: np.ndarray) -> Blocks:
    """Take the weight from blocks that stray too far from the ``expected`` bends, given the ``variance`` of those.

    The blocks beside them go too, because an edge seldom ends where a block does.
    """
    stray = (blocks.mean - expected) ** 2 * blocks.weight > _OUTLIER**2 * (1 + variance * blocks.weight)
    dropped = stray | edge[:, None]
    dropped[:, 1:] |= stray[:, :-1]
    dropped[:, :-1] |= stray[:, 1:]
    return Blocks(blocks.mean, blocks.weight * ~dropped, blocks.columns)


def agreed_bends(blocks: Blocks) -> np.ndarray:
    """Give each long line's median where three quarters of its blocks agree on the sign, and else zero."""
    lower, median, upper = blocks.quartiles
    long_enough = blocks.count > blocks.count.max() / 2
    return (median * (long_enough & (lower * upper > 0)))[:, None]
