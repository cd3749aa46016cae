"""Lay gains over an image."""

from dataclasses import dataclass

import numpy as np

from satpy_relgain.gain.gains import MARGIN, Gains, curve
from satpy_relgain.layout.base import find
from satpy_relgain.layout.plan import Response, Tile, Where
from satpy_relgain.layout.seams import BINS_PER_ROW, Seams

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
        return Response(
            gain=_take(self.gain, place, dtype),
            offset=_take(self.offset, place, dtype),
            dead=_take(self.dead, place, np.dtype(bool)),
        )


def _take(table: np.ndarray | None, place: np.ndarray, dtype: np.dtype) -> np.ndarray | None:
    if table is None:
        return None
    return table.take(place, mode="clip").astype(dtype, copy=False)


@dataclass(frozen=True)
class DetectorGains:
    """The tables' entries for the sorted ``detectors``, and a last one for any other."""

    tables: _Tables
    detectors: np.ndarray

    def at(self, tile: Tile, dtype: np.dtype) -> Response:
        """Give the response of a tile's pixels."""
        return self.tables.take(find(self.detectors, tile.ids), dtype)


@dataclass(frozen=True)
class SwathGains:
    """Gains against the distance from the centre line.

    Attributes:
        tables: End to end: that of even swaths, that of odd ones, and one that changes nothing.
        middles: For each swath, the place of its centre line in them.
        first: The number of the first swath.
        reach: The rows from the centre line beyond which nothing changes.
        margin: The rows of a band, by which each table goes on beyond the reach.
    """

    tables: _Tables
    middles: np.ndarray
    first: int
    reach: int
    margin: int

    def at(self, tile: Tile, dtype: np.dtype) -> Response:
        """Look up the nearest entry: ``middle + (height - centre) * _PER_ROW``."""
        band = tile.band
        centre = np.minimum(np.maximum(band.centre, -self.reach), self.reach + self.margin)
        lowest_row = np.floor(0.5 - centre * _PER_ROW).astype(np.intp)
        lowest_row += self.middles.take(band.swath - self.first, mode="clip")
        (place,) = band.pick(lowest_row)
        place += band.height.astype(np.intp) * _PER_ROW
        return self.tables.take(place, dtype)


def laid_over(gains: Gains, where: Where) -> DetectorGains | SwathGains | None:
    """Lay gains over an image, or return None if they change nothing."""
    if gains.reason and not gains.dead.any():
        return None
    if isinstance(where, Seams):
        return _swath_gains(gains, where)
    tables = _Tables.of(
        gain=np.append(gains.gain, 1),
        offset=np.append(gains.offset, 0),
        dead=np.append(gains.dead, False),
    )
    return DetectorGains(tables, gains.detectors)


def _swath_gains(gains: Gains, seams: Seams) -> SwathGains:
    reach = int(np.abs(gains.detectors).max() + 2 * MARGIN) // BINS_PER_ROW + 1
    distance = np.arange(-reach * _PER_ROW, reach * _PER_ROW + 1) / _PER_ROW
    dead = np.interp(distance * BINS_PER_ROW, gains.detectors, gains.dead, 0, 0) > 0
    detail = gains.detail(distance)
    excess = curve(gains.detectors, gains.gain - 1, distance) + (1 - gains.offset_share) * detail
    offset = curve(gains.detectors, gains.offset, distance)
    offset = offset + gains.offset_share * gains.pivot * detail

    margin = seams.band_rows * _PER_ROW

    def end_to_end(values: np.ndarray) -> np.ndarray:
        return np.pad(values, ((0, 1), (margin, margin))).ravel()

    tables = _Tables.of(
        gain=(1 + end_to_end(excess * ~dead)).astype(np.float32),
        offset=end_to_end(offset * ~dead).astype(np.float32),
        dead=end_to_end(np.stack([dead, dead])),
    )
    length = len(distance) + 2 * margin
    table = np.where(seams.placed, seams.parity * (gains.alternation is not None), len(excess))
    return SwathGains(tables, table * length + length // 2, seams.first, reach, seams.band_rows)
