"""Put a corrected Scene on a map, with no holes inside its data."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from functools import cached_property
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
import yaml
from pyresample.area_config import AreaNotFound, parse_area_file
from pyresample.future.resamplers.resampler import update_resampled_coords
from pyresample.geometry import AreaDefinition
from pyresample.resampler import BaseResampler
from satpy import Scene
from satpy.area import get_area_file
from satpy.resample.base import get_all_resampler_classes

from satpy_relgain.errors import RelgainError, StepError, suggest

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_EARTH_RADIUS = 6.371e6  # m
_SAMPLED_LINES = 64  # pairs of lines in which a swath's largest pixel is sought
_WITHOUT_GAPS = 0.99  # the quantile of the pixels' distances; beyond it lie the gaps between scans


def find_area(name: str, own_files: str | list[str] | None = None) -> Any:
    """Look an area up. The last file that has its name defines it, and Satpy's come first."""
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
    """Refuse a name that Satpy has no resampler for."""
    known = get_all_resampler_classes()
    if name is not None and name not in known:
        raise RelgainError(f"Satpy has no resampler {name!r}. {suggest(name, known)}")


class _ContainingPixel(BaseResampler):
    """Gives each pixel of a map the pixel of a projected grid in which its centre lies.

    That is the nearest one, found without a search. A search needs one radius, which either leaves
    holes at a disc's limb or smears a sector's edges.
    """

    @cached_property
    def _places(self) -> da.Array:
        """The flat index in the grid for each pixel of the map, or -1."""
        name = "relgain-places-" + self.get_hash()
        find = dask.delayed(_places, pure=True)(
            self.source_geo_def, self.target_geo_def, dask_key_name=name
        )
        return da.from_delayed(find, self.target_geo_def.shape, int, name=f"{name}-array")

    def compute(self, data: xr.DataArray, fill_value: Any = np.nan, **kwargs: Any) -> xr.DataArray:
        """Look a dataset's pixels up."""
        data = data.transpose(..., "y", "x")
        fill = (
            np.float32(np.nan)
            if fill_value is None or np.isnan(fill_value)
            else data.dtype.type(fill_value)
        )
        others = tuple(range(data.ndim - 2))
        inputs = data.data, (*others, "row", "column"), self._places, ("y", "x"), fill, None
        meta = np.empty((0,) * data.ndim, np.result_type(data.dtype, fill))
        mapped = da.blockwise(_looked_up, (*others, "y", "x"), *inputs, concatenate=True, meta=meta)
        result = xr.DataArray(mapped, dims=data.dims, attrs=data.attrs)
        return update_resampled_coords(data, result, self.target_geo_def)


def _places(grid: AreaDefinition, area: AreaDefinition) -> np.ndarray:
    with np.errstate(all="ignore"):
        column, row = map(np.rint, grid.get_array_coordinates_from_lonlat(*area.get_lonlats()))
        is_inside = (row >= 0) & (row < grid.height) & (column >= 0) & (column < grid.width)
        return np.where(is_inside, row * grid.width + column, -1).astype(int)


def _looked_up(values: np.ndarray, places: np.ndarray, fill_value: Any) -> np.ndarray:
    found = values.reshape(*values.shape[:-2], -1).take(places, axis=-1)
    return np.where(places >= 0, found, fill_value)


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
        return {"resampler": _ContainingPixel, "reduce_data": False}
    swaths = [source for source in sources if not isinstance(source, AreaDefinition)]
    return {"resampler": "nearest", "radius_of_influence": max(map(_largest_pixel, swaths))}


@contextmanager
def blaming(name: str, resampler: str | None = None) -> Iterator[None]:
    """Take an error for that of an area, unless the files turn out to be damaged."""
    try:
        yield
    except (RelgainError, MemoryError):
        raise
    except Exception as error:
        by = f" by the resampler {resampler!r}" if resampler else ""
        raise StepError(
            f"The scene cannot be put on the area {name!r}{by} ({error!r}). Choose another --area "
            "or --resampler."
        ) from error


def on_map(scene: Scene, area: Any, name: str, resampler: str | None) -> Scene:
    """Resample a Scene lazily, and make its composites.

    Args:
        scene: One that was loaded with ``generate=False``.
        area: The map.
        name: Its name, for errors.
        resampler: Satpy's name for one. By default each pixel takes the nearest.
    """
    if any("area" not in data.attrs for data in scene.values()):
        raise RelgainError("These files have no geolocation. Add its files, or leave out --area.")
    with blaming(name, resampler):
        mapped = scene.resample(area, **_settings(scene, resampler))
    check_made(mapped)
    return mapped


def check_made(scene: Scene) -> None:
    """Refuse a Scene that lacks some of what was asked for."""
    if scene.missing_datasets:
        missing = sorted(key["name"] for key in scene.missing_datasets)
        raise RelgainError(f"Satpy could not make {missing}. Add --verbose.")


def computed(mapped: Scene, name: str) -> Scene:
    """Compute a Scene on the area of some ``name``, and refuse it if it is empty there."""
    with blaming(name):
        is_touched = any(data.notnull().any() for data in persisted(mapped).values())
    if not is_touched:
        raise RelgainError(
            f"The scene does not touch the area {name!r} with any usable pixel, so nothing is "
            "written. Choose another --area."
        )
    return mapped


def persisted(scene: Scene) -> Scene:
    """Compute a Scene's datasets together, and keep them in it."""
    datasets = list(scene.values())
    for data, values in zip(datasets, dask.persist(*(data.data for data in datasets)), strict=True):
        data.data = values
    return scene
