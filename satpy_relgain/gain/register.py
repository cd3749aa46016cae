"""Register known gains with a scene or another fit, which may have been cut or flipped.

Counted detectors are renumbered by a move. On swaths, a yaw flip reverses the order of the
detectors, and the swaths may be numbered from either scan direction.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from satpy_relgain.core.numerics import (
    LIKELY,
    SIGNIFICANT,
    TINY,
    positive_median,
    ratio,
)
from satpy_relgain.core.shrinkage import jackknife_slope
from satpy_relgain.correction.harm import BREAK_EVEN
from satpy_relgain.gain.gains import Gains, curve
from satpy_relgain.gain.sums import JACKKNIFE_GROUPS, POWER_OF_D, GainSums, Moments
from satpy_relgain.geometry.ids import find
from satpy_relgain.geometry.layouts import NO_MOVE, Layout, Move
from satpy_relgain.geometry.seams import BINS_PER_ROW, Seams
from satpy_relgain.swath.centres import Sloped, place_lines, polish
from satpy_relgain.swath.matching import CONFIDENT, SMOOTHING, Match, match
from satpy_relgain.swath.profiles import (
    SAMPLES_PER_ROW,
    Profile,
    SwathCells,
    SwathDifferences,
    blurred,
)

PREFERENCE = 1.1  # times the evidence that each change needs, to replace the usual orientation
_LEAST_SLIDE = 0.01  # rows; two fits of one scan are registered no better than this
# The relative residual under which an unexpected move is accepted keeps this far from 0 and from 1.
# So a good match passes with few pairs, and a marginal one fails however many there are.
_THRESHOLD_MARGIN = 0.2
_PAIRS_SHARED_BY = 2  # pairs for each independent one, as each detector is in two


class _Scored(NamedTuple):
    left: float
    move: Move


def sides_are_swapped(sums: GainSums, gains: Gains, layout: Layout) -> bool:
    """Tell whether the scene clearly starts on the other mirror side.

    A choice on a marginal difference would accumulate noise, so it must be significant over the
    groups.
    """
    if not len(sums.pairs) or gains.reason:
        return False
    same = _predicted(sums, gains, layout, NO_MOVE)
    swapped = _predicted(sums, gains, layout, Move(1, layout.size))
    groups = sums.by_group
    from_midway = groups.wmd - groups.wmm * (same + swapped) / 2
    votes = (from_midway @ (swapped - same))[groups.wmm.any(axis=1)]
    return bool(votes.sum() > LIKELY * np.sqrt(len(votes)) * votes.std())


def _predicted(sums: GainSums, gains: Gains, layout: Layout, move: Move) -> np.ndarray:
    """Give the difference that the gains predict for each of the scene's pairs."""
    log_gain = np.log(np.append(gains.gain, 1))
    first, second = log_gain[find(gains.detectors, layout.renumber(sums.pairs.T, *move))]
    return second - first


def register(sums: GainSums, gains: Gains, layout: Layout, expected: Move | None = None) -> Move:
    """Find the move that turns the scene's detector numbers into those of the gains.

        residual(move) = var[measured - predicted differences] / var[measured differences]

    The expected move is kept, unless it adds stripes and another is significantly better.

    Args:
        sums: The scene's sums.
        gains: The known gains.
        layout: The scene's layout, which lists the possible moves.
        expected: The move that coordinates imply. If None, row 0 is expected to be detector 0 of
            either mirror side.

    Returns:
        The move, for ``layout.renumber``.
    """
    sides = [Move(1, side * layout.size) for side in range(layout.sides)]
    moves = [expected] if expected else sides
    if not len(sums.pairs) or gains.reason:
        return moves[0]
    weight, measured = sums.by_pair.wmm, sums.log_ratios()

    def power(differences: np.ndarray) -> float:
        centred = differences - np.average(differences, weights=weight)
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
    # No wrong move reaches this correlation.
    correlation = SIGNIFICANT * np.sqrt(_PAIRS_SHARED_BY / len(sums.pairs))
    by_chance = np.clip(2 * (1 - correlation), _THRESHOLD_MARGIN, 1 - _THRESHOLD_MARGIN)
    return other.move if other.left < min(by_chance, usual.left / 2) else usual.move


def swath_width(sums: GainSums) -> float:
    """Measure the mean width of a swath, from the number of bins that its cells would fill.

    Args:
        sums: The sums of a rectified image.

    Returns:
        The width in rows.
    """
    return float(sums.count.sum() / positive_median(sums.count) / BINS_PER_ROW)


def move_by_stripes(sums: GainSums, gains: Gains, layout: Layout) -> Move:
    """Register sums with gains by their stripes alone, where no coordinates help.

    Args:
        sums: The sums to be renumbered.
        gains: The gains whose numbering is wanted.
        layout: The layout of the sums.

    Returns:
        The move. One that only swaps the mirror sides must be significant.
    """
    move = register(sums, gains, layout)
    only_the_side = layout.sides > 1 and move.sign > 0 and move.shift % layout.size == 0
    if only_the_side:
        return Move(1, layout.size * sides_are_swapped(sums, gains, layout))
    return move


class Orientation(NamedTuple):
    """Whether the detectors are ``reversed``, and whether even and odd swaths are ``swapped``."""

    reversed: bool = False
    swapped: bool = False

    @property
    def changes(self) -> int:
        """How many of the two apply."""
        return self.reversed + self.swapped

    def of(self, gains: Gains) -> Gains:
        """Apply this orientation to gains.

        Args:
            gains: The gains of a rectified image.

        Returns:
            The gains, mirrored about the centre line if ``reversed``, and with the alternation
            negated if ``swapped``.
        """
        if self.swapped and gains.alternation is not None:
            gains = replace(gains, alternation=-gains.alternation)
        if not self.reversed:
            return gains
        flipped: dict[str, Any] = {
            name: np.flip(values)
            for name, values in vars(gains).items()
            if isinstance(values, np.ndarray)
        }
        flipped["detectors"] = -flipped["detectors"]
        return replace(gains, **flipped)

    def of_sums(self, sums: GainSums) -> GainSums:
        """Apply this orientation to sums.

        Args:
            sums: The sums of a rectified image.

        Returns:
            The sums, with mirrored bins if ``reversed``, and with even and odd groups exchanged if
            ``swapped``.
        """
        sums = _swapped(sums) if self.swapped else sums
        return _reversed(sums) + GainSums.empty() if self.reversed else sums


def orientations(gains: Gains) -> list[Orientation]:
    """List the orientations that differ for these gains."""
    swaps = (False,) if gains.alternation is None else (False, True)
    return [Orientation(reverse, swap) for reverse in (False, True) for swap in swaps]


def likeliest(evidence: Mapping[Orientation, np.ndarray]) -> Orientation:
    """Choose the orientation with the most evidence, with a preference for few changes.

    Args:
        evidence: For each orientation, the evidence of its match in each swath.

    Returns:
        The orientation whose total is largest, once divided by ``PREFERENCE`` for each change.
    """
    return max(
        evidence,
        key=lambda orientation: evidence[orientation].sum() / PREFERENCE**orientation.changes,
    )


def expected_differences(gains: Gains, reach: int) -> np.ndarray:
    """Give the second differences of gains in even and odd swaths, ``reach`` samples each way."""
    row = SAMPLES_PER_ROW
    distance = np.arange(-reach - row, reach + row + 1) / row
    level = gains.swath_levels(distance)
    below, above = level[:, : -2 * row], level[:, 2 * row :]
    differences = below - 2 * level[:, row:-row] + above
    lowest, highest = gains.detectors[[0, -1]] / BINS_PER_ROW
    known = (distance[: -2 * row] >= lowest) & (distance[2 * row :] <= highest)
    return differences * known


class Registered(NamedTuple):
    """The seams with the lines that the gains lie on, their orientation, and if they still harm."""

    seams: Seams
    orientation: Orientation
    adds_stripes: bool


class _Shown(NamedTuple):
    """The ``share`` of the gains that a scene shows, and its standard error among the swaths."""

    share: float
    sigma: float


def register_scene(differences: SwathDifferences, seams: Seams, gains: Gains) -> Registered:
    """Find the orientation and centre lines by which gains match a scene (matched filter).

    Args:
        differences: The scene's second differences, measured from midway between the seams.
        seams: Its seams.
        gains: The known gains.

    Returns:
        The registration. The centre lines stay midway if most swaths give no confident match.
    """
    expected = {
        orientation: expected_differences(orientation.of(gains), differences.reach)
        for orientation in orientations(gains)
    }
    differences = differences.within(float(np.abs(expected[Orientation()]).max()))
    rough = {
        orientation: blurred(values, SMOOTHING)[seams.parity]
        for orientation, values in expected.items()
    }
    sloped = Sloped.of(differences, seams)
    evidence = {
        orientation: match(sloped.profiles, rough[orientation]).evidence for orientation in expected
    }
    orientation = likeliest(evidence)
    information = sloped.profiles.weight.sum(axis=1)
    if not information[evidence[orientation] > CONFIDENT].sum() > information.sum() / 2:
        return _midway(differences, seams, expected)

    placed = place_lines(differences, sloped, rough[orientation])
    fine = blurred(expected[orientation], 1 / SAMPLES_PER_ROW)[seams.parity]
    seams = polish(differences, seams, placed, lambda _: fine, free_shift=False)
    templates = expected[orientation][seams.parity] * seams.placed[:, None]
    shown = _shown(differences.moved(seams.shifts).profiles, templates)
    return Registered(seams, orientation, adds_stripes=shown.share < BREAK_EVEN)


def _midway(
    differences: SwathDifferences, seams: Seams, expected: dict[Orientation, np.ndarray]
) -> Registered:
    """Judge all swaths together on the midway lines, where few show the gains by themselves."""
    shown = {
        orientation: _shown(differences.profiles, values[seams.parity])
        for orientation, values in expected.items()
    }
    orientation = max(
        shown,
        key=lambda orientation: (
            shown[orientation].share - LIKELY * shown[orientation].sigma * orientation.changes
        ),
    )
    share, sigma = shown[orientation]
    return Registered(
        seams, orientation, adds_stripes=share < BREAK_EVEN and share + LIKELY * sigma < 1
    )


def _shown(profiles: Profile, templates: np.ndarray) -> _Shown:
    """Regress the swaths' profiles p on their templates t: share = sum(w p t) / sum(w t**2)."""
    score = np.vecdot(profiles.weighted, templates)
    information = np.vecdot(profiles.weight, templates**2)
    return _Shown(*jackknife_slope(score, information))


def with_level_swap(
    orientation: Orientation, cells: np.ndarray, seams: Seams, gains: Gains
) -> Orientation:
    """Exchange the scan directions of an orientation, if a scene's mean levels say so.

    Args:
        orientation: How the gains lie on the scene, by their second differences.
        cells: The scene's radiance (rows, cells).
        seams: Its seams, with the registered centre lines.
        gains: The gains as they are stored.

    Returns:
        The orientation, with ``swapped`` turned over if most pairs around the seams vote for that.
    """
    is_swapped = _level_is_swapped(cells, seams, orientation.of(gains))
    return orientation._replace(swapped=orientation.swapped != is_swapped)


def _level_is_swapped(cells: np.ndarray, seams: Seams, gains: Gains) -> bool:
    """Tell whether the mean levels of the two scan directions are exchanged in a scene.

    Second differences are blind to that, so each pair of cells around a seam casts one vote.
    """
    if gains.alternation is None:
        return False
    cells, heights, _, swath, distance = SwathCells.of(cells, seams)
    evenly_spaced = np.diff(heights, 2) == 0
    spans_a_seam = swath[2:] != swath[:-2]
    row, column = np.nonzero(spans_a_seam & evenly_spaced[:, None])
    with np.errstate(all="ignore"):
        measured = np.log(cells[row + 2, column] / cells[row, column])
    below = gains.swath_levels(distance[row, column])
    above = gains.swath_levels(distance[row + 2, column])
    own, pairs = swath[row, column] % 2, np.arange(len(row))
    as_laid = above[1 - own, pairs] - below[own, pairs]
    swapped = above[own, pairs] - below[1 - own, pairs]
    votes = np.sign(np.abs(measured - as_laid) - np.abs(measured - swapped))
    return bool(np.nansum(votes) > 0)


def register_sums(sums: GainSums, theirs: Gains, ours: Gains) -> GainSums:
    """Register one fit of a rectified image with another, so that their sums can be added.

    Args:
        sums: The sums to be registered.
        theirs: Their solution.
        ours: The gains whose bins and orientation are wanted.

    Returns:
        The sums, reoriented and shifted. They are unchanged if either fit found no stripes, or the
        match is not confident.
    """
    if theirs.reason or ours.reason:
        return sums
    widest = int(max(np.abs(theirs.detectors).max(), np.abs(ours.detectors).max()))
    reach = 2 * SAMPLES_PER_ROW * widest // BINS_PER_ROW
    templates = blurred(expected_differences(ours, reach), SMOOTHING)

    def matched(orientation: Orientation) -> Match:
        differences = expected_differences(orientation.of(theirs), reach)
        known = (differences != 0).astype(float)
        return match(Profile(known, blurred(differences, SMOOTHING) * known), templates)

    matches = {orientation: matched(orientation) for orientation in orientations(theirs)}
    orientation = likeliest({orientation: found.evidence for orientation, found in matches.items()})
    if matches[orientation].evidence.min() < CONFIDENT:
        return sums
    orientation = _by_level(orientation, matches, theirs, ours)
    rows = matches[orientation].shift
    bins = np.rint(rows * BINS_PER_ROW).astype(int)
    sums = _shifted_by_fraction(
        orientation.of_sums(sums), orientation.of(theirs), rows - bins / BINS_PER_ROW
    )
    if not bins.any():
        return sums
    nothing = replace(GainSums.empty(), diagnostics=sums.diagnostics)
    return nothing + _shifted_by_bins(sums, 0, bins) + _shifted_by_bins(sums, 1, bins)


def _shifted_by_fraction(sums: GainSums, gains: Gains, rows: np.ndarray) -> GainSums:
    """Lower the pattern in some sums by a fraction of a bin, in even and in odd swaths.

    Sums cannot be interpolated between bins, so they get the change of their own solution.
    """
    if np.abs(rows).max() < _LEAST_SLIDE:
        return sums
    distance = gains.detectors / BINS_PER_ROW
    slid = np.clip(distance + rows[:, None], distance[0], distance[-1])
    level = np.stack([gains.swath_levels(slid[parity])[parity] for parity in (0, 1)])
    level -= gains.swath_levels(distance)
    offset = curve(gains.detectors, gains.offset, slid)
    offset -= curve(gains.detectors, gains.offset, distance)

    first, second = sums.places.T
    own = np.arange(JACKKNIFE_GROUPS)[:, None] % 2
    of_second = np.where(sums.across_seam, 1 - own, own)
    gain_step, offset_step = (
        change[of_second, second] - change[own, first]
        for change in (level - ratio(offset, gains.pivot), offset)
    )
    return sums.with_steps(gain_step, offset_step)


def _by_level(
    orientation: Orientation, matches: dict[Orientation, Match], theirs: Gains, ours: Gains
) -> Orientation:
    """Let the directions' levels decide on a swap that their patterns leave open."""
    if theirs.alternation is None or ours.alternation is None:
        return orientation
    other = orientation._replace(swapped=not orientation.swapped)
    undecided = matches[other].evidence.sum() * PREFERENCE**2 > matches[orientation].evidence.sum()
    opposed = theirs.alternation.mean() * ours.alternation.mean() < 0
    return orientation._replace(swapped=bool(opposed)) if undecided else orientation


def _swapped(sums: GainSums) -> GainSums:
    """Count each swath as the next one."""
    fine = None if sums.fine is None else np.roll(sums.fine, 1, axis=1)
    moments, power = np.roll(sums.moments, 1, axis=1), np.roll(sums.power, 1, axis=1)
    return replace(sums, moments=moments, power=power, fine=fine)


def _reversed(sums: GainSums) -> GainSums:
    """Mirror the bins. Each pair turns about too, so its second cell still lies toward the next."""
    moments = sums.moments * ((-1) ** POWER_OF_D)[:, None, None]
    # A pair across a seam now starts in the other swath.
    moments = np.where(sums.across_seam, np.roll(moments, 1, axis=1), moments)
    fine = None
    if sums.fine is not None:
        weight, weighted_difference = sums.fine[:, :, ::-1]
        fine = np.stack([weight, -weighted_difference])
    pairs = -sums.pairs[:, ::-1]
    return replace(sums, detectors=-sums.detectors, pairs=pairs, moments=moments, fine=fine)


def _shifted_by_bins(sums: GainSums, parity: int, bins: np.ndarray) -> GainSums:
    """Take the swaths of one direction, and lower their bins. Their pairs reach the other's too."""
    own = np.arange(JACKKNIFE_GROUPS) % 2 == parity
    own_bins, other_bins = bins[parity], bins[1 - parity]
    first, second = sums.pairs.T
    second = second - np.where(sums.across_seam, other_bins, own_bins)
    pairs = np.stack([first - own_bins, second], axis=1)
    moments = sums.moments * own[:, None]
    used = Moments(*moments).w.any(axis=0)

    def with_empty_others(values: np.ndarray) -> np.ndarray:
        return np.concatenate([values, np.zeros_like(values)], axis=-1)

    fine = None
    if sums.fine is not None:
        own_classes = own[: sums.fine.shape[1]]
        fine = with_empty_others(sums.fine * own_classes[:, None, None])
    return GainSums(
        detectors=np.concatenate([sums.detectors - own_bins, sums.detectors - other_bins]),
        count=with_empty_others(sums.count / 2),
        pairs=pairs[used],
        moments=moments[..., used],
        power=with_empty_others(sums.power * own[:, None]),
        fine=fine,
    )
