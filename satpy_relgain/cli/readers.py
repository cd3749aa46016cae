"""Find Satpy's reader for some files by their names, without importing any reader."""

import os
import re
from pathlib import Path
from typing import Any

import yaml
from satpy.readers.core.config import configs_for_reader
from satpy.readers.core.yaml_reader import FileYAMLReader

from satpy_relgain.cli.inputs import TABLE, with_members
from satpy_relgain.errors import LOG, RelgainError

_FILE_TYPES = re.compile(r"^file_types:.*?(?=^\w|\Z)", re.MULTILINE | re.DOTALL)
_TEXT_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)  # which builds no objects
_ANY_PICTURE = "generic_image"
_TABLES = ".csv", ".tsv"


def find_reader(files: list[str]) -> str:
    """Name the one reader that knows the files, or say what to pass."""
    names = _one_of_each_form(with_members(files))
    known = {
        reader: matches
        for reader, patterns in _patterns().items()
        if (matches := _matching(names, patterns))
    }
    # Pictures and tables may lie beside any product, and so may the files that two products share.
    if len(known) > 1:
        known.pop(_ANY_PICTURE, None)
    if not known and (tables := {name for name in names if Path(name).suffix.lower() in _TABLES}):
        known = {TABLE: tables}
    known = {
        reader: matches
        for reader, matches in known.items()
        if not any(matches < others for others in known.values())
    }
    if len(known) != 1:
        raise RelgainError(_several(known) if known else _none(files))
    (reader,) = known
    LOG.info("The files are read with %s.", reader)
    return reader


def _one_of_each_form(files: list[str]) -> set[str]:
    """Keep one of the names that differ in their digits alone, and not in their first word."""
    forms = {}
    for name in sorted(files, reverse=True):
        first, _, rest = re.sub(r"[._-]", " ", os.path.basename(name)).partition(" ")
        forms[first if rest else "", re.sub(r"\d", "0", name)] = name
    return set(forms.values())


def _patterns() -> dict[str, list[str]]:
    """Read the file patterns of every reader, the user's own too."""
    patterns = {}
    for paths in configs_for_reader():
        types: dict[str, Any] = {}
        for path in paths:
            types |= _file_types(Path(path))
        listed = [
            kind.get("file_patterns", []) for kind in types.values() if isinstance(kind, dict)
        ]
        patterns[Path(paths[0]).stem] = [pattern for own in listed for pattern in own]
    return {reader: own for reader, own in sorted(patterns.items()) if reader != "relgain"}


def _file_types(path: Path) -> dict[str, Any]:
    """Parse that section alone if it stands by itself, as the datasets take seconds."""
    text = path.read_text(encoding="utf-8", errors="replace")
    for part in (*_FILE_TYPES.findall(text), text if "file_types" in text else "{}"):
        try:
            return dict(yaml.load(part, _TEXT_LOADER).get("file_types") or {})
        except yaml.YAMLError:
            continue
    return {}


def _matching(names: set[str], patterns: list[str]) -> set[str]:
    try:
        items = FileYAMLReader.filename_items_for_filetype(set(names), {"file_patterns": patterns})
        return {name for name, _ in items}
    except (KeyError, ValueError):  # a pattern that Satpy cannot use either
        return set()


def _several(known: dict[str, set[str]]) -> str:
    listed = "".join(
        f"\n  --reader {reader}, for {os.path.basename(min(matches))}"
        for reader, matches in known.items()
    )
    return f"The files fit several readers. Give those of one instrument, or pass one of:{listed}"


def _none(files: list[str]) -> str:
    if not files:
        return "There are no files. Check the paths."
    if not os.path.exists(files[0]):
        return f"No reader knows {files[0]}, which does not exist. Check the paths."
    return (
        f"No reader knows the names of these files, such as {files[0]}. Satpy needs the names that "
        "the provider gave them. For spectra in text files, pass --reader table."
    )
