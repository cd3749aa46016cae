"""Write PACE OCI Level-1b files that Satpy's stock reader opens."""

import datetime as dt
import os
from pathlib import Path

import numpy as np
import xarray as xr

WAVELENGTHS = {"blue": 400.0, "red": 620.0}  # of each focal plane's first band, in nm
STEP = 2.5  # nm
_SWIR = np.array([940.0, 1038.0, 1250.0])


def write_granule(
    folder: str | os.PathLike[str],
    blue: np.ndarray,
    red: np.ndarray,
    sides: np.ndarray,
    start: dt.datetime = dt.datetime(2025, 6, 1, 12),
) -> str:
    """Write one granule. Its three SWIR bands are copies of the first red ones.

    Args:
        folder: Where to write. It is created if need be.
        blue: The reflectances of the blue focal plane (bands, scans, pixels).
        red: Those of the red focal plane, with at least three bands.
        sides: The side of the half-angle mirror in each scan (scans,), 0 or 1.
        start: The start time, which also names the file.

    Returns:
        The file's path.
    """
    grid = ("scans", "pixels")
    cubes = {"blue": blue, "red": red, "SWIR": red[: len(_SWIR)]}
    centres = {
        name: first + STEP * np.arange(len(cubes[name])) for name, first in WAVELENGTHS.items()
    } | {"SWIR": _SWIR}
    bands, observed = (
        xr.Dataset({"SWIR_bandpass": ("SWIR_bands", np.full(len(_SWIR), 30.0))}),
        xr.Dataset(),
    )
    for name, cube in cubes.items():
        dim = f"{name}_bands"
        bands[f"{name}_wavelength"] = dim, centres[name].astype(np.float32)
        bands[f"{name}_solar_irradiance"] = dim, np.full(len(cube), 1500, np.float32)
        observed[f"rhot_{name}"] = (dim, *grid), cube.astype(np.float32)
        observed[f"rhot_{name}"].encoding = {
            "chunksizes": (1, *cube.shape[1:]),
            "_FillValue": -32767.0,
        }
        observed[f"qual_{name}"] = (dim, *grid), np.zeros(cube.shape, np.uint8)
    row, column = np.indices(blue.shape[1:], np.float32)
    places = {"longitude": (grid, 0.01 * column), "latitude": (grid, 40 + 0.01 * row)}
    times = {
        f"time_coverage_{end}": f"{time:%Y-%m-%dT%H:%M:%S}.000Z"
        for end, time in (("start", start), ("end", start + dt.timedelta(minutes=5)))
    }
    groups = {
        "/": xr.Dataset(
            attrs={
                **times,
                "earth_sun_distance_correction": 1.0,
                "comment": "Simulated by satpy-relgain",
            }
        ),
        "sensor_band_parameters": bands,
        "scan_line_attributes": xr.Dataset({"HAM_side": ("scans", sides.astype(np.uint8))}),
        "geolocation_data": xr.Dataset({"solar_zenith": (grid, 30 + 0 * row)}, coords=places),
        "observation_data": observed,
    }
    Path(folder).mkdir(parents=True, exist_ok=True)
    path = Path(folder) / f"PACE_OCI.{start:%Y%m%dT%H%M%S}.L1B.V3.nc"
    xr.DataTree.from_dict(groups).to_netcdf(path, engine="netcdf4")
    return str(path)
