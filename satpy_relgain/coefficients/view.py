"""Tables and plots of coefficients, for notebooks and reports."""

from typing import Any

import numpy as np
import pandas as pd

from satpy_relgain.geometry.seams import BINS_PER_ROW

_MOST_NAMED = 8  # fits in a legend, which has room for no more


def frame(entry: Any) -> pd.DataFrame:
    """Tabulate an entry's solution.

    Args:
        entry: A ``GainEntry`` or an ``SrfEntry``.

    Returns:
        One row for each detector: its gain and offset with their errors and flags, or for matrices
        its mean gain and its median shift in channels.
    """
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
    """Summarise several entries.

    Args:
        entries: Entries of either kind.

    Returns:
        One row for each, with its origin and its result in words.
    """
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

    Returns:
        The Matplotlib figure. An entry with matrices also gets a panel from ``draw_matrix``.
    """
    from matplotlib import pyplot

    channels = list(dict.fromkeys(str(entry.origin) for entry, _ in fits))
    matrices = {str(entry.origin): entry for entry, _ in fits if entry.kind != "gains"}
    # One spectrometer would be one dot, so it has its matrix alone.
    lined = [
        name
        for name in channels
        if name not in matrices or len(matrices[name].solution.detectors) > 1
    ]
    panels = len(lined) + len(matrices)
    figure, axes = pyplot.subplots(
        panels, figsize=(9, 3.2 * panels), squeeze=False, layout="constrained"
    )
    for axis, entry in zip(axes[len(lined) :, 0], matrices.values(), strict=True):
        figure.colorbar(draw_matrix(axis, entry))
    for entry, changed in (fit for fit in fits if str(fit[0].origin) in lined):
        table, axis = frame(entry), axes[lined.index(str(entry.origin)), 0]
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
    for axis in axes[: len(lined), 0]:
        lines = axis.lines[:: len(axis.lines) // _MOST_NAMED + 1]
        axis.legend(handles=lines, fontsize="small")
    return figure


def draw_matrix(axis: Any, entry: Any) -> Any:
    """Draw the matrix farthest from the identity: a full one as it is, and else each band's taps.

    Args:
        axis: The Matplotlib axes to draw on.
        entry: An ``SrfEntry``.

    Returns:
        The image, for a colour bar.
    """
    solution, bands = entry.solution, len(entry.bands)
    square = len(solution.start) == bands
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
