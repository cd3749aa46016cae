"""The sums from which matrices are solved: of neighbouring spectra, or of collocated ones."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import as_strided

from satpy_relgain.core.checks import Checks
from satpy_relgain.core.numerics import TINY, rms
from satpy_relgain.errors import RelgainError, check_numbers
from satpy_relgain.geometry.ids import find

HELD_OUT_GROUPS = 8  # enough for a standard error; each costs one set of sums
HALVES = slice(HELD_OUT_GROUPS // 2), slice(HELD_OUT_GROUPS // 2, None)

FOLDS = 4  # for cross-validation; few, as each holds a matrix of all bands by all bands
_WIDE = 1024  # bands of two instruments together, beyond which their products take over 32 MiB
NOISE_FLOOR = 0.002  # the relative noise that every band is taken to have at least


@dataclass(frozen=True)
class SpectralSums:
    """Weighted moments of neighbouring spectra a and b, with the mean m and d = b - a.

    Only the diagonals that a window can reach are kept, by (group, pair, band, diagonal).

    Attributes:
        detectors: The spectrometers' numbers, sorted.
        pairs: The numbers (pairs, 2) of a and b, the lower first.
        count: Spectra summed, by (group, pair).
        valid: Spectra in which each band had a value.
        mm: m[band] * m[band + diagonal].
        dm: d[band] * m[band + diagonal - reach].
        dd: d[band]², with one diagonal.
        whole: For a few spectrometers, the full matrices mm and dm, by (group, pair, 2, band,
            band). Else empty.
    """

    detectors: np.ndarray
    pairs: np.ndarray
    count: np.ndarray
    valid: np.ndarray
    mm: np.ndarray
    dm: np.ndarray
    dd: np.ndarray
    whole: np.ndarray

    BY_PAIR = ("count", "mm", "dm", "dd", "whole")

    @property
    def reach(self) -> int:
        """The bands that a window reaches on each side."""
        return self.dm.shape[3] // 2

    @property
    def power(self) -> np.ndarray:
        """The sums of m[band]² by (group, pair, band)."""
        return self.mm[..., 0]

    @property
    def whole_matrices(self) -> tuple[np.ndarray, np.ndarray]:
        """The full matrices mm and dm, each by (group, pair, band, band)."""
        return self.whole[:, :, 0], self.whole[:, :, 1]

    @property
    def places(self) -> np.ndarray:
        """The places (pairs, 2) of each pair's spectrometers in ``detectors``."""
        return find(self.detectors, self.pairs)

    def __add__(self, other: "SpectralSums") -> "SpectralSums":
        return combine([self, other], [slice(None)] * 2, len(self.count))

    def scaled(self, factor: float) -> "SpectralSums":
        """Multiply all weights, as if ``factor`` times as many scenes had been summed.

        Args:
            factor: A positive number.

        Returns:
            The scaled sums.
        """
        sums = {name: getattr(self, name) * factor for name in (*self.BY_PAIR, "valid")}
        return replace(self, **sums)

    @property
    def mean_spectrum(self) -> np.ndarray:
        """The rms of each band, in any unit."""
        return np.sqrt(self.power.sum(axis=(0, 1)))

    def without_each_group(self) -> Iterator["SpectralSums"]:
        """Leave out one group after the other, for cross-validation.

        Yields:
            A copy of the sums in which that group is zero.
        """
        for group in range(len(self.count)):
            sums = {name: getattr(self, name).copy(order="K") for name in self.BY_PAIR}
            for values in sums.values():
                values[group] = 0
            yield replace(self, **sums)

    def groups(self, chosen: slice) -> "SpectralSums":
        """Keep some of the groups.

        Args:
            chosen: A range along the group axis.

        Returns:
            Views of those groups' sums. ``valid`` still counts all groups.
        """
        return replace(self, **{name: getattr(self, name)[chosen] for name in self.BY_PAIR})

    def renumbered(self, numbers: np.ndarray) -> "SpectralSums":
        """Give the spectrometers new numbers.

        Args:
            numbers: The new number of each of ``detectors``.

        Returns:
            The same sums, with the sign of d reversed in pairs whose order changes.
        """
        pairs = numbers[self.places]
        first, second = pairs.T
        sign = np.where(first < second, 1, -1)[:, None, None]
        whole = self.whole * np.stack([np.ones_like(sign), sign], axis=1)
        return replace(
            self, detectors=np.sort(numbers), pairs=np.sort(pairs), dm=self.dm * sign, whole=whole
        )

    def times(self, taps: np.ndarray) -> np.ndarray:
        """Multiply each band's window of mm by a pattern of taps p.

        Args:
            taps: The pattern (band, tap), or one for each pair, (pair, band, tap).

        Returns:
            The sums of (p m)[band] * m[band + tap - reach], with the shape of ``dm``.
        """
        laid_out = tap_major(taps.shape)
        laid_out[:] = taps
        return np.einsum("...ts,...s->...t", self.windows, laid_out, out=tap_major(self.dm.shape))

    @cached_property
    def windows(self) -> np.ndarray:
        """A view of mm as one square matrix for each band, zero outside the spectrum."""
        *leading, bands, size = self.dm.shape
        # Rows of the symmetric matrix, by band and by lag from 1 - size to size - 1.
        rows = tap_major((*leading, bands + size - 1, 2 * size - 1))
        no_lag = size - 1
        rows[:, :, self.reach : self.reach + bands, no_lag:] = self.mm
        for lag in range(1, size):
            rows[:, :, lag:, no_lag - lag] = rows[:, :, :-lag, no_lag + lag]
        *outer, down, across = rows.strides
        shape = *leading, bands, size, size
        strides = *outer, down, down - across, across
        return as_strided(rows[..., no_lag:], shape, strides, writeable=False)


def tap_major(shape: tuple[int, ...]) -> np.ndarray:
    """Make zeros whose short last axis is the slowest in memory, for long inner loops.

    Args:
        shape: The array's shape, with the taps last.

    Returns:
        A writable float64 array of that shape.
    """
    return np.moveaxis(np.zeros((shape[-1], *shape[:-1])), 0, -1)


def combine(parts: list[SpectralSums], groups: list[slice], count: int) -> SpectralSums:
    """Add up sums that may have different spectrometers and pairs.

    Args:
        parts: The sums, all with the same bands and window.
        groups: For each part, the groups of the result to which it is added.
        count: The number of groups of the result.

    Returns:
        The sums for the union of the pairs. They have full matrices only if all parts do.
    """
    if len({part.dm.shape[2:] for part in parts}) > 1:
        raise RelgainError(
            "Cannot merge spectral fits with different bands or windows. Fit all with the same "
            "options."
        )
    all_pairs = np.concatenate([part.pairs for part in parts])
    pairs, bin_indices = np.unique(all_pairs, axis=0, return_inverse=True)
    ends = np.cumsum([len(part.pairs) for part in parts])
    places = np.split(bin_indices.ravel(), ends[:-1])
    totals = {}
    for name in SpectralSums.BY_PAIR:
        arrays = [getattr(part, name) for part in parts]
        shape = min(array.shape[2:] for array in arrays)  # whole matrices only if all have them
        zeros = tap_major if name in ("mm", "dm") else np.zeros
        total = totals[name] = zeros((count, len(pairs), *shape))
        for array, group, place in zip(arrays, groups, places, strict=True):
            if total.size:
                total[group, place] += array
    detectors = np.unique(np.concatenate([part.detectors for part in parts]))
    valid = np.sum([part.valid for part in parts], axis=0)
    return SpectralSums(detectors, pairs, valid=valid, **totals)


@dataclass(frozen=True)
class Grams:
    """Gram matrices of collocated spectra, one for each cross-validation fold.

    Attributes:
        detectors: The spectrometers' numbers, sorted.
        grams: The sums of v v', (fold, row, column). The vector v stacks all spectrometers' spectra
            and a final 1, so the last row holds the plain sums and the count.
    """

    detectors: np.ndarray
    grams: np.ndarray

    def renumbered(self, numbers: np.ndarray) -> "Grams":
        """Give the spectrometers new numbers.

        Args:
            numbers: The new number of each of ``detectors``.

        Returns:
            The same sums, with rows and columns sorted by the new numbers.
        """
        order = np.argsort(numbers)
        size = self.grams.shape[1] - 1
        by_spectrometer = np.arange(size).reshape(len(numbers), -1)
        index = np.append(by_spectrometer[order], size)
        return Grams(numbers[order], self.grams[:, index][:, :, index])

    def without_each_group(self) -> Iterator["Grams"]:
        """Leave out one fold after the other, for cross-validation.

        Yields:
            A copy of the sums in which that fold is zero.
        """
        for fold in range(FOLDS):
            yield replace(self, grams=self.grams * (np.arange(FOLDS) != fold)[:, None, None])

    def __add__(self, other: "Grams | FewSpectra") -> "Grams":
        other = other.as_grams() if isinstance(other, FewSpectra) else other
        same_detectors = np.array_equal(self.detectors, other.detectors)
        if self.grams.shape != other.grams.shape or not same_detectors:
            raise RelgainError(
                "Cannot merge these fits: their spectrometers, bands or windows differ."
            )
        return Grams(self.detectors, self.grams + other.grams)


@dataclass(frozen=True)
class FewSpectra:
    """Collocated spectra of very many bands, which take far less room than their ``Grams``.

    Attributes:
        detectors: The one spectrometer's number.
        stacked: The vectors (X, Y, 1), by (band, sample).
        fold: The cross-validation fold of each sample.
    """

    detectors: np.ndarray
    stacked: np.ndarray
    fold: np.ndarray

    @staticmethod
    def serve(bands: int, samples: int) -> bool:
        """Tell whether to keep spectra as they are, in place of their products.

        Args:
            bands: The bands of both instruments together.
            samples: The number of collocations.

        Returns:
            Whether the products would be large, and the spectra far smaller.
        """
        return bands > _WIDE and 2 * samples < bands

    def as_grams(self) -> Grams:
        """Sum the products of the spectra.

        Returns:
            The Gram matrix of each fold.
        """
        check_grams(len(self.stacked) - 1)
        in_folds = (self.stacked[:, self.fold == fold] for fold in range(FOLDS))
        return Grams(self.detectors, np.stack([spectra @ spectra.T for spectra in in_folds]))

    def without_each_group(self) -> Iterator["FewSpectra"]:
        """Leave out one fold after the other, for cross-validation.

        Yields:
            The spectra of the other folds.
        """
        for kept in (self.fold != fold for fold in range(FOLDS)):
            yield replace(self, stacked=self.stacked[:, kept], fold=self.fold[kept])

    def __add__(self, other: "FewSpectra | Grams") -> "FewSpectra | Grams":
        if isinstance(other, Grams):
            return other + self
        stacked, fold = np.hstack([self.stacked, other.stacked]), np.append(self.fold, other.fold)
        total = FewSpectra(self.detectors, stacked, fold)
        return total if self.serve(len(stacked) - 1, len(fold)) else total.as_grams()


def check_grams(size: int) -> None:
    """Raise a ``RelgainError`` if ``Grams`` would not fit the memory.

    Args:
        size: The stacked bands of all spectrometers together.
    """
    cure = "Use a window, fewer bands or the default method."
    check_numbers(FOLDS * (size + 1) ** 2, "The sums of all pairs", cure)


def folds(samples: int) -> list[slice]:
    """Cut the samples into contiguous cross-validation folds.

    Args:
        samples: The number of samples.

    Returns:
        ``FOLDS`` slices of nearly equal length.
    """
    return [slice(samples * fold // FOLDS, samples * (fold + 1) // FOLDS) for fold in range(FOLDS)]


def fold_checks(residual: float, changes: list[np.ndarray], mean: np.ndarray) -> Checks:
    """Compute the checks of IV.D by a jackknife over the folds.

    Args:
        residual: The fit's var[Y - gX] / var[Y].
        changes: For each fold, how the corrected ``mean`` changes when it is left out of the fit.
        mean: The mean spectra, in the unit of ``changes``.

    Returns:
        The checks, with dispersion and split-half difference relative to the rms of ``mean``.
    """
    scores = np.reshape(changes, (FOLDS, -1)) * (FOLDS - 1) / FOLDS
    return Checks.from_influence(residual, scores / (rms(mean) + TINY))
