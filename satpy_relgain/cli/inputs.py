"""From the command's arguments to repeat cycles or granules."""

import argparse
import errno
import glob
import hashlib
import itertools
import os
import traceback
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, TypeVar

import h5py

from satpy_relgain.cli.archives import archive_of, unpacked, with_members
from satpy_relgain.cli.text import read_lines
from satpy_relgain.errors import LOG, RelgainError, UnreadableFileError
from satpy_relgain.options import Options
from satpy_relgain.plugin.files import FileRules, described, rules_for
from satpy_relgain.plugin.source import build_reader

TABLE = "table"
_SAME_GRANULE = 10  # seconds between the start times of one granule's files, as in Satpy
_PLATFORM_FIELDS = "platform_name", "platform_shortname", "platform_indicator", "mission_id"
_MOST_NAMED = 5
_FILE_MODULES = "satpy_relgain.plugin.hdf5", "satpy_relgain.plugin.netcdf"
_NOT_THE_FILE = RelgainError, MemoryError, ImportError, NameError, RecursionError
_OUT_OF_RESOURCES = errno.ENOMEM, errno.ENOSPC, errno.EMFILE
_HDF5 = b"\x89HDF"
T = TypeVar("T")


@dataclass(frozen=True)
class FileGroup:
    """The files of one repeat cycle or granule.

    Attributes:
        name: A name that does not depend on paths.
        files: Their paths.
        counted: The channels, each with its resolution, that need no fit.
        periods: The period that the fit so far has, for each channel and resolution.
    """

    name: str
    files: tuple[str, ...]
    counted: frozenset[tuple[str, float]] = frozenset()
    periods: tuple[tuple[tuple[str, float], int], ...] = ()


def given_options(args: argparse.Namespace) -> dict[str, Any]:
    """Collect the options that were typed."""
    return {
        field.name: value
        for field in fields(Options)
        if (value := getattr(args, field.name, None)) is not None
    }


def expand(arguments: Iterable[str]) -> list[str]:
    """Turn files, folders, patterns and ``@LIST`` files into absolute paths, each once."""
    paths: list[Path] = []
    for argument in arguments:
        listed = argument.startswith("@") and not Path(argument).exists()
        for name in _listed(argument[1:]) if listed else [argument]:
            paths += _matches(Path(name).expanduser())
    return list(dict.fromkeys(os.path.abspath(path) for path in paths))


def _matches(path: Path) -> list[Path]:
    """List a folder's files or a pattern's. A path that matches nothing is kept, to be reported."""
    if path.is_dir():
        files = filter(Path.is_file, path.rglob("*"))
        return sorted(file for file in files if not file.name.startswith("."))
    if path.exists():
        return [path]
    return [Path(match) for match in sorted(glob.glob(str(path)))] or [path]


def _listed(path: str) -> list[str]:
    lines = [line.strip() for line in read_lines(path)]
    return [
        line[1:-1] if line[0] == line[-1] in "\"'" else line
        for line in lines
        if line and line[0] != "#"
    ]


def group_files(reader_name: str, files: list[str]) -> list[FileGroup]:
    """Sort files into repeat cycles or granules, and report those that the reader rejects."""
    reader = build_reader(reader_name, {})
    rules = rules_for(reader.info)
    found = rules.without_duplicates(_known_files(reader, rules, files))
    keys = sorted({*_PLATFORM_FIELDS, *reader.info.get("group_keys", ())} - {"start_time"})

    groups: dict[str, list[str]] = defaultdict(list)
    started: dict[str, Any] = {}
    for filename in sorted(found, key=lambda name: (str(found[name].get("start_time")), name)):
        info = found[filename]
        name = os.path.basename(filename)
        if time := info.get("start_time"):
            kind = " ".join(str(info[key]) for key in keys if key in info)
            if kind not in started or (time - started[kind]).total_seconds() > _SAME_GRANULE:
                started[kind] = time
            name = f"{kind} {started[kind]:%Y-%m-%d %H:%M:%S}".strip()
        groups[rules.group_name(info) or name].append(filename)
    return [FileGroup(name, tuple(members)) for name, members in groups.items()]


def _known_files(reader: Any, rules: FileRules, given: list[str]) -> dict[str, dict[str, Any]]:
    """Give the fields of each name that the reader knows, inside zip files too."""
    files = with_members(given)
    found = described(reader, files)
    if not found:
        example = f", such as {given[0]}" if given else ""
        if given and not os.path.exists(given[0]):
            example += ", which does not exist"
        raise RelgainError(
            f"The reader {reader.name} knows none of the {len(files)} file names{example}. "
            "Check --reader and the paths."
        )
    others = [name for name in files if name not in found]
    unknown = [name for name in others if not rules.is_extra(name) and not archive_of(name)]
    if unknown:
        LOG.warning(
            "Skipped %d file(s) that %s does not know by name: %s",
            len(unknown),
            reader.name,
            ", ".join(unknown[:_MOST_NAMED]),
        )
    return found


def skipping_unreadable(
    work: Callable[[list[str]], T], group: FileGroup
) -> tuple[T | None, list[str]]:
    """Do ``work`` on the readable files of a group.

    Return its result, if any, and a note on each file left out.
    """
    files = list(group.files)
    notes: list[str] = []
    while files:
        local: dict[str, str] = {}
        try:
            with unpacked(files) as local:
                for filename in local:
                    _probe(filename)
                return work(list(local)), notes
        except UnreadableFileError as error:
            name = local.get(str(error.filename), str(error.filename))
            notes.append(str(UnreadableFileError(name, error.args[1])))
            files = [other for other in files if other != name] if name in files else []
        except Exception as error:
            if not _comes_from_a_file(error):
                raise
            return None, [*notes, f"Cannot read {group.name} ({', '.join(files[:3])}): {error!r}"]
    return None, notes


def _comes_from_a_file(error: Exception) -> bool:
    """Tell a damaged file, on which readers raise anything, from a fault of code or machine."""
    if isinstance(error, _NOT_THE_FILE) or getattr(error, "errno", None) in _OUT_OF_RESOURCES:
        return False
    frames = traceback.walk_tb(error.__traceback__)
    innermost_first = [frame.f_globals.get("__name__", "") for frame, _ in frames][::-1]
    if innermost_first[0] in _FILE_MODULES:
        return True
    # Beyond the last of this package's frames, a reader or a file's library must have been at work.
    beyond = itertools.takewhile(lambda name: not name.startswith("satpy_relgain"), innermost_first)
    return any(not name.startswith(("numpy", "scipy")) for name in beyond)


def _probe(filename: str) -> None:
    """Notice a missing, empty or truncated file before it costs its whole group."""
    try:
        with open(filename, "rb") as stream:
            start = stream.read(len(_HDF5))
            if not start:
                raise OSError("it has no bytes")
            if start == _HDF5:
                h5py.File(stream).close()
    except OSError as error:
        raise UnreadableFileError(filename, error) from error


def digest(*paths: str) -> str:
    """Name files by their content."""
    total = hashlib.sha256()
    for path in paths:
        with open(path, "rb") as stream:
            total.update(hashlib.file_digest(stream, "sha256").digest())
    return total.hexdigest()[:16]
