"""Put the report together, with its trial on a scene, as one HTML page that needs nothing else."""

import base64
import datetime as dt
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jinja2
import numpy as np
import xarray as xr

from satpy_relgain.coefficients.kinds import GainEntry
from satpy_relgain.core.numerics import TINY, ratio, rms
from satpy_relgain.gain.sums import GainSums
from satpy_relgain.pipeline.trend import Series
from satpy_relgain.pushbroom.sums import PushbroomSums
from satpy_relgain.report.pictures import SCALE, Comparison, as_png, band_ratios, triptych
from satpy_relgain.report.plots import (
    plot_gains,
    plot_matrices,
    plot_record,
    plot_series,
    plot_trend,
)
from satpy_relgain.report.status import HEADER, Status
from satpy_relgain.report.summary import OVERVIEW, overview, percent, summarise
from satpy_relgain.report.verdict import Verdict, tabulate


@dataclass(frozen=True)
class Trial:
    """A picture, stripe measures as (name, before, after), and the log's ``summary``.

    Whether the scene would get ``worse`` is for the safety check to say. Matrices for detector ids
    have none, so for a cube the first measure counts too.
    """

    scene: str
    source: str
    picture: bytes
    measures: list[tuple[str, float, float]]
    worse: bool = False
    summary: Sequence[str] = ()

    @classmethod
    def of(
        cls, scene: str, source: str, before: xr.DataArray, after: xr.DataArray, *fits: Any
    ) -> "Trial":
        """Compare an image or cube before and after, given the fit of each.

        Args:
            scene: The scene's name.
            source: The name of the coefficients that were applied.
            before: The original image (y, x) or cube (bands, y, x).
            after: The corrected one.
            fits: The entries fitted on ``before`` and on ``after``. If either is None, the step
                between detectors is not measured.

        Returns:
            The trial, with a PNG picture and the steps as relative rms.
        """
        arrays = [data.transpose(..., "y", "x").values for data in (before, after)]
        images = band_ratios(*arrays)[1:] if before.ndim == 3 else arrays
        measures = []
        if all(fits):
            old, new = (detector_step(fit.sums) for fit in fits)
            measures.append(("Step between neighbouring detectors", old, new))
        is_tilted = all(fits) and fits[0].origin.layout.binned
        if not is_tilted:  # such stripes average out along a row
            old, new = map(row_step, images)
            measures.append(("Step between neighbouring rows, clouds included", old, new))
        name, units = (str(before.attrs.get(key, "")) for key in ("name", "units"))
        picture = as_png(triptych(arrays[0], arrays[1], name, units))
        worse = before.ndim == 3 and all(fits) and measures[0][2] > measures[0][1]
        return cls(scene, source, picture, measures, worse)


def detector_step(sums: Any) -> float:
    """Measure the rms relative step from one detector to the next, over flat parts of the scene."""
    if isinstance(sums, PushbroomSums):
        return _sharp_differences(sums)
    if not len(sums.pairs):
        return np.nan
    if isinstance(sums, GainSums):
        weight, step = sums.by_pair.wmm, sums.log_ratios()
        step = step - np.average(step, weights=weight)
    else:
        weight = sums.power.sum(axis=0) + TINY
        step = sums.dm[..., sums.reach].sum(axis=0) / weight
    return rms(step, weight)


def _sharp_differences(sums: PushbroomSums) -> float:
    """Measure how a pushbroom's mean spectra differ in sharp features, as under a smile."""
    by_scale = ratio(sums.total[..., :-1].sum(axis=1), sums.weight.sum(axis=1)[..., None])
    spectra = by_scale.sum(axis=0)
    sharp = np.ma.diff(np.ma.log(spectra), 2, axis=1) / np.sqrt(6)
    return rms((sharp - sharp.mean(axis=0)).compressed()) if sharp.count() else np.nan


def row_step(image: np.ndarray) -> float:
    """Measure the relative rms change of the rows' mean step from one row to the next."""
    steps = np.diff(image.astype(float, copy=False), axis=0)
    steps = steps[np.isfinite(steps).any(axis=1)]
    if len(steps) < 3:
        return np.nan
    changes = np.diff(np.nanmean(steps, axis=1))
    level = abs(np.nanmean(image, dtype=float))
    return float(changes.std() / np.sqrt(2) / level)


@dataclass
class Section:
    """One channel's entries with their files' names, oldest first, and perhaps a trial."""

    files: list[tuple[str, Any]] = field(default_factory=list)
    trial: Trial | None = None

    def add(self, name: str, entry: Any) -> None:
        """Add one file's entry.

        Args:
            name: The file's name.
            entry: Its fit of this channel.
        """
        self.files.append((name, entry))
        self.files.sort(key=lambda item: item[1].origin.start_time or dt.datetime.min)

    @property
    def latest(self) -> Any:
        """The newest entry."""
        return self.files[-1][1]

    def nearest(self, time: dt.datetime | None) -> tuple[str, Any]:
        """Find the file that is nearest to a time.

        Args:
            time: A scene's start in UTC, or None if it is unknown.

        Returns:
            The file's name and its entry. Of equally near ones, the newest is taken.
        """
        scene = replace(self.latest.origin, start_time=time)
        return min(reversed(self.files), key=lambda item: item[1].origin.days_from(scene))


def render(sections: list[Section]) -> str:
    """Render the report on coefficient files. The template escapes all text.

    Args:
        sections: One for each channel.

    Returns:
        The HTML page, with its pictures embedded.
    """
    summary = [overview(section.latest) for section in sections]
    return _filled(
        "page.html",
        header=OVERVIEW,
        summary=summary,
        sections=[_content(section) for section in sections],
    )


def render_check(verdicts: list[Verdict], comparisons: list[Comparison]) -> str:
    """Fill the template of ``check``: the latest scene in full, and all others against time.

    Args:
        verdicts: One for each channel of each scene, with the latest scene last.
        comparisons: The pictures before and after the correction.

    Returns:
        The HTML page, with its pictures embedded.
    """
    count, latest = len({verdict.scene for verdict in verdicts}), verdicts[-1].scene
    shown = [verdict for verdict in verdicts if verdict.scene == latest]
    channels = defaultdict(list)
    for verdict in verdicts if count > 1 else ():
        channels[verdict.title].append(verdict)
    header, summary = tabulate(shown)
    return _filled(
        "check.html",
        header=header,
        summary=summary,
        latest=latest,
        count=count,
        verdicts=shown,
        comparisons=comparisons,
        scale=SCALE,
        series={title: as_png(plot_series(own)) for title, own in channels.items()},
        everything=tabulate(verdicts),
    )


def render_status(statuses: list[Status], fits: list[Any]) -> str:
    """Fill the template of ``status``.

    Args:
        statuses: The record of each channel.
        fits: The entries of the state's scenes, of all channels.

    Returns:
        The HTML page, with its pictures embedded.
    """
    channels = [
        {
            "status": status,
            "amounts": as_png(plot_record(status.lines)),
            **_trend([entry for entry in fits if status.is_of(entry.origin)]),
        }
        for status in statuses
    ]
    summary = [status.cells() for status in statuses]
    return _filled("status.html", header=HEADER, summary=summary, channels=channels)


def _trend(entries: list[Any]) -> dict[str, Any]:
    """Give the picture of a channel's fits, and their changes in words."""
    if not entries:
        return {"drift": None}
    series = Series.of(entries)
    return {"drift": as_png(plot_trend(series.to_dataset())), "changes": series.sentences}


def _filled(name: str, **content: Any) -> str:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("satpy_relgain.report", "."), autoescape=True
    )
    templates.filters |= {"percent": percent, "embedded": _embedded}
    return templates.get_template(name).render(**content)


def _embedded(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _content(section: Section) -> dict[str, Any]:
    name, entry = section.files[-1]
    gains = isinstance(entry, GainEntry)
    drawn = len(entry.solution.detectors) and (gains or not entry.solution.reason)
    rows = summarise(entry)
    return {
        "title": f"{entry.origin.platform} {entry.origin}".strip(),
        "file": name,
        "rows": rows,
        "heading": "Gains" if gains else "Matrices",
        "plot": as_png(plot_gains(entry) if gains else plot_matrices(entry)) if drawn else None,
        **_trend([entry for _, entry in section.files] if len(section.files) > 1 else []),
        "count": len(section.files),
        "trial": section.trial,
    }
