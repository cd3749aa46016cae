"""To and from a quantity that is linear in radiance."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from satpy_relgain.errors import RelgainError

C1 = 1.191042972e-5  # mW m-2 sr-1 cm4
C2 = 1.438776877  # K cm
PLANCK_UNITS = "mW m-2 sr-1 (cm-1)-1"
_STEPS_PER_KELVIN = 16
_KELVIN = 30, 3000
_USUAL_FILLS = np.array([-99999, -32768, -32767, -9999, -999.9, -999, -99, 32767, 65535])
_HUGE = 1e30
_MOST_DRIFT = 0.5  # of the radiance
_SMALL_GAIN = 0.05  # from one; within it, a short series serves for the logarithm
_PER_MICROMETRE = {"nm": 1000.0, "m": 1e-6}


@dataclass(frozen=True)
class Radiometry:
    """How an image's values relate to radiance.

    Attributes:
        units: Units of the linear quantity, and so of any offset.
        wavenumber: Centre of the channel in cm-1 if the values are kelvin, else None.
        fill: The value that marks a missing pixel, beside NaN.
    """

    units: str = ""
    wavenumber: float | None = None
    fill: float | None = None

    @classmethod
    def from_attrs(cls, attrs: Mapping[str, Any], dtype: np.dtype) -> "Radiometry":
        """Read the radiometry from an image's attributes, and refuse values on which no gain can act."""
        units = str(attrs.get("units") or "")
        calibration = attrs.get("calibration")
        calibration = getattr(calibration, "name", calibration)
        packed = dtype.kind in "iu" and bool(np.any(attrs.get("add_offset", 0)))
        if calibration == "counts" or units.lower() in ("count", "counts") or packed:
            raise RelgainError(
                "The data are counts, which have an offset, so no gain can act on them. "
                "Load them as radiance, reflectance or brightness_temperature."
            )
        if dtype.kind not in "iuf":
            raise RelgainError(f"The data have dtype {dtype}. Pass real numbers.")
        bare = re.sub(r"^(degrees?|deg|°)", "", re.sub(r"[\s_]", "", units.lower()))
        if bare in ("c", "celsius", "f", "fahrenheit") or bare.startswith("db"):
            raise RelgainError(f"Data in {units} are not linear in radiance. Correct them before converting them.")
        fill = attrs.get("_FillValue")
        fill = None if fill is None or np.isnan(fill) else float(fill)
        if bare in ("k", "kelvin") or calibration == "brightness_temperature":
            return cls(PLANCK_UNITS, 1e4 / _required_wavelength(attrs.get("wavelength")), fill)
        return cls(units, None, fill)

    def missing(self, values: np.ndarray) -> np.ndarray | None:
        """Mark the values that are no measurement, or return None if there are none.

        Those are the fill value, the usual ones that no attribute declares, and temperatures that nothing on Earth
        has. Readers make the last of radiances around zero.
        """
        missing = None if self.fill is None else values == self.fill
        if not values.size:
            return missing
        low, high = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
        unphysical = None
        if self.wavenumber is not None:
            if low < _KELVIN[0] or high > _KELVIN[1]:
                unphysical = (values < _KELVIN[0]) | (values > _KELVIN[1])
        elif low <= -99 or high >= 32767:
            unphysical = np.isin(values, _USUAL_FILLS.astype(np.result_type(values, np.float32)))
            unphysical |= np.abs(values.astype(np.float64, copy=False)) > _HUGE
        if missing is None or unphysical is None:
            return unphysical if missing is None else missing
        return missing | unphysical

    def linear(self, values: np.ndarray) -> np.ndarray:
        """Convert to floats that are linear in radiance, with NaN where ``missing``. The result may be a view."""
        floats = values.astype(np.result_type(values.dtype, np.float32), copy=False)
        missing = self.missing(values)
        if missing is not None:
            floats = np.where(missing, np.nan, floats)
        if self.wavenumber is None:
            return floats
        with np.errstate(all="ignore"):
            linear = np.divide(C2 * self.wavenumber, floats)
            np.exp(linear, out=linear)
            linear -= 1
            return np.divide(C1 * self.wavenumber**3, linear, out=linear)

    def kelvin_per_radiance(self, radiance: Any) -> Any:
        """Give the slope dT/dL of Planck's law at a radiance, for data in kelvin."""
        assert self.wavenumber is not None
        ratio = C1 * self.wavenumber**3 / np.asarray(radiance, float)
        return C2 * self.wavenumber * ratio / ((1 + ratio) * radiance * np.log1p(ratio) ** 2)

    def correct(
        self,
        values: np.ndarray,
        gain: np.ndarray | None,
        offset: np.ndarray | None = None,
        drift: np.ndarray | None = None,
    ) -> np.ndarray:
        """Compute ``(radiance - offset) / gain - drift``, in the units and dtype of ``values``.

        The drift is held to half of the radiance, so that it never turns its sign. A gain of one without an offset
        or a drift returns every bit as it was.
        """
        floats = values.astype(np.result_type(values.dtype, np.float32), copy=False)
        if self.wavenumber is None:
            return self.restore(correct_radiance(floats, gain, offset, drift), values)
        if offset is not None or drift is not None:
            with np.errstate(all="ignore"):
                radiance = self.linear(floats)
                gain = radiance / correct_radiance(radiance, gain, offset, drift)
        if gain is None:
            return values
        return self.restore(_correct_kelvin(floats, gain, C2 * self.wavenumber), values)

    def restore(self, result: np.ndarray, original: np.ndarray) -> np.ndarray:
        """Give ``result`` the dtype and the missing pixels of ``original``."""
        if original.dtype.kind in "iu":
            limits = np.iinfo(original.dtype)
            result = np.clip(np.rint(result), limits.min, limits.max)
        missing = self.missing(original)
        if missing is not None:
            result = np.where(missing | (result == self.fill), original, result)
        return result.astype(original.dtype, copy=False)


def correct_radiance(
    radiance: np.ndarray, gain: np.ndarray | None, offset: np.ndarray | None, drift: np.ndarray | None
) -> np.ndarray:
    """Compute ``(radiance - offset) / gain - drift``, with the drift held to half of the radiance."""
    result = radiance if offset is None else radiance - offset
    result = result if gain is None else result / gain
    if drift is None:
        return result
    limit = np.abs(result)
    limit *= _MOST_DRIFT
    held = np.minimum(drift, limit)
    np.maximum(held, np.negative(limit, out=limit), out=held)
    return np.subtract(result, held, out=held)


def _correct_kelvin(kelvin: np.ndarray, gain: np.ndarray, scale: float) -> np.ndarray:
    """Go through Planck's law and back as a change of its exponent, which float32 holds without loss."""
    with np.errstate(all="ignore"):
        if kelvin.dtype == np.float32 and not (np.abs(gain - 1) > _SMALL_GAIN).any():
            change = _small_change(kelvin, gain, scale)
        else:
            change = np.log1p((1 - gain) * np.expm1(-scale / kelvin))
        change *= kelvin
        change += scale
        np.divide(scale, change, out=change)
        result = np.multiply(change, kelvin, out=change)
    # No temperature has a negative radiance: such a pixel stays as it was.
    np.copyto(result, kelvin, where=~(np.minimum(result, gain) > 0))
    return result


def _small_change(kelvin: np.ndarray, gain: np.ndarray, scale: float) -> np.ndarray:
    """Compute log(1 + (gain - 1) * (1 - exp(-scale / kelvin))) to float32's precision, several times faster."""
    small = _fractions(scale).take((kelvin * _STEPS_PER_KELVIN).astype(np.intp), mode="clip")
    small *= gain - 1
    small /= small + 2
    series = small * small
    series *= 2 / 3
    series += 2
    series *= small
    return series


@cache
def _fractions(scale: float) -> np.ndarray:
    return -np.expm1(-scale * _STEPS_PER_KELVIN / np.arange(0.5, 2000 * _STEPS_PER_KELVIN)).astype(np.float32)


def central_wavelength(wavelength: Any) -> float | None:
    """Get the centre in µm from Satpy's range, its CF text, a (minimum, centre, maximum) sequence or a number."""
    try:
        if isinstance(wavelength, str):
            number, unit = wavelength.replace("\xa0", " ").split()[:2]
        elif np.isscalar(wavelength):
            number, unit = str(wavelength), "µm"
        else:
            number, unit = wavelength[1], wavelength[3] if len(wavelength) > 3 else "µm"
        return float(number) / _PER_MICROMETRE.get(unit, 1.0)
    except (TypeError, ValueError, IndexError):
        return None


def _required_wavelength(wavelength: Any) -> float:
    centre = central_wavelength(wavelength)
    if centre is None or not 1 <= centre <= 1e5:
        raise RelgainError(
            f"Data in kelvin go through Planck's law, but their 'wavelength' attribute is {wavelength!r}. "
            "Set it to (minimum, centre, maximum) in µm, or pass radiances."
        )
    return centre
