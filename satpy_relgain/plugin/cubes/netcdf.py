"""NetCDF files with one cube, of which EMIT's Level 1b is one kind."""

import shutil
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import netCDF4
import numpy as np
import xarray as xr
from pyresample.geometry import SwathDefinition

from satpy_relgain.coefficients.netcdf import write_attrs
from satpy_relgain.errors import RelgainError, UnreadableFileError
from satpy_relgain.pipeline.cubes.dimensions import cube_dimensions
from satpy_relgain.pipeline.marks import MARKS
from satpy_relgain.plugin.cubes.base import (
    CubeFile,
    Description,
    Packing,
    WriteRows,
    as_time,
    starts_with,
)

_HDF5, _CLASSIC = b"\x89HDF", b"CDF"
_EMIT_BANDS, _EMIT_PLACES = "sensor_band_parameters", "location"
_WAVELENGTHS = "wavelength", "wavelengths"
_OF_A_MAP = "lat", "lon", "latitude", "longitude"


@contextmanager
def _opened(path: Path, group: str | None = None) -> Iterator[xr.Dataset]:
    """Open a group as it is stored. Neither engine is netCDF4, which is not safe in threads."""
    keywords: dict[str, Any] = {"engine": "scipy"}
    if not starts_with(path, _CLASSIC):
        keywords = {"engine": "h5netcdf", "group": group, "phony_dims": "access"}
    try:
        with xr.open_dataset(path, decode_cf=False, cache=False, **keywords) as dataset:
            yield dataset
    except RelgainError:
        raise
    except (OSError, ValueError, TypeError) as error:
        raise UnreadableFileError(path, error) from error


@dataclass(frozen=True)
class NetCdf(CubeFile):
    """A file whose ``variable`` holds the cube, with the ``dims`` for bands, y and x."""

    title = "NetCDF"

    variable: str
    dims: tuple[Hashable, ...]

    @classmethod
    def at(cls, path: Path) -> "NetCdf | None":
        """Give the cube of a file, or None if it has none. Refuse a file that has several.

        Args:
            path: A local file.

        Returns:
            The file with the name and dimensions of its cube variable, or None.
        """
        if not starts_with(path, _HDF5, _CLASSIC):
            return None
        with _opened(path) as dataset:
            cubes = {
                str(name): cube.assign_coords(_band_lists(dataset, cube))
                for name, cube in dataset.data_vars.items()
                if sum(size > 1 for size in cube.shape) == 3 and "flag_meanings" not in cube.attrs
            }
            if len(cubes) > 1:
                raise RelgainError(
                    f"{path} holds several cubes: {', '.join(cubes)}. Save one by itself, or open "
                    "it with xarray and call harmonize."
                )
            for name, cube in cubes.items():
                try:
                    return cls(path, name, tuple(cube_dimensions(cube)))
                except RelgainError as error:
                    raise RelgainError(f"Cannot use {name} of {path}. {error}") from None
        return None

    def _group(self, name: str) -> dict[Hashable, xr.Variable]:
        """Read one of EMIT's small groups, if the file has it."""
        if starts_with(self.path, _CLASSIC):
            return {}
        with h5py.File(self.path) as file:
            if name not in file:
                return {}
        with _opened(self.path, name) as group:
            return dict(xr.decode_cf(group, decode_times=False).load().variables)

    def describe(self) -> Description:
        """Read the attributes, and the lists of the bands.

        Returns:
            The cube's shape, packing, wavelengths and attributes.
        """
        with _opened(self.path) as dataset:
            cube, of_file = dataset[self.variable], dataset.attrs
            lists = {name: one.load() for name, one in _band_lists(dataset, cube).items()}
            lists |= {str(name): one for name, one in self._group(_EMIT_BANDS).items()}
            named = (lists[name] for name in (*_WAVELENGTHS, str(self.dims[0])) if name in lists)
            wavelength = next((one for one in named if _holds_wavelengths(one)), None)
            mapping = cube.attrs.get("grid_mapping")
            is_mapped = mapping in dataset and bool(dataset[mapping].attrs.get("grid_mapping_name"))
            is_mapped |= any(dataset[name].ndim == 1 for name in _OF_A_MAP if name in dataset)
            chunks = cube.encoding.get("preferred_chunks") or {}
        good = lists.get("good_wavelengths", lists.get("bbl"))
        attrs = {key: cube.attrs.get(key) for key in ("units", "standard_name", *MARKS)}
        attrs |= {
            "platform_name": of_file.get("platform"),
            "start_time": as_time(of_file.get("time_coverage_start")),
            "end_time": as_time(
                of_file.get("time_coverage_end", of_file.get("time_coverage_start"))
            ),
        }
        return Description(
            shape=tuple(cube.sizes[dim] for dim in self.dims),  # type: ignore[arg-type]
            packing=_packing(cube),
            rows_together=chunks.get(self.dims[1], 1),
            wavelength=None if wavelength is None else wavelength.values.astype(float),
            fwhm=lists["fwhm"].values.astype(float) if "fwhm" in lists else None,
            wavelength_units="" if wavelength is None else wavelength.attrs.get("units", ""),
            good_bands=None if good is None else good.values,
            on_a_map=is_mapped,
            attrs=attrs,
        )

    def load(self) -> xr.DataArray:
        """Give the lazy cube, with its swath if the file has EMIT's group of locations.

        Returns:
            The cube (bands, y, x), with NaN for no data. The swath is its ``area`` attribute.
        """
        cube, places = super().load(), self._group(_EMIT_PLACES)
        if not {"lon", "lat"} <= set(places):
            return cube
        lons, lats = (
            xr.DataArray(places[name].transpose(*self.dims[1:]).values, dims=("y", "x")).chunk()
            for name in ("lon", "lat")
        )
        swath = SwathDefinition(lons, lats)
        swath.name = self.path.stem  # which Satpy's readers expect
        return cube.assign_attrs(area=swath)

    def read_rows(self, rows: slice) -> np.ndarray:
        """Read some lines as they are stored.

        Args:
            rows: The lines, with an explicit start and stop.

        Returns:
            The values (bands, rows, x), without scale and offset applied.
        """
        with _opened(self.path) as dataset:
            cube = dataset[self.variable].variable
            others = {dim: 0 for dim in cube.dims if dim not in self.dims}
            stored = cube.isel(others | {self.dims[1]: rows}).load().transpose(*self.dims).values
            return stored.astype(_packing(dataset[self.variable]).dtype)

    @contextmanager
    def copied(self, folder: Path, marks: Mapping[str, str]) -> Iterator[WriteRows]:
        """Copy the file, and write into the copy's cube.

        Args:
            folder: An existing folder for the copy.
            marks: The attributes that record the correction.

        Yields:
            A function that writes packed values (bands, rows, x), given their slice of lines first.
        """
        copy = replace(self, path=shutil.copyfile(self.path, folder / self.path.name))
        with _opened(self.path) as dataset:
            dims, dtype = dataset[self.variable].dims, dataset[self.variable].dtype
        is_classic = starts_with(self.path, _CLASSIC)
        with (netCDF4.Dataset if is_classic else h5py.File)(copy.path, "r+") as file:
            target = file[self.variable]
            if is_classic:
                target.set_auto_maskandscale(False)
                target.setncatts(marks)
            else:
                write_attrs(target, marks)

            def write_rows(rows: slice, stored: np.ndarray) -> None:
                block = xr.Variable(self.dims, stored.astype(dtype, copy=False)).set_dims(dims)
                target[tuple(rows if dim == self.dims[1] else slice(None) for dim in dims)] = (
                    block.values
                )

            yield write_rows


def _band_lists(dataset: xr.Dataset, cube: xr.DataArray) -> dict[str, xr.Variable]:
    """Find the variables that run along one of a cube's dimensions."""
    return {
        str(name): variable
        for name, variable in dataset.variables.items()
        if variable.ndim == 1 and variable.dims[0] in cube.dims
    }


def _holds_wavelengths(variable: xr.Variable) -> bool:
    """Tell wavelengths from the bands' numbers or names."""
    if variable.dtype.kind not in "iuf":
        return False
    return "units" in variable.attrs or not (
        variable.values[0] <= 1 and np.all(np.diff(variable) == 1)
    )


def _packing(cube: xr.DataArray) -> Packing:
    attrs, dtype = cube.attrs, cube.dtype.newbyteorder("=")
    if str(attrs.get("_Unsigned")).lower() == "true" and dtype.kind == "i":
        dtype = np.dtype(f"u{dtype.itemsize}")

    def stored(key: str) -> list[float]:
        return np.ravel(attrs.get(key, [])).astype(cube.dtype).astype(dtype).tolist()

    valid = stored("valid_range") or [
        *(stored("valid_min") or [-np.inf]),
        *(stored("valid_max") or [np.inf]),
    ]
    fills = (*stored("_FillValue"), *stored("missing_value"))
    scale, offset = attrs.get("scale_factor", 1.0), attrs.get("add_offset", 0.0)
    return Packing(dtype, scale, offset, fills, (valid[0], valid[1]))
