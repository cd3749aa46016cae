"""Open a NetCDF-4 file through h5py, on demand and from any thread.

netCDF4 is not thread-safe, and its wheels do not find the JPEG-LS filter. h5py has a lock of its
own, and finds the filter once hdf5plugin is imported.
"""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple
from zipfile import BadZipFile

import h5py
import hdf5plugin  # noqa: F401  (registers filter 32018 with h5py)
import numpy as np
from xarray.backends.locks import HDF5_LOCK

from satpy_relgain.errors import UnreadableFileError
from satpy_relgain.plugin.decode import Compressed
from satpy_relgain.plugin.located import Located

_HIDDEN = {
    "CLASS",
    "NAME",
    "DIMENSION_LIST",
    "REFERENCE_LIST",
    "_Netcdf4Dimid",
    "_Netcdf4Coordinates",
    "_NCProperties",
}


@contextmanager
def opened(source: Located) -> Iterator[h5py.File]:
    """Open a local or remote file.

    xarray's lock keeps its writers out, where both use one HDF5 library.
    """
    with local(source) as path, HDF5_LOCK, h5py.File(path, "r", rdcc_nbytes=0) as file:
        yield file


@contextmanager
def local(source: Located) -> Iterator[str]:
    """Give a file's path on this machine, and word whatever goes wrong while it is read."""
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
