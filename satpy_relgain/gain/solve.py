"""From sums to gains: the ``neighbours`` method, and the fine detail of a rectified image.

A tilted line crosses up to half a row within one cell, and quarter-row bins blur the pattern
further. That leaves a few percent of the stripes, which matters once scene variability has
averaged out. So single pixels are summed too, in finer bins. Their residual from the solution of
the cells is added through a Wiener filter, whose noise comes from two halves of the swaths.
"""

from dataclasses import replace

import numpy as np
from scipy import fft, ndimage
from scipy.ndimage import binary_dilation

from satpy_relgain.core.checks import Checks, Code, Reason, residual_reason
from satpy_relgain.core.differences import flanks, inverse_variance
from satpy_relgain.core.numerics import (
    ROUNDING_SINGLE,
    SIGNIFICANT,
    TINY,
    TINY_SINGLE,
    USUAL_GAIN,
    add_up,
    far_off,
    positive_median,
    typical,
)
from satpy_relgain.core.shrinkage import wiener_factor
from satpy_relgain.gain.accumulate import find_noisy
from satpy_relgain.gain.gains import PARTS, Gains, fine_distances
from satpy_relgain.gain.modes import LEAST_FREEDOM, Topology, freedom
from satpy_relgain.gain.sums import GainSums
from satpy_relgain.gain.terms import solve_terms
from satpy_relgain.geometry.cells import BLUR, cell_starts
from satpy_relgain.geometry.seams import BINS_PER_ROW, Seams

_HALVES, _DIRECTIONS = 2, 2
_CLASSES = _HALVES * _DIRECTIONS  # of swaths, by their number
_PER_ROW = PARTS * BINS_PER_ROW
_BAND = 0.2  # cycles a row, over which powers are averaged
_WEIGHT_FLOOR = 0.05  # of the typical weight; it draws a nearly empty bin toward zero
_NOISE_FLOOR = 0.05  # of the noise at a frequency's aliases; the noise is a divisor
_RESPONSE_FLOOR = 0.05  # keeps the logarithm finite; no working detector responds so weakly
_MOST_NOISE_POWER = 0.2  # of the filtered detail's power; with more, the halves do not confirm it
_LARGEST_DETAIL = 0.2  # of the gains' rms; blur explains a few percent, so more is not credible

_LEAST_CELLS = 8  # per detector

_NO_STRIPES = "no stripes stand out from the scene's own structure"
_NO_PAIRS = Reason(
    Code.TOO_FEW,
    "no two detectors have usable pixels side by side: the scene is empty, constant or tiny",
)
_TOO_SMALL = Reason(
    Code.TOO_FEW, "the scene is too small: each detector needs about two scans and 64 usable pixels"
)


def sum_fine(pixels: np.ndarray, seams: Seams, bins: np.ndarray) -> np.ndarray:
    """Sum the log differences between the rows of single pixels, in fine bins.

    A difference counts at the distance of its middle. Its weight comes from other rows, so that it
    has no bias.

    Args:
        pixels: The radiance (rows, columns) at the columns ``cell_starts(seams.width, 1)``.
        seams: The image's seams and centre lines.
        bins: Consecutive bin numbers.

    Returns:
        The sums of the weights and of the weighted differences, (2, 4, PARTS, bins). The second
        axis is the swath number modulo 4.
    """
    order = np.argsort(seams.heights)
    order = order[np.any(pixels > 0, axis=1)[order]]
    if len(order) < 2 or not len(bins):
        return np.zeros((2, _CLASSES, PARTS, len(bins)))
    swath, distance = seams.locate(order, cell_starts(seams.width, 1))
    with np.errstate(all="ignore"):
        quotient = pixels[order[1:]] / pixels[order[:-1]]
        difference = np.log(quotient).astype(np.float32, copy=False)
    known = np.isfinite(difference)
    known &= swath[1:] == swath[:-1]
    known &= (np.diff(seams.heights[order]) == 1)[:, None]
    known &= seams.is_placed(swath[1:])
    difference[~known] = 0

    count = flanks(known.view(np.uint8))
    squares = flanks(difference * difference)
    size = len(bins) * PARTS
    middle = (distance[1:] - np.float32(0.5)) * _PER_ROW
    place = np.floor(middle).astype(np.intp) + (PARTS // 2 - int(bins[0]) * PARTS)
    known &= (place >= 0) & (place < size)
    weight = inverse_variance(squares, count, known, ROUNDING_SINGLE**2)
    bin_index = place * known + swath[1:] % _CLASSES * size
    sums = add_up(bin_index, _CLASSES * size, (weight,), (weight, difference))
    return sums.reshape(2, _CLASSES, len(bins), PARTS).swapaxes(2, 3)


def solve_fine(sums: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Find the log gain (part, bin) that the differences show beyond ``known`` (direction, bin).

    The residual differences are integrated row by row, for each half of the swaths. With the
    cosine transforms h1 and h2 of the two, a Wiener filter gives each frequency

        (h1 + h2) / 2 * S / (S + N)

    The noise N is the power of (h1 - h2) / 2. The signal S is what the mean has beyond it.
    """
    nothing = np.zeros(sums.shape[2:])
    weight, weighted = sums.swapaxes(2, 3).reshape(2, _HALVES, _DIRECTIONS, -1)
    left = (weighted - weight * known).sum(axis=1)
    weight = weight.sum(axis=1)
    if np.count_nonzero(weight.all(axis=0)) < _PER_ROW / _BAND:  # too few rows to resolve a band
        return nothing
    differences = left / np.maximum(weight, _WEIGHT_FLOOR * typical(weight.ravel()))
    first, second = fft.dct(_added_up(differences, weight.sum(axis=0)), norm="ortho")
    mean, apart = (first + second) / 2, (first - second) / 2

    frequency = np.arange(len(mean)) * _PER_ROW / (2 * len(mean))
    width = int(_BAND / frequency[1])
    noise = _noise(apart, frequency, width)
    excess = ndimage.uniform_filter1d(mean**2 / noise - 1, width)
    by_chance = SIGNIFICANT * 2 / np.sqrt(width)
    signal = excess / ndimage.uniform_filter1d(1 / noise, width) * (excess > by_chance)
    kept = wiener_factor(signal, noise)
    if np.sum((apart * kept) ** 2) > _MOST_NOISE_POWER * np.sum((mean * kept) ** 2):
        return nothing
    return fft.idct(mean * kept, norm="ortho").reshape(-1, PARTS).T


def _noise(apart: np.ndarray, frequency: np.ndarray, width: int) -> np.ndarray:
    """Estimate the noise spectrum from the difference between the halves.

    Differences over one row alias each frequency to its distance from a whole number. So slow scene
    variability comes back as narrow peaks at every whole number, and the noise is averaged over
    those aliases, as well as over a band.
    """
    power = apart**2
    from_whole = np.abs(frequency - np.rint(frequency))
    alias = np.rint(from_whole / (2 * frequency[1])).astype(int)
    of_alias = np.bincount(alias, power) / np.maximum(np.bincount(alias), 1)
    peaks = of_alias[alias] + TINY_SINGLE
    return peaks * np.maximum(ndimage.uniform_filter1d(power / peaks, width), _NOISE_FLOOR)


def _added_up(differences: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Sum differences (halves, fine bins) up. Bins a row apart form a chain of mean zero."""
    size = differences.shape[1]
    margins = _PER_ROW, 2 * _PER_ROW - size % _PER_ROW
    differences = np.pad(differences, ((0, 0), margins)).reshape(_HALVES, -1, _PER_ROW)
    weight = np.pad(weight, margins).reshape(-1, _PER_ROW)
    values = np.cumsum(differences, axis=1)
    values -= (values * weight).sum(axis=1, keepdims=True) / np.maximum(weight.sum(axis=0), TINY)
    first = _PER_ROW // 2  # the sum up to a difference is the value half a row beyond its middle
    return values.reshape(_HALVES, -1)[:, first : first + size]


def solve_neighbours(sums: GainSums, *, smooth: bool, offset: bool) -> Gains:
    """Solve for the gains by weighted least squares over all pairs, with a Wiener filter.

    The terms of ``solve_terms`` are made relative to the mean of the detectors that are not far
    off. Then

        gain = exp(level - offset_term),  offset = pivot * offset_term

    Args:
        sums: The sums of one or more scenes.
        smooth: Whether the detectors are bins of a rectified image.
        offset: Whether to solve for offsets too, which are kept only if significant.

    Returns:
        The gains, with their errors and checks. They are one, with a reason, if the data are too
        few, fail the residual check, or show no significant stripes.
    """
    residual = sums.residual()
    obstacle = _obstacle(sums) or residual_reason(residual)
    if obstacle:
        return Gains.unity(sums.detectors, obstacle, residual)
    shape = Topology.SMOOTH if smooth else Topology.RING if sums.repeats else Topology.CHAIN
    terms = solve_terms(sums, shape, offset=offset)

    alive = np.isin(sums.detectors, sums.pairs)
    share = sums.count * alive
    share[alive] *= ~far_off(terms.level.value[alive], 2 * USUAL_GAIN)
    share = share / share.sum()
    offset_term = (terms.offset_term - share @ terms.offset_term) * alive
    striped = bool(terms.level.value.any() or offset_term.any() or terms.alternation.any())
    gain = np.exp(terms.level.value - terms.offset_term)
    gain = np.where(alive & striped, gain / (share @ gain), 1.0)
    sigma = np.hypot(terms.level.sigma, terms.offset_sigma * offset_term.any())
    influence = terms.level.influence - (terms.level.influence @ share)[:, None]
    checks = Checks.from_influence(residual, influence, share)
    verdict = Code.CLEAN if np.isfinite(checks.dispersion) else Code.TOO_FEW
    judged = _in_core(sums) if smooth else True

    gains = Gains(
        detectors=sums.detectors,
        gain=gain,
        sigma=np.where(alive, sigma, np.nan),
        offset=terms.pivot * offset_term,
        offset_sigma=np.where(alive, terms.pivot * terms.offset_sigma, np.nan),
        dead=~alive & judged,
        noisy=find_noisy(sums) & judged,
        checks=checks,
        reason=None if striped else Reason(verdict, _NO_STRIPES),
        pivot=terms.pivot,
        offset_share=terms.share,
        reach=terms.reach,
        alternation=terms.alternation * alive if terms.alternation.any() else None,
    )
    if sums.fine is not None and can_take_fine_detail(gains, sums):
        return with_fine_detail(gains, sums, sums.fine)
    return gains


def can_take_fine_detail(gains: Gains, sums: GainSums) -> bool:
    """Tell whether scene variability has averaged out enough for fine detail to help.

    Args:
        gains: The solution of a rectified image.
        sums: Its sums.

    Returns:
        True if there are stripes, the bins have no gap, and the gains' dispersion is under half of
        the error that the cells' blur causes.
    """
    if gains.reason or np.any(np.diff(sums.detectors) != 1):
        return False
    return gains.checks.dispersion < BLUR / 2 * _size(gains, sums)


def with_fine_detail(gains: Gains, sums: GainSums, fine_sums: np.ndarray) -> Gains:
    """Add the detail that single pixels show beyond the gains.

    Args:
        gains: The solution of a rectified image.
        sums: Its sums.
        fine_sums: The result of ``sum_fine`` for the same bins.

    Returns:
        The gains with their ``fine`` detail, or unchanged if that is zero or not credible.
    """
    middle = fine_distances(sums.detectors)
    above = np.log(np.maximum(1 + gains.swath_levels(middle + 0.5), _RESPONSE_FLOOR))
    below = np.log(np.maximum(1 + gains.swath_levels(middle - 0.5), _RESPONSE_FLOOR))
    near_dead = binary_dilation(gains.dead, iterations=BINS_PER_ROW)
    fine = solve_fine(fine_sums * ~near_dead, above - below)
    credible = 0 < fine.std() < _LARGEST_DETAIL * _size(gains, sums)
    return replace(gains, fine=fine) if credible else gains


def _size(gains: Gains, sums: GainSums) -> float:
    return float(np.std(gains.level[sums.count > 0]))


def _obstacle(sums: GainSums) -> Reason | None:
    if not len(sums.pairs):
        return _NO_PAIRS
    if positive_median(sums.count) < _LEAST_CELLS or freedom(sums.by_group.wmm) < LEAST_FREEDOM:
        return _TOO_SMALL
    return None


def _in_core(sums: GainSums) -> np.ndarray:
    """Leave out the outer bins of a swath, which only its widest parts reach."""
    covered = np.flatnonzero(sums.count >= positive_median(sums.count) / 2)
    place = np.arange(len(sums.detectors))
    return (place >= covered[0]) & (place <= covered[-1])
