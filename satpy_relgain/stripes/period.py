"""Find the number of rows after which an image's stripes repeat."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from satpy_relgain.core.differences import Differences
from satpy_relgain.core.numerics import (
    NEARLY_ALL,
    ROUNDING_SINGLE,
    SHARED_BY,
    SIGNIFICANT,
    beyond_chance,
    robust_sigma,
)
from satpy_relgain.geometry.seams import WIDEST_SWATH

_FEWEST_SCANS = 3
_SMOOTH = 0.5  # correlation of neighbouring differences, from which they are waves and no stripes


class Period(NamedTuple):
    """The ``rows`` after which stripes repeat, and the ``share`` of their variance that does."""

    rows: int
    share: float


def find_period(cells: np.ndarray, columns: np.ndarray) -> Period | None:
    """Find the period whose pattern explains the rows' differences best beyond chance, if any does.

    A pattern of P rows, fitted to n differences that do not repeat, lowers the log of their
    variance by log((n - 1) / (n - P)), give or take sqrt(2 * P) / n. A multiple of the period wins
    only by explaining more.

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
    limit = beyond_chance(len(rows) // _FEWEST_SCANS)
    for period in _candidates(rows, means):
        left = _left_by(rows % period, means)
        by_chance = SHARED_BY * limit * (np.sqrt(period) + 2) / len(rows)
        score = -np.log(left) - by_chance
        if score > best:
            best, found = score, Period(int(period), 1 - left)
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
    means = means - np.median(means)
    limit = max(SIGNIFICANT * robust_sigma(means), np.quantile(np.abs(means), NEARLY_ALL))
    means = np.clip(means, -limit, limit)
    return means - means.mean()


def _left_by(phase: np.ndarray, means: np.ndarray) -> float:
    """Give the share of the variance that one value for each phase leaves, without its bias."""
    sums, counts = np.bincount(phase, means), np.bincount(phase)
    explained = sums @ (sums / np.maximum(counts, 1))
    left = max(1 - explained / (means @ means), ROUNDING_SINGLE)
    return float(left * (len(means) - 1) / (len(means) - np.count_nonzero(counts)))


def _candidates(rows: np.ndarray, means: np.ndarray) -> np.ndarray:
    """List the periods at which the differences are nearly as like themselves as at any."""
    series = np.bincount(rows, means)
    power = np.abs(fft.rfft(series, 2 * len(series))) ** 2
    periods = np.arange(2, min(len(rows) // _FEWEST_SCANS, WIDEST_SWATH) + 1)
    likeness = fft.irfft(power)[periods] / (len(series) - periods)
    return periods[likeness >= likeness.max() / 2]
