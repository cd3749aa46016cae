"""Make Satpy's FCI reader safe to leave on: thread-safe reads, checked look-ups, and one repeat cycle at a time."""

import inspect
import os
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize
from satpy.readers.core.yaml_reader import GEOVariableSegmentYAMLReader
from satpy.readers.fci_l1c_nc import FCIL1cNCFileHandler

from satpy_relgain.errors import RelgainError, UnreadableFileError, warn
from satpy_relgain.plugin.files import FileRules, described
from satpy_relgain.plugin.hdf5 import Hdf5FileHandler, opened
from satpy_relgain.plugin.remote import readable
from satpy_relgain.plugin.stock import block_by_block, under_lock

_NO_INDEX = 65535


class FCIFileHandler(FCIL1cNCFileHandler, Hdf5FileHandler):
    """Satpy's handler, with its calibration and metadata, on top of h5py."""

    read_together = (
        "effective_radiance",
        "pixel_quality",
        "radiance_unit_conversion_coefficient",
        *(f"radiance_to_bt_conversion_coefficient_{name}" for name in ("wavenumber", "a", "b")),
        *(f"radiance_to_bt_conversion_constant_{name}" for name in ("c1", "c2")),
    )

    def __init__(
        self, filename: Any, filename_info: dict[str, Any], filetype_info: dict[str, Any], **kwargs: Any
    ) -> None:
        super().__init__(filename, filename_info, filetype_info, **kwargs)
        self._tables: dict[str, xr.DataArray] = {}
        with opened(self.file) as file:
            if "data" not in file:
                raise UnreadableFileError(filename, "it holds no FCI data")

    def calibrate(self, data: xr.DataArray, key: Any) -> xr.DataArray:
        """Run Satpy's calibration as one task a chunk, which spares dask a dozen layers for each of the 40."""
        if key["calibration"] == "counts":
            return data
        # Radiance has the dtype and the attributes of every calibration, and one pixel of it is cheap.
        sample = self.calibrate_counts_to_rad(xr.DataArray(np.ones((1, 1), data.dtype), attrs=data.attrs), key)
        name = f"relgain-calibrate-{tokenize(data.data.name, str(key), self.clip_negative_radiances)}"
        stock = partial(self._calibrate_block, attrs=dict(data.attrs), key=key)
        values = data.data.map_blocks(stock, name=name, meta=sample.data[:0, :0])
        return xr.DataArray(values, dims=data.dims, attrs=sample.attrs, name=data.name)

    def _calibrate_block(self, counts: np.ndarray, attrs: dict[str, Any], key: Any) -> np.ndarray:
        return super().calibrate(xr.DataArray(counts, dims=("y", "x"), attrs=attrs), key).values

    def _get_aux_data_lut_vector(self, aux_data_name: str) -> xr.DataArray:
        if aux_data_name not in self._tables:
            self._tables[aux_data_name] = super()._get_aux_data_lut_vector(aux_data_name)
        return self._tables[aux_data_name]

    def _get_dataset_aux_data(self, key: Any, info: dict[str, Any] | None = None) -> xr.DataArray:
        """Look swath numbers up while the index map is read. An index without an entry gives NaN."""
        if not key["name"].endswith("_swath_number"):
            return super()._get_dataset_aux_data(key, info)
        index, numbers = self["index"], self._get_aux_data_lut_vector("swath_number")
        known = (numbers != self["data/swath_number"].attrs.get("_FillValue")).values & (index.values < _NO_INDEX)
        table = np.full(int(index.values[known].max(initial=0)) + 2, np.nan, numbers.dtype)
        table[index.values[known]] = numbers.values[known]
        path = self.get_channel_measured_group_path(key["name"].removesuffix("_swath_number")) + "/index_map"
        attrs = self._set_and_cleanup_attributes(dict(self[path].attrs), key=key, info=info)
        return xr.DataArray(self.looked_up(path, table), dims=("y", "x"), attrs=attrs, name="index_map")


class PassingFCIFileHandler(FCIFileHandler):
    """The same, but pixels that cannot be read count as missing."""

    passes_errors = True


class LockedFCIFileHandler(FCIL1cNCFileHandler):
    """Satpy's own handler, which reads one block at a time. It leans on no private method."""

    def get_dataset(self, *args: Any, **kwargs: Any) -> xr.DataArray:
        """Load a dataset."""
        return block_by_block(super().get_dataset(*args, **kwargs), under_lock)


def _changed_methods() -> list[str]:
    """List the private methods that this module leans on, and that Satpy no longer has in the same form."""
    expected = [
        (FCIL1cNCFileHandler, "_get_aux_data_lut_vector", ["aux_data_name"]),
        (FCIL1cNCFileHandler, "_get_dataset_aux_data", ["key", "info"]),
        (FCIL1cNCFileHandler, "_set_and_cleanup_attributes", ["resattrs", "attrs", "key", "info"]),
        (FCIL1cNCFileHandler, "calibrate", ["data", "key"]),
        (FCIL1cNCFileHandler, "calibrate_counts_to_rad", ["data", "key"]),
        (GEOVariableSegmentYAMLReader, "_load_area_def", ["dsid", "file_handlers", "pad_data"]),
        (GEOVariableSegmentYAMLReader, "_get_empty_segment", ["dim", "idx", "filetype"]),
    ]
    return [name for owner, name, arguments in expected if _arguments(getattr(owner, name, None)) != arguments]


def _arguments(method: Any) -> list[str] | None:
    return list(inspect.signature(method).parameters)[1:] if callable(method) else None


class FCIReader(GEOVariableSegmentYAMLReader):
    """Satpy's reader, with missing chunks of flags padded by zeros instead of NaN cast to an integer."""

    empty_segment: xr.DataArray

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._areas: dict[tuple[Any, ...], Any] = {}

    def _load_area_def(self, dsid: Any, file_handlers: list[Any], pad_data: bool = True) -> Any:
        """Stack the chunks' areas once for each grid, and not again for every channel, flag and swath map."""
        grid = dsid["resolution"], pad_data, *file_handlers
        if grid not in self._areas:
            self._areas[grid] = super()._load_area_def(dsid, file_handlers, pad_data)
        return self._areas[grid]

    def _get_empty_segment(self, **kwargs: Any) -> xr.DataArray:
        if self.empty_segment.dtype == np.uint8:
            self.empty_segment = xr.zeros_like(self.empty_segment)
        return super()._get_empty_segment(**kwargs)


def _opens(filename: Any) -> bool:
    try:
        with opened(readable(filename)) as file:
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
        """Put these classes into a reader's own copy of its configuration, wherever the stock ones stand."""
        stock = [kind for kind in config["file_types"].values() if kind.get("file_reader") is FCIL1cNCFileHandler]
        changed = _changed_methods() if stock else []
        handler: type = PassingFCIFileHandler if passes_errors else FCIFileHandler
        if changed:
            handler = LockedFCIFileHandler
            warn(
                f"This Satpy has changed {', '.join(changed)}, so FCI is read by its own slower handler, under a lock. "
                "Upgrade satpy-relgain."
            )
        elif stock and config["reader"]["reader"] is GEOVariableSegmentYAMLReader:
            config["reader"]["reader"] = FCIReader
        for file_type in stock:
            file_type["file_reader"] = handler

    def is_extra(self, filename: Any) -> bool:
        """Tell whether this is the last file of an FCI repeat cycle, which holds no pixels."""
        name = os.path.basename(str(filename))
        return "+FCI-1C-" in name and "-TRAIL-" in name

    def group_name(self, info: dict[str, Any]) -> str | None:
        """Name the repeat cycle of a file from the fields of its name, or return None if it is not FCI's."""
        if "repeat_cycle_in_day" not in info or "spacecraft_id" not in info:
            return None
        day, number = info["start_time"], info["repeat_cycle_in_day"]
        return f"MTI{info['spacecraft_id']} {info['coverage']} {day:%Y-%m-%d} cycle {number:04d}"

    def identity(self, info: dict[str, Any]) -> str:
        """Name a chunk, however it was compressed or sent."""
        cycle = self.group_name(info)
        return f"{cycle} {info['file_type']} {info.get('count_in_repeat_cycle')}" if cycle else super().identity(info)

    def screen(self, reader: Any, filenames: list[Any], *, passes_errors: bool) -> list[Any]:
        """Refuse files of several repeat cycles, which Satpy would stack into an image taller than the Earth."""
        chunks = dict(reader.filter_filenames_by_info(described(reader, filenames).items()))
        cycles = {self.group_name(info) for info in chunks.values()} - {None}
        if not cycles:
            return super().screen(reader, filenames, passes_errors=passes_errors)
        if len(cycles) > 1:
            raise RelgainError(
                f"The files mix {len(cycles)} repeat cycles ({'; '.join(sorted(map(str, cycles))[:3])}). "
                "Make one Scene for each."
            )
        sound = {name: info for name, info in chunks.items() if not passes_errors or _opens(name)}
        return list(self.without_duplicates(sound or chunks))

    def fit_keywords(self, reader: Any) -> dict[str, Any]:
        """Leave missing chunks out, instead of padding them."""
        return {"pad_data": False} if isinstance(reader, FCIReader) else {}


RULES = FCIRules()
