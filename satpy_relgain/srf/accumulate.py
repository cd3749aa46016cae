"""Pair each spectrum with its neighbours from other spectrometers, weigh the pairs by flatness, and sum them."""

import numpy as np
from scipy import sparse

from satpy_relgain.layout.detectors import NO_DETECTOR, known_ids
from satpy_relgain.limits import check_numbers
from satpy_relgain.srf.apply import is_filled
from satpy_relgain.srf.sums import GROUPS, SpectralSums, tap_major

WIDEST_WINDOW = 11
_FEW, _MANY = 3, 32  # spectrometers up to which the full matrix, and the widest window, have enough data
_BROAD_BANDS = 10  # the weights see spectra this coarse, in which a shift hardly shows
_FLOOR = 1e-3  # relative difference below which no pair counts as flatter
_BRIGHTEST = 50  # times the usual value
_MOST_SWAY = 30.0  # times that of the usual pair, so that no small region decides
_ENOUGH = 300  # pairs of the same two spectrometers in a block that show their own difference
_CHUNK = 2**17  # values that stay in the processor's cache


def plan_sums(detectors: int, bands: int, window: int | None) -> tuple[int, bool]:
    """Choose how far windows reach, and whether the full matrices are kept."""
    reach = min((window or (WIDEST_WINDOW if detectors <= _MANY else 5)) // 2, bands - 1)
    check_size(detectors, bands, reach)
    return reach, window is None and detectors <= _FEW and bands <= 512


def check_size(pairs: int, bands: int, reach: int) -> None:
    """Refuse sums that would not fit the memory."""
    check_numbers(
        GROUPS * pairs * bands * (4 * reach + 3), "The sums", "Use a smaller window, or fewer bands at a time."
    )


def sum_block(values: np.ndarray, ids: np.ndarray, owned: int, reach: int, whole: bool) -> SpectralSums:
    """Sum a block (band, y, x), as one group. Rows from ``owned`` on only serve as partners for those above."""
    bands = len(values)
    spectra = np.ascontiguousarray(values.reshape(bands, -1).T)
    ids = np.broadcast_to(ids, values.shape[1:])
    missing = ~np.isfinite(spectra) | _far_off(spectra)
    usable = (missing.mean(axis=1) <= 0.5) & ~is_filled(spectra.T)
    if missing.any():
        spectra = _filled(spectra, missing, usable)
    first, second, weight = _pairs(_broad(spectra).reshape(*ids.shape, -1), ids, usable.reshape(ids.shape), owned)
    keys, pair = np.unique(ids.ravel()[first].astype(np.int64) << 32 | ids.ravel()[second], return_inverse=True)
    check_size(len(keys), bands, reach)
    mm, dm = tap_major((2, len(keys), bands, 2 * reach + 1))
    dd, valid, full = np.zeros((len(keys), bands, 1)), np.zeros(bands), np.zeros((len(keys), 2, *[bands * whole] * 2))
    order, step = np.argsort(pair, kind="stable"), max(_CHUNK // bands, 64)
    for chosen in (order[start : start + step] for start in range(0, len(order), step)):
        a, b = spectra[first[chosen]].astype(float), spectra[second[chosen]].astype(float)
        known = ~(missing[first[chosen]] | missing[second[chosen]])
        mean, difference = (a + b) / 2, (b - a) * known
        valid += known.sum(axis=0)
        slots = slice(pair[chosen[0]], pair[chosen[-1]] + 1)
        adder = sparse.csr_array((weight[chosen], (pair[chosen] - slots.start, np.arange(len(chosen)))))
        dd[slots, :, 0] += adder @ difference**2
        if whole:
            for total, root in zip(full[slots], np.sqrt(adder.toarray())[..., None], strict=True):
                scaled = mean * root
                total[0] += scaled.T @ scaled
                total[1] += (difference * root).astype(np.float32).T @ scaled.astype(np.float32)
        else:
            _add_diagonals(mm[slots], dm[slots], adder, mean, difference)
    if whole:
        _take_diagonals(mm, dm, full)
    pairs = np.stack([keys >> 32, keys & 0xFFFFFFFF], axis=1)
    count = np.bincount(pair, minlength=len(keys)).astype(float)
    return SpectralSums(known_ids(ids), pairs, count[None], valid, mm[None], dm[None], dd[None], full[None])


def _far_off(spectra: np.ndarray) -> np.ndarray:
    """Mark the values that are many times larger than their band and than the spectra as a whole usually are."""
    sample = np.abs(np.nan_to_num(spectra[:: max(len(spectra) // 300, 1)], posinf=0, neginf=0))
    sample = sample[sample.any(axis=1)]
    if not len(sample):
        return np.zeros(spectra.shape, bool)
    usual = np.median(sample, axis=0)
    usual = np.maximum(usual, usual.mean())
    return (spectra > _BRIGHTEST * usual) | (spectra < -_BRIGHTEST / 10 * usual)


def _lagged(bands: int, lag: int) -> tuple[slice, slice]:
    """Give the bands b and b + lag for which both exist."""
    count = max(bands - abs(lag), 0)
    return slice(max(-lag, 0), max(-lag, 0) + count), slice(max(lag, 0), max(lag, 0) + count)


def _add_diagonals(
    mm: np.ndarray, dm: np.ndarray, adder: sparse.csr_array, mean: np.ndarray, difference: np.ndarray
) -> None:
    bands, size = mm.shape[1:]
    for diagonal in range(size):
        for total, left, lag in ((mm, mean, diagonal), (dm, difference, diagonal - size // 2)):
            own, other = _lagged(bands, lag)
            total[:, own, diagonal] += adder @ (left[:, own] * mean[:, other])


def _take_diagonals(mm: np.ndarray, dm: np.ndarray, full: np.ndarray) -> None:
    bands, size = mm.shape[1:]
    for diagonal in range(size):
        for which, (total, lag) in enumerate(((mm, diagonal), (dm, diagonal - size // 2))):
            total[:, _lagged(bands, lag)[0], diagonal] = np.diagonal(full[:, which], lag, 1, 2)


def _filled(spectra: np.ndarray, missing: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Fill holes from the nearest bands, so that one missing value does not cost a whole spectrum."""
    filled = np.where(missing, 0, spectra)
    holed = np.flatnonzero(usable & missing.any(axis=1))
    band = np.arange(spectra.shape[1], dtype=np.int16)
    for rows in (holed[start : start + 4096] for start in range(0, len(holed), 4096)):
        below = np.maximum.accumulate(np.where(missing[rows], -1, band), axis=1)
        above = np.minimum.accumulate(np.where(missing[rows], len(band), band)[:, ::-1], axis=1)[:, ::-1]
        below, above = np.where(below < 0, above, below), np.where(above == len(band), below, above)
        filled[rows] = (filled[rows[:, None], below] + filled[rows[:, None], above]) / 2
    return filled


def _broad(spectra: np.ndarray) -> np.ndarray:
    """Average the spectra under a few overlapping triangles."""
    bands = spectra.shape[1]
    count = int(np.clip(bands // 8, 2, _BROAD_BANDS))
    triangles = np.maximum(1 - np.abs(np.linspace(-1, count, bands + 2)[1:-1, None] - np.arange(count)), 0)
    return (spectra @ triangles.astype(spectra.dtype)).astype(float)


def _pairs(broad: np.ndarray, ids: np.ndarray, usable: np.ndarray, owned: int) -> tuple[np.ndarray, ...]:
    """List the pixels of each pair, the lower id first, and its weight. Neighbours count along both axes."""
    index = np.arange(ids.size).reshape(ids.shape)
    usable = usable & (ids != NO_DETECTOR) & broad.any(axis=2)
    broad = np.where(usable[..., None], broad, np.nan)
    found = []
    for axes, rows in (((0, 1), slice(None)), ((1, 0), slice(owned))):
        pixel, who, good = (array[rows].transpose(axes) for array in (index, ids, usable))
        paired = good[:-1] & good[1:] & (who[:-1] != who[1:])
        if paired.any():
            weight = _weights(broad[rows].transpose(*axes, 2), who)
            paired &= np.isfinite(weight)
            rising = who[:-1] < who[1:]
            ends = np.where(rising, pixel[:-1], pixel[1:]), np.where(rising, pixel[1:], pixel[:-1])
            found.append((ends[0][paired], ends[1][paired], weight[paired]))
    return tuple(map(np.concatenate, zip(*found, strict=True))) if found else (index[:0, 0], index[:0, 0], np.zeros(0))


def _weights(broad: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """Weigh pairs along the first axis by the flatness along the second, and by how alike the neighbours are.

    A weight that saw the spectrometers' own difference would favour pairs in which the scene cancels it. So that
    difference is taken out where there are pairs enough to know it.
    """
    steps = np.pad(np.sum(np.diff(broad, axis=1) ** 2, axis=2), ((0, 0), (1, 1)), constant_values=np.nan)
    texture = np.nan_to_num(np.fmax(steps[:, :-1], steps[:, 1:]))
    mean, difference = (broad[:-1] + broad[1:]) / 2, broad[1:] - broad[:-1]
    power = np.sum(mean**2, axis=2)
    flatness = 0.1 * (texture[:-1] + texture[1:]) + _FLOOR**2 * power
    weight = 1 / (flatness + _unlikeness(difference, mean, power))
    keys = np.minimum(ids[:-1], ids[1:]).astype(np.int64) << 32 | np.maximum(ids[:-1], ids[1:])
    _, pair, count = np.unique(keys.ravel(), return_inverse=True, return_counts=True)
    sign = np.where(ids[:-1] < ids[1:], 1, -1)[..., None]
    for _ in range(3 if count.max() >= _ENOUGH else 0):
        adder = sparse.csr_array((np.nan_to_num(weight).ravel(), (pair, np.arange(len(pair)))))
        moment, total = (
            adder @ np.nan_to_num(mean * other).reshape(len(pair), -1) for other in (sign * difference, mean)
        )
        own = (moment / (total + 1e-300) * (count >= _ENOUGH)[:, None])[pair].reshape(mean.shape)
        weight = 1 / (flatness + _unlikeness(difference - sign * own * mean, mean, power))
    sway = weight * power
    known = sway[np.isfinite(sway) & (ids[:-1] != ids[1:])]
    return np.minimum(weight, _MOST_SWAY * np.median(known) / power) if known.size else weight


def _unlikeness(difference: np.ndarray, mean: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Score differences, those of shape far above those of brightness."""
    squares = np.sum(difference**2, axis=2)
    return 0.3 * squares + 10 * np.maximum(squares - np.sum(difference * mean, axis=2) ** 2 / power, 0)
