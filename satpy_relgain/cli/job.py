"""What the command reads from each group of files, and with which of Satpy's readers.

A job pickles, so a worker of a cluster can open its own files.
"""

import argparse
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from satpy_relgain.api.coefficients import Coefficients, counted_as
from satpy_relgain.api.spectra import fit_srf
from satpy_relgain.cli.inputs import (
    FileGroup,
    given_options,
    skipping_unreadable,
    with_members,
)
from satpy_relgain.coefficients.origin import channel_name
from satpy_relgain.errors import LOG, RelgainError
from satpy_relgain.options import Options
from satpy_relgain.plugin import tables
from satpy_relgain.plugin.configuration import parse_options
from satpy_relgain.plugin.correct import fit
from satpy_relgain.plugin.grouping import find_reader
from satpy_relgain.plugin.identity import one_of_each
from satpy_relgain.plugin.source import Source, Subject


@dataclass(frozen=True)
class Job:
    """A reader, the options, and which versions of each channel to read."""

    reader: str
    options: Options
    calibration: str | None = None
    resolutions: tuple[float, ...] = ()

    @classmethod
    def of(cls, args: argparse.Namespace, files: list[str]) -> "Job":
        """Take the job from the command's arguments, the files and Satpy's configuration.

        Args:
            args: The parsed command line.
            files: The input paths, from which the reader is found if none is named.

        Returns:
            The job, with its options checked.
        """
        return cls(
            args.reader.strip().lower() if args.reader else find_reader(with_members(files)),
            parse_options(given_options(args)),
            args.calibration,
            tuple(args.resolution),
        )

    def open(
        self, files: list[str], skip: Collection[tuple[str, float]] = ()
    ) -> tuple[Source, list[Any]]:
        """Open a group, and list its chosen channels, each in its preferred calibration.

        Args:
            files: The files of one scene.
            skip: Channels to leave out, as (label, resolution in metres or 0).

        Returns:
            The opened source, and the ``DataID`` of each chosen channel.
        """
        source = Source(self.reader, self.options, {})
        source.open(files, {})
        keys = one_of_each(source.candidates(), self.calibration)
        keys = [
            key for key in keys if not self.resolutions or key.get("resolution") in self.resolutions
        ]

        asked = {name.lower() for name in self.options.channels or ()} - {"all"}
        absent = ", ".join(sorted(asked - {key["name"].lower() for key in keys}))
        if absent:
            LOG.warning("%s has no %s in this calibration and resolution.", files[0], absent)
        return source, [
            key for key in keys if (source.label(key), key.get("resolution") or 0) not in skip
        ]

    def subjects(
        self,
        files: list[str],
        only: set[str] | None = None,
        skip: Collection[tuple[str, float]] = (),
    ) -> list[Subject]:
        """Load what there is to fit in a group.

        Args:
            files: The files of one scene.
            only: The channels or focal planes to keep, or None for all.
            skip: As for ``open``.

        Returns:
            The uncorrected data of each channel, cube, focal plane or table.
        """
        if self.reader == tables.NAME:
            return [Subject(tables.read_table(name), self.options) for name in files]
        source, keys = self.open(files, skip)
        return list(source.subjects(keys, only))

    def read(self, files: list[str]) -> None:
        """Read a group and correct nothing, which fails only if the files are at fault.

        Args:
            files: The files of one scene.
        """
        for subject in self.subjects(files):
            subject.data.max().compute()

    def fit(
        self, group: FileGroup, reference: str | None = None
    ) -> tuple[Coefficients | None, list[str]]:
        """Fit one group, by itself or to a reference.

        Args:
            group: The scene's files, and the channels that need no fit.
            reference: The path of collocated spectra of the instrument to match, if any.

        Returns:
            The fit, or None if the group is unreadable, and a note on each file left out.
        """
        job = replace(self, options=replace(self.options, coefficients=None, state=None))

        def work(files: list[str]) -> Coefficients:
            if reference is None:
                subjects = job.subjects(files, skip=group.counted)
                fits = [fit(*_with_known_period(subject, group)) for subject in subjects]
                return Coefficients().merge(*fits)
            return fit_srf(
                job._only_cube(files),
                reference=job._only_cube([reference]),
                method=self.options.method,
                window=self.options.window,
            )

        fitted, notes = skipping_unreadable(work, group, job.read)
        if fitted is None:
            return None, notes
        return counted_as(fitted, group.name), notes

    def _only_cube(self, files: list[str]) -> xr.DataArray:
        subjects = self.subjects(files)
        if len(subjects) != 1:
            raise RelgainError(
                f"{files[0]} holds {len(subjects)} sets of spectra. Name one with --channel."
            )
        return subjects[0].data


def _with_known_period(subject: Subject, group: FileGroup) -> Subject:
    """Keep to the period of earlier scenes, if none is given, so that the fits add up."""
    attrs = subject.data.attrs
    period = dict(group.periods).get((channel_name(attrs), attrs.get("resolution") or 0))
    is_given = subject.options.detectors is not None or (attrs.get("rows_per_scan") or 1) > 1
    if period is None or is_given:
        return subject
    return subject._replace(options=replace(subject.options, detectors=period))
