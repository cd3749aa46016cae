"""Tell single lines that are far off from scenery that happens to follow a line."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from satpy_relgain.bends import Blocks
from satpy_relgain.numerics import MAD_TO_SIGMA, ratio, typical_size

_FAR_OFF = 6.0  # standard deviations of the lines' medians
# The most that the quartiles of a line that is far off may differ, relative to its median.
_STEADY = 0.6
_BORNE_OUT = 0.3  # of its median, that both quartiles of a line must reach
_OUTLIER = 3.5  # standard deviations
_STEP = 0.2  # the most that a step slopes back, relative to its rise
_WIDEST = 3  # lines of a stripe
_MARGIN = 3  # lines on either side that tell a step from a stripe


class FarOff(NamedTuple):
    """For each bend, the further ``variance`` that its line needs, and if it is an ``edge``."""

    variance: np.ndarray
    edge: np.ndarray


def line_spread(blocks: Blocks) -> float:
    """Measure the standard deviation of the lines' median bends, without those that are far off."""
    return MAD_TO_SIGMA * typical_size(blocks.quartiles.median)


def is_step(bends: np.ndarray) -> np.ndarray:
    """Tell whether bends lead to another level, as at a shore, or back, as after a stripe.

    Bends add up to slopes. A stripe has steep slopes of both signs close together, and a step of
    one alone.

    Examples:
        >>> is_step(np.array([[0, 0, 1, -1, 0, 0, 0], [0, 0, 1, -2, 1, 0, 0]]))
        array([ True, False])
    """
    slopes = np.cumsum(bends, axis=-1)
    width = np.abs(slopes.argmax(axis=-1) - slopes.argmin(axis=-1))
    slopes.sort(axis=-1)
    usual = slopes[..., slopes.shape[-1] // 2]
    up = slopes[..., -1] - usual
    down = usual - slopes[..., 0]
    is_one_sided = np.minimum(up, down) < _STEP * np.maximum(up, down)
    return is_one_sided | (width > _WIDEST)


def far_off_lines(blocks: Blocks) -> FarOff:
    """Find the lines whose bends stand far out over at least three quarters of their length."""
    lower, median, upper = blocks.quartiles
    spread = line_spread(blocks)
    noise = np.sqrt(ratio(blocks.count, blocks.line_weight))
    limit = np.maximum(_FAR_OFF * spread, _OUTLIER * noise)
    far = _is_long(blocks) & (np.abs(median) > limit)
    steady = upper - lower < _STEADY * np.abs(median)
    variance = np.zeros(len(median))
    edge = np.zeros(len(median), bool)
    runs, _ = ndimage.label(ndimage.binary_dilation(far))
    for (run,) in ndimage.find_objects(runs):
        if is_step(median[max(run.start - _MARGIN, 0) : run.stop + _MARGIN]):
            edge[run] = True
        elif (far & steady)[run].any():
            variance[run] = (median[run] / 2) ** 2
    return FarOff(variance, edge)


def without_scenery(
    blocks: Blocks, expected: np.ndarray, variance: float | np.ndarray, edge: np.ndarray
) -> Blocks:
    """Drop the blocks that stray too far from the ``expected`` bends, given their variance.

    The blocks beside them go too, because an edge seldom ends where a block does.
    """
    squares = (blocks.mean - expected) ** 2 * blocks.weight
    allowed = 1 + variance * blocks.weight
    stray = squares > _OUTLIER**2 * allowed
    dropped = stray | edge[:, None]
    dropped[:, 1:] |= stray[:, :-1]
    dropped[:, :-1] |= stray[:, 1:]
    return Blocks(blocks.mean, blocks.weight * ~dropped, blocks.columns)


def line_levels(blocks: Blocks) -> np.ndarray:
    """Give each line's median bend.

    One that is large counts only if three quarters of a long line bear it out.
    """
    lower, median, upper = blocks.quartiles
    weaker = np.minimum(lower * median, upper * median)
    borne_out = _is_long(blocks) & (weaker > _BORNE_OUT * median**2)
    is_small = np.abs(median) < _OUTLIER * line_spread(blocks)
    return np.where(borne_out | is_small, median, 0)[:, None]


def line_wander(blocks: Blocks) -> np.ndarray:
    """Measure each line's variance from its nearer quartile, which no one edge can move."""
    lower, median, upper = blocks.quartiles
    wander = MAD_TO_SIGMA * np.minimum(upper - median, median - lower)
    return wander[:, None] ** 2 * (line_levels(blocks) != 0)


def _is_long(blocks: Blocks) -> np.ndarray:
    return blocks.count > len(blocks.columns) / 2
