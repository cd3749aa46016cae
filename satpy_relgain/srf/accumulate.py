"""Turn a block of a cube into sums, over weighted pairs of neighbouring spectra.

``core/pairs.py`` has the method of the weights. This module gives it the variance of a pair of
spectra, and the gains that are fitted to their differences.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from satpy_relgain.core.numerics import TILE, TINY, nearest_known
from satpy_relgain.core.pairs import LeverageCap, distinct_pairs, reweighted
from satpy_relgain.errors import check_numbers
from satpy_relgain.geometry.ids import NO_DETECTOR, known_ids
from satpy_relgain.geometry.screening import without_far_values
from satpy_relgain.srf.matrices import is_filled
from satpy_relgain.srf.sums import HELD_OUT_GROUPS, NOISE_FLOOR, SpectralSums, tap_major

_BROAD_BANDS = 10  # the weights see spectra this coarse, in which a shift hardly shows
_BANDS_PER_BROAD = 9  # bands averaged into a broad one; about a kernel's width, to hide a shift
_TEXTURE, _BRIGHTNESS, _SHAPE = 0.1, 0.3, 10  # factors on the three terms of a pair's variance
_LEVERAGE_CAP = LeverageCap(quantile=0.5, times=30.0)  # wide, as smooth ground is the best data
_ENOUGH = 300  # pairs of two spectrometers in a block, from which their difference is estimated
_ABOVE_ANY_ID = -NO_DETECTOR

WIDEST_WINDOW, _NARROW_WINDOW = 11, 5  # bands in a kernel; many spectrometers have few pairs each
_FEW, _MANY = 3, 32  # spectrometers up to which the full matrix, and the widest window, have data
_MOST_BANDS_FULL = 512  # for the full matrix, whose sums grow with the square of the bands


class Pairs(NamedTuple):
    """The flat indices of each pair's pixels, with the lower id ``first``, and its ``weight``."""

    first: np.ndarray
    second: np.ndarray
    weight: np.ndarray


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
    count = int(np.clip(bands // _BANDS_PER_BROAD, 2, _BROAD_BANDS))
    position = np.linspace(-1, count, bands + 2)[1:-1, None]
    triangles = np.maximum(1 - np.abs(position - np.arange(count)), 0)
    return (spectra @ triangles.astype(spectra.dtype)).astype(float)


def _pairs_down(pixel: np.ndarray, ids: np.ndarray, usable: np.ndarray, broad: np.ndarray) -> Pairs:
    paired = usable[:-1] & usable[1:]
    paired &= ids[:-1] != ids[1:]
    if not paired.any():
        return Pairs(np.zeros(0, int), np.zeros(0, int), np.zeros(0))
    weight = _weights(broad, ids)
    paired &= np.isfinite(weight)
    rising = ids[:-1] < ids[1:]
    first = np.where(rising, pixel[:-1], pixel[1:])
    second = np.where(rising, pixel[1:], pixel[:-1])
    return Pairs(first[paired], second[paired], weight[paired])


def _weights(broad: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """Weight the pairs along the first axis by the inverse of their scene variability.

    That is the texture along the second axis, plus the dissimilarity of the two spectra. Where two
    spectrometers have enough pairs, their own difference is removed from it first.
    """
    steps = np.sum(np.diff(broad, axis=1) ** 2, axis=2)
    steps = np.pad(steps, ((0, 0), (1, 1)), constant_values=np.nan)
    texture = np.nan_to_num(np.fmax(steps[:, :-1], steps[:, 1:]))
    mean = (broad[:-1] + broad[1:]) / 2
    sign = np.where(ids[:-1] < ids[1:], 1, -1)[..., None]
    difference = sign * (broad[1:] - broad[:-1])
    power = np.sum(mean**2, axis=2)
    roughness = _TEXTURE * (texture[:-1] + texture[1:])
    roughness += _BRIGHTNESS * NOISE_FLOOR**2 * power

    ends = ids[:-1], ids[1:]
    kind = distinct_pairs(np.minimum(*ends), np.maximum(*ends), _ABOVE_ANY_ID)[1].ravel()
    is_known = np.bincount(kind) >= _ENOUGH

    def residual_of(weight: np.ndarray) -> np.ndarray:
        own = _relative_differences(difference, mean, weight, kind) * is_known[:, None]
        return difference - own[kind].reshape(mean.shape) * mean

    def weights_of(residual: np.ndarray) -> np.ndarray:
        return 1 / (roughness + _dissimilarity(residual, mean, power))

    weight = weights_of(difference)
    if is_known.any():
        weight, _ = reweighted(weight, residual_of, weights_of)
    _LEVERAGE_CAP.apply(weight, ids[:-1] != ids[1:], power)
    return weight


def _relative_differences(
    difference: np.ndarray, mean: np.ndarray, weight: np.ndarray, kind: np.ndarray
) -> np.ndarray:
    """Give each kind of pair sum(w * m * d) / sum(w * m * m), in each broad band."""
    adder = sparse.csr_array((np.nan_to_num(weight).ravel(), (kind, np.arange(len(kind)))))
    wmd = adder @ np.nan_to_num(mean * difference).reshape(len(kind), -1)
    wmm = adder @ np.nan_to_num(mean * mean).reshape(len(kind), -1)
    return wmd / (wmm + TINY)


def _dissimilarity(difference: np.ndarray, mean: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Measure dissimilarity, with far more weight on spectral shape than on brightness."""
    squares = np.sum(difference**2, axis=2)
    of_brightness = np.sum(difference * mean, axis=2) ** 2 / power
    return _BRIGHTNESS * squares + _SHAPE * np.maximum(squares - of_brightness, 0)


class Extent(NamedTuple):
    """The bands that windows ``reach`` on each side, and whether ``whole`` matrices are kept."""

    reach: int
    whole: bool

    @classmethod
    def of(cls, detectors: int, bands: int, window: int | None) -> "Extent":
        """Choose which products of bands are summed.

        Args:
            detectors: The number of spectrometers.
            bands: The number of bands.
            window: The most bands that a kernel may span, or None for the default.

        Returns:
            The extent. Full matrices are kept only for a few spectrometers, without a ``window``.

        Raises:
            RelgainError: If the sums would not fit the memory.
        """
        usual = WIDEST_WINDOW if detectors <= _MANY else _NARROW_WINDOW
        reach = min((window or usual) // 2, bands - 1)
        _check_size(detectors, bands, reach)
        return cls(reach, window is None and detectors <= _FEW and bands <= _MOST_BANDS_FULL)


def _check_size(pairs: int, bands: int, reach: int) -> None:
    diagonals = 2 * (2 * reach + 1) + 1  # of mm, dm and dd
    cure = "Use a smaller window, or fewer bands at a time."
    check_numbers(HELD_OUT_GROUPS * pairs * bands * diagonals, "The sums", cure)


def sum_block(values: np.ndarray, ids: np.ndarray, owned: int, extent: Extent) -> SpectralSums:
    """Sum the weighted products of neighbouring spectra in one block of a cube.

    Args:
        values: Radiance (band, y, x), NaN where it is missing.
        ids: Each pixel's spectrometer. They broadcast to (y, x).
        owned: The rows that belong to the block. Later ones only serve as partners.
        extent: Which products of bands are summed.

    Returns:
        The sums, with a group axis of length one.
    """
    bands = len(values)
    spectra = np.ascontiguousarray(values.reshape(bands, -1).T)
    ids = np.broadcast_to(ids, values.shape[1:])
    missing = ~np.isfinite(without_far_values(spectra))
    usable = (missing.sum(axis=1) <= bands / 2) & ~is_filled(spectra.T)
    if missing.any():
        spectra = _filled(spectra, missing, usable)
    first, second, weight = find_pairs(spectra, ids, usable.reshape(ids.shape), owned)
    pairs, pair = distinct_pairs(ids.ravel()[first], ids.ravel()[second], _ABOVE_ANY_ID)
    _check_size(len(pairs), bands, extent.reach)

    mm, dm = tap_major((2, len(pairs), bands, 2 * extent.reach + 1))
    dd = np.zeros((len(pairs), bands))
    valid = np.zeros(bands)
    whole_bands = bands if extent.whole else 0
    whole = np.zeros((len(pairs), 2, whole_bands, whole_bands))
    order = np.argsort(pair, kind="stable")
    batch = TILE // bands
    for start in range(0, len(order), batch):
        chosen = order[start : start + batch]
        a = spectra[first[chosen]].astype(float)
        b = spectra[second[chosen]].astype(float)
        known = ~(missing[first[chosen]] | missing[second[chosen]])
        mean, difference = (a + b) / 2, (b - a) * known
        valid += known.sum(axis=0)
        bin_indices = slice(pair[chosen[0]], pair[chosen[-1]] + 1)
        places = pair[chosen] - bin_indices.start, np.arange(len(chosen))
        adder = sparse.csr_array((weight[chosen], places))
        dd[bin_indices] += adder @ difference**2
        if extent.whole:
            _add_matrices(whole[bin_indices], adder, mean, difference)
        else:
            _add_diagonals(mm[bin_indices], adder, mean, mean, first_lag=0)
            _add_diagonals(dm[bin_indices], adder, difference, mean, first_lag=-extent.reach)
    if extent.whole:
        _copy_diagonals(mm, whole[:, 0], first_lag=0)
        _copy_diagonals(dm, whole[:, 1], first_lag=-extent.reach)
    return SpectralSums(
        detectors=known_ids(ids),
        pairs=pairs,
        count=np.bincount(pair, minlength=len(pairs)).astype(float)[None],
        valid=valid,
        mm=mm[None],
        dm=dm[None],
        dd=dd[None, ..., None],
        whole=whole[None],
    )


def _filled(spectra: np.ndarray, missing: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Fill holes from the nearest bands, so that one missing value does not cost a spectrum."""
    filled = np.where(missing, 0, spectra)
    holed = np.flatnonzero(usable & missing.any(axis=1))
    batch = TILE // spectra.shape[1]
    for start in range(0, len(holed), batch):
        rows = holed[start : start + batch]
        below, above = nearest_known(missing[rows])
        pixel = rows[:, None]
        filled[rows] = (filled[pixel, below] + filled[pixel, above]) / 2
    return filled


def _lagged(bands: int, lag: int) -> tuple[slice, slice]:
    """Give the bands b and b + lag for which both exist."""
    count = max(bands - abs(lag), 0)
    own, other = max(-lag, 0), max(lag, 0)
    return slice(own, own + count), slice(other, other + count)


def _add_diagonals(
    total: np.ndarray, adder: sparse.csr_array, left: np.ndarray, right: np.ndarray, first_lag: int
) -> None:
    """Add the weighted products left[b] * right[b + lag] to sums by (pair, band, diagonal)."""
    _, bands, size = total.shape
    for diagonal in range(size):
        own, other = _lagged(bands, first_lag + diagonal)
        total[:, own, diagonal] += adder @ (left[:, own] * right[:, other])


def _add_matrices(
    whole: np.ndarray, adder: sparse.csr_array, mean: np.ndarray, difference: np.ndarray
) -> None:
    roots = np.sqrt(adder.toarray())[..., None]
    for (mm, dm), root in zip(whole, roots, strict=True):
        scaled = mean * root
        mm += scaled.T @ scaled
        dm += (difference * root).astype(np.float32).T @ scaled.astype(np.float32)


def _copy_diagonals(total: np.ndarray, matrices: np.ndarray, first_lag: int) -> None:
    _, bands, size = total.shape
    for diagonal in range(size):
        lag = first_lag + diagonal
        own, _ = _lagged(bands, lag)
        total[:, own, diagonal] = np.diagonal(matrices, lag, axis1=1, axis2=2)
