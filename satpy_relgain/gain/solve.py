"""From sums to gains: the ``neighbours`` method."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.ndimage import binary_dilation

from satpy_relgain.checks import Checks, residual_reason
from satpy_relgain.gain.fine import fine_distances, solve_fine
from satpy_relgain.gain.health import find_noisy
from satpy_relgain.gain.modes import Shape, freedom
from satpy_relgain.gain.pattern import curve
from satpy_relgain.gain.sums import GainSums
from satpy_relgain.gain.terms import solve_terms
from satpy_relgain.layout.seams import BINS_PER_ROW

_LEAST_CELLS = 8  # per detector
_PRECISE = 0.02  # dispersion, relative to the gains' rms
_MOST_DETAIL = 0.15  # of the gains' rms; no blur hides more
_MINOR = 0.2  # of the stripes
_CORE = 0.5  # of the cells that a typical bin of a swath has
_LEAST_FREEDOM = 0.6  # about two scans


@dataclass(frozen=True)
class Gains:
    """Each detector's response, relative to the mean of all: ``observed = gain * true + offset``.

    Attributes:
        detectors: Detector numbers, sorted.
        gain: Relative gain; one for a dead detector.
        sigma: Its standard error.
        offset: Offset in the units of radiance; zero unless the data bear it out.
        offset_sigma: Its standard error.
        dead: Detectors that gave no usable data.
        noisy: Detectors with far more noise than the others.
        checks: The checks of IV.D.
        reason: Why the data are left as they are; empty if they are corrected.
        pivot: The radiance at which the gains were measured best; zero if it is not known.
        offset_share: How far the stripes are offsets, from 0 to 1. It parts the next two into gain and offset.
        alternation: For a rectified image, the relative response that even swaths have more, and odd ones less.
        fine: For a rectified image, relative detail within the bins, by (part, detector).
    """

    detectors: np.ndarray
    gain: np.ndarray
    sigma: np.ndarray
    offset: np.ndarray
    offset_sigma: np.ndarray
    dead: np.ndarray
    noisy: np.ndarray
    checks: Checks = field(default_factory=Checks)
    reason: str = ""
    pivot: float = 0.0
    offset_share: float = 0.0
    alternation: np.ndarray | None = None
    fine: np.ndarray | None = None

    @property
    def level(self) -> np.ndarray:
        """The response at the pivot: the gain that stands for gain and offset together."""
        return self.gain + self.offset / self.pivot if self.pivot else self.gain

    @property
    def nature(self) -> str:
        """Whether the stripes are "gains", "offsets", "gains and offsets" or "none"."""
        if self.reason or not self.offset.any():
            return "none" if self.reason else "gains"
        mostly_offsets = np.std(self.gain) < _MINOR * np.std(self.level)
        return "offsets" if mostly_offsets else "gains and offsets"

    def without_offsets(self) -> "Gains":
        """Turn the offsets into gains, which need no units."""
        return replace(self, gain=self.level, offset=0 * self.offset, offset_share=0.0)

    def detail(self, distance: np.ndarray) -> np.ndarray:
        """Give the alternation and the fine detail at some rows from the centre line, for even and for odd swaths."""
        detail = np.zeros((2, len(distance)))
        if self.alternation is not None:
            detail += np.array([[1], [-1]]) * curve(self.detectors, self.alternation, distance)
        if self.fine is not None:
            fine = self.fine.T.ravel()
            fine = (
                fine - np.pad(np.diff(fine, 2), 1) / 8
            )  # against the blur of bins, and of straight lines between them
            detail += np.interp(distance, fine_distances(self.detectors), fine, 0, 0)
        return detail

    def swath_levels(self, distance: np.ndarray) -> np.ndarray:
        """Give the response at the pivot, less one, at some rows from the centre line, for even and for odd swaths."""
        return curve(self.detectors, self.level - 1, distance) + self.detail(distance)

    @classmethod
    def unity(cls, detectors: np.ndarray, reason: str, residual: float = np.nan) -> "Gains":
        """Make gains that change nothing."""
        zero, unknown, no = np.zeros(len(detectors)), np.full(len(detectors), np.nan), np.zeros(len(detectors), bool)
        return cls(detectors, zero + 1, unknown, zero, unknown, no, no, Checks(residual), reason)


def solve_neighbours(sums: GainSums, *, smooth: bool, offset: bool) -> Gains:
    """Solve for the gains by least squares over all pairs, shrunk to what the data support.

    Args:
        sums: The sums of one or more scenes.
        smooth: Whether the detectors are bins of a rectified image.
        offset: Whether to solve for offsets too, where the data bear them out.
    """
    reason, residual = _obstacle(sums), pair_residual(sums)
    if reason:
        return Gains.unity(sums.detectors, reason, residual)
    shape: Shape = "smooth" if smooth else "ring" if sums.repeats else "chain"
    alive = np.isin(sums.detectors, sums.pairs)
    share = sums.count * alive / np.sum(sums.count * alive)

    terms = solve_terms(sums, shape, offset=offset)
    tilt = (terms.tilt - share @ terms.tilt) * alive
    response = np.exp(terms.level.value)
    striped = bool(terms.level.value.any() or tilt.any() or terms.alternation.any())
    response = np.where(alive & striped, response / (share @ response), 1.0)
    influence = terms.level.influence - (terms.level.influence @ share)[:, None]
    gains = Gains(
        sums.detectors,
        gain=response - tilt,
        sigma=np.where(alive, np.hypot(terms.level.sigma, terms.tilt_sigma * tilt.any()), np.nan),
        offset=terms.pivot * tilt,
        offset_sigma=np.where(alive, terms.pivot * terms.tilt_sigma, np.nan),
        dead=~alive & _in_core(sums, smooth),
        noisy=find_noisy(sums) & _in_core(sums, smooth),
        checks=Checks.from_influence(residual, influence, share),
        reason="" if striped else "no stripes stand out from the scene's own structure",
        pivot=terms.pivot,
        offset_share=terms.share,
        alternation=terms.alternation * alive if terms.alternation.any() else None,
    )
    return _with_fine_detail(gains, sums) if striped else gains


def _with_fine_detail(gains: Gains, sums: GainSums) -> Gains:
    """Add fine detail once the weather has averaged out. Before that, it would bring in more than it mends."""
    size = np.std(gains.level[sums.count > 0])
    if sums.fine is None or not gains.checks.dispersion < _PRECISE * size or np.any(np.diff(sums.detectors) != 1):
        return gains
    middle = fine_distances(sums.detectors)
    above, below = (np.log1p(np.maximum(gains.swath_levels(middle + side), -0.9)) for side in (0.5, -0.5))
    near_dead = binary_dilation(gains.dead, iterations=BINS_PER_ROW)
    fine = solve_fine(sums.fine * ~near_dead, above - below)
    return replace(gains, fine=fine) if 0 < fine.std() < _MOST_DETAIL * size else gains


def pair_residual(sums: GainSums) -> float:
    """Compute var[Y - g'X] / var[Y] (IV.D) over all pairs, with their weights."""
    if not len(sums.pairs):
        return np.nan
    _, _, wmm, _, wmd, wdd, _ = sums.moments.sum(axis=1)
    var_x, var_y, cov = wmm - wmd + wdd / 4, wmm + wmd + wdd / 4, wmm - wdd / 4
    correlation = cov / np.sqrt(np.maximum(var_x * var_y, 1e-300))
    return float(max(np.average(2 * (1 - correlation), weights=var_y), 0))


def _obstacle(sums: GainSums) -> str:
    if not len(sums.pairs):
        return "no two detectors have usable pixels side by side: the scene is empty, constant or tiny"
    if np.median(sums.count[sums.count > 0]) < _LEAST_CELLS or freedom(sums.moments[2]) < _LEAST_FREEDOM:
        return "the scene is too small: each detector needs about two scans and 64 usable pixels"
    return residual_reason(pair_residual(sums))


def _in_core(sums: GainSums, smooth: bool) -> np.ndarray:
    """Leave out the outer bins of a swath, which only its widest parts reach."""
    covered = np.flatnonzero(sums.count >= _CORE * np.median(sums.count[sums.count > 0]))
    place = np.arange(len(sums.detectors))
    return (place >= covered[0]) & (place <= covered[-1]) if smooth else place >= 0
