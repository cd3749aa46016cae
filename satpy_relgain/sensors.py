"""All that is known of each sensor, in one record."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

# Under which versions of Satpy give one name, or a collection of them.
_KEYS = "sensor", "instruments", "sensors"


@dataclass(frozen=True)
class Sensor:
    """What sets a sensor apart. The defaults describe any imager whose rows are scan lines.

    Attributes:
        name: How Satpy's name for the sensor starts.
        detectors: "x" for a pushbroom whose files keep one detector in each column.
        mirror_sides: Sides of its scan mirror.
        camera_size: For a pushbroom of several cameras, the detectors that each has.
        default_channels: The channels that are corrected unasked. Empty stands for all.
        skipped_channels: Channels that are corrected only if they are named.
        swath_channels: If its scan lines cross the rows, each channel that has a swath map, with
            its range in µm.
        refused: Resolutions in metres that cannot be corrected, each with the cause and the cure.
        nominal_resolution: Whether its reader states another resolution than its grid has.
        microwave: Whether it is one, although its reader may not say so.
        saturation_bits: The bits of its quality flags that mark a saturated pixel.
        harmless_flag: A value of those flags that keeps no pixel out of a fit, beside zero.
        south_up: Whether its files are upside down, so that pictures need turning.
        files: The module with this package's own handling of its files, if there is one.
    """

    name: str = ""
    detectors: str | None = None
    mirror_sides: int = 1
    camera_size: int = 0
    default_channels: tuple[str, ...] = ()
    skipped_channels: tuple[str, ...] = ()
    swath_channels: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    refused: Mapping[int, str] = field(default_factory=dict)
    nominal_resolution: bool = False
    microwave: bool = False
    saturation_bits: int = 0
    harmless_flag: int = 0
    south_up: bool = False
    files: str = ""

    def corrects_by_default(self, channel: Any) -> bool:
        """Tell whether the reader corrects a channel that the user did not name.

        Args:
            channel: Satpy's name for the channel.

        Returns:
            Whether it is among the default channels or, without such a list, is not skipped.
        """
        if self.default_channels:
            return channel in self.default_channels
        return channel not in self.skipped_channels


FCI = Sensor(
    "fci",
    default_channels=("ir_38", "wv_63", "wv_73", "ir_87", "ir_97", "ir_105", "ir_123", "ir_133"),
    swath_channels={
        "vis_04": (0.384, 0.504),
        "vis_05": (0.47, 0.55),
        "vis_06": (0.59, 0.69),
        "vis_08": (0.815, 0.915),
        "vis_09": (0.894, 0.934),
        "nir_13": (1.35, 1.41),
        "nir_16": (1.56, 1.66),
        "nir_22": (2.2, 2.3),
        "ir_38": (3.4, 4.2),
        "wv_63": (5.3, 7.3),
        "wv_73": (6.85, 7.85),
        "ir_87": (8.3, 9.1),
        "ir_97": (9.36, 9.96),
        "ir_105": (9.8, 11.2),
        "ir_123": (11.8, 12.8),
        "ir_133": (12.7, 13.9),
    },
    refused={
        3000: "FCI's African 3 km product was resampled a second time, to pixels coarser "
        "than the detectors, so its swaths cannot be resolved. "
        "Correct the FDHSI or HRFI files instead."
    },
    saturation_bits=0b1001_0000,
    south_up=True,
    files="satpy_relgain.plugin.fci.reader",
)

SENSORS = (
    FCI,
    # DQF 2 and 3 are out of range and no value. 4 is a warm focal plane, whose stripes are worst.
    Sensor("abi", saturation_bits=0b10, harmless_flag=4, files="satpy_relgain.plugin.abi"),
    Sensor("amsr", microwave=True),
    Sensor("goes_imager", nominal_resolution=True),
    Sensor("meris", camera_size=185),
    Sensor("mersi", mirror_sides=2),
    Sensor("modis", mirror_sides=2),
    Sensor("olci", camera_size=740),
    Sensor("seviri", south_up=True),
    Sensor("spectral_cube", detectors="x"),
    Sensor("tropomi", detectors="x"),
    # The day-night band regroups its detectors along the scan, and has three gain stages.
    Sensor("viirs", mirror_sides=2, skipped_channels=("DNB",)),
)


def sensor_of(attrs: Mapping[str, Any]) -> Sensor:
    """Find the record for a dataset's attributes, or for a reader's description.

    Args:
        attrs: A mapping with "sensor", "instruments" or "sensors".

    Returns:
        The sensor's record, or the default one if it is unknown or there are several.
    """
    name = next(filter(None, map(attrs.get, _KEYS)), "")
    if not isinstance(name, str):
        name = next(iter(name)) if len(name) == 1 else ""
    matches = (sensor for sensor in SENSORS if str(name).lower().startswith(sensor.name))
    return next(matches, Sensor())


def swath_channel(name_or_wavelength: Any) -> str | None:
    """Find the channel with a swath map that Satpy would load for a name or a wavelength.

    Args:
        name_or_wavelength: A channel's name, or a wavelength in µm.

    Returns:
        The channel's name, or None. Where ranges overlap, the nearest centre wins.
    """
    ranges = {name: limits for sensor in SENSORS for name, limits in sensor.swath_channels.items()}
    if not isinstance(name_or_wavelength, int | float):
        return name_or_wavelength if name_or_wavelength in ranges else None
    inside = [name for name, (low, high) in ranges.items() if low <= name_or_wavelength <= high]
    return min(
        inside, key=lambda name: abs(sum(ranges[name]) / 2 - name_or_wavelength), default=None
    )
