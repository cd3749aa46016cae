"""A channel's fits as a time series: registered with one another, and tested for changes."""

import datetime as dt
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from satpy_relgain.coefficients.kinds import GainEntry
from satpy_relgain.coefficients.view import frame
from satpy_relgain.core.numerics import SIGNIFICANT, format_amplitude, rms
from satpy_relgain.gain.changes import Change
from satpy_relgain.geometry.seams import BINS_PER_ROW
from satpy_relgain.pipeline.update import describe, first_agreeing, level_differences

_DESCRIPTIONS = {
    "gain": "relative gain",
    "uncertainty": "standard error of the gain",
    "changed": "detector differs from the earlier fits",
    "shift": "median shift of the band centres, in channels",
}


class Step(NamedTuple):
    """One fit of a series.

    Attributes:
        entry: The fit, with its detectors numbered as in the first one.
        changed: Whether each of its detectors differs from the earlier fits.
        words: What has changed, in clauses.
    """

    entry: Any
    changed: np.ndarray
    words: list[str]


class Series(NamedTuple):
    """The ``steps`` in order of time, and the ``current`` coefficients that they add up to."""

    steps: list[Step]
    current: Any

    @classmethod
    def of(cls, entries: Sequence[Any]) -> "Series":
        """Run the entries of one channel through the updates that a state makes of its scenes.

        Args:
            entries: The channel's fits, in any order.

        Returns:
            A step for each fit in order of time, and the accumulated fit; that is None without
            entries.
        """
        steps: list[Step] = []
        priors: list[Any] = []
        for entry in sorted(entries, key=lambda one: one.origin.start_time or dt.datetime.min):
            comparable = priors if entry.method == "neighbours" or entry.kind == "gains" else []
            place, entry, update = first_agreeing(comparable, entry)
            if update:
                steps.append(_with_changes(entry, update.changes))
                priors = [update.kept] if update.kept is not priors[place] else priors
            elif comparable and _are_alike(entry, priors[0]):
                steps.append(_changed_as_a_whole(entry, priors[0]))
                priors = [priors[0], entry]
            else:
                steps.append(_with_changes(entry, ()))
                priors = [entry]
        return cls(steps, priors[0] if priors else None)

    @property
    def sentences(self) -> list[str]:
        """Which detectors changed, when, and by how much."""
        sentences = []
        for number, step in enumerate(self.steps[1:], 1):
            before, after = (
                _date(self.steps[place].entry, place) for place in (number - 1, number)
            )
            sentences += [f"Between {before} and {after}, {words}." for words in step.words]
        return sentences

    def to_dataset(self) -> xr.Dataset:
        """Give the series as a dataset, as ``Coefficients.trend`` does.

        Returns:
            The relative ``gain``, its standard error ``uncertainty`` and the flag ``changed``, by
            (time, detector). Matrices also have a ``shift``, in channels.
        """
        trend = xr.concat(
            [_as_dataset(step) for step in self.steps],
            "time",
            join="outer",
            fill_value={"changed": False},
        )
        origin = self.steps[-1].entry.origin
        if origin.layout.binned:
            described = {"long_name": "rows from the centre line"}
            distance = trend["detector"].values / BINS_PER_ROW
            trend = trend.assign_coords(distance=("detector", distance, described))
        for name, variable in trend.data_vars.items():
            variable.attrs["long_name"] = _DESCRIPTIONS[str(name)]
        return trend.assign_attrs(
            channel=origin.channel, resolution=origin.resolution, platform=origin.platform
        )


def _are_alike(entry: Any, prior: Any) -> bool:
    return entry.kind == prior.kind and entry.origin.layout == prior.origin.layout


def _date(entry: Any, place: int) -> str:
    start = entry.origin.start_time
    return f"{start:%Y-%m-%d %H:%M}" if start else f"fit {place + 1}"


def _with_changes(entry: Any, changes: Sequence[Change]) -> Step:
    layout = entry.origin.layout
    distance = np.subtract.outer(entry.solution.detectors, [one.detector for one in changes])
    changed = np.any(np.abs(distance) < (BINS_PER_ROW if layout.binned else 1), axis=1)
    return Step(entry, changed, [describe(change, layout) for change in changes])


def _changed_as_a_whole(entry: Any, prior: Any) -> Step:
    if not isinstance(entry, GainEntry):
        changed = np.ones(len(entry.solution.detectors), bool)
        return Step(entry, changed, ["the spectral response has changed"])
    difference, sigma = level_differences(prior.solution, entry.solution)
    size = format_amplitude(100 * rms(difference[np.isfinite(difference)]), "%")
    changed = np.abs(difference) > SIGNIFICANT * sigma
    return Step(entry, changed, [f"many detectors have changed, by {size} rms"])


def _as_dataset(step: Step) -> xr.Dataset:
    entry, table = step.entry, frame(step.entry)
    uncertainty = table.get(
        "gain_uncertainty", np.full(len(table), entry.solution.checks.dispersion)
    )
    values = {"gain": table["gain"].where(entry.usable & ~table.get("dead", table["gain"].isna()))}
    values |= {"uncertainty": uncertainty, "changed": step.changed}
    values |= {"shift": table["shift"]} if "shift" in table else {}
    variables = {name: (("time", "detector"), np.array([row])) for name, row in values.items()}
    time = np.array([entry.origin.start_time], "datetime64[ns]")
    return xr.Dataset(variables, {"time": time, "detector": entry.solution.detectors})


def by_channel(entries: Sequence[Any]) -> list[list[Any]]:
    """Sort entries into those of one platform, channel, resolution and kind each.

    Args:
        entries: Fits of any channels.

    Returns:
        A list for each group, in which the entries keep their order.
    """
    channels: dict[tuple[Any, ...], list[Any]] = {}
    for entry in entries:
        key = entry.origin.platform.lower(), *entry.origin.key, entry.kind
        channels.setdefault(key, []).append(entry)
    return list(channels.values())
