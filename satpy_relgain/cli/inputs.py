"""From the command's arguments, lists and zip files to repeat cycles or granules.

EUMETSAT's Data Store delivers repeat cycles as zip files. A member is named ``archive.zip/member``.
"""

import argparse
import errno
import glob
import hashlib
import os
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, fields
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

import h5py

from satpy_relgain.core.text import read_lines
from satpy_relgain.errors import LOG, RelgainError, StepError, UnreadableFileError, listed
from satpy_relgain.options import Options
from satpy_relgain.pipeline import record
from satpy_relgain.pipeline.state import CURRENT
from satpy_relgain.plugin import cubes
from satpy_relgain.plugin.cubes.reader import cube_at, cube_formats
from satpy_relgain.plugin.files import FileRules, described, rules_for
from satpy_relgain.plugin.grouping import scenes_of
from satpy_relgain.plugin.source import build_reader

_OUT_OF_RESOURCES = errno.ENOMEM, errno.ENOSPC, errno.EMFILE
_HDF5 = b"\x89HDF"
_SAMPLED_BYTES = 2**22  # from a file's middle; enough to tell files apart, and quick
T = TypeVar("T")


def with_members(files: list[str]) -> list[str]:
    """Replace each zip file by its members.

    Args:
        files: Paths. An unreadable zip file is skipped with a warning.

    Returns:
        The paths, with members named ``archive.zip/member``.
    """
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
def unpacked(names: list[str], beside: tuple[str, ...] = ()) -> Iterator[dict[str, str]]:
    """Extract zip members to a temporary folder, for the length of the context.

    Args:
        names: Paths of zip members, or of plain files, which are not copied.
        beside: More members to extract, as some readers open files that they were not given.

    Yields:
        Each of ``names``, keyed by its local path.
    """
    with ExitStack() as stack:
        folder, local = None, {}
        for name in (*names, *beside):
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
        yield {path: name for path, name in local.items() if name in names}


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
        beside: Members of the same zip files that the reader does not know by name.
        counted: The channels, each with its resolution, that need no fit.
        periods: The period that the fit so far has, for each channel and resolution.
    """

    name: str
    files: tuple[str, ...]
    beside: tuple[str, ...] = ()
    counted: frozenset[tuple[str, float]] = frozenset()
    periods: tuple[tuple[tuple[str, float], int], ...] = ()


def given_options(args: argparse.Namespace) -> dict[str, Any]:
    """Collect the options that were typed.

    Args:
        args: The parsed command line.

    Returns:
        The unchecked values that are not None, by their names in ``Options``.
    """
    return {
        field.name: value
        for field in fields(Options)
        if (value := getattr(args, field.name, None)) is not None
    }


def expand(arguments: Iterable[str]) -> list[str]:
    """Turn files, folders, patterns and ``@LIST`` files into absolute paths, each once.

    Args:
        arguments: As typed. Folders are searched recursively, without hidden files.

    Returns:
        The paths. One that matches nothing is kept, to be reported later.
    """
    paths: list[Path] = []
    for argument in arguments:
        is_list = argument.startswith("@") and not Path(argument).exists()
        for name in _listed(argument[1:]) if is_list else [argument]:
            paths += _matches(Path(name).expanduser())
    return list(dict.fromkeys(os.path.abspath(path) for path in paths))


def coefficient_files(arguments: Iterable[str]) -> list[str]:
    """Do what ``expand`` does, but take from a state only the fits of its scenes.

    Args:
        arguments: Files, folders, patterns and ``@LIST`` files.

    Returns:
        Absolute paths, without a state's records and its ``current`` folder.
    """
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
    """Sort files into repeat cycles or granules, and report those that the reader rejects.

    Args:
        reader_name: Satpy's name for the reader, or "spectral_cube".
        files: Paths, which may include zip files for Satpy's readers.

    Returns:
        One group for each scene or cube.
    """
    if reader_name == cubes.NAME:
        return _cube_groups(files)
    reader = build_reader(reader_name, {})
    rules = rules_for(reader.info)
    known = _known_files(reader, rules, files)
    found = rules.without_duplicates(known)
    others = [name for name in with_members(files) if archive_of(name) and name not in known]
    return [
        FileGroup(name, tuple(members), beside=tuple(_in_same_folders(others, members)))
        for name, members in scenes_of(reader, found).items()
    ]


def _in_same_folders(names: list[str], members: list[str]) -> list[str]:
    folders = tuple({os.path.dirname(member) + "/" for member in members})
    return [name for name in names if name.startswith(folders)]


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
        raise RelgainError(f"Found no {cube_formats()} cube in {listed(files)}. Check the paths.")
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
    work: Callable[[list[str]], T], group: FileGroup, read: Callable[[list[str]], None]
) -> tuple[T | None, list[str]]:
    """Do ``work`` on the readable files of a group.

    Args:
        work: Takes their paths.
        group: The files.
        read: Reads them and does nothing else. Readers raise anything on a damaged file, so this
            tells whether an error of the work is the files'.

    Returns:
        The work's result, if any, and a note on each file left out.
    """
    files, notes = list(group.files), list[str]()
    while files:
        local: dict[str, str] = {}
        try:
            with unpacked(files, group.beside) as local:
                for filename in local:
                    _probe(filename)
                try:
                    return work(list(local)), notes
                except Exception as error:
                    if not _may_be_damage(error) or not (cause := _failure_of(read, list(local))):
                        raise
                    return None, [*notes, f"Cannot read {group.name} ({listed(files)}): {cause!r}"]
        except UnreadableFileError as error:
            name = local.get(str(error.filename), str(error.filename))
            notes.append(str(UnreadableFileError(name, error.args[1])))
            files = [other for other in files if other != name] if name in files else []
    return None, notes


def _may_be_damage(error: Exception) -> bool:
    if isinstance(error, RelgainError):
        return isinstance(error, StepError)
    is_machine = isinstance(error, MemoryError | ImportError | BrokenPipeError)
    return not (is_machine or getattr(error, "errno", None) in _OUT_OF_RESOURCES)


def _failure_of(read: Callable[[list[str]], None], files: list[str]) -> Exception | None:
    try:
        read(files)
    except RelgainError:
        raise
    except Exception as error:
        return error if _may_be_damage(error) else None
    return None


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
    """Name files by their content.

    Args:
        paths: The files, whose order matters.

    Returns:
        16 hex digits of a SHA-256 hash.
    """
    total = hashlib.sha256()
    for path in paths:
        with open(path, "rb") as stream:
            total.update(hashlib.file_digest(stream, "sha256").digest())
    return total.hexdigest()[:16]
