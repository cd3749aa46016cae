"""What is known of each sensor."""

from collections.abc import Mapping
from typing import Any

FCI_INFRARED = ("ir_38", "wv_63", "wv_73", "ir_87", "ir_97", "ir_105", "ir_123", "ir_133")
_FCI_RANGES = {
    "vis_04": (0.384, 0.504), "vis_05": (0.47, 0.55), "vis_06": (0.59, 0.69), "vis_08": (0.815, 0.915),
    "vis_09": (0.894, 0.934), "nir_13": (1.35, 1.41), "nir_16": (1.56, 1.66), "nir_22": (2.2, 2.3),
    "ir_38": (3.4, 4.2), "wv_63": (5.3, 7.3), "wv_73": (6.85, 7.85), "ir_87": (8.3, 9.1), "ir_97": (9.36, 9.96),
    "ir_105": (9.8, 11.2), "ir_123": (11.8, 12.8), "ir_133": (12.7, 13.9),
}  # fmt: skip
_TWO_SIDED = ("modis", "viirs", "mersi")
_RADIOMETRIC = ("radiance", "radiance_wavenumber", "reflectance", "brightness_temperature", "counts")


def sensor_of(attrs: Mapping[str, Any]) -> str:
    """Name the one sensor of a dataset, or return nothing."""
    sensor = attrs.get("sensor") or ""
    if not isinstance(sensor, str):
        sensor = next(iter(sensor)) if len(sensor) == 1 else ""
    return str(sensor).lower()


def mirror_sides(attrs: Mapping[str, Any]) -> int:
    """Count the sides of the sensor's scan mirror."""
    return 2 if sensor_of(attrs).startswith(_TWO_SIDED) else 1


def is_channel(attrs: Mapping[str, Any]) -> bool:
    """Tell a channel from angles, flags and other datasets. Counts are a channel, so they get refused, not passed."""
    calibration = attrs.get("calibration")
    return getattr(calibration, "name", calibration) in _RADIOMETRIC


def corrected_by_default(attrs: Mapping[str, Any]) -> bool:
    """Tell whether the reader corrects a channel that the user did not name."""
    if sensor_of(attrs) == "fci":
        return attrs.get("name") in FCI_INFRARED
    # VIIRS's day-night band regroups its detectors along the scan, and switches among three gain stages.
    return attrs.get("name") != "DNB"


def fci_channel(name_or_wavelength: Any) -> str | None:
    """Find the FCI channel that Satpy would load for a name or a wavelength."""
    if not isinstance(name_or_wavelength, int | float):
        return name_or_wavelength if name_or_wavelength in _FCI_RANGES else None
    inside = [name for name, (low, high) in _FCI_RANGES.items() if low <= name_or_wavelength <= high]
    return min(inside, key=lambda name: abs(sum(_FCI_RANGES[name]) / 2 - name_or_wavelength), default=None)
