"""The gains of a rectified image, as smooth functions of the distance from the centre line."""

import numpy as np
from scipy.interpolate import CubicSpline

from satpy_relgain.layout.seams import BINS_PER_ROW

MARGIN = 3  # bins of zero on either side
PARTS = 4  # fine bins in each bin
_HELD = 2  # bins over which the outermost value is held: pixels lie a little further out than cells
_BIN_BLUR = 1 / 24  # of the second difference, by which a bin's mean exceeds its central value
_DECIMALS = 12  # so that the spline ends on an exact zero


def curve(detectors: np.ndarray, values: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """Interpolate the bins' mean values at some rows from the centre line; zero beyond the bins.

    Examples:
        >>> bins = np.arange(-40, 41)
        >>> curve(bins, bins / BINS_PER_ROW, np.array([0.1, -2.3, 99.0])).round(6) + 0
        array([ 0.1, -2.3,  0. ])
    """
    if not values.any():
        return np.zeros(distance.shape)
    reach = int(np.abs(detectors).max()) + _HELD + MARGIN
    bins = np.arange(-reach, reach + 1)
    inside = (bins >= detectors[0] - _HELD) & (bins <= detectors[-1] + _HELD)
    central = np.interp(bins, detectors, values) * inside
    central[1:-1] -= _BIN_BLUR * np.diff(central, 2)
    position = np.clip(distance * BINS_PER_ROW, -reach, reach)
    return CubicSpline(bins, central)(position).round(_DECIMALS)


def fine_distances(detectors: np.ndarray) -> np.ndarray:
    """Give the rows from the centre line to the middle of each fine bin, in order."""
    within = (np.arange(PARTS) + 0.5) / PARTS - 0.5
    return (detectors[:, None] + within).ravel() / BINS_PER_ROW
