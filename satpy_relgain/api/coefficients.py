"""The result of a fit: entries that solve themselves, and add up with those of other fits."""

import datetime as dt
import os
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from satpy_relgain.coefficients import view
from satpy_relgain.coefficients.entry import Entry
from satpy_relgain.coefficients.file import files_in, read_entries, write_entries
from satpy_relgain.coefficients.kinds import GainEntry, SrfEntry
from satpy_relgain.coefficients.origin import Origin
from satpy_relgain.coefficients.select import Given
from satpy_relgain.errors import LOG, RelgainError
from satpy_relgain.gain.gains import Gains
from satpy_relgain.gain.published import solve_published
from satpy_relgain.gain.register import move_by_stripes, register_sums, swath_width
from satpy_relgain.gain.solve import solve_neighbours
from satpy_relgain.gain.sums import GainSums
from satpy_relgain.layout.layouts import Move
from satpy_relgain.pushbroom.solve import solve_pushbroom
from satpy_relgain.pushbroom.sums import PushbroomSums
from satpy_relgain.srf import collocated
from satpy_relgain.srf.collocated import solve_reference
from satpy_relgain.srf.matrices import Bands, Matrices
from satpy_relgain.srf.solve import solve_spectrometers
from satpy_relgain.srf.sums import Grams, SpectralSums

_WIDER = 1.22  # times the narrower swaths, which is more than their taper explains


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
        """Give a table with a row for each detector, channel and fit, and a ``gain`` column."""
        frames = [view.frame(entry) for entry in self._entries]
        return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()

    def plot(self) -> Any:
        """Draw the gains with their errors, or the matrices' shifts. Return the figure."""
        if not self._entries:
            raise RelgainError("There are no coefficients to draw. Fit or load some.")
        return view.draw(self._entries)

    @property
    def channels(self) -> list[tuple[str, float]]:
        """The name and resolution of each channel; empty or zero where the data had none."""
        return [entry.origin.key for entry in self._entries]

    def to_dataset(self, channel: str | None = None, resolution: float | None = None) -> xr.Dataset:
        """Give one channel's coefficients, errors, checks and sums, as they stand in a file."""
        found = [
            entry
            for entry in self._entries
            if channel in (None, entry.origin.channel)
            and resolution in (None, entry.origin.resolution)
        ]
        if len(found) != 1:
            raise RelgainError(
                f"{len(found)} entries match. Pass a channel and a resolution from {self.channels}."
            )
        return found[0].to_dataset()

    def merge(self, *others: "Coefficients") -> "Coefficients":
        """Add the sums of other fits, as if all their scenes had been fitted together."""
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
        """Write a CF NetCDF file. An earlier file is replaced only once the new one is complete."""
        write_entries(Path(path), self._entries)


CoefficientsLike = Coefficients | str | os.PathLike[str]


def entries_of(coefficients: Coefficients) -> tuple[Any, ...]:
    """Give the entry of each channel and fit."""
    return coefficients._entries


def source_of(coefficients: CoefficientsLike) -> Any:
    """Give what ``select`` chooses from: entries, or where their files are."""
    return Given(coefficients._entries) if isinstance(coefficients, Coefficients) else coefficients


def load_coefficients(path: str | os.PathLike[str]) -> Coefficients:
    """Read a coefficient file whole, or all files of a folder as a time series.

    The fits of a folder stay apart, oldest first. Applied, the one nearest in time serves;
    ``merge()`` adds them up.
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
    """List what each channel was fitted on."""
    return [entry.origin for entry in fitted._entries]


def sources(fitted: Coefficients) -> set[str]:
    """Name the scenes that any channel counts."""
    return {source for origin in origins(fitted) for source in origin.sources}


def counted_as(fitted: Coefficients, source: str) -> Coefficients:
    """Note in each channel that it counts the scene ``source``."""
    entries = (
        replace(entry, origin=replace(entry.origin, sources=(source,))) for entry in fitted._entries
    )
    return Coefficients(tuple(entries))


def without(fitted: Coefficients, channels: Collection[tuple[str, float]]) -> Coefficients:
    """Leave some channels out, each given by its name and resolution."""
    return Coefficients(tuple(e for e in fitted._entries if e.origin.key not in channels))


def check_usable(fitted: Coefficients) -> None:
    """Refuse a fit in which no channel gave a verdict."""
    if not any(entry.usable for entry in fitted._entries):
        entry = fitted._entries[0]
        raise RelgainError(
            f"Nothing was written, because {entry.origin} cannot be fitted: "
            f"{entry.solution.reason}. Give more data, or other data."
        )


def gain_entry(origin: Origin, method: str, sums: GainSums, offset: bool | None) -> GainEntry:
    """Make an entry that is solved when its gains are first needed."""
    return GainEntry(origin, method, _solve_gains, sums, offset)


def srf_entry(
    origin: Origin,
    method: str,
    sums: SpectralSums | PushbroomSums | Grams,
    bands: Bands,
    window: int | None,
    target: Bands | None = None,
) -> SrfEntry:
    """Make an entry that is solved when its matrices are first needed."""
    window = window and min(window, len(bands))
    return SrfEntry(origin, method, _solve_matrices, sums, bands, window, target)


def with_sums(entry: Any, sums: Any, **changes: Any) -> Any:
    """Give an entry other sums, and with them another solution."""
    solver = _solve_gains if isinstance(entry, GainEntry) else _solve_matrices
    return replace(entry, sums=sums, result=solver, **changes)


def _solve_gains(entry: GainEntry) -> Gains:
    if entry.method == "published":
        return solve_published(entry.sums)
    smooth = entry.origin.layout.binned
    return solve_neighbours(entry.sums, smooth=smooth, offset=entry.offset is not False)


def _solve_matrices(entry: SrfEntry) -> Matrices:
    runs = entry.bands.runs
    if isinstance(entry.sums, PushbroomSums):
        return solve_pushbroom(entry.sums, runs, entry.window)
    if isinstance(entry.sums, SpectralSums):
        return solve_spectrometers(entry.sums, runs)
    if entry.target is None:
        return collocated.solve_published(entry.sums, runs, entry.window)
    return solve_reference(
        entry.sums,
        runs,
        same_bands=len(entry.target) == len(entry.bands),
        window=entry.window,
        published=entry.method == "published",
    )


def registered(entry: Any, first: Any) -> Any:
    """Number an entry's detectors as ``first`` has them: by coordinates, or else by the stripes."""
    layout, sums = first.origin.layout, entry.sums
    has_gains = isinstance(first, GainEntry) and len(first.sums.pairs)
    if has_gains and layout.binned and len(sums.pairs):
        _check_widths(first.origin, first.sums, sums)
        sums = register_sums(sums, entry.solution, first.solution)

    move = entry.origin.layout.move_to(layout)
    if move is None and has_gains and layout.periodic:
        move = move_by_stripes(sums, first.solution, layout)
    if move not in (None, Move(1, 0)):
        sums = sums.renumbered(layout.renumber(sums.detectors, *move))
    return entry if sums is entry.sums else with_sums(entry, sums)


def merged(first: Any, second: Any) -> Entry:
    """Add two fits of one channel, with the detectors numbered as the first has them."""
    _check_same(first, second, "kind", "method")
    if isinstance(first, GainEntry):
        return _merged_gains(first, second)
    return _merged_matrices(first, second)


def _check_same(first: Entry, second: Entry, *settings: str) -> None:
    for setting in settings:
        mine, theirs = getattr(first, setting), getattr(second, setting)
        if mine != theirs:
            raise RelgainError(
                f"Cannot merge fits of {first.origin} with {setting}={mine!r} and "
                f"{setting}={theirs!r}. Use the same options for both."
            )


def _with_sides_of(entry: GainEntry, other: GainEntry) -> GainEntry:
    """Pool the mirror sides of a fit, if the ``other`` has the same rows on one side."""
    layout = entry.origin.layout
    pooled = replace(layout, sides=1)
    if layout == pooled or other.origin.layout != pooled:
        return entry
    LOG.warning(
        "Only one fit of %s tells the mirror sides apart, so the merged fit does not. Fit all "
        "scenes with mirror_sides=2 to keep them.",
        entry.origin,
    )
    sums = entry.sums.renumbered(entry.sums.detectors % layout.size)
    return with_sums(entry, sums, origin=replace(entry.origin, layout=pooled))


def _merged_gains(first: GainEntry, second: GainEntry) -> GainEntry:
    if first.offset or second.offset:
        _check_same(first, second, "offset")
    first, second = _with_sides_of(first, second), _with_sides_of(second, first)
    origin = first.origin.merge(second.origin)
    same_units = first.origin.units == second.origin.units
    if (first.offset or first.method == "published") and not same_units:
        raise RelgainError(
            f"Cannot merge fits of {origin} in {first.origin.units!r} and in "
            f"{second.origin.units!r}. Load every scene with the same calibration."
        )
    sums = registered(second, first).sums

    # Offsets can be chosen from the sums only while all scenes allow it, and have the same units.
    offset = first.offset if same_units and first.offset == second.offset else False
    return with_sums(first, first.sums + sums, origin=origin, offset=offset)


def _check_widths(origin: Origin, *fits: GainSums) -> None:
    narrow, wide = sorted(map(swath_width, fits))
    if wide > _WIDER * narrow:
        raise RelgainError(
            f"Cannot merge fits of {origin} whose swaths are {narrow:.0f} and {wide:.0f} rows "
            "wide. Fit each resolution apart, and give the images a 'resolution' attribute."
        )


def _merged_matrices(first: SrfEntry, second: SrfEntry) -> SrfEntry:
    _check_same(first, second, "window")
    origin = first.origin.merge(second.origin)
    mismatch = first.bands.mismatch(second.bands)
    if not mismatch and first.target and second.target:
        mismatch = first.target.mismatch(second.target)
    if mismatch or first.origin.units != second.origin.units:
        cause = mismatch or "their units differ"
        raise RelgainError(f"Cannot merge fits of {origin}: {cause}. Fit like data together.")
    if type(first.sums) is not type(second.sums):
        raise RelgainError(
            f"Cannot merge fits of {origin}: one has the sums of pairs, as files of format 1 and 2 "
            "do, and the other those of a pushbroom. Both still apply. Fit the older scenes again, "
            "or start a new file."
        )
    return with_sums(first, first.sums + registered(second, first).sums, origin=origin)
