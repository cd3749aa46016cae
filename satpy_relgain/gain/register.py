"""Register known gains with a scene or another fit, which may have been cut or flipped."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from satpy_relgain.core.numerics import LIKELY, MINOR, SHARED_BY, SIGNIFICANT, TINY, positive_median
from satpy_relgain.gain.gains import Gains
from satpy_relgain.gain.sums import GainSums
from satpy_relgain.layout.base import Layout, Move, find
from satpy_relgain.layout.seams import BINS_PER_ROW


class _Scored(NamedTuple):
    left: float
    move: Move


def sides_are_swapped(sums: GainSums, gains: Gains, layout: Layout) -> bool:
    """Tell whether the scene clearly starts on the other mirror side.

    Choosing by a hair would add up noise, so the groups must agree.
    """
    if not len(sums.pairs) or gains.reason:
        return False
    same = _predicted(sums, gains, layout, Move(1, 0))
    swapped = _predicted(sums, gains, layout, Move(1, layout.size))
    groups = sums.by_group
    from_midway = groups.wmd - groups.wmm * (same + swapped) / 2
    votes = (from_midway @ (swapped - same))[groups.wmm.any(axis=1)]
    return bool(votes.sum() > LIKELY * np.sqrt(len(votes)) * votes.std())


def _predicted(sums: GainSums, gains: Gains, layout: Layout, move: Move) -> np.ndarray:
    """Give the step that the gains predict for each of the scene's pairs."""
    log_gain = np.log(np.append(gains.gain, 1))
    first, second = log_gain[find(gains.detectors, layout.renumber(sums.pairs.T, *move))]
    return second - first


def line_up(sums: GainSums, gains: Gains, layout: Layout, expected: Move | None = None) -> Move:
    """Find the move that turns the scene's detector numbers into those of the gains.

        left(move) = var[measured steps - predicted steps] / var[measured steps]

    The ``expected`` move stands, unless it adds stripes and another removes more than chance
    could. Without one, row 0 is expected to be detector 0 of either mirror side.
    """
    sides = [Move(1, side * layout.size) for side in range(layout.sides)]
    moves = [expected] if expected else sides
    if not len(sums.pairs) or gains.reason:
        return moves[0]
    weight, measured = sums.by_pair.wmm, sums.log_ratios()

    def power(steps: np.ndarray) -> float:
        centred = steps - np.average(steps, weights=weight)
        return float(weight @ centred**2) + TINY

    def scored(move: Move) -> _Scored:
        left = measured - _predicted(sums, gains, layout, move)
        return _Scored(power(left) / power(measured), move)

    def best(moves: Iterable[Move]) -> _Scored:
        return min(map(scored, moves), key=lambda trial: trial.left)

    usual = best(moves)
    if expected and usual.left < 1:
        return usual.move
    other = best(layout.other_moves(anchored=bool(expected)) or moves)
    correlation = SIGNIFICANT * np.sqrt(SHARED_BY / len(sums.pairs))  # that no wrong move reaches
    by_chance = np.clip(2 * (1 - correlation), MINOR, 1 - MINOR)
    return other.move if other.left < min(by_chance, usual.left / 2) else usual.move


def swath_width(sums: GainSums) -> float:
    """Measure the mean rows of a swath, as the bins that its cells would fill."""
    return float(sums.count.sum() / positive_median(sums.count) / BINS_PER_ROW)


def move_by_stripes(sums: GainSums, gains: Gains, layout: Layout) -> Move:
    """Find from the stripes how the detectors of ``sums`` turn into those of ``gains``."""
    move = line_up(sums, gains, layout)
    only_the_side = layout.sides > 1 and move.sign > 0 and move.shift % layout.size == 0
    if only_the_side:
        return Move(1, layout.size * sides_are_swapped(sums, gains, layout))
    return move
