"""Decide which lines and detectors measure the scene: those that correlate with their neighbours.

Each is compared with several lines on either side, and the best match counts. The expected match is
the morphological closing of those matches across the scan. That passes over short runs of bad lines
in any pattern, and yet follows the scene, as from day to night. No level enters.
"""

import numpy as np
from scipy import ndimage

from satpy_relgain.core.numerics import (
    MAD_TO_SIGMA,
    SIGNIFICANT,
    add_up,
    median_sizes,
    medians_by,
    ratio,
    robust_sigma,
    usual_range,
)

_PARTNERS = 1, 2, 3  # lines away; of a quarter of bad lines, six hardly ever surround a good one
_WINDOW = 9  # lines; a longer run of bad ones is too rough to weigh in a fit
_LAG = 3  # cells; the scene changes over so many, and a detector's jump spoils only a few changes
_LARGEST_CHANGE = 4.0  # times a line's median, so that no cloud of its own decides
_WEAKEST = 1 / 3  # of the usual match, for a line or detector that follows the scene
_WEAKEST_BIN = 0.85  # resampling and uneven swaths give a dead detector's bins much of the others'
_LOUDEST = 5.0  # times the usual change; detectors that are merely noisy have less


def unusable_lines(cells: np.ndarray) -> np.ndarray:
    """Flag the lines that give only noise, or a constant.

    The match of two lines is the correlation of their changes along the scan, which neither a gain
    nor an offset alters.

    Args:
        cells: Radiance (lines, cells), NaN where it is missing.

    Returns:
        True for each unusable line, (lines,).

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> cells = rng.normal(size=100) + rng.normal(0, 0.1, (20, 100))
        >>> cells[5], cells[12] = rng.normal(size=100), 2 * cells[12] + 50
        >>> np.flatnonzero(unusable_lines(cells))
        array([5])
    """
    unusable = np.zeros(len(cells), bool)
    change = cells[:, _LAG:] - cells[:, :-_LAG]
    known = change == change
    (lines,) = np.nonzero(known.any(axis=1))
    if len(lines) < _WINDOW:
        return unusable
    change, known = change[lines], known[lines]
    size = median_sizes(change)
    np.copyto(change, 0, where=~known)
    change /= np.where(size > 0, size, 1)[:, None]
    change = np.clip(change, -_LARGEST_CHANGE, _LARGEST_CHANGE, out=change).astype(np.float32)

    power, known = change * change, known.astype(np.float32)
    match, count = np.zeros((2, len(lines)))
    for distance in _PARTNERS:
        upper, lower = slice(None, -distance), slice(distance, None)
        powers = np.vecdot(power[upper], known[lower]) * np.vecdot(power[lower], known[upper])
        correlation = ratio(np.vecdot(change[upper], change[lower]), np.sqrt(powers))
        shared = np.vecdot(known[upper], known[lower])
        for own in (upper, lower):
            match[own] = np.maximum(match[own], correlation)
            count[own] = np.maximum(count[own], shared)
    unusable[lines] = _fail_to_follow(match, count, size, _WINDOW, _WEAKEST)
    return unusable


def dead_detectors(cells: np.ndarray, place: np.ndarray, count: int, spread: int = 0) -> np.ndarray:
    """Flag the detectors that give only noise, or a constant, over all the lines that they see.

    The match is the slope of a detector's cells against those a few lines away.

    Args:
        cells: Radiance (lines, cells), NaN where it is unusable.
        place: The detector of each cell or each line, from 0 to ``count``, which stands for none.
        count: The number of detectors.
        spread: Bins a row, if the detectors are bins over which resampling has spread real ones.

    Returns:
        True for each dead detector, (count,).
    """
    known, label = cells == cells, np.broadcast_to(place, cells.shape)
    if not known.any():
        return np.zeros(count, bool)
    levels = medians_by(cells[known], label[known])
    values = cells - levels.take(label, mode="clip").astype(float)
    values = np.clip(values, *usual_range(values))  # or a fire would decide
    # A bin has a part of the stripes that its level does not take, and that is no scene.
    blur = robust_sigma(np.diff(levels)) if spread else 0.0
    slopes, counts, sizes = np.zeros((3, 2, len(_PARTNERS), count))
    for index, distance in enumerate(_PARTNERS[bool(spread) :]):
        upper, lower = slice(None, -distance), slice(distance, None)
        both = np.isfinite(values[upper] + values[lower])
        for side, (own, other) in enumerate([(upper, lower), (lower, upper)]):
            x, y = np.where(both, values[other], 0), np.where(both, values[own], 0)
            sums = add_up(place[own], count + 1, (both,), (x,), (y,), (x, x), (x, y), (y, y))
            n, sum_x, sum_y, xx, xy, yy = sums[:, :count]
            xx, xy = xx - ratio(sum_x**2, n), xy - ratio(sum_x * sum_y, n)
            yy = np.maximum(yy - ratio(sum_y**2, n), 0)
            slopes[side, index] = ratio(xy, np.maximum(xx, yy) + n * blur**2)
            counts[side, index], sizes[side, index] = n, np.sqrt(ratio(yy, n) + blur**2)
    match, number, size = (part.max(axis=(0, 1)) for part in (slopes, counts, sizes))
    dead, seen = np.zeros(count, bool), number > SIGNIFICANT**2
    if seen.any():
        window, weakest = (_WINDOW * spread + 1, _WEAKEST_BIN) if spread else (_WINDOW, _WEAKEST)
        dead[seen] = _fail_to_follow(match[seen], number[seen], size[seen], window, weakest)
    return ndimage.binary_dilation(dead, iterations=2 * spread) if spread else dead


def _fail_to_follow(
    match: np.ndarray, count: np.ndarray, size: np.ndarray, window: int, weakest: float
) -> np.ndarray:
    """Flag what matches no line beside it, where the others clearly do or are far quieter.

    Args:
        match: The best match of each line or detector: 1 if it is perfect, and 0 by chance.
        count: The cells that it rests on. Its standard error is (1 - match**2) / sqrt(count).
        size: How much each one's cells vary.
        window: Runs that are shorter than this can be flagged.
        weakest: The share of the usual match below which a line does not follow.
    """
    usual_match = ndimage.grey_closing(match, window, mode="mirror")
    usual_size = ndimage.grey_opening(size, window, mode="mirror")
    by_chance = SIGNIFICANT / np.sqrt(np.maximum(count, 1))
    is_unrelated = match < np.maximum(by_chance, weakest * usual_match)
    shortfall = usual_match - match
    by_scatter = SIGNIFICANT * MAD_TO_SIGMA * np.median(shortfall)
    others_follow = shortfall > np.maximum(by_chance * (1 - match**2), by_scatter)
    others_follow &= usual_match > weakest / 2
    is_loud = (size > _LOUDEST * usual_size) & (usual_size > 0) & (by_chance < 1)
    return is_unrelated & (others_follow | is_loud)
