"""To and from a quantity that is linear in radiance.

Kelvin go through Planck's law at one wavenumber v, with the exponent x = C2 * v / T:

    L = C1 * v**3 / (exp(x) - 1)
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from satpy_relgain.core.numerics import TINY_SINGLE, rms
from satpy_relgain.errors import RelgainError
from satpy_relgain.sensors import sensor_of

C1 = 1.191042972e-5  # mW m-2 sr-1 cm4
C2 = 1.438776877  # K cm
PLANCK_UNITS = "mW m-2 sr-1 (cm-1)-1"
# Above this wavenumber in cm-1, x is so large that exp and log are as exact as expm1 and log1p,
# which many processors compute several times more slowly.
_INFRARED = 400.0

KELVIN = "K"
_COLDEST, _HOTTEST = 30, 3000  # kelvin
_USUAL_FILLS = np.array([-99999, -32768, -32767, -9999, -999.9, -999, -99, 32767, 65535])
# Nanometres in each unit of wavelength, by its name in lower case and without a plural.
NANOMETRES = {
    **dict.fromkeys(["nm", "nanometer", "nanometre"], 1.0),
    **dict.fromkeys(["um", "µm", "μm", "micrometer", "micrometre", "micron"], 1e3),
    "m": 1e9,
}
_FREQUENCIES = "frequency_range", "frequency_double_sideband", "frequency_quadruple_sideband"
_SHORTEST, _LONGEST = 1, 1e5  # µm

# Gives the stripes that pixels have, from their radiance.
StripesOf = Callable[[np.ndarray], np.ndarray]


@np.errstate(all="ignore")
def planck_radiance(kelvin: np.ndarray, wavenumber: float) -> np.ndarray:
    """Compute L by Planck's law.

    Args:
        kelvin: Brightness temperatures, as an array of any shape.
        wavenumber: The centre of the channel, in cm-1.

    Returns:
        The radiances, in ``PLANCK_UNITS``.
    """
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
    """Temperatures with the terms of Planck's law, which are computed once and used twice.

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
        """Compute the terms.

        Args:
            kelvin: Brightness temperatures, as an array of any shape.
            wavenumber: The centre of the channel, in cm-1.

        Returns:
            The terms, each with the shape of ``kelvin``.
        """
        negative = np.divide(-C2 * wavenumber, kelvin)
        falloff = np.exp(negative)
        emitted = 1 - falloff if wavenumber > _INFRARED else -np.expm1(negative)
        return cls(kelvin, wavenumber, negative, falloff, emitted)

    @np.errstate(all="ignore")
    def radiance(self) -> np.ndarray:
        """Compute L = C1 * v**3 * exp(-x) / (1 - exp(-x)).

        Returns:
            The radiances, in ``PLANCK_UNITS``.
        """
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
            >>> (planck_radiance(after, 1000.0) / before.radiance()).round(9)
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


@dataclass(frozen=True)
class Radiometry:
    """How an image's values relate to radiance.

    Attributes:
        units: Units of the linear quantity, and so of any offset.
        wavenumber: Centre of the channel in cm-1 if the values are kelvin, else None. Kelvin with
            no wavelength count as linear.
        fill: The value that marks a missing pixel, beside NaN.
        microwave: Whether the values are kelvin that truly are linear (Rayleigh and Jeans).
    """

    units: str = ""
    wavenumber: float | None = None
    fill: float | None = None
    microwave: bool = False

    @classmethod
    def from_attrs(cls, attrs: Mapping[str, Any], dtype: np.dtype) -> "Radiometry":
        """Read an image's attributes, and refuse data on which no gain can act, such as counts.

        Args:
            attrs: Satpy's attributes: ``units``, ``calibration``, ``wavelength``, ``_FillValue``
                and so on.
            dtype: The image's dtype.

        Returns:
            How its values relate to radiance.
        """
        units = str(attrs.get("units") or "")
        calibration = attrs.get("calibration")
        calibration = getattr(calibration, "name", calibration)
        packed = dtype.kind in "iu" and bool(np.any(attrs.get("add_offset", 0)))
        # Some readers label their datasets with the units that the file has, or a neighbour's.
        is_temperature = calibration == "brightness_temperature"
        is_counts = units.lower() in ("count", "counts") and not is_temperature
        if calibration == "counts" or is_counts or packed:
            raise RelgainError(
                "The data are counts, which have an offset, so no gain can act on them. "
                "Load them as radiance, reflectance or brightness_temperature."
            )
        if dtype.kind not in "iuf":
            raise RelgainError(f"The data have dtype {dtype}. Pass real numbers.")
        bare = re.sub(r"[\s_]", "", units.lower())
        bare = re.sub(r"^(degrees?|deg|°)", "", bare)
        if bare in ("c", "celsius", "f", "fahrenheit") or bare.startswith("db"):
            raise RelgainError(
                f"Data in {units} are not linear in radiance. Correct them before converting them."
            )
        fill = attrs.get("_FillValue")
        fill = None if fill is None or np.isnan(fill) else float(fill)
        if bare in ("k", "kelvin") and str(calibration).endswith("reflectance"):
            return cls("%", None, fill)
        if bare in ("k", "kelvin") or is_temperature:
            has_frequency = any(attrs.get(key) is not None for key in _FREQUENCIES)
            if has_frequency or sensor_of(attrs).microwave:
                return cls(KELVIN, None, fill, microwave=True)
            if attrs.get("wavelength") is None:
                return cls(KELVIN, None, fill)
            wavelength = _required_wavelength(attrs["wavelength"])
            return cls(PLANCK_UNITS, 1e4 / wavelength, fill)
        return cls(units, None, fill)

    def check_storable(self) -> None:
        """Refuse kelvin with no wavelength: gains on them hold only near one scene's values."""
        if self.units == KELVIN and not self.microwave:
            _required_wavelength(None)

    @property
    def stated_in(self) -> str:
        """The units in which stripes are stated: kelvin, or percent of the mean value."""
        return KELVIN if self.wavenumber or self.units == KELVIN else "%"

    def per_radiance(self, radiance: np.ndarray, mean: float) -> Any:
        """Give the factor that converts a small radiance error to the units ``stated_in``.

        Args:
            radiance: The radiance at which Planck's law is linearised.
            mean: The radiance that stands for 100 %.

        Returns:
            dT/dL in the shape of ``radiance`` where Planck's law applies, and else a scalar.
        """
        if self.wavenumber:
            return kelvin_per_radiance(radiance, self.wavenumber)
        return 1.0 if self.units == KELVIN else 100 / (mean or 1)

    def stated(self, errors: np.ndarray, radiance: np.ndarray) -> float:
        """Express radiance errors as one figure for a user.

        Args:
            errors: The error of each pixel, in radiance.
            radiance: The radiance of the same pixels.

        Returns:
            The rms of the finite errors, in the units ``stated_in``.
        """
        radiance = radiance.astype(float)
        with np.errstate(all="ignore"):
            scaled = errors * self.per_radiance(radiance, float(np.abs(radiance).mean()))
        return rms(scaled[np.isfinite(scaled)])

    def missing(self, values: np.ndarray) -> np.ndarray | None:
        """Mark the values that are no measurement, or return None if there are none.

        Those are the fill value, the usual ones that no attribute declares, and temperatures that
        nothing on Earth has. Readers make the last of radiances around zero.
        """
        unphysical = self._unphysical(values)
        if self.fill is None:
            return unphysical
        filled = values == self.fill
        return filled if unphysical is None else filled | unphysical

    def _unphysical(self, values: np.ndarray) -> np.ndarray | None:
        if not values.size:
            return None
        low = np.fmin.reduce(values, axis=None)
        high = np.fmax.reduce(values, axis=None)
        if self.wavenumber is not None:
            has_any = low < _COLDEST or high > _HOTTEST
            return (values < _COLDEST) | (values > _HOTTEST) if has_any else None
        fills = _USUAL_FILLS.astype(float_type(values.dtype))
        huge = 1 / TINY_SINGLE
        has_huge = float(low) < -huge or float(high) > huge
        if not (has_huge or np.any((low <= fills) & (fills <= high))):
            return None
        return np.isin(values, fills) | (np.abs(values.astype(float, copy=False)) > huge)

    def linear(self, values: np.ndarray) -> np.ndarray:
        """Convert to floats that are linear in radiance.

        Args:
            values: Pixels in the image's own units, of any shape.

        Returns:
            The values in ``units``, NaN where ``missing``. This may be the input itself.
        """
        floats = _as_floats(values)
        missing = self.missing(values)
        if missing is not None:
            floats = np.where(missing, np.nan, floats)
        if self.wavenumber is None:
            return floats
        return planck_radiance(floats, self.wavenumber)

    def correct(
        self,
        values: np.ndarray,
        gain: np.ndarray | None,
        offset: np.ndarray | None = None,
        stripes: StripesOf | None = None,
        limits: tuple[float, float] = (-np.inf, np.inf),
    ) -> np.ndarray:
        """Do what ``correct_radiance`` does, in the units and dtype of ``values``.

        A gain of one alone returns every bit as it was.

        Args:
            values: Pixels in the image's own units.
            gain: Relative gains that broadcast to them, or None.
            offset: Offsets in ``units`` that broadcast to them, or None.
            stripes: Gives the remaining stripes from the radiance, or None.
            limits: The lowest and highest result, in the units of ``values``.

        Returns:
            The corrected pixels. Missing ones are unchanged.
        """
        floats = _as_floats(values)
        if self.wavenumber is None:
            result = correct_radiance(floats, gain, offset, stripes)
            return self.restore(np.clip(result, *limits), values)
        exponents = Exponents.of(floats, self.wavenumber)
        if offset is not None or stripes is not None:
            radiance = exponents.radiance()
            with np.errstate(all="ignore"):
                gain = radiance / correct_radiance(radiance, gain, offset, stripes)
        if gain is None:
            return values
        result = exponents.without_gain(gain)
        return self.restore(np.clip(result, *limits, out=result), values)

    def restore(self, result: np.ndarray, original: np.ndarray) -> np.ndarray:
        """Give ``result`` the dtype and the missing pixels of ``original``.

        Args:
            result: Corrected pixels, as floats in the image's own units.
            original: The same pixels before the correction.

        Returns:
            The result, rounded and clipped if the dtype is an integer. A pixel that would become
            the fill value keeps its original value.
        """
        if original.dtype.kind in "iu":
            limits = np.iinfo(original.dtype)
            result = np.clip(np.rint(result), limits.min, limits.max)
        missing = self.missing(original)
        if missing is not None:
            result = np.where(missing | (result == self.fill), original, result)
        return result.astype(original.dtype, copy=False)


def float_type(dtype: np.dtype) -> np.dtype:
    """Choose the floating-point type in which values are worked on.

    Args:
        dtype: The image's dtype.

    Returns:
        float32 if that holds the values exactly, and else float64.
    """
    return np.dtype(np.float32 if np.can_cast(dtype, np.float32) else np.float64)


def _as_floats(values: np.ndarray) -> np.ndarray:
    return values.astype(float_type(values.dtype), copy=False)


def correct_radiance(
    radiance: np.ndarray,
    gain: np.ndarray | None,
    offset: np.ndarray | None,
    stripes: StripesOf | None,
) -> np.ndarray:
    """Compute ``L - stripes(L)``, with ``L = (radiance - offset) / gain``.

    Args:
        radiance: The observed radiance.
        gain: Relative gains that broadcast to it, or None.
        offset: Offsets in its units that broadcast to it, or None.
        stripes: Gives the remaining stripes from L, or None.

    Returns:
        The corrected radiance; the input itself if all three are None.
    """
    result = radiance if offset is None else radiance - offset
    result = result if gain is None else result / gain
    return result if stripes is None else result - stripes(result)


def unit_name(units: object) -> str:
    """Spell a unit as ``NANOMETRES`` has it.

    Args:
        units: A ``units`` attribute, such as "Microns".

    Returns:
        Its text in lower case, without surrounding spaces or a final "s".
    """
    return str(units).strip().lower().removesuffix("s")


def central_wavelength(wavelength: Any) -> float | None:
    """Get the centre in µm of Satpy's range, its CF text, three numbers or one."""
    try:
        if isinstance(wavelength, str):
            number, unit = wavelength.replace("\xa0", " ").split()[:2]
        elif np.isscalar(wavelength):
            number, unit = str(wavelength), "µm"
        else:
            number = wavelength[1]
            unit = wavelength[3] if len(wavelength) > 3 else "µm"
        per_micrometre = NANOMETRES["um"] / NANOMETRES.get(unit_name(unit), NANOMETRES["um"])
        return float(number) / per_micrometre
    except (TypeError, ValueError, IndexError):
        return None


def _required_wavelength(wavelength: Any) -> float:
    centre = central_wavelength(wavelength)
    if centre is None or not _SHORTEST <= centre <= _LONGEST:
        raise RelgainError(
            "Here kelvin must go through Planck's law, but their 'wavelength' attribute is "
            f"{wavelength!r}. Set it to (minimum, centre, maximum) in µm, or pass radiances."
        )
    return centre
