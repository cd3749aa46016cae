"""Follow the side of a two-sided scan mirror through an image.

Satpy's readers do not say which side a scan used. Sides alternate, except where a granule with an odd number of
scans is missing or padded. Where the sides differ enough to matter, the data show such a break.
"""

import numpy as np

_BREAK_COST = 12.0  # log-likelihood that a break must gain: four scans' worth, at the most that one scan can give
_MOST_PER_SCAN = 3.5


def track_sides(values: np.ndarray, rows_per_scan: int) -> np.ndarray:
    """Give each row of ``values`` the detector number ``side * rows_per_scan + row in the scan``."""
    scan, row = np.divmod(np.arange(len(values)), rows_per_scan)
    scans = len(values) // rows_per_scan
    swapped = np.zeros(scans + 1, int)
    if scans >= 12 and values.shape[1]:
        swapped[:-1] = _breaks(_side_signal(values[: scans * rows_per_scan], rows_per_scan))
        swapped[-1] = swapped[-2]
    return (((scan + swapped[scan]) % 2) * rows_per_scan + row)[:, None]


def _side_signal(values: np.ndarray, rows_per_scan: int) -> np.ndarray:
    """Project each scan's row-to-row steps on the pattern that alternates. The sign turns at a break."""
    with np.errstate(all="ignore"):
        ratios = np.sort(np.log(values[1:] / values[:-1]), axis=1)  # NaN sorts last
    count = np.count_nonzero(~np.isnan(ratios), axis=1)
    medians = ratios[np.arange(len(ratios)), np.maximum(count - 1, 0) // 2]
    steps = np.nan_to_num(np.append(medians, 0), posinf=0, neginf=0).reshape(-1, rows_per_scan)
    steps = np.clip(steps, *np.percentile(steps, [10, 90], axis=0))  # against the jump between granules
    steps -= steps.mean(axis=1, keepdims=True)  # the scene's own gradient
    steps = np.diff(steps, axis=1, prepend=steps[:, :1]) if rows_per_scan > 2 else steps  # and most of its curvature
    alternating = (steps - steps.mean(axis=0)) * (-1) ** np.arange(len(steps))[:, None]
    return alternating @ np.linalg.svd(alternating, full_matrices=False)[2][0]


def _breaks(signal: np.ndarray) -> np.ndarray:
    """Find the likeliest sequence of signs (Viterbi), as 0 for the first scan's sign and 1 for the other."""
    level, noise = np.median(np.abs(signal)), np.median(np.abs(np.diff(signal))) / 0.954
    if level <= 2 * noise:
        return np.zeros(len(signal), int)
    evidence = np.clip(2 * level * signal / max(noise, 1e-6 * level) ** 2, -_MOST_PER_SCAN, _MOST_PER_SCAN)
    lead = np.empty(len(signal))  # by how much the best path that ends on "+" leads the best that ends on "-"
    carried = 0.0
    for scan, value in enumerate(evidence):
        lead[scan] = carried + value
        carried = np.clip(lead[scan], -_BREAK_COST, _BREAK_COST)
    positive = lead > 0
    for scan in range(len(signal) - 2, -1, -1):
        if abs(lead[scan]) <= _BREAK_COST:
            positive[scan] = positive[scan + 1]
    return (positive != positive[0]).astype(int)
