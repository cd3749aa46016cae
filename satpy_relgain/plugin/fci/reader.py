"""Satpy's FCI handler and reader, with thread-safe reads, checked look-ups and small graphs."""

import inspect
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from netCDF4 import default_fillvals
from satpy.readers import fci_l1c_nc
from satpy.readers.core.yaml_reader import GEOVariableSegmentYAMLReader
from satpy.readers.fci_l1c_nc import FCIL1cNCFileHandler

from satpy_relgain.errors import UnreadableFileError
from satpy_relgain.plugin.fci.netcdf import Hdf5FileHandler

_NO_INDEX = 65535
_IMAGES = ["effective_radiance", "pixel_quality", "index_map"]
# What Satpy reads of every file.
_OF_THE_FILE = [
    "",
    "data",
    "data/mtg_geos_projection",
    "state/platform/platform_altitude",
    "state/platform/subsatellite_latitude",
    "state/platform/subsatellite_longitude",
]
_ALWAYS = ["radiance_unit_conversion_coefficient"]
_SOLAR = [*_ALWAYS, "channel_effective_solar_irradiance"]
# The variables of a channel that each calibration reads.
_CONSTANTS = {
    "radiance": _ALWAYS,
    "reflectance": _SOLAR,
    "unnormalized_reflectance": _SOLAR,
    "brightness_temperature": [
        *_ALWAYS,
        "radiance_to_bt_conversion_coefficient_wavenumber",
        "radiance_to_bt_conversion_coefficient_a",
        "radiance_to_bt_conversion_coefficient_b",
        "radiance_to_bt_conversion_constant_c1",
        "radiance_to_bt_conversion_constant_c2",
    ],
}
_LEANED_ON = [
    (FCIL1cNCFileHandler, "_get_aux_data_lut_vector", ["aux_data_name"]),
    (FCIL1cNCFileHandler, "_get_dataset_aux_data", ["key", "info"]),
    (FCIL1cNCFileHandler, "_get_dataset_measurand", ["key", "info"]),
    (FCIL1cNCFileHandler, "_set_and_cleanup_attributes", ["resattrs", "attrs", "key", "info"]),
    (FCIL1cNCFileHandler, "calibrate", ["data", "key"]),
    (GEOVariableSegmentYAMLReader, "_load_area_def", ["dsid", "file_handlers", "pad_data"]),
    (GEOVariableSegmentYAMLReader, "_get_empty_segment", ["dim", "idx", "filetype"]),
]


def changed_names() -> list[str]:
    """List the private names that this module leans on, and that Satpy no longer has as it did."""
    changed = [name for owner, name, known in _LEANED_ON if _arguments(owner, name) != known]
    values = [(fci_l1c_nc, "AUX_DATA"), (FCIL1cNCFileHandler, "_compute_sun_earth_distance")]
    return changed + [name for owner, name in values if not hasattr(owner, name)]


def _arguments(owner: type, name: str) -> list[str] | None:
    method = getattr(owner, name, None)
    return list(inspect.signature(method).parameters)[1:] if callable(method) else None


class FCIFileHandler(FCIL1cNCFileHandler, Hdf5FileHandler):
    """Satpy's handler, with its calibration and metadata, on top of h5py.

    Attributes:
        calibrations: Each calibrated table of counts, by all that it was made from. The chunks of
            a repeat cycle share this.
    """

    def __init__(
        self,
        filename: Any,
        filename_info: dict[str, Any],
        filetype_info: dict[str, Any],
        **kwargs: Any,
    ) -> None:
        super().__init__(filename, filename_info, filetype_info, **kwargs)
        self.calibrations: dict[str, xr.DataArray] = {}
        try:
            self.fetch(_OF_THE_FILE)
            self.item("data")
        except KeyError:
            raise UnreadableFileError(filename, "it holds no FCI data") from None

    def _get_dataset_measurand(self, key: Any, info: Any = None) -> xr.DataArray:
        """Have Satpy calibrate every valid count once, and look the pixels up as they are read."""
        group = self.get_channel_measured_group_path(key["name"])
        names = _CONSTANTS.get(key["calibration"].name, [])
        self.fetch([f"{group}/{name}" for name in _IMAGES + names])
        path = f"{group}/effective_radiance"
        counts = self.item(path)
        if not names or counts.dtype != np.uint16 or "valid_range" not in counts.attrs:
            return super()._get_dataset_measurand(key, info)

        inputs = self._inputs(key, [path, *(f"{group}/{name}" for name in names)])
        if inputs not in self.calibrations:
            self.calibrations[inputs] = self._calibrated_counts(counts.attrs, key)
        table = self.calibrations[inputs]
        packing = {name: value for name, value in counts.attrs.items() if name != "_FillValue"}
        attrs = self._set_and_cleanup_attributes(dict(table.attrs), packing, key, dict(info))
        data = self.pixels(path, table.values)
        return xr.DataArray(data, dims=("y", "x"), attrs=attrs, name="effective_radiance")

    def _inputs(self, key: Any, paths: list[str]) -> str:
        """Spell out all that a calibration depends on."""
        items = [self.item(path) for path in paths]
        is_solar = _CONSTANTS[key["calibration"].name] is _SOLAR
        distance = self._compute_sun_earth_distance if is_solar else None
        constants = [(item.attrs, np.asarray(item.values).tolist()) for item in items]
        return repr((key, self.clip_negative_radiances, distance, constants))

    def _calibrated_counts(self, attrs: dict[str, Any], key: Any) -> xr.DataArray:
        """Calibrate the counts from zero to one beyond the valid ones."""
        low, high = attrs["valid_range"]
        counts = np.arange(int(high) + 2, dtype=np.float32)
        counts[(counts < low) | (counts > high)] = np.nan
        with np.errstate(all="ignore"):
            return self.calibrate(xr.DataArray(counts, dims="count", attrs=attrs), key)

    def combine_info(self, all_infos: list[dict[str, Any]]) -> dict[str, Any]:
        """Join the chunks' attributes. Satpy is slow to compare those that are plainly equal."""
        first = all_infos[0]
        plain = {
            name: value for name, value in first.items() if isinstance(value, str | int | list)
        }
        equal = {
            name: value
            for name, value in plain.items()
            if all(_is_same(info.get(name), value) for info in all_infos)
        }
        others = [{name: info[name] for name in info if name not in equal} for info in all_infos]
        return equal | super().combine_info(others)

    def _get_aux_data_lut_vector(self, aux_data_name: str) -> xr.DataArray:
        """Get a table. Masking is slow, so it is skipped where it would change nothing."""
        table = self[fci_l1c_nc.AUX_DATA[aux_data_name]]
        if table.dtype.kind == "f" and default_fillvals[table.dtype.str[1:]] not in table.values:
            return table
        return super()._get_aux_data_lut_vector(aux_data_name)

    def _get_dataset_aux_data(self, key: Any, info: Any = None) -> xr.DataArray:
        """Look swath numbers up while the index map is read."""
        if not key["name"].endswith("_swath_number"):
            return super()._get_dataset_aux_data(key, info)
        channel = key["name"].removesuffix("_swath_number")
        path = self.get_channel_measured_group_path(channel) + "/index_map"
        attrs = self._set_and_cleanup_attributes(dict(self.item(path).attrs), key=key, info=info)
        data = self.pixels(path, self._swath_table)
        return xr.DataArray(data, dims=("y", "x"), attrs=attrs, name="index_map")

    @cached_property
    def _swath_table(self) -> np.ndarray:
        """The swath number of each index. It is NaN for those that the file does not list."""
        self.fetch(["index", "data/swath_number"])
        index = self.item("index").values
        stored = self.item("data/swath_number")
        known = index < _NO_INDEX
        known &= stored.values != stored.attrs.get("_FillValue")
        known &= stored.values != default_fillvals[stored.dtype.str[1:]]
        length = int(index[known].max(initial=0)) + 2
        table = np.full(length, np.nan, np.result_type(stored.dtype, np.float32))
        table[index[known]] = stored.values[known]
        return table


def _is_same(first: Any, second: Any) -> bool:
    return first is second or (isinstance(first, str) and first == second)


class PassingFCIFileHandler(FCIFileHandler):
    """The same, but pixels that cannot be read count as missing."""

    passes_errors = True


class FCIReader(GEOVariableSegmentYAMLReader):
    """Satpy's reader, which does once what all chunks or all channels of a grid share."""

    empty_segment: xr.DataArray

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._areas: dict[tuple[Any, ...], Any] = {}
        self._calibrations: dict[str, xr.DataArray] = {}

    def create_filehandlers(self, filenames: Any, fh_kwargs: Any = None) -> dict[str, list[Any]]:
        """Create the handlers, and let them share their calibrations."""
        created = super().create_filehandlers(filenames, fh_kwargs)
        for handlers in created.values():
            for handler in handlers:
                handler.calibrations = self._calibrations
        return created

    def _load_area_def(self, dsid: Any, file_handlers: list[Any], pad_data: bool = True) -> Any:
        """Stack the chunks' areas once for each grid."""
        grid = dsid["resolution"], pad_data, *file_handlers
        if grid not in self._areas:
            self._areas[grid] = super()._load_area_def(dsid, file_handlers, pad_data)
        return self._areas[grid]

    def _get_empty_segment(self, **kwargs: Any) -> xr.DataArray:
        """Pad flags with zeros, instead of NaN cast to an integer."""
        if self.empty_segment.dtype == np.uint8:
            self.empty_segment = xr.zeros_like(self.empty_segment)
        return super()._get_empty_segment(**kwargs)
