"""Keep two commands from writing one coefficient file at the same time."""

import contextlib
import hashlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from satpy_relgain.core.atomic import write_cure
from satpy_relgain.errors import RelgainError


@contextlib.contextmanager
def locked(output: Path) -> Iterator[None]:
    """Wait for any other command that has this output, and hold it.

    The lock is a hidden file beside it.
    """
    digest = hashlib.sha256(output.name.encode()).hexdigest()[:16]
    path = output.with_name(f".relgain-{digest}.lock")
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
        raise RelgainError(
            f"Cannot write {output}: {error.strerror or error}. {write_cure(error)}"
        ) from error


def _wait_for(lock: FileLock, output: Path) -> None:
    try:
        lock.acquire(timeout=0)
    except Timeout:
        print(
            f"Waiting for another command that is writing {output} ...", file=sys.stderr, flush=True
        )
        lock.acquire()
