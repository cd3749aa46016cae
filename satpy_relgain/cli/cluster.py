"""Work on scenes here or on a dask.distributed cluster, and give the results in order."""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from functools import partial
from typing import Any, TypeVar

import dask

from satpy_relgain.errors import RelgainError

_ONE_AT_A_TIME = threading.Lock()
_CONNECT_SECONDS = 20
T = TypeVar("T")


def in_order(
    work: Callable[..., T], tasks: Iterable[tuple[Any, ...]], scheduler: str | None
) -> Generator[Callable[[], T], None, None]:
    """Yield for each task a function that gives its result, or raises its error.

    The order is fixed, so that sums add up the same wherever they were made.
    """
    if scheduler is None:
        yield from (partial(work, *task) for task in tasks)
        return
    with _connect(scheduler) as client:
        running: deque[Any] = deque()
        for number, task in enumerate(tasks):
            running.append(client.submit(_on_worker, partial(work, *task), pure=False))
            # Only a few results wait at a time, so that memory does not grow with the number of
            # cycles. The first runs alone, because it may find the period for the others.
            while len(running) > (2 * max(len(client.nthreads()), 1) if number else 0):
                yield running.popleft().result
        while running:
            yield running.popleft().result


def _on_worker(work: Callable[[], T]) -> T:
    """Open and compute a scene within one task.

    Not every reader's graph pickles, nor opens from two threads.
    """
    with _ONE_AT_A_TIME, dask.config.set(scheduler="threads"):
        return work()


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise RelgainError(
            "--scheduler needs dask.distributed. Install the 'distributed' extra."
        ) from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise RelgainError(
            f"Cannot reach a scheduler at {address} ({error}). Start one with 'dask scheduler'."
        ) from error
