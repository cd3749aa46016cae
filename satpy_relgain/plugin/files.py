"""How a sensor's files are selected, grouped and opened.

Most sensors need nothing but what Satpy does.
"""

import os
from collections.abc import Iterable, Mapping
from importlib import import_module
from typing import Any

from satpy_relgain.errors import LOG
from satpy_relgain.sensors import sensor_of

_MADE = ("creation_time", "processing_time", "production_time", "creation_date")
_COLLECTION = ("collection", "collection_number")
_VERSION_FIELDS = {
    *_MADE,
    *_COLLECTION,
    "suffix",
    "timeliness",
    "creator",
    "source",
    "centre",
    "platform_mode",
}


class FileRules:
    """Satpy's own ways. A sensor's record may name a module whose ``RULES`` replace them."""

    part = "data"

    def adapt(self, config: dict[str, Any], *, passes_errors: bool) -> None:
        """Change a reader's own copy of its configuration."""

    def is_extra(self, filename: Any) -> bool:
        """Tell whether a file belongs to the product, although it is never read."""
        return False

    def group_name(self, info: dict[str, Any]) -> str | None:
        """Name a file's scene from the fields of its name, or leave that to its start time."""
        return None

    def identity(self, info: dict[str, Any]) -> str:
        """Say what a file holds, in the same way for every copy and version of those data."""
        if "start_time" not in info:  # such names say too little of what they hold
            return str(id(info))
        fields = [(key, value) for key, value in info.items() if key not in _VERSION_FIELDS]
        return str(sorted(fields))

    def screen(self, reader: Any, filenames: list[Any], *, passes_errors: bool) -> list[Any]:
        """Choose the files that make one scene."""
        known = described(reader, filenames)
        kept = self.without_duplicates(known)
        return [filename for filename in filenames if filename in kept or filename not in known]

    def without_duplicates(self, files: dict[Any, dict[str, Any]]) -> dict[Any, dict[str, Any]]:
        """Keep one file of the same data: a standard one before a quick one, then the latest.

        Satpy would stack them into an image of twice the height.
        """
        best: dict[str, Any] = {}
        for filename in sorted(files, key=lambda filename: _rank(filename, files[filename])):
            identity = self.identity(files[filename])
            if identity in best:
                LOG.warning(
                    "%s is left out, because %s holds the same %s.",
                    best[identity],
                    filename,
                    self.part,
                )
            best[identity] = filename
        return {filename: files[filename] for filename in best.values()}

    def fit_keywords(self, reader: Any) -> dict[str, Any]:
        """Give the keywords with which data are best loaded for a fit."""
        return {}


def described(reader: Any, filenames: Iterable[Any]) -> dict[Any, dict[str, Any]]:
    """Give the fields of the name of each file that a reader knows, with its ``file_type``."""
    filenames = set(filenames)
    return {
        filename: {**info, "file_type": kind}
        for kind, file_type in reader.sorted_filetype_items()
        for filename, info in reader.filename_items_for_filetype(set(filenames), file_type)
    }


def _rank(filename: Any, info: dict[str, Any]) -> tuple[Any, ...]:
    hasty = info.get("timeliness") == "NR" or "NRT" in os.path.basename(str(filename))
    version = [str(info.get(key, "")).zfill(4) for key in (*_COLLECTION, *_MADE)]
    return not hasty, version, str(filename)


def rules_for(reader_info: Mapping[str, Any]) -> FileRules:
    """Find the rules for the sensor of a reader."""
    module = sensor_of({"sensor": reader_info.get("sensors")}).files
    return import_module(module).RULES if module else FileRules()
