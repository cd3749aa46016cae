"""``satpy-relgain report``."""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path

from satpy_relgain.api.coefficients import Coefficients, entries_of, load_coefficients
from satpy_relgain.cli.inputs import coefficient_files, expand, group_files, unpacked
from satpy_relgain.cli.job import Job
from satpy_relgain.cli.outputs import PAGE, check_file, write_page
from satpy_relgain.coefficients.origin import channel_name
from satpy_relgain.errors import LOG, HeldBackWarning, RelgainError
from satpy_relgain.geometry.layouts import Reference
from satpy_relgain.options import Options
from satpy_relgain.pipeline.images.log_summary import captured_summaries
from satpy_relgain.pipeline.marks import MARKS
from satpy_relgain.plugin import tables
from satpy_relgain.plugin.correct import correct, fit
from satpy_relgain.plugin.source import Subject
from satpy_relgain.report.page import Section, Trial, render


def run(args: argparse.Namespace) -> None:
    """Write the page.

    Args:
        args: The parsed command line.
    """
    files, scene = coefficient_files(args.files), expand(args.scene or ())
    check_file(args.output, PAGE, files + scene)
    job = Job.of(args, scene) if scene else None
    if (args.reader and not job) or (job and job.reader == tables.NAME):
        raise RelgainError("To try the coefficients, give --scene the files of an image or a cube.")
    chosen = _sections(files)
    if args.channels:
        names = {name.lower() for name in Options.of(channels=args.channels).channels or ()}
        chosen = [
            s
            for s in chosen
            if s.latest.origin.channel.lower() in names or s.latest.kind != "gains"
        ]
    if not chosen:
        raise RelgainError(
            "The files hold no coefficients for such a channel. Check the paths and --channel."
        )
    if job:
        _try_on_scene(job, scene, chosen)
    write_page(args.output, render(chosen))
    print(f"Wrote {args.output}")


def _sections(files: list[str]) -> list[Section]:
    """Gather the entries of each platform, channel, kind and layout."""
    sections: dict[tuple[str, str, int, str, str], Section] = {}
    for name in files:
        for entry in entries_of(load_coefficients(name)):
            origin = entry.origin
            metres = round(origin.resolution)
            key = origin.platform, origin.channel, metres, entry.kind, str(origin.layout)
            sections.setdefault(key, Section()).add(Path(name).name, entry)
    return [sections[key] for key in sorted(sections)]


def _try_on_scene(job: Job, files: list[str], sections: list[Section]) -> None:
    groups = group_files(job.reader, files)
    if len(groups) > 1:
        LOG.warning(
            "--scene holds %d scenes. The report shows the first, %s.", len(groups), groups[0].name
        )
    options = replace(
        job.options, channels=job.options.channels or ("all",), coefficients=None, state=None
    )
    channels = {section.latest.origin.channel for section in sections}
    with unpacked(list(groups[0].files), groups[0].beside) as local:
        subjects = replace(job, options=options).subjects(list(local), only=channels)
        _try_subjects(subjects, sections, groups[0].name)


def _try_subjects(subjects: list[Subject], sections: list[Section], scene: str) -> None:
    for section in sections:
        origin = section.latest.origin
        for subject in subjects:
            attrs = subject.data.attrs
            same_grid = origin.resolution in (0, attrs.get("resolution"))
            if channel_name(attrs) == origin.channel and same_grid:
                section.trial = _trial(subject, section, scene)
    if not any(section.trial for section in sections):
        raise RelgainError(
            "The scene has none of the coefficients' channels and resolutions. Give a scene of "
            "the same kind."
        )


def _trial(subject: Subject, section: Section, scene: str) -> Trial:
    """Measure the scene's stripes before and after the coefficients nearest in time."""
    name, entry = section.nearest(subject.data.attrs.get("start_time"))
    layout, options = entry.origin.layout, subject.options
    if options.detectors is None and not subject.data.attrs.get("rows_per_scan"):
        options = replace(options, detectors=layout.as_argument())
    options = replace(
        options,
        method="neighbours",
        offset=False,
        mirror_sides=layout.sides,
        on_error="raise",
        transient=False,
    )
    before = subject.data.persist()
    with warnings.catch_warnings(record=True) as raised, captured_summaries() as said:
        warnings.simplefilter("always", HeldBackWarning)
        stored = replace(options, coefficients=Coefficients((entry,)))
        after = correct(before, stored, subject.swaths).persist()
    after.attrs = {key: value for key, value in after.attrs.items() if key not in MARKS}
    fits = [
        None if isinstance(layout, Reference) else entries_of(fit(data, options, subject.swaths))[0]
        for data in (before, after)
    ]
    trial = Trial.of(scene, name, before, after, *fits)
    held_back = any(warning.category is HeldBackWarning for warning in raised)
    trial = replace(trial, worse=trial.worse or held_back, summary=said)
    if trial.worse:
        LOG.warning("The coefficients in %s make %s of this scene worse.", name, entry.origin)
    return trial
