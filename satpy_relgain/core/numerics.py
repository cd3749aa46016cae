"""What all solvers share: robust statistics, sampling, sums by bin, and significance levels.

A "size" is a median absolute value, and a standard deviation is ``robust_sigma``. A stripe, a match
or an outlier is significant if it exceeds ``SIGNIFICANT`` standard deviations.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

SIGNIFICANT = 4.0  # standard deviations
LIKELY = 2.5  # the same, where a mistake costs little either way
CHANCE = float(2 * special.ndtr(-SIGNIFICANT))  # the two-sided p-value of SIGNIFICANT
LIKELY_CHANCE = float(special.ndtr(-LIKELY))  # the one-sided p-value of LIKELY

USUAL_GAIN = 0.03  # rms; the relative gains of calibrated detectors are a few per cent at most
_FAR_OFF = 7.0  # robust standard deviations; the levels of working detectors have long tails

ROUNDING, ROUNDING_SINGLE = 1e-13, 1e-6  # relative errors that sums in float64 and float32 reach
TINY = 1e-300  # keeps a float64 denominator off zero, and changes no other value
TINY_SINGLE = 1e-30  # the same for float32, or where the quotient must stay far from overflow
MAD_TO_SIGMA = float(1 / special.ndtri(3 / 4))  # of a normal distribution

CACHED = 2**16  # values that stay in the processor's cache
TILE = 2**18  # values for work of many short steps, on fewer of which threads queue up
BLOCK = 2**22  # values that are held at a time
_SAMPLED_LINES, _SAMPLED_CELLS = 128, 44  # 5600 values give a robust scale to about 2 %
_USUAL_QUANTILE = 0.95  # leaves 5 % at either end for outliers, such as fires
_GOLDEN = (5**0.5 - 1) / 2  # whose multiples fill the range from 0 to 1 most evenly


def bonferroni_threshold(tries: float, level: float = SIGNIFICANT) -> float:
    """Raise a significance threshold for multiple tests (Bonferroni correction).

    Args:
        tries: The number of tests.
        level: The threshold for a single test, in standard deviations.

    Returns:
        The threshold for each test, in standard deviations, that keeps the rate of false alarms.

    Examples:
        >>> round(bonferroni_threshold(1), 1), round(bonferroni_threshold(10_000), 1)
        (4.0, 5.8)
    """
    return float(-special.ndtri(special.ndtr(-level) / max(tries, 1)))


def ratio(top: Any, bottom: Any) -> np.ndarray:
    """Divide where ``bottom`` is positive, and give zero elsewhere.

    Args:
        top: The numerator.
        bottom: The denominator.

    Returns:
        The quotient as floats, in the shape to which the two broadcast.

    Examples:
        >>> ratio(np.array([3.0, 1.0]), np.array([2.0, 0.0]))
        array([1.5, 0. ])
    """
    shape = np.broadcast_shapes(np.shape(top), np.shape(bottom))
    zeros = np.zeros(shape, np.result_type(top, bottom, 0.0))
    return np.divide(top, bottom, out=zeros, where=bottom > 0)


def rms(values: np.ndarray, weights: np.ndarray | None = None) -> float:
    """Compute the root of the mean square.

    Args:
        values: An array of any shape.
        weights: Their weights, of the same shape; equal if None.

    Returns:
        The rms about zero, in the units of ``values``.
    """
    return float(np.sqrt(np.average(values**2, weights=weights)))


def format_amplitude(value: float, units: str) -> str:
    """Format the amplitude of some stripes for a message.

    Args:
        value: The amplitude.
        units: Its units.

    Returns:
        The value with two significant digits and no exponent, followed by the units.

    Examples:
        >>> format_amplitude(0.0000123, "K")
        '0.000012 K'
    """
    return f"{np.format_float_positional(round(value, 7), 2, fractional=False, trim='-')} {units}"


def quantiles(values: np.ndarray, shares: Sequence[float]) -> np.ndarray:
    """Do what ``np.quantile`` does for values without NaN. One sort is several times faster.

    Args:
        values: A non-empty array of any shape, which is flattened.
        shares: The probabilities, from 0 to 1.

    Returns:
        One linearly interpolated quantile for each share.

    Examples:
        >>> quantiles(np.array([4.0, 0.0, 2.0, 1.0]), [0.5, 1.0])
        array([1.5, 4. ])
    """
    ordered = np.sort(values, axis=None)
    position = np.multiply(shares, ordered.size - 1)
    below = position.astype(np.intp)
    above = np.minimum(below + 1, ordered.size - 1)
    return ordered[below] + (ordered[above] - ordered[below]) * (position - below)


def sampled_rows(count: int) -> np.ndarray:
    """Choose a few hundred of ``count`` rows at most, the same ones from either end.

    Each lies at another place within its stride. Even strides would see only some detectors.

    Args:
        count: The number of rows.

    Returns:
        Row indices, not sorted.

    Examples:
        >>> len(set(sampled_rows(600) % 10))
        10
    """
    step = max(count // _SAMPLED_LINES, 1) | 1
    strides = np.arange((count + 1) // 2 // step)
    half = strides * step + (strides * _GOLDEN % 1 * step).astype(int)
    return np.concatenate([half, count - 1 - half])


def sampled_filled_rows(values: np.ndarray) -> np.ndarray:
    """Sample the rows that hold more than zeros and NaN, so that padding changes no sample.

    Args:
        values: An array (rows, ...).

    Returns:
        Row indices, not sorted.
    """
    is_filled = (values > 0) | (values < 0)
    filled = np.flatnonzero(is_filled.any(axis=tuple(range(1, values.ndim))))
    return filled[sampled_rows(len(filled))]


def sampled_lines(values: np.ndarray) -> np.ndarray:
    """Take a sample of the lines, for statistics that need not see them all.

    Args:
        values: An array (rows, ...).

    Returns:
        A copy of its ``sampled_filled_rows``.
    """
    return values[sampled_filled_rows(values)]


def sampled_cells(cells: np.ndarray) -> np.ndarray:
    """Subsample the last axis with an even stride.

    Args:
        cells: An array (..., cells).

    Returns:
        A contiguous array with a few dozen cells, or with all if there are no more.
    """
    every = max(cells.shape[-1] // _SAMPLED_CELLS, 1)
    return np.ascontiguousarray(cells[..., ::every])


def positive_median(values: np.ndarray) -> float:
    """Take the median of the positive values.

    Args:
        values: An array of any shape. NaN is ignored.

    Returns:
        The median, or zero if no value is positive.
    """
    ordered = np.sort(values[values > 0])
    if not ordered.size:
        return 0.0
    return float((ordered[(ordered.size - 1) // 2] + ordered[ordered.size // 2]) / 2)


def median_sizes(values: np.ndarray) -> np.ndarray:
    """Take each row's median absolute value, ignoring zeros and NaN.

    Args:
        values: An array (rows, columns).

    Returns:
        The upper medians (rows,). A row with no other values gets 0, or NaN if it has only NaN.
    """
    ordered = np.abs(values)
    ordered.sort(axis=1)
    zeros, positive = (np.count_nonzero(chosen, axis=1) for chosen in (ordered == 0, ordered > 0))
    middle = np.where(positive > 0, zeros + positive // 2, 0)
    return ordered[np.arange(len(ordered)), middle]


def medians_by(values: np.ndarray, label: np.ndarray) -> np.ndarray:
    """Take the median of the values with each label.

    Args:
        values: Values (n,) without NaN.
        label: Their labels (n,), as non-negative integers.

    Returns:
        The medians (highest label + 1,). That of a label which does not occur is meaningless.
    """
    ordered = values[np.lexsort((values, label))]
    count = np.bincount(label)
    start = np.cumsum(count) - count
    middle = np.stack([start + (count - 1) // 2, start + count // 2])
    return ordered.take(middle, mode="clip").mean(axis=0)


def typical(values: np.ndarray) -> float:
    """Take the median of the positive values in a sample of the lines.

    Args:
        values: An array (lines, ...), such as weights or variances.

    Returns:
        The median, or zero if no value is positive.
    """
    return positive_median(sampled_lines(values))


def typical_size(values: np.ndarray) -> float:
    """Take the median absolute value in a sample of the lines, ignoring zeros and NaN.

    Args:
        values: An array (lines, ...).

    Returns:
        The median, or zero if there are no other values.
    """
    return positive_median(np.abs(sampled_lines(values)))


def robust_sigma(values: np.ndarray) -> float:
    """Estimate the standard deviation from the median absolute deviation (MAD) about zero.

    Args:
        values: An array (lines, ...), whose lines are sampled unless it is 1-D. Zeros and NaN are
            ignored.

    Returns:
        The standard deviation, or zero if there are no other values.
    """
    lines = values if values.ndim == 1 else sampled_lines(values)
    return MAD_TO_SIGMA * positive_median(np.abs(lines))


def far_off(levels: np.ndarray, least: float = 0.0) -> np.ndarray:
    """Flag the detectors that lie over ``_FAR_OFF`` robust standard deviations from the median.

    They must not move the level of the channel, which is the mean of the others.

    Args:
        levels: One value (detectors,) for each detector.
        least: The distance from the median that an outlier must exceed in any case.

    Returns:
        True for each outlier, (detectors,).

    Examples:
        >>> far_off(np.array([0.0, 1.0, -1.0, 0.5, 40.0]))
        array([False, False, False, False,  True])
    """
    distance = np.abs(levels - np.median(levels))
    return distance > max(_FAR_OFF * MAD_TO_SIGMA * np.median(distance), least)


def winsorised(values: np.ndarray) -> np.ndarray:
    """Clip outliers to ``SIGNIFICANT`` robust standard deviations about zero.

    Args:
        values: An array (lines, ...) that is centred on zero.

    Returns:
        A clipped copy.
    """
    limit = SIGNIFICANT * robust_sigma(values)
    return np.clip(values, -limit, limit)


def usual_range(values: np.ndarray, share: float = _USUAL_QUANTILE) -> tuple[float, float]:
    """Estimate the range of an image without its outliers.

    Args:
        values: The image (lines, ...). Only finite values count.
        share: The probability of the upper quantile.

    Returns:
        The quantiles 1 - ``share`` and ``share``, or (-inf, inf) if no value is finite.
    """
    sample = sampled_lines(values)
    sample = sample[np.isfinite(sample)]
    sample = sample if sample.size else values[np.isfinite(values)]
    if not sample.size:
        return -np.inf, np.inf
    low, high = quantiles(sample, [1 - share, share]).tolist()
    return low, high


def blanked(values: np.ndarray, where: np.ndarray, blank: float = np.nan) -> np.ndarray:
    """Replace some values. It is faster than ``np.where``.

    Args:
        values: An array of any shape.
        where: A mask that broadcasts to it.
        blank: The value to put where the mask is true.

    Returns:
        A copy with the replacements.
    """
    result = values.copy()
    np.copyto(result, blank, where=where)
    return result


def nearest_known(unknown: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the nearest known value on either side of each one, along the last axis.

    Args:
        unknown: A mask (..., position) of the values that are missing.

    Returns:
        The positions below and above, each in the shape of ``unknown``. Beyond the last known value
        at either end, both are its position. They are meaningless where nothing is known.

    Examples:
        >>> [end.tolist() for end in nearest_known(np.array([True, False, True, False]))]
        [[1, 1, 1, 3], [1, 1, 3, 3]]
    """
    size = unknown.shape[-1]
    index = np.arange(size, dtype=np.int32)
    below = np.maximum.accumulate(np.where(unknown, -1, index), axis=-1)
    above = np.minimum.accumulate(np.where(unknown, size, index)[..., ::-1], axis=-1)[..., ::-1]
    return np.where(below < 0, above, below), np.where(above == size, below, above)


def cheapest_path(
    cost: np.ndarray, jump: float, staying: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Find the sequences of states with the least total cost (Viterbi algorithm).

    Args:
        cost: The cost of each state, by (place, path, state). The array is overwritten.
        jump: The cost of a transition to any state.
        staying: The cost (place, path, state) of keeping a state to the next place; zero if None.

    Returns:
        The states (place, path), and the total cost (path,) of each path.

    Examples:
        One odd place is not worth two jumps.

        >>> cost = np.array([[0.0, 3], [3, 0], [0, 3], [3, 0], [3, 0]])[:, None]
        >>> cheapest_path(cost, jump=2.0)[0].ravel()
        array([0, 1, 1, 1, 1])
    """
    # Each cost becomes that of the best path that ends there.
    stays = np.empty(cost.shape, bool)
    for place in range(len(cost) - 1):
        jumped = cost[place].min(axis=1, keepdims=True) + jump
        kept = cost[place] if staying is None else cost[place] + staying[place]
        np.less_equal(kept, jumped, out=stays[place])
        cost[place + 1] += np.minimum(kept, jumped)

    states = cost.argmin(axis=2)
    paths = np.arange(cost.shape[1])
    for place in range(len(cost) - 2, -1, -1):
        later = states[place + 1]
        states[place] = np.where(stays[place, paths, later], later, states[place])
    return states, cost[-1].min(axis=1)


def add_up(bin_index: np.ndarray, size: int, *products: tuple[np.ndarray, ...]) -> np.ndarray:
    """Sum each product of one or two arrays into ``size`` bins, in float64.

    Args:
        bin_index: The bin of each cell, or one column with the bin of each row.
        size: The number of bins.
        products: The factors of each product.

    Returns:
        The sums (products, size).

    Examples:
        >>> values = np.array([[1.0, 2.0], [3.0, 4.0]])
        >>> add_up(np.array([[0, 1], [1, 1]]), 2, (values,), (values, values))
        array([[ 1.,  9.],
               [ 1., 29.]])
    """
    if bin_index.ndim == 2 and bin_index.shape[1] == 1:
        return np.array(
            [np.bincount(bin_index[:, 0], _by_row(*factors), size) for factors in products]
        )
    bin_index = bin_index.ravel()
    flat = [[factor.ravel() for factor in factors] for factors in products]
    total = np.zeros((len(products), size))
    step = max(CACHED, size)
    for start in range(0, len(bin_index), step):
        part = slice(start, start + step)
        bin_indices = bin_index[part].astype(np.intp, copy=False)
        for sums, (first, *second) in zip(total, flat, strict=True):
            values = first[part] * second[0][part] if second else first[part]
            # Unlike np.add.at, np.bincount lets other threads run.
            sums += np.bincount(bin_indices, values, size)
    return total


def _by_row(first: np.ndarray, second: np.ndarray | None = None) -> np.ndarray:
    if second is not None:
        return np.vecdot(first, second)
    return np.count_nonzero(first, axis=1) if first.dtype == bool else first.sum(axis=1)
