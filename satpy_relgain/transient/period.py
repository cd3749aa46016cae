"""Find the number of rows after which an image's stripes repeat."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from satpy_relgain.bends import Bends, typical

_LONGEST = 1100  # rows; ABI's swaths have about 1016 at 0.5 km
_FEWEST_SCANS = 3
_CLIP = 6.0  # typical bends, so that one bad line makes no period
_SIGNIFICANT = 5.0  # standard deviations
_SHARED_BY = 2  # neighbouring bends that count as one
_WEAKEST = 1e-6  # share of the variance that is put down to rounding


class Period(NamedTuple):
    """The ``rows`` after which stripes repeat, and the ``share`` of their variance that does."""

    rows: int
    share: float


def find_period(cells: np.ndarray, columns: np.ndarray) -> Period | None:
    """Find the period whose pattern explains the rows' bends best beyond chance, if any does.

    A pattern of P rows, fitted to n bends that do not repeat, lowers the log of their variance by
    log((n - 1) / (n - P)), give or take sqrt(2 * P) / n. A multiple of the period wins only by explaining more.
    """
    if len(cells) < 4 * _FEWEST_SCANS or cells.shape[1] < 2:
        return None
    bends = Bends.of(cells, np.arange(len(cells)), columns, None)
    weight = bends.first_weights()
    total = weight.sum(axis=1)
    rows = np.flatnonzero(total)
    means = (np.vecdot(weight, bends.value)[rows] / total[rows]).astype(float)
    if len(rows) < 4 * _FEWEST_SCANS or not np.ptp(means):
        return None
    means -= np.median(means)
    limit = max(_CLIP * typical(np.abs(means)), np.quantile(np.abs(means), 0.95))
    means = np.clip(means, -limit, limit)
    means -= means.mean()
    power, best, found = means @ means, 0.0, None
    if not means[1:] @ means[:-1] < power / 2:  # smooth across the scan: waves, not stripes
        return None
    for period in _candidates(rows, means):
        phase = rows % period
        sums, counts = np.bincount(phase, means), np.bincount(phase)
        left = max(1 - sums @ (sums / np.maximum(counts, 1)) / power, _WEAKEST)
        left *= (len(rows) - 1) / (len(rows) - np.count_nonzero(counts))
        chance = _SHARED_BY * (_SIGNIFICANT * np.sqrt(period) + 2 * _SIGNIFICANT) / len(rows)
        if -np.log(left) - chance > best:
            best, found = -np.log(left) - chance, Period(int(period), float(1 - left))
    return found


def _candidates(rows: np.ndarray, means: np.ndarray) -> np.ndarray:
    """List the periods at which the bends are nearly as like themselves as at any."""
    series = np.bincount(rows, means)
    likeness = fft.irfft(np.abs(fft.rfft(series, 2 * len(series))) ** 2)
    periods = np.arange(2, min(len(rows) // _FEWEST_SCANS, _LONGEST) + 1)
    likeness = likeness[periods] / (len(series) - periods)
    return periods[likeness >= likeness.max() / 2]
