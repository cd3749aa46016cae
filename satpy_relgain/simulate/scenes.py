"""Made-up scenes and gains, and the measure of what is left of an error."""

import numpy as np
from scipy import fft


def random_field(shape: tuple[int, int], slope: float, rng: np.random.Generator) -> np.ndarray:
    """Make a field of unit variance whose amplitude falls as frequency to the power ``-slope``."""
    frequency = np.hypot(fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1])).astype(np.float32)
    spectrum = (
        fft.rfft2(rng.standard_normal(shape, np.float32)) * (frequency + 2 / max(shape)) ** -slope
    )
    field = fft.irfft2(spectrum, shape)
    return (field - field.mean()) / field.std()


def weather(shape: tuple[int, int], seed: int = 0, noise: float = 0.001) -> np.ndarray:
    """Make a radiance near one: smooth air masses, cold clouds with sharp edges, and noise."""
    rng = np.random.default_rng(seed)
    air = np.exp(0.08 * random_field(shape, 2.3, rng))
    cloud = np.clip(random_field(shape, 1.7, rng) - 0.6, 0, 1.5) / 1.5
    return (air * (1 - 0.6 * cloud) + noise * rng.standard_normal(shape, np.float32)).astype(
        np.float32
    )


def random_gains(count: int, rms: float = 0.003, seed: int = 0) -> np.ndarray:
    """Draw gains whose mean is exactly one and whose rms error is exactly ``rms``."""
    errors = np.random.default_rng(seed).standard_normal(count)
    return 1 + rms * (errors - errors.mean()) / errors.std()


def gain_error(image: np.ndarray, truth: np.ndarray) -> float:
    """Measure the rms of ``image / truth`` about its mean, which no relative method can know."""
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
        seed: Of the random numbers.
        wander: Size of the walk, relative to that of the levels.
    """
    rng = np.random.default_rng(seed)
    walk = np.cumsum(rng.standard_normal((lines, columns), np.float32), axis=1)
    walk -= walk.mean(axis=1, keepdims=True)
    offsets = rng.standard_normal((lines, 1), np.float32) + wander * walk / walk.std()
    return np.float32(rms) * offsets / offsets.std()


def line_jumps(lines: int, columns: int, size: float, every: int = 50, seed: int = 0) -> np.ndarray:
    """Draw an unstable detector: one line in ``every`` is off on alternate stretches."""
    rng = np.random.default_rng(seed)
    offsets = np.zeros((lines, columns), np.float32)
    for line in range(every // 2, lines, every):
        jumps = np.cumsum(rng.uniform(0.08, 0.3, 13)) * columns
        offsets[line] = size * ((np.searchsorted(jumps, np.arange(columns)) + rng.integers(2)) % 2)
    return offsets
