"""Files on an fsspec file system, or in a zip."""

import shutil
import tempfile
import threading
import weakref
from pathlib import Path
from typing import Any

_COPYING = threading.Lock()  # members of one zip share its stream


class Remote:
    """A file that is copied to this machine when it is first read.

    HDF5 seeks back and forth, which is slow over a network and far slower in a zip. The copy goes
    when the last array that needs it does. It is never pickled.
    """

    def __init__(self, file: Any) -> None:
        self._file = file
        self._copy: Path | None = None

    def __str__(self) -> str:
        return str(self._file)

    def __reduce__(self) -> tuple[Any, ...]:
        return Remote, (self._file,)

    def __dask_tokenize__(self) -> Any:
        return str(self._file), repr(self._file), hash(self._file)

    def local(self) -> Path:
        """Give the path of the copy."""
        with _COPYING:
            if self._copy is None:
                with tempfile.NamedTemporaryFile(
                    prefix="relgain-", suffix=".nc", delete=False
                ) as copy:
                    weakref.finalize(self, Path(copy.name).unlink, missing_ok=True)
                    with self._file.open("rb") as stream:
                        shutil.copyfileobj(stream, copy)
                self._copy = Path(copy.name)
        return self._copy


def readable(filename: Any) -> Any:
    """Wrap what is not a local path.

    Satpy's FSFile passes for one, but loses its file system when it is used so.
    """
    return filename if isinstance(filename, str | Path | Remote) else Remote(filename)
