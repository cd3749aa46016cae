"""The cells of a rectified image, each with its place among the swaths."""

from typing import NamedTuple

import numpy as np

from satpy_relgain.layout.base import CELL
from satpy_relgain.layout.cells import cell_centres, cell_starts
from satpy_relgain.layout.seams import Seams


class SwathCells(NamedTuple):
    """Rows of cells in the order of the swaths. Those that mix two swaths are NaN.

    Attributes:
        cells: Their radiance.
        heights: Each row's height.
        columns: The image column of each cell's centre.
        swath: Each cell's swath number.
        distance: Its rows from that swath's centre line.
    """

    cells: np.ndarray
    heights: np.ndarray
    columns: np.ndarray
    swath: np.ndarray
    distance: np.ndarray

    @classmethod
    def of(cls, cells: np.ndarray, seams: Seams, rows: np.ndarray | None = None) -> "SwathCells":
        """Copy and locate an image's cells: of all rows, or of those that ``rows`` marks."""
        order = np.argsort(seams.heights)
        if rows is not None:
            order = order[rows[order]]
        place = np.full(len(cells), -1)
        place[order] = np.arange(len(order))
        row, cell = seams.straddling(cell_starts(seams.width), CELL)
        taken = place[row] >= 0
        cells = cells[order]
        cells[place[row[taken]], cell[taken]] = np.nan
        columns = cell_centres(seams.width)
        return cls(cells, seams.heights[order], columns, *seams.locate(order, columns))
