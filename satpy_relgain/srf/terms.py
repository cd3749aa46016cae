"""Build up each spectrometer's response I + E, one term at a time.

For neighbours a and b, with the mean m and the difference d, II.B3 is to first order

    d = (E[b] - E[a]) m

Using m, and not a, is what removes the bias of the first guess. Each term of E is a pattern of
taps p (band, tap), with the band itself in the middle, and has a value v for each spectrometer.
It is fitted by least squares to ``left``, the residual of d after the earlier terms:

    (p m)[band] = sum over taps of p[band, tap] * m[band + tap - reach]
    v[b] - v[a] = sum(left * (p m)) / sum((p m)**2)

``modes.py`` turns these differences into values, and the term is subtracted from the residual.
This is forward stagewise regression, on patterns that Gram-Schmidt has made orthogonal.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from satpy_relgain.core.checks import Checks
from satpy_relgain.core.numerics import ROUNDING, TINY, rms
from satpy_relgain.srf.matrices import dense, run_limits
from satpy_relgain.srf.modes import Chain, octaves
from satpy_relgain.srf.sums import NOISE_FLOOR, SpectralSums, tap_major

ODD, EVEN = -1, 1  # patterns that shift a spectrum, and that widen it
_BLOCK = 6  # bands over which scene variability counts as one change of brightness
EDGE = 3  # bands at each end of a run that may have taps of their own
_EDGE_WEIGHT = 0.05  # of a run's outermost bands in the shared kernel: their taps are extrapolated
_POOLED_BANDS = 9  # adjacent bands that share a Wiener factor; one alone gives too noisy a power


@dataclass(frozen=True)
class Design:
    """The ``sums``, the ``runs`` of contiguous bands, and each band's ``weight``."""

    sums: SpectralSums
    runs: np.ndarray
    weight: np.ndarray

    @cached_property
    def chain(self) -> Chain:
        """The solver that turns differences between spectrometers into their values."""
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
        return self.weight * np.where(self.inward < EDGE - 1, _EDGE_WEIGHT, 1)

    @cached_property
    def own_difference(self) -> np.ndarray:
        """The instrumental difference b - a, as a covariance (band, band) on the scale of mm.

        The correction acts on a and b, not on their mean. So this serves as a ridge penalty on taps
        that would amplify b - a.
        """
        power = self.sums.power.sum(axis=0)
        usual = self.sums.dm[..., self.sums.reach].sum(axis=0) / np.sqrt(power + TINY)
        noise = np.sum(usual**2 / 2 + NOISE_FLOOR**2 * power, axis=0)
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
        """The sums mm of all groups and pairs, plus the ridge ``own_difference``."""
        mm = self._total.mm.copy(order="K")
        for lag in range(mm.shape[3]):
            diagonal = np.diagonal(self.own_difference, lag)
            mm[0, 0, : len(diagonal), lag] += diagonal
        return replace(self._total, mm=mm)

    def centre(self) -> np.ndarray:
        """Make the pattern of m[b] itself, whose value is a gain.

        Returns:
            Taps (band, tap): one in the middle for each band with weight, and else zero.
        """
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
                found.append((distance, sign, self._orthogonalised(pattern, earlier)))
        return found

    def sliding_patterns(self, distance: int) -> tuple[np.ndarray, ...]:
        """Give the two patterns that widen each band's own kernel to a ``distance``."""
        return self._sliding[2 * distance - 1 : 2 * distance + 1]

    @cached_property
    def _sliding(self) -> tuple[np.ndarray, ...]:
        found: tuple[np.ndarray, ...] = (self.centre(),)
        for distance, sign in itertools.product(range(1, self.sums.reach + 1), (ODD, EVEN)):
            found += (self.orthogonalised_by_band(self.neighbours(distance, sign), found),)
        return found

    def effect(self, pattern: np.ndarray) -> np.ndarray:
        """Measure how much one unit of a pattern changes the spectra.

        Args:
            pattern: Taps (band, tap).

        Returns:
            The relative rms change of each band, (band,).
        """
        return np.sqrt(np.maximum(_inner(self._total, pattern, pattern), 0) / self.power)

    def ridge_factor(self, pattern: np.ndarray) -> np.ndarray:
        """Give each band's ridge shrinkage: a pattern's power over that with the penalty."""
        damped = np.maximum(_inner(self._damped, pattern, pattern), TINY)
        return _inner(self._total, pattern, pattern) / damped

    def pooled(
        self, sums: SpectralSums, pattern: np.ndarray, product: np.ndarray, other: np.ndarray
    ) -> np.ndarray:
        """Sum (p m) * z over the bands, less what a gain on each block of bands would explain.

        Scene variability is mostly such a change of brightness.

        Args:
            sums: Where ``product`` and ``other`` come from.
            pattern: The pattern p.
            product: The sums of (p m) * m by (group, pair, band, tap).
            other: The sums of z * m, likewise.
        """
        first, _ = run_limits(self.runs)
        starts = np.flatnonzero((np.arange(len(first)) - first) % _BLOCK == 0)

        def by_block(values: np.ndarray) -> np.ndarray:
            return np.add.reduceat(values * self.inner_weight, starts, axis=2)

        total = np.einsum("gebt,bt->ge", other, pattern * self.inner_weight[:, None])
        block_gain = by_block(other[..., sums.reach]) / (by_block(sums.power) + TINY)
        return total - np.sum(by_block(product[..., sums.reach]) * block_gain, axis=2)

    def _orthogonalised(self, pattern: np.ndarray, earlier: tuple[np.ndarray, ...]) -> np.ndarray:
        """Orthogonalise a pattern to earlier ones, with one factor for all bands."""
        total = self._total

        def inner(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            return self.pooled(total, first, total.times(first), total.times(second))[0]

        return _orthogonal(pattern, earlier, inner, self.power @ self.weight)

    def orthogonalised_by_band(
        self, pattern: np.ndarray, earlier: tuple[np.ndarray, ...]
    ) -> np.ndarray:
        """Orthogonalise a pattern to earlier ones, with a factor for each band."""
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


@dataclass(frozen=True)
class Model:
    """The responses as far as they are fitted. Each function below adds terms to one.

    Attributes:
        design: The sums and the patterns.
        taps: E by (spectrometer, band, tap), with the band itself in the middle.
        gain: The part of the middle taps that is each band's log gain.
        left: The sums dm of the residual of d after these terms.
        beyond: The part of E outside the taps, as full matrices, if there is any.
        checks: For each term, the checks on what it does to a typical spectrum.
    """

    design: Design
    taps: np.ndarray
    gain: np.ndarray
    left: np.ndarray
    beyond: np.ndarray | None = None
    checks: tuple[Checks, ...] = ()

    @classmethod
    def empty(cls, design: Design) -> "Model":
        """Start from E = 0.

        Args:
            design: The sums and the patterns to fit.

        Returns:
            A model without terms, whose residual is d itself.
        """
        taps = tap_major((len(design.sums.detectors), *design.sums.dm.shape[2:]))
        return cls(design, taps, np.zeros(taps.shape[:2]), design.sums.dm)


def with_kernel(model: Model, distance: int) -> Model:
    """Add the two taps at some ``distance`` to the kernel that all bands share.

    Args:
        model: The terms so far.
        distance: In bands from the middle tap, from 1 to the reach of the sums.

    Returns:
        The model with the odd (shift) and even (width) terms at that distance.
    """
    for pattern, may_be_smile in model.design.kernel_patterns(distance):
        model = _with_shared_value(model, pattern, slow=may_be_smile)
    return model


def with_gains(model: Model) -> Model:
    """Add a gain for each band, Wiener-filtered in cosine modes along the spectrum.

    Args:
        model: The terms so far.

    Returns:
        The model with the log gains in its middle taps, and in ``gain``.
    """
    design = model.design
    bins = octaves(len(design.runs))
    richer = _with_band_values(model, design.centre(), bins, smooth=True)
    return replace(richer, gain=(richer.taps - model.taps)[..., design.sums.reach])


def with_edges(model: Model, reach: int) -> Model:
    """Give taps of their own to the ``EDGE`` bands at each end of a run.

    Args:
        model: The terms so far, with a shared kernel.
        reach: The bands that this kernel reaches on each side.

    Returns:
        The model with odd (shift) terms for each of those bands.
    """
    design = model.design
    at_an_end = design.inward < EDGE
    bins = np.cumsum(at_an_end) * at_an_end
    earlier: tuple[np.ndarray, ...] = ()
    for distance in range(1, min(reach, EDGE) + 1):
        near = design.inward <= EDGE - distance
        pattern = design.orthogonalised_by_band(
            design.neighbours(distance, ODD) * near[:, None], earlier
        )
        earlier += (pattern,)
        model = _with_band_values(model, pattern, bins)
    return model


def with_sliding(model: Model, distance: int) -> Model:
    """Add the two taps at some ``distance`` to the kernel that each band has for itself.

    Args:
        model: The terms so far.
        distance: In bands from the middle tap, from 1 to the reach of the sums.

    Returns:
        The model with an odd and an even term for each band.
    """
    bins = np.arange(len(model.design.runs)) // _POOLED_BANDS
    for pattern in model.design.sliding_patterns(distance):
        model = _with_band_values(model, pattern, bins)
    return model


def with_full_matrix(model: Model) -> Model:
    """Add a full matrix, by principal component regression of the residual.

    Args:
        model: The terms so far. Its sums must have ``whole`` matrices.

    Returns:
        The model with ``beyond`` (spectrometer, band, band). Its ``left`` is not updated, so this
        must be the last term.
    """
    design = model.design
    mm, dm = design.sums.whole_matrices
    bands = len(design.runs)
    scale = np.sqrt(design.weight)[:, None]
    damped = mm.sum(axis=(0, 1)) + design.own_difference
    variance, components = np.linalg.eigh(damped * scale * scale.T)
    kept = np.flatnonzero(variance > ROUNDING * variance[-1])[::-1]
    variance, components = variance[kept], (scale * components)[:, kept]

    first, second = dense(model.taps)[design.sums.places.T]
    weighted = (dm - (second - first) @ mm) @ components  # by (group, pair, band, component)
    power = np.sum(components * (mm @ components), axis=2)
    weight = np.broadcast_to(power[:, :, None], weighted.shape)
    flat = (*weighted.shape[:2], -1)
    bins = np.tile(octaves(len(kept)), bands)
    value, score = design.chain.solve(weighted.reshape(flat), weight.reshape(flat), bins)

    total = weight.sum(axis=(0, 1))
    ridge_factor = (total / variance).ravel()
    effect = np.sqrt(total / design.power[:, None] * len(kept)).ravel()
    value = (value * ridge_factor).reshape(len(value), bands, -1)
    beyond = value @ components.T * (scale > 0)
    return replace(model, beyond=beyond, checks=_checked(model, score * ridge_factor * effect))


def _with_shared_value(model: Model, pattern: np.ndarray, *, slow: bool) -> Model:
    """Fit one value for all bands."""
    design = model.design
    product = design.sums.times(pattern)
    weighted = design.pooled(design.sums, pattern, product, model.left)[..., None]
    weight = design.pooled(design.sums, pattern, product, product)[..., None]
    one_bin = np.zeros(1, int)
    value, score = design.chain.solve(weighted, np.maximum(weight, 0), one_bin, slow=slow)
    return _with_term(model, pattern, product, value, score * rms(design.effect(pattern)))


def _with_band_values(
    model: Model, pattern: np.ndarray, bins: np.ndarray, *, smooth: bool = False
) -> Model:
    """Fit a value for each band."""
    design = model.design
    product = design.sums.times(pattern)
    weighted = np.einsum("gebt,bt->geb", model.left, pattern)
    weight = np.einsum("gebt,bt->geb", product, pattern)
    value, score = design.chain.solve(weighted, np.maximum(weight, 0), bins, smooth=smooth)
    share = 1 if smooth else design.ridge_factor(pattern)
    score = score * share * design.effect(pattern)
    return _with_term(model, pattern, product, value * share, score)


def _with_term(
    model: Model, pattern: np.ndarray, product: np.ndarray, value: np.ndarray, score: np.ndarray
) -> Model:
    """Add ``value * pattern``. The ``product``, the sums of (p m) * m, is used up."""
    if not value.any():
        return model
    between = model.design.chain.difference @ value
    product *= between[..., None]
    left = np.subtract(model.left, product, out=product)
    taps = model.taps + value[..., None] * pattern
    return replace(model, taps=taps, left=left, checks=_checked(model, score))


def _checked(model: Model, score: np.ndarray) -> tuple[Checks, ...]:
    return *model.checks, Checks.from_influence(np.nan, score.reshape(len(score), -1))
