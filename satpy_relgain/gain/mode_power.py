"""The noise n and the signal S of each mode, for the solver in ``modes.py``."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from satpy_relgain.core.shrinkage import damped_inverse
from satpy_relgain.gain.steps import Shape

FALSE_ALARM = 1e-4  # chance that noise alone passes for stripes
_NYQUIST = 0.5  # cycles a row
_HALF_FREEDOM = 15  # degrees of freedom that are pooled on either side of a mode
_LEAST_FREEDOM = 0.5

# A smooth function has one level of signal between two of these frequencies, in cycles a row.
_BAND_EDGES = [0.3, 0.45, 0.6, 0.8, 1.3]
_FALLING_FROM = 2  # the band from which resampling leaves ever less
_ROLL_OFF = 6  # power of the frequency by which the first guess falls
_ROUNDS = 4
_APART = 16  # times the power of its band, at which a mode gets a level of its own
_HIGHEST_APART = 0.6  # cycles a row
_LEAST_KEPT = 1e-9
_LEAST_SIGNAL, _LEAST_SHARE = 1e-24, 1e-8  # the second is of the strongest band

_SCENERY_MODES = 9  # over which the power is averaged
_SCENERY_PEAK = 4  # times that average, that one mode may have by chance
_SCENERY_MARGIN = 2  # times the detectors' own power


def smoothed_noise(
    measured: np.ndarray, frequency: np.ndarray, freedom: float, shape: Shape
) -> np.ndarray:
    """Average the noise over enough modes to trust it, but keep its rise toward the slowest."""
    if shape is Shape.SMOOTH and len(measured) > 1:
        # Every other cosine jumps at the seam, which is well measured and hides its noise.
        order = np.arange(len(measured))
        of_neighbours = np.interp(order, order[1::2], measured[1::2])
        measured = np.where(frequency == 0, measured, np.maximum(measured, of_neighbours))
    reach = min(int(_HALF_FREEDOM / max(freedom, _LEAST_FREEDOM)), len(measured) // 2)
    width = 2 * reach + 1
    noise = uniform_filter1d(measured, width, mode="mirror")
    slowest = measured[:width]
    mean_so_far = np.cumsum(slowest) / np.arange(1, len(slowest) + 1)
    noise[:width] = np.maximum(noise[:width], mean_so_far)
    return noise


@dataclass(frozen=True)
class Spectrum:
    """The normal equations A x = b in modes.

    Attributes:
        normal: A, or its diagonal if it has nothing else.
        right: b.
        strength: The diagonal of A. A mode by itself measures b / strength.
        frequency: Of each mode, in cycles a row.
        shape: How the detectors lie.
    """

    normal: np.ndarray
    right: np.ndarray
    strength: np.ndarray
    frequency: np.ndarray
    shape: Shape

    @property
    def telling(self) -> np.ndarray:
        """The modes that show stripes best. In a chain, the slow half may be scenery."""
        if self.shape is Shape.CHAIN:
            return self.frequency >= np.median(self.frequency)
        return self.frequency <= _NYQUIST

    def white_signal(self) -> np.ndarray:
        """Give all modes the power that the telling ones have: sum(b**2) / sum(strength**2)."""
        telling = self.telling
        power = np.sum(self.right[telling] ** 2) / np.sum(self.strength[telling] ** 2)
        return np.full(len(self.right), power + _LEAST_SIGNAL)

    def scenery(self, signal: np.ndarray) -> np.ndarray:
        """Give, as noise, the power that modes have beyond that of independent detectors.

        Limb brightening and glint stay under the same columns of a pushbroom, so no jackknife
        sees them.
        """
        power = (self.right / self.strength) ** 2
        averaged = uniform_filter1d(power, _SCENERY_MODES, mode="mirror")
        power = np.maximum(averaged, power / _SCENERY_PEAK)
        return self.strength * (power - _SCENERY_MARGIN * signal)

    def likeliest_signal(self, noise: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """Find each mode's S by MacKay's fixed point.

            x = (A + diag(n / S))**-1 b
            kept = 1 - diag((A + diag(n / S))**-1) * n / S
            S = sum(x**2) / sum(kept), over the modes of a band

        A mode far above its band, as an odd-even pattern or a ramp is, gets S = (x / kept)**2.
        """
        signal = guess / (1 + (self.frequency / _NYQUIST) ** _ROLL_OFF)
        for _ in range(_ROUNDS):
            inverse = damped_inverse(self.normal, noise, signal)
            value = inverse @ self.right
            kept = np.clip(1 - np.diag(inverse) * noise / signal, _LEAST_KEPT, 1)
            signal = self._next_signal(value, kept, signal)
        return signal

    def _next_signal(self, value: np.ndarray, kept: np.ndarray, signal: np.ndarray) -> np.ndarray:
        edges = _BAND_EDGES if self.shape is Shape.SMOOTH else []
        band = np.searchsorted(edges, self.frequency)
        own_power = (value / kept) ** 2
        own_noise = signal * (1 - kept) / kept
        may_part = (self.frequency <= _HIGHEST_APART) & (self.shape is not Shape.CHAIN)
        apart = np.zeros(len(value), bool)
        for _ in range(2):  # the second time without the modes that stand apart
            power = np.bincount(band, value**2 * ~apart)
            level = power / np.maximum(np.bincount(band, kept * ~apart), _LEAST_KEPT)
            level[_FALLING_FROM:] = np.minimum.accumulate(level[_FALLING_FROM:])
            apart = may_part & (own_power > _APART * (level[band] + own_noise))
        floor = _LEAST_SHARE * level.max() + _LEAST_SIGNAL
        return np.maximum(np.where(apart, own_power, level[band]), floor)
