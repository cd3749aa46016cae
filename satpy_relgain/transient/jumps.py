"""Find the lines of an unstable detector, whose level jumps along the scan.

Such a line scatters far more than the lines beside it. Its bends are fitted with level stretches, and the jumps count
only if they are spread over more of the line than a shore or a contrail may follow.
"""

import numpy as np
from scipy import ndimage

from satpy_relgain.bends import Bends, Blocks, typical
from satpy_relgain.transient.evidence import SCENERY_SHARE, WEATHER_REACH
from satpy_relgain.transient.outliers import MAD_TO_SIGMA, is_step, line_spread
from satpy_relgain.transient.stretches import MOST_PER_CELL, level_stretches, misfit

_REACH = 2  # lines on either side to which resampling may have spread a jump
_SUSPECT = 4.0  # standard deviations of the lines' scatter
_MOST_SUSPECTS = 0.12  # of the lines, which bounds the cost
_USUAL_SHARE = 0.1  # of a line: the least that its usual level covers
_OFF = 3.0  # standard deviations, of the wander and of the stripes, by which a stretch must be off
_LEAST_EVIDENCE = 7 * MOST_PER_CELL  # log-likelihood, in a scene that is known to have stripes
_BEYOND_DOUBT = 14 * MOST_PER_CELL  # in any other
_ECHO_EVIDENCE = 4 * MOST_PER_CELL
_ECHO = 4.0  # times the size that other stretches of the line confirm
_TRIED_SIZES = 0.7 ** np.arange(1, 12, dtype=np.float32)  # of a line's largest jump
_BEST_SHARE = 0.04  # standard error; the bends of noise are correlated, so no regression is more precise
_BESIDE = 0.3  # of the jump: the size expected on the lines beside it


def find_jumps(bends: Bends, blocks: Blocks, *, striped: bool) -> np.ndarray | None:
    """Give the offsets (lines, cells) of all jumps, or None if there are none.

    They count from each line's usual level, the one nearest to zero, if that is an ordinary stripe.
    """
    weight = bends.outside_weights()
    median = blocks.quartiles[1][:, None]
    wander = MAD_TO_SIGMA * typical(np.abs(blocks.mean - median) * (blocks.weight > 0))
    suspects = _suspects(bends.value - median, weight, wander)
    if not len(suspects):
        return None
    values, weight = bends.value[suspects], weight[suspects]
    levels = level_stretches(values, weight)
    usual = _usual_levels(levels, weight > 0)
    spread = line_spread(blocks)
    off = (np.abs(levels - usual) > _OFF * wander) & (np.abs(levels) > _OFF * spread)
    evidence = (misfit(values - usual, weight) - misfit(values - levels, weight)) * off
    scenery = np.abs(levels - usual) > _ECHO * _echoed_size(np.abs(levels - usual), evidence, bends.columns)
    evidence[scenery], weight[scenery] = 0, 0
    levels = np.where(scenery, usual, levels)
    beyond = _evidence_beyond_scenery(evidence, bends.columns)
    beyond_doubt = np.count_nonzero(beyond > _BEYOND_DOUBT)
    credible = beyond > (_LEAST_EVIDENCE if striped or beyond_doubt > 1 else _BEYOND_DOUBT)
    if not credible.any():
        return None
    ordinary = usual * (np.abs(usual) < _OFF * spread)
    peaks, profiles = suspects[credible], (levels - ordinary)[credible]
    offsets = np.zeros((len(bends.value) + 2, len(bends.columns)), np.float32)
    for peak, profile, sizes in zip(peaks, profiles, _sizes(bends, weight[credible], peaks, profiles), strict=True):
        offsets[peak + 1 - _REACH : peak + 2 + _REACH] += sizes[:, None] * profile
    return offsets if offsets.any() else None


def _suspects(deviation: np.ndarray, weight: np.ndarray, wander: float) -> np.ndarray:
    """List the bends whose ``deviation`` from their median is far above that of the others, and of those beside."""
    used = np.count_nonzero(weight, axis=1)
    squares = deviation * deviation * weight / (1 + np.float32(wander**2) * weight)
    scatter = np.log(1 + squares).sum(axis=1) / np.maximum(used, 1)
    scatter *= used > used.max() / 2
    usual = typical(scatter)
    limit = usual + _SUSPECT * MAD_TO_SIGMA * typical(np.abs(scatter - usual) * (scatter > 0))
    is_peak = scatter == ndimage.maximum_filter1d(scatter, 2 * _REACH + 1)
    is_peak[: _REACH + 1] = is_peak[-_REACH - 1 :] = False
    suspects = np.flatnonzero(is_peak & (scatter > limit))
    return suspects[np.argsort(-scatter[suspects])[: int(_MOST_SUSPECTS * len(scatter))]]


def _usual_levels(levels: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Find each line's level nearest to zero, apart from those that only a few cells have."""
    order = np.argsort(np.where(usable, np.abs(levels), np.inf), axis=1)
    rank = (_USUAL_SHARE * usable.sum(axis=1, keepdims=True)).astype(int)
    return np.take_along_axis(levels, np.take_along_axis(order, rank, axis=1), axis=1)


def _evidence_beyond_scenery(evidence: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Sum each line's evidence, without the stretch that a shore or contrail would best explain."""
    total = np.cumsum(evidence, axis=-1)
    ends = np.searchsorted(columns, columns + max(SCENERY_SHARE * np.ptp(columns), WEATHER_REACH)) - 1
    return total[..., -1] - np.max(total[..., ends] - total + evidence, axis=-1)


def _echoed_size(sizes: np.ndarray, evidence: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Find the largest size of jump that a line shows in more than one stretch. What is far larger is scenery."""
    trials = sizes.max(axis=1, keepdims=True) * _TRIED_SIZES
    as_large = evidence[:, None] * (sizes[:, None] >= trials[..., None])
    echoed = _evidence_beyond_scenery(as_large, columns) > _ECHO_EVIDENCE
    return np.max(trials * echoed, axis=1, keepdims=True)


def _sizes(bends: Bends, weight: np.ndarray, peaks: np.ndarray, profiles: np.ndarray) -> np.ndarray:
    """Find how much of each peak's profile the lines within its reach have: none, if it is the edge of something.

    The bends around the peak are regressed on the profile. The lines' sizes follow by least squares, with a prior
    that keeps those beside the peak small.
    """
    near = np.arange(2 * _REACH + 3)
    around = peaks[:, None] + near - _REACH - 1
    weight = weight[:, None] * (bends.trust[around] > 0)
    total = weight.sum(axis=2, keepdims=True)
    centred = profiles[:, None] - np.vecdot(weight, profiles[:, None])[..., None] / np.where(total, total, 1)
    precision = np.vecdot(weight * centred, centred).astype(float)
    shares = np.vecdot(weight * centred, bends.value[around]) / np.where(precision, precision, 1)
    precision = np.minimum(precision, _BEST_SHARE**-2)

    design = np.zeros((len(peaks), len(near), len(near) + 2))
    for i in range(3):
        design[:, near, near + i] = bends.stencil[i, around]
    design = design[..., 2:-2]
    prior = np.where(near[:-2] == _REACH, 1, _BESIDE) / 2
    weighted = design.mT * precision[:, None]
    sizes = np.linalg.solve(weighted @ design + np.diag(prior**-2.0), weighted @ shares[..., None])[..., 0]
    return sizes * (precision.all(axis=1) & ~is_step(shares))[:, None]
