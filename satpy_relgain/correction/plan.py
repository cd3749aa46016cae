"""What the stages have decided for an image, and its one pass over the pixels.

The pass goes in tiles that stay in the processor's cache. It spares the values at which the image
piles up: saturation, and fill values that none declares.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from satpy_relgain.core.numerics import CACHED, TILE
from satpy_relgain.core.radiometry import Radiometry, StripesOf, correct_radiance
from satpy_relgain.correction.extremes import ValueRange
from satpy_relgain.geometry.ids import IdMap, as_ids, crop
from satpy_relgain.geometry.seams import Seams

# Who saw each pixel: detector ids for each row or column, a map of ids, or the seams of swaths.
Where = np.ndarray | IdMap | Seams

GAINS = "gains"


class Tile(NamedTuple):
    """A part of a block.

    Attributes:
        part: Its place in the block.
        rows: Its row indices in the image.
        columns: Its column indices in the image.
        ids: Unless the image is rectified, detector ids that broadcast to the tile.
        strip: If it is, the swaths that the tile lies in.
    """

    part: tuple[slice, slice]
    rows: np.ndarray
    columns: np.ndarray
    ids: Any = None
    strip: Any = None


def tiles(
    where: Where, rows: np.ndarray, columns: np.ndarray, ids: np.ndarray | None = None
) -> Iterator[Tile]:
    """Cut a block into tiles that fit the processor's cache.

    Args:
        where: Which detector saw each pixel of the image.
        rows: The block's row indices in the image.
        columns: Its column positions, which may be the centres of cells.
        ids: The block's own ids (rows, columns), if ``where`` is an ``IdMap``. Without them, its
            sampled columns are used.

    Returns:
        An iterator over tiles that cover the block.
    """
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
    height = max(1, CACHED // len(columns))
    for top in range(0, len(rows), height):
        down = slice(top, top + height)
        own_ids = ids if len(ids) == 1 else ids[down]
        yield Tile((down, slice(None)), rows[down], columns, ids=own_ids)


def _swath_tiles(seams: Seams, rows: np.ndarray, columns: np.ndarray) -> Iterator[Tile]:
    for down, strip in seams.strips(rows, columns):
        width = max(1, TILE // len(strip.height))
        for left in range(0, len(columns), width):
            along = slice(left, left + width)
            yield Tile((down, along), rows[down], columns[along], strip=strip.cut(along))


class Response(NamedTuple):
    """The error model of some pixels: ``observed = gain * (true + stripes) + offset``.

    A term that is absent is None.

    Attributes:
        gain: The relative gain.
        offset: The fixed offset.
        stripes: What the scene's model has found.
        dead: True for pixels of dead detectors, which no stage changes.
    """

    gain: np.ndarray | None = None
    offset: np.ndarray | None = None
    stripes: StripesOf | None = None
    dead: np.ndarray | None = None

    def then(self, later: "Response") -> "Response":
        """Join with the response of a later stage."""
        return Response(
            gain=_joined(np.multiply, self.gain, later.gain),
            offset=_joined(np.add, self.offset, later.offset),
            stripes=_in_turn(self.stripes, later.stripes),
            dead=_joined(np.logical_or, self.dead, later.dead),
        )


def _joined(
    operation: np.ufunc, first: np.ndarray | None, second: np.ndarray | None
) -> np.ndarray | None:
    if first is None:
        return second
    if second is None:
        return first
    return operation(first, second)


def _in_turn(first: StripesOf | None, second: StripesOf | None) -> StripesOf | None:
    if first is None or second is None:
        return first or second

    def both(radiance: np.ndarray) -> np.ndarray:
        earlier = first(radiance)
        return earlier + second(radiance - earlier)

    return both


class Correction(Protocol):
    """What one stage has found."""

    def at(self, tile: Tile, dtype: np.dtype) -> Response:
        """Evaluate the correction on a tile.

        Args:
            tile: The pixels.
            dtype: The floating-point type of the result.

        Returns:
            Their response, with arrays that broadcast to the tile.
        """


@dataclass(frozen=True)
class Plan:
    """The corrections of one image, in order.

    Attributes:
        where: Who saw each pixel, or None if that could not be found.
        corrections: Each was fitted to the residual of the earlier ones.
        allowed: The values that a corrected pixel may take.
        ceiling: The radiance above which the correction by a gain stops growing.
    """

    where: Where | None
    corrections: tuple[Correction, ...] = ()
    allowed: ValueRange = field(default_factory=ValueRange)
    ceiling: float = np.inf

    def adding(self, correction: Correction | None) -> Self:
        """Append a stage's correction.

        Args:
            correction: The correction, or None if the stage found nothing.

        Returns:
            The plan with it.
        """
        if correction is None:
            return self
        return replace(self, corrections=(*self.corrections, correction))

    def response(self, tile: Tile, dtype: np.dtype) -> Response:
        """Join the responses of all stages, of which there must be at least one.

        Args:
            tile: The pixels.
            dtype: The floating-point type of the result.

        Returns:
            The total response, with arrays that broadcast to the tile.
        """
        total = self.corrections[0].at(tile, dtype)
        for correction in self.corrections[1:]:
            total = total.then(correction.at(tile, dtype))
        return total

    def corrected(self, radiance: np.ndarray, response: Response) -> np.ndarray:
        """Invert a response, with its gains limited by the ``ceiling``.

        Args:
            radiance: The observed radiance of a tile.
            response: The response of that tile. Its dead detectors are not treated apart.

        Returns:
            The corrected radiance, of the same shape.
        """
        gain, offset, stripes, _ = response
        if gain is not None and self.ceiling < np.inf:
            gain = _held(gain, radiance, self.ceiling, Radiometry())
        return correct_radiance(radiance, gain, offset, stripes)

    def leaves(self, cells: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """Apply the plan to cells, which gives the residual that the next stage fits.

        Args:
            cells: The radiance (rows, cells) of all rows of the image.
            centres: The image column (cells,) of each cell's centre.

        Returns:
            The corrected cells, NaN for dead detectors. An empty plan returns the input itself.
        """
        if self.where is None or not self.corrections or not cells.size:
            return cells
        result = np.empty_like(cells)
        for tile in tiles(self.where, np.arange(len(cells)), centres):
            response = self.response(tile, cells.dtype)
            result[tile.part] = self.corrected(cells[tile.part], response)
            if response.dead is not None:
                np.copyto(result[tile.part], np.nan, where=response.dead)
        return result


def correct_block(
    values: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    plan: Plan,
    ids: np.ndarray | None = None,
    flags: np.ndarray | None = None,
    *,
    radiometry: Radiometry,
    saturation_bits: int = 0,
) -> np.ndarray:
    """Correct a block of an image.

    Args:
        values: The block.
        rows: Its row indices in the image.
        columns: Its column indices.
        plan: What the stages have decided.
        ids: Its detector ids, if each pixel has its own.
        flags: Its quality flags, if there are any.
        radiometry: How the values relate to radiance.
        saturation_bits: The flags of pixels that stay as they are.

    Returns:
        The corrected block, in the shape, units and dtype of ``values``.
    """
    if plan.where is None or not plan.corrections or not values.size:
        return values
    seen = _between_gaps(values)
    result = np.empty_like(values)
    for margin in (np.s_[:, : seen.start], np.s_[:, seen.stop :]):
        result[margin] = values[margin]
    if seen.start == seen.stop:
        return result
    dtype = np.result_type(values.dtype, np.float32)
    for tile in tiles(plan.where, rows, columns[seen], None if ids is None else ids[:, seen]):
        before, after = values[:, seen][tile.part], result[:, seen][tile.part]
        if np.isnan(before[0, 0]) and np.isnan(before).all():  # space, or a missing chunk
            after[:] = before
            continue
        gain, offset, stripes, dead = plan.response(tile, dtype)
        if gain is not None and plan.ceiling < np.inf:
            gain = _held(gain, before, plan.ceiling, radiometry)
        after[:] = radiometry.correct(before, gain, offset, stripes, plan.allowed[:2])
        if dead is not None:
            np.copyto(after, before, where=dead)
        for value in plan.allowed.piles:
            np.copyto(after, before, where=before == value)
    if flags is not None and flags.any():
        np.copyto(result, values, where=(flags & saturation_bits) != 0)
    return result


def _held(
    gain: np.ndarray, values: np.ndarray, ceiling: float, radiometry: Radiometry
) -> np.ndarray:
    """Weaken the gains above the ceiling: 1 / gain' - 1 = (1 / gain - 1) * ceiling / L."""
    brightest = np.fmax.reduce(values, axis=None, keepdims=True)
    if radiometry.linear(brightest).item() <= ceiling:
        return gain
    radiance = radiometry.linear(values)
    with np.errstate(all="ignore"):
        return np.where(radiance > ceiling, 1 / (1 + (1 / gain - 1) * ceiling / radiance), gain)


def _between_gaps(values: np.ndarray) -> slice:
    """Leave out the columns at either end that have only NaN, as space beside the Earth does."""
    if not np.isnan(values[0, [0, -1]]).any():
        return slice(0, values.shape[1])
    (seen,) = np.nonzero(~np.isnan(np.fmax.reduce(values, axis=0)))
    return slice(seen[0], seen[-1] + 1) if len(seen) else slice(0, 0)
