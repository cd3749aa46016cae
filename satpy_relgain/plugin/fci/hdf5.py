"""Read one version of a NetCDF-4 file through h5py, on demand and from any thread.

netCDF4 is not thread-safe, and its wheels do not find the JPEG-LS filter. h5py has a lock of its
own, and finds the filter once hdf5plugin is imported. That lock lets only one core work, so
deflate, shuffle and JPEG-LS are undone here. Whatever else a file has is left to HDF5.

The file may lie on this machine, on an fsspec file system, or in a zip. Lazy arrays are named after
its version, and read no other.
"""

import math
import os
import tempfile
import threading
import weakref
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple
from zipfile import BadZipFile

import h5py
import hdf5plugin
import imagecodecs
import numpy as np
import xxhash
from xarray.backends.locks import HDF5_LOCK

from satpy_relgain.errors import ChangedFileError, UnreadableFileError

_COPYING = threading.Lock()  # members of one zip share its stream
_COPIED_BYTES = 2**18  # at a time, so that no member is held in memory whole

_SHUFFLE = h5py.h5z.FILTER_SHUFFLE
_DEFLATE = h5py.h5z.FILTER_DEFLATE
_JPEG_LS = hdf5plugin.FCIDECOMP_ID
_PIPELINES = ([_DEFLATE], [_SHUFFLE, _DEFLATE], [_JPEG_LS])

_HIDDEN = {
    "CLASS",
    "NAME",
    "DIMENSION_LIST",
    "REFERENCE_LIST",
    "_Netcdf4Dimid",
    "_Netcdf4Coordinates",
    "_NCProperties",
}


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
                while piece := stream.read(_COPIED_BYTES):
                    digest.update(piece)
                    copy.write(piece)
        return copy.name, digest.hexdigest()


Located = Local | Remote


def located(filename: Any) -> Located:
    """Wrap a file. Satpy's FSFile passes for a path, but loses its file system when used so.

    Args:
        filename: A local path, or an object with ``open``, such as an ``FSFile``.

    Returns:
        A ``Local`` for a string or ``Path``, else a ``Remote``. Nothing is read yet.
    """
    return Local(filename) if isinstance(filename, str | Path) else Remote(filename)


class Compressed(NamedTuple):
    """A variable as it lies in its file.

    Attributes:
        shape: Of the variable.
        dtype: Of its values.
        tile: The shape of each piece that was compressed by itself: HDF5's chunk.
        filters: What was done to each piece, in order.
        pieces: The first byte and the length of each piece, by its first row and column.
    """

    shape: tuple[int, int]
    dtype: np.dtype
    tile: tuple[int, int]
    filters: list[int]
    pieces: dict[tuple[int, int], tuple[int, int]]

    @classmethod
    def of(cls, file: h5py.File, variable: h5py.h5d.DatasetID) -> "Compressed | None":
        """Locate the pieces, or return None unless all exist and all can be undone here.

        Args:
            file: The open file.
            variable: The low-level h5py handle of a variable in it.

        Returns:
            The index of a two-dimensional variable's HDF5 chunks, or None if HDF5 must read it.
        """
        settings = variable.get_create_plist()
        filters = [settings.get_filter(index)[0] for index in range(settings.get_nfilters())]
        # HDF5's releases disagree on whether places in the file count a user block.
        if filters not in _PIPELINES or variable.rank != 2 or file.userblock_size:
            return None
        shape, tile = variable.shape, settings.get_chunk()
        found: list[Any] = []
        try:
            variable.chunk_iter(found.append)
        except (AttributeError, RuntimeError, OSError):  # an old HDF5, or a damaged file
            return None
        pieces = {
            piece.chunk_offset: (piece.byte_offset, piece.size)
            for piece in found
            if not piece.filter_mask
        }
        corners = product(range(0, shape[0], tile[0]), range(0, shape[1], tile[1]))
        if pieces.keys() != set(corners):
            return None
        return cls(shape, variable.dtype, tile, filters, pieces)

    def read(self, path: str | Path) -> np.ndarray | None:
        """Give the values, or None if a piece is not what it should be.

        Args:
            path: The local path of the variable's file.

        Returns:
            The stored values (rows, columns), or None if reading or decompression fails.
        """
        try:
            with open(path, "rb") as stream:
                return self._values(stream)
        except (OSError, RuntimeError, ValueError):
            return None

    def _values(self, stream: BinaryIO) -> np.ndarray:
        values = np.empty(self.shape, self.dtype)
        height, width = self.tile
        for (top, left), (start, length) in self.pieces.items():
            stream.seek(start)
            tile = self._decode(stream.read(length))
            if tile.shape == self.shape:
                return tile
            part = values[top : top + height, left : left + width]
            part[:] = tile[: part.shape[0], : part.shape[1]]
        return values

    def _decode(self, piece: bytes) -> np.ndarray:
        if self.filters == [_JPEG_LS]:
            content = imagecodecs.jpegls_decode(piece).ravel().view(np.uint8)
        else:
            room = np.empty(math.prod(self.tile) * self.dtype.itemsize, np.uint8)
            content = np.frombuffer(imagecodecs.deflate_decode(piece, out=room.data), np.uint8)
        if _SHUFFLE in self.filters:
            content = _unshuffled(content, self.dtype.itemsize)
        return content.view(self.dtype).reshape(self.tile)


def _unshuffled(content: np.ndarray, size: int) -> np.ndarray:
    """Join the first bytes of all values, the second bytes and so on, into values of ``size``."""
    first, *later = content.reshape(size, -1)
    if not later:
        return content
    values = later.pop().astype(f"<u{size}")
    for plane in (*later[::-1], first):
        values <<= 8
        values |= plane
    return values.view(np.uint8)


@contextmanager
def opened(source: Located) -> Iterator[h5py.File]:
    """Open a local or remote file.

    xarray's lock keeps its writers out, where both use one HDF5 library.

    Args:
        source: The file, from ``located``.

    Yields:
        The h5py file, read-only. The lock is held until the context ends.
    """
    with local(source) as path, HDF5_LOCK, h5py.File(path, "r", rdcc_nbytes=0) as file:
        yield file


@contextmanager
def local(source: Located) -> Iterator[str]:
    """Give a file's path on this machine, and word whatever goes wrong while it is read.

    Args:
        source: The file, from ``located``.

    Yields:
        Its path, or that of a remote file's temporary copy.
    """
    try:
        yield source.local()
        source.local()  # it may have been replaced meanwhile
    except (OSError, BadZipFile, zlib.error) as error:
        raise UnreadableFileError(str(source), error) from error


class Item(NamedTuple):
    """A variable or a group. Only variables with fewer than two dimensions have their values."""

    attrs: dict[str, Any]
    shape: tuple[int, ...] = ()
    dtype: Any = None
    values: Any = None
    compressed: Compressed | None = None

    @classmethod
    def of(cls, file: h5py.File, path: str) -> "Item":
        """Describe an item, or raise ``KeyError``.

        A disc has thousands, so this takes h5py's low-level way, which is three times as fast.

        Args:
            file: The open file.
            path: The variable or group, without a leading slash.

        Returns:
            Its attributes and, for a variable, its shape and type, with its values or chunk index.
        """
        item = h5py.h5o.open(file.id, f"/{path}".encode())
        if not isinstance(item, h5py.h5d.DatasetID):
            return cls(_attributes(item, h5py.Group))
        attrs, shape, dtype = _attributes(item, h5py.Dataset), item.shape, item.dtype
        if len(shape) >= 2:
            return cls(attrs, shape, dtype, compressed=Compressed.of(file, item))
        values = np.empty(shape, dtype)
        item.read(h5py.h5s.ALL, h5py.h5s.ALL, values)
        return cls(attrs, shape, dtype, values)


def _attributes(item: Any, kind: type) -> dict[str, Any]:
    if not h5py.h5a.get_num_attrs(item):
        return {}
    attrs = kind(item).attrs
    return {name: _as_netcdf(attrs[name]) for name in attrs if name not in _HIDDEN}


def _as_netcdf(value: Any) -> Any:
    """Give an attribute as netCDF4 does: text as str, and a single number as a scalar."""
    if isinstance(value, np.ndarray) and value.shape == (1,):
        value = value[0]
    if isinstance(value, h5py.Empty):
        return ""
    return value.decode(errors="replace") if isinstance(value, bytes) else value
