"""Lay gains over an image."""

from dataclasses import dataclass

import numpy as np

from satpy_relgain.gain.pattern import MARGIN, curve
from satpy_relgain.gain.solve import Gains
from satpy_relgain.layout.detectors import crop, find
from satpy_relgain.layout.seams import BINS_PER_ROW, Seams
from satpy_relgain.layout.strips import Strip, Where
from satpy_relgain.plan import Response

_PER_ROW = 256  # entries of a swath's table


@dataclass(frozen=True)
class _Tables:
    """Gains, offsets if any is not zero, and dead detectors if there are any."""

    gain: np.ndarray
    offset: np.ndarray | None
    dead: np.ndarray | None

    @classmethod
    def of(cls, gain: np.ndarray, offset: np.ndarray, dead: np.ndarray) -> "_Tables":
        return cls(gain, offset if offset.any() else None, dead if dead.any() else None)

    def take(self, place: np.ndarray, dtype: np.dtype) -> Response:
        gain = self.gain.astype(dtype, copy=False).take(place, mode="clip")
        offset = None if self.offset is None else self.offset.astype(dtype, copy=False).take(place, mode="clip")
        return Response(gain, offset, dead=None if self.dead is None else self.dead.take(place, mode="clip"))


@dataclass(frozen=True)
class DetectorGains:
    """Gains by detector, and each pixel's place among them as an array that broadcasts to the image."""

    tables: _Tables
    places: np.ndarray

    def at(self, strip: Strip, dtype: np.dtype) -> Response:
        """Give the response of a strip's pixels."""
        return self.tables.take(crop(self.places, strip.rows, strip.columns.astype(np.intp, copy=False)), dtype)


@dataclass(frozen=True)
class SwathGains:
    """Gains against the distance from the centre line: for even swaths, for odd ones, and of one, end to end.

    Attributes:
        tables: The tables.
        middles: For each swath, the place of its centre line in them.
        first: The number of the first swath.
        reach: The rows that a table has on either side of its middle.
    """

    tables: _Tables
    middles: np.ndarray
    first: int
    reach: float

    def at(self, strip: Strip, dtype: np.dtype) -> Response:
        """Give the response of a strip's pixels."""
        position = np.clip(strip.distance, -self.reach, self.reach)
        position *= _PER_ROW
        one_table = np.ptp(self.middles) == 0
        position += self.middles[0] if one_table else self.middles.take(strip.swath - self.first, mode="clip")
        return self.tables.take(position.astype(np.intp), dtype)


def laid_over(gains: Gains, where: Where) -> DetectorGains | SwathGains | None:
    """Lay gains over an image with the detector ids or seams ``where``. Return None if they change nothing."""
    if gains.reason and not gains.dead.any():
        return None
    if isinstance(where, Seams):
        return _swath_gains(gains, where)
    tables = _Tables.of(np.append(gains.gain, 1), np.append(gains.offset, 0), np.append(gains.dead, False))
    return DetectorGains(tables, find(gains.detectors, where))


def _swath_gains(gains: Gains, seams: Seams) -> SwathGains:
    reach = int(np.abs(gains.detectors).max() + 2 * MARGIN) // BINS_PER_ROW + 1
    distance = np.arange(-reach * _PER_ROW, reach * _PER_ROW + 1) / _PER_ROW
    dead = np.interp(distance * BINS_PER_ROW, gains.detectors, gains.dead, 0, 0) > 0
    detail = gains.detail(distance)
    gain = curve(gains.detectors, gains.gain - 1, distance) + (1 - gains.offset_share) * detail
    offset = curve(gains.detectors, gains.offset, distance) + gains.offset_share * gains.pivot * detail
    gain, offset = (np.pad(values * ~dead, ((0, 1), (0, 0))).ravel() for values in (gain, offset))
    tables = _Tables.of(
        (1 + gain).astype(np.float32), offset.astype(np.float32), np.pad(np.tile(dead, 2), (0, len(dead)))
    )
    odd = (np.arange(len(seams.placed)) + seams.first) % 2 * (gains.alternation is not None)
    middles = np.where(seams.placed, odd, 2) * len(distance) + reach * _PER_ROW + 0.5
    return SwathGains(tables, middles.astype(np.float32), seams.first, reach)
