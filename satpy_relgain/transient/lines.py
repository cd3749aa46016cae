"""From an image's cells to its scan lines, and from the lines' offsets back to its pixels."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from satpy_relgain.bends import LONGEST_BRIDGE
from satpy_relgain.layout.seams import Seams
from satpy_relgain.layout.tiles import Tile
from satpy_relgain.plan import Response
from satpy_relgain.reasons import Reason
from satpy_relgain.transient.fit import GAPPY, Lines, Stripes, fit_stripes

_PHASES = 2  # tilted lines are followed twice a row, because resampling leaves such detail
_SHARPEN = 0.2  # undoes the blur of going from the cells to those lines and back
_LEAST_TRUST = 0.01  # of a cell midway between two lines
_SPARE_LINES = 2  # beyond the outermost cell, so that the offsets end on zero


def _response(offset: np.ndarray, stripes: Stripes) -> Response:
    """Part offsets into what grows with the radiance and what does not."""
    share = stripes.gain_share
    if not share:
        return Response(drift=offset)
    gain = 1 + offset * offset.dtype.type(share / stripes.level)
    drift = offset * offset.dtype.type(1 - share) if share < 1 else None
    return Response(gain, drift=drift)


@dataclass(frozen=True)
class RowStripes:
    """The stripes of an image whose rows are scan lines, at the cells' centres ``columns``."""

    stripes: Stripes
    columns: np.ndarray

    def at(self, tile: Tile, dtype: np.dtype) -> Response:
        """Interpolate along the rows."""
        position = np.interp(tile.columns, self.columns, np.arange(len(self.columns)))
        cell = position.astype(np.intp)
        offsets = self.stripes.offsets[tile.rows].astype(dtype, copy=False)
        rises = np.diff(offsets, axis=1, append=offsets[:, -1:])
        offset = rises.take(cell, axis=1, mode="clip")
        offset *= (position - cell).astype(dtype)
        offset += offsets.take(cell, axis=1, mode="clip")
        return _response(offset, self.stripes)


def fit_rows(lines: Lines, flat: np.ndarray, negligible: float) -> RowStripes | Reason:
    """Fit an image whose rows are scan lines. ``flat`` cells hold no stripes, and get no offset."""
    stripes = fit_stripes(lines, negligible)
    if isinstance(stripes, Reason):
        return stripes
    stripes.offsets[flat] = 0
    return RowStripes(stripes, lines.columns)


class _Extent(NamedTuple):
    """The number of an image's ``first`` swath, how many ``swaths`` it has, and their ``reach``."""

    first: int
    swaths: int
    reach: int


@dataclass(frozen=True)
class SwathStripes:
    """The stripes of a rectified image, with offsets by (swath, half row from the edge, cell)."""

    stripes: Stripes
    columns: np.ndarray
    extent: _Extent

    def at(self, tile: Tile, dtype: np.dtype) -> Response:
        """Interpolate across the scan, in the nearest cell."""
        band, (_, lines, cells) = tile.band, self.stripes.offsets.shape
        cell = np.searchsorted((self.columns[1:] + self.columns[:-1]) / 2, tile.columns)
        position = (self.extent.reach - band.centre) * _PHASES  # of the band's lowest row
        line = np.floor(position)
        first_line = (band.swath - self.extent.first) * (lines * cells) + cell.astype(np.int32)
        place, start, share = band.pick(line.astype(np.int32), first_line, position - line)
        place += band.height * _PHASES
        np.clip(place, 0, lines - 2, out=place)
        place *= cells
        place += start

        table, place = self.stripes.offsets.ravel(), place.astype(np.intp)
        below = table.take(place, mode="clip")
        offset = table[cells:].take(place, mode="clip")
        offset -= below
        offset *= share
        offset += below
        return _response(offset.astype(dtype, copy=False), self.stripes)


def swath_lines(
    cells: np.ndarray, flat: np.ndarray, seams: Seams, columns: np.ndarray
) -> tuple[Lines, _Extent]:
    """Sort the cells of a rectified image into lines that keep their distance from the centre line.

    Each cell goes to the nearest line of each phase, and is trusted the more, the nearer it is.
    """
    usable = (cells == cells) | flat
    rows = np.flatnonzero(usable.any(axis=1))
    usable = usable[rows]
    swath, distance = seams.locate(rows, columns)
    from_centre = np.abs(distance)
    reach = int(min(from_centre.max(where=usable, initial=0), seams.spacing)) + _SPARE_LINES
    usable &= from_centre < reach - 1
    cell = np.broadcast_to(np.arange(len(columns), dtype=np.int32), usable.shape)[usable]
    swath, distance, known = swath[usable], distance[usable], cells[rows][usable]
    first = int(swath.min())
    extent = _Extent(first, int(swath.max()) - first + 1, reach)

    per_swath = 2 * reach + 1
    sets = extent.swaths * _PHASES
    values = np.full((sets * per_swath, len(columns)), np.nan, cells.dtype)
    trust = np.zeros(values.shape, np.float32)
    swath -= first
    swath *= _PHASES * per_swath * len(columns)
    cell += swath
    for phase in range(_PHASES):
        position = distance + np.float32(reach - phase / _PHASES)
        line = np.rint(position)
        place = line.astype(np.intp)
        place *= len(columns)
        place += cell
        own = slice(phase * per_swath, None)
        values[own].ravel()[place] = known
        position -= line
        trust[own].ravel()[place] = 1 + _LEAST_TRUST - 2 * np.abs(position, out=position)
    heights = np.arange(sets)[:, None] * (per_swath + LONGEST_BRIDGE) + np.arange(per_swath)
    return Lines(values, heights.ravel(), columns, trust), extent


def fit_swaths(
    cells: np.ndarray, flat: np.ndarray, seams: Seams, columns: np.ndarray, negligible: float
) -> SwathStripes | Reason:
    """Fit a rectified image. ``flat`` cells hold no stripes, and get no offset."""
    if np.isnan(cells).all():
        return GAPPY
    lines, extent = swath_lines(cells, flat, seams, columns)
    stripes = fit_stripes(lines, negligible)
    if isinstance(stripes, Reason):
        return stripes
    stripes.offsets[np.isnan(lines.cells) & np.asarray(lines.trust, bool)] = 0  # the flat cells
    by_phase = stripes.offsets.reshape(extent.swaths, _PHASES, -1, len(columns))
    offsets = by_phase.swapaxes(1, 2).reshape(extent.swaths, -1, len(columns))
    for swath in offsets:
        swath[1:-1] -= _SHARPEN * np.diff(swath, 2, axis=0)
    return SwathStripes(replace(stripes, offsets=offsets), columns, extent)
