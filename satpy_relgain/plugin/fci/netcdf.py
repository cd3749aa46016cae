"""A stand-in for Satpy's NetCDF base class: the same look-ups, without a file that stays open.

Each image is a lazy array of one task, which pickles and outlives its Scene.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from satpy.readers.core.file_handlers import BaseFileHandler
from satpy.readers.core.netcdf import NetCDF4FsspecFileHandler

from satpy_relgain.core.numerics import CACHED
from satpy_relgain.errors import UnreadableFileError, warn
from satpy_relgain.plugin.fci.hdf5 import Item, Located, local, located, opened


@dataclass(frozen=True)
class Pixels:
    """A variable with two dimensions.

    Attributes:
        file: Its file.
        path: Its place in the file.
        item: Its description.
        table: If given, each value is replaced by its entry, or by the last if it has none.
        passes_errors: Whether a damaged file gives missing values and a warning.
    """

    file: Located
    path: str
    item: Item
    table: np.ndarray | None
    passes_errors: bool

    @property
    def dtype(self) -> np.dtype:
        """The type of what is read."""
        return self.item.dtype if self.table is None else self.table.dtype

    def lazy(self) -> da.Array:
        """Make one block of the whole variable, so that nothing is decompressed twice.

        Returns:
            A dask array (y, x) of one chunk, which calls ``read``.
        """
        token = tokenize(self.file, self.path, self.table, self.passes_errors)
        name = f"relgain-read-{token}"
        graph = {(name, 0, 0): (self.read,)}
        chunks = tuple((length,) for length in self.item.shape)
        return da.Array(graph, name, chunks, meta=np.empty((0, 0), self.dtype))

    def read(self) -> np.ndarray:
        """Read the values now.

        Returns:
            The values (y, x), through ``table`` if there is one. With ``passes_errors``, an
            unreadable file gives NaN, or the largest value of an integer type.
        """
        try:
            values = self._stored_values()
        except UnreadableFileError as error:
            if not self.passes_errors:
                raise
            warn(f"A chunk counts as missing. {error}")
            missing = np.nan if self.dtype.kind == "f" else np.iinfo(self.dtype).max
            return np.full(self.item.shape, missing, self.dtype)
        return values if self.table is None else _looked_up(values, self.table)

    def _stored_values(self) -> np.ndarray:
        compressed = self.item.compressed
        with local(self.file) as path:
            values = None if compressed is None else compressed.read(path)
        if values is not None:
            return values
        with opened(self.file) as file:
            return file[self.path][()]


def _looked_up(values: np.ndarray, table: np.ndarray) -> np.ndarray:
    result = np.empty(values.shape, table.dtype)
    flat_values, flat_result = values.ravel(), result.ravel()
    for start in range(0, values.size, CACHED):
        part = slice(start, start + CACHED)
        table.take(flat_values[part], mode="clip", out=flat_result[part])
    return result


class Hdf5FileHandler(NetCDF4FsspecFileHandler):
    """Reads through h5py, and only what is asked for."""

    passes_errors = False

    def __init__(
        self, filename: Any, filename_info: dict[str, Any], filetype_info: dict[str, Any], **_: Any
    ) -> None:
        BaseFileHandler.__init__(self, filename, filename_info, filetype_info)
        self.file = located(filename)
        self._items: dict[str, Item] = {}

    def __getitem__(self, key: str) -> Any:
        """Get a variable, ``variable/shape`` or ``variable/attr/name``. Images are lazy."""
        path, is_attribute, attribute = f"/{key}".partition("/attr/")
        if is_attribute:
            return self.item(path[1:]).attrs[attribute]
        if key.endswith("/shape"):
            return self.item(key.removesuffix("/shape")).shape
        item = self.item(key)
        name = key.rpartition("/")[2]
        if len(item.shape) == 2:
            return xr.DataArray(self.pixels(key), dims=("y", "x"), attrs=item.attrs, name=name)
        dims = (name if name in ("x", "y") else "index",) * len(item.shape)
        return xr.DataArray(item.values, dims=dims, attrs=item.attrs, name=name)

    get_and_cache_npxr = __getitem__

    def item(self, path: str) -> Item:
        """Describe a variable or group, or raise ``KeyError``.

        Args:
            path: Its path in the file, without a leading slash.

        Returns:
            Its description, which is cached.
        """
        self.fetch([path])
        return self._items[path]

    def fetch(self, paths: list[str]) -> None:
        """Describe those of several items that exist. Opening the file once for all is cheaper.

        Args:
            paths: Variables or groups in the file, whose descriptions are cached for ``item``.
        """
        new = [path for path in paths if path not in self._items]
        if not new:
            return
        with opened(self.file) as file:
            for path in new:
                with suppress(KeyError):
                    self._items[path] = Item.of(file, path)

    def pixels(self, path: str, table: np.ndarray | None = None) -> da.Array:
        """Get an image lazily, with each value replaced by its entry in ``table`` if given.

        Args:
            path: A two-dimensional variable in the file.
            table: A look-up table (n,), indexed by stored value. Larger values take its last entry.

        Returns:
            A dask array (y, x) of one chunk, in the type of the table or else of the variable.
        """
        return Pixels(self.file, path, self.item(path), table, self.passes_errors).lazy()
