"""From the command's arguments, lists and zip files to repeat cycles or granules.

EUMETSAT's Data Store delivers repeat cycles as zip files. A member is named ``archive.zip/member``.
"""

import argparse
import codecs
import errno
import glob
import hashlib
import itertools
import os
import re
import shutil
import tempfile
import traceback
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, fields
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

import h5py

from satpy_relgain.errors import LOG, RelgainError, UnreadableFileError, listed
from satpy_relgain.options import Options
from satpy_relgain.pipeline import record
from satpy_relgain.pipeline.state import CURRENT
from satpy_relgain.plugin import cubes
from satpy_relgain.plugin.cubes.reader import cube_at
from satpy_relgain.plugin.files import FileRules, described, rules_for
from satpy_relgain.plugin.source import build_reader

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]

TABLE = "table"
_SAME_GRANULE = 10  # seconds between the start times of one granule's files, as in Satpy
_PLATFORM_FIELDS = "platform_name", "platform_shortname", "platform_indicator", "mission_id"
_FILE_MODULES = "satpy_relgain.plugin.fci.hdf5", "satpy_relgain.plugin.fci.netcdf"
_NOT_THE_FILE = RelgainError, MemoryError, ImportError, NameError, RecursionError
_OUT_OF_RESOURCES = errno.ENOMEM, errno.ENOSPC, errno.EMFILE
_HDF5 = b"\x89HDF"
_SAMPLED_BYTES = 2**22
T = TypeVar("T")


def read_lines(path: str | Path) -> list[str]:
    """Decode a file by its byte-order mark, or else as UTF-8, and split it at any line ending."""
    return read_text(path)[0]


def read_text(path: str | Path, fallback: str | None = None) -> tuple[list[str], str]:
    """Give a file's lines and its encoding.

    One that has no mark and is not UTF-8 may be in the ``fallback``.
    """
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise RelgainError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if content.startswith(codecs.BOM_UTF8):
        encoding = "utf-8-sig"
    elif fallback and encoding == "utf-8" and content.decode(errors="ignore").encode() != content:
        encoding = fallback
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise RelgainError(
            f"Line {line} of {path} is not in the encoding {encoding}. Save the file as UTF-8."
        ) from None
    if "\0" in text:
        raise RelgainError(
            f"{path} is not text, or is UTF-16 without a byte-order mark. Save it as UTF-8."
        )
    text = text.replace("\ufeff", "").rstrip("\x1a")
    return re.split(r"\r\n|\r|\n", text), encoding


def with_members(files: list[str]) -> list[str]:
    """Replace each zip file by its members."""
    names = []
    for name in files:
        if not _is_archive(Path(name)):
            names.append(name)
            continue
        try:
            with zipfile.ZipFile(name) as archive:
                names += [f"{name}/{member}" for member in archive.namelist() if _is_plain(member)]
        except (OSError, zipfile.BadZipFile) as error:
            LOG.warning("Skipped. %s", UnreadableFileError(name, error))
    return names


def archive_of(name: str) -> Path | None:
    """Give the zip file that a name lies in, if any."""
    return next(filter(_is_archive, Path(name).parents), None)


@contextmanager
def unpacked(names: list[str]) -> Iterator[dict[str, str]]:
    """Copy members to a temporary folder. Give each local path with the name that it stands for."""
    with ExitStack() as stack:
        folder, local = None, {}
        for name in names:
            archive = archive_of(name)
            if archive is None:
                local[name] = name
                continue
            folder = folder or Path(
                stack.enter_context(tempfile.TemporaryDirectory(prefix="relgain-"))
            )
            member = Path(name).relative_to(archive)
            _extract(archive, member.as_posix(), folder / member)
            local[str(folder / member)] = name
        yield local


def _extract(archive: Path, member: str, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        with (
            zipfile.ZipFile(archive) as source,
            source.open(member) as stream,
            target.open("wb") as copy,
        ):
            shutil.copyfileobj(stream, copy)
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError) as error:
        raise UnreadableFileError(f"{archive}/{member}", error) from error


def _is_archive(path: Path) -> bool:
    return path.suffix.lower() == ".zip" and path.is_file()


def _is_plain(member: str) -> bool:
    """Tell a file from a folder, and from a name that leads out of the archive."""
    path = PurePosixPath(member)
    return not (member.endswith("/") or path.is_absolute() or ".." in path.parts or "\\" in member)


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
        is_list = argument.startswith("@") and not Path(argument).exists()
        for name in _listed(argument[1:]) if is_list else [argument]:
            paths += _matches(Path(name).expanduser())
    return list(dict.fromkeys(os.path.abspath(path) for path in paths))


def coefficient_files(arguments: Iterable[str]) -> list[str]:
    """Do what ``expand`` does, but take from a state only the fits of its scenes."""
    files = [Path(name) for name in expand(arguments)]
    states = {file.parent for file in files if file.suffix == record.SUFFIX}
    not_fits = {state / CURRENT for state in states}
    return [str(f) for f in files if f.suffix != record.SUFFIX and f.parent not in not_fits]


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
    if reader_name == cubes.NAME:
        return _cube_groups(files)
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


def _cube_groups(files: list[str]) -> list[FileGroup]:
    """Give each cube a group. One that is refused gets one too, so that it fails in its turn."""
    groups: dict[str, FileGroup] = {}
    for name in files:
        with suppress(RelgainError):
            cube = cube_at(name)
            if cube is None:
                LOG.warning("Skipped %s, which holds no cube.", name)
                continue
            name = str(cube.path)
        groups[name] = FileGroup(f"{Path(name).name} ({_sampled_digest(name)})", (name,))
    if not groups:
        raise RelgainError(
            f"Found no ENVI, GeoTIFF or NetCDF cube in {listed(files)}. Check the paths."
        )
    return list(groups.values())


def _sampled_digest(path: str) -> str:
    """Tell files of one name apart, by a part from their middle."""
    with open(path, "rb") as stream:
        stream.seek(max(os.path.getsize(path) - _SAMPLED_BYTES, 0) // 2)
        return hashlib.sha256(stream.read(_SAMPLED_BYTES)).hexdigest()[:8]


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
            listed(unknown),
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
            return None, [*notes, f"Cannot read {group.name} ({listed(files)}): {error!r}"]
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
