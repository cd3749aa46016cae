"""An image with its layout: checked at once, measured lazily."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from satpy_relgain.coefficients.origin import Origin
from satpy_relgain.core.lazy import gather, lazy, map_rows, whole_rows
from satpy_relgain.core.numerics import sampled_cells
from satpy_relgain.core.radiometry import Radiometry, float_type
from satpy_relgain.errors import LOG, RelgainError
from satpy_relgain.geometry import grid
from satpy_relgain.geometry.cells import cell_centres, cell_means, cell_starts
from satpy_relgain.geometry.ids import digest_ids
from satpy_relgain.geometry.layouts import choose_layout, is_turned
from satpy_relgain.geometry.screening import screened
from satpy_relgain.sensors import sensor_of
from satpy_relgain.swath.seam_fit import locate_seams

_FLAGS = "pixel_quality", "DQF"
_MEASURED = "where", "cells", "screened", "pixels"


def companion(image: xr.DataArray, suffix: str | tuple[str, ...]) -> xr.DataArray | None:
    """Find the coordinate or ancillary variable of an image whose name ends in a ``suffix``.

    Args:
        image: The array whose coordinates, and then ``ancillary_variables``, are searched.
        suffix: The end of the name, or several alternatives.

    Returns:
        The first match, or None.
    """
    for name, coordinate in image.coords.items():
        if str(name).endswith(suffix):
            return coordinate
    ancillary = image.attrs.get("ancillary_variables")
    for variable in ancillary if isinstance(ancillary, list | tuple) else ():
        if not isinstance(variable, xr.DataArray):
            continue
        name = variable.attrs.get("name", variable.name)
        if str(name).endswith(suffix):
            return variable
    return None


def as_image(array: Any) -> xr.DataArray:
    """Give an image the dimensions (y, x), in that order.

    Args:
        array: A DataArray with two dimensions.

    Returns:
        The array (y, x), transposed and renamed as needed.
    """
    if not isinstance(array, xr.DataArray):
        raise RelgainError(
            f"Expected an xarray.DataArray, not {type(array).__name__}. "
            "Wrap it: xr.DataArray(array)."
        )
    if array.ndim != 2:
        raise RelgainError(
            f"Expected an image with two dimensions, not {dict(array.sizes)}. "
            "Select one band or time, or use harmonize for a (bands, y, x) cube."
        )
    array = array.transpose() if is_turned(array) else array
    renamed = {old: new for old, new in zip(array.dims, "yx", strict=True) if old != new}
    if not renamed:
        return array
    return array.drop_vars(renamed.values(), errors="ignore").rename(renamed)


@dataclass(frozen=True)
class Image:
    """An image, and who saw each of its pixels. All that it measures is lazy.

    Attributes:
        array: The image, with its scan lines as rows.
        origin: Its layout and description.
        radiometry: How its values relate to radiance.
        seen_by: Its swath numbers, or detector ids that broadcast to it.
        turned: Whether the scan lines were columns when the image came.
    """

    array: xr.DataArray
    origin: Origin
    radiometry: Radiometry
    seen_by: Any
    turned: bool = False

    @classmethod
    def of(cls, array: xr.DataArray, detectors: Any, swaths: Any, sides: int) -> "Image":
        """Check an image and its layout. Nothing is computed.

        Args:
            array: The image, with two dimensions.
            detectors: As for ``destripe``.
            swaths: As for ``destripe``. If both are None, a ``swath_number`` that comes with the
                array is used.
            sides: The sides of the scan mirror that are fitted apart, 1 or 2.

        Returns:
            The image with its layout, transposed if each column is a detector.
        """
        array = as_image(array)
        radiometry = Radiometry.from_attrs(array.attrs, array.dtype)
        if detectors is None and swaths is None:
            swaths = companion(array, "swath_number")
        layout, seen_by = choose_layout(array, detectors, swaths, sides)
        origin = Origin.of_scene(array.attrs, layout, radiometry.units)
        if not layout.binned and seen_by.shape[0] == 1 < seen_by.shape[1]:
            return cls(array.T, origin, radiometry, seen_by.T, turned=True)
        return cls(array, origin, radiometry, seen_by)

    @cached_property
    def data(self) -> da.Array:
        """The lazy values (rows, columns), in the image's own units."""
        return lazy(self.array)

    @cached_property
    def id_map(self) -> da.Array | None:
        """The detector ids (rows, columns) if each pixel has its own, and else None."""
        if self.origin.layout.binned or min(self.seen_by.shape) <= 1:
            return None
        return lazy(self.seen_by)

    @cached_property
    def where(self) -> da.Array:
        """One lazy object for ``Plan.where``: the ``Seams``, an ``IdMap``, or the rows' ids."""
        if self.origin.layout.binned:
            name = self.origin.channel or str(self.origin)
            return locate_seams(self.seen_by, self.heights, name)
        if self.id_map is None:
            return self.origin.layout.locate(self.array, self.seen_by, lambda: self.cells)
        sampled = np.concatenate([self.cell_centres, self.pixel_columns])
        return digest_ids(self.id_map, sampled.astype(np.intp))

    @cached_property
    def quality(self) -> da.Array | None:
        """The reader's flags (rows, columns), with zero for good pixels, if it has any."""
        quality = companion(self.array, _FLAGS)
        if quality is None:
            return None
        quality = quality.T if self.turned else quality
        if quality.shape != self.array.shape:
            LOG.warning(
                "The quality flags of %s no longer have its shape, and are ignored.", self.origin
            )
            return None
        flags = lazy(quality).rechunk(self.data.chunks)
        harmless = sensor_of(self.array.attrs).harmless_flag
        return flags * (flags != harmless) if harmless else flags

    @property
    def heights(self) -> np.ndarray:
        """Each row's number (rows,) on the instrument's grid."""
        return grid.row_numbers(self.array)

    @property
    def path_length(self) -> int:
        """The number of pixels along each detector's path, which is that of the columns."""
        return self.array.shape[1]

    @property
    def cell_size(self) -> int:
        """The number of pixels in a row that are averaged into one cell."""
        return self.origin.layout.cell_size(self.path_length)

    @cached_property
    def cells(self) -> da.Array:
        """The mean radiance (rows, cells) of each cell, NaN where it is missing or flagged."""
        return self._averaged(self.cell_size, self.quality)

    @property
    def cells_with_flagged(self) -> da.Array:
        """The mean radiance (rows, cells) of each cell, with its flagged pixels included."""
        return self.cells if self.quality is None else self._averaged(self.cell_size, None)

    @property
    def cell_centres(self) -> np.ndarray:
        """The image column (cells,) of each cell's centre."""
        return cell_centres(self.path_length, self.cell_size)

    @cached_property
    def screened(self) -> da.Array:
        """The ``cells`` (rows, cells), with NaN in those that no fit should see."""
        return gather(screened, self.cells)

    @cached_property
    def pixels(self) -> da.Array:
        """The radiance (rows, columns) of single pixels, in the ``pixel_columns``."""
        return self._averaged(1, self.quality)

    @property
    def pixel_columns(self) -> np.ndarray:
        """The image columns (columns,) from which ``pixels`` are sampled."""
        return cell_centres(self.path_length, 1)

    @cached_property
    def sample(self) -> da.Array:
        """A few screened cells (rows, cells), or single pixels if a cell may mix detectors."""
        if self.id_map is None:
            return gather(sampled_cells, self.screened)
        return gather(_screened_sample, self.pixels)

    @property
    def sample_centres(self) -> np.ndarray:
        """The image column (cells,) of each cell of the ``sample``."""
        return sampled_cells(self.cell_centres if self.id_map is None else self.pixel_columns)

    def persisted(self) -> "Image":
        """Read the image once, for several fits.

        Returns:
            A copy whose ``where``, ``cells``, ``screened`` and ``pixels`` are held in memory.
        """
        return self._with(**{name: getattr(self, name).persist() for name in _MEASURED})

    def holding(self, cells: np.ndarray, pixels: np.ndarray) -> "Image":
        """Give an image with other cells and another sample of pixels, on the same seams.

        Args:
            cells: The radiance averaged along the scan, (rows, cells), in place of ``cells``.
            pixels: The radiance (rows, columns) at ``pixel_columns``, in place of ``pixels``.

        Returns:
            A copy that has these two. Its full array is still the original.
        """
        located = {"where": self.where} if self.origin.layout.binned else {}
        return self._with(cells=lazy(cells), pixels=lazy(pixels), **located)

    def _with(self, **measured: da.Array) -> "Image":
        image = replace(self)
        vars(image).update(measured)
        return image

    def _averaged(self, size: int, flags: da.Array | None) -> da.Array:
        arrays = [self.data] if flags is None else [self.data, flags]
        arrays = list(map(whole_rows, arrays))
        return map_rows(
            partial(cell_means, radiometry=self.radiometry, size=size),
            *arrays,
            width=len(cell_starts(self.path_length, size)),
            dtype=float_type(self.data.dtype),
        )


def _screened_sample(cells: np.ndarray) -> np.ndarray:
    return screened(sampled_cells(cells))
