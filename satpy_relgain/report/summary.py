"""A fit's figures and checks in words, for the terminal and for the page."""

import math
from typing import Any, NamedTuple

import numpy as np

from satpy_relgain.coefficients.kinds import GainEntry
from satpy_relgain.core.checks import RESIDUAL_LIMIT, SPLIT_LIMIT
from satpy_relgain.core.numerics import rms
from satpy_relgain.gain.gains import Findings, findings_of
from satpy_relgain.geometry.seams import BINS_PER_ROW
from satpy_relgain.pipeline.entries import with_sums
from satpy_relgain.srf.reference import differences_in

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
_NOT_MEASURED = "not measured"
_UNLIKE = (
    "The data are mostly noise, or the layout is wrong: check --detectors, or fit brighter scenes."
)
_IMPRECISE = "The gains are hardly larger than their errors: fit more scenes."
_DAMAGING = "The full matrices are fitted to the scene. Use the default method, or a window."
_CHANGING = "Alternate scans differ: try --mirror-sides 2, or fit a shorter span of time."
_TRANSIENT = (
    "Stripes remain that change from scan to scan, which stored gains cannot remove. Apply with "
    "--transient (in YAML, transient: true), or without coefficients."
)


def held_out_difference(entry: Any) -> tuple[float, float] | None:
    """Fit without each fold in turn, and give the instruments' relative rms difference in it."""
    if len(entry.target) != len(entry.bands) or entry.solution.reason:
        return None
    squares = np.zeros(3)
    for fold, others in enumerate(entry.sums.without_each_group()):
        squares += differences_in(entry.sums, fold, with_sums(entry, others).solution)
    before, after = np.sqrt(squares[:2] / squares[2]).tolist()
    return before, after


class Row(NamedTuple):
    """One line of a summary. A check says whether it ``failed``, and what to do then."""

    name: str
    value: str
    failed: bool | None = None
    cure: str = ""


def percent(value: float) -> str:
    """Format a fraction as a percentage.

    Args:
        value: The fraction, where 1 is 100 %.

    Returns:
        Up to three significant digits, as in "1.25 %", or "not measured" if it is not finite.
    """
    if not np.isfinite(value):
        return _NOT_MEASURED
    return f"{np.format_float_positional(100 * value, 3, fractional=False, trim='-')} %"


def summarise(entry: Any) -> list[Row]:
    """Describe what was fitted, what came out, and the three checks of IV.D.

    Args:
        entry: One channel's fit, of gains or of matrices.

    Returns:
        The rows of the summary, with the checks last.
    """
    origin, solution = entry.origin, entry.solution
    data = f"{origin.scenes} scene(s)"
    if origin.start_time:
        data += f", {origin.start_time:%Y-%m-%d %H:%M} to {origin.end_time:%Y-%m-%d %H:%M} UTC"
    rows = [Row("Data", data), Row("Method", f"{entry.method}, for {origin.layout}")]
    if solution.reason:
        rows.append(Row("No correction", str(solution.reason)))
    rows += _gains(entry) if isinstance(entry, GainEntry) else _matrices(entry)
    if _leaves_stripes(entry):
        rows.append(Row("Transient stripes", _TRANSIENT))
    return rows + _checks(entry)


def _checks(entry: Any) -> list[Row]:
    checks = entry.solution.checks
    residual = f"{percent(checks.residual)} (limit {percent(RESIDUAL_LIMIT)})"
    dispersion = percent(checks.dispersion)
    split = f"{percent(checks.split_half)} (limit {percent(SPLIT_LIMIT * checks.dispersion)})"
    has_gains = isinstance(entry, GainEntry) and not entry.solution.reason
    imprecise = checks.dispersion > entry.size / 2 if has_gains else None
    changing = checks.inconsistent and not _alternates(entry)
    damage = _check("Damage", percent(checks.damage), checks.damage, checks.damage > 0, _DAMAGING)
    return [
        _check("Residual", residual, checks.residual, checks.residual > RESIDUAL_LIMIT, _UNLIKE),
        _check("Bootstrap dispersion", dispersion, checks.dispersion, imprecise, _IMPRECISE),
        _check("Split-half consistency", split, checks.split_half, changing, _CHANGING),
        *([damage] if np.isfinite(checks.damage) else []),
    ]


def _check(name: str, words: str, value: float, failed: bool | None, cure: str) -> Row:
    if not np.isfinite(value):
        return Row(name, percent(value))
    return Row(name, words, None if failed is None else bool(failed), cure)


def _alternates(entry: Any) -> bool:
    """Tell whether the halves are the two scan directions, whose difference is fitted."""
    return getattr(entry.solution, "alternation", None) is not None


def _leaves_stripes(entry: Any) -> bool:
    return isinstance(entry, GainEntry) and entry.leaves_stripes


def _result(entry: Any) -> str:
    if entry.solution.reason:
        if _leaves_stripes(entry) and entry.usable:
            return "no fixed stripes"
        return "clean" if entry.usable else "not fitted"
    if isinstance(entry, GainEntry):
        return entry.words
    return entry.solution.form


def _dead_count(entry: Any) -> str:
    if not isinstance(entry, GainEntry):
        return "-"
    bins = BINS_PER_ROW if entry.origin.layout.binned else 1
    return str(math.ceil(np.count_nonzero(entry.solution.dead) / bins))


def overview(entry: Any) -> list[str]:
    """Give an entry's row in the table whose columns are ``OVERVIEW``.

    Args:
        entry: One channel's fit, of gains or of matrices.

    Returns:
        The text for each column.
    """
    origin, checks = entry.origin, entry.solution.checks
    figures = map(percent, (checks.residual, checks.dispersion, checks.split_half))
    verdict = "passed" if entry.usable else "-"
    if _leaves_stripes(entry):
        verdict = "stripes remain"
    if any(row.failed for row in _checks(entry)):
        verdict = "FAILED"
    return [str(origin), str(origin.scenes), _result(entry), *figures, _dead_count(entry), verdict]


def notes(entry: Any) -> list[str]:
    """Word the failed checks, why nothing was fitted, and what was found of a scan.

    Args:
        entry: One channel's fit, of gains or of matrices.

    Returns:
        The notes as sentences, which may be none.
    """
    found = [f"{row.name} failed. {row.cure}" for row in _checks(entry) if row.failed]
    if _leaves_stripes(entry):
        found.append(_TRANSIENT)
    if not entry.usable:
        found.append(f"{entry.solution.reason}.")
    elif entry.origin.layout.binned:
        found.append(in_a_line(scan_rows(findings_of(entry.sums, entry.solution))))
    return found


def in_a_line(rows: list[Row]) -> str:
    """Word rows as sentences.

    Args:
        rows: Rows of a summary.

    Returns:
        One line, with "name: value." for each row.
    """
    return " ".join(f"{row.name}: {row.value}." for row in rows)


def _gains(entry: GainEntry) -> list[Row]:
    gains, weights = entry.solution, entry.sums.count * np.isfinite(entry.solution.sigma)
    rows = []
    if weights.any():
        sigma = rms(np.nan_to_num(gains.sigma), weights)
        rows.append(Row("Detectors", f"{entry.words or 'alike'}, each known to {percent(sigma)}"))
        if gains.offset.any():
            size = rms(gains.offset, weights)
            rows.append(Row("Offsets", f"{size:.3g} {entry.origin.units} rms"))
    swaths = entry.origin.layout.binned
    return [
        *rows,
        *(scan_rows(findings_of(entry.sums, gains)) if swaths else []),
        Row("Dead detectors", _listed(gains.detectors[gains.dead], swaths)),
        Row("Noisy detectors", _listed(gains.detectors[gains.noisy], swaths)),
    ]


def scan_rows(found: Findings) -> list[Row]:
    """Word what a fit found of the scan of a rectified image.

    Args:
        found: The diagnostics of a fit on swaths.

    Returns:
        Four rows: the centre lines, the scan directions, the fixed stripes and the transient share.
    """
    distance, difference = found.rows_from_midway, found.direction_difference
    lines = f"{distance:.2f} rows rms from midway between the seams"
    directions = f"differ by {percent(difference)} rms" if difference else "alike"
    return [
        Row("Centre lines", lines if np.isfinite(distance) else _NOT_MEASURED),
        Row("Scan directions", directions if np.isfinite(difference) else _NOT_MEASURED),
        Row("Fixed stripes are", found.stripes),
        Row("Transient share", percent(round(found.transient_share, 2))),
    ]


def _listed(detectors: np.ndarray, swaths: bool) -> str:
    if not len(detectors):
        return "none"
    scale = BINS_PER_ROW if swaths else 1
    runs = np.split(detectors / scale, np.flatnonzero(np.diff(detectors) > 1) + 1)
    ends = (np.unique(run[[0, -1]]) for run in runs)
    text = ", ".join(" to ".join(f"{end:g}" for end in both) for both in ends)
    return f"{text} rows from the centre line" if swaths else text


def _matrices(entry: Any) -> list[Row]:
    solution = entry.solution
    form = f"{solution.form}, {solution.window} band(s) wide"
    rows = [Row("Form", f"{form}, for {len(solution.detectors)} spectrometer(s)")]
    held_out = None if entry.target is None else held_out_difference(entry)
    if held_out is not None:
        before, after = map(percent, held_out)
        difference = f"{before} before and {after} after, on held-out spectra"
        rows.append(Row("Difference from the reference", difference))
    shift = solution.typical_shift
    if solution.form in ("kernel", "sliding") and np.isfinite(shift).all():
        rows.append(Row("Implied shift", f"{shift.min():+.3f} to {shift.max():+.3f} channel"))
    return rows
