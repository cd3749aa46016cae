"""From an image's cells to its scan lines, and from the lines' offsets back to its pixels."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from satpy_relgain.bends import LONGEST_BRIDGE
from satpy_relgain.layout.seams import Seams
from satpy_relgain.layout.strips import Strip
from satpy_relgain.plan import Response
from satpy_relgain.transient.fit import Lines, Reason, Stripes, fit_stripes

_PHASES = np.array([0.0, 0.5])  # rows; tilted lines are followed twice a row, because resampling leaves such detail
_SHARPEN = 0.2  # undoes the blur of going from the cells to those lines and back


def _nearest(centres: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return np.searchsorted((centres[1:] + centres[:-1]) / 2, columns)


def _response(offset: np.ndarray, stripes: Stripes) -> Response:
    """Part offsets into what grows with the radiance and what does not."""
    share = stripes.gain_share
    if not share:
        return Response(drift=offset)
    gain = 1 + offset * offset.dtype.type(share / stripes.level)
    return Response(gain, drift=offset * offset.dtype.type(1 - share) if share < 1 else None)


@dataclass(frozen=True)
class RowStripes:
    """The stripes of an image whose rows are scan lines, given at the cells' centres ``columns``."""

    stripes: Stripes
    columns: np.ndarray

    def at(self, strip: Strip, dtype: np.dtype) -> Response:
        """Interpolate along the rows."""
        position = np.interp(strip.columns, self.columns, np.arange(len(self.columns)))
        cell = position.astype(np.intp)
        offsets = self.stripes.offsets[strip.rows].astype(dtype, copy=False)
        offset = np.diff(offsets, axis=1, append=offsets[:, -1:]).take(cell, axis=1, mode="clip")
        offset *= (position - cell).astype(dtype)
        offset += offsets.take(cell, axis=1, mode="clip")
        return _response(offset, self.stripes)


def fit_rows(
    cells: np.ndarray, flat: np.ndarray, heights: np.ndarray, columns: np.ndarray, negligible: float
) -> RowStripes | Reason:
    """Fit the cells of an image whose rows are scan lines. The ``flat`` ones hold no stripes, and get no offset."""
    stripes = fit_stripes(Lines(cells, heights, columns, None, negligible))
    if isinstance(stripes, Reason):
        return stripes
    stripes.offsets[flat] = 0
    return RowStripes(stripes, columns)


class _Swaths(NamedTuple):
    """The number of the ``first`` swath that an image has, their ``count``, and the rows from centre to edge."""

    first: int
    count: int  # type: ignore[assignment]
    reach: int


@dataclass(frozen=True)
class SwathStripes:
    """The stripes of a rectified image. Their offsets are by (swath, half row from the centre line, cell)."""

    stripes: Stripes
    columns: np.ndarray
    swaths: _Swaths

    def at(self, strip: Strip, dtype: np.dtype) -> Response:
        """Interpolate across the scan, in the nearest cell."""
        _, steps, cells = self.stripes.offsets.shape
        cell = _nearest(self.columns, strip.columns).astype(np.int32)
        position = (strip.distance + np.float32(self.swaths.reach)) * len(_PHASES)
        np.clip(position, 0, steps - 1.001, out=position)
        step = position.astype(np.int32)
        position -= step
        step += (strip.swath - self.swaths.first) * steps
        step *= cells
        step += cell
        flat, place = self.stripes.offsets.ravel(), step.astype(np.intp)
        below, offset = flat.take(place, mode="clip"), flat[cells:].take(place, mode="clip")
        offset -= below
        offset *= position
        offset += below
        return _response(offset.astype(dtype, copy=False), self.stripes)


def swath_lines(cells: np.ndarray, flat: np.ndarray, seams: Seams, columns: np.ndarray) -> tuple[Lines, _Swaths]:
    """Sort the cells of a rectified image into lines that keep their distance from each swath's centre line."""
    rows = np.flatnonzero(~np.isnan(cells).all(axis=1) | flat.any(axis=1))
    swath, distance = seams.located(rows, columns)
    usable = ~np.isnan(cells[rows]) | flat[rows]
    reach = int(min(np.abs(distance[usable]).max(), seams.spacing)) + 2
    usable &= np.abs(distance) < reach - 1
    swaths = _Swaths(int(swath[usable].min()), int(np.ptp(swath[usable])) + 1, reach)

    # Each cell goes to the nearest line of each phase, and is trusted the more, the nearer it is.
    shape = swaths.count, len(_PHASES), 2 * reach + 1, len(columns)
    values, trust = np.full(shape, np.nan, cells.dtype), np.zeros(shape, np.float32)
    start = (swath - swaths.first).astype(np.intp) * int(np.prod(shape[1:])) + np.arange(len(columns))
    start, distance, known = start[usable], distance[usable], cells[rows][usable]
    for index, phase in enumerate(_PHASES):
        position = distance + np.float32(reach - phase)
        line = np.rint(position)
        place = start + (line.astype(np.intp) + index * shape[2]) * len(columns)
        values.ravel()[place], trust.ravel()[place] = known, 1.01 - 2 * np.abs(position - line)
    heights = np.arange(shape[0] * shape[1])[:, None] * (shape[2] + LONGEST_BRIDGE) + np.arange(shape[2])
    return Lines(values.reshape(-1, shape[3]), heights.ravel(), columns, trust.reshape(-1, shape[3])), swaths


def fit_swaths(
    cells: np.ndarray, flat: np.ndarray, seams: Seams, columns: np.ndarray, negligible: float
) -> SwathStripes | Reason:
    """Fit the cells of a rectified image. The ``flat`` ones hold no stripes, and get no offset."""
    if np.isnan(cells).all():
        return Reason.GAPPY
    lines, swaths = swath_lines(cells, flat, seams, columns)
    shape = swaths.count, len(_PHASES), -1, len(columns)
    stripes = fit_stripes(lines._replace(negligible=negligible))
    if isinstance(stripes, Reason):
        return stripes
    stripes.offsets[np.isnan(lines.cells) & np.asarray(lines.trust, bool)] = 0  # the flat cells
    offsets = stripes.offsets.reshape(shape).swapaxes(1, 2).reshape(shape[0], -1, shape[3])
    offsets[:, 1:-1] -= _SHARPEN * np.diff(offsets, 2, axis=1)
    return SwathStripes(Stripes(offsets, stripes.gain_share, stripes.level), columns, swaths)
