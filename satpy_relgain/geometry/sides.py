"""Follow the side of a two-sided scan mirror through an image.

Satpy's readers do not say which side a scan used. Sides alternate, except where a granule with an
odd number of scans is missing or padded. Where the sides differ enough to matter, the data show
such a break.
"""

from typing import NamedTuple

import numpy as np

from satpy_relgain.core.numerics import (
    LIKELY,
    ROUNDING_SINGLE,
    cheapest_path,
    positive_median,
    robust_sigma,
    winsorised,
)

# Up to this many scans, no break is sought: the medians of signal and noise would be unreliable.
_TOO_FEW_SCANS = 9
_JUMP_SCANS = 3.0  # typical scans that must speak for a change of sides, so that no cloud does
_LEAST_CONTRAST = 3.0  # log-likelihood of a typical scan; keeps faint sides from changing at will


class _Signal(NamedTuple):
    """A value for each scan that is ``level`` on one side and minus that on the other."""

    values: np.ndarray
    level: float
    noise: float

    @classmethod
    def of(cls, alternating: np.ndarray) -> "_Signal":
        """Demodulate an alternating series: centre it, and negate every other value."""
        pairs = alternating[1:] + alternating[:-1]
        if not np.isfinite(pairs[1:] + pairs[:-1]).any():
            return cls(np.full(len(alternating), np.nan), 0.0, 1.0)
        values = (alternating - np.nanmedian(pairs) / 2) * (-1) ** np.arange(len(alternating))
        level = np.nanmedian(np.abs(values))
        noise = robust_sigma(values[2:] - values[:-2]) / np.sqrt(2)
        return cls(values, level, max(noise, ROUNDING_SINGLE * level, ROUNDING_SINGLE**2))

    def evidence(self, roughness: np.ndarray | float = 1.0) -> np.ndarray:
        """Give the Cauchy log-likelihood ratio (scan, sign) of each sign to a broad alternative."""
        noise = np.reshape(self.noise * roughness, (-1, 1))
        values = self.values[:, None]
        signed = _log_cauchy(values - [self.level, -self.level], noise)
        anything = _log_cauchy(values, noise + self.level)
        return np.nan_to_num(signed - anything)


def _log_cauchy(values: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return np.log(scale / (scale**2 + values**2))


def track_sides(values: np.ndarray, rows_per_scan: int) -> np.ndarray:
    """Assign a mirror side to each scan, with a two-state hidden Markov model.

    Args:
        values: The radiance (rows, cells), starting with the first row of a scan.
        rows_per_scan: The rows of one scan.

    Returns:
        The detector numbers (rows, 1): ``side * rows_per_scan + row in the scan``. The first scan
        has side 0.
    """
    scan, row = np.divmod(np.arange(len(values)), rows_per_scan)
    scans = len(values) // rows_per_scan
    swapped = np.zeros(scans + 1, int)
    if scans > _TOO_FEW_SCANS and values.shape[1]:
        swapped[:-1] = _swapped(values[: scans * rows_per_scan], rows_per_scan)
        swapped[-1] = swapped[-2]
    side = (scan + swapped[scan]) % 2
    return (side * rows_per_scan + row)[:, None]


def _swapped(values: np.ndarray, rows_per_scan: int) -> np.ndarray:
    """Tell for each scan whether an odd number of breaks lies before it.

    The differences within a scan show its own side. The difference to the next scan shows the sides
    of both, unless a break lies between them, and then it may have any size.
    """
    differences, spread = _row_differences(values)
    differences, spread = differences.reshape(-1, rows_per_scan), spread.reshape(-1, rows_per_scan)
    in_the_next = np.roll(differences[:, 0], -1)
    gradient = (differences[:, -2] + in_the_next) / 2 if rows_per_scan > 1 else 0
    between = _Signal.of(differences[:, -1] - gradient)
    inner = differences[:, :-1]
    within = _Signal.of(_projected(np.diff(inner) if rows_per_scan > 2 else inner))
    if np.hypot(within.level / within.noise, between.level / between.noise) <= LIKELY:
        return np.zeros(len(differences), int)
    if np.nansum(np.sign(within.values * between.values)) < 0:
        within = within._replace(values=-within.values)
    typical = np.nanmedian(spread[:, -1]) + ROUNDING_SINGLE
    return _likeliest(within.evidence(), between.evidence(np.fmax(spread[:, -1] / typical, 1)))


def _row_differences(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the median of the log ratio from each row to the next, and its interquartile range."""
    with np.errstate(all="ignore"):
        ratios = np.log(values[1:] / values[:-1])
    ratios = np.sort(np.where(np.isfinite(ratios), ratios, np.nan), axis=1)  # NaN sorts last
    last = np.maximum(np.isfinite(ratios).sum(axis=1, keepdims=True) - 1, 0)
    low, median, high = np.take_along_axis(ratios, last * [1, 2, 3] // 4, axis=1).T
    return np.append(median, np.nan), np.append(high - low, np.nan)


def _projected(differences: np.ndarray) -> np.ndarray:
    """Project the differences (scan, row) on the first principal component of their changes."""
    changes = np.diff(differences, axis=0)
    changes = changes[np.isfinite(changes).any(axis=1)]
    if not changes.size:
        return np.full(len(differences), np.nan)
    changes = np.nan_to_num(changes)  # of a dead detector
    changes = winsorised(changes)  # at the jump between two granules
    pattern = np.linalg.svd(changes, full_matrices=False)[2][0]
    return np.where(
        np.isfinite(differences).any(axis=1), np.nan_to_num(differences) @ pattern, np.nan
    )


def _likeliest(within: np.ndarray, between: np.ndarray) -> np.ndarray:
    """Find the likeliest signs (Viterbi), as 0 for the first scan's sign and 1 for the other.

    Examples:
        The difference after the sixth scan fits neither sign.

        >>> between = np.array([[3.0, -3]] * 5 + [[-1, -1]] + [[-3, 3]] * 6)
        >>> _likeliest(0 * between, between)
        array([0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 1])
    """
    contrast = np.abs(np.diff(within + between))
    typical_scan = max(positive_median(contrast), _LEAST_CONTRAST)
    path, _ = cheapest_path(-within[:, None], _JUMP_SCANS * typical_scan, -between[:, None])
    signs = path.ravel()
    return signs ^ signs[0]
