"""``satpy-relgain fit``, which keeps its sums on disk so that it can resume."""

import argparse
import sys
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from satpy_relgain.api.coefficients import (
    Coefficients,
    check_usable,
    load_coefficients,
    origins,
    sources,
    without,
)
from satpy_relgain.cli.batch import Batch, in_order, progress
from satpy_relgain.cli.inputs import FileGroup, digest, expand, group_files
from satpy_relgain.cli.job import Job
from satpy_relgain.cli.merge import check_output, finish, locked
from satpy_relgain.core.atomic import hidden_beside
from satpy_relgain.errors import LOG, RelgainError
from satpy_relgain.plugin import tables

_SHARE = 0.1  # of the run time that saving may take


class Checkpoint:
    """A hidden coefficient file beside the output, named after the settings of the fit."""

    def __init__(self, output: Path, settings: object) -> None:
        self.path = hidden_beside(output, repr((output.name, settings)), ".checkpoint")
        self._due = 0.0

    def load(self, allowed: set[str]) -> Coefficients | None:
        """Read the sums so far, unless they count scenes that are not among ``allowed``.

        Args:
            allowed: The names of the scenes that the fit may include.

        Returns:
            The saved fit, or None if it is missing, unreadable or includes other scenes.
        """
        if not self.path.exists():
            return None
        try:
            saved = load_coefficients(self.path)
        except RelgainError as error:
            LOG.warning("Starting afresh. %s", error)
            return None
        return saved if sources(saved) <= allowed else None

    def save(self, fitted: Coefficients, *, now: bool = False) -> None:
        """Save the sums, at intervals that keep saving to a tenth of the run time.

        Args:
            fitted: The fit so far. An empty one is not saved.
            now: Whether to save regardless of the interval.
        """
        start = time.monotonic()
        if fitted.channels and (now or start >= self._due):
            fitted.save(self.path)
            self._due = start + (time.monotonic() - start) / _SHARE

    def remove(self) -> None:
        """Delete the file."""
        self.path.unlink(missing_ok=True)


def run(args: argparse.Namespace) -> None:
    """Fit every group of files that the output does not count yet, and write the sum.

    Args:
        args: The parsed command line.
    """
    files, output = expand(args.files), Path(args.output).expanduser()
    job = Job.of(args, files)
    references = expand(args.reference or ())
    check_output(output, files + references)
    tasks = _tasks(job, files, references)
    with locked(output):
        _fit(args, job, tasks, references, output)


def _fit(
    args: argparse.Namespace,
    job: Job,
    tasks: list[tuple[FileGroup, str | None]],
    references: list[str],
    output: Path,
) -> None:
    earlier = load_coefficients(output) if args.add and output.exists() else Coefficients()
    counted = sorted(sources(earlier))
    checkpoint = Checkpoint(output, (job, counted, references))
    fitted = checkpoint.load({*counted, *(group.name for group, _ in tasks)}) or earlier
    resumed = sources(fitted) - set(counted)
    waiting = [
        (_counted(fitted, group), other) for group, other in tasks if group.name not in resumed
    ]
    if len(waiting) < len(tasks):
        _say(f"Resuming: {len(tasks) - len(waiting)} of {len(tasks)} scenes are counted already.")
    skipped, found = 0, bool(resumed) or any(group.counted for group, _ in waiting)
    batch = Batch(len(waiting))
    try:
        # Each task is made when its turn comes, with the periods that have been found by then.
        queued = ((_counted(fitted, group), other) for group, other in waiting)
        with (
            closing(in_order(job.fit, queued, args.scheduler)) as results,
            progress(len(waiting)) as bar,
        ):
            for (group, _), finished in zip(waiting, results, strict=True):
                result, notes = None, list[str]()
                with batch.trying(group.name):
                    result, notes = finished()
                for note in notes:
                    LOG.warning("Skipped. %s", note)
                skipped, found = skipped + len(notes), found or bool(result and result.channels)
                if result:  # focal planes and tables cannot be skipped by name before they are read
                    fitted = fitted.merge(without(result, _counted(fitted, group).counted))
                checkpoint.save(fitted)
                bar.step(f"{group.name}: {len(result.channels) if result else 0} channel(s) added")
    except KeyboardInterrupt:
        checkpoint.save(fitted, now=True)
        _say("Run the same command again to resume.")
        raise
    if not found:
        batch.finish()
        raise RelgainError(
            "Nothing could be fitted: no readable file holds such a channel. Check --channel and "
            "--resolution."
        )
    try:
        check_usable(fitted)
    except RelgainError:
        checkpoint.remove()
        raise
    finish(fitted, output, keep_earlier=not args.add)
    checkpoint.remove()
    if skipped:
        _say(f"{skipped} unreadable file(s) or scene(s) were skipped; see above.")
    batch.finish()


def _tasks(job: Job, files: list[str], references: list[str]) -> list[tuple[FileGroup, str | None]]:
    if not references:
        if job.reader == tables.NAME:
            raise RelgainError(
                "A table holds one instrument's spectra. Name the other's table with --reference."
            )
        return [(group, None) for group in group_files(job.reader, files)]
    if len(references) != len(files):
        raise RelgainError(
            f"There are {len(files)} files and {len(references)} references. Give one --reference "
            "for each."
        )
    return [
        (FileGroup(f"spectra {digest(name, other)}", (name,)), other)
        for name, other in zip(files, references, strict=True)
    ]


def _counted(fitted: Coefficients, group: FileGroup) -> FileGroup:
    """Note on a group the channels that count it already, and the periods found so far."""
    counted = frozenset(origin.key for origin in origins(fitted) if group.name in origin.sources)
    periodic = [origin for origin in origins(fitted) if origin.layout.periodic]
    periods = tuple((origin.key, origin.layout.period) for origin in periodic)
    return replace(group, counted=counted, periods=periods)


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
