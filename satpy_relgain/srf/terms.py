"""Build up each spectrometer's response I + E, one term at a time.

For neighbours a and b, with mean m and difference d, II.B3 is to first order d = (E_b - E_a) m, fitted by least
squares. Using m, and not a, is what removes the bias of the first guess. Each term is one pattern of taps.
"""

from copy import copy
from dataclasses import replace

import numpy as np

from satpy_relgain.checks import Checks
from satpy_relgain.srf.bands import run_limits
from satpy_relgain.srf.shrink import Chain, octaves
from satpy_relgain.srf.sums import SpectralSums, tap_major

_RIDGE = 0.002**2  # relative noise that every band is taken to have at least
_EDGE = 3  # bands at each end of a run that may have taps of their own
_BLOCK = 6  # bands over which the scene's own differences count as one change of brightness


class Fit:
    """A response in the making. Each ``with_`` method returns a further one.

    Attributes:
        taps: E by (spectrometer, band, tap), with the band itself in the middle.
        gain: The part of the middle taps that is each band's log gain.
        beyond: The part of E outside the taps, as full matrices, if there is any.
        inner_weight: The bands' weights for the shared kernel, which the ends of a run should not steer.
        spread: For each term, the checks on what it does to a typical spectrum.
    """

    def __init__(self, sums: SpectralSums, runs: np.ndarray, weight: np.ndarray) -> None:
        self._sums, self._runs, self._weight = sums, runs, weight
        self._left = sums.dm
        self._total = replace(sums, mm=sums.mm.sum(axis=(0, 1), keepdims=True), dm=sums.dm[:1, :1])
        self._apart_by = _own_difference(sums)
        self._damped = replace(self._total, mm=self._total.mm + _diagonals(self._apart_by, sums.mm.shape[3]))
        self._power = self._total.mm[0, 0, :, 0] + 1e-300
        self._chain = Chain(sums.places, len(sums.detectors), sums.mm[..., 0].sum(axis=0) @ weight)
        band, (first, last) = np.arange(len(runs)), run_limits(runs)
        self._blocks = np.flatnonzero((band - first) % _BLOCK == 0)
        self._inward = np.minimum(band - first, last - band)
        self.inner_weight = weight * np.where(self._inward < _EDGE - 1, 0.01, 1)
        self.taps = tap_major((len(sums.detectors), *sums.dm.shape[2:]))
        self.gain = np.zeros(self.taps.shape[:2])
        self.beyond: np.ndarray | None = None
        self.spread: tuple[Checks, ...] = ()
        self._kernel_reach = 0
        self._shared: tuple[np.ndarray, ...] = ()  # the patterns so far of the one kernel
        self._own: tuple[np.ndarray, ...] = (self._centre(),)  # and of each band's own

    def with_wider_kernel(self) -> "Fit":
        """Widen the kernel that all bands share by one tap on each side. The shift may drift with wavelength."""
        fit, distance = copy(self), self._kernel_reach + 1
        fit._kernel_reach = distance
        position = np.linspace(-1, 1, len(self._runs))[:, None]
        odd, even = self._pattern(distance, -1), self._pattern(distance, 1)
        drifting = [odd * position, odd * position**2] if distance == 1 and len(position) >= 24 else []
        for pattern in (odd, *drifting, even):
            fit._shared += (self._apart(pattern, fit._shared, pooled=True),)
            fit = fit._with_pooled(fit._shared[-1], slow=pattern is not even)
        return fit

    def with_gains(self) -> "Fit":
        """Add a gain for each band."""
        fit = self._with_each_band(self._centre(), octaves(len(self._runs)), smooth=True)
        fit.gain = (fit.taps - self.taps)[..., self._sums.reach]
        return fit

    def with_edges(self) -> "Fit":
        """Let the bands at the ends of each run, which lack neighbours on one side, have taps of their own."""
        fit, ends = self, self._inward < _EDGE
        earlier: tuple[np.ndarray, ...] = ()
        for distance in range(1, min(self._kernel_reach, 3) + 1):
            pattern = self._pattern(distance, -1) * (self._inward <= _EDGE - distance)[:, None]
            earlier += (self._apart(pattern, earlier, pooled=False),)
            fit = fit._with_each_band(earlier[-1], np.cumsum(ends) * ends)
        return fit

    def with_wider_sliding(self) -> "Fit":
        """Widen the kernel that each band has for itself by one tap on each side."""
        fit, distance = copy(self), len(self._own) // 2 + 1
        for sign in (-1, 1):
            fit._own += (self._apart(self._pattern(distance, sign), fit._own, pooled=False),)
            fit = fit._with_each_band(fit._own[-1], np.arange(len(self._runs)) // 8)
        return fit

    def with_full_matrix(self) -> "Fit":
        """Add what any band takes from any other, along the principal components of the spectra."""
        mm, dm = self._sums.whole[:, :, 0], self._sums.whole[:, :, 1]
        first, second = dense(self.taps)[self._sums.places.T]
        scale = np.sqrt(self._weight)[:, None]
        variance, components = np.linalg.eigh((mm.sum(axis=(0, 1)) + self._apart_by) * scale * scale.T)
        components = (scale * components)[:, variance > 1e-10 * variance[-1]][:, ::-1]
        moment = (dm - (second - first) @ mm) @ components
        weight = np.broadcast_to(np.sum(components * (mm @ components), axis=2)[:, :, None], moment.shape)
        flat = (*moment.shape[:2], -1)
        bins = np.tile(octaves(components.shape[1]), len(scale))
        value, pull = self._chain.solve(moment.reshape(flat), weight.reshape(flat), bins)
        share = (weight.sum(axis=(0, 1)) / variance[variance > 1e-10 * variance[-1]][::-1]).ravel()
        value, pull = value * share, pull * share
        effect = np.sqrt(weight.sum(axis=(0, 1)) / self._power[:, None] * components.shape[1]).ravel()
        fit = self._with(0 * self.taps, self._left, pull * effect)
        fit.beyond = value.reshape(len(value), len(scale), -1) @ components.T * (scale > 0)
        return fit

    def _with_pooled(self, pattern: np.ndarray, *, slow: bool) -> "Fit":
        product = self._sums.times(pattern)
        moment, weight = (self._pooled(self._sums, pattern, product, part)[..., None] for part in (self._left, product))
        value, pull = self._chain.solve(moment, np.maximum(weight, 0), np.zeros(1, int), slow=slow)
        return self._with_term(pattern, product, value, pull * np.sqrt(np.mean(self._effect(pattern) ** 2)))

    def _with_each_band(self, pattern: np.ndarray, bins: np.ndarray, *, smooth: bool = False) -> "Fit":
        product = self._sums.times(pattern)
        moment, weight = (np.einsum("gebt,bt->geb", part, pattern) for part in (self._left, product))
        value, pull = self._chain.solve(moment, np.maximum(weight, 0), bins, smooth=smooth)
        if not smooth:
            share = _inner(self._total, pattern, pattern) / np.maximum(_inner(self._damped, pattern, pattern), 1e-300)
            value, pull = value * share, pull * share
        return self._with_term(pattern, product, value, pull * self._effect(pattern))

    def _with_term(self, pattern: np.ndarray, product: np.ndarray, value: np.ndarray, pull: np.ndarray) -> "Fit":
        if not value.any():
            return copy(self)
        product *= -(self._chain.steps @ value)[..., None]
        product += self._left
        return self._with(value[..., None] * pattern, product, pull)

    def _with(self, taps: np.ndarray, left: np.ndarray, pull: np.ndarray) -> "Fit":
        fit = copy(self)
        fit.taps, fit._left = self.taps + taps, left
        fit.spread = (*self.spread, Checks.from_influence(np.nan, pull.reshape(len(pull), -1)))
        return fit

    def _pooled(self, sums: SpectralSums, pattern: np.ndarray, product: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Sum ``pattern * other`` over the bands, less what a gain on each block of bands would explain."""
        cross, shared, power = (
            np.add.reduceat(part * self.inner_weight, self._blocks, axis=2)
            for part in (product[..., sums.reach], other[..., sums.reach], sums.mm[..., 0])
        )
        total = np.einsum("gebt,bt->ge", other, pattern * self.inner_weight[:, None])
        return total - np.sum(cross * shared / (power + 1e-300), axis=2)

    def _apart(self, pattern: np.ndarray, earlier: tuple[np.ndarray, ...], *, pooled: bool) -> np.ndarray:
        """Remove from a pattern what earlier ones can do, over all bands or in each, so that each is fitted alone."""

        def inner(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            if pooled:
                return self._pooled(self._total, first, self._total.times(first), self._total.times(second))[0]
            return _inner(self._damped, first, second)

        before = inner(pattern, pattern)
        for other in earlier:
            pattern = pattern - other * (inner(other, pattern) / np.maximum(inner(other, other), 1e-300))[:, None]
        rounding = 1e-13 * (self._power @ self._weight if pooled else self._power)
        return pattern * (inner(pattern, pattern) > 1e-9 * before + rounding)[:, None]

    def _effect(self, pattern: np.ndarray) -> np.ndarray:
        """Give the rms change of each band, relative to the band, that one unit of a pattern makes."""
        return np.sqrt(np.maximum(_inner(self._total, pattern, pattern), 0) / self._power)

    def _centre(self) -> np.ndarray:
        pattern = tap_major(self.taps.shape[1:])
        pattern[:, self._sums.reach] = self._weight > 0
        return pattern

    def _pattern(self, distance: int, sign: int) -> np.ndarray:
        """Make the taps of (m[b + distance] - m[b]) + sign * (m[b - distance] - m[b]).

        Beyond the end of a run, the spectrum is continued as its own mirror image through the last band.
        """
        band, (first, last) = np.arange(len(self._runs)), run_limits(self._runs)
        pattern = -(1 + sign) * self._centre()
        for factor, wanted in ((1, band + distance), (sign, band - distance)):
            end = np.clip(wanted, first, last)
            pattern[band, self._sums.reach + end - band] += 2 * factor
            pattern[band, self._sums.reach + np.clip(2 * end - wanted, first, last) - band] -= factor
        return pattern * (self._weight > 0)[:, None]


def _inner(total: SpectralSums, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Give, for each band, the sum of the product of what two patterns make of the spectra."""
    return np.sum(first * total.times(second)[0, 0], axis=1)


def _own_difference(sums: SpectralSums) -> np.ndarray:
    """Give the spectrometers' own difference b - a as a variance (band, band), on the scale of mm.

    The correction acts on a and b, not on their mean, so taps that would amplify b - a must be held back.
    """
    power = sums.mm[..., 0].sum(axis=0)
    typical = sums.dm[..., sums.reach].sum(axis=0) / np.sqrt(power + 1e-300)
    return typical.T @ typical + np.diag(np.sum(typical**2 / 2 + _RIDGE * power, axis=0))


def _diagonals(matrix: np.ndarray, count: int) -> np.ndarray:
    return np.stack([np.pad(np.diagonal(matrix, lag), (0, min(lag, len(matrix)))) for lag in range(count)], axis=1)


def dense(taps: np.ndarray) -> np.ndarray:
    """Turn centred taps (..., band, tap) into square matrices."""
    bands, size = taps.shape[-2:]
    wide = np.zeros((*taps.shape[:-1], bands + size - 1))
    wide[..., np.arange(bands)[:, None], np.arange(bands)[:, None] + np.arange(size)] = taps
    return wide[..., size // 2 : size // 2 + bands]
