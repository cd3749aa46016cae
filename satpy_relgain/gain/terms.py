"""The terms of a fit, each solved on what the others leave.

For a pair of cells with the mean m, and with t = pivot - m, the difference is modelled as

    d = m * D[level] + t * D[offset_term] + (m + s * t) * D[alternation]

where D is the difference from one detector to the other. The level is the log response at the
pivot, a typical radiance. The offset term is the part of it that is an offset, not a gain. About
the pivot the two are uncorrelated, so each is shrunk alone. The alternation is added in even swaths
and taken off in odd ones, and s is the share of offsets in the level.

A pushbroom's far-off detectors are taken out first, because shrinkage would smear them.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from satpy_relgain.core.numerics import (
    CHANCE,
    MINOR,
    NEIGHBOURS,
    PASSES,
    ROUNDING,
    beyond_chance,
    ratio,
    robust_sigma,
)
from satpy_relgain.core.shrinkage import fitted_share
from satpy_relgain.gain.modes import (
    HIDDEN_FAST,
    Estimate,
    PairDifferences,
    Shape,
    freedom,
    solve_differences,
)
from satpy_relgain.gain.sums import JACKKNIFE_GROUPS, GainSums
from satpy_relgain.layout.cells import BLUR

_LEAST_CONTRAST = 0.02  # relative rms of the radiance


def find_spikes(
    weighted: np.ndarray, weight: np.ndarray, places: np.ndarray, count: int
) -> np.ndarray:
    """Give the log gain of each detector that is far off in nearly all groups, and else zero.

    Args:
        weighted: The weighted differences by (group, pair).
        weight: Their weights.
        places: The two detectors of each pair.
        count: The number of detectors.
    """
    first, second = places.T
    adjacent = second - first == 1
    if count < NEIGHBOURS or not adjacent.any():
        return np.zeros(count)
    differences = np.zeros((len(weight), count))
    differences[:, second[adjacent]] = ratio(weighted[:, adjacent], weight[:, adjacent])
    used = np.any(weight[:, adjacent] > 0, axis=1)
    levels = np.cumsum(differences[used], axis=1)
    distance = levels - ndimage.median_filter(levels, (1, NEIGHBOURS), mode="mirror")

    low, usual, high = np.quantile(distance, [MINOR, 1 / 2, 1 - MINOR], axis=0)
    size = np.abs(usual)
    is_far = size > beyond_chance(count) * robust_sigma(usual)
    is_steady = (high - low) / 2 < MINOR * size
    return usual * (is_far & is_steady)


class Terms(NamedTuple):
    """A value for each detector in each term, with the ``pivot`` and the ``share`` s."""

    level: Estimate
    offset_term: np.ndarray
    offset_sigma: np.ndarray
    alternation: np.ndarray
    pivot: float
    share: float


@dataclass(frozen=True)
class _Problem:
    """The pairs, and weighted sums by (group, pair) of the products of m, t and d."""

    shape: Shape
    count: int
    places: np.ndarray
    length: np.ndarray
    across_seam: np.ndarray
    mm: np.ndarray
    mt: np.ndarray
    tt: np.ndarray
    md: np.ndarray
    td: np.ndarray

    @classmethod
    def of(cls, sums: GainSums, shape: Shape, pivot: float) -> "_Problem":
        groups, pairs = sums.by_group, sums.by_pair
        # A large difference d / m is not quite the log ratio, so each pair is scaled to that.
        exact = sums.log_ratios() * pairs.wmm
        to_log = np.divide(exact, pairs.wmd, out=np.ones(len(exact)), where=pairs.wmd != 0)
        mt = pivot * groups.wm - groups.wmm
        tt = pivot**2 * groups.w - pivot * groups.wm - mt
        return cls(
            shape=shape,
            count=len(sums.detectors),
            places=sums.places,
            length=pairs.wmml / pairs.wmm,
            across_seam=sums.across_seam & (shape is Shape.SMOOTH),
            mm=groups.wmm,
            mt=mt,
            tt=np.maximum(tt, ROUNDING * groups.wmm),
            md=groups.wmd * to_log,
            td=pivot * groups.wd - groups.wmd,
        )

    def difference(self, values: np.ndarray) -> np.ndarray:
        """Give D[values] for each pair."""
        first, second = values[self.places.T]
        return second - first

    @property
    def sign(self) -> np.ndarray:
        """The sign of the alternation in the second cell, by (group, pair)."""
        own_swath = (-1.0) ** np.arange(JACKKNIFE_GROUPS)[:, None]
        return np.where(self.across_seam, -own_swath, own_swath)

    def alternating_difference(self, values: np.ndarray) -> np.ndarray:
        """Give D[alternation] by (group, pair). Across a seam the two cells have opposite signs."""
        first, second = values[self.places.T]
        return self.sign * np.where(self.across_seam, second + first, second - first)

    def solve(
        self, weight: np.ndarray, weighted: np.ndarray, summed: np.ndarray | None = None
    ) -> Estimate:
        differences = PairDifferences(self.places, self.length, weight, weighted, summed)
        return solve_differences(differences, self.count, self.shape)


def pivot_of(sums: GainSums) -> float:
    """Give the radiance about which gains and offsets are uncorrelated, or zero if there is none.

    sum(w * m * (pivot - m)) = 0, so pivot = wmm / wm
    """
    wm, wmm = sums.by_pair.wm.sum(), sums.by_pair.wmm.sum()
    return float(wmm / wm) if wm > 0 else 0.0


def solve_terms(sums: GainSums, shape: Shape, *, offset: bool) -> Terms:
    """Solve for the level, and for the other terms if the data bear them out."""
    pivot = pivot_of(sums)
    problem = _Problem.of(sums, shape, pivot)
    has_offsets = offset and pivot > 0 and _contrast(sums) > _LEAST_CONTRAST
    has_directions = shape is Shape.SMOOTH and sums.has_both_directions

    offset_term, offset_sigma, alternation = np.zeros((3, problem.count))
    share = 0.0
    for turn in range(PASSES):
        alternating = problem.alternating_difference(alternation)
        level = _solve_level(
            problem, alternating, problem.difference(offset_term) + share * alternating
        )
        if has_offsets:
            share, offset_term, offset_sigma = _solve_offset_term(problem, level.value, alternating)
        if has_directions:
            offsets = problem.difference(offset_term) + share * alternating
            alternation = _solve_alternation(problem, level.value, offsets)
        if not turn and not (offset_term.any() or alternation.any()):
            break
    return Terms(level, offset_term, offset_sigma, alternation, pivot, share)


def _solve_level(problem: _Problem, alternating: np.ndarray, offsets: np.ndarray) -> Estimate:
    """Regress on m what the alternation, and the terms that go with t, leave."""
    left = problem.md - problem.mm * alternating - problem.mt * offsets
    if problem.shape is not Shape.CHAIN:
        return problem.solve(problem.mm, left)
    spikes = find_spikes(left, problem.mm, problem.places, problem.count)
    rest = problem.solve(problem.mm, left - problem.mm * problem.difference(spikes))
    return replace(rest, value=rest.value + spikes)


def _solve_offset_term(
    problem: _Problem, level: np.ndarray, alternating: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """Regress on t, with offset = s * level + rest. Give s, the offset term and its error.

    Only the part of t that a pair's own gain cannot mimic is used, t - m * sum(mt) / sum(mm).
    Otherwise an error of the level, which no jackknife of the offset term sees, would pass for
    offsets.
    """
    of_gains = problem.difference(level) + alternating
    mimicked = ratio(problem.mt.sum(axis=0), problem.mm.sum(axis=0))
    mt = problem.mt - mimicked * problem.mm
    tt = np.maximum(problem.tt - mimicked * (problem.mt + mt), ROUNDING * problem.mm)
    left = problem.td - mimicked * problem.md - mt * of_gains
    measured = _offset_share(left, tt, of_gains)
    rest = problem.solve(tt, left - measured * tt * of_gains)
    # The weights favour pairs that agree with a first solution of gains alone, which hides some.
    share = min(measured * HIDDEN_FAST, 1.0)
    offset_term = share * level + _if_material(rest.value, level, MINOR)
    return share, offset_term, rest.sigma


def _solve_alternation(problem: _Problem, level: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Regress on m, with the sign of each swath, what the other terms leave."""
    left = problem.md - problem.mm * problem.difference(level) - problem.mt * offsets
    found = problem.solve(problem.mm, problem.sign * left, summed=problem.across_seam)
    return _if_material(found.value, level, BLUR)


def _if_material(values: np.ndarray, level: np.ndarray, least: float) -> np.ndarray:
    """Drop a term that is smaller than ``least`` times the level."""
    return values * (np.median(np.abs(values)) >= least * np.median(np.abs(level)))


def _contrast(sums: GainSums) -> float:
    """Measure how much the radiance varies within a pair. Without that, offsets look like gains."""
    pairs = sums.by_pair
    steady = np.sum(pairs.wm**2 / pairs.w) / pairs.wmm.sum()
    return float(np.sqrt(max(1 - steady, 0)))


def _offset_share(left: np.ndarray, weight: np.ndarray, differences: np.ndarray) -> float:
    """Regress the offset term on the level's differences: zero for gains, and one for offsets.

        s = sum(left * differences) / sum(weight * differences**2)

    It is zero unless it stands out from its jackknife error, by Student's t.
    """
    score = np.vecdot(left, differences)
    information = np.vecdot(weight, differences**2)
    share, sigma = fitted_share(score, information)
    if np.isinf(sigma):
        return 0.0
    groups = max(freedom(information[:, None]), 1)
    by_chance = special.stdtrit(groups, 1 - CHANCE) * sigma
    return float(min(share, 1)) if share > by_chance else 0.0
