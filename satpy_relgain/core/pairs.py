"""Weigh pairs of neighbours that different detectors saw, for images and for spectra alike.

A pair has the mean m and the difference d. That difference is the detectors' own, plus scene
variability, which is the noise of every fit here. The weights come in three steps:

1. The pairs are grouped by their two detectors (``distinct_pairs``).
2. Each is weighted by its inverse scene variance. The detectors' own difference must not count as
   such, so it is fitted and removed by iteratively reweighted least squares (``reweighted``).
3. The leverage of each pair is capped, so that no small region decides (``LeverageCap``).

The caller supplies the model of the variance: the scatter of the cells around a pair in
``gain/pairs.py``, and the dissimilarity of its two spectra in ``srf/accumulate.py``.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from satpy_relgain.core.numerics import CACHED, quantiles

_MOST_REWEIGHTINGS = 3  # bounds the cost, as each goes over all pairs; weights need not be exact


def distinct_pairs(
    first: np.ndarray, second: np.ndarray, count: int, unpaired: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Group pairs of pixels by their two detectors.

    Args:
        first: The detector of each pair's first pixel, in any shape.
        second: That of its second pixel, in the same shape.
        count: A number above every detector's.
        unpaired: A mask of the elements that are no pair.

    Returns:
        The distinct pairs of detectors (pairs, 2), sorted, and each element's index among them, in
        the shape of ``first``. That of an ``unpaired`` one is the number of pairs.

    Examples:
        >>> pairs, index = distinct_pairs(np.array([1, 0, 1]), np.array([2, 1, 2]), 3)
        >>> pairs.tolist(), index.tolist()
        ([[0, 1], [1, 2]], [1, 0, 1])
    """
    no_pair = count * count
    key = np.multiply(first, count, dtype=np.int64)
    key += second
    if unpaired is not None:
        np.copyto(key, no_pair, where=unpaired)
    keys, index = _factorise(key, no_pair + 1)
    return np.stack(np.divmod(keys[keys != no_pair], count), axis=1), index


def _factorise(keys: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Do what ``np.unique(keys, return_inverse=True)`` does, for keys below ``size``."""
    if size > max(keys.size, CACHED):  # a table would cost more than a sort
        distinct, inverse = np.unique(keys, return_inverse=True)
        return distinct, inverse.reshape(keys.shape)
    present = np.zeros(size, bool)
    present[keys.ravel()] = True
    rank = np.cumsum(present) - 1
    return np.flatnonzero(present), rank.take(keys, mode="clip")


def reweighted(
    weight: np.ndarray,
    residual_of: Callable[[np.ndarray], np.ndarray],
    weights_of: Callable[[np.ndarray], np.ndarray],
    has_converged: Callable[[np.ndarray, np.ndarray], bool] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Weigh pairs by iteratively reweighted least squares (IRLS).

        residual = d - the detectors' own difference, fitted with the weights
        weight = 1 / the scene variance, estimated from the residual

    Weights from d itself would favour the pairs in which the scene cancels the detectors'
    difference, and so bias the fit toward zero.

    Args:
        weight: The first weight of each pair.
        residual_of: Fits the detectors' differences with some weights, and gives the residual.
        weights_of: Gives the weights for a residual.
        has_converged: Tells from some weights and their residual whether this round is the last.
            Without it, all rounds are run.

    Returns:
        The last weights, and the residual that they come from.

    Examples:
        Three pairs agree on a difference near 1, and a cloud edge crosses the fourth.

        >>> d = np.array([1.0, 1.1, 0.9, 9.0])
        >>> weight, _ = reweighted(
        ...     np.ones(4), lambda w: d - np.average(d, weights=w), lambda r: 1 / (1 + r**2)
        ... )
        >>> round(float(np.average(d, weights=weight)), 1)
        1.0
    """
    for _ in range(_MOST_REWEIGHTINGS):
        residual = residual_of(weight)
        is_last = has_converged is not None and has_converged(weight, residual)
        weight = weights_of(residual)
        if is_last:
            break
    return weight, residual


class LeverageCap(NamedTuple):
    """A bound on each pair's leverage, as in bounded-influence regression.

        leverage = weight * regressor**2 <= max(times * its quantile, least)

    Attributes:
        quantile: The probability of the quantile, from 0 to 1.
        times: The factor on that quantile.
        least: A leverage that is always allowed.

    Examples:
        >>> weight = np.array([1.0, 1.0, 1.0, 50.0])
        >>> LeverageCap(quantile=0.5, times=3).apply(weight, sample=slice(None))
        >>> weight
        array([1., 1., 1., 3.])
    """

    quantile: float
    times: float
    least: float = 0.0

    def apply(
        self, weight: np.ndarray, sample: np.ndarray | slice, square: np.ndarray | None = None
    ) -> None:
        """Lower the weights that exceed the bound, in place.

        Args:
            weight: The weight of each pair. Zeros and NaN do not count for the quantile.
            sample: An index into ``weight``, of the pairs that give the quantile.
            square: The regressor's square, in the shape of ``weight``; one if None. It is
                overwritten.
        """
        leverage = weight[sample] if square is None else weight[sample] * square[sample]
        leverage = leverage[leverage > 0]
        if not leverage.size:
            return
        usual = quantiles(leverage, [self.quantile])[0]
        limit = weight.dtype.type(max(self.times * usual, self.least))
        highest = limit if square is None else np.divide(limit, square, out=square)
        np.minimum(weight, highest, out=weight)
