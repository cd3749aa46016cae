"""The terms of a fit, each solved on what the others leave.

For a pair of cells with the mean m, the difference is modelled as

    d = m * D[level] + (pivot - m) * D[tilt] + ((1 - s) * m + s * pivot) * D[alternation]

where D is the step from one detector to the other. The level is the log response at the pivot, a typical radiance.
The tilt is the part of it that is an offset, not a gain. About the pivot the two are uncorrelated, so each is shrunk
alone. The alternation is added in even swaths and taken off in odd ones, and s is the share of offsets in the level.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from satpy_relgain.gain.modes import FALSE_ALARM, HIDDEN, Pattern, Shape, Steps, freedom, solve_pattern
from satpy_relgain.gain.sums import GROUPS, GainSums

_LEAST_CONTRAST = 0.02  # rms of the radiance that a pair sees, relative, below which offsets look like gains
_LEAST_TILT, _LEAST_ALTERNATION = 0.15, 0.02  # of the level
_SPIKE = 10.0  # times the median distance of a detector from its neighbours
_LEAST_SPIKE = 0.03
_STEADY = 0.4  # of a spike, by which the groups may differ
_SPIKE_NEIGHBOURS = 9
_ROUNDS = 3


class Terms(NamedTuple):
    """A value for each detector in each term, with the ``pivot`` and the ``share`` s."""

    level: Pattern
    tilt: np.ndarray
    tilt_sigma: np.ndarray
    alternation: np.ndarray
    pivot: float
    share: float


@dataclass(frozen=True)
class _Normal:
    """Sums by (group, pair) of the regressors m and t = pivot - m, with each other and with d."""

    mm: np.ndarray
    mt: np.ndarray
    tt: np.ndarray
    md: np.ndarray
    td: np.ndarray

    @classmethod
    def of(cls, sums: GainSums, pivot: float) -> "_Normal":
        w, wm, wmm, wd, wmd, _, _ = sums.moments
        total = wmd.sum(axis=0)
        to_log = np.divide(sums.log_ratios() * wmm.sum(axis=0), total, out=np.ones(len(total)), where=total != 0)
        mt = pivot * wm - wmm
        tt = np.maximum(pivot**2 * w - pivot * wm - mt, 1e-12 * wmm)
        return cls(wmm, mt, tt, wmd * to_log, pivot * wd - wmd)


def pivot_of(sums: GainSums) -> float:
    """Give the radiance about which gains and offsets are uncorrelated, or zero if there is none."""
    _, wm, wmm = sums.moments[:3].sum(axis=(1, 2))
    return float(wmm / wm) if wm > 0 else 0.0


def solve_terms(sums: GainSums, shape: Shape, *, offset: bool) -> Terms:
    """Solve for the level, and for the other terms if the data bear them out."""
    count, pivot, places = len(sums.detectors), pivot_of(sums), sums.places
    normal = _Normal.of(sums, pivot)
    length = sums.moments[-1].sum(axis=0) / normal.mm.sum(axis=0)
    offset = offset and pivot > 0 and _contrast(sums) > _LEAST_CONTRAST
    across_seam = sums.across_seam if shape == "smooth" else np.zeros(len(places), bool)
    # In the direction of its own swath, a pair's step is h(b) - h(a); across a seam it is -h(b) - h(a).
    sign = (-1.0) ** np.arange(GROUPS)[:, None] * np.where(across_seam, -1, 1)

    def step(values: np.ndarray) -> np.ndarray:
        return values[places[:, 1]] - values[places[:, 0]]

    tilt, tilt_sigma, alternation = np.zeros((3, count))
    share = 0.0
    for turn in range(_ROUNDS):
        alternating = sign * (step(alternation) + 2 * across_seam * alternation[places[:, 0]])
        offsets = step(tilt) + share * alternating
        left = normal.md - normal.mm * alternating - normal.mt * offsets
        spikes = _spikes(left, normal.mm, places, count) if shape == "chain" else np.zeros(count)
        level = solve_pattern(Steps(places, length, normal.mm, left - normal.mm * step(spikes)), count, shape)
        level = replace(level, value=level.value + spikes)
        if offset:
            gains = step(level.value) + alternating
            left = normal.td - normal.mt * gains
            measured = _offset_share(left, normal.tt, np.broadcast_to(gains, left.shape))
            rest = solve_pattern(Steps(places, length, normal.tt, left - measured * normal.tt * gains), count, shape)
            # The weights favour the pairs that agree with a first solution of gains alone, which hides some offset.
            share = min(measured * HIDDEN[0], 1.0)
            tilt, tilt_sigma = share * level.value + _if_material(rest.value, level.value, _LEAST_TILT), rest.sigma
        if shape == "smooth" and sums.has_both_directions:
            left = normal.md - normal.mm * step(level.value) - normal.mt * (step(tilt) + share * alternating)
            alternation = solve_pattern(Steps(places, length, normal.mm, sign * left, across_seam), count, shape).value
            alternation = _if_material(alternation, level.value, _LEAST_ALTERNATION)
        if not turn and not (tilt.any() or alternation.any()):
            break
    return Terms(level, tilt, tilt_sigma, alternation, pivot, share)


def _spikes(weighted: np.ndarray, weight: np.ndarray, places: np.ndarray, count: int) -> np.ndarray:
    """Find the detectors of a pushbroom that are far off in nearly all groups. Shrinkage would smear them."""
    adjacent = np.diff(places, axis=1)[:, 0] == 1
    if count < 3 * _SPIKE_NEIGHBOURS or not adjacent.any():
        return np.zeros(count)
    seen = weight[:, adjacent] > 0
    steps = np.zeros((len(weight), count))
    steps[:, places[adjacent, 1]] = np.divide(weighted[:, adjacent], weight[:, adjacent], out=0.0 * seen, where=seen)
    profiles = np.cumsum(steps[seen.any(axis=1)], axis=1)
    apart = profiles - ndimage.median_filter(profiles, (1, _SPIKE_NEIGHBOURS), mode="mirror")
    low, usual, high = np.quantile(apart, [0.15, 0.5, 0.85], axis=0)
    far = np.abs(usual) > max(_SPIKE * np.median(np.abs(usual)), _LEAST_SPIKE)
    return usual * (far & (high - low < _STEADY * np.abs(usual)))


def _if_material(values: np.ndarray, level: np.ndarray, least: float) -> np.ndarray:
    """Drop a term so small beside the level that the blur of the cells may have made it."""
    return values * (np.median(np.abs(values)) >= least * np.median(np.abs(level)))


def _contrast(sums: GainSums) -> float:
    """Measure how much the radiance varies within a pair, relative to its level."""
    w, wm, wmm = sums.moments[:3].sum(axis=1)
    return float(np.sqrt(max(1 - np.sum(wm**2 / w) / wmm.sum(), 0)))


def _offset_share(left: np.ndarray, weight: np.ndarray, steps: np.ndarray) -> float:
    """Regress the tilt on the level: zero for gains and one for offsets. It is zero unless the groups agree on more."""
    pull, strength = np.vecdot(left, steps), np.vecdot(weight, steps**2)
    used = strength > 0
    if used.sum() < 3:
        return 0.0
    share = pull.sum() / strength.sum()
    held_out = (pull.sum() - pull[used]) / (strength.sum() - strength[used])
    sigma = np.sqrt(used.sum() - 1) * held_out.std()
    limit = special.stdtrit(max(freedom(strength[:, None]), 1), 1 - FALSE_ALARM)
    return float(min(share, 1)) if share > limit * sigma else 0.0
