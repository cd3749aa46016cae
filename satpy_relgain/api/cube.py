"""A cube of spectra with its layout: checked at once, measured lazily."""

import operator
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from satpy_relgain.coefficients.origin import Origin
from satpy_relgain.errors import RelgainError
from satpy_relgain.layout.base import Reference
from satpy_relgain.layout.choose import choose_layout
from satpy_relgain.layout.detectors import as_ids, crop, known_ids
from satpy_relgain.lazy import gather, lazy
from satpy_relgain.limits import check_bands
from satpy_relgain.radiometry import Radiometry
from satpy_relgain.srf.accumulate import plan_sums, sum_block
from satpy_relgain.srf.bands import Bands, find_runs
from satpy_relgain.srf.collocated import check_grams, sum_published
from satpy_relgain.srf.sums import GROUPS, SpectralSums, combine

_BLOCK = 2**24  # values that one task sums
_NANOMETRES = {"nm": 1.0, "um": 1e3, "µm": 1e3, "μm": 1e3, "micrometer": 1e3, "m": 1e9}


def as_cube(cube: Any) -> xr.DataArray:
    """Give spectra the dimensions (bands, y, x). A table (bands, samples) becomes one column."""
    if not isinstance(cube, xr.DataArray) or cube.ndim not in (2, 3) or set(cube.dims) == {"y", "x"}:
        what = dict(cube.sizes) if isinstance(cube, xr.DataArray) else type(cube).__name__
        raise RelgainError(f"Expected a DataArray (bands, y, x), not {what}. For a single image, use destripe.")
    cube = cube.transpose(*cube_order(cube))
    check_bands(len(cube))
    if not len(cube):
        raise RelgainError("The cube has no bands. Select at least one.")
    cube = cube.rename({old: new for old, new in zip(cube.dims, ("bands", "y", "x"), strict=False) if old != new})
    return cube if cube.ndim == 3 else cube.expand_dims("x", axis=2)


def cube_order(cube: xr.DataArray) -> list[Any]:
    """Put a cube's own dimensions in the order bands, y, x."""
    return sorted(cube.dims, key=lambda dim: {"bands": 0, "band": 0, "wavelength": 0, "y": 2, "x": 3}.get(str(dim), 1))


def bands_of(cube: xr.DataArray) -> Bands:
    """Read the bands from a ``wavelength`` or ``bands`` coordinate. A ``run`` coordinate overrides the gaps."""
    count = len(cube)
    along = {
        str(name): values.compute(scheduler="synchronous")
        for name, values in cube.coords.items()
        if values.dims == ("bands",)
    }
    numeric = [along[n] for n in ("wavelength", "wavelengths", "bands") if n in along and along[n].dtype.kind in "iuf"]
    wavelengths, units = np.full(count, np.nan), ""
    if numeric:
        units = str(numeric[0].attrs.get("units", ""))
        wavelengths, units = numeric[0].values * _NANOMETRES.get(units, 1.0), "nm" if units in _NANOMETRES else units
    named = "bands" in along and along["bands"].dtype.kind in "OUST"
    names = np.array([str(name) for name in along["bands"].values] if named else [""] * count)
    runs = (
        np.cumsum(np.diff(along["run"], prepend=along["run"][:1]) != 0)
        if "run" in along
        else find_runs(wavelengths, count)
    )
    return Bands(wavelengths.astype(float), names, runs, units)


def radiometry_of(cube: xr.DataArray) -> Radiometry:
    """Refuse spectra whose bands cannot be mixed linearly."""
    radiometry = Radiometry.from_attrs({**cube.attrs, "wavelength": 10}, cube.dtype)  # any would do: kelvin is refused
    if radiometry.wavenumber:
        raise RelgainError("Spectra in kelvin cannot be mixed between bands. Load them as radiance.")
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
        """Check a cube and its layout, or take it as a ``single`` spectrometer. Nothing is computed."""
        cube = as_cube(cube)
        radiometry = radiometry_of(cube)
        layout, seen_by = (Reference(), np.zeros((1, 1), int)) if single else choose_layout(cube, detectors)
        return cls(cube, Origin.of_scene(cube.attrs, layout, radiometry.units), radiometry, bands_of(cube), seen_by)

    @cached_property
    def data(self) -> da.Array:
        """The cube's values."""
        return lazy(self.array, axis=1)

    @cached_property
    def where(self) -> da.Array:
        """The lazy spectrometer ids."""
        return gather(as_ids, lazy(self.seen_by))

    def sums(self, method: str, window: int | None) -> da.Array:
        """Measure the lazy sums. Blocks follow from the cube's shape, so its chunks play no part."""
        count = self.origin.layout.period or (
            len(known_ids(as_ids(self.seen_by))) if isinstance(self.seen_by, np.ndarray) else 0
        )
        if method == "published":
            window = window and min(window, len(self.bands))
            check_grams(count * (window or len(self.bands)))
            return gather(partial(_published, self.radiometry, self.bands.runs, window), self.data, self.where)
        plan_sums(count, len(self.bands), window)
        plan = gather(lambda ids: plan_sums(len(known_ids(ids)), len(self.bands), window), self.where)
        # Groups are stretches along the track, or along the scan where the spectrometers come back too seldom for that.
        turn = self.seen_by.shape[1] == 1 and self.data.shape[1] < 2 * GROUPS * max(count, 1)
        data = self.data.swapaxes(1, 2) if turn else self.data
        rows, step = data.shape[1], max(_BLOCK // max(len(data) * data.shape[2], 1), 16)
        groups = []
        for group in range(GROUPS):
            low, high = rows * group // GROUPS, rows * (group + 1) // GROUPS
            edges = np.linspace(low, high, max(-(-(high - low) // step), 1) + 1).astype(int)
            parts = [
                gather(
                    partial(_block, self.radiometry, top, bottom - top, turn),
                    data[:, top : bottom + 1],
                    self.where,
                    plan,
                )
                for top, bottom in zip(edges[:-1], edges[1:], strict=True)  # noqa: RUF007
            ]
            groups.append(reduce(partial(gather, operator.add), parts))
        return gather(_join, *groups)


def _published(
    radiometry: Radiometry, runs: np.ndarray, window: int | None, values: np.ndarray, ids: np.ndarray
) -> Any:
    return sum_published(radiometry.linear(values), ids, runs, window)


def _block(
    radiometry: Radiometry,
    top: int,
    owned: int,
    turn: bool,
    values: np.ndarray,
    ids: np.ndarray,
    plan: tuple[int, bool],
) -> SpectralSums:
    ids = crop(ids.T if turn else ids, top + np.arange(values.shape[1]), np.arange(values.shape[2]))
    rows = slice(None) if owned else slice(1)
    return sum_block(radiometry.linear(values[:, rows]), ids[rows], owned, *plan)


def _join(*groups: SpectralSums) -> SpectralSums:
    return combine(list(groups), [slice(index, index + 1) for index in range(GROUPS)], GROUPS)
