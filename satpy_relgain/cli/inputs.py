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
from satpy_relgain.plugin.files import described, rules_for
from satpy_relgain.plugin.source import build_reader

TABLE = "table"
_SAME_GRANULE = 10  # seconds between the start times of one granule's files, as in Satpy
_FILE_MODULES = "satpy_relgain.plugin.hdf5", "satpy_relgain.plugin.netcdf"
_NOT_THE_FILE = RelgainError, MemoryError, ImportError, NameError, RecursionError
_OUT_OF_RESOURCES = errno.ENOMEM, errno.ENOSPC, errno.EMFILE
_HDF5 = b"\x89HDF"
T = TypeVar("T")


@dataclass(frozen=True)
class FileGroup:
    """The files of one repeat cycle or granule, under a name that does not depend on paths."""

    name: str
    files: tuple[str, ...]
    counted: frozenset[tuple[str, float]] = frozenset()  # channels and resolutions that need no fit
    periods: tuple[
        tuple[tuple[str, float], int], ...
    ] = ()  # those that the fit so far has, by channel and resolution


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
            path = Path(name).expanduser()
            if path.is_dir():
                paths += sorted(
                    file
                    for file in path.rglob("*")
                    if file.is_file() and not file.name.startswith(".")
                )
            else:
                paths += (
                    [path]
                    if path.exists()
                    else [Path(match) for match in sorted(glob.glob(str(path)))] or [path]
                )
    return list(dict.fromkeys(os.path.abspath(path) for path in paths))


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
    given, files = files, with_members(files)
    found = described(reader, files)
    if not found:
        example = (
            f", such as {given[0]}" + ("" if os.path.exists(given[0]) else ", which does not exist")
            if given
            else ""
        )
        raise RelgainError(
            f"The reader {reader.name} knows none of the {len(files)} file names{example}. "
            "Check --reader and the paths."
        )
    unknown = [
        name
        for name in files
        if name not in found and not rules.is_extra(name) and not archive_of(name)
    ]
    if unknown:
        LOG.warning(
            "Skipped %d file(s) that %s does not know by name: %s",
            len(unknown),
            reader.name,
            ", ".join(unknown[:5]),
        )
    groups: dict[str, list[str]] = defaultdict(list)
    started: dict[str, Any] = {}
    keys = {
        "platform_name",
        "platform_shortname",
        "platform_indicator",
        "mission_id",
        *reader.info.get("group_keys", ()),
    }
    for filename, info in sorted(
        rules.without_duplicates(found).items(),
        key=lambda item: (str(item[1].get("start_time")), item[0]),
    ):
        kind = " ".join(str(info[key]) for key in sorted(keys - {"start_time"}) if key in info)
        time = info.get("start_time")
        if time and (kind not in started or (time - started[kind]).total_seconds() > _SAME_GRANULE):
            started[kind] = time
        name = (
            f"{kind} {started[kind]:%Y-%m-%d %H:%M:%S}".strip()
            if time
            else os.path.basename(filename)
        )
        groups[rules.group_name(info) or name].append(filename)
    return [FileGroup(name, tuple(members)) for name, members in groups.items()]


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


def check_not_input(target: str | Path, inputs: Iterable[str]) -> None:
    """Refuse to write over an input file, under whatever name."""
    if os.path.exists(target) and any(
        os.path.exists(name) and os.path.samefile(name, target) for name in inputs
    ):
        raise RelgainError(
            f"{target} is one of the input files, which are never replaced. Choose another "
            "--output."
        )
