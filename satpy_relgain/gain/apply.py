"""Lay gains over an image."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from satpy_relgain.gain.solve import Gains
from satpy_relgain.layout.detectors import crop, find
from satpy_relgain.layout.seams import BINS_PER_ROW, Seams
from satpy_relgain.layout.strips import Strip, Where
from satpy_relgain.plan import Response

_FINE = 16  # table entries per bin


@dataclass(frozen=True)
class GainTable:
    """Gains and offsets as tables, with what it takes to find a pixel in them.

    Attributes:
        places: Places in the tables that broadcast to the image. None for a rectified image, where the middle of
            the tables is a swath's centre line.
        gain: The table of gains.
        offset: The table of offsets, if any is not zero.
    """

    places: np.ndarray | None
    gain: np.ndarray
    offset: np.ndarray | None

    @classmethod
    def prepare(cls, gains: Gains, where: Where) -> "GainTable | None":
        """Lay gains over an image with the detector ids or seams ``where``. Return None if they change nothing."""
        if gains.reason:
            return None
        if isinstance(where, Seams):
            places, gain, offset = None, 1 + _fine_table(gains, gains.gain - 1), _fine_table(gains, gains.offset)
        else:
            places, gain, offset = find(gains.detectors, where), np.append(gains.gain, 1), np.append(gains.offset, 0)
        return cls(places, gain, offset if offset.any() else None)

    def at(self, strip: Strip, dtype: np.dtype) -> Response:
        """Give the response of a strip's pixels."""
        if self.places is None:
            position = strip.distance * (BINS_PER_ROW * _FINE)
            position += len(self.gain) // 2 + 0.5
            place = position.astype(np.intp)
        else:
            place = crop(self.places, strip.rows, strip.columns)
        offset = None if self.offset is None else self.offset.astype(dtype).take(place, mode="clip")
        return Response(self.gain.astype(dtype).take(place, mode="clip"), offset)


def _fine_table(gains: Gains, values: np.ndarray) -> np.ndarray:
    """Interpolate the bins finely, and end on zero at both sides."""
    reach = int(np.abs(gains.detectors).max()) + 3
    binned, dead = np.zeros(2 * reach + 1), np.zeros(2 * reach + 1)
    binned[gains.detectors + reach], dead[gains.detectors + reach] = values, gains.dead
    binned[1:-1] -= np.diff(binned, 2) / 24  # from a bin's mean to the value at its centre
    bins, fine = np.arange(len(binned)), np.arange(2 * reach * _FINE + 1) / _FINE
    return np.where(np.interp(fine, bins, dead) > 0, 0, CubicSpline(bins, binned)(fine)).round(12)
