"""Tell single lines that are far off from scenery that happens to follow a line."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from satpy_relgain.bends import Blocks, typical

MAD_TO_SIGMA = 1.4826
_FAR_OFF = 6.0  # standard deviations of the lines' medians
_STEADY = 0.6  # the most that the quartiles of a line that is far off may differ, relative to its median
_BORNE_OUT = 0.3  # of its median, that both quartiles of a line must reach
_OUTLIER = 3.5  # standard deviations
_STEP = 0.2  # the most that a step slopes back, relative to its rise
_WIDEST = 3  # lines of a stripe
_MARGIN = 3  # lines on either side that tell a step from a stripe


class FarOff(NamedTuple):
    """For each bend, the ``variance`` that its line needs beyond that of the others, and whether it is an ``edge``."""

    variance: np.ndarray
    edge: np.ndarray


def line_spread(blocks: Blocks) -> float:
    """Measure the standard deviation of the lines' median bends, without those that are far off."""
    return MAD_TO_SIGMA * typical(np.abs(blocks.quartiles[1]))


def is_step(bends: np.ndarray) -> np.ndarray:
    """Tell whether a run of bends leads to another level, as at a shore, or back to the same, as after a stripe.

    Bends add up to slopes. A stripe has steep slopes of both signs close together, and a step of one alone.

    Examples:
        >>> is_step(np.array([[0, 0, 1, -1, 0, 0, 0], [0, 0, 1, -2, 1, 0, 0]]))
        array([ True, False])
    """
    slopes = np.cumsum(bends, axis=-1)
    width = np.abs(slopes.argmax(axis=-1) - slopes.argmin(axis=-1))
    slopes.sort(axis=-1)
    usual = slopes[..., slopes.shape[-1] // 2]
    up, down = slopes[..., -1] - usual, usual - slopes[..., 0]
    return (np.minimum(up, down) < _STEP * np.maximum(up, down)) | (width > _WIDEST)


def far_off_lines(blocks: Blocks) -> FarOff:
    """Find the lines whose bends stand far out over at least three quarters of their length."""
    lower, median, upper = blocks.quartiles
    spread = line_spread(blocks)
    noise = np.sqrt(blocks.count / np.maximum(blocks.weight.sum(axis=1), np.finfo(np.float32).tiny))
    far = _is_long(blocks) & (np.abs(median) > np.maximum(_FAR_OFF * spread, _OUTLIER * noise))
    steady = upper - lower < _STEADY * np.abs(median)
    variance, edge = np.zeros(len(median)), np.zeros(len(median), bool)
    for (run,) in ndimage.find_objects(ndimage.label(ndimage.binary_dilation(far))[0]):
        if is_step(median[max(run.start - _MARGIN, 0) : run.stop + _MARGIN]):
            edge[run] = True
        elif (far & steady)[run].any():
            variance[run] = (median[run] / 2) ** 2
    return FarOff(variance, edge)


def without_scenery(blocks: Blocks, expected: np.ndarray, variance: float | np.ndarray, edge: np.ndarray) -> Blocks:
    """Take the weight from blocks that stray too far from the ``expected`` bends, given the ``variance`` of those.

    The blocks beside them go too, because an edge seldom ends where a block does.
    """
    stray = (blocks.mean - expected) ** 2 * blocks.weight > _OUTLIER**2 * (1 + variance * blocks.weight)
    dropped = stray | edge[:, None]
    dropped[:, 1:] |= stray[:, :-1]
    dropped[:, :-1] |= stray[:, 1:]
    return Blocks(blocks.mean, blocks.weight * ~dropped, blocks.columns)


def line_levels(blocks: Blocks) -> np.ndarray:
    """Give each line's median bend. One that is large counts only if three quarters of a long line bear it out."""
    lower, median, upper = blocks.quartiles
    borne_out = _is_long(blocks) & (np.minimum(lower * median, upper * median) > _BORNE_OUT * median**2)
    return (median * (borne_out | (np.abs(median) < _OUTLIER * line_spread(blocks))))[:, None]


def line_wander(blocks: Blocks) -> np.ndarray:
    """Measure the variance along each line from the nearer of its quartiles, which no one level edge can move."""
    lower, median, upper = blocks.quartiles
    wander = MAD_TO_SIGMA * np.minimum(upper - median, median - lower)
    return wander[:, None] ** 2 * (line_levels(blocks) != 0)


def _is_long(blocks: Blocks) -> np.ndarray:
    return blocks.count > len(blocks.columns) / 2
