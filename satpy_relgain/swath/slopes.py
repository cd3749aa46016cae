"""Find each swath's slope from its own stripes, whether they repeat in other swaths or not."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from satpy_relgain.core.numerics import ratio
from satpy_relgain.swath.profiles import SAMPLES_PER_ROW, SwathBends

_COARSE = 2  # samples of the distance that count as one
_STEEPEST = 0.17  # swath spacings by which a line may be off at the edge of the image
_HIGHEST = 0.55  # cycles a row; resampling leaves little beyond
_MOST_CYCLES = 100  # a swath, which bounds the cost on fine grids
_SLOPES_PER_CYCLE = 7  # for each cycle of the highest frequency that the image's edge moves by
_BACKGROUND = 41  # slopes, whose median is the power of the weather
_CLEAR = 2.2  # times that power


@dataclass(frozen=True)
class SlopeSearch:
    """Each swath's spectrum, with its stretches added up along each of many slopes.

    A stretch at the position x, from -1 to 1, is moved by slope * x, which is a phase:

        spectra[swath, slope, f] = sum over x of Z[swath, x, f] * exp(2 pi i f * slope * x)

    Attributes:
        spectra: As above.
        slopes: The slopes, in rows at the edge of the image.
        length: The length of the Fourier transform, in coarse samples.
    """

    spectra: np.ndarray
    slopes: np.ndarray
    length: int

    @classmethod
    def of(cls, bends: SwathBends, spacing: float) -> "SlopeSearch":
        """Transform each stretch's profile, and add the stretches up."""
        (weighted,) = bends.by_sample(bends.stretch, _COARSE, (bends.weight, bends.value))
        length = fft.next_fast_len(weighted.shape[-1], real=True)
        highest = min(_HIGHEST, _MOST_CYCLES / spacing)
        frequency = fft.rfftfreq(length, _COARSE / SAMPLES_PER_ROW)
        frequency = frequency[frequency <= highest]
        stretches = fft.rfft(weighted.astype(np.float32), length)[..., : len(frequency)]

        step = 1 / (_SLOPES_PER_CYCLE * highest)
        count = int(_STEEPEST * spacing / step) + 2
        slopes = step * np.arange(-count, count + 1)
        cell_position = bends.terms[:, 1]
        position = np.bincount(bends.stretch, cell_position) / np.bincount(bends.stretch)
        turns = _turns(
            frequency[1] if len(frequency) > 1 else 0.0, len(frequency), position, slopes
        )
        by_frequency = np.ascontiguousarray(stretches.transpose(2, 0, 1))
        return cls((by_frequency @ turns).transpose(1, 2, 0), slopes, length)

    def by_power(self) -> tuple[np.ndarray, np.ndarray]:
        """Give each swath the slope at which it adds up best, and whether that stands out."""
        power = np.sum(np.abs(self.spectra).astype(float) ** 2, axis=2)
        background = ndimage.median_filter(power, (1, _BACKGROUND), mode="reflect")
        best = np.argmax(power - background, axis=1)
        at_best = np.arange(len(power)), best
        return self._slopes_at(peak(power, best)), power[at_best] > _CLEAR * background[at_best]

    def by_template(self, templates: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Give the ``chosen`` swaths the slope at which some shift matches their templates best."""
        reach = templates.shape[1] // 2
        coarse = templates[chosen, reach % _COARSE :: _COARSE]
        known = fft.rfft(coarse, self.length)[:, None, : self.spectra.shape[2]]
        by_shift = fft.irfft(self.spectra[chosen] * known.conj(), self.length)
        match = by_shift.max(axis=2)
        return self._slopes_at(peak(match, match.argmax(axis=1)))

    def _slopes_at(self, places: np.ndarray) -> np.ndarray:
        return np.interp(places, np.arange(len(self.slopes)), self.slopes)


def _turns(lowest: float, count: int, position: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Give exp(2 pi i f * slope * x) by (f, x, slope), for the first multiples f of ``lowest``."""
    factor = np.exp(2j * np.pi * lowest * np.outer(position, slopes))
    turns = np.empty((count, *factor.shape), np.complex64)
    power = np.ones_like(factor)
    for turn in turns:
        turn[:] = power
        power *= factor
    return turns


def peak(values: np.ndarray, best: np.ndarray) -> np.ndarray:
    """Refine the place of each row's peak, by a parabola through the three values around ``best``.

    Examples:
        >>> peak(-((np.arange(5.0)[None] - 2.25) ** 2), np.array([2]))
        array([2.25])
    """
    around = np.clip(best[:, None] + np.arange(-1, 2), 0, values.shape[1] - 1)
    before, top, after = np.take_along_axis(values, around, axis=1).T
    sharpness = 2 * top - before - after
    shift = ratio(after - before, 2 * sharpness)
    return best + np.clip(shift, -0.5, 0.5)
