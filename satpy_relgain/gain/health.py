"""Find dead and noisy detectors."""

import numpy as np
from scipy.ndimage import binary_dilation, median_filter

from satpy_relgain.core.numerics import add_up, quantiles
from satpy_relgain.gain.sums import GainSums

_NEIGHBOURS = 9  # detectors against whose median one is judged
_MOST_DEAD = 25  # the neighbours are at least one in so many, so that a dead run is no majority
_FEW_WINDOWS = 5  # if the detectors fill no more, all are judged against one median
_SAMPLED_ROWS, _SAMPLED_CELLS = 200, 100
_USUAL_VALUES = 0.02, 0.98  # quantiles; beyond them a fire would make its detector look wild
_JUDGED = 0.2  # of the cells that the usual detector has
_LEAST_VARIANCE = 1e-5  # relative; keeps rounding from passing for contrast in a flat field
_OFF_LEVEL, _OFF_CONTRAST = 2, 5  # times too high or too low
_NOISY = 3.0  # times the median variance


def find_dead(
    cells: np.ndarray, place: np.ndarray, count: int, spread: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Find the detectors that are far too dark, bright, even or wild beside their neighbours.

    Args:
        cells: Cell means, NaN where unusable.
        place: Each cell's detector, from 0 to ``count``, which stands for none.
        count: Number of detectors.
        spread: Bins per row, if resampling has spread each detector over its neighbours.

    Returns:
        A flag and the number of usable cells for each detector.
    """
    unusable = np.isnan(cells)
    values = _without_tails(cells)
    np.copyto(values, 0, where=unusable)
    sums = add_up(place, count + 1, (~unusable,), (values,), (values, values))
    number, total, squares = sums[:, :count]
    dead = np.zeros(count, bool)
    if not number.any():
        return dead, number

    judged = number > _JUDGED * np.median(number[number > 0])
    mean = total[judged] / number[judged]
    variance = squares[judged] / number[judged] - mean**2
    contrast = np.sqrt(np.maximum(variance, _LEAST_VARIANCE * mean**2))
    window = _NEIGHBOURS * spread or max(_NEIGHBOURS, count // _MOST_DEAD | 1)
    usual_mean = _usual(mean, window)
    usual_contrast = _usual(contrast, window)
    has_level = usual_mean > usual_contrast / 2
    off_level = has_level & _is_off(mean, usual_mean, _OFF_LEVEL)
    dead[judged] = off_level | _is_off(contrast, usual_contrast, _OFF_CONTRAST)
    if spread:
        dead = binary_dilation(dead, iterations=2 * spread)
    return dead, number


def _without_tails(cells: np.ndarray) -> np.ndarray:
    down = max(len(cells) // _SAMPLED_ROWS, 1) | 1
    along = max(cells.shape[1] // _SAMPLED_CELLS, 1)
    sample = cells[::down, ::along]
    sample = sample[np.isfinite(sample)]
    if not sample.size:
        return cells.copy()
    low, high = quantiles(sample, _USUAL_VALUES).tolist()
    return np.clip(cells, low, high)


def _usual(values: np.ndarray, window: int) -> np.ndarray:
    if len(values) <= _FEW_WINDOWS * window:
        return np.full(len(values), np.median(values))
    return median_filter(values, window, mode="mirror")


def _is_off(values: np.ndarray, usual: np.ndarray, factor: float) -> np.ndarray:
    return (values < usual / factor) | (values > factor * usual)


def find_noisy(sums: GainSums) -> np.ndarray:
    """Flag the detectors whose every pair scatters far more than the usual pair."""
    moments = sums.by_pair
    scatter = (moments.wdd - moments.wmd**2 / moments.wmm) / moments.w
    solid = np.count_nonzero(sums.by_group.w, axis=0) > 1
    if not solid.any():
        return np.zeros(len(sums.detectors), bool)
    least = np.full(len(sums.detectors), np.nan)
    for end in sums.places[solid].T:
        np.fmin.at(least, end, scatter[solid])
    return least > _NOISY * np.median(scatter[solid])
