"""Planck's law at one wavenumber v, with the exponent x = C2 * v / T.

L = C1 * v**3 / (exp(x) - 1)
"""

from typing import Any, NamedTuple

import numpy as np

C1 = 1.191042972e-5  # mW m-2 sr-1 cm4
C2 = 1.438776877  # K cm
UNITS = "mW m-2 sr-1 (cm-1)-1"
# Above this wavenumber in cm-1, x is so large that exp and log are as exact as expm1 and log1p,
# which many processors compute several times more slowly.
_INFRARED = 400.0


@np.errstate(all="ignore")
def radiance(kelvin: np.ndarray, wavenumber: float) -> np.ndarray:
    """Compute L."""
    result = np.divide(C2 * wavenumber, kelvin)
    np.exp(result, out=result)
    result -= 1
    return np.divide(C1 * wavenumber**3, result, out=result)


def kelvin_per_radiance(level: Any, wavenumber: float) -> Any:
    """Compute the slope dT/dL at the radiance ``level``."""
    ratio = C1 * wavenumber**3 / np.asarray(level, float)
    exponent = np.log1p(ratio)
    return C2 * wavenumber * ratio / ((1 + ratio) * level * exponent**2)


class Exponents(NamedTuple):
    """Temperatures, with what both their radiance and a change of it follow from.

    Attributes:
        kelvin: T.
        wavenumber: v.
        negative: -x.
        falloff: exp(-x).
        emitted: 1 - exp(-x).
    """

    kelvin: np.ndarray
    wavenumber: float
    negative: np.ndarray
    falloff: np.ndarray
    emitted: np.ndarray

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, kelvin: np.ndarray, wavenumber: float) -> "Exponents":
        """Work them out."""
        negative = np.divide(-C2 * wavenumber, kelvin)
        falloff = np.exp(negative)
        emitted = 1 - falloff if wavenumber > _INFRARED else -np.expm1(negative)
        return cls(kelvin, wavenumber, negative, falloff, emitted)

    @np.errstate(all="ignore")
    def radiance(self) -> np.ndarray:
        """Compute L = C1 * v**3 * exp(-x) / (1 - exp(-x))."""
        result = self.falloff / self.emitted
        result *= C1 * self.wavenumber**3
        return result

    @np.errstate(all="ignore")
    def without_gain(self, gain: np.ndarray) -> np.ndarray:
        """Give the temperature of L / gain, as a change of x, which float32 holds well.

            change = log(1 + (gain - 1) * (1 - exp(-x))),  T' = T * x / (x + change)

        A gain of one changes no bit. No temperature has a negative radiance, so such a pixel stays.

        Examples:
            >>> before = Exponents.of(np.array([250.0]), 1000.0)
            >>> after = before.without_gain(np.array([0.5]))
            >>> (radiance(after, 1000.0) / before.radiance()).round(9)
            array([2.])
        """
        change = (gain - 1) * self.emitted
        if self.wavenumber > _INFRARED:
            change += 1
            np.log(change, out=change)
        else:
            np.log1p(change, out=change)
        result = np.subtract(self.negative, change, out=change)
        np.divide(self.negative, result, out=result)
        result *= self.kelvin
        if not (result.min() > 0 and gain.min() > 0):
            np.copyto(result, self.kelvin, where=~(np.minimum(result, gain) > 0))
        return result
