"""Scanners: each row is a scan line of one detector."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from satpy_relgain.layout.base import Layout, Move
from satpy_relgain.layout.sides import track_sides
from satpy_relgain.lazy import gather


class Rows(Layout):
    """Row i is detector i modulo the period."""

    kind = "rows"
    counted = True
    periodic = True

    def __str__(self) -> str:
        return f"{self.size} rows per scan" + (
            f" and {self.sides} mirror sides" if self.sides > 1 else ""
        )

    def as_argument(self) -> int:
        """Give the rows per scan."""
        return self.size

    def locate(self, image: xr.DataArray, seen_by: Any, cells: Callable[[], da.Array]) -> da.Array:
        """Number the rows, and follow the side of a two-sided mirror through the data."""
        if self.sides == 1:
            return super().locate(image, seen_by, cells)
        return gather(partial(track_sides, rows_per_scan=self.size), cells())

    def renumber(self, detectors: np.ndarray, sign: int, shift: int) -> np.ndarray:
        """Apply a move around the ring of detectors."""
        return (sign * detectors + shift) % self.period

    def other_moves(self, *, anchored: bool) -> list[Move]:
        """List every flip and shift.

        Even coordinates can mislead, because scans need not keep to the grid.
        """
        return [Move(sign, shift) for sign in (1, -1) for shift in range(self.period)]

    def cut_inside_a_scan(self, image: xr.DataArray) -> bool:
        """Tell whether the rows are not whole scans."""
        return bool(image.sizes["y"] % (image.attrs.get("rows_per_scan") or 1))


class ScanLines(Layout):
    """The rows are scan lines, but of which detectors is not known.

    Until a period is found, they count as one.
    """

    kind = "lines"
    periodic = True

    def __str__(self) -> str:
        return "scan lines of unknown detectors"
