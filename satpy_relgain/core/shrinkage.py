"""Shrink a fit to what the data support. Gains and spectra both do it in these steps.

1. Differences between pairs of detectors are related to one value each (``difference_matrix``).
2. A jackknife over groups of the data gives the noise variance N (``jackknife_scores``).
3. Nothing is kept unless an F test finds the power significant (``chance_excess``).
4. A Wiener filter scales it by S / (S + N), for the signal variance S (``kept_share``,
   ``damped_inverse``).
"""

from typing import Any

import numpy as np
from scipy import sparse, special
from scipy.linalg import lapack

# Least 1 - share in the jackknife, so that a group with all the weight gives no division by zero.
_LEAST_OTHER_SHARE = 0.05
_MOST_REMOVED = 1.5  # times the stripes that there are; twice would be as bad as no correction


def difference_matrix(
    places: np.ndarray, count: int, summed: np.ndarray | None = None
) -> sparse.csr_array:
    """Make the matrix D (pairs, detectors) with (D v)[p] = v[b] - v[a], for each pair (a, b).

    Args:
        places: The indices (pairs, 2) of a and b.
        count: The number of detectors.
        summed: A mask (pairs,) of the pairs for which D gives v[b] + v[a] instead.

    Returns:
        The sparse matrix D.

    Examples:
        >>> difference_matrix(np.array([[0, 1], [1, 2]]), 3) @ np.array([1.0, 4.0, 9.0])
        array([3., 5.])
    """
    factors = np.tile([-1.0, 1.0], (len(places), 1))
    if summed is not None:
        factors[summed] = 1
    rows = np.repeat(np.arange(len(places)), 2)
    return sparse.csr_array((factors.ravel(), (rows, places.ravel())), (len(places), count))


def jackknife_scores(weighted: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Compute each group's jackknife residual in a weighted sum.

        score[g] = (weighted[g] - share[g] * sum(weighted)) / sqrt(1 - share[g])

    Args:
        weighted: Each group's (first axis) sum of weight * value.
        share: Each group's share of the weight.

    Returns:
        Scores in the shape of ``weighted``. Their squares add up to the variance of the sum.

    Examples:
        The values 1 and 3 have the variance 2, so their sum has the variance 4.

        >>> scores = jackknife_scores(np.array([1.0, 3.0]), np.array([0.5, 0.5]))
        >>> round(float(scores @ scores), 9)
        4.0
    """
    surplus = weighted - share * weighted.sum(axis=0)
    return surplus / np.sqrt(np.maximum(1 - share, _LEAST_OTHER_SHARE))


def chance_excess(independent: Any, freedom: Any, chance: float) -> Any:
    """Give the critical value of an F test of power against noise.

    Args:
        independent: The independent values whose power is averaged.
        freedom: The degrees of freedom with which the noise of each is known.
        chance: The rate of false alarms.

    Returns:
        The ratio of power to noise that noise alone exceeds with the probability ``chance``.

    Examples:
        One value with a well-known noise exceeds 1.96 standard deviations one time in twenty.

        >>> round(float(np.sqrt(chance_excess(1, 1e6, 0.05))), 2)
        1.96
    """
    return special.fdtri(independent, np.maximum(independent * freedom, 1), 1 - chance)


def kept_share(signal: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Compute the Wiener filter S / (S + N), which minimises the mean square error.

    Args:
        signal: The signal variance S.
        noise: The noise variance N, in the same units.

    Returns:
        The factor on each measurement, from 0 to 1.
    """
    return signal / (signal + noise)


def damped_inverse(normal: np.ndarray, noise: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """Invert ``normal + diag(noise / signal)``: ridge regression with a Gaussian prior.

    A value that is measured by itself, with the information a, has the variance N = noise / a. Its
    solution is then scaled by the Wiener filter ``kept_share(signal, N)``.

    Args:
        normal: The normal matrix, or only its diagonal if it has nothing else.
        noise: The variance of the right-hand side, for each unit of information.
        signal: The variance that each value is expected to have.

    Returns:
        The matrix (values, values) that turns the right-hand side into the solution.

    Examples:
        >>> damped_inverse(np.array([4.0]), np.array([4.0]), np.array([3.0])) * 4
        array([[0.75]])
    """
    if normal.ndim == 1:
        return np.diag(kept_share(signal, noise / normal) / normal)
    damped = normal + np.diag(noise / signal)
    try:
        root = np.linalg.cholesky(damped)
    except np.linalg.LinAlgError:  # rounding has outweighed the damping
        return np.linalg.inv(damped)
    triangle, _ = lapack.dpotri(root.T)
    inverse = triangle + triangle.T
    np.fill_diagonal(inverse, triangle.diagonal())
    return inverse


def fitted_share(score: np.ndarray, information: np.ndarray) -> tuple[float, float]:
    """Regress data on one pattern by weighted least squares, with a jackknife error.

    For the pattern t, the data d and the weights w, the slope is sum(score) / sum(information).

    Args:
        score: Each group's sum(w * t * d), (groups,).
        information: Each group's sum(w * t**2), (groups,).

    Returns:
        The slope, which is the share of the pattern that the data show, and its standard error.
        With fewer than two informative groups they are 1 and infinity.

    Examples:
        >>> np.round(fitted_share(np.array([1.0, 3.0]), np.ones(2)), 9)
        array([2., 1.])
    """
    total = information.sum()
    if np.count_nonzero(information) < 2:
        return 1.0, np.inf
    influence = jackknife_scores(score, information / total)
    return float(score.sum() / total), float(np.linalg.norm(influence) / total)


def confirmed_reach(offset_share: float) -> float:
    """Find how far in radiance the stripes of a fit may be extrapolated as gains.

    If they truly are offsets by the share s, they grow as 1 + (1 - s) * (x - 1) with the relative
    radiance x, where a gain grows as x. The gain is extrapolated until it removes 1.5 times the
    true stripe, which still halves the error.

    Args:
        offset_share: The largest s that the data allow.

    Returns:
        The largest x, relative to the radiance of the fit. It may be infinite.

    Examples:
        >>> confirmed_reach(1.0), confirmed_reach(0.5), confirmed_reach(0.2)
        (1.5, 3.0, inf)
    """
    share = min(offset_share, 1.0)
    excess = 1 - _MOST_REMOVED * (1 - share)
    return _MOST_REMOVED * share / excess if excess > 0 else np.inf
