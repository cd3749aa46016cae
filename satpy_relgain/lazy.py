"""Small pieces of dask handling that gains and spectra share."""

import uuid
from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph

_BLOCK = 2**22  # values per block, for arrays that are not lazy yet


def lazy(array: Any, axis: int = 0) -> da.Array:
    """Get the dask array of a DataArray or array. One in memory is cut into blocks along ``axis``."""
    data = array.data if isinstance(array, xr.DataArray) else array
    if isinstance(data, da.Array):
        return data
    if np.ma.isMaskedArray(data):
        data = xr.DataArray(data).data
    data = np.asarray(data)
    chunks = [-1] * data.ndim
    chunks[axis] = max(1, _BLOCK * data.shape[axis] // max(data.size, 1))
    return da.from_array(_ReadOnly(data), chunks=tuple(chunks), name=False, meta=data[(slice(0),) * data.ndim])


class _ReadOnly:
    """Hands out read-only views of an array, which dask would otherwise copy whole."""

    def __init__(self, array: np.ndarray) -> None:
        self._array = array.view()
        self._array.flags.writeable = False
        self.shape, self.dtype, self.ndim = array.shape, array.dtype, array.ndim

    def __getitem__(self, key: Any) -> np.ndarray:
        return self._array[key]


def gather(function: Callable[..., Any], *arrays: da.Array) -> da.Array:
    """Call ``function`` in one task, on whole arrays. Its result, any object, becomes a lazy scalar.

    Unlike ``dask.delayed``, this keeps the inputs' keys, so blocks that are needed again are read only once.
    Unlike ``blockwise``, it is never fused into each of the blocks that use its result.
    """
    name = f"relgain-{uuid.uuid4().hex}"
    task = (partial(_call_on_whole, function), *(array.__dask_keys__() for array in arrays))
    graph = HighLevelGraph.from_collections(name, {(name,): task}, dependencies=arrays)
    return da.Array(graph, name, (), meta=np.empty((), object))


def _call_on_whole(function: Callable[..., Any], *arrays: list[Any]) -> Any:
    return function(*map(_whole, arrays))


def _whole(blocks: Any) -> Any:
    """Join nested lists of blocks. A single block, which may be any object, is passed on as it is."""
    single = blocks
    while isinstance(single, list) and len(single) == 1:
        single = single[0]
    return np.block(blocks) if isinstance(single, list) else single


def compute(scalar: da.Array) -> Any:
    """Compute what ``gather`` made."""
    return scalar.to_delayed().item().compute()


def map_image(function: Callable[..., np.ndarray], data: da.Array, shared: da.Array, bands: int = 0) -> da.Array:
    """Call ``function(block, rows, columns, shared)`` on each block of an image, or of a cube that gives ``bands``."""
    rows, columns = (da.arange(data.shape[axis], chunks=(data.chunks[axis],)) for axis in (-2, -1))
    axes = "byx"[-data.ndim :]
    meta = np.empty((0,) * data.ndim, data.dtype)
    arguments = data, axes, rows, "y", columns, "x", shared, ""
    return da.blockwise(function, axes, *arguments, meta=meta, align_arrays=False, adjust_chunks={"b": bands})
