"""Line known gains up with the swaths of a scene."""

from typing import NamedTuple

import numpy as np

from satpy_relgain.core.verify import BREAK_EVEN
from satpy_relgain.gain.gains import Gains
from satpy_relgain.gain.ways import Way, expected_bends, likeliest, ways
from satpy_relgain.layout.seams import Seams
from satpy_relgain.swath.cells import SwathCells
from satpy_relgain.swath.centres import Sloped, place_lines, polish
from satpy_relgain.swath.matching import CONFIDENT, FINE_SMOOTHING, SMOOTHING, match
from satpy_relgain.swath.profiles import Profile, SwathBends, blurred

_DOUBT = 2.0  # standard errors


class LinedUp(NamedTuple):
    """The seams with the lines that the gains lie on, their way, and if they still harm."""

    seams: Seams
    way: Way
    adds_stripes: bool


class _Shown(NamedTuple):
    """The ``share`` of the gains that a scene shows, and its standard error among the swaths."""

    share: float
    sigma: float


def line_up_scene(bends: SwathBends, seams: Seams, gains: Gains) -> LinedUp:
    """Find the way and the centre lines by which ``gains`` match the scene's stripes best."""
    expected = {way: expected_bends(way.of(gains), bends.reach) for way in ways(gains)}
    rough = {way: blurred(values, SMOOTHING)[seams.parity] for way, values in expected.items()}
    sloped = Sloped.of(bends, seams)
    evidence = {way: match(sloped.profiles, rough[way]).evidence for way in expected}
    way = likeliest(evidence)
    strength = sloped.profiles.weight.sum(axis=1)
    if not strength[evidence[way] > CONFIDENT].sum() > strength.sum() / 2:
        return _midway(bends, seams, expected)

    placed = place_lines(bends, sloped, rough[way])
    fine = blurred(expected[way], FINE_SMOOTHING)[seams.parity]
    seams = polish(bends, seams, placed, lambda _: fine, free_shift=False)
    templates = expected[way][seams.parity] * seams.placed[:, None]
    shown = _shown(bends.moved(seams.shifts).profiles, templates)
    return LinedUp(seams, way, adds_stripes=shown.share < BREAK_EVEN)


def _midway(bends: SwathBends, seams: Seams, expected: dict[Way, np.ndarray]) -> LinedUp:
    """Judge all swaths together on the midway lines, where few show the gains by themselves."""
    shown = {way: _shown(bends.profiles, values[seams.parity]) for way, values in expected.items()}
    way = max(shown, key=lambda way: shown[way].share - _DOUBT * shown[way].sigma * way.changes)
    share, sigma = shown[way]
    return LinedUp(seams, way, adds_stripes=share < BREAK_EVEN and share + _DOUBT * sigma < 1)


def _shown(profiles: Profile, templates: np.ndarray) -> _Shown:
    """Regress the swaths' profiles p on their templates t: share = sum(w p t) / sum(w t**2)."""
    pull = np.vecdot(profiles.weighted, templates)
    strength = np.vecdot(profiles.weight, templates**2)
    used = np.count_nonzero(strength)
    if used < 2:
        return _Shown(1.0, np.inf)
    share = pull.sum() / strength.sum()
    scatter = np.linalg.norm(pull - share * strength) * np.sqrt(used / (used - 1))
    return _Shown(float(share), float(scatter / strength.sum()))


def level_is_swapped(cells: np.ndarray, seams: Seams, gains: Gains) -> bool:
    """Tell whether the steps at the seams show the directions' levels the other way round.

    Bends are blind to that. Each pair of cells around a seam casts one vote.
    """
    if gains.alternation is None:
        return False
    cells, heights, _, swath, distance = SwathCells.of(cells, seams)
    evenly_spaced = np.diff(heights, 2) == 0
    row, column = np.nonzero((swath[2:] != swath[:-2]) & evenly_spaced[:, None])
    with np.errstate(all="ignore"):
        measured = np.log(cells[row + 2, column] / cells[row, column])
    below = gains.swath_levels(distance[row, column])
    above = gains.swath_levels(distance[row + 2, column])
    own, pairs = swath[row, column] % 2, np.arange(len(row))
    as_laid = above[1 - own, pairs] - below[own, pairs]
    swapped = above[own, pairs] - below[1 - own, pairs]
    votes = np.sign(np.abs(measured - as_laid) - np.abs(measured - swapped))
    return bool(np.nansum(votes) > 0)
