"""Sort a rectified image's cells into tilted scan lines, and map their stripes back to pixels."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from satpy_relgain.core.checks import Reason
from satpy_relgain.core.differences import LONGEST_BRIDGE
from satpy_relgain.core.numerics import ratio, typical_size
from satpy_relgain.correction.plan import Response, Tile
from satpy_relgain.geometry.cells import CELL
from satpy_relgain.geometry.seams import RIPPLE, Seams
from satpy_relgain.stripes.basis import Shape
from satpy_relgain.stripes.fit import GAPPY, StripeSelection, fit_stripes
from satpy_relgain.stripes.result import Stripes
from satpy_relgain.stripes.ties import NOBODY, Lines, MixedLines

_PHASES = 2  # tilted lines are followed twice a row, because resampling leaves such detail
_SHARPEN = 0.2  # undoes the blur of going from the cells to those lines and back
_NO_CELL = 0.5  # rows beside its line, which no cell is
_SPARE_LINES = 2  # beyond the outermost cell, which is as far as pixels may lie
_SEAM_ROWS = 5  # on either side of a seam


class _Extent(NamedTuple):
    """The number of an image's ``first`` swath, how many ``swaths`` it has, and their ``reach``."""

    first: int
    swaths: int
    reach: int

    @property
    def per_phase(self) -> int:
        """The lines of one swath in one phase."""
        return 2 * self.reach + 1

    @property
    def per_swath(self) -> int:
        """The lines of all phases, and those that follow the seam after them."""
        return _PHASES * self.per_phase + 2 * _SEAM_ROWS

    def at_seams(self, values: np.ndarray) -> np.ndarray:
        """View values for all lines as (seam, row, ...), without those of the swaths."""
        return values.reshape(self.swaths, self.per_swath, -1)[:-1, -2 * _SEAM_ROWS :]

    def by_phase(self, values: np.ndarray) -> np.ndarray:
        """View values for all lines as (swath, phase, line, ...), without those of the seams."""
        own = values.reshape(self.swaths, self.per_swath, -1)[:, : _PHASES * self.per_phase]
        return own.reshape(self.swaths, _PHASES, self.per_phase, -1)


@dataclass(frozen=True)
class SwathStripes:
    """The stripes of a rectified image, with tables by (swath, half row from the edge, cell)."""

    stripes: Stripes
    tables: dict[Shape, np.ndarray]
    extent: _Extent

    def at(self, tile: Tile, dtype: np.dtype) -> Response:
        """Evaluate the stripes on one tile: linearly across the scan, in the nearest cell along it.

        Args:
            tile: The rows and columns, with the ``strip`` of swaths that they lie in.
            dtype: The type to compute in.

        Returns:
            A response whose ``stripes`` maps the tile's radiance to the stripes to subtract.
        """
        strip = tile.strip
        lines, cells = _PHASES * self.extent.per_phase, len(self.stripes.columns)
        cell = self.stripes.cell_of(tile.columns)
        position = (self.extent.reach - strip.centre) * _PHASES  # of the strip's lowest row
        line = np.floor(position)
        first_line = (strip.swath - self.extent.first) * (lines * cells) + cell.astype(np.int32)
        place, start, share = strip.pick(line.astype(np.int32), first_line, position - line)
        place += strip.height * _PHASES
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

    def jumps(self) -> tuple[np.ndarray, np.ndarray, dict[Shape, np.ndarray]]:
        """Collect the telegraph noise of each unstable detector line.

        Each phase has all jumps, spread over the lines beside their detector. So adjacent lines of
        the first phase are added up.

        Returns:
            The swath numbers (n,), the rows from the centre line (n,), and for each response the
            jumps (n, cells) in radiance.
        """
        mended, extent = self.stripes.mended, self.extent
        swath, line = np.divmod(mended, extent.per_swath)
        (own,) = np.nonzero(line < extent.per_phase)
        (starts,) = np.nonzero(np.diff(mended[own], prepend=-np.inf) > 1)
        sums = {
            shape: np.add.reduceat(jumps[own], starts)
            for shape, jumps in self.stripes.jumps.items()
        }
        first = own[starts]
        return swath[first] + extent.first, line[first] - extent.reach, sums


def swath_lines(
    cells: np.ndarray, flat: np.ndarray, seams: Seams, columns: np.ndarray
) -> tuple[Lines, _Extent]:
    """Sort the cells of a rectified image into lines parallel to each swath's centre line.

    There are two sets of lines (phases), half a row apart, and each cell goes to the nearest line
    of each. Seams do not run along those lines, so the rows beside each seam are lines of their
    own. They link one swath to the next, and are not corrected themselves.

    Args:
        cells: The radiance (rows, cells); NaN where it is unusable. Some must be usable.
        flat: A mask of the saturated or constant cells (rows, cells).
        seams: The seams and centre lines.
        columns: The image column of each cell's centre (cells,).

    Returns:
        The lines, and their layout by swath and phase.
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

    values = np.full((extent.swaths * extent.per_swath, len(columns)), np.nan, cells.dtype)
    beside = np.full(values.shape, _NO_CELL, np.float32)
    swath -= first
    swath *= extent.per_swath * len(columns)
    cell += swath
    for phase in range(_PHASES):
        position = distance + np.float32(reach - phase / _PHASES)
        line = np.rint(position)
        place = line.astype(np.intp)
        place *= len(columns)
        place += cell
        own = slice(phase * extent.per_phase, None)
        values[own].ravel()[place] = known
        position -= line
        beside[own].ravel()[place] = position
    heights, detector, place = _labels(extent)
    at_seams, mixed_lines = _beside_seams(cells, seams, columns, extent)
    extent.at_seams(values)[:] = at_seams
    extent.at_seams(beside)[:] = 0
    detector[mixed_lines.lines] = _usual_detectors(mixed_lines, at_seams == at_seams)
    return Lines(values, heights, columns, beside, detector, place, mixed_lines=mixed_lines), extent


def _beside_seams(
    cells: np.ndarray, seams: Seams, columns: np.ndarray, extent: _Extent
) -> tuple[np.ndarray, MixedLines]:
    """Give the cells (seams, rows, cells) around the seams between the swaths, and who saw them.

    Where a seam runs through a cell, it has none. The seams take turns to tie each phase.
    """
    swaths = extent.first + np.arange(1, extent.swaths)
    half = (CELL - 1) / 2
    ends = np.rint([columns - half, columns + half]).astype(np.intp)
    edges = seams.edges[swaths - seams.first]
    left, right = np.ceil(edges[:, ends]).swapaxes(0, 1)
    from_seam = np.arange(-_SEAM_ROWS, _SEAM_ROWS)
    heights = left[:, None] + from_seam[:, None]
    rows, exists = seams.rows_at(heights)
    exists &= (left == right)[:, None]
    beside = np.where(exists, cells[rows, np.arange(len(columns))], np.nan)

    own_swath = swaths[:, None] - (from_seam < 0)
    distance = heights - seams.centres(columns)[own_swath - seams.first]
    phase = (swaths // 2 % _PHASES)[:, None, None]
    line = np.rint(distance + extent.reach - phase / _PHASES).astype(np.intp)
    detector = phase * extent.per_phase + np.clip(line, 0, extent.per_phase - 1)
    lines = extent.at_seams(np.arange(extent.swaths * extent.per_swath))
    return beside, MixedLines(lines.ravel(), detector.reshape(lines.size, len(columns)))


def _usual_detectors(mixed_lines: MixedLines, known: np.ndarray) -> np.ndarray:
    """Give each line the mean detector of its ``known`` cells."""
    known = known.reshape(mixed_lines.detector.shape)
    return np.rint(ratio(np.vecdot(mixed_lines.detector, known), known.sum(axis=1)))


def _labels(extent: _Extent) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give each line its height, detector and place. No difference joins two sets of lines."""
    index = np.arange(extent.swaths * extent.per_swath)
    swath, line = np.divmod(index, extent.per_swath)
    at_seam = line - _PHASES * extent.per_phase
    chain = swath * (_PHASES + 1) + np.minimum(line // extent.per_phase, _PHASES)
    heights = index + LONGEST_BRIDGE * chain
    place = np.where(at_seam == _SEAM_ROWS, 0, NOBODY)
    return heights, line, place


def fit_swaths(
    cells: np.ndarray,
    flat: np.ndarray,
    seams: Seams,
    columns: np.ndarray,
    wanted: StripeSelection,
    resolution: float,
) -> SwathStripes | Reason:
    """Fit the stripe model along the tilted scan lines of a rectified image.

    Args:
        cells: The radiance (rows, cells); NaN where it is unusable.
        flat: A mask of the saturated or constant cells, which are not corrected.
        seams: The seams and centre lines.
        columns: The image column of each cell's centre (cells,).
        wanted: Which kinds may be fitted.
        resolution: The rms radiance below which stripes are ignored. It is raised to the ripple
            that resampling leaves.

    Returns:
        The stripes, or the reason why none are fitted.
    """
    if np.isnan(cells).all():
        return GAPPY
    lines, extent = swath_lines(cells, flat, seams, columns)
    lines = lines._replace(resolution=max(resolution, RIPPLE * typical_size(cells)))
    stripes = fit_stripes(lines, wanted)
    return stripes if isinstance(stripes, Reason) else _on_swaths(stripes, lines, extent)


def _on_swaths(stripes: Stripes, lines: Lines, extent: _Extent) -> SwathStripes:
    """Lay the lines' stripes out in tables."""
    columns = lines.columns
    # Beyond the outermost line that has cells, its stripes go on to the seam.
    unseen = ~extent.by_phase(lines.alive)[..., 0]
    far = extent.per_phase
    nearest = ndimage.distance_transform_edt(unseen, (far, far, 1), False, True)
    line = extent.by_phase(np.arange(len(lines.cells)))[..., 0]
    source = line[tuple(nearest)].swapaxes(1, 2)
    is_flat = extent.by_phase(np.isnan(lines.cells) & (lines.beside != _NO_CELL)).swapaxes(1, 2)

    tables = {}
    shape = extent.swaths, -1, len(columns)
    for response, values in stripes.amplitudes(source.ravel(), columns, np.dtype("f4")).items():
        by_swath = values.reshape(extent.swaths, -1, values.shape[1])
        tables[response] = by_swath * ~is_flat.reshape(shape)
        for swath in tables[response]:
            swath[1:-1] -= _SHARPEN * np.diff(swath, 2, axis=0)
    return SwathStripes(stripes, tables, extent)
