"""Find the number of rows after which an image's stripes repeat."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from satpy_relgain.core.differences import LINES_SHARED_BY, Differences
from satpy_relgain.core.numerics import (
    ROUNDING_SINGLE,
    SIGNIFICANT,
    bonferroni_threshold,
    robust_sigma,
)
from satpy_relgain.geometry.seams import WIDEST_SWATH

_FEWEST_SCANS = 3  # times that a period must fit into the image
_SMOOTH = 0.5  # lag-one autocorrelation from which the differences are waves in the scene
# At least this share of the rows is not clipped, so that strong detectors keep their pattern.
_UNCLIPPED_SHARE = 0.95
_SKEW_MARGIN = 2  # added to sqrt(P), as a chi-square with few degrees of freedom has a long tail


class Period(NamedTuple):
    """The ``rows`` after which stripes repeat, and the ``share`` of their variance that does."""

    rows: int
    share: float


def find_period(cells: np.ndarray, columns: np.ndarray) -> Period | None:
    """Find the period of the rows' second differences, by epoch folding.

    A pattern of P rows, fitted to n differences that do not repeat, lowers the log of their
    variance by log((n - 1) / (n - P)), give or take sqrt(2 * P) / n. The period that exceeds this
    most is taken, so a multiple of the true one wins only by explaining more.

    Args:
        cells: The radiance (rows, cells); NaN where it is unusable.
        columns: The image column of each cell's centre (cells,).

    Returns:
        The period, or None if none is significant.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> cells = np.resize(rng.normal(size=7), 300)[:, None] + rng.normal(size=(300, 40))
        >>> find_period(cells, np.arange(40.0)).rows
        7
    """
    if len(cells) < 2 * _FEWEST_SCANS or cells.shape[1] < 2:
        return None
    rows, means = _row_differences(cells, columns)
    if len(rows) < 2 * _FEWEST_SCANS or not np.ptp(means):
        return None
    means = _clipped(means)
    if not means[1:] @ means[:-1] < _SMOOTH * (means @ means):
        return None
    best, found = 0.0, None
    limit = bonferroni_threshold(len(rows) // _FEWEST_SCANS)
    for period in _candidates(rows, means):
        residual = _residual_share(rows % period, means)
        by_chance = LINES_SHARED_BY * limit * (np.sqrt(period) + _SKEW_MARGIN) / len(rows)
        score = -np.log(residual) - by_chance
        if score > best:
            best, found = score, Period(int(period), 1 - residual)
    return found


def _row_differences(cells: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """List the rows that have a difference, and the weighted mean difference of each."""
    differences = Differences.of(cells, np.arange(len(cells)), columns)
    weight = differences.first_weights()
    total = weight.sum(axis=1)
    rows = np.flatnonzero(total)
    means = np.vecdot(weight, differences.value)[rows] / total[rows]
    return rows, means.astype(float)


def _clipped(means: np.ndarray) -> np.ndarray:
    """Winsorise the rows' differences, and centre them."""
    means = means - np.median(means)
    limit = max(SIGNIFICANT * robust_sigma(means), np.quantile(np.abs(means), _UNCLIPPED_SHARE))
    means = np.clip(means, -limit, limit)
    return means - means.mean()


def _residual_share(phase: np.ndarray, means: np.ndarray) -> float:
    """Give the residual share of the variance after one mean for each phase: 1 - adjusted R**2."""
    sums, counts = np.bincount(phase, means), np.bincount(phase)
    explained = sums @ (sums / np.maximum(counts, 1))
    residual = max(1 - explained / (means @ means), ROUNDING_SINGLE)
    return float(residual * (len(means) - 1) / (len(means) - np.count_nonzero(counts)))


def _candidates(rows: np.ndarray, means: np.ndarray) -> np.ndarray:
    """List the periods whose autocorrelation is at least half of the highest."""
    series = np.bincount(rows, means)
    power = np.abs(fft.rfft(series, 2 * len(series))) ** 2
    periods = np.arange(2, min(len(rows) // _FEWEST_SCANS, WIDEST_SWATH) + 1)
    likeness = fft.irfft(power)[periods] / (len(series) - periods)
    return periods[likeness >= likeness.max() / 2]
