"""Find the detectors of a pushbroom that are far off. Shrinkage would smear them."""

import numpy as np
from scipy import ndimage

from satpy_relgain.core.numerics import ratio

_NEIGHBOURS = 9  # detectors, from whose median the distance is taken
_FEWEST_DETECTORS = 3 * _NEIGHBOURS
_SPIKE = 10.0  # times the median distance
_LEAST_SPIKE = 0.03  # log gain
_MOST_GROUPS = 0.15, 0.5, 0.85  # quantiles
_STEADY = 0.4  # of a spike, by which most groups may differ


def find_spikes(
    weighted: np.ndarray, weight: np.ndarray, places: np.ndarray, count: int
) -> np.ndarray:
    """Give the log gain of each detector that is far off in nearly all groups, and else zero.

    Args:
        weighted: The weighted steps by (group, pair).
        weight: Their weights.
        places: The two detectors of each pair.
        count: The number of detectors.
    """
    first, second = places.T
    adjacent = second - first == 1
    if count < _FEWEST_DETECTORS or not adjacent.any():
        return np.zeros(count)
    steps = np.zeros((len(weight), count))
    steps[:, second[adjacent]] = ratio(weighted[:, adjacent], weight[:, adjacent])
    used = np.any(weight[:, adjacent] > 0, axis=1)
    levels = np.cumsum(steps[used], axis=1)
    distance = levels - ndimage.median_filter(levels, (1, _NEIGHBOURS), mode="mirror")

    low, usual, high = np.quantile(distance, _MOST_GROUPS, axis=0)
    size = np.abs(usual)
    is_far = size > max(_SPIKE * np.median(size), _LEAST_SPIKE)
    is_steady = high - low < _STEADY * size
    return usual * (is_far & is_steady)
