"""Pair each spectrum with its neighbours from other spectrometers, and weigh them by flatness."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from satpy_relgain.core.numerics import TINY
from satpy_relgain.layout.base import NO_DETECTOR

_BROAD_BANDS = 10  # the weights see spectra this coarse, in which a shift hardly shows
_LEAST_BROAD = 8  # bands in one of those
_FLOOR = 1e-3  # relative difference below which no pair counts as flatter
_TEXTURE, _BRIGHTNESS, _SHAPE = 0.1, 0.3, 10  # how much each kind of difference counts
_MOST_SWAY = 30.0  # times that of the usual pair, so that no small region decides
_ENOUGH = 300  # pairs of the same two spectrometers in a block that show their own difference
_PASSES = 3
_ID_BITS = 32


class Pairs(NamedTuple):
    """The flat indices of each pair's pixels, with the lower id ``first``, and its ``weight``."""

    first: np.ndarray
    second: np.ndarray
    weight: np.ndarray


def distinct_pairs(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """List the distinct pairs (pairs, 2) of ids, and give each of the given pairs its place."""
    key = first.astype(np.int64) << _ID_BITS | second
    keys, place = np.unique(key.ravel(), return_inverse=True)
    return np.stack(np.divmod(keys, 1 << _ID_BITS), axis=1), place


def find_pairs(spectra: np.ndarray, ids: np.ndarray, usable: np.ndarray, owned: int) -> Pairs:
    """Pair the pixels of a block along both axes.

    Args:
        spectra: By (pixel, band).
        ids: Each pixel's spectrometer, (y, x).
        usable: A flag for each pixel, (y, x).
        owned: Rows from here on only serve as partners for those above.
    """
    broad = _broad(spectra).reshape(*ids.shape, -1)
    usable = usable & (ids != NO_DETECTOR) & broad.any(axis=2)
    broad[~usable] = np.nan
    arrays = np.arange(ids.size).reshape(ids.shape), ids, usable, broad
    down = _pairs_down(*arrays)
    along = _pairs_down(*(array[:owned].swapaxes(0, 1) for array in arrays))
    return Pairs(*map(np.concatenate, zip(down, along, strict=True)))


def _broad(spectra: np.ndarray) -> np.ndarray:
    """Average the spectra under a few overlapping triangles."""
    bands = spectra.shape[1]
    count = int(np.clip(bands // _LEAST_BROAD, 2, _BROAD_BANDS))
    position = np.linspace(-1, count, bands + 2)[1:-1, None]
    triangles = np.maximum(1 - np.abs(position - np.arange(count)), 0)
    return (spectra @ triangles.astype(spectra.dtype)).astype(float)


def _pairs_down(pixel: np.ndarray, ids: np.ndarray, usable: np.ndarray, broad: np.ndarray) -> Pairs:
    paired = usable[:-1] & usable[1:] & (ids[:-1] != ids[1:])
    if not paired.any():
        return Pairs(np.zeros(0, int), np.zeros(0, int), np.zeros(0))
    weight = _weights(broad, ids)
    paired &= np.isfinite(weight)
    rising = ids[:-1] < ids[1:]
    first = np.where(rising, pixel[:-1], pixel[1:])
    second = np.where(rising, pixel[1:], pixel[:-1])
    return Pairs(first[paired], second[paired], weight[paired])


def _weights(broad: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """Weigh pairs along the first axis: 1 / (texture along the second + unlikeness of the two).

    A weight that saw the spectrometers' own difference would favour pairs in which the scene
    cancels it. So that difference is taken out where there are pairs enough to know it.
    """
    steps = np.sum(np.diff(broad, axis=1) ** 2, axis=2)
    steps = np.pad(steps, ((0, 0), (1, 1)), constant_values=np.nan)
    texture = np.nan_to_num(np.fmax(steps[:, :-1], steps[:, 1:]))
    mean = (broad[:-1] + broad[1:]) / 2
    sign = np.where(ids[:-1] < ids[1:], 1, -1)[..., None]
    difference = sign * (broad[1:] - broad[:-1])
    power = np.sum(mean**2, axis=2)
    roughness = _TEXTURE * (texture[:-1] + texture[1:]) + _FLOOR**2 * power
    weight = 1 / (roughness + _unlikeness(difference, mean, power))

    _, kind = distinct_pairs(np.minimum(ids[:-1], ids[1:]), np.maximum(ids[:-1], ids[1:]))
    is_known = np.bincount(kind) >= _ENOUGH
    for _ in range(_PASSES if is_known.any() else 0):
        own = _relative_differences(difference, mean, weight, kind) * is_known[:, None]
        left = difference - own[kind].reshape(mean.shape) * mean
        weight = 1 / (roughness + _unlikeness(left, mean, power))

    sway = weight * power
    sway = sway[np.isfinite(sway) & (ids[:-1] != ids[1:])]
    return np.minimum(weight, _MOST_SWAY * np.median(sway) / power) if sway.size else weight


def _relative_differences(
    difference: np.ndarray, mean: np.ndarray, weight: np.ndarray, kind: np.ndarray
) -> np.ndarray:
    """Give each kind of pair sum(w * m * d) / sum(w * m * m), in each broad band."""
    adder = sparse.csr_array((np.nan_to_num(weight).ravel(), (kind, np.arange(len(kind)))))
    wmd = adder @ np.nan_to_num(mean * difference).reshape(len(kind), -1)
    wmm = adder @ np.nan_to_num(mean * mean).reshape(len(kind), -1)
    return wmd / (wmm + TINY)


def _unlikeness(difference: np.ndarray, mean: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Score differences, those of shape far above those of brightness."""
    squares = np.sum(difference**2, axis=2)
    of_brightness = np.sum(difference * mean, axis=2) ** 2 / power
    return _BRIGHTNESS * squares + _SHAPE * np.maximum(squares - of_brightness, 0)
