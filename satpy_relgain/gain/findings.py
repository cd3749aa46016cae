"""What a fit says of the scan of a rectified image, for those who want to know the instrument."""

from typing import NamedTuple

import numpy as np

from satpy_relgain.core.numerics import rms
from satpy_relgain.gain.gains import Gains
from satpy_relgain.gain.sums import GainSums, Survey

_FAINTEST = 3e-5  # relative rms of stripes that can be told apart


class Findings(NamedTuple):
    """What the sums and the gains say of the scan. What was not measured is NaN.

    Attributes:
        rows_from_midway: The rms distance of the centre lines from midway between the seams.
        direction_difference: The rms relative difference of the scan directions; zero if none.
        stripes: "gains", "offsets", "gains and offsets" or "none".
        transient_share: The part of the fine stripes' power that differs from swath to swath.
    """

    rows_from_midway: float
    direction_difference: float
    stripes: str
    transient_share: float


def findings_of(sums: GainSums, gains: Gains) -> Findings:
    """Sum up a fit of a rectified image."""
    survey = Survey(*sums.survey)
    difference = 0.0 if sums.has_both_directions else np.nan
    if gains.alternation is not None:
        difference = 2 * rms(gains.alternation, sums.count)
    offside = transient = np.nan
    if survey.swaths:
        offside = float(np.sqrt(survey.offside / survey.swaths))
    if survey.swaths and survey.stripes / survey.swaths > _FAINTEST**2:
        transient = float(np.clip(1 - survey.fixed / survey.stripes, 0, 1))
    return Findings(offside, difference, gains.nature, transient)
