"""Pair neighbouring cells across the scan, weigh the pairs, and sum them.

``core/pairs.py`` has the method of the weights. This module gives it the variance of an image's
pairs, and the line that is fitted to their differences.
"""

from dataclasses import dataclass

import numpy as np

from satpy_relgain.core.differences import change_along_scan, three_cells, with_both_sides
from satpy_relgain.core.numerics import (
    ROUNDING_SINGLE,
    SIGNIFICANT,
    TINY_SINGLE,
    USUAL_GAIN,
    add_up,
    blanked,
    positive_median,
    ratio,
    robust_sigma,
    sampled_filled_rows,
    typical_size,
)
from satpy_relgain.core.pairs import LeverageCap, distinct_pairs, reweighted
from satpy_relgain.gain.sums import JACKKNIFE_GROUPS, Moments

LONGEST_PAIR = 8  # rows; pairs longer than one row bridge dead detectors

# Share of a row's usual variance that is added to each local one, so that no pair that is smooth by
# chance weighs more than about 20 usual ones.
_VARIANCE_FLOOR = 0.05
_SHORT_ROW = 5  # cells; in short rows the floor rises, so that a few pairs cannot hold all weight
_WEIGHT_CAP = LeverageCap(quantile=0.95, times=3.0)  # it touches only the few heaviest pairs
# A pair that hardly resolves a usual gain is not capped, even if all others are darker.
_LEVERAGE_CAP = _WEIGHT_CAP._replace(least=USUAL_GAIN**-2)
_ROUNDED_SUMS = 1e-5  # relative error of sums of float32; a smaller variance of m is no variance
_RARE_SHARE = 0.2  # of the usual count; a kind of pair with fewer cells may lie along a single edge
_LEAST_OFFSET_POWER = 0.05  # of a cell's variance; a smaller offset hardly changes the weights


@dataclass(frozen=True)
class Pairing:
    """Which cells are paired. Its arrays have one column if a whole row belongs to one detector.

    Attributes:
        pair: Each cell's place in ``pairs``, or ``len(pairs)`` if it has no partner.
        pairs: The distinct pairs of detectors, by their places.
        length: The mean distance in rows within each of them.
        bridges: The row, the column and the partner's row of each cell that skips the next row.
    """

    pair: np.ndarray
    pairs: np.ndarray
    length: np.ndarray
    bridges: tuple[np.ndarray, np.ndarray, np.ndarray]

    def partners(self, values: np.ndarray) -> np.ndarray:
        """Give each cell its partner's value.

        Args:
            values: An array (rows, cells), or (rows, 1) if each row has one detector.

        Returns:
            An array of the same shape. A cell without a partner gets the value of the next row.
        """
        below = np.concatenate([values[1:], values[-1:]])
        row, column, partner = self.bridges
        if self.pair.shape[1] == 1:
            below[row] = values[partner]
        else:
            below[row, column] = values[partner, column]
        return below


def pair_up(usable: np.ndarray, place: np.ndarray, count: int) -> Pairing:
    """Pair each usable cell with the next usable one below, if that is another detector's.

    Args:
        usable: A mask (rows, cells).
        place: The detector's index, (rows, cells) or (rows, 1), from 0 to ``count``.
        count: The number of detectors.

    Returns:
        The pairing, with one column if ``place`` has one.

    Examples:
        >>> usable = np.array([[True], [True], [False], [True]])
        >>> pairing = pair_up(usable, np.arange(4)[:, None], 4)
        >>> pairing.pairs.tolist(), pairing.length.tolist()
        ([[0, 1], [1, 3]], [1.0, 2.0])
    """
    if place.shape[1] == 1:
        usable = np.asarray(usable.any(axis=1, keepdims=True))
    paired = np.zeros_like(usable)
    paired[:-1] = usable[:-1] & usable[1:]
    row, column, partner = _bridges(usable, usable & ~paired)
    other = np.concatenate([place[1:], place[-1:]])
    other[row, column] = place[partner, column]
    paired[row, column] = True
    paired &= other != place

    pairs, pair = distinct_pairs(place, other, count, unpaired=~paired)

    skipped = np.bincount(pair[row, column], partner - row - 1, len(pairs))[: len(pairs)]
    length = np.ones(len(pairs))
    if skipped.any():
        length += skipped / np.bincount(pair.ravel())[: len(pairs)]
    return Pairing(pair, pairs, length, (row, column, partner))


def _bridges(usable: np.ndarray, lone: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the nearest usable row below each ``lone`` cell, for those that have one in reach."""
    row, column = np.divmod(np.flatnonzero(lone), lone.shape[1])
    tried = row[:, None] + np.arange(2, LONGEST_PAIR + 1)
    inside = tried < len(usable)
    works = inside & usable[tried * inside, column[:, None]]
    found = works.any(axis=1)
    partner = row + 2 + works.argmax(axis=1)
    return row[found], column[found], partner[found]


@np.errstate(all="ignore")
def pair_weights(scatter: np.ndarray, mean: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Weigh each pair by the inverse variance around it, but let no small region decide.

        weight = 1 / (v + floor * the geometric mean of v along the row)

    Here v is the mean square of ``scatter`` over 3 x 3 cells.

    Args:
        scatter: How far each pair's difference is from what is expected, or NaN. It is used up.
        mean: Each pair's mean.
        usable: Where there is a pair. The weight is zero elsewhere, and where v has one value only.
    """
    count = _box((scatter == scatter).view(np.uint8))
    squares = np.square(scatter, out=scatter)
    np.copyto(squares, 0, where=np.isnan(squares))
    variance = _box(squares)
    variance /= count
    rounding = np.multiply(mean, ROUNDING_SINGLE, out=squares)
    variance += np.square(rounding, out=rounding)

    usable = usable & (count > 1) & (variance > 0) & (variance < np.inf)
    unusable = ~usable
    np.copyto(variance, 1, where=unusable)
    log_sum = np.log(variance, out=squares).sum(axis=1)
    usual = np.exp(log_sum / np.count_nonzero(usable, axis=1).astype(variance.dtype))
    floor = max(_VARIANCE_FLOOR, _SHORT_ROW / variance.shape[1])
    variance += floor * usual[:, None]
    weight = np.reciprocal(variance, out=variance)
    np.copyto(weight, 0, where=unusable)

    rows = sampled_filled_rows(weight)
    level = positive_median(mean[rows])
    _LEVERAGE_CAP.apply(weight, rows, np.square(mean, out=squares))  # on the gains
    _WEIGHT_CAP.apply(weight, rows)
    from_level = np.subtract(mean, level, out=squares)
    _LEVERAGE_CAP.apply(weight, rows, np.square(from_level, out=squares))  # on the offsets
    return weight


def _box(values: np.ndarray) -> np.ndarray:
    """Sum over 3 x 3 cells."""
    down = np.empty_like(values)
    np.add(values[1:], values[:-1], out=down[1:])
    down[0] = values[0]
    down[:-1] += values[1:]
    return three_cells(down)


def sum_pairs(
    cells: np.ndarray, pairing: Pairing, group: np.ndarray, scan_rows: int, *, alternating: bool
) -> np.ndarray:
    """Weigh the pairs of cells, and sum their ``Moments``.

    Args:
        cells: Their radiance, or NaN.
        pairing: Which are paired.
        group: The group of each cell or row.
        scan_rows: The rows after which detectors come back, or zero. The scene's own gradient over
            so many rows is taken out, because no repeating pattern of gains can make it.
        alternating: Whether even and odd groups are two scan directions, whose gains may differ.

    Returns:
        The sums (moment, group, pair), in the order of ``pairing.pairs``.
    """
    size = len(pairing.pairs) + 1
    below = pairing.partners(cells)
    difference = below - cells
    mean = np.add(below, cells, out=below)
    mean /= 2
    unusable = np.isnan(difference) | (pairing.pair == size - 1)
    np.copyto(mean, 0, where=unusable)
    np.copyto(difference, 0, where=unusable)

    kind = pairing.pair + size * (group & 1) if alternating else pairing.pair
    weight, residual = _weigh(mean, difference, unusable, kind, 2 * size)
    if scan_rows:
        reach = scan_rows // 2
        gradient = _running_sum(np.multiply(weight, residual, out=residual), reach)
        gradient /= _running_sum(weight, reach) + TINY_SINGLE
        difference -= gradient

    bin_index = group * size + pairing.pair
    moments = _instrumented_moments(weight, mean, difference, unusable, bin_index, size)
    w, wm, wmm, wd, wmd, wdd = moments[..., :-1]
    return np.stack(Moments(w, wm, wmm, wd, wmd, wdd, wmml=wmm * pairing.length))


def _instrumented_moments(
    weight: np.ndarray,
    mean: np.ndarray,
    difference: np.ndarray,
    unusable: np.ndarray,
    bin_index: np.ndarray,
    pairs: int,
) -> np.ndarray:
    """Sum w, wm, wmm, wd, wmd and wdd by (group, pair), with the radiance that neighbours confirm.

    In the dark a pair's own mean is mostly noise, and the same noise is in its difference. So this
    is two-stage least squares. The instrument r is the mean of the cells on either side along the
    scan, and each pair's regression of its mean on r takes the place of m:

        m = intercept + slope * r

    Args:
        weight: The weight w of each pair of cells.
        mean: Their mean, or zero.
        difference: Their difference d, or zero.
        unusable: Where there is no pair.
        bin_index: ``group * pairs + pair`` for each cell or row.
        pairs: The number of pairs of detectors.
    """
    neighbours = with_both_sides(np.add, (~unusable).view(np.uint8))
    beside = np.divide(
        with_both_sides(np.add, mean), neighbours, out=mean.copy(), where=neighbours > 0
    )
    level = mean.dtype.type(typical_size(mean))  # about which float32 holds the variances
    beside -= level
    weighted, weighted_difference = weight * beside, weight * difference
    mean = mean - level
    products = [(weight,), (weighted,), (weighted, beside), (weight, mean), (weighted, mean)]
    products += [(weighted_difference,), (weighted, difference), (weighted_difference, difference)]
    sums = add_up(bin_index, JACKKNIFE_GROUPS * pairs, *products)
    w, wr, wrr, wm, wrm, wd, wrd, wdd = sums.reshape(len(products), JACKKNIFE_GROUPS, pairs)

    total = w.sum(axis=0)
    mean_r = ratio(wr.sum(axis=0), total)
    mean_m = ratio(wm.sum(axis=0), total)
    variance = wrr.sum(axis=0) - total * mean_r**2
    covariance = wrm.sum(axis=0) - total * mean_r * mean_m
    slope = ratio(covariance, variance + ROUNDING_SINGLE * wrr.sum(axis=0))
    intercept = level + mean_m - slope * mean_r
    wmm = intercept**2 * w + 2 * intercept * slope * wr + slope**2 * wrr
    return np.stack([w, intercept * w + slope * wr, wmm, wd, intercept * wd + slope * wrd, wdd])


def _weigh(
    mean: np.ndarray, difference: np.ndarray, unusable: np.ndarray, kind: np.ndarray, kinds: int
) -> tuple[np.ndarray, np.ndarray]:
    """Give each pair's weight and residual, by iteratively reweighted least squares.

    The first weights come from the change along the scan, in which the stripes play no part. They
    give each ``kind`` of pair a line d = contrast * m + offset, and the next weights come from its
    residual. This is repeated while the chi-square shows that the weights were far too high.
    """
    usable = ~unusable
    (count,) = add_up(kind, kinds, (usable,))

    def residual_of(weight: np.ndarray) -> np.ndarray:
        wm = weight * mean
        products = (weight,), (wm,), (wm, mean), (weight, difference), (wm, difference)
        sums = add_up(kind, kinds, *products)
        contrast, offset = (part.astype(mean.dtype) for part in _first_solution(sums, count))
        fitted = np.multiply(contrast.take(kind, mode="clip"), mean, out=wm)
        fitted += offset.take(kind, mode="clip")
        return np.subtract(difference, fitted, out=fitted)

    def weights_of(residual: np.ndarray) -> np.ndarray:
        return pair_weights(blanked(residual, unusable), mean, usable)

    def has_converged(weight: np.ndarray, residual: np.ndarray) -> bool:
        chi_square = np.vecdot(weight * residual, residual).sum()
        return not chi_square > SIGNIFICANT**2 * count.sum()

    first_weight = pair_weights(change_along_scan(blanked(difference, unusable)), mean, usable)
    return reweighted(first_weight, residual_of, weights_of, has_converged)


def _first_solution(sums: np.ndarray, count: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit a contrast and an offset to each kind of pair, of which there are ``count``.

    Rare kinds get a contrast alone, and at most the usual one, or a level edge would explain
    itself.
    """
    w, wm, wmm, wd, wmd = sums
    contrast, mimicked = ratio(wmd, wmm), ratio(wm, wmm)
    if not count.any():
        return contrast, np.zeros_like(contrast)
    rare = count < _RARE_SHARE * np.average(count, weights=count)
    limit = SIGNIFICANT * robust_sigma(contrast[~rare])
    information = w - mimicked * wm + _ROUNDED_SUMS * w
    offset = ratio(wd - contrast * wm, information) * ~rare
    # The weights favour cells that agree with this solution. An offset that is small beside a
    # cell's scatter would not improve them, but its own error would be drawn into the sums.
    offset *= offset**2 * information > _LEAST_OFFSET_POWER * count
    return np.where(rare, np.clip(contrast, -limit, limit), contrast - mimicked * offset), offset


def _running_sum(values: np.ndarray, reach: int) -> np.ndarray:
    """Sum each column over the rows within ``reach``.

    Examples:
        >>> _running_sum(np.array([[1.0], [2.0], [4.0], [8.0]]), 1).ravel()
        array([ 3.,  7., 14., 12.])
    """
    total = np.zeros((len(values) + 2 * reach + 1, values.shape[1]))
    total[reach + 1 : reach + 1 + len(values)] = values
    np.cumsum(total, axis=0, out=total)
    result = np.empty_like(values)
    return np.subtract(total[2 * reach + 1 :], total[: len(values)], out=result, casting="unsafe")
