"""Choose the layout of an image or cube, from the user's arguments or from its attributes."""

from typing import Any

import numpy as np
import xarray as xr

from satpy_relgain.errors import RelgainError, warn
from satpy_relgain.layout import grid
from satpy_relgain.layout.base import Layout, Reference
from satpy_relgain.layout.columns import Columns
from satpy_relgain.layout.detectors import as_ids, known_ids
from satpy_relgain.layout.ids import Ids, SidedIds
from satpy_relgain.layout.rows import Rows, ScanLines
from satpy_relgain.layout.swaths import Swaths
from satpy_relgain.limits import check_detectors
from satpy_relgain.sensors import sensor_of

LAYOUTS: dict[str, type[Layout]] = {
    layout.kind: layout for layout in (Rows, Columns, Ids, SidedIds, Swaths, Reference)
}
_CURE = (
    "Pass detectors=N (row i is detector i mod N), detectors='x' (one per column), an array of "
    "ids per row or per pixel, or swaths= with a swath-number map."
)


def choose_layout(
    image: xr.DataArray, detectors: Any, swaths: Any = None, sides: int = 1
) -> tuple[Layout, Any]:
    """Give the layout of data (..., y, x), with their swath numbers or detector ids."""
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
            f"'rows_per_scan' attribute. {_CURE}"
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
    """Refuse to do without a swath map, where the sensor's scan lines cross the rows."""
    sensor = sensor_of(image.attrs)
    if sensor.swath_channels:
        raise RelgainError(
            f"{sensor.name.upper()}'s rows are not detectors, and "
            f"{image.attrs.get('name', 'this image')} comes with no swath map. Use "
            "reader='relgain', the 'destriped' modifier or a '<channel>_destriped' composite, on "
            "Level-1 files."
        )


def is_turned(image: xr.DataArray) -> bool:
    """Tell whether an image has its columns as the first dimension."""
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
        raise RelgainError(f"detectors={detectors!r} is an unknown layout. {_CURE}")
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
