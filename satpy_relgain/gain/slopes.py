"""Find each swath's slope from its own stripes, whether they repeat in other swaths or not."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from satpy_relgain.gain.profiles import STEPS_PER_ROW, SwathBends

_COARSE = 2  # steps of the distance that count as one
_STEEPEST = 0.17  # swath spacings by which a line may be off at the edge of the image
_HIGHEST = 0.55  # cycles a row; resampling leaves little beyond
_MOST_CYCLES = 100  # a swath, which bounds the cost on fine grids
_TRIALS_PER_CYCLE = 7  # slopes, for each cycle of the highest frequency that the edge of the image moves by
_BACKGROUND = 41  # trial slopes, whose median is the power of the weather
_CLEAR = 2.2  # times that power


@dataclass(frozen=True)
class SlopeSearch:
    """Each swath's spectrum, with its tiles added up along each trial slope.

    A tile at the position x, from -1 to 1, is moved by slope * x, which is a phase:

        spectra[swath, slope, f] = sum over tiles of Z[swath, tile, f] * exp(2 pi i f * slope * x[tile])

    Attributes:
        spectra: As above.
        slopes: The trial slopes, in rows at the edge of the image.
        length: The length of the Fourier transform, in coarse steps.
    """

    spectra: np.ndarray
    slopes: np.ndarray
    length: int

    @classmethod
    def of(cls, bends: SwathBends, spacing: float) -> "SlopeSearch":
        """Transform each tile's profile, and add the tiles up."""
        weighted = bends.profiles(bends.tile, _COARSE).weighted.astype(np.float32)
        length = fft.next_fast_len(weighted.shape[-1], real=True)
        highest = min(_HIGHEST, _MOST_CYCLES / spacing)
        frequency = fft.rfftfreq(length, _COARSE / STEPS_PER_ROW)
        frequency = frequency[frequency <= highest]
        tiles = fft.rfft(weighted, length)[..., : len(frequency)]
        step = 1 / (_TRIALS_PER_CYCLE * highest)
        count = int(_STEEPEST * spacing / step) + 2
        slopes = step * np.arange(-count, count + 1)
        position = np.bincount(bends.tile, bends.terms[:, 1]) / np.bincount(bends.tile)
        turns = np.exp(2j * np.pi * frequency[:, None, None] * position[:, None] * slopes).astype(np.complex64)
        return cls((tiles.transpose(2, 0, 1) @ turns).transpose(1, 2, 0), slopes, length)

    def by_power(self) -> tuple[np.ndarray, np.ndarray]:
        """Give each swath the slope at which its tiles add up best, and say whether that stands out clearly."""
        power = np.sum(np.abs(self.spectra.astype(complex)) ** 2, axis=2)
        background = ndimage.median_filter(power, (1, _BACKGROUND), mode="reflect")
        best = np.argmax(power - background, axis=1)
        swaths = np.arange(len(power))
        clear = power[swaths, best] > _CLEAR * background[swaths, best]
        return np.interp(peak(power, best), np.arange(len(self.slopes)), self.slopes), clear

    def by_template(self, templates: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Give the ``chosen`` swaths the slope at which some shift matches their templates (swaths, steps) best."""
        reach = templates.shape[1] // 2
        coarse = templates[chosen, reach % _COARSE :: _COARSE]
        known = fft.rfft(coarse, self.length)[:, None, : self.spectra.shape[2]]
        match = fft.irfft(self.spectra[chosen] * known.conj(), self.length).max(axis=2)
        return np.interp(peak(match, match.argmax(axis=1)), np.arange(len(self.slopes)), self.slopes)


def peak(values: np.ndarray, best: np.ndarray) -> np.ndarray:
    """Refine the place of each row's peak, by a parabola through the three values around ``best``.

    Examples:
        >>> peak(-((np.arange(5.0)[None] - 2.25) ** 2), np.array([2]))
        array([2.25])
    """
    around = np.clip(best[:, None] + np.arange(-1, 2), 0, values.shape[1] - 1)
    before, top, after = np.take_along_axis(values, around, axis=1).T
    curvature = before - 2 * top + after
    shift = np.divide(before - after, 2 * curvature, out=np.zeros(len(best)), where=curvature < 0)
    return best + np.clip(shift, -0.5, 0.5)
