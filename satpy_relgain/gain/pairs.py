"""Pair each cell with the next one across the scan, weigh the pairs by flatness, and sum them."""

from dataclasses import dataclass

import numpy as np

from satpy_relgain.bends import sampled_lines, typical
from satpy_relgain.gain.sums import GROUPS, MOMENTS

_LONGEST_PAIR = 8  # rows; pairs longer than one row bridge dead detectors
_SHORT_ROW = 5  # cells; in short rows the floor rises, so that a few pairs cannot hold all the weight
_RARE = 0.2  # of the cells that the usual pair of detectors has
_USUAL_STEPS = 6.0  # times the median step
_MOST_PASSES = 4
_SWAYED = 20.0  # mean of weight * residual**2, which is near one for true weights
_MOST_SWAY = 3.0  # times that of the 95th percentile
_FLOOR = 0.03  # of a row's typical variance, so that no pair gets an unbounded weight


@dataclass(frozen=True)
class Pairing:
    """Which cells are paired. Its arrays have one column if a whole row belongs to one detector.

    Attributes:
        partner: The row of each cell's partner.
        pair: Each cell's place in ``pairs``, or ``len(pairs)`` if it has no partner.
        pairs: The distinct pairs of detectors, by their places.
        length: The mean distance in rows within each of them.
    """

    partner: np.ndarray
    pair: np.ndarray
    pairs: np.ndarray
    length: np.ndarray


def pair_up(usable: np.ndarray, place: np.ndarray, count: int) -> Pairing:
    """Pair each usable cell with the next usable one below it, if that belongs to another of ``count`` detectors."""
    if place.shape[1] == 1:
        usable = np.asarray(usable.any(axis=1, keepdims=True))
    last = len(place) - 1
    partner = np.repeat(np.minimum(np.arange(1, last + 2, dtype=np.int32), last)[:, None], place.shape[1], axis=1)
    other = np.concatenate([place[1:], place[-1:]])
    paired = usable & np.concatenate([usable[1:], np.zeros_like(usable[:1])])
    row, column = np.nonzero(usable & ~paired)
    for rows in range(_LONGEST_PAIR, 1, -1):
        found = (row + rows <= last) & usable[np.minimum(row + rows, last), column]
        at = row[found], column[found]
        partner[at], other[at], paired[at] = at[0] + rows, place[at[0] + rows, at[1]], True
    none = count * count
    keys, pair = _factorise(np.where(paired & (other != place), place.astype(np.int64) * count + other, none), none + 1)
    extra = np.bincount(pair[row, column], partner[row, column] - row - 1, len(keys))
    length = 1 + extra / (np.bincount(pair.ravel()) if extra[keys != none].any() else 1)
    return Pairing(partner, pair, np.stack(np.divmod(keys[keys != none], count), axis=1), length[keys != none])


def _factorise(keys: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Do what ``np.unique(keys, return_inverse=True)`` does, without sorting where a table is cheaper."""
    if size > 4 * keys.size:
        distinct, inverse = np.unique(keys, return_inverse=True)
        return distinct, inverse.reshape(keys.shape)
    present = np.zeros(size, bool)
    present[keys] = True
    return np.flatnonzero(present), (np.cumsum(present, dtype=np.int32) - 1)[keys]


def sum_pairs(cells: np.ndarray, pairing: Pairing, group: np.ndarray, scan: int, *, alternating: bool) -> np.ndarray:
    """Sum ``MOMENTS`` by (moment, group, pair), in two passes.

    A pair's weight is the inverse of the variance of the differences around it. The first pass takes that from
    their change along the scan, where the gains play no part. The second takes it from what the first leaves, and
    also takes out the scene's own gradient over ``scan`` rows, which no repeating pattern of gains can make.
    It is repeated while the solution was swayed by pairs that had far too much weight.
    If even and odd groups are ``alternating`` scan directions, each has a first solution of its own.
    """
    size = len(pairing.pairs) + 1
    mean, difference, usable = _means_and_differences(cells, pairing)
    weight = _weights(_change_along_scan(np.where(usable, difference, np.nan)), mean, usable)
    kind = pairing.pair + size * (group & 1) if alternating else pairing.pair
    count = add_up(kind, 2 * size, usable)
    for _ in range(_MOST_PASSES):
        wm = weight * mean
        wmm, wmd = (add_up(kind, 2 * size, wm, factor) for factor in (mean, difference))
        ratio = np.divide(wmd, wmm, out=np.zeros(2 * size), where=wmm > 0).astype(mean.dtype)
        residual = difference - _credible(ratio, count)[kind] * mean
        swayed = np.vdot(weight * residual, residual) > _SWAYED * np.count_nonzero(usable)
        weight = _weights(np.where(usable, residual, np.nan), mean, usable)
        if not swayed:
            break
    if scan:
        difference -= _running_sum(weight * residual, scan // 2) / (_running_sum(weight, scan // 2) + 1e-30)

    slot = group.astype(np.intp) * size + pairing.pair
    wm, wd = weight * mean, weight * difference
    factors = [(weight,), (wm,), (wm, mean), (wd,), (wm, difference), (wd, difference)]
    moments = [add_up(slot, GROUPS * size, *product).reshape(GROUPS, size)[:, :-1] for product in factors]
    return np.stack([*moments, moments[MOMENTS.index("wmm")] * pairing.length])


def _credible(ratio: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Hold the steps of rare pairs to the usual size. One that a single level edge makes would else explain it away."""
    if not count.any():
        return ratio
    rare = count < _RARE * np.average(count, weights=count)
    limit = _USUAL_STEPS * np.median(np.abs(ratio[~rare]))
    return np.where(rare, np.clip(ratio, -limit, limit), ratio)


def add_up(slot: np.ndarray, size: int, values: np.ndarray, factor: np.ndarray | None = None) -> np.ndarray:
    """Sum ``values * factor`` into ``size`` slots, which are given for each row or for each cell."""
    if slot.shape[1] == 1:
        values = values.sum(axis=1) if factor is None else np.vecdot(values, factor)
    elif factor is not None:
        values = values * factor
    return np.bincount(slot.ravel(), values.ravel(), size)


def _means_and_differences(cells: np.ndarray, pairing: Pairing) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give each pair's mean and difference, both zero where there is no pair, and where there is one."""
    partner = pairing.partner
    below = cells[partner[:, 0]] if partner.shape[1] == 1 else np.take_along_axis(cells, partner, axis=0)
    mean, difference = (below + cells) / 2, below - cells
    unusable = np.isnan(difference) | (pairing.pair == len(pairing.pairs))
    mean[unusable] = difference[unusable] = 0
    return mean, difference, ~unusable


def _running_sum(values: np.ndarray, reach: int) -> np.ndarray:
    """Sum each column over the rows within ``reach``."""
    total = np.zeros((len(values) + 2 * reach + 1, values.shape[1]))
    total[reach + 1 : reach + 1 + len(values)] = values
    np.cumsum(total, axis=0, out=total)
    return (total[2 * reach + 1 :] - total[: len(values)]).astype(values.dtype)


def _change_along_scan(difference: np.ndarray) -> np.ndarray:
    """Take each value's distance from the mean of its two neighbours in the row, or from its only one."""
    padded = np.concatenate([difference[:, 1:2], difference, difference[:, -2:-1]], axis=1)
    return difference - (padded[:, :-2] + padded[:, 2:]) / 2


def _weights(scatter: np.ndarray, mean: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Invert the mean square of ``scatter`` over 3 x 3 cells. The weight is zero where fewer than two have a value."""
    count = _box((~np.isnan(scatter)).view(np.uint8))
    usable = usable & (count > 1)
    with np.errstate(all="ignore"):
        scatter *= scatter
        variance = _box(np.fmax(scatter, 0, out=scatter))
        variance /= count
        variance += (1e-6 * mean) ** 2
        usable &= (variance > 0) & (variance < np.inf)
        variance[~usable] = 1
        floor = max(_FLOOR, _SHORT_ROW / variance.shape[1])
        variance += floor * np.exp(np.log(variance).sum(axis=1) / usable.sum(axis=1, dtype=variance.dtype))[:, None]
        weight = np.divide(1, variance, out=np.zeros_like(variance), where=usable)
        _cap(weight, weight * mean * mean)
        _cap(weight, weight)
        _cap(weight, weight * (mean - typical(mean[:-1])) ** 2)  # on the offsets
        return weight


def _cap(weight: np.ndarray, sway: np.ndarray) -> None:
    """Lower the weights whose ``sway`` is far above that of nearly all pairs, so that no small region decides."""
    sample = sampled_lines(sway[:-1])  # the last row has no pairs
    sample = sample[sample > 0]
    if sample.size:
        limit = _MOST_SWAY * np.quantile(sample, 0.95)
        above = sway > limit
        weight[above] *= limit / sway[above]


def _box(values: np.ndarray) -> np.ndarray:
    down = values.copy()
    down[1:] += values[:-1]
    down[:-1] += values[1:]
    total = down.copy()
    total[:, 1:] += down[:, :-1]
    total[:, :-1] += down[:, 1:]
    return total
