"""Find the values at which a reader has clipped an image, or filled it without saying so."""

from collections import Counter
from typing import NamedTuple

import numpy as np

_SPARSE = 0.01  # of the image: if the next value has more, the image just has few values


class Extremes(NamedTuple):
    """A block's pixels, and how many have each of its two highest and two lowest values."""

    size: int
    highest: Counter[float]
    lowest: Counter[float]

    @classmethod
    def of(cls, values: np.ndarray) -> "Extremes":
        """Count the extreme values of one block.

        Args:
            values: The block (rows, columns). NaN is no extreme.

        Returns:
            The counts, which ``ValueRange.of`` joins over all blocks.
        """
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


class ValueRange(NamedTuple):
    """The values that a corrected pixel may take.

    Attributes:
        floor: The lowest: where the image piles up, and half its least value if that is positive.
        ceiling: The highest: where the image piles up.
        piles: The values at which it does. Their pixels stay as they are.
    """

    floor: float = -np.inf
    ceiling: float = np.inf
    piles: tuple[float, ...] = ()

    @classmethod
    def of(cls, blocks: list[Extremes]) -> "ValueRange":
        """Detect clipping: an extreme value that far more pixels have than the next one.

        Args:
            blocks: The counts of every block of the image.

        Returns:
            The range for corrected pixels, in the image's own units.

        Examples:
            >>> ramp = np.arange(10.0, 1010).reshape(10, 100)
            >>> ValueRange.of([Extremes.of(np.minimum(ramp, 990))])
            ValueRange(floor=5.0, ceiling=990.0, piles=(990.0,))
        """
        size = sum(block.size for block in blocks)
        highest = sorted(sum((block.highest for block in blocks), Counter()).items(), reverse=True)
        lowest = sorted(sum((block.lowest for block in blocks), Counter()).items())
        top, bottom = _pile(highest, size), _pile(lowest, size)
        floors = [*bottom, *(value / 2 for value, _ in lowest[len(bottom) :][:1] if value > 0)]
        return cls(max(floors, default=-np.inf), min(top, default=np.inf), (*top, *bottom))


def _pile(counts: list[tuple[float, int]], size: int) -> list[float]:
    """List the first of some values with their counts, if the image piles up there."""
    if len(counts) < 2:
        return []
    (value, count), (_, beside) = counts[:2]
    return [value] if count > 2 * beside and beside < _SPARSE * size else []
