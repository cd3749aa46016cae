"""One version of one file: on this machine, on an fsspec file system, or in a zip.

Lazy arrays are named after that version, and read no other.
"""

import os
import tempfile
import threading
import weakref
from pathlib import Path
from typing import Any

import xxhash

from satpy_relgain.errors import ChangedFileError

_COPYING = threading.Lock()  # members of one zip share its stream
_PIECE = 2**20  # bytes


class Local:
    """A file on this machine, as it is when it is first read."""

    def __init__(self, path: str | Path) -> None:
        self._path = os.path.abspath(path)
        self._status: os.stat_result | None = None

    def __str__(self) -> str:
        return self._path

    def __dask_tokenize__(self) -> Any:
        assert self._status is not None
        return self._path, _version(self._status), self._status.st_ino, self._status.st_ctime_ns

    def local(self) -> str:
        """Give its path, unless another file has taken its place."""
        status = os.stat(self._path)
        self._status = self._status or status
        if _version(status) != _version(self._status):
            raise ChangedFileError(self._path, "its size or time differs")
        return self._path


def _version(status: os.stat_result) -> tuple[int, int]:
    """Give what every machine of a cluster sees alike."""
    return status.st_size, status.st_mtime_ns


class Remote:
    """A file that is copied to this machine when it is first read.

    HDF5 seeks back and forth, which is slow over a network and far slower in a zip. The copy goes
    when the last array that needs it does. It is never pickled.
    """

    def __init__(self, file: Any, digest: str | None = None) -> None:
        self._file, self._digest = file, digest
        self._copy: str | None = None

    def __str__(self) -> str:
        return str(self._file)

    def __reduce__(self) -> tuple[Any, ...]:
        return Remote, (self._file, self._digest)

    def __dask_tokenize__(self) -> Any:
        return self._digest

    def local(self) -> str:
        """Give the path of the copy."""
        with _COPYING:
            if self._copy is None:
                path, digest = self._copied()
                if self._digest not in (None, digest):
                    raise ChangedFileError(str(self), "its content differs")
                self._copy, self._digest = path, digest
        return self._copy

    def _copied(self) -> tuple[str, str]:
        digest = xxhash.xxh3_128()
        with tempfile.NamedTemporaryFile(prefix="relgain-", suffix=".nc", delete=False) as copy:
            weakref.finalize(self, Path(copy.name).unlink, missing_ok=True)
            with self._file.open("rb") as stream:
                while piece := stream.read(_PIECE):
                    digest.update(piece)
                    copy.write(piece)
        return copy.name, digest.hexdigest()


Located = Local | Remote


def located(filename: Any) -> Located:
    """Wrap a file. Satpy's FSFile passes for a path, but loses its file system when used so."""
    return Local(filename) if isinstance(filename, str | Path) else Remote(filename)
