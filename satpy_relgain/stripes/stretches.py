"""Fit rows of values with level stretches."""

import numpy as np
from scipy.ndimage import median_filter

from satpy_relgain.core.numerics import ratio

MOST_PER_CELL = 4.0  # log-likelihood that one cell can cost, so that a small cloud makes no stretch
_JUMP_COST = 3.0  # log-likelihood that each jump must gain
_RARE = 1.2  # log-likelihood that a level without support costs in each cell
_COMMON = 0.3  # of the support of the commonest level
_LEVELS = 24
_DOUBTFUL = 0.25  # of a row's cells, those with the least weight, which propose no level


def misfit(deviation: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Give each cell's negative log-likelihood, weight * deviation**2 / 2, up to a limit."""
    cost = deviation * deviation
    cost *= weight
    cost /= 2
    return np.minimum(cost, MOST_PER_CELL, out=cost)


def level_stretches(values: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find each row's levels that minimise sum(misfit) + cost * jumps (Viterbi), and that sum.

    Examples:
        >>> values = np.array([[0.0, 0, 0, 9, 0, 0, 5, 5, 5, 5]])
        >>> level_stretches(values, np.ones_like(values))[0].round(1)
        array([[0., 0., 0., 0., 0., 0., 5., 5., 5., 5.]])
    """
    smooth = median_filter(values, (1, 3))
    rank = -1 - (1 - _DOUBTFUL) * np.maximum(np.count_nonzero(weight, axis=1) - 1, 0)
    least_weight = np.take_along_axis(np.sort(weight, axis=1), rank.astype(int)[:, None], axis=1)
    trusted = np.where(weight >= least_weight, smooth, np.nan)
    lowest, highest = np.nanmin(trusted, axis=1), np.nanmax(trusted, axis=1)
    choices = np.linspace(lowest, highest, _LEVELS, axis=1)

    # cost[cell, row, choice] becomes that of the best path up to the cell that ends on the choice.
    cost = misfit(values.T[:, :, None] - choices, weight.T[:, :, None])
    cost += _rarity(cost, weight)
    for cell in range(1, len(cost)):
        after_a_jump = cost[cell - 1].min(axis=1, keepdims=True) + _JUMP_COST
        cost[cell] += np.minimum(cost[cell - 1], after_a_jump)
    chosen, rows = cost.argmin(axis=2), np.arange(len(values))
    stays = cost <= cost.min(axis=2, keepdims=True) + _JUMP_COST
    for cell in range(len(cost) - 2, -1, -1):
        later = chosen[cell + 1]
        chosen[cell] = np.where(stays[cell, rows, later], later, chosen[cell])
    return np.take_along_axis(choices, chosen.T, axis=1), cost[-1].min(axis=1)


def _rarity(cost: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Charge for rare levels, so that under clouds a row keeps to those it has elsewhere."""
    trust = np.minimum(weight, weight.mean(axis=1, keepdims=True))
    support = np.einsum("crl,rc->rl", np.exp(-cost), trust)
    share = ratio(support, support.max(axis=1, keepdims=True))
    return _RARE * np.maximum(1 - share / _COMMON, 0)
