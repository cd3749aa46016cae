"""From the cells of a rectified image to its tilted scan lines, and from their stripes back."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from satpy_relgain.bends import LONGEST_BRIDGE
from satpy_relgain.layout.seams import Seams
from satpy_relgain.layout.tiles import Tile
from satpy_relgain.plan import Response
from satpy_relgain.reasons import Reason
from satpy_relgain.stripes.basis import Shape
from satpy_relgain.stripes.fit import GAPPY, Wanted, fit_stripes
from satpy_relgain.stripes.lines import Lines
from satpy_relgain.stripes.result import Stripes

_PHASES = 2  # tilted lines are followed twice a row, because resampling leaves such detail
_SHARPEN = 0.2  # undoes the blur of going from the cells to those lines and back
_LEAST_TRUST = 0.01  # of a cell midway between two lines
_SPARE_LINES = 2  # beyond the outermost cell, so that the offsets end on zero


class _Extent(NamedTuple):
    """The number of an image's ``first`` swath, how many ``swaths`` it has, and their ``reach``."""

    first: int
    swaths: int
    reach: int


@dataclass(frozen=True)
class SwathStripes:
    """The stripes of a rectified image, with tables by (swath, half row from the edge, cell)."""

    stripes: Stripes
    tables: dict[Shape, np.ndarray]
    extent: _Extent

    def at(self, tile: Tile, dtype: np.dtype) -> Response:
        """Interpolate across the scan, in the nearest cell."""
        band = tile.band
        lines, cells = _PHASES * (2 * self.extent.reach + 1), len(self.stripes.columns)
        cell = self.stripes.cell_of(tile.columns)
        position = (self.extent.reach - band.centre) * _PHASES  # of the band's lowest row
        line = np.floor(position)
        first_line = (band.swath - self.extent.first) * (lines * cells) + cell.astype(np.int32)
        place, start, share = band.pick(line.astype(np.int32), first_line, position - line)
        place += band.height * _PHASES
        np.clip(place, 0, lines - 2, out=place)
        place *= cells
        place += start
        place = place.astype(np.intp)

        amplitudes = {}
        for shape, table in self.tables.items():
            below = table.ravel().take(place, mode="clip")
            amplitude = table.ravel()[cells:].take(place, mode="clip")
            amplitude -= below
            amplitude *= share
            amplitude += below
            amplitudes[shape] = amplitude.astype(dtype, copy=False)
        return Response(stripes=partial(self.stripes.removed, amplitudes))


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
    detector = np.arange(len(values)) % (_PHASES * per_swath)
    return Lines(values, heights.ravel(), columns, trust, detector), extent


def fit_swaths(
    cells: np.ndarray,
    flat: np.ndarray,
    seams: Seams,
    columns: np.ndarray,
    wanted: Wanted,
    resolution: float,
) -> SwathStripes | Reason:
    """Fit a rectified image. ``flat`` cells hold no stripes, and get no offset."""
    if np.isnan(cells).all():
        return GAPPY
    lines, extent = swath_lines(cells, flat, seams, columns)
    stripes = fit_stripes(lines._replace(resolution=resolution), wanted)
    if isinstance(stripes, Reason):
        return stripes
    is_flat = np.isnan(lines.cells) & np.asarray(lines.trust, bool)
    every_line = np.arange(len(is_flat))
    tables = {}
    for shape, amplitudes in stripes.amplitudes(every_line, columns, np.dtype("f4")).items():
        by_phase = (amplitudes * ~is_flat).reshape(extent.swaths, _PHASES, -1, len(columns))
        tables[shape] = by_phase.swapaxes(1, 2).reshape(extent.swaths, -1, len(columns))
        for swath in tables[shape]:
            swath[1:-1] -= _SHARPEN * np.diff(swath, 2, axis=0)
    return SwathStripes(stripes, tables, extent)
