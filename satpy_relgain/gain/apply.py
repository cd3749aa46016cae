"""Apply gains to one block of an image."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from satpy_relgain.gain.solve import Gains
from satpy_relgain.layout.detectors import crop, find
from satpy_relgain.layout.seams import BINS_PER_ROW, Seams
from satpy_relgain.radiometry import Radiometry

_FINE = 16  # table entries per bin
_STRIP = 2**16  # pixels that stay in the processor's cache


@dataclass(frozen=True)
class Correction:
    """Gains and offsets as tables, with what it takes to find a pixel in them.

    Attributes:
        where: Places in the tables that broadcast to the image, or the seams of a rectified image.
        gain: The table of gains. For seams, its middle is a swath's centre line.
        offset: The table of offsets, if any is not zero.
    """

    where: np.ndarray | Seams
    gain: np.ndarray
    offset: np.ndarray | None

    @classmethod
    def prepare(cls, gains: Gains, where: np.ndarray | Seams) -> "Correction | None":
        """Lay gains over an image with the detector ids or seams ``where``. Return None if they change nothing."""
        if gains.reason:
            return None
        if isinstance(where, Seams):
            gain, offset = 1 + _fine_table(gains, gains.gain - 1), _fine_table(gains, gains.offset)
        else:
            where, gain, offset = find(gains.detectors, where), np.append(gains.gain, 1), np.append(gains.offset, 0)
        return cls(where, gain, offset if offset.any() else None)


def _fine_table(gains: Gains, values: np.ndarray) -> np.ndarray:
    """Interpolate the bins finely, and end on zero at both sides."""
    reach = int(np.abs(gains.detectors).max()) + 3
    binned, dead = np.zeros(2 * reach + 1), np.zeros(2 * reach + 1)
    binned[gains.detectors + reach], dead[gains.detectors + reach] = values, gains.dead
    binned[1:-1] -= np.diff(binned, 2) / 24  # from a bin's mean to the value at its centre
    bins, fine = np.arange(len(binned)), np.arange(2 * reach * _FINE + 1) / _FINE
    return np.where(np.interp(fine, bins, dead) > 0, 0, CubicSpline(bins, binned)(fine)).round(12)


def correct_block(
    values: np.ndarray, rows: np.ndarray, columns: np.ndarray, correction: Correction | None, radiometry: Radiometry
) -> np.ndarray:
    """Correct the block of an image that has the given row and column indices."""
    if correction is None or not values.size:
        return values
    result = np.empty_like(values)
    gain = correction.gain.astype(np.result_type(values.dtype, np.float32))

    def correct(strip: slice, place: np.ndarray) -> None:
        offset = None if correction.offset is None else correction.offset.take(place, mode="clip")
        result[strip] = radiometry.correct(values[strip], gain.take(place, mode="clip"), offset)

    if isinstance(correction.where, Seams):
        for strip, _, distance in correction.where.locate(rows, columns):
            distance *= BINS_PER_ROW * _FINE
            distance += len(gain) // 2 + 0.5
            correct(strip, distance.astype(np.intp))
    else:
        height = max(1, _STRIP // len(columns))
        for top in range(0, len(rows), height):
            correct(slice(top, top + height), crop(correction.where, rows[top : top + height], columns))
    return result
