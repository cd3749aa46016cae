"""FCI's files: which handler reads them, and one repeat cycle at a time."""

import os
from typing import Any

import xarray as xr
from satpy.readers.core.yaml_reader import GEOVariableSegmentYAMLReader
from satpy.readers.fci_l1c_nc import FCIL1cNCFileHandler

from satpy_relgain.errors import RelgainError, UnreadableFileError, warn
from satpy_relgain.plugin.fci.hdf5 import located, opened
from satpy_relgain.plugin.fci.reader import (
    FCIFileHandler,
    FCIReader,
    PassingFCIFileHandler,
    changed_names,
)
from satpy_relgain.plugin.fci.stock import block_by_block, under_lock
from satpy_relgain.plugin.files import FileRules, described


class LockedFCIFileHandler(FCIL1cNCFileHandler):
    """Satpy's own handler, which reads one block at a time. It leans on no private method."""

    def get_dataset(self, *args: Any, **kwargs: Any) -> xr.DataArray:
        """Load a dataset."""
        return block_by_block(super().get_dataset(*args, **kwargs), under_lock)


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
        """Put this package's classes in place of the stock ones, in a reader's own settings."""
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
        """Tell whether this is the last file of an FCI repeat cycle, which holds no pixels."""
        name = os.path.basename(str(filename))
        return "+FCI-1C-" in name and "-TRAIL-" in name

    def group_name(self, info: dict[str, Any]) -> str | None:
        """Name a file's repeat cycle from the fields of its name; None if it is not FCI's."""
        if "repeat_cycle_in_day" not in info or "spacecraft_id" not in info:
            return None
        day, number = info["start_time"], info["repeat_cycle_in_day"]
        return f"MTI{info['spacecraft_id']} {info['coverage']} {day:%Y-%m-%d} cycle {number:04d}"

    def identity(self, info: dict[str, Any]) -> str:
        """Name a chunk, however it was compressed or sent."""
        cycle = self.group_name(info)
        if not cycle:
            return super().identity(info)
        return f"{cycle} {info['file_type']} {info.get('count_in_repeat_cycle')}"

    def screen(self, reader: Any, filenames: list[Any], *, passes_errors: bool) -> list[Any]:
        """Refuse files of several repeat cycles, which Satpy would stack into one image."""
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
        """Leave missing chunks out, instead of padding them."""
        return {"pad_data": False} if isinstance(reader, FCIReader) else {}


RULES = FCIRules()
