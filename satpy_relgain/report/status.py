"""What a state's record says of one channel, for the terminal, for monitoring and for the page."""

from dataclasses import asdict, dataclass
from typing import Any

from satpy_relgain.coefficients.origin import Origin
from satpy_relgain.core.numerics import format_amplitude
from satpy_relgain.pipeline.record import Line

HEADER = ["platform", "channel", "latest scene", "scenes", "removed", "gains from", "status"]


@dataclass(frozen=True)
class Status:
    """One channel's ``lines``, oldest scene first."""

    lines: list[Line]

    @property
    def latest(self) -> Line:
        """The line of the scene that was sensed last."""
        return self.lines[-1]

    @property
    def title(self) -> str:
        """The channel's name and resolution."""
        name, resolution = self.latest.channel or "image", self.latest.resolution
        return f"{name} {resolution:.0f} m" if resolution else name

    def is_of(self, fit: Origin) -> bool:
        """Tell whether a fit is of this channel.

        Args:
            fit: The fit's metadata.

        Returns:
            True if platform, channel and resolution all match.
        """
        latest = self.latest
        return (fit.platform, *fit.key) == (latest.platform, latest.channel, latest.resolution)

    def cells(self) -> list[str]:
        """Give the row of the table.

        Returns:
            The text for each column of ``HEADER``.
        """
        latest = self.latest
        removed = format_amplitude(latest.removed, latest.units) if latest.removed else "-"
        verdict = f"ok, but not fitted: {latest.not_fitted}" if latest.not_fitted else "ok"
        verdict = f"ALARM: {'; '.join(latest.alarms)}" if latest.alarms else verdict
        scenes = [f"{latest.when:%Y-%m-%d %H:%M}", str(len(self.lines))]
        return [latest.platform or "-", self.title, *scenes, removed, latest.gains_from, verdict]

    def as_json(self) -> dict[str, Any]:
        """Give the object for ``--json``: the latest line, and what follows from it.

        Returns:
            The fields of the latest ``Line``, the number of ``scenes``, the flag ``alarm``, and the
            ``alarms`` in words.
        """
        alarms = self.latest.alarms
        return asdict(self.latest) | {
            "scenes": len(self.lines),
            "alarm": bool(alarms),
            "alarms": alarms,
        }
