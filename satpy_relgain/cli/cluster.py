"""Fit groups on this machine or on a dask.distributed cluster, and give the results in order."""

import threading
from collections import deque
from collections.abc import Generator, Iterable
from typing import Any

import dask

from satpy_relgain.api.coefficients import Coefficients
from satpy_relgain.cli.inputs import FileGroup
from satpy_relgain.cli.job import Job
from satpy_relgain.errors import RelgainError

Result = tuple[Coefficients | None, list[str]]
_ONE_AT_A_TIME = threading.Lock()
_CONNECT_SECONDS = 20


def fit_groups(
    job: Job, tasks: Iterable[tuple[FileGroup, str | None]], scheduler: str | None
) -> Generator[Result, None, None]:
    """Yield each task's result.

    The order is fixed, so that the sums add up the same wherever they were made.
    """
    if scheduler is None:
        yield from (job.fit(*task) for task in tasks)
        return
    with _connect(scheduler) as client:
        running: deque[Any] = deque()
        for number, task in enumerate(tasks):
            running.append(client.submit(_fit_on_worker, job, *task, pure=False))
            # Only a few results wait at a time, so that memory does not grow with the number of
            # cycles. The first runs alone, because it may find the period for the others.
            while len(running) > (2 * max(len(client.nthreads()), 1) if number else 0):
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def _fit_on_worker(job: Job, group: FileGroup, reference: str | None) -> Result:
    """Open and compute a group within one task.

    Not every reader's graph pickles, nor opens from two threads.
    """
    with _ONE_AT_A_TIME, dask.config.set(scheduler="threads"):
        return job.fit(group, reference)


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
