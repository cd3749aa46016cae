"""Line known gains up with a scene that does not say where its first detector is."""

from typing import NamedTuple

import numpy as np

from satpy_relgain.gain.solve import Gains
from satpy_relgain.gain.sums import GainSums
from satpy_relgain.layout.detectors import Layout, find

_EXPLAINS = 0.3  # another alignment must leave less than this share of the squared steps


class Lineup(NamedTuple):
    """The sign and shift that turn the scene's detector numbers into the gains', and the steps that this leaves.

    ``left`` is relative to the scene as it is, so over one means that the gains add stripes.
    """

    sign: int
    shift: int
    left: float


def line_up(sums: GainSums, gains: Gains, layout: Layout) -> Lineup:
    """Try every flip and shift against the steps that the scene shows.

    The gains stay where they are unless another alignment fits clearly better. Either mirror side may come first.
    """
    if not len(sums.pairs) or gains.reason:
        return Lineup(1, 0, 0.0)
    weight, measured = sums.moments[2].sum(axis=0), sums.log_ratios()
    log_gain = np.log(np.append(gains.gain, 1))

    def squares(steps: np.ndarray) -> float:
        return float(weight @ (steps - np.average(steps, weights=weight)) ** 2) + 1e-300

    def trial(sign: int, shift: int) -> Lineup:
        first, second = log_gain[find(gains.detectors, layout.renumber(sums.pairs.T, sign, shift))]
        return Lineup(sign, shift, squares(measured - (second - first)) / squares(measured))

    def best(moves: list[tuple[int, int]]) -> Lineup:
        return min((trial(*move) for move in moves), key=lambda lineup: lineup.left)

    expected = best([(1, side * layout.size) for side in range(layout.sides)])
    if expected.left < _EXPLAINS / 3:
        return expected
    if layout.kind == "rows":
        other = best([(sign, shift) for sign in (1, -1) for shift in range(layout.period)])
    else:
        other = trial(-1, layout.size - 1)
    return other if other.left < _EXPLAINS * min(1, expected.left) else expected
