"""Zip files, in which EUMETSAT's Data Store delivers repeat cycles.

A member is named ``archive.zip/member``.
"""

import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath

from satpy_relgain.errors import LOG, UnreadableFileError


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
