"""Build up each spectrometer's response I + E, one term at a time.

For neighbours a and b, with the mean m and the difference d, II.B3 is to first order

    d = (E[b] - E[a]) m

Using m, and not a, is what removes the bias of the first guess. Each term of E is a pattern of
taps p, with a value v for each spectrometer. It is fitted to what the earlier terms leave of d:

    v[b] - v[a] = sum(left * (p m)) / sum((p m)**2)

These steps are chained and shrunk (``shrink.py``), and the term is taken out of what is left.
"""

from dataclasses import dataclass, replace

import numpy as np

from satpy_relgain.core.checks import Checks
from satpy_relgain.core.numerics import NEIGHBOURS, ROUNDING, rms
from satpy_relgain.srf.design import EDGE, ODD, Design
from satpy_relgain.srf.matrices import dense
from satpy_relgain.srf.shrink import octaves
from satpy_relgain.srf.sums import tap_major


@dataclass(frozen=True)
class Model:
    """The responses as far as they are fitted. Each function below adds terms to one.

    Attributes:
        design: The sums and the patterns.
        taps: E by (spectrometer, band, tap), with the band itself in the middle.
        gain: The part of the middle taps that is each band's log gain.
        left: The sums dm of what these terms leave of d.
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
        """Start from E = 0."""
        taps = tap_major((len(design.sums.detectors), *design.sums.dm.shape[2:]))
        return cls(design, taps, np.zeros(taps.shape[:2]), design.sums.dm)


def with_kernel(model: Model, distance: int) -> Model:
    """Add the two taps at some ``distance`` to the kernel that all bands share."""
    for pattern, may_be_smile in model.design.kernel_patterns(distance):
        model = _with_shared_value(model, pattern, slow=may_be_smile)
    return model


def with_gains(model: Model) -> Model:
    """Add a gain for each band."""
    design = model.design
    bins = octaves(len(design.runs))
    richer = _with_band_values(model, design.centre(), bins, smooth=True)
    return replace(richer, gain=(richer.taps - model.taps)[..., design.sums.reach])


def with_edges(model: Model, reach: int) -> Model:
    """Give taps of their own to the bands at the ends of each run, for a kernel's ``reach``."""
    design = model.design
    at_an_end = design.inward < EDGE
    bins = np.cumsum(at_an_end) * at_an_end
    earlier: tuple[np.ndarray, ...] = ()
    for distance in range(1, min(reach, EDGE) + 1):
        near = design.inward <= EDGE - distance
        pattern = design.apart_by_band(design.neighbours(distance, ODD) * near[:, None], earlier)
        earlier += (pattern,)
        model = _with_band_values(model, pattern, bins)
    return model


def with_sliding(model: Model, distance: int) -> Model:
    """Add the two taps at some ``distance`` to the kernel that each band has for itself."""
    bins = np.arange(len(model.design.runs)) // NEIGHBOURS
    for pattern in model.design.sliding_patterns(distance):
        model = _with_band_values(model, pattern, bins)
    return model


def with_full_matrix(model: Model) -> Model:
    """Add what any band takes from any other. The patterns are the principal components."""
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
    value, pull = design.chain.solve(weighted.reshape(flat), weight.reshape(flat), bins)

    total = weight.sum(axis=(0, 1))
    safe_share = (total / variance).ravel()
    effect = np.sqrt(total / design.power[:, None] * len(kept)).ravel()
    value = (value * safe_share).reshape(len(value), bands, -1)
    beyond = value @ components.T * (scale > 0)
    return replace(model, beyond=beyond, checks=_checked(model, pull * safe_share * effect))


def _with_shared_value(model: Model, pattern: np.ndarray, *, slow: bool) -> Model:
    """Fit one value for all bands."""
    design = model.design
    product = design.sums.times(pattern)
    weighted = design.pooled(design.sums, pattern, product, model.left)[..., None]
    weight = design.pooled(design.sums, pattern, product, product)[..., None]
    one_bin = np.zeros(1, int)
    value, pull = design.chain.solve(weighted, np.maximum(weight, 0), one_bin, slow=slow)
    return _with_term(model, pattern, product, value, pull * rms(design.effect(pattern)))


def _with_band_values(
    model: Model, pattern: np.ndarray, bins: np.ndarray, *, smooth: bool = False
) -> Model:
    """Fit a value for each band."""
    design = model.design
    product = design.sums.times(pattern)
    weighted = np.einsum("gebt,bt->geb", model.left, pattern)
    weight = np.einsum("gebt,bt->geb", product, pattern)
    value, pull = design.chain.solve(weighted, np.maximum(weight, 0), bins, smooth=smooth)
    share = 1 if smooth else design.safe_share(pattern)
    pull = pull * share * design.effect(pattern)
    return _with_term(model, pattern, product, value * share, pull)


def _with_term(
    model: Model, pattern: np.ndarray, product: np.ndarray, value: np.ndarray, pull: np.ndarray
) -> Model:
    """Add ``value * pattern``. The ``product``, the sums of (p m) * m, is used up."""
    if not value.any():
        return model
    step = model.design.chain.difference @ value
    product *= step[..., None]
    left = np.subtract(model.left, product, out=product)
    taps = model.taps + value[..., None] * pattern
    return replace(model, taps=taps, left=left, checks=_checked(model, pull))


def _checked(model: Model, pull: np.ndarray) -> tuple[Checks, ...]:
    return *model.checks, Checks.from_influence(np.nan, pull.reshape(len(pull), -1))
