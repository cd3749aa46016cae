"""Weigh pairs of cells by the flatness of the scene around them."""

import numpy as np

from satpy_relgain.core.bends import three_cells
from satpy_relgain.core.numerics import positive_median, quantiles, sampled_lines

_PRECISION = 1e-6  # relative scatter that rounding alone gives
_FLOOR = 0.03  # of a row's typical variance, so that no pair gets an unbounded weight
_SHORT_ROW = 5  # cells; in short rows the floor rises, so that a few pairs cannot hold all weight
_NEARLY_ALL = 0.95
_MOST_SWAY = 3.0  # times that of nearly all pairs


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
    rounding = np.multiply(mean, _PRECISION, out=squares)
    variance += np.square(rounding, out=rounding)

    usable = usable & (count > 1) & (variance > 0) & (variance < np.inf)
    unusable = ~usable
    np.copyto(variance, 1, where=unusable)
    log_sum = np.log(variance, out=squares).sum(axis=1)
    usual = np.exp(log_sum / np.count_nonzero(usable, axis=1).astype(variance.dtype))
    floor = max(_FLOOR, _SHORT_ROW / variance.shape[1])
    variance += floor * usual[:, None]
    weight = np.reciprocal(variance, out=variance)
    np.copyto(weight, 0, where=unusable)

    level = positive_median(sampled_lines(mean[:-1]))
    _cap(weight, np.square(mean, out=squares))  # a pair's sway on the gains
    _cap(weight)
    _cap(weight, np.square(np.subtract(mean, level, out=squares), out=squares))  # on the offsets
    return weight


def _cap(weight: np.ndarray, leverage: np.ndarray | None = None) -> None:
    """Lower the weights whose sway, weight * leverage, is far above that of nearly all pairs."""
    sway = sampled_lines(weight[:-1])  # the last row has no pairs
    if leverage is not None:
        sway *= sampled_lines(leverage[:-1])
    sway = sway[sway > 0]
    if not sway.size:
        return
    limit = weight.dtype.type(_MOST_SWAY * quantiles(sway, [_NEARLY_ALL])[0])
    highest = limit if leverage is None else np.divide(limit, leverage, out=leverage)
    np.minimum(weight, highest, out=weight)


def _box(values: np.ndarray) -> np.ndarray:
    """Sum over 3 x 3 cells."""
    down = np.empty_like(values)
    np.add(values[1:], values[:-1], out=down[1:])
    down[0] = values[0]
    down[:-1] += values[1:]
    return three_cells(down)
