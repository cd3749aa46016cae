"""Synthetic spectra, and spectrometers whose bands are shifted."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d

from satpy_relgain.simulate.scenes import random_field

FINE, MARGIN = 7, 4  # samples of the light in a channel, and channels beyond either end
_BAND_SIGMA = 0.467  # channels: a full width at half maximum of 1.1


def landscape(
    bands: int, shape: tuple[int, int], seed: int = 0, noise: float = 0.002
) -> np.ndarray:
    """Make noisy radiances (bands, y, x) of five surfaces, seen through absorption lines.

    The surfaces and the lines are the same for every seed.

    Args:
        bands: The number of bands.
        shape: Rows and columns.
        seed: The seed of the surface cover, the air mass, the light and the noise.
        noise: The standard deviation of the noise, relative to the radiance.

    Returns:
        The radiances (bands, y, x), in arbitrary units of the order of 100.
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


def daylight(bands: int) -> np.ndarray:
    """Make up the light on a fine grid, with lines that the bands undersample."""
    rng, position = np.random.default_rng(bands), _fine_grid(bands)
    count = max(bands // 5, 1)
    distance = (position[:, None] - rng.uniform(0, bands, count)) / rng.uniform(0.1, 0.8, count)
    return np.exp(-np.exp(-0.5 * distance**2) @ rng.uniform(0.05, 0.8, count) - position / bands)


def _fine_grid(bands: int) -> np.ndarray:
    """Give the fine samples' places in channels. They reach ``MARGIN`` beyond the end bands."""
    return np.arange(-MARGIN * FINE, (bands - 1 + MARGIN) * FINE + 1) / FINE


def observed(
    ground: np.ndarray, ids: np.ndarray, shifts: np.ndarray, light: np.ndarray | None = None
) -> np.ndarray:
    """Weigh a fine spectrum, the light times the ground's, with each spectrometer's Gaussian bands.

    That is how an instrument sees a shift. ``shifted`` only interpolates between the bands, and so
    lacks the effect of undersampled lines.

    Args:
        ground: Any cube (bands, y, x). Its contrast to its mean spectrum, smoothed, is the ground.
        ids: Each pixel's spectrometer; broadcasts to (y, x).
        shifts: In channels, by (spectrometer,) or (spectrometer, band).
        light: On the grid of ``daylight``, which is the default.

    Returns:
        The measured cube, with the shape and type of ``ground``.
    """
    band, position = np.arange(len(ground)), _fine_grid(len(ground))
    light = daylight(len(ground)) if light is None else light
    smooth = gaussian_filter1d(np.diag(1 / ground.mean(axis=(1, 2))), 1, axis=0, mode="nearest")
    spline = CubicSpline(band, smooth, bc_type="natural")
    to_fine = light[:, None] * spline(position.clip(0, band[-1]))

    ids, result = np.broadcast_to(ids, ground.shape[1:]), np.empty_like(ground)
    for detector, shift in enumerate(shifts):
        response = np.exp(-0.5 * ((position - (band + shift)[:, None]) / _BAND_SIGMA) ** 2)
        matrix = response / response.sum(axis=1, keepdims=True) @ to_fine
        rows, columns = np.nonzero(ids == detector)
        result[:, rows, columns] = matrix.astype(ground.dtype) @ ground[:, rows, columns]
    return result


def shifted(cube: np.ndarray, ids: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Sample each spectrum off its bands' centres, on a cubic spline.

    Args:
        cube: True spectra (bands, y, x).
        ids: Each pixel's spectrometer; broadcasts to (y, x).
        shifts: In channels, by (spectrometer,) or (spectrometer, band).

    Returns:
        The shifted spectra, with the shape and type of ``cube``.
    """
    band = np.arange(len(cube))
    spline = CubicSpline(band, np.eye(len(cube)))
    ids, result = np.broadcast_to(ids, cube.shape[1:]), np.empty_like(cube)
    for detector, shift in enumerate(shifts):
        rows, columns = np.nonzero(ids == detector)
        result[:, rows, columns] = spline(band + shift).astype(cube.dtype) @ cube[:, rows, columns]
    return result


def spectral_error(cube: np.ndarray, truth: np.ndarray) -> float:
    """Measure the relative error of a cube. NaN is ignored.

    Args:
        cube: The measured or corrected spectra.
        truth: The true spectra, in the same shape.

    Returns:
        The rms of their difference, over the rms of the truth.
    """
    error_power = np.nanmean((np.asarray(cube, float) - truth) ** 2)
    true_power = np.nanmean(np.asarray(truth, float) ** 2)
    return float(np.sqrt(error_power / true_power))
