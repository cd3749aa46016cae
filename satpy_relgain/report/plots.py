"""Plots of gains, of spectral matrices, and of their drift."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from satpy_relgain.assess.spectra import spectral_response
from satpy_relgain.coefficients.kinds import GainEntry, SrfEntry
from satpy_relgain.coefficients.view import draw_matrix
from satpy_relgain.geometry.seams import BINS_PER_ROW
from satpy_relgain.pipeline.images.log_summary import worded
from satpy_relgain.pipeline.record import Line
from satpy_relgain.report.pictures import plain
from satpy_relgain.report.verdict import Verdict

_LINES = 6  # spectrometers that are drawn one by one
_DATES = 4  # labels that fit under one panel


def _figure(rows: int, columns: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(13, 3.4 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def _position(entry: Any) -> tuple[np.ndarray, str]:
    if entry.origin.layout.binned:
        return entry.solution.detectors / BINS_PER_ROW, "rows from the swath's centre line"
    return entry.solution.detectors, "detector"


def plot_gains(entry: GainEntry) -> Figure:
    """Draw gains, and offsets if there are any, with their standard errors.

    Args:
        entry: The fit of one channel.

    Returns:
        A figure of gain - 1 in percent against the detector, with a second panel for any offsets.
    """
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
    """Draw the matrix furthest from the identity, and every matrix's shift and width change.

    Args:
        entry: The fit of a cube.

    Returns:
        A figure of three panels, or of the matrix alone if no shift is known.
    """
    solution, bands = entry.solution, entry.bands
    square = len(solution.start) == len(bands)
    has_shift = square and np.isfinite(solution.typical_shift).any()
    figure, axes = _figure(1, 3 if has_shift else 1)
    figure.colorbar(draw_matrix(axes[0], entry))
    if has_shift:
        response = spectral_response(entry, with_uncertainty=False)
        unit = plain(response["shift"].attrs["units"])
        _per_spectrometer(axes[1], entry, response["shift"].values, f"shift ({unit})")
        _per_spectrometer(
            axes[2], entry, response["width_change"].values, f"change of width ({unit})"
        )
    return figure


def plot_smile(entry: SrfEntry) -> Figure:
    """Draw each spectrometer's shift, and its gains band by band.

    Args:
        entry: The fit of a cube.

    Returns:
        A figure with the shift if it is known, and gain - 1 in percent as curves and as a map.
    """
    response = spectral_response(entry, with_uncertainty=False)
    has_shift = bool(response["shift"].notnull().any())
    figure, axes = _figure(1, 2 + has_shift)
    if has_shift:
        label = plain(f"smile: shift ({response['shift'].attrs['units']})")
        _per_spectrometer(axes[0], entry, response["shift"].values, label)
    gains = 100 * (response["gain"].values - 1)
    _per_spectrometer(axes[-2], entry, gains, "gain - 1 (%)")
    limit = np.quantile(np.abs(np.nan_to_num(gains)), 0.995) or 1
    place = response["detector"].values, np.arange(gains.shape[1])
    mesh = axes[-1].pcolormesh(*place, gains.T, cmap="RdBu_r", vmin=-limit, vmax=limit)
    axes[-1].set(title="gain - 1 (%)", xlabel="spectrometer", ylabel="band")
    figure.colorbar(mesh)
    return figure


def _per_spectrometer(axis: Any, entry: SrfEntry, values: np.ndarray, label: str) -> None:
    detectors = entry.solution.detectors
    axis.axhline(0, color="0.8", linewidth=1)
    if len(detectors) <= _LINES:
        for detector, row in zip(detectors, values, strict=True):
            axis.plot(row, label=f"spectrometer {detector}: median {np.nanmedian(row):+.3g}")
        axis.legend()
    else:
        low, median, high = pd.DataFrame(values).quantile([0.1, 0.5, 0.9], axis=1).to_numpy()
        axis.fill_between(detectors, low, high, alpha=0.3, label="10 to 90 % of the bands")
        axis.plot(detectors, median, linewidth=0.8, label="median")
        axis.legend()
    axis.set(title=label, xlabel="band" if len(detectors) <= _LINES else "spectrometer")


def plot_trend(trend: xr.Dataset) -> Figure:
    """Draw a trend as pictures of detector against time: its values, and their change.

    Args:
        trend: What ``Coefficients.trend`` gives. Detectors that have changed are marked.

    Returns:
        A figure of two panels: the shift in channels, or else gain - 1 in percent, and its change
        since the first fit.
    """
    has_shift = "shift" in trend and bool(trend["shift"].notnull().any())
    values = (trend["shift"] if has_shift else 100 * (trend["gain"] - 1)).values
    quantity = "shift (channels)" if has_shift else "gain - 1 (%)"
    position = trend.coords.get("distance", trend["detector"]).values
    first = values[np.argmax(np.isfinite(values), axis=0), np.arange(len(position))]
    fit, detector = np.nonzero(trend["changed"].values)

    figure, axes = _figure(1, 2)
    panels = {quantity: values, "change since the first fit": values - first}
    for axis, (title, picture) in zip(axes, panels.items(), strict=True):
        limit = np.abs(np.nan_to_num(picture)).max(initial=0) or 1
        shading = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "shading": "nearest"}
        figure.colorbar(axis.pcolormesh(np.arange(len(values)), position, picture.T, **shading))
        axis.set(title=title, xlabel="fits in order of time (UTC)")
        axis.set_ylabel("rows from the centre line" if "distance" in trend.coords else "detector")
        ticks = np.unique(np.linspace(0, len(values) - 1, _DATES).round().astype(int))
        axis.set_xticks(ticks, [_tick(trend["time"].values[tick], tick) for tick in ticks])
    if 0 < len(fit) < values.size / 4:  # more marks would hide the picture
        axes[1].plot(fit, position[detector], "o", color="k", fillstyle="none", label="changed")
        axes[1].legend(fontsize="small")
    return figure


def _tick(time: np.datetime64, place: int) -> str:
    return f"fit {place + 1}" if np.isnat(time) else str(time)[:16].replace("T", "\n")


def plot_record(lines: list[Line]) -> Figure:
    """Draw what was removed from one channel against time, by kind, and mark the alarms.

    Args:
        lines: The channel's record, oldest scene first.

    Returns:
        A figure of the removed rms, in the units of the record.
    """
    figure, (axis,) = _figure(1, 1)
    times: Any = [line.when for line in lines]
    axis.plot(times, [line.removed for line in lines], "k.-", label="all")
    for kind in dict.fromkeys(kind for line in lines for kind in line.kinds):
        sizes = [line.kinds.get(kind, 0) for line in lines]
        axis.plot(times, sizes, ".-", markersize=3, linewidth=0.8, label=plain(worded(kind)))
    alarms: Any = [line.when for line in lines if line.alarms]
    if alarms:
        top = axis.get_xaxis_transform()
        axis.vlines(alarms, 0, 1, "#b3261e", "dotted", label="alarm", transform=top)
    axis.xaxis.set_major_formatter(ConciseDateFormatter(axis.xaxis.get_major_locator()))
    units = next((line.units for line in reversed(lines) if line.units), "")
    axis.set(xlabel="UTC", ylabel=plain(f"removed ({units} rms)"), ylim=(0, None))
    axis.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def plot_series(verdicts: list[Verdict]) -> Figure:
    """Draw one channel's stripes before and after correction against time.

    Args:
        verdicts: The channel's verdict for each scene, in order.

    Returns:
        A figure of the rms in kelvin or percent. If any time is unknown, the scenes are numbered.
    """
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
