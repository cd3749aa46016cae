"""``satpy-relgain merge``, and the writing of a finished fit, one command at a time."""

import argparse
import contextlib
import datetime as dt
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from satpy_relgain.api.coefficients import Coefficients, entries_of, load_coefficients
from satpy_relgain.cli.batch import print_table
from satpy_relgain.cli.inputs import coefficient_files, digest
from satpy_relgain.cli.outputs import COEFFICIENTS, check_file
from satpy_relgain.coefficients.file import read_origins
from satpy_relgain.core.atomic import hidden_beside, write_atomically, write_error
from satpy_relgain.errors import RelgainError
from satpy_relgain.report.summary import OVERVIEW, notes, overview

_LONGEST_NAME = 150  # characters, which leaves room for an ending


@contextlib.contextmanager
def locked(output: Path) -> Iterator[None]:
    """Wait for any other command that has this output, and hold it.

    The lock is a hidden file beside it.

    Args:
        output: The coefficient file to be written.

    Yields:
        Nothing.
    """
    path = hidden_beside(output, output.name, ".lock")
    made = [folder for folder in output.parents if not folder.exists()]
    lock = _acquired(path, output)
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            path.unlink()
        lock.release()
        with contextlib.suppress(OSError):
            for folder in made:
                folder.rmdir()


def _acquired(path: Path, output: Path) -> FileLock:
    """Lock the file, and again if its last holder has removed it meanwhile."""
    lock = FileLock(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        while True:
            with path.open("a") as opened:
                _wait_for(lock, output)
                with contextlib.suppress(FileNotFoundError):
                    if os.path.samestat(os.fstat(opened.fileno()), path.stat()):
                        return lock
            lock.release()
    except OSError as error:
        raise write_error(output, error) from error


def _wait_for(lock: FileLock, output: Path) -> None:
    try:
        lock.acquire(timeout=0)
    except Timeout:
        print(
            f"Waiting for another command that is writing {output} ...", file=sys.stderr, flush=True
        )
        lock.acquire()


def run(args: argparse.Namespace) -> None:
    """Add up coefficient files, one at a time.

    Args:
        args: The parsed command line.
    """
    files, output = coefficient_files(args.files), Path(args.output).expanduser()
    check_output(output, files)
    if not files:
        raise RelgainError(f"There are no files in {', '.join(args.files)}. Check the paths.")
    merged = Coefficients()
    contents: dict[str, str] = {}
    for name in files:
        loaded = load_coefficients(name)
        if contents.setdefault(digest(name), name) != name:
            raise RelgainError(f"{name} is a copy of another of the files. Leave it out.")
        merged = merged.merge(loaded)
    with locked(output):
        finish(merged, output, keep_earlier=True)


def check_output(output: Path, inputs: list[str]) -> None:
    """Refuse, before any work, to replace anything but a coefficient file.

    Args:
        output: The coefficient file to be written.
        inputs: The input paths, which must not be overwritten.
    """
    check_file(output, COEFFICIENTS, inputs)
    if output.exists() and output.stat().st_size and not _holds_coefficients(output):
        raise RelgainError(
            f"{output} exists and is not a readable coefficient file. Choose another --output."
        )


def _holds_coefficients(path: Path) -> bool:
    try:
        return bool(read_origins(path))
    except RelgainError:
        return False


def _keep(output: Path) -> Path:
    """Copy a file to a hidden name without .nc, so that no folder or pattern picks it."""
    now = dt.datetime.now(dt.UTC)
    copy = output.with_name(f".{output.name[-_LONGEST_NAME:]}.replaced-{now:%Y%m%dT%H%M%S.%f}")
    write_atomically(copy, output.read_bytes())
    return copy


def finish(fitted: Coefficients, output: Path, *, keep_earlier: bool) -> None:
    """Save a fit, and print its checks.

    Args:
        fitted: The coefficients.
        output: The file to write.
        keep_earlier: Whether to keep a hidden copy of the file that is replaced.
    """
    kept = _keep(output) if keep_earlier and output.exists() and output.stat().st_size else None
    try:
        fitted.save(output)
    except RelgainError:
        if kept:
            kept.unlink()
        raise
    if kept:
        print(
            f"{output} is replaced. The earlier file is kept as {kept}; 'fit --continue' adds to "
            "a file instead."
        )
    print_table(OVERVIEW, [overview(entry) for entry in entries_of(fitted)])
    for entry in entries_of(fitted):
        for note in notes(entry):
            print(f"{entry.origin}: {note}")
    print(f"Wrote {output}")
