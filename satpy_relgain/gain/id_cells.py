"""Cells of an image in which each pixel has its own detector id."""

from typing import NamedTuple

import numpy as np

from satpy_relgain.layout.base import CELL
from satpy_relgain.layout.cells import cell_means, cell_pixels
from satpy_relgain.layout.detectors import NO_DETECTOR, as_ids
from satpy_relgain.radiometry import Radiometry

_ENOUGH_PURE = 0.25  # of the cells; with fewer, single pixels serve


class Purity(NamedTuple):
    """How many ``cells`` some rows have, how many of them have one detector, and if all rows do."""

    cells: int
    pure: int
    whole_rows: bool

    @classmethod
    def of(cls, ids: np.ndarray) -> "Purity":
        """Count in whole rows of a map."""
        ids = as_ids(ids)
        pure = _is_pure(cell_pixels(ids, CELL))
        return cls(pure.size, int(pure.sum()), bool(np.all(ids == ids[:, :1])))


class Cut(NamedTuple):
    """The pixels of a cell, and whether each row has one detector."""

    size: int
    whole_rows: bool

    @classmethod
    def of(cls, parts: list[Purity], row_cell: int) -> "Cut":
        """Choose cells of ``row_cell`` pixels for whole rows, else short ones, else pixels."""
        if all(part.whole_rows for part in parts):
            return cls(row_cell, whole_rows=True)
        cells = sum(part.cells for part in parts)
        pure = sum(part.pure for part in parts)
        return cls(CELL if pure > _ENOUGH_PURE * cells else 1, whole_rows=False)

    def cells(self, linear: np.ndarray, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the cells of whole rows, and their ids. A cell that mixes detectors has none."""
        cells = cell_means(linear, radiometry=Radiometry(), size=self.size)
        if self.whole_rows:
            return cells, as_ids(ids[:, :1])
        pixels = cell_pixels(as_ids(ids), self.size)
        return cells, np.where(_is_pure(pixels), pixels[..., 0], NO_DETECTOR)


def _is_pure(pixels: np.ndarray) -> np.ndarray:
    return np.all(pixels == pixels[..., :1], axis=2)
