"""The layouts of scanners, pushbrooms, named detectors and swaths, and the choice among them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from satpy_relgain.core.lazy import gather, lazy
from satpy_relgain.errors import RelgainError, check_detectors, option, warn
from satpy_relgain.geometry import grid
from satpy_relgain.geometry.cells import CELL
from satpy_relgain.geometry.grid import Anchor
from satpy_relgain.geometry.ids import NO_DETECTOR, as_ids, known_ids
from satpy_relgain.geometry.sides import track_sides
from satpy_relgain.sensors import sensor_of

_SHORT_ROW, _LONG_ROW = 192, 2048  # pixels
_SAME_SCALE, _WHOLE_SHIFT = 1e-3, 0.1  # tolerances: relative, and in steps


def _cure() -> str:
    return (
        f"Pass the rows per scan as {option('detectors')}, or {option('detectors', 'x')} for one "
        "detector in each column. In Python, an array of ids or a swath map will also do."
    )


class Move(NamedTuple):
    """Turns each detector number i into ``sign * i + shift``."""

    sign: int
    shift: int


NO_MOVE = Move(sign=1, shift=0)


@dataclass(frozen=True)
class Layout:
    """How detectors are laid over an image.

    Two layouts of a class are equal whatever their anchors.

    Attributes:
        size: Rows per scan, or the number of columns.
        sides: Mirror sides. Each pair of a row in the scan and a side counts as one detector.
        anchor: Where the layout lies on the image's grid, if the image has coordinates.
        kind: The class's name in a coefficient file.
        counted: Whether detectors are numbered from the image's first row or column, so that a crop
            renumbers them.
        periodic: Whether they are known to come back scan after scan.
        binned: Whether they are bins of a smooth function.
    """

    size: int = 0
    sides: int = 1
    anchor: Anchor | None = field(default=None, compare=False)

    kind: ClassVar[str] = ""
    counted: ClassVar[bool] = False
    periodic: ClassVar[bool] = False
    binned: ClassVar[bool] = False

    def __str__(self) -> str:
        return self.kind

    @property
    def period(self) -> int:
        """The number of detectors, if they are ``counted``."""
        return self.size * self.sides

    def as_argument(self) -> int | str | None:
        """Express this layout as a ``detectors`` argument.

        Returns:
            The argument, or None if no scalar stands for the layout.
        """
        return None

    def cell_size(self, length: int) -> int:
        """Choose the length of a cell.

        Long lines afford longer cells, which are cheaper. Short ones need more cells.

        Args:
            length: The pixels in a detector's line.

        Returns:
            The pixels in a cell.
        """
        if length < _SHORT_ROW:
            return CELL // 2
        return CELL if length < _LONG_ROW else 2 * CELL

    def locate(self, image: xr.DataArray, seen_by: Any, cells: Callable[[], da.Array]) -> da.Array:
        """Find lazily which detector saw each pixel.

        Args:
            image: The data.
            seen_by: The ids from ``choose_layout``.
            cells: Builds the lazy cells (rows, cells), for a layout that needs the data.

        Returns:
            A lazy scalar of ids that broadcast to the image.
        """
        return gather(as_ids, lazy(seen_by))

    def accepts(self, scene: "Layout") -> bool:
        """Tell whether coefficients with this layout can serve a scene.

        Args:
            scene: The scene's layout.

        Returns:
            True if they can, though the detectors may have to be renumbered.
        """
        return scene.takes_from(self)

    def takes_from(self, fitted: "Layout") -> bool:
        """Tell whether a scene with this layout can use coefficients with the layout ``fitted``."""
        return self == fitted

    def renumber(self, detectors: np.ndarray, sign: int, shift: int) -> np.ndarray:
        """Apply a ``Move`` to detector numbers.

        Args:
            detectors: The numbers, of any shape.
            sign: -1 for a flip, else 1.
            shift: What is added after the flip.

        Returns:
            The new numbers, of the same shape.
        """
        return sign * detectors + shift

    def other_moves(self, *, anchored: bool) -> list[Move]:
        """List the ways in which a scene may have been cropped or flipped without a record.

        Args:
            anchored: Whether coordinates already place the scene.

        Returns:
            The candidate moves for a registration; none by default.
        """
        return []

    def cut_inside_a_scan(self, image: xr.DataArray) -> bool:
        """Tell whether the image plainly does not start where the detector numbers do.

        Args:
            image: The data, with Satpy's attributes.

        Returns:
            False, unless a subclass can tell.
        """
        return False

    def move_to(self, other: "Layout") -> Move | None:
        """Register two layouts by their anchors, and refuse grids that do not match.

        Args:
            other: The layout whose numbering is wanted.

        Returns:
            The move from these detector numbers to its numbers, or None if either has no anchor.
        """
        if self.anchor is None or other.anchor is None:
            return None
        scale = self.anchor.step / other.anchor.step
        shift = (self.anchor.origin - other.anchor.origin) / other.anchor.step
        if abs(abs(scale) - 1) > _SAME_SCALE or abs(shift - round(shift)) > _WHOLE_SHIFT:
            raise RelgainError(
                f"The grids cannot be registered: one starts at {self.anchor.origin:g} in steps of "
                f"{self.anchor.step:g}, the other at {other.anchor.origin:g} in steps of "
                f"{other.anchor.step:g}. Use coefficients that were fitted on this grid, or pass "
                "detector ids."
            )
        return Move(round(scale), round(shift))


class Reference(Layout):
    """One instrument, to be made like another."""

    kind = "reference"

    def __str__(self) -> str:
        return "a reference instrument"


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
        """Express this layout as a ``detectors`` argument.

        Returns:
            The rows per scan.
        """
        return self.size

    def locate(self, image: xr.DataArray, seen_by: Any, cells: Callable[[], da.Array]) -> da.Array:
        """Number the rows, and follow the side of a two-sided mirror through the data.

        Args:
            image: The data.
            seen_by: The ids (rows, 1) from ``choose_layout``, used if the mirror has one side.
            cells: Builds the lazy cells (rows, cells), used if it has two.

        Returns:
            A lazy scalar of ids (rows, 1).
        """
        if self.sides == 1:
            return super().locate(image, seen_by, cells)
        return gather(partial(track_sides, rows_per_scan=self.size), cells())

    def renumber(self, detectors: np.ndarray, sign: int, shift: int) -> np.ndarray:
        """Apply a move around the ring of detectors.

        Args:
            detectors: The numbers, of any shape.
            sign: -1 for a flip, else 1.
            shift: What is added after the flip.

        Returns:
            The new numbers, modulo the period.
        """
        return (sign * detectors + shift) % self.period

    def other_moves(self, *, anchored: bool) -> list[Move]:
        """List every flip and shift.

        Args:
            anchored: Ignored. Coordinates can mislead, because scans need not keep to the grid.

        Returns:
            All ``2 * period`` moves.
        """
        return [Move(sign, shift) for sign in (1, -1) for shift in range(self.period)]

    def cut_inside_a_scan(self, image: xr.DataArray) -> bool:
        """Tell whether the rows are not whole scans.

        Args:
            image: The data, with Satpy's attributes.

        Returns:
            True if it has a ``rows_per_scan`` that does not divide its height.
        """
        return bool(image.sizes["y"] % (image.attrs.get("rows_per_scan") or 1))


class ScanLines(Layout):
    """The rows are scan lines, but of which detectors is not known.

    Until a period is found, they count as one.
    """

    kind = "lines"
    periodic = True

    def __str__(self) -> str:
        return "scan lines of unknown detectors"


class Columns(Layout):
    """Column i is detector i."""

    kind = "columns"
    counted = True

    def __str__(self) -> str:
        return f"{self.size} columns"

    def as_argument(self) -> str:
        """Express this layout as a ``detectors`` argument.

        Returns:
            "x", for one detector in each column.
        """
        return "x"

    def cell_size(self, length: int) -> int:
        """Keep cells long, so that their scene variability is independent.

        Args:
            length: The pixels in a detector's line.

        Returns:
            The pixels in a cell, at least ``CELL``.
        """
        return max(super().cell_size(length), CELL)

    def takes_from(self, fitted: Layout) -> bool:
        """Take a fit of as many columns, or of any number if coordinates place them."""
        return self == fitted or bool(isinstance(fitted, Columns) and self.anchor and fitted.anchor)

    def other_moves(self, *, anchored: bool) -> list[Move]:
        """List the flip, unless coordinates rule it out.

        Args:
            anchored: Whether coordinates already place the scene.

        Returns:
            The left-right flip, or no move if anchored.
        """
        return [] if anchored else [Move(-1, self.size - 1)]


class Ids(Layout):
    """Each pixel carries its detector's number, which no crop or flip changes."""

    kind = "ids"

    def __str__(self) -> str:
        return "detector ids"

    def takes_from(self, fitted: Layout) -> bool:
        """Take any fit of numbered detectors."""
        return fitted.counted or isinstance(fitted, Ids)


class SidedIds(Layout):
    """Each row has an id below ``size``, and alternate scans use the two sides of a mirror."""

    kind = "sided_ids"
    counted = True
    periodic = True

    def __str__(self) -> str:
        return f"{self.size} detector ids and {self.sides} mirror sides"

    def renumber(self, detectors: np.ndarray, sign: int, shift: int) -> np.ndarray:
        """Apply a move, which can only change the side.

        Args:
            detectors: The numbers, of any shape.
            sign: Ignored, since a flip changes no id.
            shift: Zero, or ``size`` to swap the sides.

        Returns:
            The new numbers. ``NO_DETECTOR`` is kept.
        """
        return np.where(detectors == NO_DETECTOR, detectors, (detectors + shift) % self.period)

    def with_sides(self, ids: np.ndarray) -> np.ndarray:
        """Number the rows ``side * size + id``. A new scan starts wherever the ids turn back."""
        known = ids >= 0
        steps = np.diff(ids[known])
        rising = np.count_nonzero(steps > 0) >= np.count_nonzero(steps < 0)
        scan = np.cumsum(np.append(False, steps < 0 if rising else steps > 0))
        numbers = np.full(len(ids), -1)
        numbers[known] = scan % self.sides * self.size + ids[known]
        return numbers


class Swaths(Layout):
    """The detectors are bins of the distance from each swath's centre line."""

    kind = "swaths"
    binned = True

    def cell_size(self, length: int) -> int:
        """Keep cells short, because the scan lines cross the rows.

        Args:
            length: Ignored.

        Returns:
            ``CELL`` pixels.
        """
        return CELL


LAYOUTS: dict[str, type[Layout]] = {
    layout.kind: layout for layout in (Rows, Columns, Ids, SidedIds, Swaths, Reference)
}


def choose_layout(
    image: xr.DataArray, detectors: Any, swaths: Any = None, sides: int = 1
) -> tuple[Layout, Any]:
    """Choose the layout from the arguments, or else from the image's attributes.

    Args:
        image: The data (..., y, x).
        detectors: The rows per scan, "x" for one detector a column, an array of ids, or None.
        swaths: For a rectified image, each pixel's swath number. It excludes ``detectors``.
        sides: The number of mirror sides, 1 or 2.

    Returns:
        The layout, and the swath numbers (y, x) or the detector ids that broadcast to (y, x).
    """
    if detectors is not None and swaths is not None:
        raise RelgainError(
            "Both detectors and swaths are given. Pass swaths for a rectified image, else "
            "detectors."
        )
    if swaths is not None:
        return Swaths(), _swath_map(image, swaths)
    if detectors is None:
        detectors = sensor_of(image.attrs).detectors
    rows_per_scan = int(image.attrs.get("rows_per_scan") or 0)
    if detectors is None and rows_per_scan <= 1 and image.ndim == 2:
        check_needs_no_swaths(image)
        grid.check_native(image, scanned=bool(rows_per_scan))
        return ScanLines(), np.zeros((len(image), 1), int)
    if detectors is None and not rows_per_scan:
        raise RelgainError(
            f"The layout of {image.attrs.get('name') or 'the image'} is unknown: it has no "
            f"'rows_per_scan' attribute. {_cure()}"
        )
    is_id_map = np.ndim(detectors) == 2 and min(np.shape(detectors)) > 1
    if not is_id_map:  # which holds on any grid
        counts_rows = detectors is None or np.isscalar(detectors)
        grid.check_native(image, scanned=bool(rows_per_scan) and counts_rows)
    detectors = rows_per_scan if detectors is None else detectors
    if isinstance(detectors, str) and detectors == "x":
        check_detectors(image.sizes["x"])
        anchor = grid.anchor(image, "x")
        return Columns(image.sizes["x"], anchor=anchor), np.arange(image.sizes["x"])[None, :]
    if isinstance(detectors, int | np.integer):
        return _rows(image, int(detectors), int(sides))
    ids = _ids(image, detectors)
    return (Ids(), ids) if sides == 1 else _sided(ids)


def check_needs_no_swaths(image: xr.DataArray) -> None:
    """Refuse to do without a swath map, where the sensor's scan lines cross the rows.

    Args:
        image: Data that come with no swath map. Their attributes name the sensor.
    """
    sensor = sensor_of(image.attrs)
    if sensor.swath_channels:
        raise RelgainError(
            f"{sensor.name.upper()}'s rows are not detectors, and "
            f"{image.attrs.get('name', 'this image')} comes with no swath map. Use "
            "reader='relgain', the 'destriped' modifier or a '<channel>_destriped' composite, on "
            "Level-1 files."
        )


def is_turned(image: xr.DataArray) -> bool:
    """Tell whether an image is transposed.

    Args:
        image: The data.

    Returns:
        True if "x" is its first dimension, or "y" its last.
    """
    return image.dims[0] == "x" or image.dims[-1] == "y"


def _rows(image: xr.DataArray, rows_per_scan: int, sides: int) -> tuple[Rows, np.ndarray]:
    layout = Rows(rows_per_scan, sides, grid.anchor(image, "y") if sides == 1 else None)
    check_detectors(layout.period)
    return layout, (np.arange(image.sizes["y"]) % layout.period)[:, None]


def _sided(ids: Any) -> tuple[Layout, Any]:
    """Tell two mirror sides apart, where each row has one id."""
    rows = as_ids(ids[:, 0]) if isinstance(ids, np.ndarray) and ids.size else None
    if rows is None or rows.max() < 0 or np.any(as_ids(ids) != rows[:, None]):
        warn(
            "mirror_sides=2 needs one id for each row, and is not used. Give each side's "
            "detectors ids of their own."
        )
        return Ids(), ids
    layout = SidedIds(int(rows.max()) + 1, 2)
    return layout, layout.with_sides(rows)[:, None]


def _ids(image: xr.DataArray, detectors: Any) -> Any:
    """Make a 2-D array of ids that broadcasts to the image."""
    shape = image.sizes["y"], image.sizes["x"]
    ids = _per_pixel(detectors, image) if isinstance(detectors, xr.DataArray) else detectors
    ids = ids if hasattr(ids, "dask") else np.asarray(ids)
    if ids.ndim == 0 or ids.dtype.kind not in "iuf":
        raise RelgainError(f"detectors={detectors!r} is an unknown layout. {_cure()}")
    if ids.shape not in (shape[:1], shape, (shape[0], 1), (1, shape[1])):
        raise RelgainError(
            f"The detector ids have shape {ids.shape}, but the image has shape {shape}. "
            f"Pass one id per row, {shape[:1]}, or one per pixel."
        )
    if isinstance(ids, np.ndarray):
        known_ids(as_ids(ids))
    return ids[:, None] if ids.ndim == 1 else ids


def _swath_map(image: xr.DataArray, swaths: Any) -> Any:
    refusal = sensor_of(image.attrs).refused.get(image.attrs.get("resolution", 0))
    if refusal:
        raise RelgainError(refusal)
    grid.check_native(image, scanned=False)
    numbers = _per_pixel(swaths, image) if isinstance(swaths, xr.DataArray) else swaths
    if np.shape(numbers) != image.shape:
        raise RelgainError(
            f"The swath numbers have shape {np.shape(numbers)}, but the image has shape "
            f"{image.shape}. Load both at the same resolution, and crop both in the same way."
        )
    return numbers


def _per_pixel(values: xr.DataArray, image: xr.DataArray) -> Any:
    """Get the array of a map for the image, and refuse one that has other coordinates."""
    if values.dims == ("x",):
        return values.data[None, :]
    values = values.transpose() if values.ndim == 2 and is_turned(values) else values
    for dim in ("y", "x"):
        is_indexed = dim in values.indexes and dim in image.indexes
        comparable = is_indexed and values.sizes[dim] == image.sizes[dim]
        if comparable and not values.indexes[dim].equals(image.indexes[dim]):
            raise RelgainError(
                f"The image and its map of swaths or detectors have different {dim} coordinates. "
                "Load, flip and crop both in the same way."
            )
    return values.data
