"""A cube of spectra with its layout: checked at once, and summed lazily in blocks."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from operator import attrgetter
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from satpy_relgain.coefficients.origin import Origin
from satpy_relgain.core.lazy import added, each_block, gather, lazy, whole_rows
from satpy_relgain.core.radiometry import KELVIN, NANOMETRES, Radiometry, unit_name
from satpy_relgain.errors import RelgainError, check_bands
from satpy_relgain.geometry.ids import (
    FEWEST_SIDE_BY_SIDE,
    NO_DETECTOR,
    as_ids,
    known_ids,
    lie_in_order,
)
from satpy_relgain.geometry.layouts import Reference, choose_layout
from satpy_relgain.pipeline.cubes.dimensions import cube_dimensions
from satpy_relgain.pushbroom.sums import STRIPS, PushbroomSums, check_size, side_by_side, sum_strip
from satpy_relgain.sensors import sensor_of
from satpy_relgain.srf.accumulate import Extent, sum_block
from satpy_relgain.srf.collocated import Collocator
from satpy_relgain.srf.matrices import Bands, find_runs
from satpy_relgain.srf.reference import sum_reference
from satpy_relgain.srf.sums import (
    HELD_OUT_GROUPS,
    FewSpectra,
    Grams,
    SpectralSums,
    check_grams,
    combine,
)

_CENTRES = "lambda0"

_BLOCK = 2**23  # values that one task sums
_LEAST_BLOCK_ROWS = 16  # so that few pairs of lines are lost at the edges of blocks


def as_cube(cube: Any) -> xr.DataArray:
    """Give spectra the dimensions (bands, y, x). A table (bands, samples) becomes one column.

    Args:
        cube: A DataArray whose dimensions ``cube_dimensions`` recognises, in any order.

    Returns:
        The array (bands, y, x), without any further dimensions of length one.
    """
    roles = cube_dimensions(cube)
    cube = cube.squeeze([dim for dim in cube.dims if dim not in roles]).transpose(*roles)
    check_bands(len(cube))
    if not len(cube):
        raise RelgainError("The cube has no bands. Select at least one.")
    cube = _renamed(cube, roles)
    return cube if cube.ndim == 3 else cube.expand_dims("x", axis=2)


def _renamed(array: xr.DataArray, roles: dict[Any, str]) -> xr.DataArray:
    """Give the dimensions their usual names, in place of any coordinates that have those."""
    names = {old: new for old, new in roles.items() if old != new and old in array.dims}
    return array.drop_vars(set(names.values()) - set(names), errors="ignore").rename(names)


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
    fwhm = _in_nanometres(along["fwhm"], units)[0].astype(float) if "fwhm" in along else None
    return Bands(wavelengths.astype(float), np.array(names), runs, units, fwhm)


def _in_nanometres(coordinate: xr.DataArray, usual: str = "") -> tuple[np.ndarray, str]:
    units = str(coordinate.attrs.get("units", usual))
    factor = NANOMETRES.get(unit_name(units))
    return (coordinate.values * factor, "nm") if factor else (coordinate.values, units)


def _wavelengths(coordinates: dict[str, xr.DataArray], count: int) -> tuple[np.ndarray, str]:
    """Give the bands' wavelengths and their units, which are nm if they can be."""
    named = sorted(name for name in coordinates if name.lower().startswith("wavelength"))
    for name in (*named, "bands"):
        if name in coordinates and coordinates[name].dtype.kind in "iuf":
            return _in_nanometres(coordinates[name])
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

        Args:
            cube: The spectra, in any form that ``as_cube`` takes.
            detectors: Which spectrometer saw each pixel, as for ``harmonize``.
            single: Whether one spectrometer saw all pixels, as in a fit against a reference.

        Returns:
            The cube (bands, y, x) with its metadata, bands and spectrometer ids.
        """
        if isinstance(detectors, xr.DataArray):
            detectors = _renamed(detectors, cube_dimensions(cube))
        cube = as_cube(cube)
        radiometry = radiometry_of(cube)
        one_detector = Reference(), np.zeros((1, 1), int)
        layout, seen_by = one_detector if single else choose_layout(cube, detectors)
        origin = Origin.of_scene(cube.attrs, layout, radiometry.units)
        return cls(cube, origin, radiometry, bands_of(cube), seen_by)

    @cached_property
    def data(self) -> da.Array:
        """The lazy values (bands, y, x), in the cube's own units."""
        return lazy(self.array, axis=1)

    @cached_property
    def bad_bands(self) -> np.ndarray | None:
        """A mask (bands,) of the bands that a ``bbl`` coordinate marks with a zero, if any."""
        good = self.array.coords.get("bbl")
        return None if good is None or good.all() else np.asarray(good) == 0

    @cached_property
    def usable(self) -> da.Array:
        """The values (bands, y, x) that a fit may see, with NaN in the ``bad_bands``."""
        if self.bad_bands is None:
            return self.data
        return da.where(self.bad_bands[:, None, None], np.float32(np.nan), self.data)

    @cached_property
    def ids(self) -> da.Array:
        """The lazy spectrometer ids, which broadcast to (y, x)."""
        return lazy(self.seen_by)

    @property
    def id_map(self) -> da.Array | None:
        """The spectrometer ids (y, x) if they vary along both axes, and else None."""
        return self.ids if min(self.ids.shape) > 1 else None

    @property
    def declared_centres(self) -> da.Array | None:
        """The wavelength of each (band, detector number), if a ``lambda0`` declares it."""
        centres = self.array.coords.get(_CENTRES, self.array.attrs.get(_CENTRES))
        if centres is None:
            return None
        if isinstance(centres, xr.DataArray) and "bands" in centres.dims:
            centres = centres.transpose("bands", ...)
        if np.ndim(centres) != 2 or len(centres) != len(self.bands):
            raise RelgainError(
                f"{_CENTRES!r} has the shape {np.shape(centres)}, but must be (bands, detectors), "
                f"with {len(self.bands)} bands. Select its bands with the cube's, or delete it."
            )
        return lazy(centres)


class _Census(NamedTuple):
    """The sorted ``detectors``, their ``pixels``, and whether they are a pushbroom's."""

    detectors: np.ndarray
    pixels: np.ndarray
    is_pushbroom: bool


def measure_cube(cube: Cube, method: str, window: int | None) -> da.Array:
    """Accumulate a cube's sums lazily. Those that would not fit in memory are refused at once.

    Args:
        cube: The cube with its spectrometer ids.
        method: "neighbours" or "published".
        window: The most bands that a kernel may span, or None.

    Returns:
        A dask array that holds one object: ``Grams`` for "published", and otherwise
        ``PushbroomSums`` for a pushbroom or ``SpectralSums`` for other layouts.
    """
    bands = len(cube.bands)
    count = cube.origin.layout.period
    if not count and isinstance(cube.seen_by, np.ndarray):
        count = len(known_ids(as_ids(cube.seen_by)))
    repeats = np.prod(cube.data.shape[1:]) // max(cube.ids.size, 1)
    census = gather(partial(_census, int(repeats)), each_block(_count_ids, whole_rows(cube.ids)))
    if method == "published":
        window = window and min(window, bands)
        check_grams(count * (window or bands))
        return _collocated(cube, census, window)
    if cube.ids.shape[1] < FEWEST_SIDE_BY_SIDE:
        Extent.of(count, bands, window)
        return _in_strips(cube, census, window, HELD_OUT_GROUPS, count)
    check_size(count, bands)
    # Whether lazy ids are a pushbroom's shows only once they are read.
    sums, centres = _in_strips(cube, census, window, STRIPS, count), cube.declared_centres
    camera_size = 0 if cube.origin.layout.counted else sensor_of(cube.array.attrs).camera_size
    return gather(partial(_described, camera_size), sums, *([] if centres is None else [centres]))


def _described(camera_size: int, sums: Any, centres: np.ndarray | None = None) -> Any:
    """Add to a pushbroom's sums what is known of its detectors."""
    if not isinstance(sums, PushbroomSums):
        return sums
    if camera_size:
        sums = replace(sums, camera=(sums.detectors // camera_size).astype(float))
    if centres is None:
        return sums
    if sums.detectors[-1] >= centres.shape[1]:
        raise RelgainError(
            f"{_CENTRES!r} has {centres.shape[1]} detectors, but their numbers reach "
            f"{sums.detectors[-1]}. Give it one column for each number from 0, or delete it."
        )
    return replace(sums, centres=centres.T[sums.detectors].astype(float))


def measure_reference(cube: Cube, reference: Cube) -> da.Array:
    """Measure the lazy sums of a cube and of its collocated reference.

    Args:
        cube: The spectra to be corrected, (bands, y, x).
        reference: Another instrument's spectra of the same pixels. Its bands may differ.

    Returns:
        A dask array that holds one object: ``Grams``, or ``FewSpectra`` for a small sample.
    """
    _, rows, columns = cube.data.shape
    if not FewSpectra.serve(len(cube.bands) + len(reference.bands), rows * columns):
        check_grams(len(cube.bands) + len(reference.bands))
    step = max(_BLOCK // max((len(cube.bands) + len(reference.bands)) * columns, 1), 1)

    def block_sums(top: int) -> da.Array:
        radiometries = cube.radiometry, reference.radiometry
        measure = partial(_sum_collocated, radiometries, top * columns, rows * columns)
        return gather(measure, *(part.data[:, top : top + step] for part in (cube, reference)))

    return added([block_sums(top) for top in range(0, max(rows, 1), step)])


def _sum_collocated(
    radiometries: tuple[Radiometry, ...], first: int, total: int, *blocks: np.ndarray
) -> Grams | FewSpectra:
    x, y = map(Radiometry.linear, radiometries, blocks)
    return sum_reference(x, y, first, total)


def _count_ids(ids: np.ndarray) -> _Census:
    ids = as_ids(ids)
    return _Census(*np.unique(ids, return_counts=True), lie_in_order(ids))


def _census(repeats: int, blocks: np.ndarray) -> _Census:
    ids = np.concatenate([block.detectors for block in blocks.flat])
    pixels = np.concatenate([block.pixels for block in blocks.flat])
    known = ids != NO_DETECTOR
    detectors = known_ids(ids)
    counts = np.bincount(np.searchsorted(detectors, ids[known]), pixels[known]).astype(int)
    return _Census(detectors, repeats * counts, any(block.is_pushbroom for block in blocks.flat))


def _groups(data: da.Array, count: int = HELD_OUT_GROUPS) -> Iterator[list[tuple[int, int]]]:
    """Cut the rows into groups, and each group into blocks (top, bottom)."""
    bands, rows, columns = data.shape
    most_rows = max(_BLOCK // max(bands * columns, 1), _LEAST_BLOCK_ROWS)
    for low, high in pairwise(rows * np.arange(count + 1) // count):
        blocks = max(-(-(high - low) // most_rows), 1)
        yield list(pairwise(np.linspace(low, high, blocks + 1).astype(int).tolist()))


def _rows_of(ids: da.Array, rows: slice) -> da.Array:
    return ids if len(ids) == 1 else ids[rows]


def _collocated(cube: Cube, census: da.Array, window: int | None) -> da.Array:
    collocator = gather(partial(_start, cube.bands.runs, window), census)
    for blocks in _groups(cube.data):
        for rows in (slice(top, bottom) for top, bottom in blocks if bottom > top):
            add = partial(_collocate, cube.radiometry)
            collocator = gather(add, collocator, cube.data[:, rows], _rows_of(cube.ids, rows))
    return gather(attrgetter("sums"), collocator)


def _start(runs: np.ndarray, window: int | None, census: _Census) -> Collocator:
    return Collocator.start(census.detectors, census.pixels, runs, window)


def _collocate(
    radiometry: Radiometry, collocator: Collocator, values: np.ndarray, ids: np.ndarray
) -> Collocator:
    return collocator.adding(radiometry.linear(values), as_ids(ids))


def _in_strips(
    cube: Cube, census: da.Array, window: int | None, strips: int, detectors: int
) -> da.Array:
    """Sum strips along the track, or along the scan if spectrometers come back too seldom."""
    data, ids = cube.usable, cube.ids
    if ids.shape[1] == 1 and data.shape[1] < 2 * strips * max(detectors, 1):
        data, ids = data.swapaxes(1, 2), ids.T

    def block_sums(top: int, bottom: int) -> da.Array:
        rows = slice(top, bottom + 1)  # with the next row's partners
        measure = partial(_sum_block, cube.radiometry, bottom - top, window)
        return gather(measure, data[:, rows], _rows_of(ids, rows), census)

    sums = [added([block_sums(*block) for block in blocks]) for blocks in _groups(data, strips)]
    return gather(_joined, *sums)


def _sum_block(
    radiometry: Radiometry,
    owned: int,
    window: int | None,
    values: np.ndarray,
    ids: np.ndarray,
    census: _Census,
) -> PushbroomSums | SpectralSums:
    """Sum the ``owned`` rows of a block: a pushbroom's mean spectra, or else pairs."""
    values, ids = radiometry.linear(values), as_ids(ids)
    if census.is_pushbroom:
        return sum_strip(values[:, :owned], ids if len(ids) == 1 else ids[:owned], census.detectors)
    return sum_block(values, ids, owned, Extent.of(len(census.detectors), len(values), window))


def _joined(*strips: Any) -> PushbroomSums | SpectralSums:
    if isinstance(strips[0], PushbroomSums):
        return side_by_side(*strips)
    groups = np.arange(len(strips)) * HELD_OUT_GROUPS // len(strips)
    return combine(list(strips), [slice(group, group + 1) for group in groups], HELD_OUT_GROUPS)
