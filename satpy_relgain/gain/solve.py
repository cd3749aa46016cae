"""From sums to gains: the ``neighbours`` method."""

from dataclasses import dataclass, field

import numpy as np

from satpy_relgain.checks import Checks, residual_reason
from satpy_relgain.gain.health import find_noisy
from satpy_relgain.gain.modes import Shape, Steps, freedom, solve_pattern
from satpy_relgain.gain.sums import GainSums

_LEAST_CELLS = 8  # per detector
_LEAST_FREEDOM = 0.6  # about two scans


@dataclass(frozen=True)
class Gains:
    """Each detector's response, relative to the mean of all: ``observed = gain * true + offset``.

    Attributes:
        detectors: Detector numbers, sorted.
        gain: Relative gain; one for a dead detector.
        sigma: Its standard error.
        offset: Offset in the units of radiance; zero unless it was asked for.
        offset_sigma: Its standard error.
        dead: Detectors that gave no usable data.
        noisy: Detectors with far more noise than the others.
        checks: The checks of IV.D.
        reason: Why the data are left as they are; empty if they are corrected.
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
        offset: Whether to solve for offsets too.
    """
    reason, residual = _obstacle(sums), pair_residual(sums)
    if reason:
        return Gains.unity(sums.detectors, reason, residual)
    count = len(sums.detectors)
    shape: Shape = "smooth" if smooth else "ring" if sums.repeats else "chain"
    alive = np.isin(sums.detectors, sums.pairs)
    share = sums.count * alive / np.sum(sums.count * alive)

    w, wm, wmm, wd, wmd, _, wmml = sums.moments
    length = wmml.sum(axis=0) / wmm.sum(axis=0)
    to_log = np.divide(sums.log_ratios() * wmm.sum(0), wmd.sum(0), out=np.ones(len(sums.pairs)), where=wmd.sum(0) != 0)
    level = solve_pattern(Steps(sums.places, length, wmm, wmd * to_log), count, shape)
    tilt, tilt_sigma, pivot = np.zeros(count), np.zeros(count), 0.0
    if offset and wm.sum() > 0:
        # d = level * m + tilt * (pivot - m). About this pivot the two are uncorrelated, so each is shrunk alone.
        pivot = wmm.sum() / wm.sum()
        cross = pivot * wm - wmm
        leverage = np.maximum(pivot**2 * w - pivot * wm - cross, 1e-12 * wmm)
        for _ in range(3):
            left = pivot * wd - wmd - cross * _steps(level.value, sums)
            pattern = solve_pattern(Steps(sums.places, length, leverage, left), count, shape)
            left = wmd * to_log - cross * _steps(pattern.value, sums)
            level = solve_pattern(Steps(sums.places, length, wmm, left), count, shape)
        tilt, tilt_sigma = (pattern.value - share @ pattern.value) * alive, pattern.sigma

    response = np.exp(level.value)
    striped = bool(level.value.any() or tilt.any())
    response = np.where(alive & striped, response / (share @ response), 1.0)
    influence = level.influence - (level.influence @ share)[:, None]
    return Gains(
        sums.detectors,
        gain=response / (1 + tilt),
        sigma=np.where(alive, np.hypot(level.sigma, tilt_sigma), np.nan),
        offset=pivot * tilt / (1 + tilt),
        offset_sigma=np.where(alive, pivot * tilt_sigma, np.nan),
        dead=~alive & _in_core(sums, smooth),
        noisy=find_noisy(sums) & _in_core(sums, smooth),
        checks=Checks.from_influence(residual, influence, share),
        reason="" if striped else "no stripes stand out from the scene's own structure",
    )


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


def _steps(values: np.ndarray, sums: GainSums) -> np.ndarray:
    first, second = values[sums.places.T]
    return second - first


def _in_core(sums: GainSums, smooth: bool) -> np.ndarray:
    """Leave out the outer bins of a swath, which only its widest parts reach."""
    distance = np.abs(sums.detectors)
    return distance <= (0.85 if smooth else 1) * distance.max()
