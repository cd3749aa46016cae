"""Put the report together as one HTML page that needs nothing else."""

import base64
import datetime as dt
from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

import jinja2

from satpy_relgain.coefficients.gains import GainEntry
from satpy_relgain.report.pictures import SCALE, Comparison, as_png
from satpy_relgain.report.plots import plot_drift, plot_gains, plot_matrices, plot_series
from satpy_relgain.report.summary import OVERVIEW, overview, percent, summarise
from satpy_relgain.report.trial import Trial
from satpy_relgain.report.verdict import Verdict, tabulate


@dataclass
class Section:
    """One channel's entries with their files' names, oldest first, and perhaps a trial."""

    files: list[tuple[str, Any]] = field(default_factory=list)
    trial: Trial | None = None

    def add(self, name: str, entry: Any) -> None:
        """Add one file's entry."""
        self.files.append((name, entry))
        self.files.sort(key=lambda item: item[1].origin.start_time or dt.datetime.min)

    @property
    def latest(self) -> Any:
        """The newest entry."""
        return self.files[-1][1]

    def nearest(self, time: dt.datetime | None) -> tuple[str, Any]:
        """Find the file that is nearest to a time."""
        scene = replace(self.latest.origin, start_time=time)
        return min(reversed(self.files), key=lambda item: item[1].origin.days_from(scene))


def render(sections: list[Section]) -> str:
    """Fill the template. It escapes all text."""
    summary = [overview(section.latest) for section in sections]
    return _filled(
        "page.html",
        header=OVERVIEW,
        summary=summary,
        sections=[_content(section) for section in sections],
    )


def render_check(verdicts: list[Verdict], comparisons: list[Comparison]) -> str:
    """Fill the template of ``check``: the latest scene in full, and all others against time."""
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
        "drift": as_png(plot_drift(section.files)) if len(section.files) > 1 else None,
        "count": len(section.files),
        "trial": section.trial,
    }
