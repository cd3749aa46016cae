"""What an image's coordinates and area say about where its rows lie."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from pyresample.geometry import AreaDefinition, StackedAreaDefinition

from satpy_relgain.errors import RelgainError
from satpy_relgain.sensors import sensor_of

ON_A_MAP = "relgain_on_a_map"  # an attribute that names a file whose pixels were resampled
AS_READ = "relgain_as_read"  # an attribute of data that come straight from a provider's files
_SAME_LONGITUDE = 0.01  # degrees
# Relative tolerance on a pixel size. A reader's resolution is a round figure, unlike its grid's.
_SAME_RESOLUTION = 0.02
# Relative tolerance on the steps of even coordinates. It passes rounding, but no missing row.
_EVEN_SPACING = 0.02
_RESAMPLED_CURE = (
    "Correct them before resampling: read with reader='relgain', or generate the composite first "
    "(Scene.load(generate=True); in trollflow2, 'delay_composites: False'). Data "
    "that their provider has put on a map, as Landsat's are, cannot be corrected."
)


class Anchor(NamedTuple):
    """The coordinate of detector 0, and the signed step to detector 1."""

    origin: float
    step: float


def check_native(image: xr.DataArray, *, scanned: bool) -> None:
    """Refuse data whose pixels are no longer those that the instrument delivered.

    Args:
        image: The data, with Satpy's attributes if it has any.
        scanned: Whether the layout came from ``rows_per_scan``, which outlives resampling.
    """
    if ON_A_MAP in image.attrs:
        raise RelgainError(
            f"{image.attrs[ON_A_MAP]} is already on a map, so its columns are no detectors. Use "
            "the product in the instrument's own geometry."
        )
    area = image.attrs.get("area")
    if image.attrs.get(AS_READ):
        if isinstance(area, AreaDefinition) and not _is_geostationary(area):
            raise RelgainError(
                f"The provider has put these data on a map ({area.area_id!r}), so their rows do "
                "not follow the detectors. Use a product in the instrument's own geometry, or "
                "pass the detector id of each pixel."
            )
        return
    sign = _sign_of_resampling(image, scanned)
    if sign:
        raise RelgainError(
            f"The data were already resampled ({sign}), so their rows no longer follow the "
            "detectors. " + _RESAMPLED_CURE
        )


def _is_geostationary(area: AreaDefinition) -> bool:
    return area.crs.to_cf().get("grid_mapping_name") == "geostationary"


def as_number(value: Any) -> float:
    """Read an attribute that should be a number.

    Args:
        value: The attribute, of any type.

    Returns:
        Its value, or zero if it is no number.
    """
    return float(value) if isinstance(value, int | float | np.number) else 0.0


def _sign_of_resampling(image: xr.DataArray, scanned: bool) -> str | None:
    area = image.attrs.get("area")
    resolution = as_number(image.attrs.get("resolution"))
    key = image.attrs.get("_satpy_id")
    read_at = key.get("resolution") if isinstance(key, Mapping) else None
    native = as_number(read_at or resolution)
    if native and resolution and _differ(native, resolution):
        return f"read at {native:g} m, now at {resolution:g} m"
    if isinstance(area, AreaDefinition):
        native = 0.0 if sensor_of(image.attrs).nominal_resolution else native
        return _sign_in_grid(area, native, image.attrs.get("orbital_parameters"), scanned)
    geolocated = getattr(getattr(area, "lons", None), "attrs", {})
    if scanned and geolocated.get("rows_per_scan") not in (None, image.attrs["rows_per_scan"]):
        theirs, own = geolocated["rows_per_scan"], image.attrs["rows_per_scan"]
        return f"their swath has {theirs} rows per scan, not {own}"
    return None


def _sign_in_grid(area: Any, resolution: float, orbit: Any, scanned: bool) -> str | None:
    if scanned or not _is_geostationary(area):
        return f"they lie on the map grid {area.area_id!r}"
    if resolution and _differ(abs(area.pixel_size_y), resolution):
        return f"read at {resolution:g} m, now at {abs(area.pixel_size_y):.0f} m"
    longitude = area.crs.to_cf()["longitude_of_projection_origin"]
    own = orbit.get("projection_longitude", longitude) if isinstance(orbit, dict) else longitude
    apart = (own - longitude + 180) % 360 - 180
    if abs(apart) > _SAME_LONGITUDE:
        return f"they lie on the grid of a satellite at {longitude:g} degrees east"
    return None


def _differ(size: float, other: float) -> bool:
    return abs(size / other - 1) > _SAME_RESOLUTION


def coordinates(image: xr.DataArray, dim: str) -> np.ndarray | None:
    """Get the position of each row or column on the image's grid.

    Args:
        image: The data, with numeric coordinates or an ``area`` attribute.
        dim: "y" for the rows, or "x" for the columns.

    Returns:
        The positions, in the units of the coordinates or the projection; None if unknown.
    """
    if dim in image.coords and image[dim].dtype.kind in "iuf":
        return image[dim].values.astype(float)
    area = image.attrs.get("area")
    if isinstance(area, StackedAreaDefinition) and dim == "y":
        values = np.concatenate([part.projection_y_coords for part in area.defs])
    elif isinstance(area, AreaDefinition):
        values = area.projection_y_coords if dim == "y" else area.projection_x_coords
    else:
        return None
    return values if len(values) == image.sizes[dim] else None


def row_numbers(image: xr.DataArray) -> np.ndarray:
    """Give each row its number on the grid, so that dropped chunks leave their gap.

    Args:
        image: The data (..., y, x).

    Returns:
        Increasing integers (rows,) from zero. Without usable coordinates they are consecutive.
    """
    y = coordinates(image, str(image.dims[-2]))
    if y is not None and len(y) > 2:
        steps = np.diff(y)
        with np.errstate(all="ignore"):
            rows = np.rint(steps / np.median(steps))
        if np.all(rows >= 1):
            return np.concatenate([[0], np.cumsum(rows)]).astype(int)
    return np.arange(image.shape[-2])


def anchor(image: xr.DataArray, dim: str) -> Anchor | None:
    """Locate the first row or column on the image's grid.

    Args:
        image: The data.
        dim: "y" for the rows, or "x" for the columns.

    Returns:
        The first coordinate and the step, or None unless the coordinates are evenly spaced.
    """
    values = coordinates(image, dim)
    if values is None or len(values) < 2:
        return None
    step = (values[-1] - values[0]) / (len(values) - 1)
    if step == 0 or not np.allclose(np.diff(values), step, rtol=_EVEN_SPACING, atol=0):
        return None
    return Anchor(float(values[0]), float(step))
