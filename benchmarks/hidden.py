"""Measure real stripes, for which there is no truth, in columns that a method never sees.

Blocks of columns are hidden, and the correction is carried into them from both sides. Weather does
not reach from one block to the next, so what neighbouring blocks share, row by row, is stripes.
Flattening every row does not score.
"""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import uniform_filter

BLOCK, PITCH, CELL = 64, 256, 8  # columns


def stripes_left(
    image: np.ndarray, method: Callable[[np.ndarray], np.ndarray], first: int = 96
) -> tuple[float, float]:
    """Give the stripes' relative rms, and the share of them that ``method`` leaves."""
    starts = range(first, image.shape[1] - BLOCK - CELL, PITCH)
    shown = image.copy()
    for start in starts:
        shown[:, start : start + BLOCK] = np.nan
    removed = shown - method(shown)
    ramp = (np.arange(BLOCK) + 1) / (BLOCK + 1)
    before, after = [], []
    for start in starts:
        block = image[:, start : start + BLOCK]
        carried = removed[:, [start - 1]] * (1 - ramp) + removed[:, [start + BLOCK]] * ramp
        weight = _weights(_differences(block))
        before.append(_row_means(_differences(block), weight))
        after.append(_row_means(_differences(block - carried), weight))
    trust = 1 / np.array([variance for _, variance in before])
    shared = [_shared(np.array([mean for mean, _ in blocks]), trust) for blocks in (before, after)]
    # The second difference of white stripes has six times their variance.
    return float(np.sqrt(max(shared[0], 0) / 6) / np.nanmean(image)), float(
        np.sqrt(max(shared[1], 0) / shared[0])
    )


def _differences(block: np.ndarray) -> np.ndarray:
    cells = block.astype(float).reshape(len(block), -1, CELL).mean(axis=2)
    return np.diff(cells, 2, axis=0)


def _weights(differences: np.ndarray) -> np.ndarray:
    """Weigh by the change along the scan, which stripes do not enter."""
    scatter = np.nan_to_num((differences - differences.mean(axis=1, keepdims=True)) ** 2, nan=1e30)
    local = uniform_filter(np.minimum(scatter, 1e6 * np.nanvar(differences)), 3)
    return 1 / (local + 0.1 * np.median(local))


def _row_means(differences: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.average(differences, axis=1, weights=weight), 1 / weight.sum(axis=1)


def _shared(means: np.ndarray, trust: np.ndarray) -> float:
    products = means[1:] * means[:-1]
    known = np.isfinite(products)
    return float(np.average(products[known], weights=np.sqrt(trust[1:] * trust[:-1])[known]))
