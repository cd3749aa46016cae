"""Write FCI Level-1c files that Satpy's stock reader opens."""

import datetime as dt
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import hdf5plugin
import netCDF4
import numpy as np

from satpy_relgain.simulate.fci_scan import GRID_2KM, RADIANS_PER_PIXEL

C1, C2 = 1.19104282e-05, 1.43877513  # of Planck's law, in mW m-2 sr-1 cm4 and K cm
WAVELENGTHS = {  # micrometres
    "vis_04": 0.444,
    "vis_05": 0.51,
    "vis_06": 0.64,
    "vis_08": 0.865,
    "vis_09": 0.914,
    "nir_13": 1.38,
    "nir_16": 1.61,
    "nir_22": 2.25,
    "ir_38": 3.8,
    "wv_63": 6.3,
    "wv_73": 7.35,
    "ir_87": 8.7,
    "ir_97": 9.66,
    "ir_105": 10.5,
    "ir_123": 12.3,
    "ir_133": 13.3,
}
GRIDS = {
    "FDHSI": {
        name: GRID_2KM * (2 if wavelength < 3 else 1) for name, wavelength in WAVELENGTHS.items()
    },
    "HRFI": {
        "vis_06": 4 * GRID_2KM,
        "nir_22": 4 * GRID_2KM,
        "ir_38": 2 * GRID_2KM,
        "ir_105": 2 * GRID_2KM,
    },
}
# The 2 km grid rows at which the 40 chunks start, and the last one ends.
_EDGES = np.concatenate(
    [np.arange(26) * 3480 // 25, 3480 + np.cumsum([149, 149, 150, 138, 129, 129, 130])]
)
_EDGES = np.concatenate([_EDGES, _EDGES[-1] + np.arange(1, 9) * (GRID_2KM - _EDGES[-1]) // 8])
_ENTRIES = 8  # entries of the index tables for one swath, which gives a chunk about 30 to 40
_FILL = 65535
_COMPRESSION: dict[str, Any] = {
    "none": {},
    "zlib": {"compression": "gzip", "compression_opts": 1, "shuffle": True},
    "jls": hdf5plugin.FciDecomp(),
}
_STATE = {
    "celestial/earth_sun_distance": 1.496e8,
    "celestial/sun_satellite_distance": 1.496e8,
    "celestial/subsolar_latitude": 0.0,
    "celestial/subsolar_longitude": 0.0,
    "platform/platform_altitude": 35786400.0,
    "platform/subsatellite_latitude": 0.0,
    "platform/subsatellite_longitude": 0.0,
}


class Channel(NamedTuple):
    """Full-width rows of one channel, from the grid row ``top`` northward.

    Radiance is NaN in space.
    """

    radiance: np.ndarray
    swaths: np.ndarray
    top: int = 0
    quality: np.ndarray | None = None


@dataclass(frozen=True)
class Cycle:
    """What names a repeat cycle's files.

    Attributes:
        start: Nominal start time.
        product: "FDHSI" or "HRFI".
        coverage: "FD" for the full disc, or "Q4" for rapid scan (chunks 29 to 40).
        compression: "jls" as disseminated, "zlib" or "none".
        satellite: The n of MTG-In.
        ragged: Whether ``index`` skips values between swaths, and the tables end on an entry of
            fill values.
    """

    start: dt.datetime = dt.datetime(2025, 9, 1, 12)
    product: str = "FDHSI"
    coverage: str = "FD"
    compression: str = "zlib"
    satellite: int = 1
    ragged: bool = False

    @property
    def index_stride(self) -> int:
        """The step of ``index`` from one swath to the next."""
        return _ENTRIES + 3 * self.ragged

    def file_name(self, chunk: int, part: str = "BODY") -> str:
        """Name the file of a chunk, numbered from 1 in the south of the full disc."""
        minutes, count = (2.5, chunk - 28) if self.coverage == "Q4" else (10, chunk)
        minute_of_day = self.start.hour * 60 + self.start.minute + self.start.second / 60
        number = int(minute_of_day / minutes) + 1
        start, end = (self.start + dt.timedelta(seconds=12 * n) for n in (count - 1, count + 1))
        return (
            ""
            f"W_XX-EUMETSAT-Darmstadt,IMG+SAT,MTI{self.satellite}+FCI-1C-RRAD-"
            f"{self.product}-{self.coverage}--CHK-{part}---NC4E_C_EUMT_"
            f"{end:%Y%m%d%H%M%S}_IDPFI_OPE_{start:%Y%m%d%H%M%S}_{end:%Y%m%d%H%M%S}_N_"
            f"{'JLS' if self.compression == 'jls' else ''}_O_{number:04d}_{count:04d}.nc"
        )


def chunk_rows(first: int, last: int, grid: int = GRID_2KM) -> slice:
    """Give the grid rows that consecutive chunks cover.

    Args:
        first: The first chunk, from 1 in the south.
        last: The last chunk, which is included; at most 40.
        grid: Rows in the full disc.

    Returns:
        The rows, counted from zero in the south.
    """
    return slice(int(_EDGES[first - 1]) * grid // GRID_2KM, int(_EDGES[last]) * grid // GRID_2KM)


def full_scale(name: str) -> float:
    """Give the radiance of a channel's highest ordinary count.

    Args:
        name: A channel of ``WAVELENGTHS``.

    Returns:
        The radiance of 310 K, or of a bright cloud in a solar channel, in mW m-2 sr-1 (cm-1)-1.
    """
    return radiance_at(name, 310) if WAVELENGTHS[name] > 3 else 25.0


def radiance_at(name: str, kelvin: float) -> float:
    """Evaluate Planck's law at a channel's central wavelength.

    Args:
        name: A channel of ``WAVELENGTHS``.
        kelvin: The temperature of the black body.

    Returns:
        The radiance, in mW m-2 sr-1 (cm-1)-1.
    """
    wavenumber = 1e4 / WAVELENGTHS[name]
    return float(C1 * wavenumber**3 / np.expm1(C2 * wavenumber / kelvin))


def write_cycle(
    folder: str | os.PathLike[str],
    channels: Mapping[str, Channel],
    chunks: Iterable[int],
    cycle: Cycle,
) -> list[str]:
    """Write one file for each chunk of a repeat cycle.

    Args:
        folder: Where to write. It is created if need be.
        channels: The data by channel name; at least one. Other channels hold only fill values.
        chunks: The chunk numbers, from 1 in the south.
        cycle: The time, product and compression.

    Returns:
        The paths, in the order of ``chunks``.

    Raises:
        ValueError: If a channel does not cover one of the chunks.
    """
    Path(folder).mkdir(parents=True, exist_ok=True)
    paths = []
    for chunk in chunks:
        paths.append(str(Path(folder) / cycle.file_name(chunk)))
        rows = {name: chunk_rows(chunk, chunk, GRIDS[cycle.product][name]) for name in channels}
        parts = {name: _cut(channel, rows[name]) for name, channel in channels.items()}
        swaths = np.concatenate([np.unique(part.swaths) for part in parts.values()])
        known = swaths[~np.isnan(swaths)].astype(int)
        numbers = np.arange(min(known, default=1), max(known, default=1) + 1)
        with netCDF4.Dataset(paths[-1], "w") as file:
            _write_frame(file, cycle, numbers)
            for name, grid in GRIDS[cycle.product].items():
                _write_channel(
                    file, name, cycle, chunk_rows(chunk, chunk, grid), grid, empty=name not in parts
                )
        with h5py.File(paths[-1], "r+") as pixels:
            for name, part in parts.items():
                _write_pixels(pixels[_group(name, cycle)], name, part, cycle)
    return paths


def _cut(channel: Channel, rows: slice) -> Channel:
    within = slice(rows.start - channel.top, rows.stop - channel.top)
    if within.start < 0 or within.stop > len(channel.radiance):
        raise ValueError(f"The channel lacks some of the grid rows {rows.start} to {rows.stop}.")
    quality = None if channel.quality is None else channel.quality[within]
    return Channel(channel.radiance[within], channel.swaths[within], rows.start, quality)


def _group(name: str, cycle: Cycle) -> str:
    return f"/data/{name}{'_hr' if cycle.product == 'HRFI' else ''}/measured"


def _add(
    group: Any, name: str, dtype: str, values: Any, dims: tuple[str, ...] = (), **attrs: Any
) -> None:
    variable = group.createVariable(name, dtype, dims)
    variable[...] = values
    variable.setncatts(attrs)


def _write_frame(file: Any, cycle: Cycle, swaths: np.ndarray) -> None:
    """Write what all channels share: the index tables, the orbit and the projection."""
    file.setncatts({"platform": f"MTI{cycle.satellite}", "comment": "Simulated by satpy-relgain"})
    index = (swaths[:, None] * cycle.index_stride + np.arange(_ENTRIES)).ravel()
    tables = {
        "time": ("f8", (cycle.start - dt.datetime(2000, 1, 1)).total_seconds() + index),
        "data/swath_number": ("u2", np.repeat(swaths, _ENTRIES)),
        "data/swath_direction": ("i1", np.repeat(swaths % 2, _ENTRIES)),
    }
    spare = [index[-1] + 2] if cycle.ragged else []
    file.createDimension("index", len(index) + len(spare))
    _add(file, "index", "u2", [*index, *spare], ("index",))
    _add(file, "index_offset", "u2", index[0])
    for name, (dtype, values) in tables.items():
        fill = netCDF4.default_fillvals[dtype]
        table = file.createVariable(name, dtype, ("index",), fill_value=fill)
        table[: len(index)] = values
    file.createDimension("number_of_l1c_channels", len(GRIDS[cycle.product]))
    present = [_group(name, cycle).split("/")[2] for name in GRIDS[cycle.product]]
    # Characters, because netCDF4 crashes on strings of variable length if a file is opened twice.
    file.createDimension("name_length", 9)
    letters = np.array(present, "S9").view("S1").reshape(len(present), -1)
    _add(file, "l1c_channels_present", "S1", letters, ("number_of_l1c_channels", "name_length"))
    for name, value in _STATE.items():
        _add(file, f"state/{name}", "f4", value, ("index",))
    projection: dict[str, Any] = {
        "semi_major_axis": 6378137.0,
        "inverse_flattening": 298.257223563,
        "perspective_point_height": 35786400.0,
        "longitude_of_projection_origin": 0.0,
        "sweep_angle_axis": "y",
    }
    _add(file, "data/mtg_geos_projection", "i4", 0, **projection)


def _write_channel(
    file: Any, name: str, cycle: Cycle, rows: slice, grid: int, *, empty: bool
) -> None:
    """Write a channel's coordinates and calibration, and unfilled pixel variables if ``empty``."""
    group = file.createGroup(_group(name, cycle))
    for beside in ("swath", "quality_channel"):
        group.parent.createGroup(beside)
    step = RADIANS_PER_PIXEL * GRID_2KM / grid
    for dim, numbers, sign in (
        ("y", np.arange(rows.start, rows.stop), 1),
        ("x", np.arange(grid), -1),
    ):
        group.createDimension(dim, len(numbers))
        _add(
            group,
            dim,
            "i2",
            numbers + 1,
            (dim,),
            scale_factor=sign * step,
            add_offset=-sign * step * (grid + 1) / 2,
        )
    _add(group, "start_position_row", "u2", rows.start + 1)
    _add(group, "end_position_row", "u2", rows.stop)
    wavenumber = 1e4 / WAVELENGTHS[name]
    for key, value in {
        "radiance_to_bt_conversion_coefficient_wavenumber": wavenumber,
        "radiance_to_bt_conversion_coefficient_a": 0.999,
        "radiance_to_bt_conversion_coefficient_b": 0.3,
        "radiance_to_bt_conversion_constant_c1": C1,
        "radiance_to_bt_conversion_constant_c2": C2,
        "radiance_unit_conversion_coefficient": wavenumber**2 * 1e-7,
        "channel_effective_solar_irradiance": 75.0,
    }.items():
        _add(group, key, "f4", value)
    if empty:
        for key, dtype in (
            ("effective_radiance", "u2"),
            ("index_map", "u2"),
            ("pixel_quality", "u1"),
        ):
            group.createVariable(
                key, dtype, ("y", "x"), zlib=True, fill_value=_FILL if dtype == "u2" else None
            )
        group["effective_radiance"].setncatts(_packing(name))


def _packing(name: str) -> dict[str, Any]:
    scale = np.float32(full_scale(name) / 4000)
    return {
        "long_name": "Effective radiance",
        "units": "mW.m-2.sr-1.(cm-1)-1",
        "ancillary_variables": "pixel_quality",
        "valid_range": np.array([0, 8191 if name == "ir_38" else 4095], "u2"),
        "scale_factor": scale,
        "add_offset": -95 * scale,
        "warm_scale_factor": 20 * scale,
        "warm_add_offset": (4000 - 20 * 4095) * scale,
    }


def _write_pixels(group: Any, name: str, part: Channel, cycle: Cycle) -> None:
    """Write the 2-D variables with h5py, which has the JPEG-LS filter."""
    packing = _packing(name)
    counts = np.rint((part.radiance - packing["add_offset"]) / packing["scale_factor"])
    quality = np.zeros(counts.shape, "u1") if part.quality is None else part.quality.astype("u1")
    if name == "ir_38":
        warm = np.ceil((part.radiance - packing["warm_add_offset"]) / packing["warm_scale_factor"])
        quality[counts > 4095] |= 64
        counts = np.where(counts > 4095, warm, counts)
    quality[counts > packing["valid_range"][1]] |= 128
    along = np.arange(counts.shape[1]) * _ENTRIES // counts.shape[1]
    index = part.swaths * cycle.index_stride + np.where(
        part.swaths % 2 == 0, along, _ENTRIES - 1 - along
    )
    fill = {"_FillValue": np.array([_FILL], "u2")}
    for key, values, attrs in (
        (
            "effective_radiance",
            np.nan_to_num(counts.clip(*packing["valid_range"]), nan=_FILL).astype("u2"),
            packing | fill,
        ),
        ("index_map", np.nan_to_num(index, nan=_FILL).astype("u2"), fill),
        ("pixel_quality", quality, {}),
    ):
        variable = group.create_dataset(
            key, data=values, chunks=values.shape, **_COMPRESSION[cycle.compression]
        )
        variable.attrs.update(
            {k: np.bytes_(v) if isinstance(v, str) else np.atleast_1d(v) for k, v in attrs.items()}
        )
        for axis, dim in enumerate("yx"):
            variable.dims[axis].attach_scale(group[dim])
