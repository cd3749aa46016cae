"""Check that known gains line up with the stripes of a scene, which may have been cut or flipped unseen."""

from typing import NamedTuple

import numpy as np

from satpy_relgain.gain.solve import Gains
from satpy_relgain.gain.sums import GainSums
from satpy_relgain.layout.detectors import Layout, find


class Lineup(NamedTuple):
    """The sign and shift that turn the scene's detector numbers into the gains', and the steps that this leaves.

    ``left`` is relative to the scene as it is, so over one means that the gains add stripes.
    """

    sign: int
    shift: int
    left: float


def line_up(sums: GainSums, gains: Gains, layout: Layout, move: tuple[int, int] | None = None) -> Lineup:
    """Try every flip and shift against the steps that the scene shows.

    The gains stay where ``move`` puts them, unless they add stripes there and another alignment removes more than
    chance could. Without a ``move``, row 0 is expected to be detector 0 of either mirror side.
    """
    moves = [move] if move else [(1, side * layout.size) for side in range(layout.sides)]
    if not len(sums.pairs) or gains.reason:
        return Lineup(*moves[0], 0.0)
    weight, measured = sums.moments[2].sum(axis=0), sums.log_ratios()
    log_gain = np.log(np.append(gains.gain, 1))

    def squares(steps: np.ndarray) -> float:
        return float(weight @ (steps - np.average(steps, weights=weight)) ** 2) + 1e-300

    def trial(sign: int, shift: int) -> Lineup:
        first, second = log_gain[find(gains.detectors, layout.renumber(sums.pairs.T, sign, shift))]
        return Lineup(sign, shift, squares(measured - (second - first)) / squares(measured))

    def best(moves: list[tuple[int, int]]) -> Lineup:
        return min((trial(*move) for move in moves), key=lambda lineup: lineup.left)

    expected = best(moves)
    if expected.left < (1.0 if move else 0.1):
        return expected
    if layout.kind == "rows":
        other = best([(sign, shift) for sign in (1, -1) for shift in range(layout.period)])
    else:
        other = expected if move else trial(-1, layout.size - 1)
    beyond_chance = np.clip(2 - 10 / np.sqrt(len(sums.pairs)), 0.2, 0.8)
    return other if other.left < min(beyond_chance, expected.left / 2) else expected
