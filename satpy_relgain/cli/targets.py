"""Check where the command is to write, before it does any work."""

import os
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from satpy_relgain.core.atomic import write_cure
from satpy_relgain.errors import LOG, RelgainError

_OF_FILES = ".nc", ".nc4", ".h5", ".png", ".jpg", ".jpeg", ".tif", ".tiff", ".csv", ".html"


class Format(NamedTuple):
    """A kind of file: its ``name``, its ``suffixes``, and an ``example`` of a file's name."""

    name: str
    suffixes: tuple[str, ...]
    example: str


PAGE = Format("an HTML page", (".html", ".htm"), "page.html")
COEFFICIENTS = Format("a NetCDF file", (".nc", ".nc4"), "gains.nc")


def check_file(target: str | Path, kind: Format, inputs: Iterable[str]) -> None:
    """Refuse a file that cannot be written, and warn of a suffix that misleads."""
    path = Path(target).expanduser()
    check_not_input(path, inputs)
    if os.path.isdir(path):
        raise RelgainError(
            f"{path} is a folder. Give --output the name of a file, such as {path / kind.example}."
        )
    _probe(path, "Cannot write")
    if path.suffix and path.suffix.lower() not in kind.suffixes:
        LOG.warning(
            "%s will be %s, whatever its name says. End it in %s.",
            path,
            kind.name,
            kind.suffixes[0],
        )


def check_folder(folder: Path) -> None:
    """Refuse a folder that cannot be written to, and warn of one that is named like a file."""
    _probe(folder / "output", "Cannot write to", named=folder)
    if folder.suffix.lower() in _OF_FILES and not folder.is_dir():
        LOG.warning("%s will be a folder, with files that are named after the scenes.", folder)


def _probe(path: Path, words: str, named: Path | None = None) -> None:
    """Write a byte in the nearest folder that exists, and leave nothing behind."""
    try:
        path.exists()  # which fails for a name that is too long
        nearest = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
        with tempfile.TemporaryFile(dir=nearest, buffering=0) as stream:
            stream.write(b"0")
    except OSError as error:
        raise RelgainError(
            f"{words} {named or path}: {error.strerror}. {write_cure(error)}"
        ) from error


def check_not_input(target: str | Path, inputs: Iterable[str]) -> None:
    """Refuse to write over an input file, under whatever name."""
    existing = filter(os.path.exists, inputs)
    if os.path.exists(target) and any(os.path.samefile(name, target) for name in existing):
        raise RelgainError(
            f"{target} is one of the input files, which are never replaced. Choose another "
            "--output."
        )
