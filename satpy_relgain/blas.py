"""Keep BLAS to one thread while this package's tasks run.

Dask has a task on every core already. BLAS threads would spin beside them after each small product,
which costs a fifth of a corrected read. The earlier setting comes back when the last task ends.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import ThreadpoolController


class _SharedLimit:
    """One limit for tasks that overlap. If each had its own, one would restore another's."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._controller: ThreadpoolController | None = None
        self._limit = ExitStack()
        self._tasks = 0

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._tasks:
                self._controller = self._controller or ThreadpoolController()
                self._limit.enter_context(self._controller.limit(limits=1, user_api="blas"))
            self._tasks += 1
        try:
            yield
        finally:
            with self._lock:
                self._tasks -= 1
                if not self._tasks:
                    self._limit.close()


one_blas_thread = _SharedLimit().held
