"""Coefficients as people look at them in a notebook."""

from typing import Any

import pandas as pd

from satpy_relgain.layout.seams import BINS_PER_ROW

_MOST_NAMED = 8  # fits in a legend, which has room for no more


def frame(entry: Any) -> pd.DataFrame:
    """Give a row for each detector; for matrices, with its mean gain and median shift."""
    solution, origin = entry.solution, entry.origin
    columns: dict[str, Any] = {"channel": origin.channel, "resolution": origin.resolution}
    columns |= {"start_time": pd.Timestamp(origin.start_time), "detector": solution.detectors}
    if origin.layout.binned:
        columns["distance"] = solution.detectors / BINS_PER_ROW
    if entry.kind == "gains":
        columns |= {
            "gain": solution.gain,
            "gain_uncertainty": solution.sigma,
            "offset": solution.offset,
            "offset_uncertainty": solution.offset_sigma,
            "dead": solution.dead,
            "noisy": solution.noisy,
        }
    else:
        columns["gain"] = 1 / solution.kernels.sum(axis=2).mean(axis=1)
        columns["shift"] = solution.typical_shift
    return pd.DataFrame(columns)


def overview(entries: tuple[Any, ...]) -> pd.DataFrame:
    """Give one row for each entry."""
    rows = [
        {
            "channel": str(entry.origin),
            "platform": entry.origin.platform,
            "start": f"{entry.origin.start_time:%Y-%m-%d %H:%M}" if entry.origin.start_time else "",
            "scenes": entry.origin.scenes,
            "layout": str(entry.origin.layout),
            "result": str(entry.solution.reason or _result(entry)) + _remaining(entry),
        }
        for entry in entries
    ]
    return pd.DataFrame(rows)


def _remaining(entry: Any) -> str:
    return "; transient stripes remain" if entry.kind == "gains" and entry.leaves_stripes else ""


def _result(entry: Any) -> str:
    if entry.kind != "gains":
        return f"matrices of the form {entry.solution.form}, {entry.solution.window} band(s) wide"
    return entry.words


def draw(fits: list[tuple[Any, Any]]) -> Any:
    """Draw a panel for each channel, with a line for each of its fits.

    Args:
        fits: Each entry, with a flag for each detector that has changed. Those are marked.
    """
    from matplotlib import pyplot

    channels = list(dict.fromkeys(str(entry.origin) for entry, _ in fits))
    figure, axes = pyplot.subplots(
        len(channels), figsize=(9, 2.8 * len(channels)), squeeze=False, layout="constrained"
    )
    for entry, changed in fits:
        table, axis = frame(entry), axes[channels.index(str(entry.origin)), 0]
        position = table["distance" if "distance" in table else "detector"]
        has_shift = "shift" in table and table["shift"].notna().any()
        values = table["shift"] if has_shift else 100 * (table["gain"] - 1)
        when = f"{entry.origin.start_time:%Y-%m-%d %H:%M}" if entry.origin.start_time else "the fit"
        axis.plot(position, values, ".-", markersize=3, linewidth=0.7, label=when)
        if changed.any():
            axis.scatter(position[changed], values[changed], marker="x", color="k", zorder=3)
        if "gain_uncertainty" in table:
            sigma = 100 * table["gain_uncertainty"]
            axis.fill_between(position, values - sigma, values + sigma, alpha=0.3)
        axis.set_title(str(entry.origin), parse_math=False)
        axis.set_xlabel("rows from the centre line" if "distance" in table else "detector")
        axis.set_ylabel("shift (channels)" if has_shift else "gain - 1 (%)")
    for axis in axes[:, 0]:
        lines = axis.lines[:: len(axis.lines) // _MOST_NAMED + 1]
        axis.legend(handles=lines, fontsize="small")
    return figure
