"""Rectified images, in which each pixel has the number of its swath."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from satpy_relgain.errors import LOG
from satpy_relgain.layout import grid
from satpy_relgain.layout.base import CELL, Layout
from satpy_relgain.layout.seam_fit import Crossings, UnresolvedSwathsError, fit_seams
from satpy_relgain.layout.seams import Seams
from satpy_relgain.lazy import gather, lazy


class Swaths(Layout):
    """The detectors are bins of the distance from each swath's centre line."""

    kind = "swaths"
    binned = True

    def cell_size(self, length: int) -> int:
        """Keep cells short, because the scan lines cross the rows."""
        return CELL

    def locate(self, image: xr.DataArray, seen_by: Any, cells: Callable[[], da.Array]) -> da.Array:
        """Fit the seams to the places where the swath map changes."""
        numbers = lazy(seen_by).rechunk({1: -1})
        digests = numbers.map_blocks(_digest, chunks=(1, 1), meta=np.empty((0, 0), object))
        name = str(image.attrs.get("name") or "the unnamed image")
        return gather(partial(_seams, rows=grid.row_numbers(image), width=image.shape[1], name=name), digests)


def _digest(numbers: np.ndarray) -> np.ndarray:
    """Reduce a block of the map to its crossings, its first and last row, and its height."""
    digest = np.empty((1, 1), object)
    digest[0, 0] = Crossings.of(numbers), numbers[:1].copy(), numbers[-1:].copy(), len(numbers)
    return digest


def _joined(digests: np.ndarray) -> Crossings:
    """List the crossings within the blocks, and those between them."""
    parts, top, above = [], 0, None
    for crossings, first, last, height in digests.ravel():
        if above is not None and height:
            parts.append(Crossings.of(np.concatenate([above, first]), top - 1))
        parts.append(crossings._replace(row=crossings.row + top))
        top, above = top + height, last if height else above
    return Crossings(*map(np.concatenate, zip(*parts, strict=True)))


def _seams(digests: np.ndarray, rows: np.ndarray, width: int, name: str) -> Seams | None:
    try:
        return fit_seams(_joined(digests), rows, width)
    except UnresolvedSwathsError as error:
        LOG.warning("Cannot locate the swaths of %s, which is left as it is: %s.", name, error)
        return None
