"""A fit's figures and checks in words, for the terminal and for the page."""

from typing import Any, NamedTuple

import numpy as np

from satpy_relgain.checks import RESIDUAL_LIMIT
from satpy_relgain.coefficients.gains import GainEntry
from satpy_relgain.gain.survey import Findings, findings_of
from satpy_relgain.layout.seams import BINS_PER_ROW


class Row(NamedTuple):
    """One line of a summary."""

    name: str
    value: str
    failed: bool = False


def percent(value: float) -> str:
    """Word a fraction, or its absence."""
    return (
        f"{np.format_float_positional(100 * value, 3, fractional=False, trim='-')} %"
        if np.isfinite(value)
        else "not measured"
    )


def summarise(entry: Any) -> list[Row]:
    """Describe what was fitted, what came out, and the three checks of IV.D."""
    origin, solution, checks = entry.origin, entry.solution, entry.solution.checks
    span = f", {origin.start_time:%Y-%m-%d %H:%M} to {origin.end_time:%Y-%m-%d %H:%M} UTC" if origin.start_time else ""
    rows = [Row("Data", f"{origin.scenes} scene(s){span}"), Row("Method", f"{entry.method}, for {origin.layout}")]
    if solution.reason:
        rows.append(Row("No correction", solution.reason))
    rows += _gains(entry) if isinstance(entry, GainEntry) else _matrices(entry)
    return [
        *rows,
        Row(
            "Residual",
            f"{percent(checks.residual)} (limit {percent(RESIDUAL_LIMIT)})",
            checks.residual > RESIDUAL_LIMIT,
        ),
        Row("Bootstrap dispersion", percent(checks.dispersion)),
        Row("Split-half consistency", percent(checks.split_half), checks.inconsistent),
    ]


def _gains(entry: GainEntry) -> list[Row]:
    gains, weights = entry.solution, entry.sums.count * np.isfinite(entry.solution.sigma)
    rows = []
    if weights.any():
        spread, sigma = (
            np.sqrt(np.average(np.nan_to_num(v) ** 2, weights=weights)) for v in (gains.gain - 1, gains.sigma)
        )
        rows.append(Row("Gains", f"{percent(spread)} rms, each known to {percent(sigma)}"))
        if gains.offset.any():
            rows.append(
                Row("Offsets", f"{np.sqrt(np.average(gains.offset**2, weights=weights)):.3g} {entry.origin.units} rms")
            )
    swaths = entry.origin.layout.binned
    return [
        *rows,
        *(scan_rows(findings_of(entry.sums, gains)) if swaths else []),
        Row("Dead detectors", _listed(gains.detectors[gains.dead], swaths)),
        Row("Noisy detectors", _listed(gains.detectors[gains.noisy], swaths)),
    ]


def scan_rows(found: Findings) -> list[Row]:
    """Word what a fit found of the scan of a rectified image."""
    lines = f"{found.rows_from_midway:.2f} rows rms from midway between the seams"
    directions = f"differ by {percent(found.direction_difference)} rms" if found.direction_difference else "alike"
    return [
        Row("Centre lines", lines if np.isfinite(found.rows_from_midway) else "not measured"),
        Row("Scan directions", directions if np.isfinite(found.direction_difference) else "not measured"),
        Row("Fixed stripes are", found.stripes),
        Row("Transient share", percent(round(found.transient_share, 2))),
    ]


def _listed(detectors: np.ndarray, swaths: bool) -> str:
    if not len(detectors):
        return "none"
    scale = BINS_PER_ROW if swaths else 1
    runs = np.split(detectors / scale, np.flatnonzero(np.diff(detectors) > 1) + 1)
    text = ", ".join(f"{run[0]:g}" if len(run) == 1 else f"{run[0]:g} to {run[-1]:g}" for run in runs)
    return f"{text} rows from the centre line" if swaths else text


def _matrices(entry: Any) -> list[Row]:
    solution = entry.solution
    rows = [
        Row("Form", f"{solution.form}, {solution.window} band(s) wide, for {len(solution.detectors)} spectrometer(s)")
    ]
    if solution.form in ("kernel", "sliding"):
        shift = np.nanmedian(solution.shift_and_width()[0], axis=1)
        rows.append(Row("Implied shift", f"{shift.min():+.3f} to {shift.max():+.3f} channel"))
    return rows
