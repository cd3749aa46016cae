"""Keep BLAS to one thread while this package's tasks run.

Dask has a task on every core already. BLAS threads would spin beside them after each small product,
which costs a fifth of a corrected read. The earlier setting comes back when the last task ends.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from threadpoolctl import ThreadpoolController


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
