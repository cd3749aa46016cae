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
from satpy_relgain.layout.seams import Seams, UnresolvedSwathsError, fit_seams, sampled_columns
from satpy_relgain.lazy import gather, lazy


class Swaths(Layout):
    """The detectors are bins of the distance from each swath's centre line."""

    kind = "swaths"
    binned = True

    def cell_size(self, length: int) -> int:
        """Keep cells short, because the scan lines cross the rows."""
        return CELL

    def locate(self, image: xr.DataArray, seen_by: Any, cells: Callable[[], da.Array]) -> da.Array:
        """Fit the seams to a sample of the swath map's columns."""
        width = image.shape[1]
        columns = sampled_columns(width)
        numbers = lazy(seen_by).rechunk({1: -1})
        sample = partial(np.take, indices=columns, axis=1)
        sampled = numbers.map_blocks(sample, chunks=(numbers.chunks[0], len(columns)), meta=numbers._meta)
        name = str(image.attrs.get("name") or "the unnamed image")
        return gather(partial(_seams, rows=grid.row_numbers(image), width=width, name=name), sampled)


def _seams(sampled: np.ndarray, rows: np.ndarray, width: int, name: str) -> Seams | None:
    try:
        return fit_seams(sampled, rows, width)
    except UnresolvedSwathsError as error:
        LOG.warning("Cannot locate the swaths of %s, which is left as it is: %s.", name, error)
        return None
