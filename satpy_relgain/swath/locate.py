"""Find the seams of a rectified image lazily, from its map of swath numbers."""

from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from satpy_relgain.core.lazy import each_block, gather, lazy, whole_rows
from satpy_relgain.errors import LOG
from satpy_relgain.layout.seams import Seams
from satpy_relgain.swath.seam_fit import Crossings, UnresolvedSwathsError, fit_seams


def locate_seams(numbers: Any, rows: np.ndarray, name: str) -> da.Array:
    """Fit the seams to the places where the map changes. ``rows`` are its rows on the grid."""
    digests = each_block(_Digest.of, whole_rows(lazy(numbers)))
    return gather(partial(_seams, rows=rows, width=numbers.shape[1], name=name), digests)


class _Digest(NamedTuple):
    """A block of the map, reduced to what the seams need."""

    crossings: Crossings
    first_row: np.ndarray
    last_row: np.ndarray
    height: int

    @classmethod
    def of(cls, numbers: np.ndarray) -> "_Digest":
        return cls(Crossings.of(numbers), numbers[:1].copy(), numbers[-1:].copy(), len(numbers))


def _joined(digests: np.ndarray) -> Crossings:
    """List the crossings within the blocks, and those between them."""
    parts, top, above = [], 0, None
    for crossings, first, last, height in digests.ravel():
        if above is not None and height:
            parts.append(Crossings.of(np.concatenate([above, first]), top - 1))
        parts.append(crossings._replace(row=crossings.row + top))
        top += height
        above = last if height else above
    return Crossings(*map(np.concatenate, zip(*parts, strict=True)))


def _seams(digests: np.ndarray, rows: np.ndarray, width: int, name: str) -> Seams | None:
    try:
        return fit_seams(_joined(digests), rows, width)
    except UnresolvedSwathsError as error:
        LOG.warning("Cannot locate the swaths of %s, which is left as it is: %s.", name, error)
        return None
