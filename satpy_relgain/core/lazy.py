"""The dask handling that gains and spectra share.

A task's name follows from its function and its inputs, so equal calls share their work.

BLAS is kept to one thread while the tasks run, as dask has a task on every core already. Its
threads would spin beside them after each small product, which costs a fifth of a corrected read.
"""

import math
import mmap
import operator
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property, partial, reduce
from itertools import product
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
import xxhash
from dask.base import tokenize
from dask.core import flatten, get_dependencies, istask, subs
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, GraphNode
from threadpoolctl import ThreadpoolController

from satpy_relgain.core.numerics import BLOCK
from satpy_relgain.errors import RelgainError, warn

_SHIELDED: ContextVar[bool] = ContextVar("shielded", default=False)


class _SharedLimit:
    """One limit for tasks that overlap. If each had its own, one would restore another's."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._limit: Any = None
        self._tasks = 0

    @cached_property
    def _pools(self) -> ThreadpoolController:
        """The pools that the whole process shares. A limit on any other holds for one thread."""
        return ThreadpoolController().select(threading_layer="pthreads")

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._tasks:
                self._set()
            self._tasks += 1
        try:
            yield
        finally:
            with self._lock:
                self._tasks -= 1
                if not self._tasks:
                    self._restore()

    def _set(self) -> None:
        self._limit = self._pools.limit(limits=1)
        # threadpoolctl ignores all other threads until this one leaves a limit, even an empty one.
        with self._pools.limit():
            pass

    def _restore(self) -> None:
        with self._limit:
            pass


one_blas_thread = _SharedLimit().held


class Failure(NamedTuple):
    """What a task gives in place of its result, if it was built to pass errors on."""

    cause: Exception

    @property
    def error(self) -> str:
        """The cause in words."""
        return str(self.cause) if isinstance(self.cause, RelgainError) else repr(self.cause)


@contextmanager
def passing_errors() -> Iterator[None]:
    """Build corrections that give their input back, with a warning, if they fail to compute.

    Yields:
        Nothing. Tasks that are built inside the context return a ``Failure`` instead of raising.
    """
    token = _SHIELDED.set(True)
    try:
        yield
    finally:
        _SHIELDED.reset(token)


def passes_errors() -> bool:
    """Tell whether tasks are being built to return their errors.

    Returns:
        True inside ``passing_errors``.
    """
    return _SHIELDED.get()


def _shielded(function: Callable[..., Any], *arguments: Any) -> Any:
    for argument in arguments:
        is_objects = isinstance(argument, np.ndarray) and argument.dtype == object
        for value in argument.flat if is_objects else [argument]:
            if isinstance(value, Failure):
                return value
    try:
        return function(*arguments)
    except Exception as error:
        return Failure(error)


def _announced(name: str, result: Any) -> Any:
    if isinstance(result, Failure):
        warn(f"{name} is passed on uncorrected. {result.error}")
    return result


def _shielded_block(
    function: Callable[..., np.ndarray], name: str, values: np.ndarray, *arguments: Any
) -> np.ndarray:
    if any(isinstance(argument, Failure) for argument in arguments):
        return values
    result = _announced(f"A part of {name}", _shielded(function, values, *arguments))
    return values if isinstance(result, Failure) else result


def lazy(array: Any, axis: int = 0) -> da.Array:
    """Get the dask array of a DataArray or array.

    An array in memory is named by a hash of its content, and is copied if its owner could change
    it.

    Args:
        array: A DataArray, a dask array or anything array-like. Masked values become NaN.
        axis: The axis along which an array in memory is cut into blocks.

    Returns:
        The dask array. One that came in is returned as it is.
    """
    data = array.data if isinstance(array, xr.DataArray) else array
    if isinstance(data, da.Array):
        return data
    if np.ma.isMaskedArray(data):
        data = xr.DataArray(data).data
    data = np.asarray(data)
    data = data.copy(order="K") if _may_change(data) else data.view()
    data.flags.writeable = False
    step = max(1, BLOCK * data.shape[axis] // max(data.size, 1))
    blocks = np.split(data, range(step, data.shape[axis], step), axis)

    name = f"relgain-array-{_content_hash(blocks)}"
    chunks = [(length,) for length in data.shape]
    chunks[axis] = tuple(block.shape[axis] for block in blocks)
    keys = product([name], *(range(len(sizes)) for sizes in chunks))
    graph = dict(zip(keys, blocks, strict=True))
    return da.Array(graph, name, tuple(chunks), meta=np.empty((0,) * data.ndim, data.dtype))


def _may_change(data: np.ndarray) -> bool:
    if isinstance(data.base, np.ndarray):
        return data.flags.writeable or _may_change(data.base)
    return data.flags.writeable or not isinstance(data.base, bytes | mmap.mmap | None)


def _content_hash(blocks: list[np.ndarray]) -> str:
    digest = xxhash.xxh3_128()
    for block in blocks:
        digest.update(repr((block.dtype, block.shape, block.strides)).encode())
        digest.update(block.ravel(order="K").view(np.uint8).data)
    return digest.hexdigest()


def gather(function: Callable[..., Any], *arrays: da.Array) -> da.Array:
    """Call ``function`` in one task, on whole arrays.

    Unlike ``dask.delayed``, this keeps the inputs' keys, so blocks that are needed again are read
    only once. Unlike ``blockwise``, it is never fused into each of the blocks that use its result.

    Args:
        function: Takes one NumPy array, or the object of a lazy scalar, for each of ``arrays``.
        *arrays: Its lazy arguments.

    Returns:
        A lazy scalar: a 0-d dask array of dtype object, whose one block is the result.
    """
    return _task(partial(_shielded, function) if _SHIELDED.get() else function, *arrays)


def _task(function: Callable[..., Any], *arrays: da.Array) -> da.Array:
    name = _name(function, arrays)
    keys = [array.__dask_keys__() for array in arrays]
    layer = {(name,): (partial(_call_on_whole, function), *keys)}
    graph = HighLevelGraph.from_collections(name, layer, dependencies=arrays)
    return da.Array(graph, name, (), meta=np.empty((), object))


def _name(function: Callable[..., Any], arrays: tuple[da.Array, ...]) -> str:
    return f"relgain-{tokenize(function, *(array.name for array in arrays))}"


def _call_on_whole(function: Callable[..., Any], *arrays: list[Any]) -> Any:
    with one_blas_thread():
        return function(*map(_whole, arrays))


def _whole(blocks: Any, axis: int = 0) -> Any:
    """Join nested lists of blocks, in their own order in memory.

    A single block, which may be any object, is passed on as it is.
    """
    if not isinstance(blocks, list):
        return blocks
    parts = [_whole(part, axis + 1) for part in blocks]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis)


def _per_block(
    function: Callable[..., Any], arrays: tuple[da.Array, ...], chunks: Any, dtype: Any
) -> da.Array:
    """Call ``function`` on matching blocks. The arrays have equal chunks, or are lazy scalars."""
    name = _name(function, arrays)
    layer = {}
    for index in np.ndindex(arrays[0].numblocks):
        keys = [(array.name, *index[: array.ndim]) for array in arrays]
        layer[name, *index] = (function, *keys)
    graph = HighLevelGraph.from_collections(name, layer, dependencies=arrays)
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))


def read_after(array: da.Array, scalar: da.Array) -> da.Array:
    """Recompute an array once a lazy scalar is known, so that no block waits for it in memory.

    Its tasks are copied under new keys. dask's ``bind`` would do that, but misses the keys inside
    ``Task`` objects, which every slice makes.

    Args:
        array: The array to read again.
        scalar: The lazy scalar that must be computed first.

    Returns:
        An array with equal values and chunks, or ``array`` itself if it is already in memory.
    """
    graph = dict(array.dask.cull(set(flatten(array.__dask_keys__()))))
    suffix = f"-after-{scalar.name[-16:]}"
    renamed = {
        key: (key[0] + suffix, *key[1:]) if isinstance(key, tuple) else key + suffix
        for key, task in graph.items()
        if get_dependencies(graph, key) or _is_call(task)  # data that are held need no copy
    }
    if not any(key in renamed for key in flatten(array.__dask_keys__())):
        return array
    layer = {key: task for key, task in graph.items() if key not in renamed}
    for key, new in renamed.items():
        inputs = {old: renamed[old] for old in get_dependencies(graph, key) if old in renamed}
        task = graph[key]
        if isinstance(task, GraphNode):
            task = task.substitute(inputs, key=new)
        else:
            task = reduce(lambda task, names: subs(task, *names), inputs.items(), task)
        layer[new] = task if inputs else (_first, task, (scalar.name,))
    name = array.name + suffix
    new_graph = HighLevelGraph.from_collections(name, layer, dependencies=[scalar])
    return da.Array(new_graph, name, array.chunks, meta=array)


def _is_call(task: Any) -> bool:
    return istask(task) and not isinstance(task, DataNode)


def _first(value: Any, _: Any) -> Any:
    return value


def whole_rows(image: da.Array) -> da.Array:
    """Rechunk an image into blocks of whole rows that are no larger than its blocks were.

    Args:
        image: A lazy image (rows, columns).

    Returns:
        The image with one chunk along the columns.
    """
    across = image.numblocks[1]
    if across == 1:
        return image
    heights = [
        len(part) for rows in image.chunks[0] for part in np.array_split(range(rows), across)
    ]
    return rechunked(image, (tuple(filter(None, heights)) or (0,), -1))


def rechunked(array: da.Array, chunks: Any) -> da.Array:
    """Rechunk without the large intermediate blocks that dask would make.

    Args:
        array: Any dask array.
        chunks: The new chunks, as ``dask.array.rechunk`` takes them.

    Returns:
        The rechunked array.
    """
    return array.rechunk(chunks, block_size_limit=math.prod(array.chunksize) * array.itemsize)


def map_blocks(function: Callable[..., Any], *arrays: da.Array, dtype: Any) -> da.Array:
    """Turn each block into one of the same shape.

    Args:
        function: Takes the matching block of each array.
        *arrays: Arrays with equal chunks. Any but the first may be a lazy scalar.
        dtype: The dtype that ``function`` returns.

    Returns:
        A lazy array, chunked like the first.
    """
    return _per_block(function, arrays, arrays[0].chunks, dtype)


def map_rows(function: Callable[..., Any], *arrays: da.Array, width: int, dtype: Any) -> da.Array:
    """Turn each block of whole rows into one of another width.

    Args:
        function: Takes the matching block of each array.
        *arrays: Images with equal chunks of whole rows. Any but the first may be a lazy scalar.
        width: The number of columns that ``function`` returns.
        dtype: The dtype that it returns.

    Returns:
        A lazy array (rows, width).
    """
    return _per_block(function, arrays, (arrays[0].chunks[0], (width,)), dtype)


def each_block(function: Callable[..., Any], *arrays: da.Array) -> da.Array:
    """Reduce each block to one object.

    Args:
        function: Takes the matching block of each array, and returns any object.
        *arrays: Arrays with equal chunks. Any but the first may be a lazy scalar.

    Returns:
        A lazy array of dtype object, with one element for each block.
    """
    if _SHIELDED.get():
        function = partial(_shielded, function)
    chunks = tuple((1,) * count for count in arrays[0].numblocks)
    return _per_block(partial(_boxed, function), arrays, chunks, object)


def _boxed(function: Callable[..., Any], block: np.ndarray, *others: Any) -> np.ndarray:
    box = np.empty((1,) * block.ndim, object)
    box[(0,) * block.ndim] = function(block, *others)
    return box


class Digests(NamedTuple):
    """What is kept of a map, each with its first row.

    Attributes:
        blocks: Of each block of whole rows.
        joints: Of the two rows where one block meets the next.
    """

    blocks: list[tuple[int, Any]]
    joints: list[tuple[int, Any]]


def digested(function: Callable[[np.ndarray], Any], image: da.Array) -> da.Array:
    """Summarise a map block by block, so that it is never in memory as a whole.

    Args:
        function: Reduces some whole rows (rows, columns) to a small object.
        image: The lazy map (rows, columns).

    Returns:
        A lazy scalar of ``Digests``.
    """
    blocks = each_block(partial(_with_ends, function), whole_rows(image))
    return gather(partial(_with_joints, function), blocks)


def _with_ends(function: Callable[[np.ndarray], Any], rows: np.ndarray) -> tuple[Any, ...]:
    return function(rows), rows[:1].copy(), rows[-1:].copy(), len(rows)


def _with_joints(function: Callable[[np.ndarray], Any], blocks: np.ndarray) -> Digests:
    digests, top, above = Digests([], []), 0, None
    for digest, first, last, height in blocks.flat:
        digests.blocks.append((top, digest))
        if above is not None and height:
            digests.joints.append((top - 1, function(np.concatenate([above, first]))))
        above = last if height else above
        top += height
    return digests


def added(parts: list[da.Array]) -> da.Array:
    """Add up lazy scalars in order, so that few of them are in memory at a time.

    Args:
        parts: One or more lazy scalars whose objects support ``+``.

    Returns:
        The lazy scalar of their sum.
    """
    total = parts[0]
    for part in parts[1:]:
        total = gather(operator.add, total, part)
    return total


def announced(name: str, scalar: da.Array) -> da.Array:
    """Warn if a lazy scalar turns out to be a ``Failure``.

    Args:
        name: What to call the data in the warning.
        scalar: The lazy scalar.

    Returns:
        A lazy scalar with the same value. Outside ``passing_errors``, it is ``scalar`` itself.
    """
    return _task(partial(_announced, name), scalar) if _SHIELDED.get() else scalar


def watched(build: Callable[[], da.Array], on_failure: Callable[[str], None]) -> da.Array:
    """Build a lazy scalar, and report a failure of its tasks before it is raised or passed on.

    Args:
        build: Makes the scalar.
        on_failure: Is called with the error in words.

    Returns:
        A lazy scalar with the value of the one that was built.
    """
    is_passed_on = _SHIELDED.get()
    with passing_errors():
        scalar = build()
    return _task(partial(_watch, on_failure, is_passed_on), scalar)


def _watch(on_failure: Callable[[str], None], is_passed_on: bool, result: Any) -> Any:
    if isinstance(result, Failure):
        on_failure(result.error)
        if not is_passed_on:
            raise result.cause
    return result


def compute(scalar: da.Array) -> Any:
    """Compute a lazy scalar.

    Args:
        scalar: A result of ``gather``.

    Returns:
        The object that it holds.
    """
    return scalar.to_delayed().item().compute()


def map_image(
    function: Callable[..., np.ndarray],
    data: da.Array,
    shared: da.Array,
    name: str,
    *,
    maps: tuple[da.Array | None, ...] = (),
    bands: int = 0,
) -> da.Array:
    """Call ``function(block, rows, columns, shared, *maps)`` on each block of an image or cube.

    Args:
        function: Gives a block of the result.
        data: An image, or a cube whose blocks have all bands.
        shared: A lazy scalar.
        name: What to call the data in a warning.
        maps: Images of the same size, of which each call gets the matching block, or None.
        bands: For a cube, the bands that come out.

    Returns:
        A lazy image or cube with the dtype of ``data``, and its chunks along rows and columns.
    """
    if _SHIELDED.get() and (data.ndim == 2 or bands == len(data)):
        function = partial(_shielded_block, function, name)
        shared = announced(name, shared)
    row_chunks, column_chunks = data.chunks[-2:]
    maps = tuple(part if part is None else rechunked(part, data.chunks[-2:]) for part in maps)
    arrays = data, shared, *(part for part in maps if part is not None)
    result = _name(partial(function, [part is None for part in maps], bands), arrays)

    layer = {}
    band = (0,) * (data.ndim - 2)
    for (y, rows), (x, columns) in product(_ranges(row_chunks), _ranges(column_chunks)):
        call = partial(_call_on_block, function, rows, columns)
        parts = [part if part is None else (part.name, y, x) for part in maps]
        index = *band, y, x
        layer[result, *index] = (call, (data.name, *index), (shared.name,), *parts)
    graph = HighLevelGraph.from_collections(result, layer, dependencies=arrays)
    chunks = ((bands,),) * len(band) + (row_chunks, column_chunks)
    return da.Array(graph, result, chunks, meta=np.empty((0,) * data.ndim, data.dtype))


def _ranges(chunks: tuple[int, ...]) -> list[tuple[int, range]]:
    ends = np.cumsum(chunks).tolist()
    return [(index, range(end - chunks[index], end)) for index, end in enumerate(ends)]


def _call_on_block(
    function: Callable[..., np.ndarray],
    rows: range,
    columns: range,
    block: np.ndarray,
    *others: Any,
) -> np.ndarray:
    indices = (np.arange(span.start, span.stop) for span in (rows, columns))
    with one_blas_thread():
        return function(block, *indices, *others)
