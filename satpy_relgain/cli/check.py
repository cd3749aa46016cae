"""``satpy-relgain check``."""

import argparse
import json
import math
import sys
from collections.abc import Iterator
from contextlib import closing, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from satpy.enhancements.enhancer import get_enhanced_image

from satpy_relgain.api.coefficients import entries_of
from satpy_relgain.assess.spectra import smile_nm
from satpy_relgain.assess.stripes import Assessment, assess, assess_spectra, removed_between
from satpy_relgain.cli.batch import Batch, in_order, print_table, progress, say
from satpy_relgain.cli.inputs import FileGroup, expand, group_files, skipping_unreadable
from satpy_relgain.cli.job import Job
from satpy_relgain.cli.outputs import PAGE, check_file, write_page
from satpy_relgain.cli.scenes import check_composites, load_scene, uncorrected_scene
from satpy_relgain.coefficients.origin import channel_name
from satpy_relgain.errors import LOG, RelgainError, silenced
from satpy_relgain.gain.gains import findings_of
from satpy_relgain.pipeline.images.stages import Request
from satpy_relgain.pipeline.marks import MARKS
from satpy_relgain.plugin import tables
from satpy_relgain.plugin.correct import as_fitted, correct, fit, is_cube, layout_arguments
from satpy_relgain.plugin.source import Source, Subject
from satpy_relgain.report.page import render_check
from satpy_relgain.report.pictures import (
    Comparison,
    as_png,
    compare_channel,
    compare_composite,
    compare_spectra,
)
from satpy_relgain.report.plots import plot_smile
from satpy_relgain.report.summary import in_a_line, scan_rows
from satpy_relgain.report.verdict import CubeVerdict, Verdict, tabulate
from satpy_relgain.sensors import sensor_of


@dataclass(frozen=True)
class _Checked:
    """What was found in some scenes."""

    verdicts: list[Verdict] = field(default_factory=list)
    comparisons: list[Comparison] = field(default_factory=list)
    left_out: set[str] = field(default_factory=set)


def run(args: argparse.Namespace) -> None:
    """Say how striped each channel of each scene is, and how much a correction helps.

    Args:
        args: The parsed command line.
    """
    files = expand(args.files)
    job = Job.of(args, files)
    plain = {
        "coefficients": args.coefficients,
        "state": None,
        "method": "neighbours",
        "on_error": "raise",
    }
    job = replace(job, options=replace(job.options, **plain))  # type: ignore[arg-type]
    if job.reader == tables.NAME:
        raise RelgainError(
            "A table has no stripes to check. Use 'satpy-relgain fit --reference' and then "
            "'report'."
        )
    if args.composite and not args.output:
        raise RelgainError("A composite is shown on the page. Add --output check.html.")
    if args.output:
        check_file(args.output, PAGE, files)
    groups = group_files(job.reader, files)
    batch = Batch(len(groups))
    found = _check_all(job, args, groups, batch)
    if found.verdicts:
        _report(found, args)
    if found.left_out:
        names = ", ".join(sorted(found.left_out))
        print(f"Left out by default: {names}. To check them, add --channel all.", file=sys.stderr)
    batch.finish()
    if not found.verdicts:
        raise RelgainError(
            "No readable file holds an image to check. Check the files and --channel."
        )


def _check_all(
    job: Job, args: argparse.Namespace, groups: list[FileGroup], batch: Batch
) -> _Checked:
    """Check one scene after another. Only the latest gives pictures, so that little is kept."""
    tasks = [(group, bool(args.output) and group is groups[-1]) for group in groups]
    work = partial(_check_group, job, args.composite, args.verbose)
    found = _Checked()
    with closing(in_order(work, tasks, args.scheduler)) as results, progress(len(groups)) as bar:
        for group, result in zip(groups, results, strict=True):
            with batch.trying(group.name):
                checked, notes = result()
                for note in notes:
                    LOG.warning("Skipped. %s", note)
                found.verdicts.extend(checked.verdicts if checked else ())
                found.comparisons.extend(checked.comparisons if checked else ())
                found.left_out.update(checked.left_out if checked else ())
            bar.step(group.name)
    return found


def _report(found: _Checked, args: argparse.Namespace) -> None:
    if args.output:
        write_page(args.output, render_check(found.verdicts, found.comparisons))
    if args.json:
        say(json.dumps([verdict.as_json() for verdict in found.verdicts], indent=2))
        return
    print_table(*tabulate(found.verdicts))
    if len({verdict.scene for verdict in found.verdicts}) == 1:
        for verdict in found.verdicts:
            for sentence in verdict.assessment.summary.sentences(verdict.title):
                say(sentence)
            if verdict.assessment.screened_out.shares:
                say(f"Kept out of the fit of {verdict.title}: {verdict.assessment.screened_out}.")
            if verdict.scan:
                say(f"Scan of {verdict.title}. {in_a_line(verdict.scan)}")
    if args.output:
        say(f"Wrote {args.output}")


def _check_group(
    job: Job, composites: list[str], verbose: bool, group: FileGroup, with_pictures: bool
) -> tuple[_Checked | None, list[str]]:
    def work(files: list[str]) -> _Checked:
        source, keys = job.open(files)
        found = _Checked(left_out=set(source.left_out()))
        for subject in _subjects(source, keys):
            # Planned aloud, as no verdict says that coefficients are old, damaged or incomplete.
            by_stored = None if subject.options.coefficients is None else correct(*subject)
            check = _check_cube if is_cube(subject.data) else _check_image
            with nullcontext() if verbose else silenced():  # the verdict speaks for the fit
                check(group.name, subject, by_stored, found, with_pictures)
        if with_pictures:
            found.comparisons[:0] = _composites(job, composites, files)
        return found

    return skipping_unreadable(work, group, job.read)


def _subjects(source: Source, keys: list[Any]) -> Iterator[Subject]:
    """Read one channel at a time."""
    for data, options, swaths in source.subjects(keys):
        swaths = None if swaths is None else swaths.persist()
        if is_cube(data):
            data.attrs = {key: value for key, value in data.attrs.items() if key not in MARKS}
        else:
            data = as_fitted(data, options).persist()
        yield Subject(data, options, swaths)


def _check_cube(
    scene: str, subject: Subject, by_stored: xr.DataArray | None, found: _Checked, draw: bool
) -> None:
    """Add a cube's verdict, and perhaps its pictures, to what is ``found``."""
    data, options, _ = subject
    fitted = fit(data, options)
    (entry,) = entries_of(fitted)
    assessment = assess_spectra(entry)
    if by_stored is not None:
        (after,) = entries_of(fit(data.copy(deep=False, data=by_stored.data), options))
        left = assess_spectra(after)
        removed = math.sqrt(max(assessment.found**2 - left.found**2, 0))
        assessment = assessment.with_stored(left, removed)
    origin, is_drawn = entry.origin, draw and not entry.solution.reason
    plot = as_png(plot_smile(entry)) if is_drawn else b""
    described = scene, origin.channel, origin.resolution, assessment, origin.start_time
    verdict = CubeVerdict(*described, smile=smile_nm(entry), plot=plot)
    found.verdicts.append(verdict)
    if is_drawn:
        own_fit = replace(options, coefficients=fitted)
        corrected = correct(data, own_fit) if by_stored is None else by_stored
        found.comparisons.append(compare_spectra(verdict.title, entry, data, corrected))


def _check_image(
    scene: str, subject: Subject, by_stored: xr.DataArray | None, found: _Checked, draw: bool
) -> None:
    """Add an image's verdict, and perhaps its pictures, to what is ``found``."""
    by_stored = None if by_stored is None else by_stored.persist()
    assessment, attrs = _assessment(subject, by_stored), subject.data.attrs
    name, resolution = channel_name(attrs), float(attrs.get("resolution") or 0)
    verdict = Verdict(scene, name, resolution, assessment, attrs.get("start_time"))
    if subject.swaths is not None and assessment.found:
        with silenced():
            (entry,) = entries_of(fit(*subject))
        verdict = replace(verdict, scan=scan_rows(findings_of(entry.sums, entry.solution)))
    found.verdicts.append(verdict)
    if draw and assessment.summary.removed:
        with silenced():
            corrected = correct(*subject) if by_stored is None else by_stored
            before, after = map(_upright, (subject.data, corrected))
        found.comparisons.append(compare_channel(verdict.title, before, after, assessment.units))


def _assessment(subject: Subject, by_stored: xr.DataArray | None) -> Assessment:
    """Assess a scene's own fit, or else what the stored coefficients remove and leave."""
    data, options, _ = subject
    layout, own_fit = layout_arguments(*subject), Request(replace(options, coefficients=None))
    before = assess(data, request=own_fit, **layout)
    if by_stored is None:
        return before
    after = assess(data.copy(deep=False, data=by_stored.data), request=own_fit, **layout)
    return before.with_stored(after, removed_between(data, by_stored))


def _upright(data: xr.DataArray) -> np.ndarray:
    return data.values[::-1] if sensor_of(data.attrs).south_up else data.values


def _composites(job: Job, names: list[str], files: list[str]) -> Iterator[Comparison]:
    if names:
        check_composites(uncorrected_scene(job.reader, files), names)
    for name in names:
        scenes = (
            load_scene(job.reader, files, vars(job.options) | {"channels": chosen}, [], [name])
            for chosen in ((), job.options.channels and "all")
        )
        with silenced():
            before, after = (
                get_enhanced_image(scene[name]).data.transpose("bands", ...).values
                for scene in scenes
            )
        yield compare_composite(name, before, after)
