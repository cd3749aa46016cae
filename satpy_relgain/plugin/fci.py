"""Make Satpy's FCI reader safe to leave on: thread-safe reads, checked look-ups, and one repeat cycle at a time."""

import os
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize
from satpy.readers.core.yaml_reader import GEOVariableSegmentYAMLReader
from satpy.readers.fci_l1c_nc import AUX_DATA, FCIL1cNCFileHandler

from satpy_relgain.errors import LOG, RelgainError, UnreadableFileError
from satpy_relgain.plugin.files import FileRules
from satpy_relgain.plugin.hdf5 import Hdf5FileHandler, opened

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
        with opened(filename) as file:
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
        known = (numbers != self[AUX_DATA["swath_number"]].attrs.get("_FillValue")).values & (index.values < _NO_INDEX)
        table = np.full(int(index.values[known].max(initial=0)) + 2, np.nan, numbers.dtype)
        table[index.values[known]] = numbers.values[known]
        path = self.get_channel_measured_group_path(key["name"].removesuffix("_swath_number")) + "/index_map"
        attrs = self._set_and_cleanup_attributes(dict(self[path].attrs), key=key, info=info)
        return xr.DataArray(self.looked_up(path, table), dims=("y", "x"), attrs=attrs, name="index_map")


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


class FCIRules(FileRules):
    """FCI's files come in chunks, and a scene is one repeat cycle."""

    def adapt(self, config: dict[str, Any]) -> None:
        """Put these classes into a reader's own copy of its configuration, wherever the stock ones stand."""
        for file_type in config["file_types"].values():
            if file_type.get("file_reader") is FCIL1cNCFileHandler:
                file_type["file_reader"] = FCIFileHandler
                if config["reader"]["reader"] is GEOVariableSegmentYAMLReader:
                    config["reader"]["reader"] = FCIReader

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

    def screen(self, reader: Any, filenames: list[Any]) -> list[Any]:
        """Refuse files of several repeat cycles, and keep the last made of any chunk that comes twice.

        Satpy would stack them all into an image that is taller than the Earth.
        """
        latest: dict[tuple[str, int], Any] = {}
        cycles = set()
        for file_type, described in reader.sorted_filetype_items():
            items = reader.filter_filenames_by_info(reader.filename_items_for_filetype(set(filenames), described))
            for filename, info in sorted(items, key=lambda item: (str(item[1].get("processing_time")), str(item[0]))):
                if described.get("file_reader") is not FCIFileHandler:
                    continue
                cycles.add(self.group_name(info))
                chunk = file_type, info["count_in_repeat_cycle"]
                if chunk in latest:
                    LOG.warning("%s is left out, because %s holds the same chunk.", latest[chunk], filename)
                latest[chunk] = filename
        if len(cycles) > 1:
            raise RelgainError(
                f"The files mix {len(cycles)} repeat cycles ({'; '.join(sorted(map(str, cycles))[:3])}). "
                "Make one Scene for each."
            )
        return list(latest.values()) if cycles else filenames

    def fit_keywords(self, reader: Any) -> dict[str, Any]:
        """Leave missing chunks out, instead of padding them."""
        return {"pad_data": False} if isinstance(reader, FCIReader) else {}


RULES = FCIRules()
