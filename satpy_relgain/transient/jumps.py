"""Find the lines of an unstable detector, whose level jumps along the scan.

Such a line scatters far more than the lines beside it. Its bends are fitted with level stretches, and the jumps count
only if they are spread over more of the line than a shore or a contrail may follow.
"""

import numpy as np
from scipy import ndimage

from satpy_relgain.transient.bends import Bends, Blocks, typical
from satpy_relgain.transient.evidence import SCENERY_SHARE, WEATHER_REACH
from satpy_relgain.transient.outliers import MAD_TO_SIGMA, is_step, line_spread
from satpy_relgain.transient.stretches import MOST_PER_CELL, level_stretches, misfit

_REACH = 2  # lines on either side to which resampling may have spread a jump
_SUSPECT = 4.0  # standard deviations of the lines' scatter
_MOST_SUSPECTS = 0.12  # of the lines, which bounds the cost
_USUAL_SHARE = 0.1  # of a line: the least that its usual level covers
_OFF = 3.0  # standard deviations, of the wander and of the stripes, by which a stretch must be off
_LEAST_EVIDENCE = {True: 8 * MOST_PER_CELL, False: 14 * MOST_PER_CELL}  # by whether the scene has other stripes
_BESIDE = 0.3  # of the jump: the size expected on the lines beside it


def find_jumps(bends: Bends, blocks: Blocks, *, striped: bool) -> np.ndarray | None:
    """Give the offsets (lines, cells) of all jumps, or None if there are none.

    They count from each line's usual level, the one nearest to zero, which is an ordinary stripe.
    """
    weight = bends.outside_weights()
    median = blocks.quartiles[1][:, None]
    wander = MAD_TO_SIGMA * typical(np.abs(blocks.mean - median) * (blocks.weight > 0))
    suspects = _suspects(bends.value - median, weight, wander)
    if not len(suspects):
        return None
    spread = line_spread(blocks)
    offsets = np.zeros((len(bends.value) + 2, len(bends.columns)), np.float32)
    for bend, levels in zip(suspects, level_stretches(bends.value[suspects], weight[suspects]), strict=True):
        usual = _usual_level(levels[weight[bend] > 0])
        off = (np.abs(levels - usual) > _OFF * wander) & (np.abs(levels) > _OFF * spread)
        evidence = misfit(bends.value[bend] - usual, weight[bend]) - misfit(bends.value[bend] - levels, weight[bend])
        if _evidence_beyond_scenery(evidence * off, bends.columns) < _LEAST_EVIDENCE[striped]:
            continue
        sizes = _sizes(bends, weight[bend], bend, levels - usual)
        if sizes is not None:
            offsets[bend + 1 - _REACH : bend + 2 + _REACH] += sizes[:, None] * (levels - usual)
    return offsets if offsets.any() else None


def _suspects(deviation: np.ndarray, weight: np.ndarray, wander: float) -> np.ndarray:
    """List the bends whose ``deviation`` from their median is far above that of the others, and of those beside."""
    used = np.count_nonzero(weight, axis=1)
    squares = deviation * deviation * weight / (1 + np.float32(wander**2) * weight)
    scatter = np.log1p(squares).sum(axis=1) / np.maximum(used, 1)
    scatter *= used > used.max() / 2
    usual = typical(scatter)
    limit = usual + _SUSPECT * MAD_TO_SIGMA * typical(np.abs(scatter - usual) * (scatter > 0))
    is_peak = scatter == ndimage.maximum_filter1d(scatter, 2 * _REACH + 1)
    is_peak[: _REACH + 1] = is_peak[-_REACH - 1 :] = False
    suspects = np.flatnonzero(is_peak & (scatter > limit))
    return suspects[np.argsort(-scatter[suspects])[: int(_MOST_SUSPECTS * len(scatter))]]


def _usual_level(levels: np.ndarray) -> float:
    """Find the level nearest to zero, apart from those that only a few cells have."""
    return float(levels[np.argsort(np.abs(levels))[int(_USUAL_SHARE * len(levels))]])


def _evidence_beyond_scenery(evidence: np.ndarray, columns: np.ndarray) -> float:
    """Sum the evidence, without the stretch that a shore or contrail would best explain."""
    total = np.concatenate([[0], np.cumsum(evidence)])
    ends = np.searchsorted(columns, columns + max(SCENERY_SHARE * np.ptp(columns), WEATHER_REACH))
    return float(total[-1] - np.max(total[ends] - total[:-1]))


def _sizes(bends: Bends, weight: np.ndarray, peak: int, profile: np.ndarray) -> np.ndarray | None:
    """Find how much of the ``profile`` each line within reach has, or None if it is the edge of something.

    The bends around the peak are regressed on the profile. The lines' shares follow by least squares, with a prior
    that keeps those beside the peak small.
    """
    around = slice(peak - _REACH - 1, peak + _REACH + 2)
    weight = weight * (bends.trust[around] > 0)
    if not weight.any(axis=1).all():
        return None
    centred = profile - (weight @ profile / weight.sum(axis=1))[:, None]
    precision = np.vecdot(weight * centred, centred).astype(float)
    if not precision.all():
        return None
    shares = np.vecdot(weight * centred, bends.value[around]) / precision
    if is_step(shares):
        return None
    design = np.zeros((len(shares), len(shares) + 2))
    for i in range(3):
        design[np.arange(len(shares)), np.arange(len(shares)) + i] = bends.stencil[i, around]
    design = design[:, 2:-2]
    prior = np.where(np.arange(design.shape[1]) == _REACH, 1, _BESIDE) / 2
    # The bends of noise are correlated, so a regression is far less precise than it seems.
    precision = np.minimum(precision, 1 / (_BESIDE / 4) ** 2)
    normal = design.T @ (design * precision[:, None]) + np.diag(prior**-2.0)
    return np.linalg.solve(normal, design.T @ (shares * precision))
