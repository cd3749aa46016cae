"""A stand-in for Satpy's NetCDF base class: the same look-ups, without a file that stays open."""

from contextlib import suppress
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from satpy.readers.core.file_handlers import BaseFileHandler
from satpy.readers.core.netcdf import NetCDF4FsspecFileHandler

from satpy_relgain.plugin.hdf5 import Item, opened
from satpy_relgain.plugin.located import located
from satpy_relgain.plugin.pixels import Pixels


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
        """Describe a variable or group, or raise ``KeyError``."""
        self.fetch([path])
        return self._items[path]

    def fetch(self, paths: list[str]) -> None:
        """Describe those of several items that exist. Opening the file once for all is cheaper."""
        new = [path for path in paths if path not in self._items]
        if not new:
            return
        with opened(self.file) as file:
            for path in new:
                with suppress(KeyError):
                    self._items[path] = Item.of(file, path)

    def pixels(self, path: str, table: np.ndarray | None = None) -> da.Array:
        """Get an image lazily, with each value replaced by its entry in ``table`` if given."""
        return Pixels(self.file, path, self.item(path), table, self.passes_errors).lazy()
