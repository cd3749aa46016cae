"""The result of a fit, or a series of fits."""

import datetime as dt
import os
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from satpy_relgain.assess.spectra import dense_matrices, spectral_response
from satpy_relgain.coefficients import view
from satpy_relgain.coefficients.entry import Entry
from satpy_relgain.coefficients.file import files_in, read_entries, write_entries
from satpy_relgain.coefficients.kinds import SrfEntry
from satpy_relgain.coefficients.origin import Origin
from satpy_relgain.errors import RelgainError
from satpy_relgain.pipeline.entries import merged
from satpy_relgain.pipeline.trend import Series, Step, by_channel


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Fitted gains or spectral matrices, with the sums behind them. The object never changes.

    Get one from ``fit_gains``, ``fit_srf`` or ``load_coefficients``.
    """

    _entries: tuple[Entry, ...] = ()

    def __repr__(self) -> str:
        if not self._entries:
            return "<Coefficients: none>"
        return f"<Coefficients>\n{view.overview(self._entries).to_string(index=False)}"

    def _repr_html_(self) -> str:
        return view.overview(self._entries).to_html(index=False, border=0)

    def to_dataframe(self) -> pd.DataFrame:
        """Give a table with a row for each detector, channel and fit, and a ``gain`` column.

        The fits of a channel are registered and tested as by ``trend``.
        """
        frames = [view.frame(step.entry).assign(changed=step.changed) for step in self._steps]
        return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()

    def plot(self) -> Any:
        """Draw the gains with their errors, or the spectral shifts and a matrix.

        Returns:
            The Matplotlib figure.
        """
        if not self._entries:
            raise RelgainError("There are no coefficients to draw. Fit or load some.")
        return view.draw([(step.entry, step.changed) for step in self._steps])

    @cached_property
    def _series(self) -> list[Series]:
        return [Series.of(entries) for entries in by_channel(self._entries)]

    @property
    def _steps(self) -> list[Step]:
        steps = [step for series in self._series for step in series.steps]
        return sorted(steps, key=lambda step: step.entry.origin.start_time or dt.datetime.min)

    def trend(
        self,
        channel: str | None = None,
        resolution: float | None = None,
        platform: str | None = None,
    ) -> xr.Dataset:
        """Give one channel's fits against time, registered so that each detector keeps its number.

        Args:
            channel: Its name. This and the others are needed only to tell channels apart.
            resolution: Its resolution in metres.
            platform: Its satellite.

        Returns:
            The relative ``gain``, its standard error ``uncertainty``, and whether it has
            ``changed`` against the earlier fits, by ``time`` and ``detector``. Swaths also have
            the coordinate ``distance``, in rows from the centre line, and matrices a ``shift``.
        """
        channels = by_channel(self._entries)
        found = [
            entries
            for entries in channels
            if _matches(entries[0], channel, resolution)
            and platform in (None, entries[0].origin.platform)
        ]
        if len(found) != 1:
            known = [(*entries[0].origin.key, entries[0].origin.platform) for entries in channels]
            raise RelgainError(
                f"{len(found)} channels match. Pass a channel, a resolution and a platform from "
                f"{known}."
            )
        return Series.of(found[0]).to_dataset()

    def at(self, time: Any) -> "Coefficients":
        """Pick from a series each channel's fit that is nearest to a ``time``, in UTC.

        Args:
            time: A datetime, or a string such as "2025-09-01 12:00". Without a time zone it is UTC.

        Returns:
            Coefficients with one fit for each platform, channel, resolution and kind.
        """
        try:
            when = pd.to_datetime(time, utc=True).tz_localize(None).to_pydatetime()
        except (ValueError, TypeError, AttributeError):
            raise RelgainError(f"{time!r} is no time. Write it like '2025-09-01 12:00'.") from None

        def distance(entry: Entry) -> float:
            return entry.origin.days_from(replace(entry.origin, start_time=when))

        nearest = (min(reversed(entries), key=distance) for entries in by_channel(self._entries))
        return Coefficients(tuple(nearest))

    @property
    def channels(self) -> list[tuple[str, float]]:
        """The name and resolution of each channel; empty or zero where the data had none."""
        return [entry.origin.key for entry in self._entries]

    def to_dataset(self, channel: str | None = None, resolution: float | None = None) -> xr.Dataset:
        """Give one channel's coefficients, errors, checks and sums, as they stand in a file.

        Args:
            channel: Its name. This and the resolution are needed only to tell channels apart.
            resolution: Its resolution in metres.

        Returns:
            The dataset of the one fit that matches. From a series, pick a fit with ``at`` first.
        """
        return self._one(channel, resolution).to_dataset()

    def spectral_response(self, channel: str | None = None) -> xr.Dataset:
        """Give how each spectrometer differs from the mean of all, or from the reference.

        Args:
            channel: The name of the cube, if several were fitted.

        Returns:
            The ``shift`` of each band's centre and its ``width_change`` (full width at half
            maximum), both in nm, and its relative ``gain``, by ``detector`` and ``band``. Each has
            its standard error, as ``shift_uncertainty`` and so on. What the spectra do not fix is
            NaN. Without wavelengths, the unit is a channel.
        """
        entry = self._matrices(channel)
        if entry.target and len(entry.target) != len(entry.bands):
            raise RelgainError("Instruments with different bands have no shift. Use matrices().")
        return spectral_response(entry)

    def matrices(self, channel: str | None = None) -> xr.DataArray:
        """Give each spectrometer's dense matrix: ``corrected = matrix @ observed``.

        Args:
            channel: The name of the cube, if several were fitted.

        Returns:
            An array (detector, output_band, band) with the wavelengths. A large one is lazy.
        """
        return dense_matrices(self._matrices(channel))

    def _matrices(self, channel: str | None) -> SrfEntry:
        entry = self._one(channel, None)
        if not isinstance(entry, SrfEntry):
            raise RelgainError(f"{entry.origin} has gains, and no matrices. Use to_dataframe().")
        return entry

    def _one(self, channel: str | None, resolution: float | None) -> Entry:
        found = [entry for entry in self._entries if _matches(entry, channel, resolution)]
        if len(found) != 1:
            cure = f"Pass a channel and a resolution from {list(dict.fromkeys(self.channels))}"
            if len({entry.origin.key for entry in found}) == 1:
                cure = "Pick one date with at(time), or see all with trend()"
            raise RelgainError(f"{len(found)} entries match. {cure}.")
        return found[0]

    def merge(self, *others: "Coefficients") -> "Coefficients":
        """Add the sums of other fits, as if all their scenes had been fitted together.

        Args:
            others: Fits of the same platform, made with the same options. With none, the fits of
                this series are added up.

        Returns:
            New coefficients, with one fit for each channel and resolution.
        """
        total: dict[tuple[str, float], Entry] = {}
        for entry in (entry for fit in (self, *others) for entry in fit._entries):
            for earlier in total.values():
                if not earlier.origin.same_platform(entry.origin):
                    raise RelgainError(
                        f"Cannot merge data from {earlier.origin.platform} and "
                        f"{entry.origin.platform}. Fit each platform apart."
                    )
            key = entry.origin.key
            total[key] = merged(total[key], entry) if key in total else entry
        return Coefficients(tuple(total.values()))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a CF NetCDF file. An earlier file is replaced only once the new one is complete.

        Args:
            path: The file to write.
        """
        write_entries(Path(path), self._entries)


def _matches(entry: Entry, channel: str | None, resolution: float | None) -> bool:
    origin = entry.origin
    return channel in (None, origin.channel) and resolution in (None, origin.resolution)


CoefficientsLike = Coefficients | str | os.PathLike[str]


def entries_of(coefficients: Coefficients) -> tuple[Any, ...]:
    """Give the entry of each channel and fit.

    Args:
        coefficients: A fit, or a series of fits.

    Returns:
        A ``GainEntry`` or ``SrfEntry`` for each channel of each fit.
    """
    return coefficients._entries


def load_coefficients(path: str | os.PathLike[str]) -> Coefficients:
    """Read a coefficient file whole, or all files of a folder or a state as a time series.

    The fits of a folder stay apart, oldest first. Applied, the one nearest in time serves;
    ``merge()`` adds them up.

    Args:
        path: A coefficient file, or a folder of them. A leading ``~`` is expanded.

    Returns:
        The fits of all channels in it.
    """
    path = Path(path).expanduser()
    if not path.is_dir():
        return Coefficients(read_entries(path))
    entries = [entry for file in files_in(path) for entry in read_entries(file)]
    if not entries:
        raise RelgainError(
            f"Found no coefficient file in {path}. Make one with 'satpy-relgain fit'."
        )
    entries.sort(key=lambda entry: entry.origin.start_time or dt.datetime.min)
    return Coefficients(tuple(entries))


def origins(fitted: Coefficients) -> list[Origin]:
    """List what each channel was fitted on.

    Args:
        fitted: The coefficients of any number of channels.

    Returns:
        The metadata of each entry: its platform, channel, detector layout and time span.
    """
    return [entry.origin for entry in fitted._entries]


def sources(fitted: Coefficients) -> set[str]:
    """Name the scenes that went into the fit of any channel.

    Args:
        fitted: The coefficients of any number of channels.

    Returns:
        The scenes' names, from the ``sources`` of all entries.
    """
    return {source for origin in origins(fitted) for source in origin.sources}


def counted_as(fitted: Coefficients, source: str) -> Coefficients:
    """Record the name of the scene that was fitted, in each channel that had data.

    Args:
        fitted: The fit of one scene.
        source: The scene's name.

    Returns:
        A copy whose entries have that name as their ``sources``; an empty channel has none.
    """
    entries = (
        replace(entry, origin=replace(entry.origin, sources=(source,) * entry.origin.scenes))
        for entry in fitted._entries
    )
    return Coefficients(tuple(entries))


def without(fitted: Coefficients, channels: Collection[tuple[str, float]]) -> Coefficients:
    """Leave some channels out.

    Args:
        fitted: The coefficients of any number of channels.
        channels: The name and the resolution in metres of each channel to drop.

    Returns:
        The coefficients of the other channels.
    """
    return Coefficients(tuple(e for e in fitted._entries if e.origin.key not in channels))


def check_usable(fitted: Coefficients) -> None:
    """Raise ``RelgainError`` if no channel could be fitted.

    Args:
        fitted: The coefficients of at least one channel.
    """
    if not any(entry.usable for entry in fitted._entries):
        entry = fitted._entries[0]
        raise RelgainError(
            f"Nothing was written, because {entry.origin} cannot be fitted: "
            f"{entry.solution.reason}. Give more data, or other data."
        )
