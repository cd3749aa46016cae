"""An image with its layout: checked at once, measured lazily."""

from dataclasses import dataclass
from functools import cached_property, partial
from operator import attrgetter
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from satpy_relgain.api.arrays import companion
from satpy_relgain.coefficients.origin import Origin
from satpy_relgain.errors import LOG, RelgainError
from satpy_relgain.gain.cells import cell_centres, cell_means
from satpy_relgain.gain.measure import measure_cells, measure_pixels
from satpy_relgain.layout.choose import choose_layout, is_turned
from satpy_relgain.lazy import gather, lazy
from satpy_relgain.radiometry import Radiometry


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
        if detectors is None and swaths is None:
            swaths = companion(image, "swath_number")
        layout, seen_by = choose_layout(image, detectors, swaths, sides)
        return cls(image, Origin.of_scene(image.attrs, layout, radiometry.units), radiometry, seen_by)

    @cached_property
    def data(self) -> da.Array:
        """The image's values."""
        return lazy(self.image)

    @cached_property
    def where(self) -> da.Array:
        """The lazy detector ids or seams."""
        return self.origin.layout.locate(self.image, self.seen_by, lambda: self.cells)

    def sums(self, method: str, plan: da.Array) -> da.Array:
        """Measure the lazy sums, with the detectors where the lazy plan has them."""
        layout, where = self.origin.layout, gather(attrgetter("where"), plan)
        if method == "published" or self.has_id_map:
            measure = partial(measure_pixels, radiometry=self.radiometry, layout=layout, power=method == "published")
            return gather(measure, where, self.data, *self._excluded)
        pixels = [self.pixels] if layout.binned else []
        return gather(partial(measure_cells, layout=layout), where, self.cells, *pixels)

    @property
    def has_id_map(self) -> bool:
        """Whether each pixel has a detector id of its own."""
        return not self.origin.layout.binned and min(self.seen_by.shape) > 1

    @property
    def turned(self) -> bool:
        """Whether each detector's path runs down a column."""
        return not self.origin.layout.binned and self.seen_by.shape[0] == 1 < self.seen_by.shape[1]

    @property
    def cell_centres(self) -> np.ndarray:
        """The middle of each cell, in pixels along the detectors' path."""
        length = self.image.shape[0 if self.turned else 1]
        return cell_centres(length, self.origin.layout.cell_size(length))

    @cached_property
    def quality(self) -> da.Array | None:
        """The reader's flags for each pixel, if it has any."""
        quality = companion(self.image, "pixel_quality")
        if quality is not None and quality.shape != self.image.shape:
            LOG.warning("The quality flags of %s no longer have its shape, and are ignored.", self.origin)
            return None
        return None if quality is None else lazy(quality)

    @cached_property
    def _excluded(self) -> list[da.Array]:
        return [] if self.quality is None else [self.quality != 0]

    @cached_property
    def pixels(self) -> da.Array:
        """A sample of single pixels, laid out as cells are."""
        return self._averaged(1)

    @cached_property
    def cells(self) -> da.Array:
        """The image in cells along each detector's path, with that path along the last axis."""
        return self._averaged(self.origin.layout.cell_size(self.image.shape[0 if self.turned else 1]))

    def _averaged(self, size: int) -> da.Array:
        data = (self.data.T if self.turned else self.data).rechunk({1: -1})
        excluded = [(flags.T if self.turned else flags).rechunk(data.chunks) for flags in self._excluded]
        return da.map_blocks(
            partial(cell_means, radiometry=self.radiometry, size=size),
            data,
            *excluded,
            chunks=(data.chunks[0], len(cell_centres(data.shape[1], size))),
            meta=np.empty((0, 0), np.result_type(data.dtype, np.float32)),
        )
