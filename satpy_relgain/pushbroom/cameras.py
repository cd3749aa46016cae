"""Patterns whose shape across the track is known: the steps between cameras, and a declared smile.

Each pattern f has a shape F[f] by (detector, band), and an unknown size a[f] in each band:

    means = sum over f of F[f] * a[f] + the rest

The sizes are found by generalised least squares, with the covariance that the rest has in each
octave. They are then told from the scene as each octave is.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, ndimage
from scipy.fft import dct

from satpy_relgain.core.numerics import MAD_TO_SIGMA, USUAL_GAIN
from satpy_relgain.pushbroom.response import Response
from satpy_relgain.pushbroom.separate import PROBABLE, Separation, Split

_SIDE = 4  # detectors on either side of a step that show it
_NARROWEST = 32  # detectors of a camera
_MOST_BORDERS = 8  # no instrument has more cameras side by side
_STEADY = 10.0  # times the power of the steps beside it, and of its own change along the track
_HIGHEST_STEP = 3 * USUAL_GAIN  # in the median band; a higher one is a shore


def find_borders(separation: Separation) -> np.ndarray:
    """Find the detectors at which a camera begins: steps that are the same all along the track."""
    means = separation.means
    # The mean after the step less that before it, without the slope on both sides.
    side, slope = np.full(_SIDE, 1 / _SIDE), np.zeros(_SIDE)
    slope[[0, -1]] = np.array([-1, 1]) * _SIDE / (_SIDE - 1) / 2
    kernel = np.concatenate([-side - slope, side - slope])
    steps = ndimage.correlate1d(means.log, kernel, axis=0, mode="nearest")
    seen = steps @ separation.rotation.T
    scenery = ndimage.correlate1d(means.scenery, kernel, axis=1) @ separation.rotation.T

    usual = (MAD_TO_SIGMA * np.median(np.abs(seen), axis=0)) ** 2 + separation.rounding
    power = np.mean(seen**2 / (usual + np.mean(scenery**2, axis=0)), axis=1)
    is_border = power == ndimage.maximum_filter1d(power, 2 * _NARROWEST + 1)
    is_border &= power > _STEADY * np.median(power)
    is_border &= np.median(np.abs(steps), axis=1) < _HIGHEST_STEP
    is_border[:_NARROWEST] = is_border[-_NARROWEST:] = False
    (borders,) = np.nonzero(is_border)
    return np.sort(borders[np.argsort(-power[borders])[:_MOST_BORDERS]])


def step_shapes(borders: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Give the shape (border, detector, band) of the step at each border, with a mean of zero."""
    beyond = np.arange(shape[0]) >= borders[:, None]
    centred = beyond - beyond.mean(axis=1, keepdims=True)
    return np.broadcast_to(centred[..., None], (len(borders), *shape))


def smile_shapes(centres: np.ndarray) -> np.ndarray:
    """Give the shape (1, detector, band) of declared ``centres``, or none if any band has none."""
    centred = centres - centres.mean(axis=0)
    size = np.sqrt(np.mean(centred**2, axis=0))
    if not np.all(size > 0):  # which NaN is not either
        return np.zeros((0, *centres.shape))
    return (centred / size)[None]


def fit_patterns(
    separation: Separation, splits: Sequence[Split], families: Sequence[np.ndarray]
) -> tuple[Response, float]:
    """Fit the patterns together. Give their response, and its highest log-likelihood ratio.

    Args:
        separation: The means, and the priors.
        splits: The covariance of the rest in each octave.
        families: Shapes (pattern, detector, band). Those of one family share their variances.
    """
    shapes, rotation = np.concatenate(families), separation.rotation
    sizes, covariance = _least_squares(separation, splits, shapes)
    bands = len(rotation)
    to_directions = linalg.block_diag(*[rotation] * len(shapes))
    seen, noise = to_directions @ sizes, to_directions @ covariance @ to_directions.T
    own_noise = np.einsum("fifj->fij", noise.reshape(len(shapes), bands, len(shapes), bands))

    variances, evidence = list[np.ndarray](), 0.0
    most = np.where(separation.priors.is_smooth, USUAL_GAIN**2, np.inf)
    for family in families:
        members = slice(len(variances), len(variances) + len(family))
        usual = own_noise[members].mean(axis=0)
        split = separation.split(seen.reshape(-1, bands)[members], usual, np.diag(usual), most)
        variances += [split.variance * (split.evidence > PROBABLE)] * len(family)
        evidence = max(evidence, split.evidence)

    signal = linalg.block_diag(*np.tensordot(variances, separation.instrument, 1))
    weighted = np.linalg.solve(signal + noise, seen).reshape(-1, bands) @ rotation
    parts = np.array(list(map(separation.priors.response, variances, weighted)))
    response = Response(*np.einsum("fpb,fdb->pdb", parts, shapes))
    return response, evidence


def _least_squares(
    separation: Separation, splits: Sequence[Split], shapes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the patterns' sizes by (pattern, band), flattened, and their covariance."""
    count, _, bands = shapes.shape
    cosine_shapes = dct(shapes, axis=1, norm="ortho")
    seen = dct(separation.means.log, axis=0, norm="ortho")
    normal, right = np.zeros((count * bands, count * bands)), np.zeros((count, bands))
    for cosines, split in zip(separation.octaves, splits, strict=True):
        precision = separation.rotation.T @ split.inverse @ separation.rotation
        design = np.hstack(list(cosine_shapes[:, cosines]))
        normal += design.T @ design * np.tile(precision, (count, count))
        right += np.sum(cosine_shapes[:, cosines] * (seen[cosines] @ precision), axis=1)
    # A declared smile may be nothing but steps, so each size has a prior that is far too wide.
    covariance = np.linalg.inv(normal + np.eye(len(normal)))
    return covariance @ right.ravel(), (covariance + covariance.T) / 2
