"""The seams and centre lines of a rectified image, and where each pixel lies among them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.polynomial.legendre import legvander

BINS_PER_ROW = 4  # the "detectors" of a rectified image are bins of the distance from a swath's centre line
LINE_TERMS = 3  # by which a centre line may differ from midway: a shift, a slope and a bow
_GRAIN = 2.0**-12  # rows; float32 holds multiples of it exactly, so no distance depends on where a strip starts
_STRIP = 2**16  # pixels that stay in the processor's cache


@dataclass(frozen=True)
class Seams:
    """The seams of one image. Swath i, counted from ``first``, lies between the seams i and i + 1.

    Attributes:
        heights: Position of each image row, in rows, increasing with the swath number.
        curves: Legendre coefficients (seams, degree + 1) of each seam's smooth height across the image.
        edges: Each seam's height (seams, columns), exactly as the swath map has it wherever that shows it.
        first: Number of the swath that follows the first seam.
        spacing: Typical rows between two seams.
        shifts: Legendre coefficients (swaths, ``LINE_TERMS``) of each centre line's height above midway.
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

    @cached_property
    def _centre_curves(self) -> np.ndarray:
        curves = (self.curves[1:] + self.curves[:-1]) / 2
        curves[:, :LINE_TERMS] += self.shifts
        return curves

    @cached_property
    def _extremes(self) -> tuple[np.ndarray, np.ndarray]:
        return self.edges.min(axis=1), self.edges.max(axis=1)

    def centres(self, columns: np.ndarray, swaths: slice = slice(None)) -> np.ndarray:
        """Give the height (swaths, columns) of the centre lines."""
        return self._centre_curves[swaths] @ legvander(scaled(columns, self.width), self.curves.shape[1] - 1).T

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Yield strips of ``rows``, each with its pixels' swath number and distance from the swath's centre line."""
        heights = self.heights[rows]
        lowest, highest = self._extremes
        low = int(np.clip(np.argmax(highest > heights.min()) - 1, 0, len(lowest) - 3))
        high = max(len(lowest) - int(np.argmax((lowest < heights.max())[::-1])) + 2, low + 3)
        seams = self.edges[low:high, columns.astype(np.intp)]
        centres = np.rint(self.centres(columns, slice(low, low + len(seams) - 1)) / _GRAIN) * _GRAIN
        across, step = np.arange(len(columns)), max(_STRIP // len(columns), 1)
        for band in _bands(heights, max(1, int(self.spacing / 2))):
            base = heights[band].min()
            swath = np.clip(np.count_nonzero(seams <= base, axis=0) - 1, 0, len(centres) - 2)
            seam = (seams[swath + 1, across] - base).astype(np.float32)
            below = (centres[swath, across] - base).astype(np.float32)
            to_next = (centres[swath + 1, across] - centres[swath, across]).astype(np.float32)
            swath = (swath + self.first + low).astype(np.int32)
            for top in range(band.start, band.stop, step):
                strip = slice(top, min(top + step, band.stop))
                height = (heights[strip] - base).astype(np.float32)[:, None]
                crossed = height >= seam
                distance = height - below
                distance -= crossed * to_next
                yield strip, swath + crossed, distance

    def located(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give what ``locate`` yields as two whole arrays."""
        swaths, distances = np.empty((len(rows), len(columns)), np.int32), np.empty((len(rows), len(columns)), "f4")
        for strip, swath, distance in self.locate(rows, columns):
            swaths[strip], distances[strip] = swath, distance
        return swaths, distances

    def straddling(self, starts: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        """List the rows and the cells, of ``size`` columns from each of ``starts``, that a seam runs through."""
        left, right = np.ceil(self.edges[:, starts]), np.ceil(self.edges[:, starts + size - 1])
        seam, cell = np.nonzero(left != right)
        height = np.minimum(left, right)[seam, cell]
        order = np.argsort(self.heights)
        row = order[np.minimum(np.searchsorted(self.heights[order], height), len(order) - 1)]
        inside = self.heights[row] == height
        return row[inside], cell[inside]


def scaled(columns: np.ndarray, width: int) -> np.ndarray:
    """Turn columns into positions from -1 to 1."""
    return (2 * columns - (width - 1)) / max(width - 1, 1)


def _bands(heights: np.ndarray, size: int) -> Iterator[slice]:
    """Cut rows into bands that cross neither a gap nor two seams."""
    ends = [0, *(np.flatnonzero(np.abs(np.diff(heights)) != 1) + 1), len(heights)]
    for start, stop in pairwise(ends):
        for top in range(start, stop, size):
            yield slice(top, min(top + size, stop))
