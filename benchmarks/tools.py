"""Timing, and tables."""

import io
import json
import logging
import multiprocessing
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

REPEATS = 3


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, a row at a time."""
    print("| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def median_times(*functions: Callable[[], object], repeats: int = REPEATS) -> list[float]:
    """Time functions in turn, after one call that warms them up, and give each one's median."""
    seconds = np.empty((repeats + 1, len(functions)))
    for run, index in np.ndindex(seconds.shape):
        start = time.perf_counter()
        functions[index]()
        seconds[run, index] = time.perf_counter() - start
    return np.median(seconds[1:], axis=0).tolist()


def median_runs(function: Callable[..., float], *calls: Sequence[Any]) -> np.ndarray:
    """Make calls that time themselves, in turn and in new processes. Give medians (seconds, MB)."""
    runs = [[in_new_process(function, *arguments) for arguments in calls] for _ in range(REPEATS)]
    return np.median(runs, axis=0)


def in_two_processes(function: Callable[..., Any], calls: Iterable[Sequence[Any]]) -> list[Any]:
    """Make calls whose time is not measured, two at a time."""
    futures = [_workers().submit(function, *arguments) for arguments in calls]
    return [future.result() for future in futures]


@cache
def _workers() -> ProcessPoolExecutor:
    """Keep two processes, so that each loads its scenes once."""
    return ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), _start_worker)


def _start_worker() -> None:
    import dask

    dask.config.set(scheduler="synchronous")
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    sys.stdout = io.StringIO()


def in_new_process(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """Call a module's function in a process of its own.

    Return its result and the peak memory in MB (Linux).
    """
    command = [
        sys.executable,
        "-W",
        "ignore",
        "-m",
        __name__,
        function.__module__,
        function.__name__,
    ]
    done = subprocess.run(
        command, input=json.dumps(arguments), stdout=subprocess.PIPE, text=True, check=True
    )
    return tuple(json.loads(done.stdout.splitlines()[-1]))


if __name__ == "__main__":
    from importlib import import_module

    result = getattr(import_module(sys.argv[1]), sys.argv[2])(*json.load(sys.stdin))
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    print(json.dumps([result, int(status["VmHWM"].split()[0]) / 1024]))
