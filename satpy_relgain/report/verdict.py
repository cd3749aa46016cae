"""What ``check`` found in a channel, in plain words."""

import datetime as dt
from dataclasses import dataclass, field
from typing import Any

from satpy_relgain.assess.stripes import Assessment
from satpy_relgain.core.numerics import format_amplitude
from satpy_relgain.pipeline.images.log_summary import worded
from satpy_relgain.report.summary import Row

_WORTHWHILE = 0.2  # of the stripes; a smaller cut is within the error of its estimate
_HEADER = ["channel", "found", "removed", "left", "noise", "kinds", "verdict"]


@dataclass(frozen=True)
class Verdict:
    """One channel of one scene, with what was found of its scan if it has swaths."""

    scene: str
    channel: str
    resolution: float
    assessment: Assessment
    time: dt.datetime | None = None
    scan: list[Row] = field(default_factory=list)

    @property
    def title(self) -> str:
        """The channel's name and resolution."""
        return f"{self.channel} {self.resolution:.0f} m" if self.resolution else self.channel

    @property
    def sizes(self) -> tuple[float, float]:
        """What is found and what is left: along the lines, or else across them."""
        found = self.assessment
        return (found.found, found.left) if found.found else (found.across, found.across)

    @property
    def words(self) -> str:
        """The verdict, as one of a few phrases."""
        found = self.assessment
        if not found.found:
            if found.across:
                return f"striped {self._other_way}"
            if found.obstacle:
                return "too little data to tell"
            return "cannot tell" if found.is_rough else "clean"
        if found.left < found.found / 2:
            return "striped; correction removes most of it"
        if found.left < (1 - _WORTHWHILE) * found.found:
            return "striped; correction removes part of it"
        return "striped; correction does not help"

    @property
    def explanation(self) -> str:
        """The verdict, with what it rests on."""
        dead, unseen = self.assessment.dead_lines, self.assessment.screened_out
        clauses = [self._reasoned]
        if unseen.left:
            clauses.append(f"{self._sized(unseen.left)} stay in what is screened out ({unseen})")
        if dead:
            clauses.append(f"{dead} lines of dead detectors stay")
        return "; ".join(clauses)

    @property
    def _reasoned(self) -> str:
        found = self.assessment
        if found.found and found.across:
            return f"{self.words}; also {self._sized(found.across)} {self._other_way}"
        if found.found or found.across:
            return self.words
        if found.obstacle:
            return f"cannot tell from too little data: {found.obstacle}"
        if found.is_rough:
            return f"cannot tell: the scene is rough, and could hide {self._sized(found.limit)}"
        return f"clean: line stripes of {self._sized(found.limit)} would have been seen"

    @property
    def _other_way(self) -> str:
        if self.assessment.follows_columns:
            return "along the rows: leave out --detectors x"
        return "down the columns: try --detectors x"

    def _sized(self, value: float | None) -> str:
        return format_amplitude(value, self.assessment.units) if value else "-"

    def cells(self) -> list[str]:
        """Give the row of the table.

        Returns:
            The text for the columns channel, found, removed, left, noise, kinds and verdict.
        """
        (found, left), summary = self.sizes, self.assessment.summary
        sizes = map(self._sized, (found, summary.removed, left, self.assessment.noise))
        shares = sorted(summary.shares.items(), key=lambda item: -item[1])
        kinds = [
            f"{worded(kind)} {100 * share:.0f} %" for kind, share in shares if round(100 * share)
        ]
        return [self.title, *sizes, ", ".join(kinds) or "-", self.explanation]

    def as_json(self) -> dict[str, Any]:
        """Give the object for ``--json``.

        Returns:
            The channel, the scene, the verdict, and the rms figures in ``units``: "K" or "%".
        """
        found, (before, after) = self.assessment, self.sizes
        return {
            "channel": self.channel,
            "resolution": self.resolution,
            "scene": self.scene,
            "time": self.time and self.time.isoformat(),
            "striped": before > 0,
            "before": before,
            "removed": found.summary.removed,
            "after": after,
            "noise": found.noise,
            "limit": found.limit,
            "across": found.across,
            "units": found.units,
            "fixed": found.fixed,
            "transient": found.transient,
            "kinds": found.summary.kinds,
            "screened_out": found.screened_out.shares,
            "verdict": self.words,
            "explanation": self.explanation,
        }


@dataclass(frozen=True)
class CubeVerdict(Verdict):
    """One cube, with its ``smile`` in nm if that is known, and a ``plot`` of it for the page."""

    smile: float | None = None
    plot: bytes = b""

    @property
    def _reasoned(self) -> str:
        if self.assessment.obstacle:
            return f"cannot tell: {self.assessment.obstacle}"
        return (
            f"{self.words}; smile of {format_amplitude(self.smile, 'nm')}"
            if self.smile
            else self.words
        )

    def as_json(self) -> dict[str, Any]:
        """Give the object for ``--json``.

        Returns:
            The keys of ``Verdict.as_json``, and ``smile_nm``, which is None if it is unknown.
        """
        return super().as_json() | {"smile_nm": self.smile}


def tabulate(verdicts: list[Verdict]) -> tuple[list[str], list[list[str]]]:
    """Give the header and the rows, which name their scenes if there are several.

    Args:
        verdicts: One for each channel of each scene.

    Returns:
        The column names, and a row of text for each verdict.
    """
    if len({verdict.scene for verdict in verdicts}) == 1:
        return _HEADER, [verdict.cells() for verdict in verdicts]
    return ["scene", *_HEADER], [[verdict.scene, *verdict.cells()] for verdict in verdicts]
