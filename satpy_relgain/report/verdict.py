"""What ``check`` found in a channel, in plain words."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from satpy_relgain.api.assess import Assessment
from satpy_relgain.report.summary import Row

_MOST, _PART = 0.35, 0.8  # shares of the stripes that stay
HEADER = ["channel", "found", "left", "fixed", "transient", "verdict"]


@dataclass(frozen=True)
class Verdict:
    """One channel of one scene, with what was found of its scan if it has swaths."""

    scene: str
    channel: str
    resolution: float
    assessment: Assessment
    scan: list[Row] = field(default_factory=list)

    @property
    def title(self) -> str:
        """The channel's name and resolution."""
        return f"{self.channel} {self.resolution:.0f} m" if self.resolution else self.channel

    @property
    def words(self) -> str:
        """The verdict."""
        found = self.assessment
        if not found.found:
            return "clean" if found.judged else "too little data to tell"
        if found.left < _MOST * found.found:
            return "striped; correction removes most of it"
        if found.left < _PART * found.found:
            return "striped; correction removes part of it"
        return "striped; correction does not help"

    def cells(self) -> list[str]:
        """Give the row of the table."""
        found = self.assessment
        sizes = [
            f"{np.format_float_positional(v, 2, fractional=False, trim='-')} {found.units}"
            for v in (found.found, found.left)
        ]
        removed = found.fixed**2 + found.transient**2
        shares = [
            f"{100 * part**2 / removed:.0f} %" if removed else "-"
            for part in (found.fixed, found.transient)
        ]
        return [
            self.title,
            *(sizes if found.judged or found.found else ["-", "-"]),
            *shares,
            self.words,
        ]

    def as_json(self) -> dict[str, Any]:
        """Give the object for ``--json``."""
        found = self.assessment
        return {
            "channel": self.channel,
            "resolution": self.resolution,
            "scene": self.scene,
            "striped": found.found > 0,
            "before": found.found,
            "after": found.left,
            "units": found.units,
            "fixed": found.fixed,
            "transient": found.transient,
            "kinds": found.kinds,
            "verdict": self.words,
        }
