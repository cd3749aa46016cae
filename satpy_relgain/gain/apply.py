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
        dead: The table of dead detectors, if there are any.
    """

    places: np.ndarray | None
    gain: np.ndarray
    offset: np.ndarray | None
    dead: np.ndarray | None

    @classmethod
    def prepare(cls, gains: Gains, where: Where) -> "GainTable | None":
        """Lay gains over an image with the detector ids or seams ``where``. Return None if they change nothing."""
        if gains.reason and not gains.dead.any():
            return None
        if isinstance(where, Seams):
            places, dead = None, _fine_flags(gains)
            gain, offset = 1 + _fine_table(gains, gains.gain - 1) * ~dead, _fine_table(gains, gains.offset) * ~dead
        else:
            places, dead = find(gains.detectors, where), np.append(gains.dead, False)
            gain, offset = np.append(gains.gain, 1), np.append(gains.offset, 0)
        return cls(places, gain, offset if offset.any() else None, dead if dead.any() else None)

    def at(self, strip: Strip, dtype: np.dtype) -> Response:
        """Give the response of a strip's pixels."""
        if self.places is None:
            position = strip.distance * (BINS_PER_ROW * _FINE)
            position += len(self.gain) // 2 + 0.5
            place = position.astype(np.intp)
        else:
            place = crop(self.places, strip.rows, strip.columns.astype(np.intp, copy=False))
        offset = None if self.offset is None else self.offset.astype(dtype).take(place, mode="clip")
        dead = None if self.dead is None else self.dead.take(place, mode="clip")
        return Response(self.gain.astype(dtype).take(place, mode="clip"), offset, dead=dead)


def _binned(gains: Gains, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lay values into bins that end on zero at both sides, and give the fine table's positions among them."""
    reach = int(np.abs(gains.detectors).max()) + 3
    binned = np.zeros(2 * reach + 1)
    binned[gains.detectors + reach] = values
    return binned, np.arange(2 * reach * _FINE + 1) / _FINE


def _fine_table(gains: Gains, values: np.ndarray) -> np.ndarray:
    """Interpolate the bins finely."""
    binned, fine = _binned(gains, values)
    binned[1:-1] -= np.diff(binned, 2) / 24  # from a bin's mean to the value at its centre
    return CubicSpline(np.arange(len(binned)), binned)(fine).round(12)


def _fine_flags(gains: Gains) -> np.ndarray:
    binned, fine = _binned(gains, gains.dead)
    return np.interp(fine, np.arange(len(binned)), binned) > 0
