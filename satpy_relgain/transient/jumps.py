"""Find the lines of an unstable detector, whose level jumps along the scan.

Such a line scatters far more than the lines beside it. Its bends are fitted with level stretches.
The jumps count only if they are spread over more of the line than a shore or a contrail may follow.
"""

import numpy as np
from scipy import ndimage

from satpy_relgain.bends import Bends, Blocks
from satpy_relgain.numerics import MAD_TO_SIGMA, ratio, typical, typical_size
from satpy_relgain.transient.evidence import SCENERY_SHARE, WEATHER_REACH
from satpy_relgain.transient.outliers import is_step, line_spread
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
_BEST_SHARE = 0.04  # standard error; the bends of noise are correlated, so no fit is more precise
_BESIDE = 0.3  # of the jump: the size expected on the lines beside it


def find_jumps(bends: Bends, blocks: Blocks, *, striped: bool) -> np.ndarray | None:
    """Give the offsets (lines, cells) of all jumps, or None if there are none.

    They count from each line's usual level, the one nearest to zero, if that is an ordinary stripe.
    """
    weight = bends.outside_weights()
    median = blocks.quartiles.median[:, None]
    wander = MAD_TO_SIGMA * typical_size((blocks.mean - median) * (blocks.weight > 0))
    suspects = _suspects(bends.value - median, weight, wander)
    if not len(suspects):
        return None

    values, weight = bends.value[suspects], weight[suspects]
    levels = level_stretches(values, weight)
    usual = _usual_levels(levels, weight > 0)
    size = np.abs(levels - usual)
    largest_stripe = _OFF * line_spread(blocks)
    evidence = misfit(values - usual, weight) - misfit(values - levels, weight)
    evidence *= (size > _OFF * wander) & (np.abs(levels) > largest_stripe)
    scenery = size > _ECHO * _echoed_size(size, evidence, bends.columns)
    evidence[scenery] = 0
    weight[scenery] = 0

    beyond = _evidence_beyond_scenery(evidence, bends.columns)
    is_known = striped or np.count_nonzero(beyond > _BEYOND_DOUBT) > 1
    credible = beyond > (_LEAST_EVIDENCE if is_known else _BEYOND_DOUBT)
    if not credible.any():
        return None
    ordinary = usual * (np.abs(usual) < largest_stripe)
    profiles = np.where(scenery, usual, levels) - ordinary
    return _offsets(bends, weight[credible], suspects[credible], profiles[credible])


def _offsets(
    bends: Bends, weight: np.ndarray, peaks: np.ndarray, profiles: np.ndarray
) -> np.ndarray | None:
    offsets = np.zeros((len(bends.value) + 2, len(bends.columns)), np.float32)
    sizes = _sizes(bends, weight, peaks, profiles)
    for line, profile, size in zip(peaks + 1, profiles, sizes, strict=True):
        offsets[line - _REACH : line + _REACH + 1] += size[:, None] * profile
    return offsets if sizes.any() else None


def _suspects(deviation: np.ndarray, weight: np.ndarray, wander: float) -> np.ndarray:
    """List the bends that scatter far more than the others, and more than those beside them.

    scatter = mean of log(1 + deviation**2 / (1 / weight + wander**2))
    """
    used = np.count_nonzero(weight > 0, axis=1)
    score = np.square(deviation, out=deviation)
    score *= weight
    score /= 1 + np.float32(wander**2) * weight
    score += 1
    scatter = np.log(score, out=score).sum(axis=1) / np.maximum(used, 1)
    scatter *= used > used.max() / 2

    usual = typical(scatter)
    sigma = MAD_TO_SIGMA * typical_size((scatter - usual) * (scatter > 0))
    is_peak = scatter == ndimage.maximum_filter1d(scatter, 2 * _REACH + 1)
    is_peak[: _REACH + 1] = is_peak[-_REACH - 1 :] = False
    suspects = np.flatnonzero(is_peak & (scatter > usual + _SUSPECT * sigma))
    worst_first = suspects[np.argsort(-scatter[suspects])]
    return worst_first[: int(_MOST_SUSPECTS * len(scatter))]


def _usual_levels(levels: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Find each line's level nearest to zero, apart from those that only a few cells have."""
    order = np.argsort(np.where(usable, np.abs(levels), np.inf), axis=1)
    rank = (_USUAL_SHARE * usable.sum(axis=1, keepdims=True)).astype(int)
    cell = np.take_along_axis(order, rank, axis=1)
    return np.take_along_axis(levels, cell, axis=1)


def _evidence_beyond_scenery(evidence: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Sum each line's evidence, without the stretch that a shore or contrail explains best."""
    total = np.cumsum(evidence, axis=-1)
    longest = max(SCENERY_SHARE * np.ptp(columns), WEATHER_REACH)
    ends = np.searchsorted(columns, columns + longest) - 1
    from_each_cell = total[..., ends] - total + evidence
    return total[..., -1] - from_each_cell.max(axis=-1)


def _echoed_size(sizes: np.ndarray, evidence: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Find the largest jump that a line shows in more than one stretch. Far more is scenery."""
    tried = sizes.max(axis=1, keepdims=True) * _TRIED_SIZES
    as_large = evidence[:, None] * (sizes[:, None] >= tried[..., None])
    echoed = _evidence_beyond_scenery(as_large, columns) > _ECHO_EVIDENCE
    return np.max(tried * echoed, axis=1, keepdims=True)


def _sizes(bends: Bends, weight: np.ndarray, peaks: np.ndarray, profiles: np.ndarray) -> np.ndarray:
    """Find how much of each peak's profile the lines within its reach have; none, at an edge.

    The bends around the peak are regressed on the profile, which gives their shares, with the
    precision P. The stencils K make those of the lines' sizes, which a prior keeps small:

        (K' P K + diag(prior**-2)) sizes = K' P shares
    """
    near = np.arange(2 * _REACH + 3)
    around = peaks[:, None] + near - _REACH - 1
    weight = weight[:, None] * (bends.trust[around] > 0)
    mean = ratio(np.vecdot(weight, profiles[:, None]), weight.sum(axis=2))
    centred = profiles[:, None] - mean[..., None]
    precision = np.vecdot(weight * centred, centred).astype(float)
    shares = ratio(np.vecdot(weight * centred, bends.value[around]), precision)
    precision = np.minimum(precision, _BEST_SHARE**-2)

    stencils = np.zeros((len(peaks), len(near), len(near) + 2))
    for line, factors in enumerate(bends.stencil):
        stencils[:, near, near + line] = factors[around]
    stencils = stencils[..., 2:-2]
    prior = np.where(near[:-2] == _REACH, 1, _BESIDE) / 2
    weighted = stencils.mT * precision[:, None]
    normal = weighted @ stencils + np.diag(prior**-2.0)
    sizes = np.linalg.solve(normal, weighted @ shares[..., None])[..., 0]
    is_stripe = precision.all(axis=1) & ~is_step(shares)
    return sizes * is_stripe[:, None]
