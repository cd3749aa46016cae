"""What the command reads from each group of files, and with which of Satpy's readers.

A job pickles, so a worker of a cluster can open its own files. A reader is found by the names of
the files, without importing any.
"""

import argparse
import os
import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import xarray as xr
import yaml
from satpy.dataset import DataQuery
from satpy.readers.core.config import configs_for_reader
from satpy.readers.core.yaml_reader import FileYAMLReader

from satpy_relgain.api.coefficients import Coefficients, counted_as
from satpy_relgain.api.spectra import fit_srf
from satpy_relgain.cli.inputs import (
    TABLE,
    FileGroup,
    given_options,
    skipping_unreadable,
    with_members,
)
from satpy_relgain.cli.tables import read_table
from satpy_relgain.errors import LOG, RelgainError
from satpy_relgain.options import Options
from satpy_relgain.plugin import cubes
from satpy_relgain.plugin.correct import fit
from satpy_relgain.plugin.cubes.reader import cube_at
from satpy_relgain.plugin.options import parse_options
from satpy_relgain.plugin.source import Source, Subject

# Satpy has two names for one reflectance, of which each version may lack one.
_REFLECTANCES = ["reflectance", "unnormalized_reflectance"]
_TRIED: dict[str | None, list[Any]] = {
    None: ["*"],
    "reflectance": _REFLECTANCES,
    "unnormalized_reflectance": _REFLECTANCES[::-1],
}

_FILE_TYPES = re.compile(r"^file_types:.*?(?=^\w|\Z)", re.MULTILINE | re.DOTALL)
_TEXT_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)  # which builds no objects
_ANY_PICTURE = "generic_image"
_TABLES = ".csv", ".tsv"


@dataclass(frozen=True)
class Job:
    """A reader, the options, and which versions of each channel to read."""

    reader: str
    options: Options
    calibration: str | None = None
    resolution: float | None = None

    @classmethod
    def of(cls, args: argparse.Namespace, files: list[str]) -> "Job":
        """Take the job from the command's arguments, the files and Satpy's configuration."""
        return cls(
            args.reader.strip().lower() if args.reader else find_reader(files),
            parse_options(given_options(args)),
            args.calibration,
            args.resolution,
        )

    def open(
        self, files: list[str], skip: Collection[tuple[str, float]] = ()
    ) -> tuple[Source, list[Any]]:
        """Open a group, and list its chosen channels, each in its preferred calibration."""
        source = Source(self.reader, self.options, {})
        source.open(files, {})
        channels = {(key["name"], key.get("resolution") or 0) for key in source.candidates()}
        keys: dict[tuple[str, float], Any] = {}
        for name, resolution in sorted(channels):
            if self.resolution not in (None, resolution):
                continue
            for calibration in _TRIED.get(self.calibration, [self.calibration]):
                query = DataQuery(name=name, resolution=resolution or "*", calibration=calibration)
                with suppress(KeyError):
                    key = source.reader.get_dataset_key(query, available_only=True)
                    keys.setdefault((name, resolution), key)

        asked = {name.lower() for name in self.options.channels or ()} - {"all"}
        absent = ", ".join(sorted(asked - {name.lower() for name, _ in keys}))
        if absent:
            LOG.warning("%s has no %s in this calibration and resolution.", files[0], absent)
        return source, [key for channel, key in keys.items() if channel not in skip]

    def subjects(
        self,
        files: list[str],
        only: set[str] | None = None,
        skip: Collection[tuple[str, float]] = (),
    ) -> list[Subject]:
        """Load what there is to fit in a group."""
        if self.reader == TABLE:
            return [Subject(read_table(name), self.options) for name in files]
        source, keys = self.open(files, skip)
        return list(source.subjects(keys, only))

    def fit(
        self, group: FileGroup, reference: str | None = None
    ) -> tuple[Coefficients | None, list[str]]:
        """Fit one group, by itself or to a reference.

        Return the fit, and a note on each file left out.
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

        fitted, notes = skipping_unreadable(work, group)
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
    period = dict(group.periods).get((str(attrs.get("name")), attrs.get("resolution") or 0))
    is_given = subject.options.detectors is not None or (attrs.get("rows_per_scan") or 1) > 1
    if period is None or is_given:
        return subject
    return subject._replace(options=replace(subject.options, detectors=period))


def find_reader(files: list[str]) -> str:
    """Name the one reader that knows the files, or say what to pass."""
    names = _one_of_each_form(with_members(files))
    known = {
        reader: matches
        for reader, patterns in _patterns().items()
        if (matches := _matching(names, patterns))
    }
    # Pictures and tables may lie beside any product, and so may the files that two products share.
    if len(known) > 1:
        known.pop(_ANY_PICTURE, None)
    if set(known) <= {_ANY_PICTURE} and _hold_a_cube(names):
        known = {cubes.NAME: names}
    if not known and (tables := {name for name in names if Path(name).suffix.lower() in _TABLES}):
        known = {TABLE: tables}
    known = {
        reader: matches
        for reader, matches in known.items()
        if not any(matches < others for others in known.values())
    }
    if len(known) != 1:
        raise RelgainError(_several(known) if known else _none(files))
    (reader,) = known
    LOG.info("The files are read with %s.", reader)
    return reader


def _hold_a_cube(names: set[str]) -> bool:
    """Tell whether any file is a cube's. If none is, but one was refused, that is the error."""
    refusals = []
    for name in sorted(names):
        try:
            if cube_at(name):
                return True
        except RelgainError as refusal:
            refusals.append(refusal)
    if refusals:
        raise refusals[0]
    return False


def _one_of_each_form(files: list[str]) -> set[str]:
    """Keep one of the names that differ in their digits alone, and not in their first word."""
    forms = {}
    for name in sorted(files, reverse=True):
        first, _, rest = re.sub(r"[._-]", " ", os.path.basename(name)).partition(" ")
        forms[first if rest else "", re.sub(r"\d", "0", name)] = name
    return set(forms.values())


def _patterns() -> dict[str, list[str]]:
    """Read the file patterns of every reader, the user's own too."""
    patterns = {}
    for paths in configs_for_reader():
        types: dict[str, Any] = {}
        for path in paths:
            types |= _file_types(Path(path))
        listed = [
            kind.get("file_patterns", []) for kind in types.values() if isinstance(kind, dict)
        ]
        patterns[Path(paths[0]).stem] = [pattern for own in listed for pattern in own]
    return {reader: own for reader, own in sorted(patterns.items()) if reader != "relgain"}


def _file_types(path: Path) -> dict[str, Any]:
    """Parse that section alone if it stands by itself, as the datasets take seconds."""
    text = path.read_text(encoding="utf-8", errors="replace")
    for part in (*_FILE_TYPES.findall(text), text if "file_types" in text else "{}"):
        try:
            return dict(yaml.load(part, _TEXT_LOADER).get("file_types") or {})
        except yaml.YAMLError:
            continue
    return {}


def _matching(names: set[str], patterns: list[str]) -> set[str]:
    try:
        items = FileYAMLReader.filename_items_for_filetype(set(names), {"file_patterns": patterns})
        return {name for name, _ in items}
    except (KeyError, ValueError):  # a pattern that Satpy cannot use either
        return set()


def _several(known: dict[str, set[str]]) -> str:
    listed = "".join(
        f"\n  --reader {reader}, for {os.path.basename(min(matches))}"
        for reader, matches in known.items()
    )
    return f"The files fit several readers. Give those of one instrument, or pass one of:{listed}"


def _none(files: list[str]) -> str:
    if not files:
        return "There are no files. Check the paths."
    if not os.path.exists(files[0]):
        return f"No reader knows {files[0]}, which does not exist. Check the paths."
    return (
        f"No reader knows the names of these files, such as {files[0]}. Satpy needs the names that "
        "the provider gave them. For spectra in text files, pass --reader table."
    )
