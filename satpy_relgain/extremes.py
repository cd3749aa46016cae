"""Find the values at which an image piles up: saturation, and fill values that none declares."""

from collections import Counter
from typing import NamedTuple

import numpy as np

_LEAST_PILE = 3  # pixels
_PILE = 2  # times the pixels that have the next value
_SPARSE = 0.01  # of the image: if the next value has more, the image just has few values


class Extremes(NamedTuple):
    """A block's pixels, and how many have each of its two highest and two lowest values."""

    size: int
    highest: Counter[float]
    lowest: Counter[float]

    @classmethod
    def of(cls, values: np.ndarray) -> "Extremes":
        """Count them."""
        return cls(values.size, _outermost(values, np.fmax), _outermost(values, np.fmin))


def _outermost(values: np.ndarray, outer: np.ufunc) -> Counter[float]:
    if not values.size:
        return Counter()
    of_rows = outer.reduce(values, axis=1)
    distinct = np.unique(of_rows[~np.isnan(of_rows)])
    if not len(distinct):
        return Counter()
    limits = distinct[::-1][:2] if outer is np.fmax else distinct[:2]
    rows = values[(of_rows == limits[0]) | (of_rows == limits[-1])]
    first = rows == limits[0]
    counts = Counter({float(limits[0]): int(np.count_nonzero(first))})
    rest = rows[~first]
    second = outer.reduce(rest) if rest.size else np.nan
    if not np.isnan(second):
        counts[float(second)] = int(np.count_nonzero(rest == second))
    return counts


def piles(blocks: list[Extremes]) -> tuple[float, ...]:
    """Give the highest and the lowest value, each if far more pixels have it than have the next.

    Examples:
        >>> ramp = np.arange(1000.0).reshape(10, 100)
        >>> piles([Extremes.of(np.minimum(ramp, 990))])
        (990.0,)
    """
    size = sum(block.size for block in blocks)
    highest: Counter[float] = sum((block.highest for block in blocks), Counter())
    lowest: Counter[float] = sum((block.lowest for block in blocks), Counter())
    found = []
    for counts in (sorted(highest.items(), reverse=True), sorted(lowest.items())):
        if len(counts) < 2:
            continue
        (value, count), (_, beside) = counts[:2]
        if count >= _LEAST_PILE and count > _PILE * beside and beside < _SPARSE * size:
            found.append(value)
    return tuple(found)
