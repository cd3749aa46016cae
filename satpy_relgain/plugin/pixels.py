"""An image in a NetCDF-4 file, as a lazy array of one task.

The array holds no open file, so it pickles and outlives its Scene.
"""

from dataclasses import dataclass

import dask.array as da
import numpy as np
from dask.base import tokenize

from satpy_relgain.errors import UnreadableFileError, warn
from satpy_relgain.plugin.hdf5 import Item, local, opened
from satpy_relgain.plugin.located import Located

_CACHED = 2**16  # values that stay in the processor's cache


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
        """Make one block of the whole variable, so that nothing is decompressed twice."""
        token = tokenize(self.file, self.path, self.table, self.passes_errors)
        name = f"relgain-read-{token}"
        graph = {(name, 0, 0): (self.read,)}
        chunks = tuple((length,) for length in self.item.shape)
        return da.Array(graph, name, chunks, meta=np.empty((0, 0), self.dtype))

    def read(self) -> np.ndarray:
        """Read the values now."""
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
    for start in range(0, values.size, _CACHED):
        part = slice(start, start + _CACHED)
        table.take(flat_values[part], mode="clip", out=flat_result[part])
    return result
