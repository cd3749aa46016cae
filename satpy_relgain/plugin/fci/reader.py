"""Satpy's FCI handler and reader, with thread-safe reads, checked look-ups and small graphs.

``FCIRules`` puts them in place if Satpy is as they expect, and takes one repeat cycle at a time.
"""

import inspect
import os
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from netCDF4 import default_fillvals
from satpy.readers.core.yaml_reader import GEOVariableSegmentYAMLReader
from satpy.readers.fci_l1c_nc import FCIL1cNCFileHandler

from satpy_relgain.errors import RelgainError, UnreadableFileError, warn
from satpy_relgain.plugin.fci.hdf5 import Item, located, opened
from satpy_relgain.plugin.fci.netcdf import Hdf5FileHandler
from satpy_relgain.plugin.fci.stock import LockedFCIFileHandler
from satpy_relgain.plugin.files import FileRules, described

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
# The methods that are replaced or called here, with their arguments. Only the last two are private.
_LEANED_ON = [
    (FCIL1cNCFileHandler, "get_dataset", ["key", "info"]),
    (FCIL1cNCFileHandler, "get_and_cache_npxr", ["var_name"]),
    (FCIL1cNCFileHandler, "get_channel_measured_group_path", ["channel"]),
    (GEOVariableSegmentYAMLReader, "_load_area_def", ["dsid", "file_handlers", "pad_data"]),
    (GEOVariableSegmentYAMLReader, "_get_empty_segment", ["dim", "idx", "filetype"]),
]


def changed_names() -> list[str]:
    """List the methods that this module leans on, and that Satpy no longer has as it did."""
    return [name for owner, name, known in _LEANED_ON if _arguments(owner, name) != known]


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

    def get_dataset(self, key: Any, info: Any = None) -> xr.DataArray:
        """Load a dataset. Channels and swath numbers are looked up as their pixels are read.

        Args:
            key: The dataset's ``DataID``.
            info: Its entry in the reader's YAML.

        Returns:
            This chunk's part of the dataset; lazy (y, x) for a channel or its swath numbers.
        """
        if key["name"].endswith("_swath_number"):
            return self._swath_numbers(key["name"].removesuffix("_swath_number"), info)
        calibration = getattr(key.get("calibration"), "name", None)
        if calibration in _CONSTANTS:
            return self._calibrated(key, info, _CONSTANTS[calibration])
        return super().get_dataset(key, info)

    def _calibrated(self, key: Any, info: Any, constants: list[str]) -> xr.DataArray:
        """Have Satpy calibrate every count once, up to one beyond the valid ones."""
        group = self.get_channel_measured_group_path(key["name"])
        self.fetch([f"{group}/{name}" for name in _IMAGES + constants])
        path = f"{group}/effective_radiance"
        counts = self.item(path)
        if counts.dtype != np.uint16 or "valid_range" not in counts.attrs:
            return super().get_dataset(key, info)

        items = [counts, *(self.item(f"{group}/{name}") for name in constants)]
        values = [(item.attrs, np.asarray(item.values).tolist()) for item in items]
        chunk = self.filename if constants is _SOLAR else None  # each has its distance to the Sun
        inputs = repr((key, self.clip_negative_radiances, chunk, values))
        if inputs not in self.calibrations:
            every_count = np.arange(int(counts.attrs["valid_range"][1]) + 2)
            self.calibrations[inputs] = self._made_of(path, every_count, key, info)

        table = self.calibrations[inputs]
        times = {name: getattr(self, name) for name in table.attrs["time_parameters"]}
        attrs = table.attrs | self.orbital_param | {"time_parameters": times}
        data = self.pixels(path, table.values)
        return xr.DataArray(data, dims=("y", "x"), attrs=attrs, name="effective_radiance")

    def _swath_numbers(self, channel: str, info: Any) -> xr.DataArray:
        path = self.get_channel_measured_group_path(channel) + "/index_map"
        attrs = self._made_of(path, np.zeros(1), {"name": f"{channel}_index_map"}, info).attrs
        data = self.pixels(path, self._swath_table)
        return xr.DataArray(data, dims=("y", "x"), attrs=attrs, name="index_map")

    def _made_of(self, path: str, values: np.ndarray, key: Any, info: Any) -> xr.DataArray:
        """Give the dataset that Satpy would make if an image held some other ``values``."""
        image = self.item(path)
        self._items[path] = Item(image.attrs, values.shape, image.dtype, values.astype(image.dtype))
        try:
            with np.errstate(all="ignore"):
                return super().get_dataset(key, info)
        finally:
            self._items[path] = image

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

    @cached_property
    def _swath_table(self) -> np.ndarray:
        """The swath number of each index. It is NaN for those that the file does not list."""
        self.fetch(["index", "data/swath_number"])
        index = self.item("index").values
        stored = self.item("data/swath_number")
        known = index < np.iinfo(np.uint16).max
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


def _opens(filename: Any) -> bool:
    try:
        with opened(located(filename)) as file:
            if "data" not in file:
                raise UnreadableFileError(filename, "it holds no FCI data")
    except UnreadableFileError as error:
        warn(f"A chunk counts as missing. {error}")
        return False
    return True


class FCIRules(FileRules):
    """FCI's files come in chunks, and a scene is one repeat cycle."""

    part = "chunk"

    def adapt(self, config: dict[str, Any], *, passes_errors: bool) -> None:
        """Put this package's classes in place of the stock ones, in a reader's own settings.

        Args:
            config: The reader's loaded YAML, which is changed in place.
            passes_errors: Whether unreadable pixels count as missing, instead of raising.
        """
        stock = [
            kind
            for kind in config["file_types"].values()
            if kind.get("file_reader") is FCIL1cNCFileHandler
        ]
        changed = changed_names() if stock else []
        handler: type = PassingFCIFileHandler if passes_errors else FCIFileHandler
        if changed:
            handler = LockedFCIFileHandler
            warn(
                f"This Satpy has changed {', '.join(changed)}, so FCI is read by its own slower "
                "handler, under a lock. Upgrade satpy-relgain."
            )
        elif stock and config["reader"]["reader"] is GEOVariableSegmentYAMLReader:
            config["reader"]["reader"] = FCIReader
        for file_type in stock:
            file_type["file_reader"] = handler

    def is_extra(self, filename: Any) -> bool:
        """Tell whether this is the last file of an FCI repeat cycle, which holds no pixels.

        Args:
            filename: A path or file object.

        Returns:
            Whether its name is that of an FCI Level 1c trailer.
        """
        name = os.path.basename(str(filename))
        return "+FCI-1C-" in name and "-TRAIL-" in name

    def group_name(self, info: dict[str, Any]) -> str | None:
        """Name a file's repeat cycle from the fields of its name; None if it is not FCI's.

        Args:
            info: The fields of the file's name, from ``described``.

        Returns:
            The satellite, coverage, day and cycle number as one string, or None.
        """
        if "repeat_cycle_in_day" not in info or "spacecraft_id" not in info:
            return None
        day, number = info["start_time"], info["repeat_cycle_in_day"]
        return f"MTI{info['spacecraft_id']} {info['coverage']} {day:%Y-%m-%d} cycle {number:04d}"

    def identity(self, info: dict[str, Any]) -> str:
        """Name a chunk, however it was compressed or sent.

        Args:
            info: The fields of the file's name, from ``described``.

        Returns:
            The repeat cycle, file type and chunk number as one string.
        """
        cycle = self.group_name(info)
        if not cycle:
            return super().identity(info)
        return f"{cycle} {info['file_type']} {info.get('count_in_repeat_cycle')}"

    def screen(self, reader: Any, filenames: list[Any], *, passes_errors: bool) -> list[Any]:
        """Refuse files of several repeat cycles, which Satpy would stack into one image.

        Args:
            reader: The Satpy reader.
            filenames: Paths or file objects.
            passes_errors: Whether to drop chunks that do not open, unless none does.

        Returns:
            The files to open, without duplicates.
        """
        chunks = dict(reader.filter_filenames_by_info(described(reader, filenames).items()))
        cycles = {self.group_name(info) for info in chunks.values()} - {None}
        if not cycles:
            return super().screen(reader, filenames, passes_errors=passes_errors)
        if len(cycles) > 1:
            raise RelgainError(
                f"The files mix {len(cycles)} repeat cycles "
                f"({'; '.join(sorted(map(str, cycles))[:3])}). Make one Scene for each."
            )
        sound = {name: info for name, info in chunks.items() if not passes_errors or _opens(name)}
        return sorted(self.without_duplicates(sound or chunks), key=str)

    def fit_keywords(self, reader: Any) -> dict[str, Any]:
        """Leave missing chunks out, instead of padding them.

        Args:
            reader: The Satpy reader.

        Returns:
            ``pad_data=False`` for this package's FCI reader, else no keywords.
        """
        return {"pad_data": False} if isinstance(reader, FCIReader) else {}


RULES = FCIRules()
