"""What a fit finds of the scan of a rectified image, for those who want to know the instrument."""

from typing import NamedTuple

import numpy as np

from satpy_relgain.bends import STRIPE_GAIN
from satpy_relgain.gain.matching import SMOOTHING
from satpy_relgain.gain.profiles import Profile, SwathBends
from satpy_relgain.gain.solve import Gains
from satpy_relgain.gain.sums import GainSums
from satpy_relgain.layout.seams import Seams

_FAINTEST = 3e-5  # relative rms of stripes that can be told apart
_STRETCHES = 12  # along the scan; the even and the odd ones share stripes, but no weather


class Findings(NamedTuple):
    """What the sums and the gains say of the scan. What was not measured is NaN.

    Attributes:
        rows_from_midway: The rms distance of the centre lines from midway between the seams.
        direction_difference: The rms relative difference between the two scan directions; zero if none shows.
        stripes: "gains", "offsets", "gains and offsets" or "none".
        transient_share: The part of the fine stripes' power that differs from swath to swath.
    """

    rows_from_midway: float
    direction_difference: float
    stripes: str
    transient_share: float


def findings_of(sums: GainSums, gains: Gains) -> Findings:
    """Sum up a fit of a rectified image."""
    swaths, offside, stripes, fixed = sums.scan
    difference = 0.0 if sums.has_both_directions else np.nan
    if gains.alternation is not None:
        difference = 2 * np.sqrt(np.average(gains.alternation**2, weights=sums.count))
    noticeable = swaths and stripes / swaths > _FAINTEST**2
    return Findings(
        float(np.sqrt(offside / swaths)) if swaths else np.nan,
        float(difference),
        gains.nature,
        float(np.clip(1 - fixed / stripes, 0, 1)) if noticeable else np.nan,
    )


def survey(bends: SwathBends, seams: Seams, smoothing: float = SMOOTHING) -> np.ndarray:
    """Measure the ``SCAN_SUMS`` of one scene, from bends that are measured from its centre lines.

    The power of all stripes is what two sets of stretches of a swath share. That of the fixed ones is what one set
    shares with the other set of the other swaths of that scan direction.
    """
    weight = bends.add_up(bends.weight) * seams.placed[:, None]
    swaths = np.count_nonzero(weight.any(axis=1))
    if not swaths:
        return np.zeros(4)
    offside = np.average((seams.shifts @ bends.terms.T) ** 2, weights=weight > 0)
    halves = np.arange(len(bends.tile)) * _STRETCHES // len(bends.tile) % 2
    profiles = bends.profiles(halves)[seams.placed].smoothed(smoothing)
    first, second = profiles[:, 0], profiles[:, 1]
    odd = (np.arange(bends.swaths) + seams.first)[seams.placed] % 2
    others = (odd[:, None] == odd) & ~np.eye(len(odd), dtype=bool)
    shared_weight = np.minimum(first.weight, second.weight)
    elsewhere = Profile(others @ second.weight, others @ second.weighted)
    shared_weight *= elsewhere.weight > 0
    if not shared_weight.any():
        return np.array([swaths, swaths * offside, 0, 0])
    stripes, fixed = (np.average(first.mean() * other.mean(), weights=shared_weight) for other in (second, elsewhere))
    return swaths * np.array([1, offside, stripes / STRIPE_GAIN, fixed / STRIPE_GAIN])
