"""The terms of a fit, solved by backfitting: each in turn, on the residual of the others.

For a pair of cells with the mean radiance m, the difference is modelled as

    d = p * D[primary] + t * D[secondary] + (p + s * t) * D[alternation]

where D is the difference from one detector to the other. The stripes are first taken for gains:
p = m, and t = pivot - m is what an offset has beyond a gain. The pivot is the radiance about which
the two are uncorrelated, so each is shrunk alone. If that finds offsets, or gains that are not
credible, they are also taken for offsets: p = pivot, and t = m - pivot. Either way the secondary
term is zero unless it is significant. So pure gains move no dark pixel, and pure offsets do not
grow in the light.

The alternation is added in even swaths and taken off in odd ones, and s is the share of the primary
term that the secondary one follows. A pushbroom's far-off detectors are taken out first, because
shrinkage would smear them.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from satpy_relgain.core.numerics import (
    CHANCE,
    LIKELY,
    ROUNDING,
    USUAL_GAIN,
    bonferroni_threshold,
    ratio,
    robust_sigma,
)
from satpy_relgain.core.shrinkage import extrapolation_limit, jackknife_slope
from satpy_relgain.gain.modes import (
    Estimate,
    PairDifferences,
    Topology,
    freedom,
    solve_differences,
)
from satpy_relgain.gain.sums import GainSums, alternating_steps, second_swath_sign
from satpy_relgain.geometry.cells import BLUR

_LEAST_CONTRAST = 0.02  # relative rms of the radiance
_MOST_CONTRAST = 0.7  # the same; beyond it most of the weight lies in pairs that are nearly black
_ALL_OFFSETS = 0.9  # the share from which stripes in an evenly lit scene are offsets alone
# Radiance over the scatter of a pair. Above it, a usual gain would be a huge offset.
_BRIGHT_SNR = 200.0
_BACKFITTING_ROUNDS = 3  # few suffice, since the terms are built to be nearly uncorrelated

_SPIKE_WINDOW = 9  # detectors in a running median, which passes over up to four bad ones in a row
_GROUP_TAIL = 0.2  # share of the groups at either end that is ignored, as clouds may spoil them
_MOST_SPIKE_SPREAD = 0.2  # of a spike's size; a detector's own error is alike in all groups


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
    if count < _SPIKE_WINDOW or not adjacent.any():
        return np.zeros(count)
    differences = np.zeros((len(weight), count))
    differences[:, second[adjacent]] = ratio(weighted[:, adjacent], weight[:, adjacent])
    used = np.any(weight[:, adjacent] > 0, axis=1)
    levels = np.cumsum(differences[used], axis=1)
    distance = levels - ndimage.median_filter(levels, (1, _SPIKE_WINDOW), mode="mirror")

    low, usual, high = np.quantile(distance, [_GROUP_TAIL, 1 / 2, 1 - _GROUP_TAIL], axis=0)
    size = np.abs(usual)
    is_far = size > bonferroni_threshold(count) * robust_sigma(usual)
    is_steady = (high - low) / 2 < _MOST_SPIKE_SPREAD * size
    return usual * (is_far & is_steady)


class Terms(NamedTuple):
    """A value for each detector in each term.

    Attributes:
        level: The relative response at the ``pivot``.
        offset_term: The part of it that is an offset, not a gain.
        offset_sigma: The standard error of that part.
        alternation: The relative response that is added in even swaths and subtracted in odd ones.
        pivot: A typical radiance.
        share: The share of offsets in the level, from 0 to 1.
        reach: The radiance up to which the data confirm the gains.
    """

    level: Estimate
    offset_term: np.ndarray
    offset_sigma: np.ndarray
    alternation: np.ndarray
    pivot: float
    share: float
    reach: float = np.inf


class _Secondary(NamedTuple):
    """The secondary term, and the ``share`` s of the primary that it follows, with errors."""

    value: np.ndarray
    sigma: np.ndarray
    share: float = 0.0
    share_sigma: float = np.inf


class _Solved(NamedTuple):
    primary: Estimate
    secondary: _Secondary
    alternation: np.ndarray


@dataclass(frozen=True)
class _Problem:
    """The pairs, and weighted sums by (group, pair) of the products of p, t and d."""

    shape: Topology
    count: int
    places: np.ndarray
    length: np.ndarray
    across_seam: np.ndarray
    has_directions: bool
    pp: np.ndarray
    pt: np.ndarray
    tt: np.ndarray
    pd: np.ndarray
    td: np.ndarray

    @classmethod
    def of(
        cls, sums: GainSums, shape: Topology, p: tuple[float, float], t: tuple[float, float]
    ) -> "_Problem":
        """Take the functions p and t, each as its factor of m and its constant."""
        groups, pairs = sums.by_group, sums.by_pair

        def product(f: tuple[float, float], g: tuple[float, float]) -> np.ndarray:
            mixed = f[0] * g[1] + f[1] * g[0]
            return f[0] * g[0] * groups.wmm + mixed * groups.wm + f[1] * g[1] * groups.w

        return cls(
            shape=shape,
            count=len(sums.detectors),
            places=sums.places,
            length=pairs.wmml / pairs.wmm,
            across_seam=sums.across_seam & (shape is Topology.SMOOTH),
            has_directions=shape is Topology.SMOOTH and sums.has_both_directions,
            pp=product(p, p),
            pt=product(p, t),
            tt=np.maximum(product(t, t), ROUNDING * groups.wmm),
            pd=p[0] * groups.wmd + p[1] * groups.wd,
            td=t[0] * groups.wmd + t[1] * groups.wd,
        )

    def difference(self, values: np.ndarray) -> np.ndarray:
        """Give D[values] for each pair."""
        first, second = values[self.places.T]
        return second - first

    def alternating_difference(self, values: np.ndarray) -> np.ndarray:
        """Give D[alternation] by (group, pair)."""
        first, second = values[self.places.T]
        return alternating_steps(first, second, self.across_seam)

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


def solve_terms(sums: GainSums, shape: Topology, *, offset: bool) -> Terms:
    """Solve for the gains, the offsets and the alternation by backfitting.

    Args:
        sums: The sums of one or more scenes.
        shape: How the detectors lie.
        offset: Whether to solve for offsets, which are kept only if significant.

    Returns:
        The terms, in the order of ``sums.detectors``.
    """
    pivot = pivot_of(sums)
    offset = offset and pivot > 0
    has_contrast = offset and _contrast(sums) > _LEAST_CONTRAST
    as_gains = _Problem.of(sums, shape, p=(1, 0), t=(-1, pivot))
    # A large difference d / m is not quite the log ratio of pure gains, so each is scaled to that.
    exact, measured = sums.log_ratios() * sums.by_pair.wmm, sums.by_pair.wmd
    to_log = np.divide(exact, measured, out=np.ones(len(exact)), where=measured != 0)
    level, offsets, alternation = _solve(as_gains, has_contrast, to_log)

    is_large = np.std(level.value) > USUAL_GAIN
    if offset and (offsets.value.any() or (is_large and _signal_to_noise(sums) < _BRIGHT_SNR)):
        mean = float(sums.by_pair.wm.sum() / sums.by_pair.w.sum())
        as_offsets = _Problem.of(sums, shape, p=(0, pivot), t=(pivot / mean, -pivot))
        pure, gains, their_alternation = _solve(as_offsets, has_contrast)
        is_dark = USUAL_GAIN * _signal_to_noise(sums) < 1
        is_incredible = is_dark and np.std(level.value - offsets.value) > USUAL_GAIN
        # The weights hide up to a tenth of small offsets, which then passes for gains.
        has_gains = gains.value.any() and not (is_evenly_lit(sums) and offsets.share > _ALL_OFFSETS)
        explains_less = level.value.any() and not pure.value.any()
        if (is_incredible or not has_gains) and not explains_less:
            return Terms(pure, pure.value, pure.sigma, their_alternation, pivot, share=1.0)
    terms = Terms(level, offsets.value, offsets.sigma, alternation, pivot, offsets.share)
    if not offset or offsets.value.any():  # in which case the gains were significant too
        return terms
    return terms._replace(reach=pivot * extrapolation_limit(LIKELY * offsets.share_sigma))


def is_evenly_lit(sums: GainSums) -> bool:
    """Tell whether a scene lacks dark pairs, so that its offsets are a long extrapolation.

    Args:
        sums: The sums of one or more scenes.

    Returns:
        True if the signal-to-noise ratio is high and the radiance varies little.
    """
    return _signal_to_noise(sums) > _BRIGHT_SNR and _contrast(sums) < _MOST_CONTRAST


def _signal_to_noise(sums: GainSums) -> float:
    """Give the rms radiance over the scatter of a pair."""
    pairs = sums.by_pair
    by_gains, by_offsets = pairs.wmd**2 / pairs.wmm, pairs.wd**2 / pairs.w
    explained = np.maximum(by_gains, by_offsets)
    scatter = np.sum(np.maximum(pairs.wdd - explained, ROUNDING * pairs.wmm))
    return float(np.sqrt(ratio(pairs.wmm.sum(), scatter)))


def _solve(problem: _Problem, has_secondary: bool, scale: np.ndarray | float = 1.0) -> _Solved:
    """Solve the terms in turn (backfitting). ``scale`` is for pd, while there is no secondary."""
    alternation = np.zeros(problem.count)
    secondary = _Secondary(*np.zeros((2, problem.count)))
    for turn in range(_BACKFITTING_ROUNDS):
        own = problem if secondary.value.any() else replace(problem, pd=problem.pd * scale)
        alternating = problem.alternating_difference(alternation)
        with_t = problem.difference(secondary.value) + secondary.share * alternating
        primary = _solve_primary(own, alternating, with_t)
        if has_secondary:
            secondary = _solve_secondary(problem, primary.value, alternating)
        if problem.has_directions:
            with_t = problem.difference(secondary.value) + secondary.share * alternating
            alternation = _solve_alternation(own, primary.value, with_t)
        if not turn and not (secondary.value.any() or alternation.any()):
            break
    return _Solved(primary, secondary, alternation)


def _solve_primary(problem: _Problem, alternating: np.ndarray, with_t: np.ndarray) -> Estimate:
    """Regress on p the residual of the alternation and of the terms that go with t."""
    left = problem.pd - problem.pp * alternating - problem.pt * with_t
    if problem.shape is not Topology.CHAIN:
        return problem.solve(problem.pp, left)
    spikes = find_spikes(left, problem.pp, problem.places, problem.count)
    rest = problem.solve(problem.pp, left - problem.pp * problem.difference(spikes))
    return replace(rest, value=rest.value + spikes)


def _solve_secondary(problem: _Problem, primary: np.ndarray, alternating: np.ndarray) -> _Secondary:
    """Regress on t, with secondary = s * primary + rest.

    Only the part of t that a pair's own primary term cannot mimic is used, t - p * sum(pt) /
    sum(pp). Otherwise an error of the primary term, which no jackknife of the secondary one sees,
    would pass for it.
    """
    with_p = problem.difference(primary) + alternating
    mimicked = ratio(problem.pt.sum(axis=0), problem.pp.sum(axis=0))
    pt = problem.pt - mimicked * problem.pp
    tt = np.maximum(problem.tt - mimicked * (problem.pt + pt), ROUNDING * problem.pp)
    left = problem.td - mimicked * problem.pd - pt * with_p
    share, share_sigma = _followed_share(left, tt, with_p)
    rest = problem.solve(tt, left - share * tt * with_p)
    least = BLUR * np.sqrt(problem.pp.sum() / tt.sum())
    # It is judged by its steps, as one unstable detector leaves a broad pattern and little else.
    own, usual = (problem.difference(part)[~problem.across_seam] for part in (rest.value, primary))
    is_material = _is_material(own, usual, least)
    value = share * primary + rest.value * is_material
    return _Secondary(value, rest.sigma, share, share_sigma)


def _solve_alternation(problem: _Problem, primary: np.ndarray, with_t: np.ndarray) -> np.ndarray:
    """Regress on p, with the sign of each swath, the residual of the other terms."""
    left = problem.pd - problem.pp * problem.difference(primary) - problem.pt * with_t
    sign = second_swath_sign(problem.across_seam)
    found = problem.solve(problem.pp, sign * left, summed=problem.across_seam)
    return found.value * _is_material(found.value, primary, BLUR)


def _is_material(values: np.ndarray, primary: np.ndarray, least: float) -> bool:
    """Tell whether a term is at least ``least`` times as large as the primary one."""
    return bool(np.median(np.abs(values)) >= least * np.median(np.abs(primary)))


def _contrast(sums: GainSums) -> float:
    """Measure how much the radiance varies within a pair. Without that, offsets look like gains."""
    pairs = sums.by_pair
    steady = np.sum(pairs.wm**2 / pairs.w) / pairs.wmm.sum()
    return float(np.sqrt(max(1 - steady, 0)))


def _followed_share(
    left: np.ndarray, weight: np.ndarray, differences: np.ndarray
) -> tuple[float, float]:
    """Regress the secondary term on the primary one's differences. Give s and its standard error.

        s = sum(left * differences) / sum(weight * differences**2)

    It is zero unless it is significant by Student's t, and at most one.
    """
    score = np.vecdot(left, differences)
    information = np.vecdot(weight, differences**2)
    share, sigma = jackknife_slope(score, information)
    if np.isinf(sigma):
        return 0.0, sigma
    groups = max(freedom(information[:, None]), 1)
    by_chance = special.stdtrit(groups, 1 - CHANCE) * sigma
    return (float(min(share, 1)) if share > by_chance else 0.0), sigma
