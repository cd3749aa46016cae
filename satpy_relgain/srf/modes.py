"""Turn the differences between pairs of spectrometers into one shrunk value for each.

With the difference matrix D and the pairs' weights W, weighted least squares gives the values v:

    D' W D v = D' W measured

Each group's jackknife score is solved for in the same way. Values and scores are then split into
cosine modes (DCT) across the spectrometers, and binned. A bin has the power P of its values and the
noise N of its scores, from which follow its F test and its Wiener factor. These are the steps of
``core/shrinkage.py``; this module supplies the modes and their bins.
"""

from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.fft import dctn, idctn
from scipy.sparse.linalg import splu

from satpy_relgain.core.numerics import (
    CHANCE,
    LIKELY_CHANCE,
    ROUNDING,
    ROUNDING_SINGLE,
    TINY,
    TINY_SINGLE,
)
from satpy_relgain.core.shrinkage import (
    ModePower,
    difference_matrix,
    jackknife_scores,
    normal_matrix,
    wiener_factor,
)

_OPEN = 16  # spectrometers beyond which slow patterns across them may be scene variability
_MINOR_WEIGHT = 0.2  # of the largest weight; a spectrometer with less cannot set the level
_FASTEST = slice(-2, None)  # the bins that show the power of independent detectors best


def octaves(count: int) -> np.ndarray:
    """Bin the numbers from 0 to ``count`` ever more coarsely, about two bins to an octave.

    Args:
        count: The number of modes to bin.

    Returns:
        The bin of each mode, (count,), rising from 0 without gaps.

    Examples:
        >>> octaves(9)
        array([0, 1, 2, 3, 3, 4, 4, 5, 5])
    """
    half_octave = np.floor(2 * np.log2(np.arange(count) + 1))
    return np.unique(half_octave, return_inverse=True)[1]


class Chain:
    """Weighted least squares over all pairs, with a zero mean over the spectrometers (IV.A).

    Examples:
        Eight groups measure that the second of two spectrometers is higher by about 2.

        >>> differences = np.random.default_rng(0).normal(2, 0.01, (8, 1, 1))
        >>> chain = Chain(np.array([[0, 1]]), 2, np.ones(1))
        >>> values, _ = chain.solve(differences, np.ones_like(differences), np.zeros(1, int))
        >>> values.ravel().round(1)
        array([-1.,  1.])
    """

    def __init__(self, places: np.ndarray, count: int, weight: np.ndarray) -> None:
        self.difference = difference_matrix(places, count)
        relative = weight / weight.max() + ROUNDING_SINGLE
        self._weighted = (self.difference * relative[:, None]).T.tocsr()  # D' W, for every solve
        ridge = ROUNDING_SINGLE**2 * sparse.eye_array(count)  # as no pair measures the mean
        self._solver = splu((normal_matrix(self.difference, relative) + ridge).tocsc())
        of_each = abs(self.difference).T @ weight
        self._seen = of_each > 0
        # The zero mean leaves out one that sees a small part of the scene, as OCI's striped one.
        self._major = of_each > _MINOR_WEIGHT * of_each.max()

    def solve(
        self,
        weighted: np.ndarray,
        weight: np.ndarray,
        bins: np.ndarray,
        *,
        smooth: bool = False,
        slow: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve for several quantities at once.

        Args:
            weighted: The weighted differences by (group, pair, quantity).
            weight: Their weights.
            bins: Quantities with the same number share their levels of signal and noise.
            smooth: Whether the quantities are a spectrum, to be split into modes too.
            slow: Whether a slow pattern across many spectrometers, such as a smile, can be told
                from scene variability.

        Returns:
            The values (spectrometer, quantity), and each group's score in them.
        """
        total = weight.sum(axis=0)
        total = total + ROUNDING_SINGLE * np.median(total, axis=0) + TINY
        measured = weighted.sum(axis=0) / total
        scores = jackknife_scores(weighted, weight / total) / total
        scale = _noise_scale(measured, scores, smooth)
        chained = [
            self._solver.solve(self._weighted @ (part / scale)) for part in (measured, *scores)
        ]

        axes = (1, 2) if smooth else (1,)
        modes = dctn(np.stack(chained), axes=axes, norm="ortho", overwrite_x=True)
        modes[:, 0] = 0  # the mean over the spectrometers
        is_open = len(self._seen) > _OPEN
        patterns = modes[:, 1:]
        patterns *= _wiener_factors(patterns[0], patterns[1:], bins, is_open=is_open, slow=slow)
        result = idctn(modes, axes=axes, norm="ortho", overwrite_x=True)
        if not is_open and not self._major.all():
            result -= result[:, self._major].mean(axis=1, keepdims=True)
        result *= scale * self._seen[:, None]
        return result[0], result[1:]


def _noise_scale(measured: np.ndarray, scores: np.ndarray, smooth: bool) -> np.ndarray:
    """Give each quantity's typical noise, so that quantities can share a bin."""
    noise = np.sqrt(np.mean(np.sum(scores**2, axis=0), axis=0))
    floor = np.median(noise) if smooth else ROUNDING_SINGLE * noise.max()
    return np.maximum(noise, floor) + ROUNDING * np.abs(measured).max() + TINY_SINGLE


class _Bins:
    """Bins of modes across the spectrometers (first axis) and of quantities (second axis)."""

    def __init__(self, modes: int, quantities: np.ndarray) -> None:
        self._of_mode, self._of_quantity = octaves(modes)[:, None], quantities
        self._shape = self._of_mode.max() + 1, quantities.max() + 1
        self._slot = (self._of_mode * self._shape[1] + quantities).ravel()
        self.size = np.maximum(self.total(np.ones(len(self._slot))), 1)

    def total(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._slot, values.ravel(), np.prod(self._shape)).reshape(self._shape)

    def spread(self, values: np.ndarray) -> np.ndarray:
        return values[self._of_mode, self._of_quantity]


def _wiener_factors(
    values: np.ndarray, scores: np.ndarray, quantities: np.ndarray, *, is_open: bool, slow: bool
) -> np.ndarray:
    """Compute the Wiener factor (mode, quantity), which is zero in bins without signal."""
    bins = _Bins(len(values), quantities)
    scores = scores[scores.any(axis=(1, 2))]
    freedom = max(len(scores) - 1, 1)
    power = bins.total(values**2) / bins.size + TINY
    noise = bins.total(np.sum(scores**2, axis=0)) / bins.size
    modes = ModePower(power, noise, _independent_modes(bins, scores, freedom), freedom)

    signal = modes.signal(LIKELY_CHANCE)
    if not is_open:
        return bins.spread(wiener_factor(signal, power - signal))
    # Independent detectors have a white spectrum. Power above it is scene variability, unless it
    # is highly significant and may be a smile.
    white = np.average(signal[_FASTEST], axis=0, weights=bins.size[_FASTEST])
    smile = modes.signal(CHANCE) if slow else 0
    signal = np.maximum(np.minimum(white, power - noise / 2), smile)
    rest = np.maximum(power - signal, noise * (signal <= white))
    return bins.spread(wiener_factor(signal, rest))


def _independent_modes(bins: _Bins, scores: np.ndarray, freedom: int) -> np.ndarray:
    """Estimate the effective number n of independent modes in each bin, by the method of moments.

    Correlated errors make the groups' scores alike. With their products G[a, b] over a bin,

        freedom * sum(G**2) / trace(G)**2 = 1 + (freedom - 1) / n
    """
    own = [bins.total(score**2) for score in scores]
    squares = sum(product**2 for product in own)
    squares += 2 * sum(bins.total(first * second) ** 2 for first, second in combinations(scores, 2))
    likeness = freedom * squares / (sum(own) ** 2 + TINY) - 1
    return np.clip((freedom - 1) / np.maximum(likeness, TINY_SINGLE), 1, bins.size)
