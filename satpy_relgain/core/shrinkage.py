"""Keep of a fit only what the data support. Gains and spectra both do it in these steps.

1. The differences between pairs of detectors are chained into one value each
(``difference_matrix``). 2. The data are in groups, and the scatter of those gives the noise N
(``jackknife_scores``). 3. Nothing is kept unless the power stands out from that noise
(``chance_excess``). 4. What does is damped by S / (S + N), for its signal S (``kept_share``,
``damped_inverse``).
"""

from typing import Any

import numpy as np
from scipy import sparse, special
from scipy.linalg import lapack

from satpy_relgain.core.numerics import FLOOR

_MOST_REMOVED = 1.5  # times the stripes that there are; twice would be as bad as no correction


def difference_matrix(
    places: np.ndarray, count: int, summed: np.ndarray | None = None
) -> sparse.csr_array:
    """Make the matrix D (pairs, detectors) with (D v)[p] = v[b] - v[a], for each pair (a, b).

    For the pairs that are ``summed``, it gives v[b] + v[a].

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
    """Give each group's score in a weighted sum. The squares add up to the variance of that sum.

        score[g] = (weighted[g] - share[g] * sum(weighted)) / sqrt(1 - share[g])

    Args:
        weighted: Each group's (first axis) sum of weight * value.
        share: Each group's share of the weight.

    Examples:
        The values 1 and 3 have the variance 2, so their sum has the variance 4.

        >>> scores = jackknife_scores(np.array([1.0, 3.0]), np.array([0.5, 0.5]))
        >>> round(float(scores @ scores), 9)
        4.0
    """
    surplus = weighted - share * weighted.sum(axis=0)
    return surplus / np.sqrt(np.maximum(1 - share, FLOOR))


def chance_excess(independent: Any, freedom: Any, chance: float) -> Any:
    """Give the power over noise that noise alone exceeds with the probability ``chance`` (F test).

    Args:
        independent: The independent values whose power is averaged.
        freedom: The degrees of freedom with which the noise of each is known.
        chance: The rate of false alarms.

    Examples:
        One value with a well-known noise exceeds 1.96 standard deviations one time in twenty.

        >>> round(float(np.sqrt(chance_excess(1, 1e6, 0.05))), 2)
        1.96
    """
    return special.fdtri(independent, np.maximum(independent * freedom, 1), 1 - chance)


def kept_share(signal: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Compute S / (S + N), the factor on a measurement that leaves the least square error."""
    return signal / (signal + noise)


def damped_inverse(normal: np.ndarray, noise: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """Invert ``normal + diag(noise / signal)``, which solves for values and damps them at once.

    A value that is measured by itself, with the information a, has the variance N = noise / a. Its
    solution is then damped by ``kept_share(signal, N)``.

    Args:
        normal: The normal matrix, or only its diagonal if it has nothing else.
        noise: The variance of the right-hand side, for each unit of information.
        signal: The variance that each value is expected to have.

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
    """Give the share of a pattern that some groups show together, and its standard error.

    For the pattern t and the data d, each group has the score sum(w * t * d) and the information
    sum(w * t**2). The share is sum(score) / sum(information), and the error is the jackknife's.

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
    """Give the radiance, over that of a fit, up to which its stripes may be taken for gains.

    If they truly are offsets by the share s, they grow as 1 + (1 - s) * (x - 1) with the relative
    radiance x, where a gain grows as x. It is carried as far as it takes out 1.5 times that, which
    still halves the error.

    Args:
        offset_share: The largest s that the data allow.

    Examples:
        >>> confirmed_reach(1.0), confirmed_reach(0.5), confirmed_reach(0.2)
        (1.5, 3.0, inf)
    """
    share = min(offset_share, 1.0)
    excess = 1 - _MOST_REMOVED * (1 - share)
    return _MOST_REMOVED * share / excess if excess > 0 else np.inf
