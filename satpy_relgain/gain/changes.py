"""Test whether a scene's detectors differ from those of earlier scenes.

This is a two-sample test on the pairs' sums. For each detector, the steps to its neighbours are
regressed on the steps that a change of that detector alone would make (a matched filter). Such
steps hold little scene variability, so the test is far sharper than a comparison of fitted gains.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from satpy_relgain.core.numerics import TINY, ratio, robust_sigma
from satpy_relgain.core.shrinkage import (
    critical_f,
    difference_matrix,
    effective_groups,
    jackknife_scores,
    normal_matrix,
)
from satpy_relgain.gain.gains import Gains
from satpy_relgain.gain.modes import HIDDEN_FAST
from satpy_relgain.gain.sums import GainSums, alternating_steps
from satpy_relgain.geometry.ids import find
from satpy_relgain.geometry.seams import BINS_PER_ROW

# A relative change below this makes no visible stripe, and real detectors are not stable to it.
SMALLEST_CHANGE = 3e-4
# The rate of false alarms in one scene, if errors were normal. Clouds make it some times higher.
FALSE_ALARMS = 1e-6
# The rate at which chance passes for a drift. That costs only a little of the earlier scenes.
_FALSE_DRIFTS = 0.01
# The bins of a swath over which one detector shows: resampling kernels reach two rows.
FOOTPRINT = 2 * BINS_PER_ROW
_MOST_CHANGES = 20  # in one scene; more are a drift of the whole instrument
_FEWEST_FOR_SPREAD = 9  # detectors; a change moves three, which must not move their median
_FEWEST_GROUPS = 3.0  # that must have seen a detector, or its error is unknown
_DETECTORS_SHARED_BY = 2  # detectors for each independent estimate, as neighbours share a pair


class Change(NamedTuple):
    """A detector that has changed.

    Attributes:
        detector: Its number; for a rectified image, the bin in its middle.
        size: The relative change of its gain, or NaN if it has died.
    """

    detector: int
    size: float


class Innovation(NamedTuple):
    """How a scene departs from earlier ones: the innovation of a Kalman filter.

    Attributes:
        changes: The single detectors that have changed.
        drift: The variance by which all the others have changed, beyond what chance explains.
    """

    changes: tuple[Change, ...]
    drift: float


@dataclass(frozen=True)
class _Departures:
    """How far each detector of some sums is from known gains, relative to its neighbours.

    Attributes:
        size: The relative departure, by detector.
        variance: Its variance.
        groups: The effective number of jackknife groups that saw the detector.
        normal: The normal matrix (detector, detector) of the regression.
    """

    size: np.ndarray
    variance: np.ndarray
    groups: np.ndarray
    normal: sparse.csr_array

    @classmethod
    def of(cls, sums: GainSums, known: Gains, *, binned: bool) -> "_Departures":
        """Measure them for the detectors of the ``known`` gains."""
        count = len(known.detectors)
        places = find(known.detectors, sums.pairs)
        is_known = ~np.append(known.dead, True)[places].any(axis=1)
        steps = difference_matrix(places[is_known], count) @ _templates(known.detectors, binned)
        weight = sums.by_group.wmm[:, is_known]
        residual = _residuals(sums, known)[:, is_known]

        score, information = residual @ steps, weight @ steps.power(2)
        total = information.sum(axis=0)
        jackknife = jackknife_scores(score, ratio(information, total))
        variance = HIDDEN_FAST**2 * ratio(np.sum(jackknife**2, axis=0), total**2)
        groups = effective_groups(information)
        seen = groups >= _FEWEST_GROUPS
        if seen.any():  # few groups may agree by chance, so no detector is surer than is usual
            variance = np.maximum(variance, ratio(np.median((variance * total)[seen]), total))
        normal = normal_matrix(steps, weight.sum(axis=0))
        return cls(ratio(score.sum(axis=0), total), variance, groups, normal)


def _templates(detectors: np.ndarray, binned: bool) -> sparse.csr_array:
    """Give the gains (detector, changed detector) that a change by one would add.

    On a rectified image that is a triangle of one row to either side, as linear resampling makes.
    """
    count, width = len(detectors), BINS_PER_ROW if binned else 1
    distance = np.arange(1 - width, width)
    reached = find(detectors, detectors[:, None] + distance)
    changed = np.broadcast_to(np.arange(count)[:, None], reached.shape)
    height = np.broadcast_to(1 - np.abs(distance) / width, reached.shape)
    inside = reached < count
    return sparse.csr_array((height[inside], (reached[inside], changed[inside])), (count, count))


def _residuals(sums: GainSums, known: Gains) -> np.ndarray:
    """Give the sums of w * m * d by (group, pair), less what the ``known`` gains explain."""
    first, second = find(known.detectors, sums.pairs.T)
    gain, offset = np.append(known.gain, 1), np.append(known.offset, 0)
    step = 2 * (gain[second] - gain[first]) / (gain[second] + gain[first])
    if known.alternation is not None:
        alternation = np.append(known.alternation, 0)
        step = step + alternating_steps(alternation[first], alternation[second], sums.across_seam)
    moments = sums.by_group
    return moments.wmd - moments.wmm * step - moments.wm * (offset[second] - offset[first])


def innovation(scene: GainSums, past: GainSums, known: Gains, *, binned: bool) -> Innovation:
    """Find the detectors that have changed, and how far the others have drifted.

        z = (departure in the scene - departure in the past) / its standard error

    The changed detectors are picked one at a time (orthogonal matching pursuit), while z is beyond
    chance for so many detectors, and beyond the spread of z over the others.

    Args:
        scene: The new sums, with the detectors numbered as in the past.
        past: The sums of earlier scenes.
        known: Their solution.
        binned: Whether the detectors are bins of a rectified image.

    Returns:
        The changes, largest first, and the drift.
    """
    now, before = (_Departures.of(sums, known, binned=binned) for sums in (scene, past))
    groups = np.minimum(now.groups, before.groups)
    tested = groups >= _FEWEST_GROUPS
    if not tested.any():
        return Innovation((), 0.0)
    size = (now.size - before.size) * tested
    sigma = np.sqrt(now.variance + before.variance + TINY)

    count = np.count_nonzero(tested) / (BINS_PER_ROW if binned else 1)
    independent = max(count / _DETECTORS_SHARED_BY, 1)
    freedom = float(np.median(groups[tested])) - 1
    spread = robust_sigma((size / sigma)[tested]) if count >= _FEWEST_FOR_SPREAD else 0.0
    excess = spread**2 - critical_f(independent, freedom, _FALSE_DRIFTS)
    drift = max(excess, 0) * np.median(sigma[tested]) ** 2

    by_chance = np.sqrt(critical_f(1, independent * freedom, FALSE_ALARMS / count))
    limit = np.maximum(by_chance * max(spread, 1) * sigma, SMALLEST_CHANGE)
    places, sizes = _pursue(size, np.where(tested, limit, np.inf), now.normal, binned)
    changes = map(Change, known.detectors[places].tolist(), sizes.tolist())
    return Innovation(tuple(changes), float(drift))


def _pursue(
    size: np.ndarray, limit: np.ndarray, normal: sparse.csr_array, binned: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Pick changed detectors by orthogonal matching pursuit, until all residuals are under limit.

    The result is their places, and the sizes of their changes.
    """
    information = normal.diagonal()
    score, reach = size * information, FOOTPRINT if binned else 0
    chosen: list[int] = []
    fitted, left, is_free = np.zeros(0), size, np.ones(len(size), bool)
    while len(chosen) < _MOST_CHANGES:
        is_over = is_free & (np.abs(left) > limit)
        if not is_over.any():
            break
        best = int(np.argmax(is_over * left**2 * information))
        chosen.append(best)
        is_free[max(best - reach, 0) : best + reach + 1] = False
        columns = normal[:, chosen].toarray()
        fitted = np.linalg.lstsq(columns[chosen], score[chosen])[0]
        left = ratio(score - columns @ fitted, information)
    kept = np.abs(fitted) > limit[chosen]
    return np.array(chosen, int)[kept], fitted[kept]
