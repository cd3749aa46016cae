"""A cube of spectra with its layout: checked at once, measured lazily."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from satpy_relgain.coefficients.origin import Origin
from satpy_relgain.core.lazy import lazy
from satpy_relgain.core.radiometry import KELVIN, Radiometry
from satpy_relgain.errors import RelgainError, check_bands
from satpy_relgain.layout.base import Reference
from satpy_relgain.layout.layouts import choose_layout
from satpy_relgain.srf.matrices import Bands, find_runs

_NANOMETRES = {"nm": 1.0, "um": 1e3, "µm": 1e3, "μm": 1e3, "micrometer": 1e3, "m": 1e9}


def as_cube(cube: Any) -> xr.DataArray:
    """Give spectra the dimensions (bands, y, x). A table (bands, samples) becomes one column."""
    is_array = isinstance(cube, xr.DataArray)
    if not is_array or cube.ndim not in (2, 3) or set(cube.dims) == {"y", "x"}:
        what = dict(cube.sizes) if is_array else type(cube).__name__
        raise RelgainError(
            f"Expected a DataArray (bands, y, x), not {what}. For a single image, use destripe."
        )
    cube = cube.transpose(*cube_order(cube))
    check_bands(len(cube))
    if not len(cube):
        raise RelgainError("The cube has no bands. Select at least one.")
    names = zip(cube.dims, ("bands", "y", "x"), strict=False)
    cube = cube.rename({old: new for old, new in names if old != new})
    return cube if cube.ndim == 3 else cube.expand_dims("x", axis=2)


def cube_order(cube: xr.DataArray) -> list[Any]:
    """Put a cube's own dimensions in the order bands, y, x."""
    rank = {"bands": 0, "band": 0, "wavelength": 0, "y": 2, "x": 3}
    return sorted(cube.dims, key=lambda dim: rank.get(str(dim), 1))


def bands_of(cube: xr.DataArray) -> Bands:
    """Read the bands from a ``wavelength`` or ``bands`` coordinate.

    A ``run`` coordinate overrides the gaps.
    """
    count = len(cube)
    along = {
        str(name): values.compute(scheduler="synchronous")
        for name, values in cube.coords.items()
        if values.dims == ("bands",)
    }
    wavelengths, units = _wavelengths(along, count)
    named = "bands" in along and along["bands"].dtype.kind in "OUST"
    names = [str(name) for name in along["bands"].values] if named else [""] * count
    if "run" in along:
        runs = np.cumsum(np.diff(along["run"], prepend=along["run"][:1]) != 0)
    else:
        runs = find_runs(wavelengths, count)
    return Bands(wavelengths.astype(float), np.array(names), runs, units)


def _wavelengths(coordinates: dict[str, xr.DataArray], count: int) -> tuple[np.ndarray, str]:
    """Give the bands' wavelengths and their units, which are nm if they can be."""
    for name in ("wavelength", "wavelengths", "bands"):
        if name in coordinates and coordinates[name].dtype.kind in "iuf":
            units = str(coordinates[name].attrs.get("units", ""))
            values = coordinates[name].values * _NANOMETRES.get(units, 1.0)
            return values, "nm" if units in _NANOMETRES else units
    return np.full(count, np.nan), ""


def radiometry_of(cube: xr.DataArray) -> Radiometry:
    """Refuse spectra whose bands cannot be mixed linearly."""
    attrs = {**cube.attrs, "wavelength": 10}  # any would do, as kelvin is refused
    radiometry = Radiometry.from_attrs(attrs, cube.dtype)
    if radiometry.wavenumber or radiometry.units == KELVIN:
        raise RelgainError(
            "Spectra in kelvin cannot be mixed between bands. Load them as radiance."
        )
    return radiometry


@dataclass(frozen=True)
class Cube:
    """A cube, and which spectrometer saw each of its pixels."""

    array: xr.DataArray
    origin: Origin
    radiometry: Radiometry
    bands: Bands
    seen_by: Any

    @classmethod
    def of(cls, cube: xr.DataArray, detectors: Any, *, single: bool = False) -> "Cube":
        """Check a cube and its layout, or take it as a ``single`` spectrometer.

        Nothing is computed.
        """
        cube = as_cube(cube)
        radiometry = radiometry_of(cube)
        one_detector = Reference(), np.zeros((1, 1), int)
        layout, seen_by = one_detector if single else choose_layout(cube, detectors)
        origin = Origin.of_scene(cube.attrs, layout, radiometry.units)
        return cls(cube, origin, radiometry, bands_of(cube), seen_by)

    @cached_property
    def data(self) -> da.Array:
        """The cube's values."""
        return lazy(self.array, axis=1)

    @cached_property
    def ids(self) -> da.Array:
        """The lazy spectrometer ids, which broadcast to (y, x)."""
        return lazy(self.seen_by)

    @property
    def id_map(self) -> da.Array | None:
        """The same, if each pixel has its own."""
        return self.ids if min(self.ids.shape) > 1 else None
