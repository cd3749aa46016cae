"""Where the command writes: the paths are tried before the work, and taken only after it."""

import errno
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from satpy_relgain.cli.batch import say
from satpy_relgain.core.atomic import write_atomically, write_error
from satpy_relgain.errors import LOG, RelgainError, StepError
from satpy_relgain.plugin.writing import IncompleteFileError, check_written

_OF_FILES = ".nc", ".nc4", ".h5", ".png", ".jpg", ".jpeg", ".tif", ".tiff", ".csv", ".html"

_UNWRITABLE = (
    *(errno.ENOSPC, errno.EDQUOT, errno.EFBIG),
    *(errno.EACCES, errno.EROFS, errno.EEXIST, errno.ENOTDIR),
)
_DISK_FULL = 2**22  # free bytes; a failed write may leave a few blocks unused


class Format(NamedTuple):
    """A kind of file: its ``name``, its ``suffixes``, and an ``example`` of a file's name."""

    name: str
    suffixes: tuple[str, ...]
    example: str


PAGE = Format("an HTML page", (".html", ".htm"), "page.html")
COEFFICIENTS = Format("a NetCDF file", (".nc", ".nc4"), "gains.nc")


def check_file(target: str | Path, kind: Format, inputs: Iterable[str]) -> None:
    """Refuse a file that cannot be written, and warn of a suffix that misleads.

    Args:
        target: The file to be written.
        kind: Its format.
        inputs: The input paths, which must not be overwritten.
    """
    path = Path(target).expanduser()
    check_not_input(path, inputs)
    if os.path.isdir(path):
        raise RelgainError(
            f"{path} is a folder. Give --output the name of a file, such as {path / kind.example}."
        )
    _probe(path, named=str(path))
    if path.suffix and path.suffix.lower() not in kind.suffixes:
        LOG.warning(
            "%s will be %s, whatever its name says. End it in %s.",
            path,
            kind.name,
            kind.suffixes[0],
        )


def check_folder(folder: Path) -> None:
    """Refuse a folder that cannot be written to, and warn of one that is named like a file.

    Args:
        folder: The output folder, which need not exist yet.
    """
    _probe(folder / "output", named=f"to {folder}")
    if folder.suffix.lower() in _OF_FILES and not folder.is_dir():
        LOG.warning("%s will be a folder, with files that are named after the scenes.", folder)


def _probe(path: Path, named: str) -> None:
    """Write a byte in the nearest folder that exists, and leave nothing behind."""
    try:
        path.exists()  # which fails for a name that is too long
        nearest = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
        with tempfile.TemporaryFile(dir=nearest, buffering=0) as stream:
            stream.write(b"0")
    except OSError as error:
        raise write_error(named, error) from error


def check_not_input(target: str | Path, inputs: Iterable[str]) -> None:
    """Refuse to write over an input file, under whatever name.

    Args:
        target: The file to be written.
        inputs: The input paths, which must not be overwritten.
    """
    existing = filter(os.path.exists, inputs)
    if os.path.exists(target) and any(os.path.samefile(name, target) for name in existing):
        raise RelgainError(
            f"{target} is one of the input files, which are never replaced. Choose another "
            "--output."
        )


def write_page(target: str, page: str) -> None:
    """Write an HTML page as UTF-8. A character that has none, as in a broken name, becomes "?".

    Args:
        target: The file to be written.
        page: The page's text.
    """
    write_atomically(target, page.encode(errors="replace"))


@contextmanager
def staged(folder: Path, is_due: Callable[[Path], bool]) -> Iterator[Path]:
    """Give a hidden folder to write in. Its files move to ``folder`` once all read back whole.

    Args:
        folder: The output folder, which is made if it is missing.
        is_due: Tells from a file's final path whether to move it there or discard it.

    Yields:
        The temporary folder, inside ``folder``.
    """
    full = False
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".relgain-", dir=folder) as staging:
            try:
                yield Path(staging)
            finally:
                full = shutil.disk_usage(staging).free < _DISK_FULL
            made = [path for path in sorted(Path(staging).iterdir()) if is_due(folder / path.name)]
            for path in made:
                check_written(path)
            for path in made:
                say(f"Wrote {path.replace(folder / path.name)}")
    except (OSError, StepError, IncompleteFileError) as error:
        # netCDF4 words a full disk and a damaged input alike, so the disk itself is asked.
        cause = error.__cause__ or error if isinstance(error, StepError) else error
        refused = getattr(cause, "errno", None) in _UNWRITABLE
        if not (refused or full or isinstance(error, IncompleteFileError)):
            raise
        raise write_error(f"to {folder}", cause, "Earlier output is unchanged.") from error
