"""The paper's three checks on a fit (IV.D)."""

from dataclasses import dataclass

import numpy as np

RESIDUAL_LIMIT = 0.1
_RESAMPLES = 200


@dataclass(frozen=True)
class Checks:
    """How far a fit can be trusted. All values are fractions, and NaN if there was nothing to check.

    Attributes:
        residual: var[Y - g'X] / var[Y], which must stay under ``RESIDUAL_LIMIT``.
        dispersion: Standard deviation of the result over bootstrap resamples, rms over the detectors.
        split_half: Difference between the results of alternate groups, rms over the detectors.
    """

    residual: float = np.nan
    dispersion: float = np.nan
    split_half: float = np.nan

    @property
    def inconsistent(self) -> bool:
        """Whether the halves differ by far more than chance, which gives twice the dispersion."""
        return self.split_half > 6 * self.dispersion

    @classmethod
    def from_influence(cls, residual: float, influence: np.ndarray, weights: np.ndarray | None = None) -> "Checks":
        """Resample groups, given how much each (first axis) pulls on each value of the result (second axis)."""
        used = np.flatnonzero(np.any(influence != 0, axis=1))
        if len(used) < 2:
            return cls(residual)
        picks = np.random.default_rng(0).multinomial(len(used), np.full(len(used), 1 / len(used)), _RESAMPLES)
        variance = np.einsum("gv,gv->v", np.cov(picks.T) @ influence[used], influence[used])
        split = 2 * (influence[::2].sum(axis=0) - influence[1::2].sum(axis=0))
        return cls(residual, *(float(np.sqrt(np.average(v, weights=weights))) for v in (variance, split**2)))


def residual_reason(residual: float) -> str:
    """Say why a fit with this residual is not used, or return nothing if it passes."""
    if not residual > RESIDUAL_LIMIT:
        return ""
    return (
        f"the residual is {residual:.0%}, over the limit of {RESIDUAL_LIMIT:.0%}: the paired measurements do not see "
        "the same thing, or are mostly noise"
    )
