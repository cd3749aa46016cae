"""Find the values at which an image piles up: its saturation, and fill values that no attribute declares."""

from collections import Counter

import numpy as np

_LEAST_PILE = 3  # pixels
_PILE = 2  # times the pixels that have the next value
_SPARSE = 0.01  # of the image: if the next value has more, the image just has few values


def digest(values: np.ndarray) -> np.ndarray:
    """Count a block's pixels, and those with its two highest and two lowest values. The result is one object."""
    result = np.empty((1, 1), object)
    result[0, 0] = values.size, _outermost(values, np.fmax, -1), _outermost(values, np.fmin, 1)
    return result


def _outermost(values: np.ndarray, outer: np.ufunc, order: int) -> Counter[float]:
    if not values.size:
        return Counter()
    of_rows = outer.reduce(values, axis=1)
    limits = np.unique(of_rows[~np.isnan(of_rows)])[::order][:2]
    if not len(limits):
        return Counter()
    rows = values[np.isin(of_rows, limits)]
    first = rows == limits[0]
    rest = rows[~first]
    counts = Counter({float(limits[0]): int(np.count_nonzero(first))})
    second = outer.reduce(rest) if rest.size else np.nan
    if not np.isnan(second):
        counts[float(second)] = int(np.count_nonzero(rest == second))
    return counts


def piles(digests: np.ndarray) -> tuple[float, ...]:
    """Give the highest and the lowest value of the image, each if far more pixels have it than have the next."""
    sizes, highest, lowest = zip(*digests.ravel(), strict=True)
    found = []
    for counters, descending in ((highest, True), (lowest, False)):
        counts: list[tuple[float, int]] = sorted(sum(counters, Counter()).items(), reverse=descending)
        if len(counts) > 1:
            (value, count), (_, beside) = counts[:2]
            if count >= max(_LEAST_PILE, _PILE * beside + 1) and beside < _SPARSE * sum(sizes):
                found.append(value)
    return tuple(found)
