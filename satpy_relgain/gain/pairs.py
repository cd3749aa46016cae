"""Sum the pairs of neighbouring cells, with weights that do not depend on the gains."""

import numpy as np

from satpy_relgain.core.bends import change_along_scan
from satpy_relgain.core.numerics import TINY_SINGLE, add_up, blanked, ratio
from satpy_relgain.gain.pairing import Pairing
from satpy_relgain.gain.sums import JACKKNIFE_GROUPS, Moments
from satpy_relgain.gain.weights import pair_weights

_RARE = 0.2  # of the cells that the usual pair of detectors has
_USUAL_STEPS = 6.0  # times the median step
_MOST_PASSES = 4
_SWAYED = 20.0  # mean of weight * residual**2, which is near one for true weights


def sum_pairs(
    cells: np.ndarray, pairing: Pairing, group: np.ndarray, scan_rows: int, *, alternating: bool
) -> np.ndarray:
    """Sum the ``Moments`` by (moment, group, pair).

    Args:
        cells: Their radiance, or NaN.
        pairing: Which are paired.
        group: The group of each cell or row.
        scan_rows: The rows after which detectors come back, or zero. The scene's own gradient over
            so many rows is taken out, because no repeating pattern of gains can make it.
        alternating: Whether even and odd groups are two scan directions, whose gains may differ.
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

    slot = group * size + pairing.pair
    wm, wd = weight * mean, weight * difference
    products = (weight,), (wm,), (wm, mean), (wd,), (wm, difference), (wd, difference)
    sums = add_up(slot, JACKKNIFE_GROUPS * size, *products)
    sums = sums.reshape(len(products), JACKKNIFE_GROUPS, size)[..., :-1]
    moments = Moments(*sums, wmml=None)  # type: ignore[misc]
    return np.stack(moments._replace(wmml=moments.wmm * pairing.length))


def _weigh(
    mean: np.ndarray, difference: np.ndarray, unusable: np.ndarray, kind: np.ndarray, kinds: int
) -> tuple[np.ndarray, np.ndarray]:
    """Give each pair's weight, and what a first solution leaves of its difference.

    The first weights come from the change along the scan, in which the gains play no part. They
    give each ``kind`` of pair the step sum(w * m * d) / sum(w * m * m), and the next weights come
    from what that leaves. This is repeated while pairs with far too much weight swayed the steps.
    """
    usable = ~unusable
    weight = pair_weights(change_along_scan(blanked(difference, unusable)), mean, usable)
    (count,) = add_up(kind, kinds, (usable,))
    for _ in range(_MOST_PASSES):
        wm = weight * mean
        wmm, wmd = add_up(kind, kinds, (wm, mean), (wm, difference))
        step = _credible(ratio(wmd, wmm).astype(mean.dtype), count)
        residual = np.multiply(step.take(kind, mode="clip"), mean, out=wm)
        np.subtract(difference, residual, out=residual)
        misfit = np.vecdot(weight * residual, residual).sum()
        weight = pair_weights(blanked(residual, unusable), mean, usable)
        if not misfit > _SWAYED * count.sum():
            break
    return weight, residual


def _credible(step: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Hold the steps of rare pairs to the usual size, or one level edge would explain itself."""
    if not count.any():
        return step
    rare = count < _RARE * np.average(count, weights=count)
    limit = _USUAL_STEPS * np.median(np.abs(step[~rare]))
    return np.where(rare, np.clip(step, -limit, limit), step)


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
