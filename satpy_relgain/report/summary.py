"""A fit's figures and checks in words, for the terminal and for the page."""

from typing import Any, NamedTuple

import numpy as np

from satpy_relgain.checks import RESIDUAL_LIMIT, SPLIT_LIMIT
from satpy_relgain.coefficients.gains import GainEntry
from satpy_relgain.gain.findings import Findings, findings_of
from satpy_relgain.layout.seams import BINS_PER_ROW
from satpy_relgain.report.held_out import held_out_difference

OVERVIEW = [
    "Channel",
    "Scenes",
    "Result",
    "Residual",
    "Bootstrap",
    "Split-half",
    "Dead detectors",
    "Checks",
]
_UNLIKE = (
    "The data are mostly noise, or the layout is wrong: check --detectors, or fit brighter scenes."
)
_IMPRECISE = "The gains are hardly larger than their errors: fit more scenes."
_CHANGING = "Alternate scans differ: try --mirror-sides 2, or fit a shorter span of time."


class Row(NamedTuple):
    """One line of a summary. A check says whether it ``failed``, and what to do then."""

    name: str
    value: str
    failed: bool | None = None
    cure: str = ""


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
    span = (
        f", {origin.start_time:%Y-%m-%d %H:%M} to {origin.end_time:%Y-%m-%d %H:%M} UTC"
        if origin.start_time
        else ""
    )
    rows = [
        Row("Data", f"{origin.scenes} scene(s){span}"),
        Row("Method", f"{entry.method}, for {origin.layout}"),
    ]
    if solution.reason:
        rows.append(Row("No correction", str(solution.reason)))
    rows += _gains(entry) if isinstance(entry, GainEntry) else _matrices(entry)
    residual = f"{percent(checks.residual)} (limit {percent(RESIDUAL_LIMIT)})"
    split = f"{percent(checks.split_half)} (limit {percent(SPLIT_LIMIT * checks.dispersion)})"
    if entry.solution.reason:
        imprecise = None
    else:
        imprecise = checks.dispersion > _size(entry) / 2 if isinstance(entry, GainEntry) else None
    return [
        *rows,
        _check("Residual", residual, checks.residual, checks.residual > RESIDUAL_LIMIT, _UNLIKE),
        _check(
            "Bootstrap dispersion",
            percent(checks.dispersion),
            checks.dispersion,
            imprecise,
            _IMPRECISE,
        ),
        _check(
            "Split-half consistency",
            split,
            checks.split_half,
            checks.inconsistent and not _alternates(entry),
            _CHANGING,
        ),
    ]


def _check(name: str, words: str, value: float, failed: bool | None, cure: str) -> Row:
    if not np.isfinite(value):
        return Row(name, percent(value))
    return Row(name, words, None if failed is None else bool(failed), cure)


def _alternates(entry: Any) -> bool:
    """Tell whether the halves are the two scan directions, whose difference is fitted."""
    return getattr(entry.solution, "alternation", None) is not None


def _size(entry: GainEntry) -> float:
    return float(
        np.sqrt(np.average((entry.solution.level - 1) ** 2, weights=entry.sums.count + 1e-9))
    )


def overview(entry: Any) -> list[str]:
    """Give an entry's row in the table whose columns are ``OVERVIEW``."""
    rows, checks, solution = summarise(entry), entry.solution.checks, entry.solution
    if solution.reason:
        result = "clean" if entry.usable else "not fitted"
    else:
        result = (
            f"{solution.nature}, {percent(_size(entry))}"
            if isinstance(entry, GainEntry)
            else solution.form
        )
    dead = (
        str(
            -(
                -np.count_nonzero(solution.dead)
                // (BINS_PER_ROW if entry.origin.layout.binned else 1)
            )
        )
        if isinstance(entry, GainEntry)
        else "-"
    )
    figures = map(percent, (checks.residual, checks.dispersion, checks.split_half))
    verdict = "FAILED" if any(row.failed for row in rows) else "passed" if entry.usable else "-"
    return [str(entry.origin), str(entry.origin.scenes), result, *figures, dead, verdict]


def notes(entry: Any) -> list[str]:
    """Word the failed checks, why nothing was fitted, and what was found of a scan."""
    found = [f"{row.name} failed. {row.cure}" for row in summarise(entry) if row.failed]
    if not entry.usable:
        found.append(f"{entry.solution.reason}.")
    elif entry.origin.layout.binned:
        found.append(
            " ".join(
                f"{row.name}: {row.value}."
                for row in scan_rows(findings_of(entry.sums, entry.solution))
            )
        )
    return found


def _gains(entry: GainEntry) -> list[Row]:
    gains, weights = entry.solution, entry.sums.count * np.isfinite(entry.solution.sigma)
    rows = []
    if weights.any():
        spread, sigma = (
            np.sqrt(np.average(np.nan_to_num(v) ** 2, weights=weights))
            for v in (gains.gain - 1, gains.sigma)
        )
        rows.append(Row("Gains", f"{percent(spread)} rms, each known to {percent(sigma)}"))
        if gains.offset.any():
            rows.append(
                Row(
                    "Offsets",
                    f"{np.sqrt(np.average(gains.offset**2, weights=weights)):.3g} "
                    f"{entry.origin.units} rms",
                )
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
    directions = (
        f"differ by {percent(found.direction_difference)} rms"
        if found.direction_difference
        else "alike"
    )
    return [
        Row("Centre lines", lines if np.isfinite(found.rows_from_midway) else "not measured"),
        Row(
            "Scan directions",
            directions if np.isfinite(found.direction_difference) else "not measured",
        ),
        Row("Fixed stripes are", found.stripes),
        Row("Transient share", percent(round(found.transient_share, 2))),
    ]


def _listed(detectors: np.ndarray, swaths: bool) -> str:
    if not len(detectors):
        return "none"
    scale = BINS_PER_ROW if swaths else 1
    runs = np.split(detectors / scale, np.flatnonzero(np.diff(detectors) > 1) + 1)
    text = ", ".join(
        f"{run[0]:g}" if len(run) == 1 else f"{run[0]:g} to {run[-1]:g}" for run in runs
    )
    return f"{text} rows from the centre line" if swaths else text


def _matrices(entry: Any) -> list[Row]:
    solution = entry.solution
    rows = [
        Row(
            "Form",
            f"{solution.form}, {solution.window} band(s) wide, for {len(solution.detectors)} "
            "spectrometer(s)",
        )
    ]
    if entry.target is not None and (held_out := held_out_difference(entry)) is not None:
        rows.append(
            Row(
                "Difference from the reference",
                "{} before and {} after, on held-out spectra".format(*map(percent, held_out)),
            )
        )
    if solution.form in ("kernel", "sliding"):
        shift = np.nanmedian(solution.shift_and_width()[0], axis=1)
        rows.append(Row("Implied shift", f"{shift.min():+.3f} to {shift.max():+.3f} channel"))
    return rows
