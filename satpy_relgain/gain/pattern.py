"""The gains of a rectified image, as smooth functions of the distance from the centre line."""

import numpy as np
from scipy.interpolate import CubicSpline

from satpy_relgain.layout.seams import BINS_PER_ROW

MARGIN = 3  # bins of zero on either side
_HELD = 2  # bins over which the outermost value is held, because pixels lie a little further out than cells


def binned(detectors: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Lay values into bins whose middle is the centre line, and which end on zero at both sides."""
    reach = int(np.abs(detectors).max()) + _HELD + MARGIN
    bins = np.arange(-reach, reach + 1)
    inside = (bins >= detectors[0] - _HELD) & (bins <= detectors[-1] + _HELD)
    return np.interp(bins, detectors, values) * inside


def curve(detectors: np.ndarray, values: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """Interpolate the bins' mean values at some rows from the centre line. Beyond the bins it is zero."""
    if not values.any():
        return np.zeros(distance.shape)
    means = binned(detectors, values)
    means[1:-1] -= np.diff(means, 2) / 24  # from a bin's mean to the value at its centre
    reach = len(means) // 2
    position = np.clip(distance * BINS_PER_ROW, -reach, reach)
    return CubicSpline(np.arange(-reach, reach + 1), means)(position).round(12)
