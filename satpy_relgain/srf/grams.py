"""Sums over spectra that are collocated one to one, in a few folds."""

from dataclasses import dataclass

import numpy as np

from satpy_relgain.core.checks import Checks
from satpy_relgain.core.numerics import TINY, rms
from satpy_relgain.errors import RelgainError, check_numbers

FOLDS = 4


@dataclass(frozen=True)
class Grams:
    """By fold, the sums of the products of all spectrometers' stacked spectra and a one."""

    detectors: np.ndarray
    grams: np.ndarray

    def renumbered(self, numbers: np.ndarray) -> "Grams":
        """Give each spectrometer the new number that stands at its place in ``numbers``."""
        order = np.argsort(numbers)
        size = self.grams.shape[1] - 1
        by_spectrometer = np.arange(size).reshape(len(numbers), -1)
        index = np.append(by_spectrometer[order], size)
        return Grams(numbers[order], self.grams[:, index][:, :, index])

    def __add__(self, other: "Grams") -> "Grams":
        same_detectors = np.array_equal(self.detectors, other.detectors)
        if self.grams.shape != other.grams.shape or not same_detectors:
            raise RelgainError(
                "Cannot merge these fits: their spectrometers, bands or windows differ."
            )
        return Grams(self.detectors, self.grams + other.grams)


def check_grams(size: int) -> None:
    """Refuse sums of ``size`` stacked bands if they would not fit the memory."""
    cure = "Use a window, fewer bands or the default method."
    check_numbers(FOLDS * (size + 1) ** 2, "The sums of all pairs", cure)


def folds(samples: int) -> list[slice]:
    """Cut the samples into folds."""
    return [slice(samples * fold // FOLDS, samples * (fold + 1) // FOLDS) for fold in range(FOLDS)]


def fold_checks(residual: float, changes: list[np.ndarray], mean: np.ndarray) -> Checks:
    """Check a fit, given by how much the corrected ``mean`` spectrum changes without each fold."""
    pulls = np.reshape(changes, (FOLDS, -1)) * (FOLDS - 1) / FOLDS
    return Checks.from_influence(residual, pulls / (rms(mean) + TINY))
