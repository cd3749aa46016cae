"""An image with its layout: checked at once, measured lazily."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from satpy_relgain.api.arrays import companion, gather, lazy
from satpy_relgain.coefficients.origin import Origin
from satpy_relgain.errors import LOG, RelgainError
from satpy_relgain.gain.cells import CELL, cell_means, cell_size, cell_starts
from satpy_relgain.gain.measure import measure_cells, measure_pixels
from satpy_relgain.layout import grid
from satpy_relgain.layout.detectors import LAYOUT_CURE, Layout, as_ids, parse_detectors
from satpy_relgain.layout.seams import Seams, UnresolvedSwathsError, fit_seams, sampled_columns
from satpy_relgain.layout.sides import track_sides
from satpy_relgain.radiometry import Radiometry
from satpy_relgain.sensors import sensor_of


def as_image(image: Any) -> xr.DataArray:
    """Give an image the dimensions (y, x), in that order."""
    if not isinstance(image, xr.DataArray):
        raise RelgainError(f"Expected an xarray.DataArray, not {type(image).__name__}. Wrap it: xr.DataArray(array).")
    if image.ndim != 2:
        raise RelgainError(
            f"Expected an image with two dimensions, not {dict(image.sizes)}. "
            "Select one band or time, or use harmonize for a (bands, y, x) cube."
        )
    image = image.transpose() if is_turned(image) else image
    renamed = {old: new for old, new in zip(image.dims, "yx", strict=True) if old != new}
    return image.drop_vars(renamed.values(), errors="ignore").rename(renamed)


def is_turned(image: xr.DataArray) -> bool:
    """Tell whether an image has its columns as the first dimension."""
    return image.dims[0] == "x" or image.dims[-1] == "y"


def layout_of(image: xr.DataArray, detectors: Any, sides: int) -> tuple[Layout, Any]:
    """Find the layout and the ids of an image or cube from ``detectors``, or else from its attributes."""
    rows_per_scan = image.attrs.get("rows_per_scan")
    if detectors is None and not rows_per_scan:
        raise RelgainError(
            f"The layout of {image.attrs.get('name') or 'the image'} is unknown: it has no 'rows_per_scan' "
            f"attribute. {LAYOUT_CURE}"
        )
    if not (isinstance(sides, int | np.integer) and sides in (1, 2)):
        raise RelgainError(f"mirror_sides={sides!r} is not known. Pass 1 or 2.")
    grid.check_native(image, scanned=bool(rows_per_scan) and (detectors is None or np.isscalar(detectors)))
    if isinstance(detectors, xr.DataArray):
        detectors = _per_pixel(detectors, image)
    layout, ids = parse_detectors(
        int(rows_per_scan or 0) if detectors is None else detectors, (image.sizes["y"], image.sizes["x"]), int(sides)
    )
    if layout.kind != "ids" and layout.sides == 1:
        layout = replace(layout, anchor=grid.anchor(image, "y" if layout.kind == "rows" else "x"))
    return layout, ids


def _per_pixel(values: xr.DataArray, image: xr.DataArray) -> Any:
    """Get the array of a map that goes with the image, and refuse one that lies on other coordinates."""
    if values.dims == ("x",):
        return values.data[None, :]
    values = values.transpose() if values.ndim == 2 and is_turned(values) else values
    for dim in ("y", "x"):
        comparable = dim in values.indexes and dim in image.indexes and values.sizes[dim] == image.sizes[dim]
        if comparable and not values.indexes[dim].equals(image.indexes[dim]):
            raise RelgainError(
                f"The image and its map of swaths or detectors have different {dim} coordinates. "
                "Load, flip and crop both in the same way."
            )
    return values.data


@dataclass(frozen=True)
class Scan:
    """An image, and who saw each of its pixels.

    Attributes:
        image: The image, as (y, x).
        origin: Its layout and description.
        radiometry: How its values relate to radiance.
        seen_by: Its swath numbers, or detector ids that broadcast to it.
    """

    image: xr.DataArray
    origin: Origin
    radiometry: Radiometry
    seen_by: Any

    @classmethod
    def of(cls, image: xr.DataArray, detectors: Any, swaths: Any, sides: int) -> "Scan":
        """Check an image and its layout. Nothing is computed."""
        image = as_image(image)
        radiometry = Radiometry.from_attrs(image.attrs, image.dtype)
        if detectors is not None and swaths is not None:
            raise RelgainError(
                "Both detectors and swaths are given. Pass swaths for a rectified image, else detectors."
            )
        if detectors is None and swaths is None:
            swaths = companion(image, "swath_number")
        if swaths is None:
            layout, seen_by = layout_of(image, detectors, sides)
        else:
            layout, seen_by = Layout("swaths"), _swath_map(image, swaths)
        return cls(image, Origin.of_scene(image.attrs, layout, radiometry.units), radiometry, seen_by)

    @cached_property
    def data(self) -> da.Array:
        """The image's values."""
        return lazy(self.image)

    @cached_property
    def where(self) -> da.Array:
        """The lazy detector ids or seams."""
        layout = self.origin.layout
        if layout.kind == "swaths":
            columns = sampled_columns(self.image.shape[1])
            numbers = lazy(self.seen_by).rechunk({1: -1})
            sampled = numbers.map_blocks(
                partial(np.take, indices=columns, axis=1), chunks=(numbers.chunks[0], len(columns)), meta=numbers._meta
            )
            rows = grid.row_numbers(self.image)
            return gather(partial(_seams, rows=rows, width=self.image.shape[1], name=str(self.origin)), sampled)
        if layout.sides > 1:
            return gather(partial(track_sides, rows_per_scan=layout.size), self._cells)
        return gather(as_ids, lazy(self.seen_by))

    def sums(self, method: str) -> da.Array:
        """Measure the lazy sums."""
        kind = self.origin.layout.kind
        if method == "published" or (kind == "ids" and min(self.seen_by.shape) > 1):
            measure = partial(measure_pixels, radiometry=self.radiometry, kind=kind, power=method == "published")
            return gather(measure, self.where, self.data, *self._excluded)
        return gather(partial(measure_cells, kind=kind), self.where, self._cells)

    @cached_property
    def _excluded(self) -> list[da.Array]:
        """The pixels that the reader has flagged, if it flags any."""
        quality = companion(self.image, "pixel_quality")
        if quality is None:
            return []
        if quality.shape != self.image.shape:
            LOG.warning("The quality flags of %s no longer have its shape, and are ignored.", self.origin)
            return []
        return [lazy(quality) != 0]

    @cached_property
    def _cells(self) -> da.Array:
        """The image in cells along each detector's path, with that path along the last axis."""
        turn = self.origin.layout.kind != "swaths" and self.seen_by.shape[0] == 1 < self.seen_by.shape[1]
        data = (self.data.T if turn else self.data).rechunk({1: -1})
        excluded = [(flags.T if turn else flags).rechunk(data.chunks) for flags in self._excluded]
        size = CELL if self.origin.layout.kind == "swaths" else cell_size(data.shape[1])
        return da.map_blocks(
            partial(cell_means, radiometry=self.radiometry, size=size),
            data,
            *excluded,
            chunks=(data.chunks[0], len(cell_starts(data.shape[1], size))),
            meta=np.empty((0, 0), np.result_type(data.dtype, np.float32)),
        )


def _swath_map(image: xr.DataArray, swaths: Any) -> Any:
    refusal = sensor_of(image.attrs).refused.get(image.attrs.get("resolution", 0))
    if refusal:
        raise RelgainError(refusal)
    grid.check_native(image, scanned=False)
    numbers = _per_pixel(swaths, image) if isinstance(swaths, xr.DataArray) else swaths
    if np.shape(numbers) != image.shape:
        raise RelgainError(
            f"The swath numbers have shape {np.shape(numbers)}, but the image has shape {image.shape}. "
            "Load both at the same resolution, and crop both in the same way."
        )
    return numbers


def _seams(sampled: np.ndarray, rows: np.ndarray, width: int, name: str) -> Seams | None:
    try:
        return fit_seams(sampled, rows, width)
    except UnresolvedSwathsError as error:
        LOG.warning("Cannot locate the swaths of %s, which is left as it is: %s.", name, error)
        return None
