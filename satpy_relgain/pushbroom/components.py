"""Variance components of a Gaussian model, by maximum likelihood."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from satpy_relgain.core.shrinkage import cholesky_inverse

_MOST_ITERATIONS = 30  # bounds the cost, as each inverts a matrix
_SETTLED = 0.05  # gain of the log-likelihood in one iteration; far less than chance gives
_NUGGET = 1e-11  # of the trace; it bounds the condition number, so that the inverse stays true
_FIRST_GUESS = 100.0  # signal-to-noise ratio to start from; the iteration falls fast from above


class Components(NamedTuple):
    """A fit of ``samples ~ Normal(0, C)``, with ``C = noise + sum of variance[k] * priors[k]``.

    Attributes:
        variance: The variance component of each prior, (prior,).
        inverse: The inverse of C.
        log_likelihood: The log-likelihood of the samples, apart from a constant.
    """

    variance: np.ndarray
    inverse: np.ndarray
    log_likelihood: float

    @classmethod
    def at(
        cls, variance: np.ndarray, samples: np.ndarray, noise: np.ndarray, priors: np.ndarray
    ) -> "Components":
        """Evaluate the model at given variances, by Cholesky factorisation.

        Args:
            variance: The variance of each prior, (prior,).
            samples: Independent draws (sample, band).
            noise: The known covariance (band, band).
            priors: The covariances (prior, band, band) that the variances scale.

        Returns:
            Those variances, with the inverse of C and the log-likelihood.
        """
        covariance = noise + np.tensordot(variance, priors, 1)
        covariance[np.diag_indices(len(noise))] += _NUGGET * np.trace(covariance)
        root = linalg.cholesky(covariance, check_finite=False)
        inverse = cholesky_inverse(root)
        misfit = np.sum((samples @ inverse) * samples)
        log_determinant = 2 * np.log(np.diag(root)).sum()
        return cls(variance, inverse, -float(misfit + len(samples) * log_determinant) / 2)


def likeliest(
    samples: np.ndarray, noise: np.ndarray, priors: np.ndarray, start: np.ndarray | None = None
) -> Components:
    """Estimate the variance components by maximum likelihood, with MacKay's fixed-point iteration.

        variance[k] *= mean(u' priors[k] u) / trace(inverse(C) priors[k]),  u = inverse(C) sample

    This form serves priors that are full matrices and overlap. If each mode has one variance of its
    own, it reduces to the cheaper ``core.shrinkage.likeliest_signal``.

    Args:
        samples: Independent draws (sample, band).
        noise: The covariance (band, band) that is known.
        priors: The covariances (prior, band, band) whose sizes are not.
        start: First variances. A prior whose variance is zero stays out.

    Returns:
        The fit once the log-likelihood has settled, or after ``_MOST_ITERATIONS``.

    Examples:
        >>> samples = np.random.default_rng(0).normal(size=(4000, 2)) * [1, 3]
        >>> likeliest(samples, np.eye(2), np.diag([0.0, 1.0])[None]).variance.round()
        array([8.])
    """
    flat = priors.reshape(len(priors), -1)
    if start is None:
        start = first_guess(noise, priors)
    best = Components.at(start, samples, noise, priors)
    for _ in range(_MOST_ITERATIONS):
        weighted = samples @ best.inverse
        shown = flat @ (weighted.T @ weighted).ravel() / len(samples)
        factor = np.maximum(shown, 0) / (flat @ best.inverse.ravel())
        tried = Components.at(best.variance * factor, samples, noise, priors)
        gain, best = tried.log_likelihood - best.log_likelihood, tried
        if abs(gain) < _SETTLED:
            break
    return best


def first_guess(noise: np.ndarray, priors: np.ndarray) -> np.ndarray:
    """Choose the variances from which ``likeliest`` starts.

    Args:
        noise: The known covariance (band, band).
        priors: The covariances (prior, band, band) of unknown size.

    Returns:
        The variances (prior,) at which each prior has the signal-to-noise ratio ``_FIRST_GUESS``,
        summed over all directions.
    """
    return _FIRST_GUESS / (priors.reshape(len(priors), -1) @ np.linalg.inv(noise).ravel())
