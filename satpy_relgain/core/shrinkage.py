"""Shrink a fit to what the data support, for gains and for spectral matrices alike.

1. Weighted least squares relates the differences of pairs of detectors to one value each
   (``difference_matrix``, ``normal_matrix``).
2. A jackknife over groups of the data gives the noise variance N (``jackknife_scores``).
3. Nothing is kept unless an F test finds the power significant (``ModePower``).
4. The signal variance S is the one that makes the data likeliest (empirical Bayes). That is the
   fixed point of ``likeliest_signal``. For uncorrelated modes with one noise it has the closed form
   S = P - N, with their power P (``ModePower.signal``).
5. A Wiener filter scales each mode by S / (S + N) (``wiener_factor``). For modes that are
   correlated, that is ridge regression (``ridge_inverse``).

The caller supplies the modes, and says which of them share a signal variance: patterns across the
detectors in ``gain/modes.py``, and patterns across spectrometers and bands in ``srf/modes.py``.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special
from scipy.linalg import lapack

from satpy_relgain.core.numerics import ROUNDING, ratio

# Least 1 - share in the jackknife, so that a group with all the weight gives no division by zero.
_LEAST_OTHER_SHARE = 0.05
_SIGNAL_ITERATIONS = 3  # of MacKay's fixed point; few, as each inverts a matrix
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


def normal_matrix(design: sparse.csr_array, weight: np.ndarray) -> sparse.csr_array:
    """Compute the matrix X' W X of weighted least squares.

    Args:
        design: The matrix X (pairs, values), such as a ``difference_matrix``.
        weight: The weight of each pair, (pairs,).

    Returns:
        The sparse matrix (values, values).
    """
    return sparse.csr_array(design.T @ (design * weight[:, None]))


def effective_groups(weight: np.ndarray) -> np.ndarray:
    """Count the groups that share a weight, by Kish's formula: sum(w)**2 / sum(w**2).

    Args:
        weight: Each group's (first axis) weight.

    Returns:
        The number of equal groups that would be as precise, or zero where there is no weight.

    Examples:
        >>> effective_groups(np.array([[1.0, 5.0], [1.0, 0.0]]))
        array([2., 1.])
    """
    return ratio(weight.sum(axis=0) ** 2, np.sum(weight**2, axis=0))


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


def critical_f(independent: Any, freedom: Any, chance: float) -> Any:
    """Give the critical value of an F test of power against noise.

    Args:
        independent: The independent values whose power is averaged.
        freedom: The degrees of freedom with which the noise of each is known.
        chance: The rate of false alarms.

    Returns:
        The ratio of power to noise that noise alone exceeds with the probability ``chance``.

    Examples:
        One value with a well-known noise exceeds 1.96 standard deviations one time in twenty.

        >>> round(float(np.sqrt(critical_f(1, 1e6, 0.05))), 2)
        1.96
    """
    return special.fdtri(independent, np.maximum(independent * freedom, 1), 1 - chance)


class ModePower(NamedTuple):
    """The power of a set of modes, beside that of their noise. Arrays hold one value a set.

    Attributes:
        power: Their mean square P.
        noise: The mean square N that noise alone would give.
        independent: The number of independent modes in the set.
        freedom: The degrees of freedom with which the noise of each mode is known.

    Examples:
        >>> modes = ModePower(np.array([1.2, 9.0]), noise=1.0, independent=10, freedom=7)
        >>> modes.signal(chance=0.01)
        array([0., 8.])
    """

    power: Any
    noise: Any
    independent: Any
    freedom: Any

    def is_significant(self, chance: float) -> Any:
        """Test the power against the noise (F test).

        Args:
            chance: The rate of false alarms.

        Returns:
            True for each set whose P / N exceeds the critical value.
        """
        return self.power > self.noise * critical_f(self.independent, self.freedom, chance)

    def signal(self, chance: float) -> np.ndarray:
        """Give the likeliest signal variance, S = P - N: ``likeliest_signal`` in closed form.

        Args:
            chance: The rate of false alarms.

        Returns:
            S for each set that is significant, and zero for the others.
        """
        return np.where(self.is_significant(chance), self.power - self.noise, 0)


def wiener_factor(signal: np.ndarray, noise: np.ndarray | float) -> np.ndarray:
    """Compute the Wiener filter S / (S + N), which minimises the mean square error.

    Args:
        signal: The signal variance S.
        noise: The noise variance N, in the same units.

    Returns:
        The factor on each measurement, from 0 to 1. It is zero if both variances are.
    """
    return ratio(signal, signal + noise)


def ridge_inverse(normal: np.ndarray, noise: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """Invert ``normal + diag(noise / signal)``: ridge regression with a Gaussian prior.

    A value that is measured by itself, with the information a, has the variance N = noise / a. Its
    solution is then scaled by the Wiener filter ``wiener_factor(signal, N)``.

    Args:
        normal: The normal matrix, or only its diagonal if it has nothing else.
        noise: The variance of the right-hand side, for each unit of information.
        signal: The variance that each value is expected to have.

    Returns:
        The matrix (values, values) that turns the right-hand side into the solution.

    Examples:
        >>> ridge_inverse(np.array([4.0]), np.array([4.0]), np.array([3.0])) * 4
        array([[0.75]])
    """
    if normal.ndim == 1:
        return np.diag(wiener_factor(signal, noise / normal) / normal)
    damped = normal + np.diag(noise / signal)
    try:
        root = np.linalg.cholesky(damped)
    except np.linalg.LinAlgError:  # rounding has outweighed the damping
        return np.linalg.inv(damped)
    return cholesky_inverse(root.T)


class Posterior(NamedTuple):
    """What ridge regression makes of each mode. All arrays have the shape (modes,).

    Attributes:
        value: The shrunk solution x.
        kept: The share of the mode's own measurement that x keeps, which is its Wiener factor.
        signal: The signal variance S that was assumed.
    """

    value: np.ndarray
    kept: np.ndarray
    signal: np.ndarray

    @property
    def own_power(self) -> np.ndarray:
        """The square of each mode's measurement, before it was shrunk."""
        return (self.value / self.kept) ** 2

    @property
    def own_noise(self) -> np.ndarray:
        """The variance N of that measurement, from kept = S / (S + N)."""
        return self.signal * (1 - self.kept) / self.kept

    def pooled_signal(self, sets: np.ndarray, counted: np.ndarray) -> np.ndarray:
        """Improve the signal variance of each set of modes: S = sum(x**2) / sum(kept).

        Args:
            sets: The number (modes,) of each mode's set, from 0.
            counted: A mask (modes,) of the modes that enter the sums.

        Returns:
            S (sets,), in the squared units of the values.
        """
        power = np.bincount(sets, self.value**2 * counted)
        return power / np.maximum(np.bincount(sets, self.kept * counted), ROUNDING)


def likeliest_signal(
    normal: np.ndarray,
    right: np.ndarray,
    noise: np.ndarray,
    signal: np.ndarray,
    pooled: Callable[[Posterior], np.ndarray],
) -> np.ndarray:
    """Estimate the signal variances by maximum marginal likelihood, with MacKay's fixed point.

        x = (A + diag(n / S))**-1 b
        kept = 1 - diag((A + diag(n / S))**-1) * n / S
        S = sum(x**2) / sum(kept), over the modes that share an S

    Uncorrelated modes with one noise N all keep S / (S + N) of their measurements. The last line
    then reads S = P * S / (S + N), which gives the S = P - N of ``ModePower.signal``.

    Args:
        normal: The normal matrix A (modes, modes), or its diagonal if it has nothing else.
        right: The right-hand side b, (modes,).
        noise: The variance n (modes,) of b, for each unit of information.
        signal: A first guess of S, (modes,).
        pooled: Gives each mode's next S. It chooses the sets for ``Posterior.pooled_signal``.

    Returns:
        S (modes,) after three iterations, in the squared units of the solution.
    """
    for _ in range(_SIGNAL_ITERATIONS):
        inverse = ridge_inverse(normal, noise, signal)
        kept = np.clip(1 - np.diag(inverse) * noise / signal, ROUNDING, 1)
        signal = pooled(Posterior(inverse @ right, kept, signal))
    return signal


def cholesky_inverse(upper: np.ndarray) -> np.ndarray:
    """Invert a positive definite matrix U' U from its Cholesky factor.

    Args:
        upper: The upper triangular factor U, (values, values).

    Returns:
        The symmetric inverse, (values, values).
    """
    triangle, _ = lapack.dpotri(upper)
    inverse = triangle + triangle.T
    np.fill_diagonal(inverse, triangle.diagonal())
    return inverse


def jackknife_slope(score: np.ndarray, information: np.ndarray) -> tuple[float, float]:
    """Regress data on one pattern by weighted least squares, with a jackknife error.

    For the pattern t, the data d and the weights w, the slope is sum(score) / sum(information).

    Args:
        score: Each group's sum(w * t * d), (groups,).
        information: Each group's sum(w * t**2), (groups,).

    Returns:
        The slope, which is the share of the pattern that the data show, and its standard error.
        With fewer than two informative groups they are 1 and infinity.

    Examples:
        >>> np.round(jackknife_slope(np.array([1.0, 3.0]), np.ones(2)), 9)
        array([2., 1.])
    """
    total = information.sum()
    if np.count_nonzero(information) < 2:
        return 1.0, np.inf
    influence = jackknife_scores(score, information / total)
    return float(score.sum() / total), float(np.linalg.norm(influence) / total)


def extrapolation_limit(offset_share: float) -> float:
    """Find how far in radiance the stripes of a fit may be extrapolated as gains.

    If they truly are offsets by the share s, they grow as 1 + (1 - s) * (x - 1) with the relative
    radiance x, where a gain grows as x. The gain is extrapolated until it removes 1.5 times the
    true stripe, which still halves the error.

    Args:
        offset_share: The largest s that the data allow.

    Returns:
        The largest x, relative to the radiance of the fit. It may be infinite.

    Examples:
        >>> extrapolation_limit(1.0), extrapolation_limit(0.5), extrapolation_limit(0.2)
        (1.5, 3.0, inf)
    """
    share = min(offset_share, 1.0)
    excess = 1 - _MOST_REMOVED * (1 - share)
    return _MOST_REMOVED * share / excess if excess > 0 else np.inf
