"""Work through many scenes, here or on a cluster: go on after one fails, and print as it goes."""

import sys
import threading
from collections import defaultdict, deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import dask
from tqdm import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm

from satpy_relgain.errors import LOG, RelgainError, explained, listed

_ONE_AT_A_TIME = threading.Lock()
T = TypeVar("T")


def in_order(
    work: Callable[..., T], tasks: Iterable[tuple[Any, ...]], scheduler: str | None
) -> Generator[Callable[[], T], None, None]:
    """Yield for each task a function that gives its result, or raises its error.

    The order is fixed, so that sums add up the same wherever they were made.

    Args:
        work: The function to run.
        tasks: The positional arguments of each call.
        scheduler: The address of a dask.distributed scheduler, or None to run here.

    Yields:
        A function without arguments for each task, in the order of the tasks.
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
        return Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise RelgainError(
            f"Cannot reach a scheduler at {address} ({error}). Start one with 'dask scheduler'."
        ) from error


class Batch:
    """The failures among ``total`` scenes."""

    def __init__(self, total: int) -> None:
        self._total = total
        self._failed: dict[str, list[str]] = defaultdict(list)

    @contextmanager
    def trying(self, name: str) -> Iterator[None]:
        """Work on one scene. If it is the only one, its error is the command's.

        Args:
            name: The scene's name, under which ``finish`` reports its error.

        Yields:
            Nothing.
        """
        try:
            yield
        except Exception as error:
            if self._total == 1 or isinstance(error, BrokenPipeError):
                raise
            LOG.info("%s failed.", name, exc_info=error)
            self._failed[explained(error)].append(name)

    def finish(self) -> None:
        """Raise one error for all that failed."""
        if not self._failed:
            return
        count = sum(map(len, self._failed.values()))
        lines = [f"{listed(names)}: {cause}" for cause, names in self._failed.items()]
        raise RelgainError("\n  ".join([f"{count} of {self._total} scenes failed.", *lines]))


class Progress:
    """Counts finished scenes: as a bar on a terminal, and as plain lines elsewhere."""

    def __init__(self, bar: tqdm, total: int) -> None:
        self._bar, self._total, self._done = bar, total, 0

    def step(self, message: str) -> None:
        """Count one finished scene.

        Args:
            message: The text to show beside the count.
        """
        self._done += 1
        if self._bar.disable:
            print(f"[{self._done}/{self._total}] {message}", file=sys.stderr, flush=True)
        else:
            self._bar.set_postfix_str(message, refresh=False)
            self._bar.update()


@contextmanager
def progress(total: int) -> Iterator[Progress]:
    """Show the progress through ``total`` scenes.

    Args:
        total: The number of scenes.

    Yields:
        The counter, which writes to standard error.
    """
    with tqdm(total=total, unit="scene", disable=not sys.stderr.isatty(), leave=False) as bar:
        if bar.disable:
            yield Progress(bar, total)
        else:
            with logging_redirect_tqdm():
                yield Progress(bar, total)


def say(line: str) -> None:
    """Print a result without tearing a progress bar.

    Args:
        line: The text for standard output.
    """
    tqdm.write(line, file=sys.stdout)
    sys.stdout.flush()


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Print columns that line up.

    Args:
        header: The title of each column.
        rows: The cells of each row, one for each column.
    """
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    for row in (header, *rows):
        say("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
