"""Line known gains up with the swaths of a scene, or with the sums of another fit.

A yaw flip reverses the order of the detectors, and the numbering of the swaths may start in either scan direction.
"""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from satpy_relgain.gain.cells import cell_centres, without_seams
from satpy_relgain.gain.centres import FINE_SMOOTHING, own_slopes, place_lines, polish
from satpy_relgain.gain.matching import CONFIDENT, SMOOTHING, Match, match
from satpy_relgain.gain.profiles import STEPS_PER_ROW, Profile, SwathBends
from satpy_relgain.gain.slopes import SlopeSearch
from satpy_relgain.gain.solve import Gains
from satpy_relgain.gain.sums import GROUPS, GainSums
from satpy_relgain.layout.seams import BINS_PER_ROW, Seams

_PREFERENCE = 1.1  # times the evidence that another way must have, to replace the usual one
_BREAK_EVEN = 0.5  # of the gains that a scene must show, for them to remove more stripes than they add
_DOUBT = 2.0  # standard errors


class Way(NamedTuple):
    """Whether the detectors are ``reversed``, and whether even and odd swaths are ``swapped``."""

    reversed: bool = False
    swapped: bool = False

    def of(self, gains: Gains) -> Gains:
        """Lay gains this way."""
        if self.swapped and gains.alternation is not None:
            gains = replace(gains, alternation=-gains.alternation)
        if not self.reversed:
            return gains
        arrays = {name: np.flip(values) for name, values in vars(gains).items() if isinstance(values, np.ndarray)}
        return replace(gains, **arrays | {"detectors": -gains.detectors[::-1]})  # type: ignore[arg-type]


class LinedUp(NamedTuple):
    """The scene's seams with the lines that the gains lie on, their way, and whether they add stripes even so."""

    seams: Seams
    way: Way
    adds_stripes: bool


def _ways(gains: Gains) -> list[Way]:
    return [Way(*way) for way in product((False, True), (False, True) if gains.alternation is not None else (False,))]


def _bends(gains: Gains, reach: int) -> np.ndarray:
    """Give the bends that gains make in even and in odd swaths, in steps on either side of the centre line."""
    distance = np.arange(-reach, reach + 1) / STEPS_PER_ROW
    below, middle, above = (gains.swath_levels(distance + rows) for rows in (-1, 0, 1))
    known = (distance - 1 >= gains.detectors[0] / BINS_PER_ROW) & (distance + 1 <= gains.detectors[-1] / BINS_PER_ROW)
    return (below - 2 * middle + above) * known


def _blurred(templates: np.ndarray, rows: float) -> np.ndarray:
    return gaussian_filter1d(templates, rows * STEPS_PER_ROW)


def line_up_scene(bends: SwathBends, seams: Seams, gains: Gains) -> LinedUp:
    """Find the way and the centre lines by which ``gains`` match the scene's stripes best."""
    odd = (np.arange(bends.swaths) + seams.first) % 2
    templates = {way: _bends(way.of(gains), bends.reach)[odd] for way in _ways(gains)}
    search = SlopeSearch.of(bends, seams.spacing)
    shifts, clear = own_slopes(search)
    profiles = bends.moved(shifts).profiles().smoothed(SMOOTHING)
    evidence = {way: match(profiles, _blurred(values, SMOOTHING)).evidence for way, values in templates.items()}
    way = max(evidence, key=lambda way: evidence[way].sum() / _PREFERENCE ** sum(way))
    strength = profiles.weight.sum(axis=1)
    if strength[evidence[way] > CONFIDENT].sum() > strength.sum() / 2:
        shifts, found, placed = place_lines(bends, search, shifts, clear, _blurred(templates[way], SMOOTHING))
        seams = polish(bends, seams, shifts, found, placed, templates=_blurred(templates[way], FINE_SMOOTHING))
        share, _ = _shown(bends.moved(seams.shifts).profiles(), templates[way] * seams.placed[:, None])
        return LinedUp(seams, way, adds_stripes=share < _BREAK_EVEN)

    # No swath shows the gains by itself. All together may, on the midway lines.
    midway = bends.profiles()
    shown = {way: _shown(midway, values) for way, values in templates.items()}
    way = max(shown, key=lambda way: shown[way][0] - _DOUBT * shown[way][1] * sum(way))
    share, sigma = shown[way]
    return LinedUp(seams, way, adds_stripes=share < _BREAK_EVEN and share + _DOUBT * sigma < 1)


def level_is_swapped(cells: np.ndarray, seams: Seams, gains: Gains) -> bool:
    """Tell whether the steps at the seams show the directions' levels the other way round. Bends are blind to that."""
    if gains.alternation is None:
        return False
    order = np.argsort(seams.heights)
    swath, distance = seams.located(order, cell_centres(seams.width))
    row, column = np.nonzero((swath[2:] != swath[:-2]) & (np.diff(seams.heights[order], 2) == 0)[:, None])
    cells = without_seams(cells, seams)[order]
    with np.errstate(all="ignore"):
        measured = np.log(cells[row + 2, column] / cells[row, column])
    odd, pairs = swath[row, column] % 2, np.arange(len(row))
    below, above = (gains.swath_levels(distance[at, column]) for at in (row, row + 2))
    as_laid = above[1 - odd, pairs] - below[odd, pairs]
    swapped = above[odd, pairs] - below[1 - odd, pairs]
    votes = np.sign(np.abs(measured - as_laid) - np.abs(measured - swapped))
    return bool(np.nansum(votes) > 0)


def _shown(profiles: Profile, templates: np.ndarray) -> tuple[float, float]:
    """Regress the swaths' profiles on their templates. Give the factor, and its standard error among the swaths."""
    pull, strength = np.vecdot(profiles.weighted, templates), np.vecdot(profiles.weight, templates**2)
    used = np.count_nonzero(strength)
    if used < 2:
        return 1.0, np.inf
    share = pull.sum() / strength.sum()
    return float(share), float(np.linalg.norm(pull - share * strength) / strength.sum() * np.sqrt(used / (used - 1)))


def line_up_sums(sums: GainSums, theirs: Gains, ours: Gains) -> GainSums:
    """Renumber the bins of ``sums``, whose solution is ``theirs``, so that they can be added to those of ``ours``."""
    if theirs.reason or ours.reason:
        return sums
    reach = 2 * STEPS_PER_ROW * int(max(np.abs(gains.detectors).max() for gains in (theirs, ours))) // BINS_PER_ROW
    templates = _blurred(_bends(ours, reach), SMOOTHING)

    def matched(way: Way) -> Match:
        values = _bends(way.of(theirs), reach)
        known = (values != 0).astype(float)
        return match(Profile(known, _blurred(values, SMOOTHING) * known), templates)

    matches = {way: matched(way) for way in _ways(theirs)}
    way = max(matches, key=lambda way: matches[way].evidence.sum() / _PREFERENCE ** sum(way))
    if matches[way].evidence.min() < CONFIDENT:
        return sums
    way = _by_level(way, matches, theirs, ours)
    return _moved(sums, way, np.rint(matches[way].shift * BINS_PER_ROW).astype(int))


def _by_level(way: Way, matches: dict[Way, Match], theirs: Gains, ours: Gains) -> Way:
    """Let the directions' levels decide on a swap that their patterns leave open."""
    other = way._replace(swapped=not way.swapped)
    if theirs.alternation is None or ours.alternation is None:
        return way
    undecided = matches[other].evidence.sum() * _PREFERENCE**2 > matches[way].evidence.sum()
    opposed = theirs.alternation.mean() * ours.alternation.mean() < 0
    return way._replace(swapped=bool(opposed)) if undecided else way


def _moved(sums: GainSums, way: Way, bins: np.ndarray) -> GainSums:
    """Lay sums another way, and then lower them by some ``bins`` in even and in odd swaths."""
    if not (any(way) or bins.any()):
        return sums
    moments, fine = np.roll(sums.moments, int(way.swapped), axis=1), sums.fine
    if fine is not None:
        fine = np.roll(fine, int(way.swapped), axis=1)
    pairs, detectors = sums.pairs, sums.detectors
    if way.reversed:
        # Each pair is turned about too, so that its second cell still lies toward the next swath.
        pairs, detectors = -pairs[:, ::-1], -detectors
        moments = moments * np.array([1, 1, 1, -1, -1, 1, 1])[:, None, None]
        moments = np.where(sums.across_seam, np.roll(moments, 1, axis=1), moments)
        fine = None if fine is None else fine[:, :, ::-1] * np.array([1, -1])[:, None, None, None]
    total = replace(GainSums.empty(), scan=sums.scan)
    for parity in (0, 1):
        own = np.arange(GROUPS) % 2 == parity
        ends = np.stack([0 * sums.across_seam + bins[parity], bins[parity ^ sums.across_seam]], axis=1)
        used = moments[0, own].any(axis=0)
        numbers = np.concatenate([detectors - bins[parity], detectors - bins[1 - parity]])
        total += GainSums(
            numbers,
            np.concatenate([sums.count / 2, 0 * sums.count]),
            (pairs - ends)[used],
            (moments * own[:, None])[..., used],
            np.concatenate([sums.power * own[:, None], 0 * sums.power], axis=-1),
            fine=None if fine is None else np.concatenate([fine * own[: fine.shape[1], None, None], 0 * fine], axis=-1),
        )
    return total
