"""Patterns whose shape across the track is known: the steps between cameras, and a declared smile.

Each pattern f has a shape F[f] by (detector, band), and an unknown size a[f] in each band:

    means = sum over f of F[f] * a[f] + the rest

The sizes are found by generalised least squares, with the covariance that the rest has in each
octave. They are then separated from scene variability by a Wiener filter, as each octave is.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage
from scipy.fft import dct

from satpy_relgain.core.numerics import MAD_TO_SIGMA, ROUNDING_SINGLE, USUAL_GAIN, ratio
from satpy_relgain.pushbroom.response import Response
from satpy_relgain.pushbroom.separate import Separation, Split

_SIDE = 4  # detectors on either side of a step that show it
_NARROWEST = 32  # detectors of a camera
_MOST_BORDERS = 8  # no instrument has more cameras side by side
_SKIPPED = 4  # usual steps between numbers; resampling skips fewer, and MERIS's borders 8
_STEADY = 10.0  # standard deviations of the other steps, and of its own change along the track
_HIGHEST_STEP = 3 * USUAL_GAIN  # in the median band; a higher one is a shore


def find_borders(separation: Separation, splits: Sequence[Split]) -> np.ndarray:
    """Find the detectors at which a camera begins: steps that are the same all along the track.

    Each band's step counts as far as the other bands do not predict it. The covariance for that is
    the one of the third finest octave, whose periods are as long as a step's window.

    Args:
        separation: The mean spectra and their scene variability.
        splits: The model of each octave, from ``Separation.by_octave``.

    Returns:
        The index of each camera's first detector among those fitted, sorted, without the first
        camera's.
    """
    means = separation.means
    # The mean after the step less that before it, without the slope on both sides.
    side, slope = np.full(_SIDE, 1 / _SIDE), np.zeros(_SIDE)
    slope[[0, -1]] = np.array([-1, 1]) * _SIDE / (_SIDE - 1) / 2
    kernel = np.concatenate([-side - slope, side - slope])
    steps = ndimage.correlate1d(means.log, kernel, axis=0, mode="nearest")
    scene_steps = ndimage.correlate1d(means.scene_samples, kernel, axis=1)

    third_finest = splits[min(2, len(splits) - 1)]
    precision = separation.rotation.T @ third_finest.inverse @ separation.rotation
    surprise, of_scene = steps @ precision, np.mean((scene_steps @ precision) ** 2, axis=0)
    usual = (MAD_TO_SIGMA * np.median(np.abs(surprise), axis=0)) ** 2
    power = ratio(surprise**2, np.maximum(usual, of_scene)).max(axis=1)
    is_border = power == ndimage.maximum_filter1d(power, 2 * _NARROWEST + 1)
    is_border &= power > _STEADY**2
    is_border &= np.median(np.abs(steps), axis=1) < _HIGHEST_STEP
    is_border[: 2 * _SIDE] = is_border[-2 * _SIDE :] = False
    (borders,) = np.nonzero(is_border)
    return np.sort(borders[np.argsort(-power[borders])[:_MOST_BORDERS]])


def skipped_borders(detectors: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Find borders where the detector numbers skip, as they do where cameras overlap.

    Args:
        detectors: The numbers of all detectors, sorted.
        seen: A mask of those that are fitted.

    Returns:
        The index of the first detector after each skip, among those ``seen``. Empty if there are
        more skips than an instrument has cameras.

    Examples:
        >>> skipped_borders(np.array([0, 1, 2, 3, 12, 13, 14]), np.ones(7, bool))
        array([4])
    """
    steps = np.diff(detectors)
    (before,) = np.nonzero(steps > _SKIPPED * np.median(steps))
    borders = np.unique(np.cumsum(seen)[before])
    borders = borders[(borders > 0) & (borders < np.count_nonzero(seen))]
    return borders if len(borders) <= _MOST_BORDERS else borders[:0]


def step_shapes(borders: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Make the pattern of a unit step at each border between cameras.

    Cameras that are built alike have the same slope, and so the same step at every border. Levels
    alone would add those steps up to a ramp across the swath. So several steps are detrended.

    Args:
        borders: The index of the first detector after each border.
        shape: The numbers of detectors and of bands.

    Returns:
        The patterns (border, detector, band), with a mean of zero across the track.
    """
    beyond = (np.arange(shape[0]) >= borders[:, None]).astype(float)
    trends = np.vander(np.linspace(-1, 1, shape[0]), min(len(borders), 2))
    centred = beyond - beyond @ trends @ np.linalg.pinv(trends)
    return np.broadcast_to(centred[..., None], (len(borders), *shape))


def smile_shapes(centres: np.ndarray) -> np.ndarray:
    """Make the pattern of the smile that the files declare.

    Args:
        centres: Wavelengths (detector, band), in any unit. NaN or zero where unknown.

    Returns:
        The pattern (1, detector, band), with mean zero and rms one in each band that has a smile.
        Its first axis is empty if no band has one.
    """
    known = np.isfinite(centres) & (centres > 0)
    mean = ratio(np.sum(centres, axis=0, where=known), known.sum(axis=0))
    centred = np.where(known, centres - mean, 0)
    size = np.sqrt(np.mean(centred**2, axis=0))
    size *= size > ROUNDING_SINGLE * mean
    return ratio(centred, size)[None][: int(size.any())]


def fit_patterns(
    separation: Separation, log: np.ndarray, splits: Sequence[Split], shapes: np.ndarray
) -> tuple[Response, Split]:
    """Fit patterns by generalised least squares, and Wiener-filter their sizes.

    The patterns of one call share their variance components.

    Args:
        separation: The scene variability, and the priors.
        log: The log spectra (detector, band) that hold the patterns.
        splits: The covariance of the rest in each octave.
        shapes: The patterns, by (pattern, detector, band).

    Returns:
        The response (detector, band) of all patterns together, and the model of their sizes.
    """
    sizes, covariance = _least_squares(separation, log, splits, shapes)
    seen = sizes @ separation.rotation.T
    noise = separation.rotation @ covariance @ separation.rotation.T
    ground = separation.scene(slice(1, len(log)))
    ground = ground * np.min(np.diag(noise) / ground)  # its share in that noise
    most = np.where(separation.priors.is_smooth, USUAL_GAIN**2, np.inf)
    split = separation.split(seen, noise, np.diag(noise), most, ground)
    parts = separation.priors.response(split.variance, seen @ split.inverse @ separation.rotation)
    return Response(*(np.einsum("fb,fdb->db", part, shapes) for part in parts)), split


def _least_squares(
    separation: Separation, log: np.ndarray, splits: Sequence[Split], shapes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the patterns' sizes (pattern, band), and the covariance (band, band) of a usual one."""
    count, _, bands = shapes.shape
    cosine_shapes, seen = dct(shapes, axis=1, norm="ortho"), dct(log, axis=0, norm="ortho")
    normal, right = np.zeros((count * bands, count * bands)), np.zeros((count, bands))
    for cosines, split in zip(separation.octaves, splits, strict=True):
        precision = separation.rotation.T @ split.inverse @ separation.rotation
        design = np.hstack(list(cosine_shapes[:, cosines]))
        normal += design.T @ design * np.tile(precision, (count, count))
        right += np.sum(cosine_shapes[:, cosines] * (seen[cosines] @ precision), axis=1)
    covariance = np.linalg.inv(normal + np.eye(len(normal)))  # no size is beyond 100 %
    sizes = (covariance @ right.ravel()).reshape(count, bands)
    return sizes, np.einsum("fifj->ij", covariance.reshape(count, bands, count, bands)) / count
