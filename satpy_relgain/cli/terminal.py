"""Progress and tables, for a terminal and for a log."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from tqdm import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm


class Progress:
    """Counts finished scenes: as a bar on a terminal, and as plain lines elsewhere."""

    def __init__(self, bar: tqdm, total: int) -> None:
        self._bar, self._total, self._done = bar, total, 0

    def step(self, message: str) -> None:
        """Count one."""
        self._done += 1
        if self._bar.disable:
            print(f"[{self._done}/{self._total}] {message}", file=sys.stderr, flush=True)
        else:
            self._bar.set_postfix_str(message, refresh=False)
            self._bar.update()


@contextmanager
def progress(total: int, unit: str = "scene") -> Iterator[Progress]:
    """Show the progress of ``total`` steps."""
    with tqdm(total=total, unit=unit, disable=not sys.stderr.isatty(), leave=False) as bar:
        if bar.disable:
            yield Progress(bar, total)
        else:
            with logging_redirect_tqdm():
                yield Progress(bar, total)


def say(line: str) -> None:
    """Print a result without tearing a progress bar."""
    tqdm.write(line, file=sys.stdout)
    sys.stdout.flush()


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Print columns that line up."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    for row in (header, *rows):
        say("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
