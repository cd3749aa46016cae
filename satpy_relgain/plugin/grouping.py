"""Find the reader for some files, and sort them into scenes as Satpy does."""

import datetime as dt
import os
import re
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import yaml
from satpy.readers.core.config import configs_for_reader
from satpy.readers.core.grouping import group_files
from satpy.readers.core.yaml_reader import FileYAMLReader

from satpy_relgain.errors import LOG, RelgainError
from satpy_relgain.plugin import cubes, tables
from satpy_relgain.plugin.cubes.reader import cube_at
from satpy_relgain.plugin.files import MADE, rules_for

_FILE_TYPES = re.compile(r"^file_types:.*?(?=^\w|\Z)", re.MULTILINE | re.DOTALL)
_TITLES = re.compile(r"^  (?:name|short_name|long_name|description):(.*)", re.MULTILINE)
_TEXT_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)  # which builds no objects
_ANY_PICTURE = "generic_image"
# The fields of a name that say its satellite. The first four are also in a scene's name.
_NAMED_PLATFORM = "platform_name", "platform_shortname", "platform_indicator", "mission_id"
_PLATFORM = *_NAMED_PLATFORM, "platform_id", "platform_short_name", "platform", "satid", "satellite"

Fields = dict[str, Any]


def scenes_of(reader: Any, files: dict[str, Fields]) -> dict[str, list[str]]:
    """Sort files into scenes with Satpy's ``group_files``.

    Satpy alone would join two satellites' files of one time, and all files whose names have no
    start time. So it gets one satellite at a time, and whichever time the names do have.

    Args:
        reader: The Satpy reader.
        files: The fields of each file's name.

    Returns:
        The files of each scene, by a name that does not depend on their folder, oldest first.
    """
    rules, scenes, parts = rules_for(reader.info), defaultdict(list), defaultdict(list)
    usual = tuple(reader.info.get("group_keys", ["start_time"]))
    platform = [key for key in _PLATFORM if all(key in info for info in files.values())]
    for name, info in sorted(files.items(), key=lambda item: (_when(item[1]), item[0])):
        if own := rules.group_name(info):
            scenes[own].append(name)
        else:
            keys = usual if usual[0] in info else tuple(_times(info))[:1]
            parts[keys, *(info[key] for key in platform)].append(name)

    for (keys, *_), names in parts.items():
        keys = tuple(key for key in keys if all(key in files[name] for name in names))
        with warnings.catch_warnings(action="ignore"):
            found = group_files(names, reader.name, group_keys=keys) if keys else []
        groups = [sorted(members) for group in found for members in group.values()]
        for members in groups or _undated(names, files):
            name = _scene_name(members, files, usual)
            scenes[f"{name} in {os.path.dirname(members[0])}" if name in scenes else name] = members
    return dict(sorted(scenes.items(), key=lambda item: _when(files[item[1][0]])))


def _times(info: Fields) -> dict[str, Any]:
    """Give the times in a name: first the start, and last those at which the file was made."""
    times = {key: value for key, value in info.items() if isinstance(value, dt.date)}
    sensed = {key: value for key, value in times.items() if key not in MADE}
    return dict(sorted((sensed or times).items(), key=lambda item: "start" not in item[0]))


def _when(info: Fields) -> list[str]:
    return [time.isoformat() for time in _times(info).values()]


def _undated(names: list[str], files: dict[str, Fields]) -> list[list[str]]:
    """Join files without any time if they lie together, and agree in the fields that all have."""
    shared = set.intersection(*(set(files[name]) for name in names)) - {"file_type", "words"}
    groups = defaultdict(list)
    for name in names:
        groups[os.path.dirname(name), *(files[name][key] for key in sorted(shared))].append(name)
    return list(groups.values())


def _scene_name(members: list[str], files: dict[str, Fields], usual: tuple[str, ...]) -> str:
    """Name a scene as coefficient files list it among their sources."""
    info = min((files[name] for name in members), key=lambda info: str(info.get("start_time")))
    if not info.get("start_time"):
        return os.path.basename(members[0])
    kind = [
        str(info[key]) for key in sorted({*_NAMED_PLATFORM, *usual} - {"start_time"}) if key in info
    ]
    return " ".join([*kind, f"{info['start_time']:%Y-%m-%d %H:%M:%S}"])


def find_reader(files: list[str]) -> str:
    """Name the one reader that knows the files, without importing any, or say what to pass.

    Args:
        files: The input paths.

    Returns:
        The name of a Satpy reader, "spectral_cube" or "table".
    """
    names = _one_of_each_form(files)
    texts = {
        Path(paths[0]).stem: [Path(path).read_text("utf-8", "replace") for path in paths]
        for paths in configs_for_reader()
    }
    matched = {
        reader: _matching(names, texts[reader]) for reader in sorted(set(texts) - {"relgain"})
    }
    known = {reader: matches for reader, matches in matched.items() if matches}
    # Pictures and tables may lie beside any product, and so may the files that two products share.
    if len(known) > 1:
        known.pop(_ANY_PICTURE, None)
    if set(known) <= {_ANY_PICTURE} and _hold_a_cube(names):
        return cubes.NAME
    if not known and any(Path(name).suffix.lower() in tables.SUFFIXES for name in names):
        return tables.NAME
    known = {
        reader: matches
        for reader, matches in known.items()
        if not any(set(matches) < set(others) for others in known.values())
    }
    if len({frozenset(matches) for matches in known.values()}) == 1:
        fields = [info for matches in known.values() for info in matches.values()]
        known = {one: known[one] for one in known if _names_platform(texts[one], fields)} or known
    if len(known) != 1:
        raise RelgainError(_several(known) if known else _none(files))
    (reader,) = known
    LOG.info("The files are read with %s.", reader)
    return reader


def _names_platform(texts: list[str], fields: list[Fields]) -> bool:
    """Tell whether a reader's name or description has every satellite of some files' names."""
    title = " ".join(_TITLES.findall("\n".join(texts))).replace("-", "").upper()
    named = {str(info[key]) for info in fields for key in _PLATFORM if key in info}
    named = {one.replace("-", "").upper() for one in named if len(one) > 2}
    return bool(named) and all(one in title for one in named)


def _hold_a_cube(names: set[str]) -> bool:
    """Tell whether any file is a cube's. If none is, but one was refused, that is the error."""
    refusals = []
    for name in sorted(names):
        try:
            if cube_at(name):
                return True
        except RelgainError as refusal:
            refusals.append(refusal)
    if refusals:
        raise refusals[0]
    return False


def _one_of_each_form(files: list[str]) -> set[str]:
    """Keep one of the names that differ in their digits alone, and not in their first word."""
    forms = {}
    for name in sorted(files, reverse=True):
        first, _, rest = re.sub(r"[._-]", " ", os.path.basename(name)).partition(" ")
        forms[first if rest else "", re.sub(r"\d", "0", name)] = name
    return set(forms.values())


def _file_types(text: str) -> dict[str, Any]:
    """Parse that section of a reader's YAML alone if it can be, as the datasets take seconds."""
    for part in (*_FILE_TYPES.findall(text), text if "file_types" in text else "{}"):
        try:
            return dict(yaml.load(part, _TEXT_LOADER).get("file_types") or {})
        except yaml.YAMLError:
            continue
    return {}


def _matching(names: set[str], texts: list[str]) -> dict[str, Fields]:
    """Give the fields of the names that a reader knows, from the texts of its YAML files."""
    types = {name: kind for text in texts for name, kind in _file_types(text).items()}
    lists = [kind.get("file_patterns", []) for kind in types.values() if isinstance(kind, dict)]
    patterns = {"file_patterns": [pattern for own in lists for pattern in own]}
    try:
        return dict(FileYAMLReader.filename_items_for_filetype(set(names), patterns))
    except (KeyError, ValueError):  # a pattern that Satpy cannot use either
        return {}


def _several(known: dict[str, dict[str, Fields]]) -> str:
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
