"""Small pieces of dask handling that gains and spectra share."""

import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph

from satpy_relgain.errors import RelgainError, warn

_BLOCK = 2**22  # values per block, for arrays that are not lazy yet


_SHIELDED: ContextVar[bool] = ContextVar("shielded", default=False)


class Failure(NamedTuple):
    """What a task gives in place of its result, if it was built to pass errors on."""

    error: str


@contextmanager
def passing_errors() -> Iterator[None]:
    """Build corrections that, if they fail while they are computed, give their input back with a warning."""
    token = _SHIELDED.set(True)
    try:
        yield
    finally:
        _SHIELDED.reset(token)


def _shielded(function: Callable[..., Any], *arguments: Any) -> Any:
    failed = next((argument for argument in arguments if isinstance(argument, Failure)), None)
    try:
        return failed or function(*arguments)
    except Exception as error:
        return Failure(str(error) if isinstance(error, RelgainError) else repr(error))


def _announced(name: str, result: Any) -> Any:
    if isinstance(result, Failure):
        warn(f"{name} is passed on uncorrected. {result.error}")
    return result


def _shielded_block(function: Callable[..., np.ndarray], name: str, values: np.ndarray, *arguments: Any) -> np.ndarray:
    if isinstance(arguments[-1], Failure):
        return values
    result = _announced(f"A part of {name}", _shielded(function, values, *arguments))
    return values if isinstance(result, Failure) else result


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
    return _task(partial(_shielded, function) if _SHIELDED.get() else function, *arrays)


def _task(function: Callable[..., Any], *arrays: da.Array) -> da.Array:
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


def announced(name: str, scalar: da.Array) -> da.Array:
    """Warn if a lazy scalar turns out to be a ``Failure``."""
    return _task(partial(_announced, name), scalar) if _SHIELDED.get() else scalar


def compute(scalar: da.Array) -> Any:
    """Compute what ``gather`` made."""
    return scalar.to_delayed().item().compute()


def map_image(
    function: Callable[..., np.ndarray], data: da.Array, shared: da.Array, name: str, bands: int = 0
) -> da.Array:
    """Call ``function(block, rows, columns, shared)`` on each block of an image, or of a cube that gives ``bands``."""
    if _SHIELDED.get() and (data.ndim == 2 or bands == len(data)):
        function = partial(_shielded_block, function, name)
        shared = announced(name, shared)
    rows, columns = (da.arange(data.shape[axis], chunks=(data.chunks[axis],)) for axis in (-2, -1))
    axes = "byx"[-data.ndim :]
    meta = np.empty((0,) * data.ndim, data.dtype)
    arguments = data, axes, rows, "y", columns, "x", shared, ""
    return da.blockwise(function, axes, *arguments, meta=meta, align_arrays=False, adjust_chunks={"b": bands})
