"""What a set of coefficients was fitted on, and so what it may be applied to."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from satpy_relgain.errors import RelgainError
from satpy_relgain.geometry.grid import Anchor, as_number
from satpy_relgain.geometry.layouts import LAYOUTS, Layout

_AND_OTHERS = " and others"
CHANNEL = "relgain_channel"  # an attribute: the name with its view, stripe or polarisation


def channel_name(attrs: Mapping[Any, Any]) -> str:
    """Give the name under which a dataset's coefficients are kept.

    Args:
        attrs: The dataset's attributes.

    Returns:
        The attribute ``relgain_channel``, or else ``name``, or else an empty string.
    """
    return str(attrs.get(CHANNEL) or attrs.get("name") or "")


@dataclass(frozen=True)
class Origin:
    """The data behind one channel's coefficients, or the scene at hand.

    Unknown values are empty, zero or None.

    ``sources`` names the repeat cycles or granules that the command has counted, so that none
    counts twice. ``title`` is what to call data that are no channel, such as a table's file. It
    does not restrict where the coefficients may be applied.
    """

    layout: Layout
    channel: str = ""
    resolution: float = 0.0
    platform: str = ""
    units: str = ""
    start_time: dt.datetime | None = None
    end_time: dt.datetime | None = None
    scenes: int = 1
    sources: tuple[str, ...] = ()
    title: str = ""

    @classmethod
    def of_scene(cls, attrs: Mapping[str, Any], layout: Layout, units: str) -> "Origin":
        """Describe a scene from its attributes.

        Args:
            attrs: A dataset's attributes, as Satpy names them. Any may be absent.
            layout: How its detectors lie in the image.
            units: The units of the radiance that is fitted or corrected.

        Returns:
            The origin of one scene, without sources. Its times are naive UTC.
        """
        start = _as_utc(attrs.get("start_time"))
        return cls(
            layout,
            channel=channel_name(attrs),
            resolution=as_number(attrs.get("resolution")),
            platform=str(attrs.get("platform_name") or ""),
            units=units,
            start_time=start,
            end_time=_as_utc(attrs.get("end_time")) or start,
            title=str(attrs.get("file_name") or ""),
        )

    def __str__(self) -> str:
        name = self.channel or self.title or "the unnamed image"
        return f"{name} at {self.resolution:g} m" if self.resolution else name

    @property
    def key(self) -> tuple[str, float]:
        """The channel and the resolution, which tell the entries of one fit apart."""
        return self.channel, self.resolution

    def same_platform(self, other: "Origin") -> bool:
        """Compare the platforms, ignoring case.

        Args:
            other: Another origin.

        Returns:
            Whether they are equal, or either is unknown.
        """
        return (
            not (self.platform and other.platform)
            or self.platform.lower() == other.platform.lower()
        )

    def same_channel(self, other: "Origin") -> bool:
        """Compare the channels.

        Args:
            other: Another origin.

        Returns:
            Whether they are equal, or either is unknown.
        """
        return not (self.channel and other.channel) or self.channel == other.channel

    def same_resolution(self, other: "Origin") -> bool:
        """Compare the resolutions.

        Args:
            other: Another origin.

        Returns:
            Whether they are equal, or either is unknown.
        """
        return not (self.resolution and other.resolution) or self.resolution == other.resolution

    def uncounted(self) -> "Origin":
        """Describe a channel whose scene had no usable data, and so must not count.

        Returns:
            A copy without times, scenes or sources.
        """
        return replace(self, start_time=None, end_time=None, scenes=0, sources=())

    def days_from(self, scene: "Origin") -> float:
        """Measure how far a scene lies outside this time span.

        Args:
            scene: The scene, whose start time counts.

        Returns:
            The days before or after the span. Zero within it, or if a time is unknown.
        """
        if self.start_time is None or self.end_time is None or scene.start_time is None:
            return 0.0
        before = self.start_time - scene.start_time
        after = scene.start_time - self.end_time
        return max(before, after, dt.timedelta()) / dt.timedelta(days=1)

    def merge(self, other: "Origin") -> "Origin":
        """Describe two sets of data together.

        Args:
            other: The origin of other data of the same channel and resolution.

        Returns:
            An origin with the time span, scenes and sources of both.

        Raises:
            RelgainError: If platforms or layouts differ, or a source would count twice.
        """
        if not self.same_platform(other):
            raise RelgainError(
                f"Cannot merge {self} from {self.platform} and {other.platform}. Fit each apart."
            )
        if not (self.layout.accepts(other.layout) or other.layout.accepts(self.layout)):
            raise RelgainError(
                f"Cannot merge {self} with {self.layout} and with {other.layout}. Fit each apart."
            )
        twice = sorted(set(self.sources) & set(other.sources))
        if twice:
            raise RelgainError(
                f"Cannot merge {self}: both fits count {twice[0]}. Merge fits of different data."
            )
        times = [
            time
            for origin in (self, other)
            for time in (origin.start_time, origin.end_time)
            if time
        ]
        return replace(
            self,
            platform=self.platform or other.platform,
            start_time=min(times, default=None),
            end_time=max(times, default=None),
            scenes=self.scenes + other.scenes,
            sources=tuple(sorted(self.sources + other.sources)),
            title=_joined_title(self.title, other.title),
        )

    def to_attrs(self) -> dict[str, Any]:
        """Convert the origin for storage.

        Returns:
            NetCDF attributes for everything but the sources. Empty values and None are left out.
        """
        attrs = {
            "channel": self.channel,
            "resolution": self.resolution,
            "platform": self.platform,
            "radiance_units": self.units,
            "layout": self.layout.kind,
            "layout_size": self.layout.size,
            "mirror_sides": self.layout.sides,
            "layout_anchor": self.layout.anchor and np.array(self.layout.anchor),
            "time_coverage_start": self.start_time and self.start_time.isoformat() + "Z",
            "time_coverage_end": self.end_time and self.end_time.isoformat() + "Z",
            "scenes": self.scenes,
            "file_name": self.title or None,
        }
        return {name: value for name, value in attrs.items() if value is not None and str(value)}

    @classmethod
    def from_attrs(cls, attrs: Mapping[str, Any], sources: tuple[str, ...] = ()) -> "Origin":
        """Rebuild an origin from storage.

        Args:
            attrs: The attributes that ``to_attrs`` gave.
            sources: The repeat cycles or granules counted, which are stored as a variable.

        Returns:
            The origin.
        """
        anchor = Anchor(*map(float, attrs["layout_anchor"])) if "layout_anchor" in attrs else None
        return cls(
            LAYOUTS[str(attrs["layout"])](
                int(attrs["layout_size"]), int(attrs["mirror_sides"]), anchor
            ),
            channel=str(attrs.get("channel", "")),
            resolution=float(attrs["resolution"]),
            platform=str(attrs.get("platform", "")),
            units=str(attrs.get("radiance_units", "")),
            start_time=_as_utc(attrs.get("time_coverage_start")),
            end_time=_as_utc(attrs.get("time_coverage_end")),
            scenes=int(attrs["scenes"]),
            sources=sources,
            title=str(attrs.get("file_name", "")),
        )


def _joined_title(first: str, second: str) -> str:
    if not first or second in ("", first):
        return first or second
    return first.removesuffix(_AND_OTHERS) + _AND_OTHERS


def _as_utc(time: Any) -> dt.datetime | None:
    """Make a naive UTC time, as Satpy has them, or None."""
    if isinstance(time, str | np.datetime64):
        try:
            time = dt.datetime.fromisoformat(str(time))
        except ValueError:
            return None
    if not isinstance(time, dt.datetime):
        return None
    return time.astimezone(dt.UTC).replace(tzinfo=None) if time.tzinfo else time
