"""The seams and centre lines of a rectified image, and where each pixel lies among them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

# The "detectors" of a rectified image are bins of the distance from a swath's centre line.
BINS_PER_ROW = 4
LINE_TERMS = 3  # by which a centre line may differ from midway: a shift, a slope and a bow
WIDEST_SWATH = 1100  # rows; ABI's have about 1016 at 0.5 km
NYQUIST = 0.5  # cycles a row
RIPPLE = 3e-5  # of the radiance; resampling alone leaves patterns nearly that strong
REACH = 0.8  # swath spacings from the centre line, which leaves room for swaths that widen
_GRAIN = 2.0**-12  # rows; float32 holds its multiples exactly, so no distance depends on the strip


class Strip(NamedTuple):
    """Rows so few that each column has two swaths at most: a lower one (0), and the next (1).

    So whatever follows from a pixel's distance to its centre line is worked out for two rows of
    values, and then picked for each pixel.

    Attributes:
        height: Each row's height (rows, 1) above the lowest row.
        seam: The height (columns,) of the seam between the two swaths.
        swath: Their numbers (2, columns).
        centre: The heights (2, columns) of their centre lines.
    """

    height: np.ndarray
    seam: np.ndarray
    swath: np.ndarray
    centre: np.ndarray

    def cut(self, columns: slice) -> "Strip":
        """Keep some of the columns.

        Args:
            columns: A slice of the strip's own columns.

        Returns:
            The narrower strip.
        """
        return Strip(
            self.height, self.seam[columns], self.swath[:, columns], self.centre[:, columns]
        )

    def pick(self, *tables: np.ndarray) -> list[np.ndarray]:
        """Give each pixel the value of its own swath.

        Args:
            *tables: Values (2, columns) for the lower and the upper swath.

        Returns:
            One array (rows, columns) for each table.
        """
        crossed = self.height.astype(np.float32) >= self.seam
        picked = []
        for lower, upper in tables:
            values = np.empty(crossed.shape, lower.dtype)
            values[:] = lower
            np.copyto(values, upper, where=crossed)
            picked.append(values)
        return picked


@dataclass(frozen=True)
class Seams:
    """The seams of one image. Swath i, counted from ``first``, lies between the seams i and i + 1.

    Attributes:
        heights: Position of each image row, in rows, increasing with the swath number.
        curves: Legendre coefficients (seams, degree + 1) of each seam's smooth height.
        edges: Each seam's height (seams, columns), exactly as the swath map has it where it shows.
        first: Number of the swath that follows the first seam.
        spacing: Typical rows between two seams.
        shifts: Legendre coefficients (swaths, ``LINE_TERMS``) of each centre line above midway.
        placed: Whether each swath's centre line is known.
    """

    heights: np.ndarray
    curves: np.ndarray
    edges: np.ndarray
    first: int
    spacing: float
    shifts: np.ndarray
    placed: np.ndarray

    @property
    def width(self) -> int:
        """Columns in the image."""
        return self.edges.shape[1]

    @property
    def strip_rows(self) -> int:
        """The most rows in a strip."""
        return max(1, int(self.spacing / 2))

    @property
    def parity(self) -> np.ndarray:
        """Zero for each even swath, and one for each odd one."""
        return (np.arange(len(self.placed)) + self.first) % 2

    @cached_property
    def _centre_curves(self) -> np.ndarray:
        curves = (self.curves[1:] + self.curves[:-1]) / 2
        curves[:, :LINE_TERMS] += self.shifts
        return curves

    @cached_property
    def _extremes(self) -> tuple[np.ndarray, np.ndarray]:
        return self.edges.min(axis=1), self.edges.max(axis=1)

    def centres(self, columns: np.ndarray, swaths: slice = slice(None)) -> np.ndarray:
        """Evaluate the centre lines.

        Args:
            columns: Image columns, which may be fractional.
            swaths: The swaths to take, counted from ``first``.

        Returns:
            The heights (swaths, columns), in rows.
        """
        terms = legvander(scaled(columns, self.width), self.curves.shape[1] - 1)
        return self._centre_curves[swaths] @ terms.T

    def is_placed(self, swath: np.ndarray) -> np.ndarray:
        """Tell which swaths have a known centre line.

        Args:
            swath: Swath numbers, of any shape.

        Returns:
            A mask of the same shape.
        """
        return self.placed.take(swath - self.first, mode="clip")

    def strips(self, rows: np.ndarray, columns: np.ndarray) -> Iterator[tuple[slice, Strip]]:
        """Cut some rows into strips, in which each column has two swaths at most.

        Args:
            rows: Row indices in the image.
            columns: Image columns, which may be fractional.

        Yields:
            Each strip's slice of ``rows``, and the strip.
        """
        heights = self.heights[rows]
        low, high = self._seams_near(heights)
        edges = self.edges[low:high, columns.astype(np.intp)]
        centres = self.centres(columns, slice(low, low + len(edges) - 1))
        centres = np.rint(centres / _GRAIN) * _GRAIN
        first_two = np.arange(2 * len(columns)).reshape(2, -1)
        numbers = np.array([[0], [1]], np.int32) + np.int32(self.first + low)
        for part in _runs(heights, self.strip_rows):
            own = heights[part]
            base = int(min(own[0], own[-1]))
            # The outermost swaths go on for ever, so their outer seams do not count.
            passed = edges[1:-2] <= np.float32(base)
            lower = np.add.reduce(passed.view(np.uint8), axis=0, dtype=np.uint16)
            place = first_two + lower * np.intp(len(columns))
            centre = centres.take(place, mode="clip")
            centre -= base
            seam = edges.take(place[1], mode="clip")
            seam -= base
            height = (own - base).astype(np.int32)[:, None]
            yield part, Strip(height, seam, numbers + lower, centre.astype(np.float32))

    def _seams_near(self, heights: np.ndarray) -> tuple[int, int]:
        """Give the range of the seams, three at least, that enclose some heights."""
        lowest, highest = self._extremes
        first_above = int(np.argmax(highest > heights.min()))
        wholly_above = int(np.argmax((lowest < heights.max())[::-1]))
        low = min(max(first_above - 1, 0), len(lowest) - 3)
        return low, max(len(lowest) - wholly_above + 2, low + 3)

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Locate pixels within their swaths.

        Args:
            rows: Row indices in the image.
            columns: Image columns, which may be fractional.

        Returns:
            The swath number and the signed distance in rows from its centre line, each (rows,
            columns).
        """
        shape = len(rows), len(columns)
        swath = np.empty(shape, np.int32)
        distance = np.empty(shape, np.float32)
        for part, strip in self.strips(rows, columns):
            swath[part], centre = strip.pick(strip.swath, strip.centre)
            np.subtract(strip.height.astype(np.float32), centre, out=distance[part])
        return swath, distance

    def straddling(self, starts: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        """List the cells that a seam runs through.

        Args:
            starts: The first column (cells,) of each cell.
            size: The pixels in a cell.

        Returns:
            The row indices and the cell indices, of equal length.
        """
        left = np.ceil(self.edges[:, starts])
        right = np.ceil(self.edges[:, starts + size - 1])
        seam, cell = np.nonzero(left != right)
        row, inside = self.rows_at(np.minimum(left, right)[seam, cell])
        return row[inside], cell[inside]

    def rows_at(self, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Find the rows that lie at some heights.

        Args:
            heights: Whole-numbered heights in rows, of any shape.

        Returns:
            The row indices, and a mask of the heights that the image has. Elsewhere the index is
            meaningless.
        """
        order = np.argsort(self.heights)
        rows = order.take(np.searchsorted(self.heights[order], heights), mode="clip")
        return rows, self.heights[rows] == heights


def scaled(columns: np.ndarray, width: int) -> np.ndarray:
    """Map columns to the domain of the Legendre polynomials.

    Args:
        columns: Image columns, which may be fractional.
        width: The columns in the image.

    Returns:
        Positions from -1 at the first column to 1 at the last.
    """
    return (2 * columns - (width - 1)) / max(width - 1, 1)


def _runs(heights: np.ndarray, longest: int) -> Iterator[slice]:
    """Cut rows into runs that cross no gap."""
    gaps = np.flatnonzero(np.abs(np.diff(heights)) != 1) + 1
    for start, stop in pairwise([0, *gaps, len(heights)]):
        for top in range(start, stop, longest):
            yield slice(top, min(top + longest, stop))
