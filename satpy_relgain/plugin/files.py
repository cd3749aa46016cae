"""How a sensor's files are selected, grouped and opened.

Most sensors need nothing but what Satpy does.
"""

import datetime as dt
import filecmp
import os
import re
from collections.abc import Iterable, Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import xarray as xr

from satpy_relgain.errors import LOG
from satpy_relgain.sensors import sensor_of

MADE = (
    "creation_time",
    "processing_time",
    "production_time",
    "generation_time",
    "creation_date",
    "processing_date",
    "product_creation_time",
    "creation_timestamp",
    "prod_time",
    "prod_date",
)
# The fields that number a product's version, whatever a reader calls them.
_VERSION = re.compile("version|^collection(_number|_id)?$|baseline|revision|^release$")
# Further fields in which two deliveries of the same data may differ.
_DELIVERY = {"suffix", "timeliness", "creator", "source", "centre", "platform_mode", "order_id"}
# In a file pattern: a field, the extensions, and the mark of a quick version.
_NO_PRODUCT = re.compile(r"\{[^}]*\}|(\.[a-z0-9]{2,4})+$|nrt")


class FileRules:
    """Satpy's own ways. A sensor's record may name a module whose ``RULES`` replace them."""

    part = "data"

    def adapt(self, config: dict[str, Any], *, passes_errors: bool) -> None:
        """Change a reader's own copy of its configuration.

        Args:
            config: The reader's loaded YAML, which is changed in place.
            passes_errors: Whether ``on_error`` is "pass".
        """

    def is_extra(self, filename: Any) -> bool:
        """Tell whether a file belongs to the product, although it is never read.

        Args:
            filename: A path or file object.

        Returns:
            False, unless a sensor's rules say otherwise.
        """
        return False

    def group_name(self, info: dict[str, Any]) -> str | None:
        """Name a file's scene from the fields of its name, or leave that to its start time.

        Args:
            info: The fields of the file's name, from ``described``.

        Returns:
            None, unless a sensor's rules give a name.
        """
        return None

    def identity(self, info: dict[str, Any]) -> str:
        """Say what a file holds, in the same way for every copy and version of those data.

        Args:
            info: The fields of the file's name, from ``described``.

        Returns:
            The fields as a string. If they hold a sensing time, those of production time, version
            and delivery are left out.
        """
        ignored = {*MADE, *_DELIVERY, *filter(_VERSION.search, info)} if _is_dated(info) else ()
        return str(sorted((key, value) for key, value in info.items() if key not in ignored))

    def screen(self, reader: Any, filenames: list[Any], *, passes_errors: bool) -> list[Any]:
        """Choose the files that make one scene.

        Args:
            reader: The Satpy reader.
            filenames: Paths or file objects.
            passes_errors: Whether ``on_error`` is "pass". Only a sensor's own rules use it.

        Returns:
            The files without duplicates. Those that the reader does not know are kept.
        """
        known = described(reader, filenames)
        kept = self.without_duplicates(known)
        return [filename for filename in filenames if filename in kept or filename not in known]

    def without_duplicates(self, files: dict[Any, dict[str, Any]]) -> dict[Any, dict[str, Any]]:
        """Keep one file of the same data: a standard one before a quick one, then the latest.

        Satpy would stack them into an image of twice the height.

        Args:
            files: The fields of each file's name, from ``described``.

        Returns:
            The entries that are kept. Names without a sensing time are duplicates only if the
            files' bytes are equal.
        """
        best: dict[str, Any] = {}
        kept = dict(files)
        for filename in sorted(files, key=lambda filename: _rank(filename, files[filename])):
            identity = self.identity(files[filename])
            earlier, best[identity] = best.get(identity), filename
            if earlier and (_is_dated(files[filename]) or _is_copy(earlier, filename)):
                LOG.warning(
                    "%s is left out, because %s holds the same %s.", earlier, filename, self.part
                )
                del kept[earlier]
        return kept

    def flags(self, reader: Any, key: Any) -> xr.Variable | None:
        """Read a channel's quality flags, if its files have some that the reader cannot load.

        Args:
            reader: The Satpy reader.
            key: The channel's ``DataID``.

        Returns:
            The flags (y, x), or None, which is the default.
        """
        return None

    def fit_keywords(self, reader: Any) -> dict[str, Any]:
        """Give the keywords with which data are best loaded for a fit.

        Args:
            reader: The Satpy reader.

        Returns:
            Keywords for the reader's ``load``; none by default.
        """
        return {}


def described(reader: Any, filenames: Iterable[Any]) -> dict[Any, dict[str, Any]]:
    """Give the fields of the name of each file that a reader knows.

    With them come its ``file_type``, and the fixed ``words`` of its pattern, which may be all that
    tells two products apart.

    Args:
        reader: The Satpy reader.
        filenames: Paths or file objects.

    Returns:
        The fields by file. Files that match no pattern are left out.
    """
    filenames, found = set(filenames), {}
    for kind, file_type in reader.sorted_filetype_items():
        left = set(filenames)
        for pattern in file_type["file_patterns"]:
            words = re.findall("[a-z0-9]{2,}", _NO_PRODUCT.sub(" ", pattern.lower()))
            matches = reader.filename_items_for_filetype(set(left), {"file_patterns": [pattern]})
            for filename, info in matches:
                found[filename] = {**info, "file_type": kind, "words": words}
                left.remove(filename)
    return found


def _is_dated(info: dict[str, Any]) -> bool:
    """Tell whether a name says when the data were sensed. If not, it may be used again."""
    return any(isinstance(value, dt.date) for key, value in info.items() if key not in MADE)


def _is_copy(first: Any, second: Any) -> bool:
    is_local = all(
        isinstance(name, str | Path) and os.path.isfile(name) for name in (first, second)
    )
    return is_local and filecmp.cmp(first, second, shallow=False)


def _rank(filename: Any, info: dict[str, Any]) -> tuple[Any, ...]:
    hasty = info.get("timeliness") == "NR" or "NRT" in os.path.basename(str(filename))
    fields = [str(info.get(key, "")) for key in (*sorted(filter(_VERSION.search, info)), *MADE)]
    version = [
        re.sub(r"\d+", lambda number: number[0].zfill(9), field) for field in fields
    ]  # 10 follows 9
    return not hasty, version, str(filename)


def rules_for(reader_info: Mapping[str, Any]) -> FileRules:
    """Find the rules for the sensor of a reader.

    Args:
        reader_info: The "reader" section of its YAML, which names the sensors.

    Returns:
        The sensor's own rules, or else the default ones.
    """
    module = sensor_of(reader_info).files
    return import_module(module).RULES if module else FileRules()
