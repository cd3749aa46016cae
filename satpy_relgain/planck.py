"""Planck's law at one wavenumber v, with the exponent x = C2 * v / T.

L = C1 * v**3 / (exp(x) - 1)
"""

from typing import Any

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


@np.errstate(all="ignore")
def without_gain(kelvin: np.ndarray, gain: np.ndarray, wavenumber: float) -> np.ndarray:
    """Give the temperature of the radiance L / gain, as a change of x, which float32 holds well.

        change = log(1 + (1 - gain) * (exp(-x) - 1)),  T' = T * x / (x + change)

    A gain of one changes no bit. No temperature has a negative radiance, so such a pixel stays.

    Examples:
        >>> warmer = without_gain(np.array([250.0]), np.array([0.5]), 1000.0)
        >>> (radiance(warmer, 1000.0) / radiance(np.array([250.0]), 1000.0)).round(9)
        array([2.])
    """
    exponent = np.divide(-C2 * wavenumber, kelvin)  # -x
    if wavenumber > _INFRARED:
        change = np.exp(exponent)
        change -= 1
        change *= 1 - gain
        change += 1
        np.log(change, out=change)
    else:
        change = np.log1p((1 - gain) * np.expm1(exponent))
    result = np.subtract(exponent, change, out=change)
    np.divide(exponent, result, out=result)
    result *= kelvin
    if not (result.min() > 0 and gain.min() > 0):
        np.copyto(result, kelvin, where=~(np.minimum(result, gain) > 0))
    return result
