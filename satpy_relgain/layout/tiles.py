"""Walk over a block of an image in tiles that stay in the processor's cache."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from satpy_relgain.layout.detectors import as_ids, crop
from satpy_relgain.layout.idmap import IdMap
from satpy_relgain.layout.seams import Seams

# Who saw each pixel: detector ids for each row or column, a map of ids, or the seams of swaths.
Where = np.ndarray | IdMap | Seams
_CACHED = 2**16  # pixels
_SWATH_TILE = 2**18  # pixels; these take so many steps that threads queue up on smaller ones


class Tile(NamedTuple):
    """A part of a block.

    Attributes:
        part: Its place in the block.
        rows: Its row indices in the image.
        columns: Its column indices in the image.
        ids: Unless the image is rectified, detector ids that broadcast to the tile.
        band: If it is, the swaths that the tile lies in.
    """

    part: tuple[slice, slice]
    rows: np.ndarray
    columns: np.ndarray
    ids: Any = None
    band: Any = None


def tiles(
    where: Where, rows: np.ndarray, columns: np.ndarray, ids: np.ndarray | None = None
) -> Iterator[Tile]:
    """Cut the block with the given indices into tiles. It may bring its ``ids`` for each pixel."""
    if isinstance(where, Seams):
        return _swath_tiles(where, rows, columns)
    if isinstance(where, np.ndarray):
        ids = crop(where, rows, columns.astype(np.intp))
    elif ids is None:
        ids = where.at(rows, columns)
    else:
        ids = as_ids(ids)
    return _row_tiles(ids, rows, columns)


def _row_tiles(ids: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> Iterator[Tile]:
    height = max(1, _CACHED // len(columns))
    for top in range(0, len(rows), height):
        down = slice(top, top + height)
        own_ids = ids if len(ids) == 1 else ids[down]
        yield Tile((down, slice(None)), rows[down], columns, ids=own_ids)


def _swath_tiles(seams: Seams, rows: np.ndarray, columns: np.ndarray) -> Iterator[Tile]:
    for down, band in seams.bands(rows, columns):
        width = max(1, _SWATH_TILE // len(band.height))
        for left in range(0, len(columns), width):
            along = slice(left, left + width)
            yield Tile((down, along), rows[down], columns[along], band=band.cut(along))
