"""Check that known gains line up with the stripes of a scene, which may have been cut or flipped unseen."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from satpy_relgain.gain.solve import Gains
from satpy_relgain.gain.sums import GainSums
from satpy_relgain.layout.base import Layout
from satpy_relgain.layout.detectors import find


class Lineup(NamedTuple):
    """The sign and shift that turn the scene's detector numbers into the gains', and the steps that this leaves.

    ``left`` is relative to the scene as it is, so over one means that the gains add stripes.
    """

    sign: int
    shift: int
    left: float


def sides_are_swapped(sums: GainSums, gains: Gains, layout: Layout) -> bool:
    """Tell whether the scene clearly starts on the other mirror side. Choosing by a hair would add up noise."""
    if not len(sums.pairs) or gains.reason:
        return False
    same, swapped = (_predicted(sums, gains, layout, 1, shift) for shift in (0, layout.size))
    wmm, wmd = sums.moments[2], sums.moments[4]
    votes = (wmd - wmm * (same + swapped) / 2) @ (swapped - same)
    votes = votes[wmm.any(axis=1)]
    return bool(votes.sum() > 2.5 * np.sqrt(len(votes)) * votes.std())


def _predicted(sums: GainSums, gains: Gains, layout: Layout, sign: int, shift: int) -> np.ndarray:
    """Give the step that the gains predict for each of the scene's pairs."""
    first, second = np.log(np.append(gains.gain, 1))[find(gains.detectors, layout.renumber(sums.pairs.T, sign, shift))]
    return second - first


def line_up(sums: GainSums, gains: Gains, layout: Layout, move: tuple[int, int] | None = None) -> Lineup:
    """Try every flip and shift against the steps that the scene shows.

    The gains stay where ``move`` puts them, unless they add stripes there and another alignment removes more than
    chance could. Without a ``move``, row 0 is expected to be detector 0 of either mirror side.
    """
    moves = [move] if move else [(1, side * layout.size) for side in range(layout.sides)]
    if not len(sums.pairs) or gains.reason:
        return Lineup(*moves[0], 0.0)
    weight, measured = sums.moments[2].sum(axis=0), sums.log_ratios()

    def squares(steps: np.ndarray) -> float:
        return float(weight @ (steps - np.average(steps, weights=weight)) ** 2) + 1e-300

    def trial(sign: int, shift: int) -> Lineup:
        return Lineup(sign, shift, squares(measured - _predicted(sums, gains, layout, sign, shift)) / squares(measured))

    def best(moves: Sequence[tuple[int, int]]) -> Lineup:
        return min((trial(*move) for move in moves), key=lambda lineup: lineup.left)

    expected = best(moves)
    if expected.left < (1.0 if move else 0.1):
        return expected
    other = best(layout.other_moves(anchored=bool(move)) or moves)
    beyond_chance = np.clip(2 - 10 / np.sqrt(len(sums.pairs)), 0.2, 0.8)
    return other if other.left < min(beyond_chance, expected.left / 2) else expected
