"""What the model is given: cells along scan lines, and who saw each line."""

from typing import NamedTuple

import numpy as np

from satpy_relgain.core.bends import Bends

NOBODY = -1
_LEAST_TRUST = 0.01  # of a cell midway between two lines


class Strays(NamedTuple):
    """The ``lines`` whose ``detector`` (lines, cells) changes along them."""

    lines: np.ndarray
    detector: np.ndarray

    def among(self, alive: np.ndarray) -> "Strays":
        """Keep the lines that are ``alive``, and number them among those."""
        kept = alive[self.lines]
        return Strays(np.cumsum(alive)[self.lines[kept]] - 1, self.detector[kept])


class Lines(NamedTuple):
    """Cells (lines, cells) along scan lines, NaN where unusable.

    Attributes:
        cells: Their radiance.
        heights: Each line's rising position, in rows.
        columns: The image column of each cell's centre.
        beside: The rows, up to a half, by which each cell lies above its line, if any do.
        detector: The number, from zero, of each line's detector and mirror side, or ``NOBODY``.
        place: Each line's place in its scan, or ``NOBODY`` if no scan can start with it. The data
            show at which place scans start, so that no crop or flip matters.
        resolution: The rms radiance of the faintest stripes that the cells can show truly.
        strays: The lines that pass from detector to detector. ``detector`` has their usual one.
    """

    cells: np.ndarray
    heights: np.ndarray
    columns: np.ndarray
    beside: np.ndarray | None = None
    detector: np.ndarray | None = None
    place: np.ndarray | None = None
    resolution: float = 0.0
    strays: Strays | None = None

    @property
    def alive(self) -> np.ndarray:
        """The lines that have a usable cell."""
        return ~np.isnan(self.cells).all(axis=1)

    @property
    def is_pushbroom(self) -> bool:
        """Whether each line has a detector to itself."""
        return self.detector is not None and np.bincount(self.detector + 1).max() == 1

    def scans(self, first: int) -> np.ndarray:
        """Number the scans that start at the place ``first``, also where that line is missing.

        Examples:
            >>> place = np.array([1, 2, 0, 1, 2, NOBODY, 1, 2])
            >>> Lines(*np.zeros((3, 8)), place=place).scans(0)
            array([0, 0, 1, 1, 1, 1, 2, 2])
        """
        assert self.place is not None
        (known,) = np.nonzero(self.place != NOBODY)
        place = self.place[known]
        direction = 1 if np.sign(np.diff(place)).sum() >= 0 else -1
        order = direction * (place - first) % (place.max() + 1)
        starts = np.zeros(len(self.place), bool)
        starts[known] = np.diff(order, prepend=0) <= 0
        return np.cumsum(starts)

    def bends(self, alive: np.ndarray) -> Bends:
        """Difference the lines that are ``alive``. The nearer a cell, the more it is trusted."""
        chosen = slice(None) if alive.all() else alive
        trust = None if self.beside is None else 1 + _LEAST_TRUST - 2 * np.abs(self.beside[chosen])
        return Bends.of(self.cells[chosen], self.heights[chosen], self.columns, trust)
