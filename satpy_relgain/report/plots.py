"""Plots of gains, of spectral matrices, and of their drift."""

from typing import Any

import numpy as np
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from satpy_relgain.api.coefficients import registered
from satpy_relgain.coefficients.kinds import GainEntry, SrfEntry
from satpy_relgain.core.numerics import rms
from satpy_relgain.errors import RelgainError
from satpy_relgain.layout.ids import find
from satpy_relgain.layout.seams import BINS_PER_ROW
from satpy_relgain.report.pictures import plain
from satpy_relgain.report.verdict import Verdict

_LINES = 6  # spectrometers or files drawn one by one


def _figure(rows: int, columns: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(13, 3.4 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def _position(entry: Any) -> tuple[np.ndarray, str]:
    if entry.origin.layout.binned:
        return entry.solution.detectors / BINS_PER_ROW, "rows from the swath's centre line"
    return entry.solution.detectors, "detector"


def plot_gains(entry: GainEntry) -> Figure:
    """Draw gains, and offsets if there are any, with their standard errors."""
    gains, (position, label) = entry.solution, _position(entry)
    panels = [(100 * (gains.gain - 1), 100 * gains.sigma, "gain - 1 (%)")]
    if gains.offset.any():
        panels.append((gains.offset, gains.offset_sigma, plain(f"offset ({entry.origin.units})")))
    figure, axes = _figure(len(panels), 1)
    for axis, (values, sigma, name) in zip(axes, panels, strict=True):
        axis.axhline(0, color="0.8", linewidth=1)
        axis.errorbar(
            position,
            values,
            sigma,
            fmt=".-",
            linewidth=0.6,
            markersize=3,
            ecolor="C1",
            elinewidth=1.2,
            label="± 1 sigma",
        )
        for flags, marker, kind in ((gains.dead, "kx", "dead"), (gains.noisy, "r^", "noisy")):
            if flags.any():
                axis.plot(position[flags], values[flags], marker, label=kind)
        axis.set(xlabel=label, ylabel=name)
        axis.xaxis.set_major_locator(MaxNLocator(integer=True))
        axis.legend(loc="upper right")
    return figure


def plot_matrices(entry: SrfEntry) -> Figure:
    """Draw the matrix furthest from the identity, and every matrix's shift and width change."""
    solution, bands = entry.solution, entry.bands
    square = len(solution.start) == len(bands)
    has_shift = square and np.isfinite(solution.typical_shift).any()
    figure, axes = _figure(1, 3 if has_shift else 1)
    figure.colorbar(_strongest_matrix(axes[0], entry, square=square))
    if has_shift:
        known = np.isfinite(bands.wavelengths).all() and len(bands) > 1 and bool(bands.units)
        step = _channel_width(entry) if known else np.ones(len(bands))
        unit = plain(bands.units) if known else "channels"
        shift, width = solution.shift_and_width()
        _per_spectrometer(axes[1], entry, shift * step, f"implied shift ({unit})")
        _per_spectrometer(axes[2], entry, width * step**2, f"implied change of width² ({unit}²)")
    return figure


def _strongest_matrix(axis: Any, entry: SrfEntry, *, square: bool) -> Any:
    """Draw a full matrix as it is, and a kernel as each band's taps."""
    solution, bands = entry.solution, len(entry.bands)
    change = solution.kernels - (solution.distance == 0) * square
    strongest = int(np.argmax(np.sum(change**2, axis=(1, 2))))
    name = "g' - I" if square else "g'"
    axis.set_title(f"{name} of spectrometer {solution.detectors[strongest]}")
    if solution.form == "full":
        picture, extent = change[strongest], None
        axis.set(xlabel="input band", ylabel="output band")
    else:
        reach = int(np.abs(solution.distance).max())
        picture = np.zeros((2 * reach + 1, bands))
        picture[solution.distance + reach, np.arange(bands)[:, None]] = change[strongest]
        extent = -0.5, bands - 0.5, reach + 0.5, -reach - 0.5
        axis.set(xlabel="band", ylabel="tap")
    limit = np.abs(picture).max() or 1
    return axis.imshow(
        picture, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto", extent=extent
    )


def _channel_width(entry: SrfEntry) -> np.ndarray:
    """Give each band's distance to its nearer neighbour, which lies in its own run."""
    steps = np.diff(entry.bands.wavelengths)
    below, above = np.append(steps[:1], steps), np.append(steps, steps[-1:])
    return np.where(np.abs(below) < np.abs(above), below, above)


def _per_spectrometer(axis: Any, entry: SrfEntry, values: np.ndarray, label: str) -> None:
    detectors = entry.solution.detectors
    axis.axhline(0, color="0.8", linewidth=1)
    if len(detectors) <= _LINES:
        for detector, row in zip(detectors, values, strict=True):
            axis.plot(row, label=f"spectrometer {detector}: median {np.nanmedian(row):+.3g}")
        axis.legend()
    else:
        low, median, high = np.nanpercentile(values, [10, 50, 90], axis=1)
        axis.fill_between(detectors, low, high, alpha=0.3, label="10 to 90 % of the bands")
        axis.plot(detectors, median, linewidth=0.8, label="median")
        axis.legend()
    axis.set(title=label, xlabel="band" if len(detectors) <= _LINES else "spectrometer")


def plot_drift(files: list[tuple[str, Any]]) -> Figure:
    """Draw how each file's gains, or implied shifts, differ from the first file's."""
    names, entries = zip(*files, strict=True)
    first = entries[0]
    quantity = "gain (%)" if isinstance(first, GainEntry) else "shift (channels)"
    values = [_comparable(entry, first) for entry in entries]
    changes = [later - values[0] for later in values]
    figure, (by_detector, by_time) = _figure(1, 2)

    position, label = _position(first)
    for index in np.unique(np.linspace(1, len(files) - 1, _LINES).astype(int)):
        name = plain(f" {names[index]}")
        by_detector.plot(position, changes[index], ".-", markersize=2, linewidth=0.7, label=name)
    by_detector.set(xlabel=label, ylabel=f"change of {quantity}")
    by_detector.set_title(plain(f"Change since {names[0]}"))
    by_detector.legend(fontsize="small")

    _drift_over_time(by_time, entries, [_rms(change) for change in changes[1:]])
    by_time.set_title(f"rms change of {quantity}")
    return figure


def _drift_over_time(axis: Any, entries: tuple[Any, ...], sizes: list[float]) -> None:
    """Draw the later fits' changes over a band of twice their errors, which chance explains."""
    starts = [entry.origin.start_time for entry in entries]
    dated = len(set(starts) - {None}) == len(entries)
    times = starts if dated else list(range(len(entries)))
    errors = np.array([_uncertainty(entry) for entry in entries])
    chance = 2 * np.hypot(errors[0], errors[1:])
    axis.plot(times[1:], sizes, "o-", label="change since the first fit")
    axis.fill_between(times, 0, [chance[0], *chance], color="0.88", label="within the errors")
    axis.set(xlabel="start of the fit" if dated else "file", ylim=(0, None))
    axis.legend(fontsize="small")
    axis.tick_params(axis="x", labelrotation=20)


def plot_series(verdicts: list[Verdict]) -> Figure:
    """Draw what is found and left in one channel against time."""
    figure = Figure(figsize=(5.4, 3), layout="constrained")
    axis = figure.subplots()
    dated = all(verdict.time for verdict in verdicts)
    times: Any = [verdict.time for verdict in verdicts] if dated else range(1, len(verdicts) + 1)
    sizes = np.array([verdict.sizes for verdict in verdicts])
    for values, name in zip(np.where(sizes, sizes, np.nan).T, ("found", "left"), strict=True):
        axis.plot(times, values, "o-", markersize=3, label=name)
    limits = [verdict.assessment.limit or np.nan for verdict in verdicts]
    if np.isfinite(limits).any():
        axis.plot(times, limits, "v", color="0.5", markersize=4, label="none found, so less than")
    if dated:
        axis.xaxis.set_major_formatter(ConciseDateFormatter(axis.xaxis.get_major_locator()))
    axis.set(title=plain(verdicts[0].title), xlabel="UTC" if dated else "scene", ylim=(0, None))
    axis.set_ylabel(f"stripes ({verdicts[0].assessment.units} rms)")
    axis.legend(fontsize="small")
    return figure


def _rms(values: np.ndarray) -> float:
    known = values[np.isfinite(values)]
    return rms(known) if known.size else np.nan


def _uncertainty(entry: Any) -> float:
    """Give the typical error of what ``_comparable`` gives.

    For a shift, that of the matrix's elements stands in.
    """
    if isinstance(entry, GainEntry):
        return 100 * _rms(entry.solution.sigma)
    return entry.solution.checks.dispersion


def _comparable(entry: Any, first: Any) -> np.ndarray:
    """Give an entry's value for each detector of ``first``, or NaN where it has none."""
    wanted = first.solution.detectors
    try:
        solution = (entry if entry is first else registered(entry, first)).solution
    except RelgainError:
        return np.full(len(wanted), np.nan)
    values = 100 * solution.level if isinstance(entry, GainEntry) else solution.typical_shift
    return np.append(values, np.nan)[find(solution.detectors, wanted)]
