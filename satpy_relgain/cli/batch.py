"""Go on after a scene fails, and list the failures at the end."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

from satpy_relgain.errors import LOG, RelgainError, explained

_MOST_NAMED = 5  # scenes that failed for one cause


class Batch:
    """The failures among ``total`` scenes."""

    def __init__(self, total: int) -> None:
        self._total = total
        self._failed: dict[str, list[str]] = defaultdict(list)

    @contextmanager
    def trying(self, name: str) -> Iterator[None]:
        """Work on one scene. If it is the only one, its error is the command's."""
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
        lines = [f"{_listed(names)}: {cause}" for cause, names in self._failed.items()]
        raise RelgainError("\n  ".join([f"{count} of {self._total} scenes failed.", *lines]))


def _listed(names: list[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")
