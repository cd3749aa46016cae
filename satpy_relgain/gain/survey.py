"""Measure what one image shows of the scan."""

from dataclasses import replace

import numpy as np

from satpy_relgain.core.bends import STRIPE_GAIN, Bends
from satpy_relgain.core.numerics import ratio
from satpy_relgain.core.verify import SECTIONS
from satpy_relgain.gain.sums import Survey
from satpy_relgain.layout.seams import Seams
from satpy_relgain.stripes import variances
from satpy_relgain.stripes.fit import FEWEST_LINES
from satpy_relgain.swath.matching import SMOOTHING
from satpy_relgain.swath.profiles import Profile, SwathBends


def survey(bends: SwathBends, seams: Seams, smoothing: float = SMOOTHING) -> Survey:
    """Survey a scene, from bends that are measured from its centre lines.

    The power of all stripes is what two sets of sections of a swath share. That of the fixed ones
    is what one set shares with the other set of the other swaths of that scan direction.
    """
    (weight,) = bends.by_cell((bends.weight,))
    seen = (weight > 0) & seams.placed[:, None]
    swaths = float(np.count_nonzero(seen.any(axis=1)))
    if not swaths:
        return Survey()
    offside = swaths * np.average((seams.shifts @ bends.terms.T) ** 2, weights=seen)

    cells = len(bends.stretch)
    sets = np.arange(cells) * 2 * SECTIONS // cells % 2  # which share stripes, but no weather
    profiles = bends.profiles_of(sets)[seams.placed].smoothed(smoothing)
    first, second = profiles[:, 0], profiles[:, 1]
    parity = seams.parity[seams.placed]
    others = (parity[:, None] == parity) & ~np.eye(len(parity), dtype=bool)
    elsewhere = Profile(others @ second.weight, others @ second.weighted)
    shared_weight = np.minimum(first.weight, second.weight) * (elsewhere.weight > 0)
    if not shared_weight.any():
        return Survey(swaths, offside)

    def shared_with(other: Profile) -> float:
        power = np.average(first.mean() * other.mean(), weights=shared_weight)
        return swaths * power / STRIPE_GAIN

    return Survey(swaths, offside, stripes=shared_with(second), fixed=shared_with(elsewhere))


def survey_rows(cells: np.ndarray, ids: np.ndarray, columns: np.ndarray) -> Survey:
    """Survey a scene whose rows have the detectors ``ids``. It counts as one swath.

    Fixed stripes are what the lines of a detector share, and the others what is left of each line.
    """
    (alive,) = np.nonzero((cells > 0).any(axis=1))
    if len(alive) < FEWEST_LINES:
        return Survey()
    bends = Bends.of(np.log(np.where(cells > 0, cells, np.nan))[alive], alive, columns)
    blocks = bends.blocks()
    if not variances.stripes_show(blocks):
        return Survey(swaths=1)
    _, detector = np.unique(ids[alive[1:-1]], return_inverse=True)
    weighted = np.vecdot(blocks.weight, blocks.mean)
    own = ratio(np.bincount(detector, weighted), np.bincount(detector, blocks.line_weight))
    left = replace(blocks, mean=(blocks.mean - own[detector, None]) * (blocks.weight > 0))
    changing = variances.shared_rms(left) ** 2 if variances.stripes_show(left) else 0.0
    power = max(variances.shared_rms(blocks) ** 2, changing)
    return Survey(swaths=1, stripes=power * bends.unit**2, fixed=(power - changing) * bends.unit**2)
