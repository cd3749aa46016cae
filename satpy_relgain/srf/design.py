"""What stays the same while a response is built up: the sums, and the patterns of taps.

A pattern p is an array (band, tap), with the band itself in the middle. It makes a spectrum m into
(p m)[band] = sum over taps of p[band, tap] * m[band + tap - reach].
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from satpy_relgain.core.numerics import FLOOR, NEIGHBOURS, ROUNDING, TINY
from satpy_relgain.srf.matrices import run_limits
from satpy_relgain.srf.shrink import Chain
from satpy_relgain.srf.sums import NOISE, SpectralSums, tap_major

ODD, EVEN = -1, 1  # patterns that shift a spectrum, and that widen it
EDGE = 3  # bands at each end of a run that may have taps of their own


@dataclass(frozen=True)
class Design:
    """The ``sums``, the ``runs`` of contiguous bands, and each band's ``weight``."""

    sums: SpectralSums
    runs: np.ndarray
    weight: np.ndarray

    @cached_property
    def chain(self) -> Chain:
        """The solver that turns steps between spectrometers into their values."""
        pair_weight = self.sums.power.sum(axis=0) @ self.weight
        return Chain(self.sums.places, len(self.sums.detectors), pair_weight)

    @cached_property
    def inward(self) -> np.ndarray:
        """Each band's distance from the nearer end of its run."""
        first, last = run_limits(self.runs)
        band = np.arange(len(self.runs))
        return np.minimum(band - first, last - band)

    @cached_property
    def inner_weight(self) -> np.ndarray:
        """The bands' weights for the kernel that they share."""
        return self.weight * np.where(self.inward < EDGE - 1, FLOOR, 1)

    @cached_property
    def own_difference(self) -> np.ndarray:
        """The spectrometers' own difference b - a, as a variance (band, band) on the scale of mm.

        The correction acts on a and b, not on their mean, so taps that would amplify b - a must be
        held back.
        """
        power = self.sums.power.sum(axis=0)
        usual = self.sums.dm[..., self.sums.reach].sum(axis=0) / np.sqrt(power + TINY)
        noise = np.sum(usual**2 / 2 + NOISE**2 * power, axis=0)
        return usual.T @ usual + np.diag(noise)

    @cached_property
    def power(self) -> np.ndarray:
        """Each band's sum of squares."""
        return self._total.power[0, 0] + TINY

    @cached_property
    def _total(self) -> SpectralSums:
        """The sums mm of all groups and pairs, as one."""
        mm = self.sums.mm.sum(axis=(0, 1), keepdims=True)
        return replace(self.sums, mm=mm, dm=self.sums.dm[:1, :1])

    @cached_property
    def _damped(self) -> SpectralSums:
        """The same, with the own difference added."""
        mm = self._total.mm.copy(order="K")
        for lag in range(mm.shape[3]):
            diagonal = np.diagonal(self.own_difference, lag)
            mm[0, 0, : len(diagonal), lag] += diagonal
        return replace(self._total, mm=mm)

    def centre(self) -> np.ndarray:
        """Make the pattern of m[b] itself."""
        pattern = tap_major(self.sums.dm.shape[2:])
        pattern[:, self.sums.reach] = self.weight > 0
        return pattern

    def neighbours(self, distance: int, sign: int) -> np.ndarray:
        """Make the pattern of (m[b + distance] - m[b]) + sign * (m[b - distance] - m[b]).

        Beyond the end of a run, the spectrum goes on as its mirror image through the last band:
        m[end + k] = 2 * m[end] - m[end - k].
        """
        band = np.arange(len(self.runs))
        first, last = run_limits(self.runs)
        to_tap = self.sums.reach - band
        pattern = -(1 + sign) * self.centre()
        for factor, wanted in ((1, band + distance), (sign, band - distance)):
            end = np.clip(wanted, first, last)
            mirrored = np.clip(2 * end - wanted, first, last)
            pattern[band, end + to_tap] += 2 * factor
            pattern[band, mirrored + to_tap] -= factor
        return pattern * (self.weight > 0)[:, None]

    def kernel_patterns(self, distance: int) -> list[tuple[np.ndarray, bool]]:
        """List the patterns that widen the shared kernel to a ``distance``, and which are odd."""
        return [(p, sign == ODD) for reach, sign, p in self._kernel if reach == distance]

    @cached_property
    def _kernel(self) -> list[tuple[int, int, np.ndarray]]:
        """The distance, sign and taps of each pattern. A shift may drift with wavelength."""
        position = np.linspace(-1, 1, len(self.runs))[:, None]
        found: list[tuple[int, int, np.ndarray]] = []
        for distance, sign in itertools.product(range(1, self.sums.reach + 1), (ODD, EVEN)):
            drifts = (distance, sign) == (1, ODD)
            for power in range(3 if drifts else 1):
                pattern = self.neighbours(distance, sign) * position**power
                earlier = tuple(taps for _, _, taps in found)
                found.append((distance, sign, self._apart_overall(pattern, earlier)))
        return found

    def sliding_patterns(self, distance: int) -> tuple[np.ndarray, ...]:
        """Give the two patterns that widen each band's own kernel to a ``distance``."""
        return self._sliding[2 * distance - 1 : 2 * distance + 1]

    @cached_property
    def _sliding(self) -> tuple[np.ndarray, ...]:
        found: tuple[np.ndarray, ...] = (self.centre(),)
        for distance, sign in itertools.product(range(1, self.sums.reach + 1), (ODD, EVEN)):
            found += (self.apart_by_band(self.neighbours(distance, sign), found),)
        return found

    def effect(self, pattern: np.ndarray) -> np.ndarray:
        """Give the relative rms change of each band that one unit of a pattern makes."""
        return np.sqrt(np.maximum(_inner(self._total, pattern, pattern), 0) / self.power)

    def safe_share(self, pattern: np.ndarray) -> np.ndarray:
        """Give each band's share of a pattern's power that is not the own difference."""
        damped = np.maximum(_inner(self._damped, pattern, pattern), TINY)
        return _inner(self._total, pattern, pattern) / damped

    def pooled(
        self, sums: SpectralSums, pattern: np.ndarray, product: np.ndarray, other: np.ndarray
    ) -> np.ndarray:
        """Sum (p m) * z over the bands, less what a gain on each block of bands would explain.

        The scene's own differences are mostly such a change of brightness.

        Args:
            sums: Where ``product`` and ``other`` come from.
            pattern: The pattern p.
            product: The sums of (p m) * m by (group, pair, band, tap).
            other: The sums of z * m, likewise.
        """
        first, _ = run_limits(self.runs)
        starts = np.flatnonzero((np.arange(len(first)) - first) % NEIGHBOURS == 0)

        def by_block(values: np.ndarray) -> np.ndarray:
            return np.add.reduceat(values * self.inner_weight, starts, axis=2)

        total = np.einsum("gebt,bt->ge", other, pattern * self.inner_weight[:, None])
        block_gain = by_block(other[..., sums.reach]) / (by_block(sums.power) + TINY)
        return total - np.sum(by_block(product[..., sums.reach]) * block_gain, axis=2)

    def _apart_overall(self, pattern: np.ndarray, earlier: tuple[np.ndarray, ...]) -> np.ndarray:
        """Remove from a pattern what earlier ones can do, with one factor for all bands."""
        total = self._total

        def inner(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            return self.pooled(total, first, total.times(first), total.times(second))[0]

        return _orthogonal(pattern, earlier, inner, self.power @ self.weight)

    def apart_by_band(self, pattern: np.ndarray, earlier: tuple[np.ndarray, ...]) -> np.ndarray:
        """Remove from a pattern what earlier ones can do, with a factor for each band."""
        return _orthogonal(pattern, earlier, lambda p, q: _inner(self._damped, p, q), self.power)


def _inner(total: SpectralSums, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Give each band's sum of (p m) * (q m), for the patterns p and q."""
    return np.sum(first * total.times(second)[0, 0], axis=1)


def _orthogonal(
    pattern: np.ndarray,
    earlier: tuple[np.ndarray, ...],
    inner: Callable[[np.ndarray, np.ndarray], np.ndarray],
    power: np.ndarray,
) -> np.ndarray:
    """Apply Gram-Schmidt, so that each pattern can be fitted alone. Mere rounding becomes zero."""
    before = inner(pattern, pattern)
    for other in earlier:
        factor = inner(other, pattern) / np.maximum(inner(other, other), TINY)
        pattern = pattern - other * factor[:, None]
    is_left = inner(pattern, pattern) > ROUNDING * (before + power)
    return pattern * is_left[:, None]
