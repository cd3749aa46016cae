"""From sums to gains: the ``neighbours`` method."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import binary_dilation

from satpy_relgain.core.checks import Checks, Code, Reason, residual_reason
from satpy_relgain.core.numerics import positive_median
from satpy_relgain.gain.curves import fine_distances
from satpy_relgain.gain.fine import solve_fine
from satpy_relgain.gain.gains import Gains
from satpy_relgain.gain.health import find_noisy
from satpy_relgain.gain.steps import Shape, freedom
from satpy_relgain.gain.sums import GainSums
from satpy_relgain.gain.terms import solve_terms
from satpy_relgain.layout.seams import BINS_PER_ROW

_LEAST_CELLS = 8  # per detector
_LEAST_FREEDOM = 0.6  # about two scans
_PRECISE = 0.02  # dispersion, relative to the gains' rms
_MOST_DETAIL = 0.15  # of the gains' rms; no blur hides more
_DARKEST = -0.9  # of a level less one, so that it has a logarithm
_CORE = 0.5  # of the cells that a typical bin of a swath has

_NO_STRIPES = "no stripes stand out from the scene's own structure"
_NO_PAIRS = Reason(
    Code.TOO_FEW,
    "no two detectors have usable pixels side by side: the scene is empty, constant or tiny",
)
_TOO_SMALL = Reason(
    Code.TOO_FEW, "the scene is too small: each detector needs about two scans and 64 usable pixels"
)


def solve_neighbours(sums: GainSums, *, smooth: bool, offset: bool) -> Gains:
    """Solve for the gains by least squares over all pairs, shrunk to what the data support.

    The terms of ``solve_terms`` are made relative to the mean of all detectors. Then

        gain = exp(level) - tilt,  offset = pivot * tilt

    Args:
        sums: The sums of one or more scenes.
        smooth: Whether the detectors are bins of a rectified image.
        offset: Whether to solve for offsets too, where the data bear them out.
    """
    residual = sums.residual()
    obstacle = _obstacle(sums) or residual_reason(residual)
    if obstacle:
        return Gains.unity(sums.detectors, obstacle, residual)
    shape = Shape.SMOOTH if smooth else Shape.RING if sums.repeats else Shape.CHAIN
    terms = solve_terms(sums, shape, offset=offset)

    alive = np.isin(sums.detectors, sums.pairs)
    share = sums.count * alive / np.sum(sums.count * alive)
    tilt = (terms.tilt - share @ terms.tilt) * alive
    striped = bool(terms.level.value.any() or tilt.any() or terms.alternation.any())
    response = np.exp(terms.level.value)
    response = np.where(alive & striped, response / (share @ response), 1.0)
    sigma = np.hypot(terms.level.sigma, terms.tilt_sigma * tilt.any())
    influence = terms.level.influence - (terms.level.influence @ share)[:, None]
    checks = Checks.from_influence(residual, influence, share)
    verdict = Code.CLEAN if np.isfinite(checks.dispersion) else Code.TOO_FEW
    judged = _in_core(sums) if smooth else True

    gains = Gains(
        detectors=sums.detectors,
        gain=response - tilt,
        sigma=np.where(alive, sigma, np.nan),
        offset=terms.pivot * tilt,
        offset_sigma=np.where(alive, terms.pivot * terms.tilt_sigma, np.nan),
        dead=~alive & judged,
        noisy=find_noisy(sums) & judged,
        checks=checks,
        reason=None if striped else Reason(verdict, _NO_STRIPES),
        pivot=terms.pivot,
        offset_share=terms.share,
        alternation=terms.alternation * alive if terms.alternation.any() else None,
    )
    if sums.fine is not None and can_take_fine_detail(gains, sums):
        return with_fine_detail(gains, sums, sums.fine)
    return gains


def can_take_fine_detail(gains: Gains, sums: GainSums) -> bool:
    """Tell whether the weather has averaged out. Before that, detail adds more than it mends."""
    if gains.reason or np.any(np.diff(sums.detectors) != 1):
        return False
    return gains.checks.dispersion < _PRECISE * _size(gains, sums)


def with_fine_detail(gains: Gains, sums: GainSums, fine_sums: np.ndarray) -> Gains:
    """Add what the sums of single pixels show beyond the gains."""
    middle = fine_distances(sums.detectors)
    above = np.log1p(np.maximum(gains.swath_levels(middle + 0.5), _DARKEST))
    below = np.log1p(np.maximum(gains.swath_levels(middle - 0.5), _DARKEST))
    near_dead = binary_dilation(gains.dead, iterations=BINS_PER_ROW)
    fine = solve_fine(fine_sums * ~near_dead, above - below)
    credible = 0 < fine.std() < _MOST_DETAIL * _size(gains, sums)
    return replace(gains, fine=fine) if credible else gains


def _size(gains: Gains, sums: GainSums) -> float:
    return float(np.std(gains.level[sums.count > 0]))


def _obstacle(sums: GainSums) -> Reason | None:
    if not len(sums.pairs):
        return _NO_PAIRS
    if positive_median(sums.count) < _LEAST_CELLS or freedom(sums.by_group.wmm) < _LEAST_FREEDOM:
        return _TOO_SMALL
    return None


def _in_core(sums: GainSums) -> np.ndarray:
    """Leave out the outer bins of a swath, which only its widest parts reach."""
    covered = np.flatnonzero(sums.count >= _CORE * positive_median(sums.count))
    place = np.arange(len(sums.detectors))
    return (place >= covered[0]) & (place <= covered[-1])
