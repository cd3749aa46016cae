"""Synthetic scenes and stripes, and a measure of the residual error."""

import numpy as np
from scipy import fft, ndimage

_EARTH_RADIUS, _ALTITUDE = 6371.0, 705.0  # km
_SCAN_ANGLE = 55.0  # degrees


def random_field(shape: tuple[int, int], slope: float, rng: np.random.Generator) -> np.ndarray:
    """Make a Gaussian random field with a power-law spectrum.

    Args:
        shape: Rows and columns.
        slope: The amplitude falls as the frequency to the power ``-slope``.
        rng: The source of random numbers.

    Returns:
        The field, with a mean of zero and a variance of one.
    """
    down, along = fft.fftfreq(shape[0]), fft.rfftfreq(shape[1])
    frequency = np.hypot(down[:, None], along).astype(np.float32)
    white = fft.rfft2(rng.standard_normal(shape, np.float32))
    spectrum = white * (frequency + 2 / max(shape)) ** -slope
    field = fft.irfft2(spectrum, shape)
    return (field - field.mean()) / field.std()


def weather(shape: tuple[int, int], seed: int = 0, noise: float = 0.001) -> np.ndarray:
    """Make a scene of smooth air masses, cold clouds with sharp edges, and white noise.

    Args:
        shape: Rows and columns.
        seed: The seed of the random numbers.
        noise: The standard deviation of the noise.

    Returns:
        The radiance in float32: near one under a clear sky, and 0.4 in the thickest clouds.
    """
    rng = np.random.default_rng(seed)
    air = np.exp(0.08 * random_field(shape, 2.3, rng))
    cloud = np.clip(random_field(shape, 1.7, rng) - 0.6, 0, 1.5) / 1.5
    radiance = air * (1 - 0.6 * cloud) + noise * rng.standard_normal(shape, np.float32)
    return radiance.astype(np.float32)


def random_gains(count: int, rms: float = 0.003, seed: int = 0) -> np.ndarray:
    """Draw normally distributed gains.

    Args:
        count: The number of detectors; at least two.
        rms: The standard deviation of the gains, which is met exactly.
        seed: The seed of the random numbers.

    Returns:
        The gains (count,), whose mean is one.
    """
    errors = np.random.default_rng(seed).standard_normal(count)
    return 1 + rms * (errors - errors.mean()) / errors.std()


def gain_error(image: np.ndarray, truth: np.ndarray) -> float:
    """Measure the relative error of an image, apart from a common gain.

    No relative method can know that gain.

    Args:
        image: The striped or corrected image.
        truth: The image that perfect detectors would give.

    Returns:
        The standard deviation of ``image / truth``, over the pixels where that is finite.
    """
    with np.errstate(all="ignore"):
        ratio = np.asarray(image) / np.asarray(truth)
    ratio = ratio[np.isfinite(ratio)]
    return float(np.std(ratio - 1, dtype=np.float64))


def line_offsets(
    lines: int, columns: int, rms: float, seed: int = 0, wander: float = 0.5
) -> np.ndarray:
    """Draw transient stripes: a level for each scan line, and a random walk along it.

    Args:
        lines: Scan lines.
        columns: Pixels in each.
        rms: Size of the offsets, in the units of the radiance.
        seed: The seed of the random numbers.
        wander: Size of the walk, relative to that of the levels.

    Returns:
        The offsets (lines, columns), in float32.
    """
    rng = np.random.default_rng(seed)
    walk = np.cumsum(rng.standard_normal((lines, columns), np.float32), axis=1)
    walk -= walk.mean(axis=1, keepdims=True)
    offsets = rng.standard_normal((lines, 1), np.float32) + wander * walk / walk.std()
    return np.float32(rms) * offsets / offsets.std()


def line_jumps(lines: int, columns: int, size: float, every: int = 50, seed: int = 0) -> np.ndarray:
    """Draw telegraph noise: some lines are offset on alternate stretches.

    Args:
        lines: Scan lines.
        columns: Pixels in each. A stretch covers 8 to 30 % of them.
        size: The height of the jumps, in the units of the radiance.
        every: One line in so many is unstable.
        seed: The seed of the random numbers.

    Returns:
        The offsets (lines, columns), in float32: zero or ``size``.
    """
    rng = np.random.default_rng(seed)
    offsets = np.zeros((lines, columns), np.float32)
    for line in range(every // 2, lines, every):
        jumps = np.cumsum(rng.uniform(0.08, 0.3, 13)) * columns
        offsets[line] = size * ((np.searchsorted(jumps, np.arange(columns)) + rng.integers(2)) % 2)
    return offsets


def banding(
    lines: int, columns: int, rows_per_scan: int, rms: float, seed: int = 0, slope: float = 0.5
) -> np.ndarray:
    """Draw banding: a level for each scan, and a slope along it.

    Args:
        lines: Scan lines, of at least two scans.
        columns: Pixels in each.
        rows_per_scan: The lines that share a level.
        rms: Size of the levels, in the units of the radiance.
        seed: The seed of the random numbers.
        slope: Size of the rise from the middle of a scan to its end, relative to ``rms``.

    Returns:
        The offsets (lines, columns), in float32.
    """
    level, rise = _centred(np.random.default_rng(seed), 2, -(-lines // rows_per_scan))
    bands = level[:, None] + slope * rise[:, None] * np.linspace(-1, 1, columns)
    return (rms * bands[np.arange(lines) // rows_per_scan]).astype(np.float32)


def curved_responses(scene: np.ndarray, detectors: int, rms: float, seed: int = 0) -> np.ndarray:
    """Draw each detector's error as a parabola in the scene's radiance, with this rms over all."""
    (size,) = _centred(np.random.default_rng(seed), 1, detectors)
    parabola = ((scene - np.nanmean(scene)) / np.nanstd(scene)) ** 2
    parabola -= np.nanmean(parabola)
    errors = rms * np.resize(size, len(scene))[:, None] * parabola / np.nanstd(parabola)
    return errors.astype(np.float32)


def scan_gains(
    lines: int, columns: int, detectors: int, rms: float = 0.003, seed: int = 0
) -> np.ndarray:
    """Draw gains (lines, columns) whose level and rise to the scan's end each have this ``rms``."""
    level, rise = _centred(np.random.default_rng(seed), 2, detectors)
    errors = level[:, None] + rise[:, None] * np.linspace(-1, 1, columns)
    return (1 + rms * errors[np.arange(lines) % detectors]).astype(np.float32)


def _centred(rng: np.random.Generator, patterns: int, count: int) -> np.ndarray:
    """Draw patterns with a mean of zero, as what all share cannot be known, and an rms of one."""
    values = rng.standard_normal((patterns, count))
    values -= values.mean(axis=1, keepdims=True)
    return values / values.std(axis=1, keepdims=True)


def overlapping_scans(ground: np.ndarray, rows_per_scan: int = 10) -> np.ndarray:
    """Scan the ground as MODIS does: toward both ends a scan grows to twice its height."""
    angle = np.radians(np.linspace(-_SCAN_ANGLE, _SCAN_ANGLE, ground.shape[1]))
    orbit = _EARTH_RADIUS + _ALTITUDE
    half_chord = np.sqrt(_EARTH_RADIUS**2 - (orbit * np.sin(angle)) ** 2)
    slant = orbit * np.cos(angle) - half_chord
    scan, row = np.divmod(np.arange(len(ground))[:, None], rows_per_scan)
    middle = (rows_per_scan - 1) / 2
    along = scan * rows_per_scan + middle + (row - middle) * slant / _ALTITUDE
    across = np.indices(ground.shape)[1]
    return ndimage.map_coordinates(ground, [along, across], order=1, mode="mirror")
