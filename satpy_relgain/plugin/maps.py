"""Put a corrected Scene on a map, with no holes inside its data."""

import warnings
from contextlib import AbstractContextManager
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
import yaml
from pyresample.area_config import AreaNotFound, parse_area_file
from pyresample.geometry import AreaDefinition
from satpy import Scene
from satpy.area import get_area_file
from satpy.resample.base import get_all_resampler_classes
from satpy.resample.kdtree import KDTreeResampler

from satpy_relgain.errors import RelgainError, as_step_error, suggest

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_BEYOND_ANY_PIXEL = 5e5  # m; at a disc's limb a pixel is some hundred kilometres long
_ROWS_AT_A_TIME = 512  # of a map, whose coordinates are held in memory
_MARGIN = 16  # pixels; near a limb the nearest on the ground can be several away in the grid
_EARTH_RADIUS = 6.371e6  # m
_SAMPLED_LINES = 64  # pairs of lines in which a swath's largest pixel is sought
_WITHOUT_GAPS = 0.99  # the quantile of the pixels' distances; beyond it lie the gaps between scans


def find_area(name: str, own_files: str | list[str] | None = None) -> Any:
    """Look an area up. The last file that has its name defines it, and Satpy's come first.

    Args:
        name: The area's name.
        own_files: Area YAML files to search beside Satpy's.

    Returns:
        The Pyresample area definition.
    """
    own = [own_files] if isinstance(own_files, str) else own_files or []
    files = [*get_area_file(), *(str(Path(file).expanduser()) for file in own)]
    known: dict[str, str] = {}
    for file in files:
        try:
            known |= dict.fromkeys(
                map(str, yaml.load(Path(file).read_bytes(), _LOADER) or ()), file
            )
        except FileNotFoundError:
            raise RelgainError(f"There is no file {file}. Check --area-file.") from None
        except (yaml.YAMLError, TypeError, OSError) as error:
            raise _unreadable(name, file, error) from error
    if name not in known:
        by_lower = {key.lower(): key for key in sorted(known)}
        nearest = [by_lower[key] for key in get_close_matches(name.lower(), by_lower, cutoff=0)]
        raise RelgainError(
            f"Satpy knows no area {name!r}. The nearest names: {', '.join(nearest)}."
        )
    try:
        return parse_area_file(known[name], name)[0]
    except (AreaNotFound, KeyError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise _unreadable(name, known[name], error) from error


def _unreadable(name: str, file: str, error: Exception) -> RelgainError:
    cause = " ".join(str(error).split())
    return RelgainError(
        f"Cannot read the area {name!r} ({cause}). Mend {file}, in Pyresample's format."
    )


def check_resampler(name: str | None) -> None:
    """Refuse a name that Satpy has no resampler for.

    Args:
        name: The resampler's name, or None for the default.
    """
    known = get_all_resampler_classes()
    if name is not None and name not in known:
        raise RelgainError(f"Satpy has no resampler {name!r}. {suggest(name, known)}")


class _NearestInside(KDTreeResampler):
    """Gives a map's pixels their nearest one of a projected grid, wherever they lie inside that.

    A radius alone would either leave holes at a disc's limb or smear a sector's edges. Only the
    part of the grid under the map is searched; Satpy's ``reduce_data`` can cut off too much.
    """

    def __init__(self, grid: AreaDefinition, area: Any) -> None:
        self._is_inside, self._window = _footprint(grid, area)
        super().__init__(grid[self._window], area)

    def compute(self, data: xr.DataArray, fill_value: Any = np.nan, **kwargs: Any) -> xr.DataArray:
        """Resample a dataset."""
        if data.dtype.kind in "iu" and (fill_value is None or np.isnan(fill_value)):
            fill_value = np.iinfo(data.dtype).max  # as pyresample has it
        rows, columns = self._window
        nearest = super().compute(data.isel(y=rows, x=columns), fill_value=fill_value, **kwargs)
        return nearest.where(self._is_inside, nearest.dtype.type(fill_value))


def _footprint(grid: AreaDefinition, area: Any) -> tuple[xr.DataArray, tuple[slice, slice]]:
    """Mark a map's pixels that lie inside a grid, and give the grid's rows and columns for them."""
    is_inside, extremes = np.zeros(area.shape, bool), []
    for top in range(0, area.shape[0], _ROWS_AT_A_TIME):
        part = slice(top, min(top + _ROWS_AT_A_TIME, area.shape[0]))
        with np.errstate(all="ignore"):
            lons, lats = area.get_lonlats(data_slice=(part, slice(None)))
            column, row = map(np.rint, grid.get_array_coordinates_from_lonlat(lons, lats))
            inside = (row >= 0) & (row < grid.height) & (column >= 0) & (column < grid.width)
        is_inside[part] = inside
        if inside.any():
            extremes += [(end(row[inside]), end(column[inside])) for end in (np.min, np.max)]
    places = np.array(extremes or [(grid.height // 2, grid.width // 2)], int)
    first = np.maximum(places.min(axis=0) - _MARGIN, 0)
    stop = np.minimum(places.max(axis=0) + _MARGIN + 1, grid.shape)
    rows, columns = (slice(int(low), int(high)) for low, high in zip(first, stop, strict=True))
    return xr.DataArray(is_inside, dims=("y", "x")), (rows, columns)


def _largest_pixel(swath: Any) -> float:
    """Measure the distance in metres between a swath's pixels where they lie furthest apart."""
    if len(swath.shape) != 2 or min(swath.shape) < 2:
        return float(swath.geocentric_resolution())
    rows = np.unique(np.linspace(0, swath.shape[0] - 2, _SAMPLED_LINES).astype(int))
    pairs = (rows[:, None] + [0, 1]).ravel()
    lons, lats = np.radians(da.compute(*(da.asarray(part)[pairs] for part in swath.get_lonlats())))
    points = np.stack([np.cos(lats) * np.cos(lons), np.cos(lats) * np.sin(lons), np.sin(lats)])
    along, across = (
        np.linalg.norm(step, axis=0) for step in (points[:, 1::2] - points[:, ::2], np.diff(points))
    )
    with warnings.catch_warnings(action="ignore"):  # of columns without any place
        sizes = np.nanquantile(along, _WITHOUT_GAPS), np.nanmax(np.nanmedian(across, axis=0))
    return _EARTH_RADIUS * float(np.hypot(*sizes))


def _settings(scene: Scene, resampler: str | None) -> dict[str, Any]:
    sources = [area for area, _ in scene.iter_by_area()]
    if resampler not in (None, "nearest", "kd_tree"):
        return {"resampler": resampler}
    if all(isinstance(source, AreaDefinition) for source in sources):
        return {
            "resampler": _NearestInside,
            "radius_of_influence": _BEYOND_ANY_PIXEL,
            "reduce_data": False,
        }
    swaths = [source for source in sources if not isinstance(source, AreaDefinition)]
    return {"resampler": "nearest", "radius_of_influence": max(map(_largest_pixel, swaths))}


def _resampling(name: str, resampler: str | None = None) -> AbstractContextManager[None]:
    """Name the area, and perhaps the resampler, in any unexpected error."""
    by = f" by the resampler {resampler!r}" if resampler else ""
    failure = f"The scene cannot be put on the area {name!r}{by}"
    return as_step_error(failure, "Choose another --area or --resampler.")


def on_map(scene: Scene, area: Any, name: str, resampler: str | None) -> Scene:
    """Resample a Scene lazily, and make its composites.

    Args:
        scene: One that was loaded with ``generate=False``.
        area: The map.
        name: Its name, for errors.
        resampler: Satpy's name for one. By default each pixel takes the nearest.

    Returns:
        The resampled Scene.
    """
    if any("area" not in data.attrs for data in scene.values()):
        raise RelgainError("These files have no geolocation. Add its files, or leave out --area.")
    with _resampling(name, resampler):
        mapped = scene.resample(area, **_settings(scene, resampler))
    check_made(mapped)
    return mapped


def check_made(scene: Scene) -> None:
    """Refuse a Scene that lacks some of what was asked for.

    Args:
        scene: The Scene, after its composites were generated.
    """
    if scene.missing_datasets:
        missing = sorted(key["name"] for key in scene.missing_datasets)
        raise RelgainError(f"Satpy could not make {missing}. Add --verbose.")


def computed(mapped: Scene, name: str) -> Scene:
    """Compute a Scene on the area of some ``name``, and refuse it if it is empty there.

    Args:
        mapped: The resampled Scene.
        name: The area's name, for errors.

    Returns:
        The same Scene, with its datasets persisted.
    """
    persist(mapped, name)
    if not any(data.notnull().any() for data in mapped.values()):
        raise RelgainError(
            f"The scene does not touch the area {name!r} with any usable pixel, so nothing is "
            "written. Choose another --area."
        )
    return mapped


def persist(scene: Scene, name: str) -> None:
    """Compute a Scene's datasets together, and keep their values in its dask arrays.

    Args:
        scene: The Scene, which is changed in place.
        name: The name of the area that it is needed for, for errors.
    """
    datasets = list(scene.values())
    with _resampling(name):
        arrays = dask.persist(*(data.data for data in datasets))
    for data, values in zip(datasets, arrays, strict=True):
        data.data = values
