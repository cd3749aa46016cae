"""Find dead and noisy detectors."""

import numpy as np
from scipy.ndimage import binary_dilation, median_filter

from satpy_relgain.gain.pairs import add_up
from satpy_relgain.gain.sums import GainSums

_NEIGHBOURS = 9  # detectors against whose median one is judged
_MOST_DEAD = 25  # the neighbours are at least one in this many, so that a run of dead detectors is no majority
_NOISY = 3.0  # times the median variance


def find_dead(cells: np.ndarray, place: np.ndarray, count: int, spread: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Find the detectors that do not follow the scene: far too dark, bright, even or wild beside their neighbours.

    Args:
        cells: Cell means, NaN where unusable.
        place: Each cell's detector, from 0 to ``count``, which stands for none.
        count: Number of detectors.
        spread: Bins per row, if resampling has spread each detector over its neighbours.

    Returns:
        A flag and the number of usable cells for each detector.
    """
    sample = cells[:: max(len(cells) // 200, 1) | 1, :: max(cells.shape[1] // 100, 1)]
    limits = np.nanpercentile(sample, [2, 98]) if np.isfinite(sample).any() else (-np.inf, np.inf)
    usable, slot = ~np.isnan(cells), place.astype(np.intp)
    values = np.clip(cells, float(limits[0]), float(limits[1]))  # or a fire would make its detector look wild
    values[~usable] = 0
    number, total, squares = (
        add_up(slot, count + 1, *part)[:count] for part in [(usable,), (values,), (values, values)]
    )
    dead = np.zeros(count, bool)
    if not number.any():
        return dead, number
    judged = number > 0.2 * np.median(number[number > 0])
    mean = total[judged] / number[judged]
    # The relative floor keeps rounding from passing for contrast in a flat field.
    deviation = np.sqrt(np.maximum(squares[judged] / number[judged] - mean**2, 1e-5 * mean**2))
    size = _NEIGHBOURS * spread or max(_NEIGHBOURS, count // _MOST_DEAD | 1)
    usual_mean, usual_deviation = _usual(mean, size), _usual(deviation, size)
    off_level = (usual_mean > usual_deviation / 2) & ((mean < usual_mean / 2) | (mean > 2 * usual_mean))
    dead[judged] = off_level | (deviation < usual_deviation / 5) | (deviation > 5 * usual_deviation)
    return binary_dilation(dead, iterations=2 * spread) if spread else dead, number


def _usual(values: np.ndarray, size: int) -> np.ndarray:
    if len(values) <= 5 * size:
        return np.full(len(values), np.median(values))
    return median_filter(values, size, mode="mirror")


def find_noisy(sums: GainSums) -> np.ndarray:
    """Flag the detectors whose every pair scatters far more than the usual pair."""
    w, _, wmm, _, wmd, wdd, _ = sums.moments.sum(axis=1)
    scatter = (wdd - wmd**2 / wmm) / w
    solid = np.count_nonzero(sums.moments[0], axis=0) > 1
    least = np.full(len(sums.detectors), np.nan)
    if not solid.any():
        return np.zeros(len(least), bool)
    for end in sums.places[solid].T:
        np.fmin.at(least, end, scatter[solid])
    return least > _NOISY * np.median(scatter[solid])
