"""Read a NetCDF-4 file through h5py, on demand and from any thread.

netCDF4 is not thread-safe, and its wheels do not find the JPEG-LS filter. h5py has a lock of its own and finds the
filter once hdf5plugin is imported. Lazy arrays hold only the file's name, so they pickle and outlive their Scene.
"""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any
from zipfile import BadZipFile

import dask.array as da
import h5py
import hdf5plugin  # noqa: F401  (registers filter 32018 with h5py)
import numpy as np
import xarray as xr
from dask.base import tokenize
from satpy.readers.core.file_handlers import BaseFileHandler
from satpy.readers.core.netcdf import NetCDF4FsspecFileHandler
from xarray.backends.locks import HDF5_LOCK

from satpy_relgain.errors import UnreadableFileError, warn
from satpy_relgain.plugin.remote import Remote, readable

_HIDDEN = {"CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST", "_Netcdf4Dimid", "_Netcdf4Coordinates", "_NCProperties"}


@contextmanager
def opened(filename: Any) -> Iterator[h5py.File]:
    """Open a local or remote file. xarray's lock keeps its writers out, where both use one HDF5 library."""
    try:
        source = filename.local() if isinstance(filename, Remote) else filename
        with HDF5_LOCK, h5py.File(source, "r", rdcc_nbytes=0) as file:
            yield file
    except (OSError, BadZipFile, zlib.error) as error:
        raise UnreadableFileError(filename, error) from error


@dataclass(frozen=True)
class _Pixels:
    """A variable that is read from its file whenever it is indexed, and looked up in ``table`` if there is one.

    If it has a value that stands for ``missing``, a damaged file gives that, with a warning.
    """

    filename: Any
    path: str
    shape: tuple[int, ...]
    dtype: np.dtype
    table: np.ndarray | None = None
    missing: Any = None

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: Any) -> np.ndarray:
        try:
            with opened(self.filename) as file:
                values = file[self.path][key]
        except UnreadableFileError as error:
            if self.missing is None:
                raise
            warn(f"A chunk counts as missing. {error}")
            return np.full(self.shape, self.missing, self.dtype)[key]
        return values if self.table is None else self.table.take(values, mode="clip")


def attributes(item: Any) -> dict[str, Any]:
    """Read attributes as netCDF4 gives them: text as str, and a single number as a scalar."""
    attrs = {}
    for name in item.attrs:
        if name not in _HIDDEN:
            value = item.attrs[name]
            value = value[0] if isinstance(value, np.ndarray) and value.shape == (1,) else value
            value = "" if isinstance(value, h5py.Empty) else value
            attrs[name] = value.decode(errors="replace") if isinstance(value, bytes) else value
    return attrs


class Hdf5FileHandler(NetCDF4FsspecFileHandler):
    """Stands in for Satpy's NetCDF base class: the same look-ups, without a file that stays open."""

    read_together: tuple[str, ...] = ()
    passes_errors = False

    def __init__(self, filename: Any, filename_info: dict[str, Any], filetype_info: dict[str, Any], **_: Any) -> None:
        BaseFileHandler.__init__(self, filename, filename_info, filetype_info)
        self.file = readable(filename)
        self._items: dict[str, Any] = {}

    def __getitem__(self, key: str) -> Any:
        """Get a variable, ``variable/shape`` or ``variable/attr/name``. Variables with two dimensions are lazy."""
        path, is_attribute, name = f"/{key}".partition("/attr/")
        if is_attribute:
            return self._item(path or "/").attrs[name]
        if path.endswith("/shape"):
            return self._item(path.removesuffix("/shape")).shape
        return self._item(path).copy(deep=False) if self._item(path).ndim == 2 else self._item(path)

    get_and_cache_npxr = __getitem__

    def looked_up(self, key: str, table: np.ndarray) -> da.Array:
        """Get an integer variable lazily, with each value replaced by its entry in ``table``."""
        return self._lazy(_Pixels(self.file, key, self[key + "/shape"], table.dtype, table))

    def _item(self, path: str) -> xr.DataArray:
        """Describe an item. Opening the file is the dear part, so the first of ``read_together`` brings the rest."""
        if path not in self._items:
            group = path.rpartition("/")[0]
            with opened(self.file) as file:
                self._items[path] = self._describe(file[path])
                for other in (f"{group}/{name}" for name in self.read_together if path.endswith(self.read_together[0])):
                    if other not in self._items and other in file:
                        self._items[other] = self._describe(file[other])
        return self._items[path]

    def _describe(self, item: Any) -> xr.DataArray:
        if isinstance(item, h5py.Group):
            return xr.DataArray(attrs=attributes(item))
        name = item.name.rpartition("/")[2]
        if item.ndim == 2:
            data, dims = self._lazy(_Pixels(self.file, item.name, item.shape, item.dtype)), ("y", "x")
            return xr.DataArray(data, dims=dims, attrs=attributes(item), name=name)
        axis = name if name in ("x", "y") else "index"
        return xr.DataArray(item[()], dims=(axis,) * item.ndim, attrs=attributes(item), name=name)

    def _lazy(self, pixels: _Pixels) -> da.Array:
        """Make one block of the whole variable, so that no compressed chunk is read twice."""
        if self.passes_errors:
            pixels = replace(pixels, missing=np.nan if pixels.dtype.kind == "f" else np.iinfo(pixels.dtype).max)
        name = f"relgain-read-{tokenize(self.file, pixels.path, pixels.table, self.passes_errors)}"
        return da.from_array(pixels, chunks=-1, name=name, fancy=False, meta=np.empty((0, 0), pixels.dtype))
