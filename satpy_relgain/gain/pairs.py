"""Pair each cell with the next one across the scan, weigh the pairs by flatness, and sum them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from satpy_relgain.gain.sums import GROUPS, MOMENTS

_LONGEST_PAIR = 8  # rows; pairs longer than one row bridge dead detectors
_STRIP = 2**16  # cells
_FLOOR = 0.03  # of a row's typical variance, so that no pair gets an unbounded weight


@dataclass(frozen=True)
class Pairing:
    """Which cells are paired. Its arrays have one column if a whole row belongs to one detector.

    Attributes:
        partner: The row of each cell's partner.
        pair: Each cell's place in ``pairs``, or ``len(pairs)`` if it has no partner.
        pairs: The distinct pairs of detectors, by their places.
    """

    partner: np.ndarray
    pair: np.ndarray
    pairs: np.ndarray


def pair_up(usable: np.ndarray, place: np.ndarray, count: int) -> Pairing:
    """Pair each usable cell with the next usable one below it, if that belongs to another of ``count`` detectors."""
    if place.shape[1] == 1:
        usable = usable.any(axis=1, keepdims=True)
    last = len(place) - 1
    partner = np.repeat(np.minimum(np.arange(1, last + 2, dtype=np.int32), last)[:, None], place.shape[1], axis=1)
    other = np.concatenate([place[1:], place[-1:]])
    paired = usable & np.concatenate([usable[1:], np.zeros_like(usable[:1])])
    row, column = np.nonzero(usable & ~paired)
    for length in range(_LONGEST_PAIR, 1, -1):
        found = (row + length <= last) & usable[np.minimum(row + length, last), column]
        at = row[found], column[found]
        partner[at], other[at], paired[at] = at[0] + length, place[at[0] + length, at[1]], True
    none = count * count
    keys, pair = _factorise(np.where(paired & (other != place), place.astype(np.int64) * count + other, none), none + 1)
    return Pairing(partner, pair, np.stack(np.divmod(keys[keys != none], max(count, 1)), axis=1))


def _factorise(keys: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Do what ``np.unique(keys, return_inverse=True)`` does, without sorting where a table is cheaper."""
    if size > 4 * keys.size:
        distinct, inverse = np.unique(keys, return_inverse=True)
        return distinct, inverse.reshape(keys.shape)
    present = np.zeros(size, bool)
    present[keys] = True
    return np.flatnonzero(present), (np.cumsum(present, dtype=np.int32) - 1)[keys]


def sum_pairs(cells: np.ndarray, pairing: Pairing, group: np.ndarray) -> np.ndarray:
    """Sum ``MOMENTS`` by (moment, group, pair), in two passes.

    A pair's weight is the inverse of the variance of the differences around it. The first pass takes that from
    their change along the scan, where the gains play no part. The second takes it from what the first leaves.
    """
    size = len(pairing.pairs) + 1
    wmm, wmd = np.zeros((2, size))
    for rows, mean, difference, weight in _weighted_strips(cells, pairing, None):
        weight *= mean
        wmm += _total(pairing.pair[rows], size, weight, mean)
        wmd += _total(pairing.pair[rows], size, weight, difference)
    step = np.divide(wmd, wmm, out=np.zeros(size), where=wmm > 0).astype(cells.dtype)

    moments = np.zeros((len(MOMENTS), GROUPS * size))
    for rows, mean, difference, weight in _weighted_strips(cells, pairing, step):
        slot = group[rows] * size + pairing.pair[rows]
        wm, wd = weight * mean, weight * difference
        factors = [(weight,), (wm,), (wm, mean), (wd,), (wm, difference), (wd, difference)]
        for moment, product in zip(moments, factors, strict=True):
            moment += _total(slot, GROUPS * size, *product)
    return moments.reshape(len(MOMENTS), GROUPS, size)[..., :-1]


def _total(slot: np.ndarray, size: int, values: np.ndarray, factor: np.ndarray | None = None) -> np.ndarray:
    if slot.shape[1] == 1:
        values = values.sum(axis=1) if factor is None else np.vecdot(values, factor)
    elif factor is not None:
        values = values * factor
    return np.bincount(slot.ravel(), values.ravel(), size)


def _weighted_strips(
    cells: np.ndarray, pairing: Pairing, step: np.ndarray | None
) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
    """Yield strips of rows with each pair's mean, difference and weight, all zero where there is no pair."""
    height = max(8, _STRIP // cells.shape[1])
    for top in range(0, len(cells), height):
        wide = slice(max(top - 1, 0), top + height + 1)
        partner = pairing.partner[wide]
        below = cells[partner[:, 0]] if partner.shape[1] == 1 else np.take_along_axis(cells, partner, axis=0)
        difference = below - cells[wide]
        np.copyto(difference, np.nan, where=pairing.pair[wide] == len(pairing.pairs))
        mean = (below + cells[wide]) / 2
        if step is None:
            weight = _weights(_change_along_scan(difference), mean)
        else:
            weight = _weights(difference - step[pairing.pair[wide]] * mean, mean)
        unused = np.isnan(difference) | ~np.isfinite(weight)
        inner = slice(top - wide.start, top - wide.start + height)
        for values in (mean, difference, weight):
            np.copyto(values, 0, where=unused)
        yield slice(top, top + height), mean[inner], difference[inner], weight[inner]


def _change_along_scan(difference: np.ndarray) -> np.ndarray:
    """Take each value's distance from the mean of its two neighbours in the row, or from its only one."""
    padded = np.concatenate([difference[:, 1:2], difference, difference[:, -2:-1]], axis=1)
    return difference - (padded[:, :-2] + padded[:, 2:]) / 2


def _weights(scatter: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Invert the mean square of ``scatter`` over 3 x 3 cells. The result is NaN where fewer than two have a value."""
    known = ~np.isnan(scatter)
    count = _box(known.view(np.uint8))
    with np.errstate(all="ignore"):
        variance = _box(np.fmax(scatter * scatter, 0)) / count + (1e-6 * mean) ** 2
        typical = np.log(variance)
        known &= np.isfinite(typical)
        np.copyto(typical, 0, where=~known)
        variance += _FLOOR * np.exp(typical.sum(axis=1) / known.sum(axis=1, dtype=typical.dtype))[:, None]
        np.copyto(variance, np.nan, where=count < 2)
        return 1 / variance


def _box(values: np.ndarray) -> np.ndarray:
    down = values.copy()
    down[1:] += values[:-1]
    down[:-1] += values[1:]
    total = down.copy()
    total[:, 1:] += down[:, :-1]
    total[:, :-1] += down[:, 1:]
    return total
