"""Made-up spectra, and spectrometers that are slightly off."""

import numpy as np
from scipy.interpolate import CubicSpline

from satpy_relgain.simulate.scenes import random_field


def landscape(
    bands: int, shape: tuple[int, int], seed: int = 0, noise: float = 0.002
) -> np.ndarray:
    """Make noisy radiances (bands, y, x) of five surfaces, seen through absorption lines.

    The surfaces and the lines are the same for every seed.
    """
    fixed, rng = np.random.default_rng(bands), np.random.default_rng(seed)
    band = np.arange(bands)[:, None]
    phase = band / bands * fixed.uniform(3, 12, 5) + fixed.uniform(0, 6, 5)
    surfaces = 1 + 0.3 * np.sin(phase)
    count = max(bands // 7, 1)
    lines = np.exp(
        -0.5 * ((band - fixed.uniform(0, bands, count)) / fixed.uniform(1.2, 2.5, count)) ** 2
    )
    absorption = (lines @ fixed.uniform(0.1, 0.6, count)).astype(np.float32)
    fields = np.stack([random_field(shape, 1.8, rng) for _ in range(5)])
    cover = np.exp(1.5 * np.tanh(2 * fields))
    cube = np.tensordot(surfaces.astype(np.float32), cover / cover.sum(axis=0), 1)
    air, light = (
        1 + 0.05 * random_field(shape, 2.2, rng),
        100 * np.exp(0.15 * random_field(shape, 1.8, rng)),
    )
    for values, depth in zip(cube, absorption, strict=True):
        values *= (
            light * np.exp(-depth * air) * (1 + noise * rng.standard_normal(shape, np.float32))
        )
    return cube


def shifted(cube: np.ndarray, ids: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Sample each spectrum off its bands' centres, on a cubic spline.

    Args:
        cube: True spectra (bands, y, x).
        ids: Each pixel's spectrometer; broadcasts to (y, x).
        shifts: In channels, by (spectrometer,) or (spectrometer, band).
    """
    band = np.arange(len(cube))
    spline = CubicSpline(band, np.eye(len(cube)))
    ids, result = np.broadcast_to(ids, cube.shape[1:]), np.empty_like(cube)
    for detector, shift in enumerate(shifts):
        rows, columns = np.nonzero(ids == detector)
        result[:, rows, columns] = spline(band + shift).astype(cube.dtype) @ cube[:, rows, columns]
    return result


def spectral_error(cube: np.ndarray, truth: np.ndarray) -> float:
    """Measure the rms difference from the truth, relative to the truth's rms."""
    return float(
        np.sqrt(
            np.nanmean((np.asarray(cube, float) - truth) ** 2)
            / np.nanmean(np.asarray(truth, float) ** 2)
        )
    )
