"""The paper's three checks on a fit (IV.D), and why a fit corrects nothing."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from satpy_relgain.core.numerics import rms

RESIDUAL_LIMIT = 0.1  # the paper's IV.D recommends a residual under 10 %
SPLIT_LIMIT = 6  # times the dispersion; chance gives twice


class Code(StrEnum):
    """The kinds of reason. Only ``CLEAN`` is a verdict on the instrument."""

    CLEAN = "clean"
    TOO_FEW = "too_few_data"
    UNIFORM = "uniform"
    UNRELATED = "unrelated"  # the paired measurements do not see the same thing
    NARROW = "narrow"
    GAPPY = "gappy"
    UNRECORDED = "unrecorded"  # in a file that has only the words


@dataclass(frozen=True)
class Reason:
    """A code, and its wording for the case at hand."""

    code: Code
    words: str

    def __str__(self) -> str:
        return self.words

    @property
    def is_clean(self) -> bool:
        """Whether the data were good enough to show that nothing needs correcting."""
        return self.code is Code.CLEAN


@dataclass(frozen=True)
class Checks:
    """How far a fit can be trusted. All are fractions, and NaN if there was nothing to check.

    Attributes:
        residual: var[Y - g'X] / var[Y], which must stay under ``RESIDUAL_LIMIT``.
        dispersion: Standard deviation of the result over resamples, rms over the detectors.
        split_half: Difference between the results of alternate groups, rms over the detectors.
        damage: For the paper's full matrices, their rms change to single spectra that no
            difference between the mean spectra explains. Any fails the check.
    """

    residual: float = np.nan
    dispersion: float = np.nan
    split_half: float = np.nan
    damage: float = np.nan

    @property
    def inconsistent(self) -> bool:
        """Whether the halves differ by far more than chance."""
        return self.split_half > SPLIT_LIMIT * self.dispersion

    @classmethod
    def from_influence(
        cls, residual: float, influence: np.ndarray, weights: np.ndarray | None = None
    ) -> "Checks":
        """Compute the bootstrap dispersion and the split-half difference in closed form.

        A resample that draws group g n[g] times moves the result by sum(n[g] * influence[g]).
        Over all resamples of G groups, cov[n] = I - 1 / G. So

            dispersion**2 = sum((influence - its mean)**2)
            split_half = 2 * (sum of the even groups' influence - sum of the odd groups')

        Args:
            residual: var[Y - g'X] / var[Y] of the fit.
            influence: Each group's linear contribution to each fitted value, (groups, values).
            weights: The weight (values,) of each value in the rms; equal if None.

        Returns:
            The checks. With fewer than two contributing groups, only the residual is set.
        """
        scores = influence[np.any(influence != 0, axis=1)]
        if len(scores) < 2:
            return cls(residual)
        variance = len(scores) * scores.var(axis=0)
        dispersion = float(np.sqrt(np.average(variance, weights=weights)))
        split = 2 * (influence[::2].sum(axis=0) - influence[1::2].sum(axis=0))
        return cls(residual, dispersion, rms(split, weights))


def residual_reason(residual: float) -> Reason | None:
    """Apply the residual check of IV.D.

    Args:
        residual: var[Y - g'X] / var[Y]. NaN passes.

    Returns:
        Why the fit is not used, or None if it passes.
    """
    if not residual > RESIDUAL_LIMIT:
        return None
    return Reason(
        Code.UNRELATED,
        f"the residual is {residual:.0%}, over the limit of {RESIDUAL_LIMIT:.0%}: the paired "
        "measurements do not see the same thing, or are mostly noise",
    )
