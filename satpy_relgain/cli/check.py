"""``satpy-relgain check``."""

import argparse
import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr
from satpy.enhancements.enhancer import get_enhanced_image

from satpy_relgain.api.account import in_words
from satpy_relgain.api.assess import assess
from satpy_relgain.api.coefficients import entries_of
from satpy_relgain.api.stages import Request
from satpy_relgain.atomic import write_atomically
from satpy_relgain.cli.inputs import (
    TABLE,
    expand,
    given_options,
    group_files,
    skipping_unreadable,
)
from satpy_relgain.cli.job import Job
from satpy_relgain.cli.scenes import load_scene
from satpy_relgain.cli.targets import PAGE, check_file
from satpy_relgain.cli.terminal import print_table, progress, say
from satpy_relgain.errors import LOG, RelgainError
from satpy_relgain.gain.findings import findings_of
from satpy_relgain.plugin.correct import as_fitted, correct, fit, is_cube, layout_arguments
from satpy_relgain.plugin.source import Subject
from satpy_relgain.report.compare import Comparison, compare
from satpy_relgain.report.page import render_check
from satpy_relgain.report.summary import in_a_line, scan_rows
from satpy_relgain.report.verdict import HEADER, Verdict
from satpy_relgain.sensors import sensor_of


def run(args: argparse.Namespace) -> None:
    """Say how striped each channel of one scene is, and how much a correction helps."""
    job, files = Job.of(args), expand(args.files)
    job = replace(job, options=replace(job.options, coefficients=None, on_error="raise"))
    if job.reader == TABLE:
        raise RelgainError(
            "A table has no stripes to check. Use 'satpy-relgain fit --reference' and then "
            "'report'."
        )
    if args.composite and not args.output:
        raise RelgainError("A composite is shown on the page. Add --output check.html.")
    if args.output:
        check_file(args.output, PAGE, files)
    groups = group_files(job.reader, files)
    if len(groups) > 1:
        LOG.warning(
            "The files hold %d scenes. Only the first is checked: %s.", len(groups), groups[0].name
        )
    result, notes = skipping_unreadable(partial(_check, job, args, groups[0].name), groups[0])
    for note in notes:
        LOG.warning("Skipped. %s", note)
    verdicts, comparisons = result or ([], [])
    if not verdicts:
        raise RelgainError(
            "No readable file holds an image to check. Check the files and --channel."
        )
    if args.output:
        page = render_check(groups[0].name, verdicts, comparisons)
        write_atomically(args.output, page.encode(errors="replace"))
    if args.json:
        say(json.dumps([verdict.as_json() for verdict in verdicts], indent=2))
    else:
        _print(verdicts, args.output)


def _print(verdicts: list[Verdict], page: str | None) -> None:
    print_table(HEADER, [verdict.cells() for verdict in verdicts])
    for verdict in verdicts:
        found = verdict.assessment
        if found.kinds:
            say(f"Kinds of stripe in {verdict.title}: {in_words(found.kinds, found.units)}.")
        if verdict.scan:
            say(f"Scan of {verdict.title}. {in_a_line(verdict.scan)}")
    if page:
        say(f"Wrote {page}")


def _check(
    job: Job, args: argparse.Namespace, name: str, files: list[str]
) -> tuple[list[Verdict], list[Comparison]]:
    subjects = job.subjects(files)
    if any(is_cube(subject.data) for subject in subjects):
        raise RelgainError(
            "check is for images. For spectra, use 'satpy-relgain fit' and then 'report --scene'."
        )
    verdicts, comparisons = [], []
    with progress(len(subjects), "channel") as bar:
        for subject in subjects:
            swaths = None if subject.swaths is None else subject.swaths.persist()
            image = as_fitted(subject.data, subject.options).persist()
            subject = Subject(image, subject.options, swaths)
            with _quietly(unless=args.verbose):
                verdicts.append(_verdict(name, subject))
                if args.output and verdicts[-1].assessment.found:
                    images = (_upright(data)[None] for data in (subject.data, correct(*subject)))
                    comparisons.append(compare(verdicts[-1].title, *images, stretch=True))
            bar.step(verdicts[-1].title)
    return verdicts, [*_composites(job, args, files), *comparisons]


def _verdict(scene: str, subject: Subject) -> Verdict:
    data, options = subject.data, subject.options
    request = Request(options.method, options.offset, None, options.transient is not False)
    assessment = assess(data, request=request, **layout_arguments(*subject))
    resolution = float(data.attrs.get("resolution") or 0)
    verdict = Verdict(scene, str(data.attrs.get("name")), resolution, assessment)
    if subject.swaths is None or not assessment.found:
        return verdict
    (entry,) = entries_of(fit(*subject))
    return replace(verdict, scan=scan_rows(findings_of(entry.sums, entry.solution)))


@contextmanager
def _quietly(*, unless: bool) -> Iterator[None]:
    """Keep the trial fits, most of which see half of the data, out of the log.

    The verdict speaks for them.
    """
    level = LOG.level
    LOG.setLevel(level if unless else logging.ERROR)
    try:
        yield
    finally:
        LOG.setLevel(level)


def _upright(data: xr.DataArray) -> np.ndarray:
    return data.values[::-1] if sensor_of(data.attrs).south_up else data.values


def _composites(job: Job, args: argparse.Namespace, files: list[str]) -> Iterator[Comparison]:
    options = given_options(args) | {"coefficients": None}
    for name in args.composite:
        scenes = (
            load_scene(job.reader, files, options | {"channels": chosen}, [], [name], upright=True)
            for chosen in ((), job.options.channels and "all")
        )
        pictures = [
            get_enhanced_image(scene[name]).data.transpose("bands", ...).values for scene in scenes
        ]
        yield compare(name, *pictures, stretch=False)
