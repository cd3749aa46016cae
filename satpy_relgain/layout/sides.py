"""Follow the side of a two-sided scan mirror through an image.

Satpy's readers do not say which side a scan used. Sides alternate, except where a granule with an
odd number of scans is missing or padded. Where the sides differ enough to matter, the data show
such a break.
"""

import numpy as np

# Log-likelihood that a break must gain: four scans' worth, at the most that one scan can give.
_BREAK_COST = 12.0
_MOST_PER_SCAN = 3.5
_FEWEST_SCANS = 12
_USUAL = 10, 90  # percentiles; beyond them lies the jump between two granules
_MEDIAN_STEP = 0.954  # standard deviations: the median distance between two normal values
_VISIBLE = 2  # standard deviations
_ROUNDING = 1e-6  # relative


def track_sides(values: np.ndarray, rows_per_scan: int) -> np.ndarray:
    """Give each row the detector number ``side * rows_per_scan + row in the scan``."""
    scan, row = np.divmod(np.arange(len(values)), rows_per_scan)
    scans = len(values) // rows_per_scan
    swapped = np.zeros(scans + 1, int)
    if scans >= _FEWEST_SCANS and values.shape[1]:
        swapped[:-1] = _breaks(_side_signal(values[: scans * rows_per_scan], rows_per_scan))
        swapped[-1] = swapped[-2]
    side = (scan + swapped[scan]) % 2
    return (side * rows_per_scan + row)[:, None]


def _side_signal(values: np.ndarray, rows_per_scan: int) -> np.ndarray:
    """Project each scan's row-to-row steps on the pattern that alternates.

    The sign turns at a break.
    """
    with np.errstate(all="ignore"):
        ratios = np.sort(np.log(values[1:] / values[:-1]), axis=1)  # NaN sorts last
    count = np.count_nonzero(~np.isnan(ratios), axis=1)
    medians = ratios[np.arange(len(ratios)), np.maximum(count - 1, 0) // 2]
    steps = np.nan_to_num(np.append(medians, 0), posinf=0, neginf=0).reshape(-1, rows_per_scan)
    steps = np.clip(steps, *np.percentile(steps, _USUAL, axis=0))
    steps -= steps.mean(axis=1, keepdims=True)  # the scene's own gradient
    if rows_per_scan > 2:
        steps = np.diff(steps, axis=1, prepend=steps[:, :1])  # and most of its curvature
    sign = (-1) ** np.arange(len(steps))
    alternating = (steps - steps.mean(axis=0)) * sign[:, None]
    _, _, patterns = np.linalg.svd(alternating, full_matrices=False)
    return alternating @ patterns[0]


def _breaks(signal: np.ndarray) -> np.ndarray:
    """Find the likeliest signs (Viterbi), as 0 for the first scan's sign and 1 for the other.

    Each scan has the signal ±level, so its evidence for "+" is 2 * level * signal / noise**2.

    Examples:
        >>> _breaks(np.array([1.0, 1, -1, 1, 1, 1, 1, -1, -1, -1, -1, -1]))
        array([0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1])
    """
    level = np.median(np.abs(signal))
    noise = np.median(np.abs(np.diff(signal))) / _MEDIAN_STEP
    if level <= _VISIBLE * noise:
        return np.zeros(len(signal), int)
    evidence = 2 * level * signal / max(noise, _ROUNDING * level) ** 2
    evidence = np.clip(evidence, -_MOST_PER_SCAN, _MOST_PER_SCAN)
    lead = np.empty(len(signal))  # of the best path that ends on "+", over the best on "-"
    carried = 0.0
    for scan, value in enumerate(evidence):
        lead[scan] = carried + value
        carried = np.clip(lead[scan], -_BREAK_COST, _BREAK_COST)
    positive = lead > 0
    for scan in range(len(signal) - 2, -1, -1):
        if abs(lead[scan]) <= _BREAK_COST:
            positive[scan] = positive[scan + 1]
    return (positive != positive[0]).astype(int)
