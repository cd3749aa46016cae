"""Turn a block of a cube into sums."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from satpy_relgain.errors import check_numbers
from satpy_relgain.layout.base import known_ids
from satpy_relgain.srf.apply import is_filled
from satpy_relgain.srf.pairs import distinct_pairs, find_pairs
from satpy_relgain.srf.sums import HELD_OUT_GROUPS, SpectralSums, tap_major

WIDEST_WINDOW, _NARROW_WINDOW = 11, 5
_FEW, _MANY = 3, 32  # spectrometers up to which the full matrix, and the widest window, have data
_MOST_FULL_BANDS = 512
_MOST_MISSING = 0.5  # of a spectrum's bands
_BRIGHTEST, _DARKEST = 50, -5  # times the usual value
_SAMPLED_SPECTRA = 300
_CACHED = 2**17  # values that stay in the processor's cache
_LEAST_BATCH, _HOLED_BATCH = 64, 4096  # spectra at a time


class Extent(NamedTuple):
    """The bands that windows ``reach`` on each side, and whether ``whole`` matrices are kept."""

    reach: int
    whole: bool

    @classmethod
    def of(cls, detectors: int, bands: int, window: int | None) -> "Extent":
        """Choose what is summed, and refuse sums that would not fit the memory."""
        usual = WIDEST_WINDOW if detectors <= _MANY else _NARROW_WINDOW
        reach = min((window or usual) // 2, bands - 1)
        _check_size(detectors, bands, reach)
        return cls(reach, window is None and detectors <= _FEW and bands <= _MOST_FULL_BANDS)


def _check_size(pairs: int, bands: int, reach: int) -> None:
    diagonals = 2 * (2 * reach + 1) + 1  # of mm, dm and dd
    cure = "Use a smaller window, or fewer bands at a time."
    check_numbers(HELD_OUT_GROUPS * pairs * bands * diagonals, "The sums", cure)


def sum_block(values: np.ndarray, ids: np.ndarray, owned: int, extent: Extent) -> SpectralSums:
    """Sum a block (band, y, x) as one group. Rows from ``owned`` on only serve as partners."""
    bands = len(values)
    spectra = np.ascontiguousarray(values.reshape(bands, -1).T)
    ids = np.broadcast_to(ids, values.shape[1:])
    missing = ~np.isfinite(spectra) | _far_off(spectra)
    usable = (missing.mean(axis=1) <= _MOST_MISSING) & ~is_filled(spectra.T)
    if missing.any():
        spectra = _filled(spectra, missing, usable)
    first, second, weight = find_pairs(spectra, ids, usable.reshape(ids.shape), owned)
    pairs, pair = distinct_pairs(ids.ravel()[first], ids.ravel()[second])
    _check_size(len(pairs), bands, extent.reach)

    mm, dm = tap_major((2, len(pairs), bands, 2 * extent.reach + 1))
    dd = np.zeros((len(pairs), bands))
    valid = np.zeros(bands)
    whole_bands = bands if extent.whole else 0
    whole = np.zeros((len(pairs), 2, whole_bands, whole_bands))
    order = np.argsort(pair, kind="stable")
    batch = max(_CACHED // bands, _LEAST_BATCH)
    for start in range(0, len(order), batch):
        chosen = order[start : start + batch]
        a = spectra[first[chosen]].astype(float)
        b = spectra[second[chosen]].astype(float)
        known = ~(missing[first[chosen]] | missing[second[chosen]])
        mean, difference = (a + b) / 2, (b - a) * known
        valid += known.sum(axis=0)
        slots = slice(pair[chosen[0]], pair[chosen[-1]] + 1)
        places = pair[chosen] - slots.start, np.arange(len(chosen))
        adder = sparse.csr_array((weight[chosen], places))
        dd[slots] += adder @ difference**2
        if extent.whole:
            _add_matrices(whole[slots], adder, mean, difference)
        else:
            _add_diagonals(mm[slots], adder, mean, mean, first_lag=0)
            _add_diagonals(dm[slots], adder, difference, mean, first_lag=-extent.reach)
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


def _far_off(spectra: np.ndarray) -> np.ndarray:
    """Mark the values that are many times larger than both their band and all bands usually are."""
    sample = spectra[:: max(len(spectra) // _SAMPLED_SPECTRA, 1)]
    sample = np.abs(np.nan_to_num(sample, posinf=0, neginf=0))
    sample = sample[sample.any(axis=1)]
    if not len(sample):
        return np.zeros(spectra.shape, bool)
    usual = np.median(sample, axis=0)
    usual = np.maximum(usual, usual.mean())
    return (spectra > _BRIGHTEST * usual) | (spectra < _DARKEST * usual)


def _filled(spectra: np.ndarray, missing: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Fill holes from the nearest bands, so that one missing value does not cost a spectrum."""
    filled = np.where(missing, 0, spectra)
    holed = np.flatnonzero(usable & missing.any(axis=1))
    bands = spectra.shape[1]
    band = np.arange(bands, dtype=np.int16)
    for start in range(0, len(holed), _HOLED_BATCH):
        rows = holed[start : start + _HOLED_BATCH]
        below = np.maximum.accumulate(np.where(missing[rows], -1, band), axis=1)
        backward = np.where(missing[rows], bands, band)[:, ::-1]
        above = np.minimum.accumulate(backward, axis=1)[:, ::-1]
        below = np.where(below < 0, above, below)
        above = np.where(above == bands, below, above)
        filled[rows] = (filled[rows[:, None], below] + filled[rows[:, None], above]) / 2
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
