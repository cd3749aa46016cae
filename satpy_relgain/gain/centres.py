"""Find the swaths' centre lines from the stripes themselves.

Seams say where a swath ends, not where its detectors ran. So each swath gets the slope along which its stripes add
up, then the shift at which they match a template, and then a least-squares polish. The template is the sum of the
other swaths of its scan direction, or stored gains.
"""

from dataclasses import replace

import numpy as np

from satpy_relgain.gain.matching import CONFIDENT, SMOOTHING, Match, lowered, match, match_each_other
from satpy_relgain.gain.profiles import STEPS_PER_ROW, Profile, SwathBends
from satpy_relgain.gain.refine import refine, shrunk, with_shift_error
from satpy_relgain.gain.slopes import SlopeSearch, peak
from satpy_relgain.layout.seams import BINS_PER_ROW, LINE_TERMS, Seams

FINE_SMOOTHING = 0.12  # rows
_SEARCHED = CONFIDENT + 3  # log-likelihood that a match needs if its slope was chosen for it too
_ALIKE = 0.85  # correlation of the two directions, over which they share a template
_EVEN = 0.15  # rows rms; lines that scatter less place those of the swaths that show none
_STRIPE_FREQUENCY = 2 * np.pi * 0.4  # radians a row, of the typical bend
_SAMPLING = 0.04  # of a profile's power, that even exact stripes leave unmatched
_POLISHES = 3
_SETTLED = 0.01  # rows


def find_centres(bends: SwathBends, seams: Seams) -> Seams:
    """Place the lines of a scene by its own stripes."""
    search = SlopeSearch.of(bends, seams.spacing)
    shifts, clear = own_slopes(search)
    if clear.sum() < 2:
        return seams
    profiles = bends.moved(shifts).profiles().smoothed(SMOOTHING)
    odd = (np.arange(bends.swaths) + seams.first) % 2
    lined_up = _line_up_directions(profiles, clear, odd)
    if lined_up is None:
        # The stripes do not repeat. Their slopes still serve the transient stage.
        sloping = np.sqrt(np.mean(shifts[clear, 1] ** 2)) > _EVEN
        return replace(seams, shifts=shifts) if sloping else seams
    templates, direction = lined_up
    shifts, found, placed = place_lines(bends, search, shifts, clear, templates[direction])
    placed_seams = polish(bends, seams, shifts, found, placed, direction=direction)
    return _on_whole_bins(bends, placed_seams, direction)


def own_slopes(search: SlopeSearch) -> tuple[np.ndarray, np.ndarray]:
    """Give the lines that have each swath's own slope where that is clear, and the usual one elsewhere."""
    slopes, clear = search.by_power()
    shifts = np.zeros((len(slopes), LINE_TERMS))
    if clear.any():
        shifts[:, 1] = np.where(clear, slopes, np.median(slopes[clear]))
    return shifts, clear


def _line_up_directions(profiles: Profile, clear: np.ndarray, odd: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Make a template for each scan direction, or one for both if they are alike, and say which each swath takes."""
    sums, confirmed = [], False
    for parity in (0, 1):
        chosen = profiles[clear & (odd == parity)]
        found = match_each_other(chosen) if len(chosen.weight) else None
        if found is not None:
            sure = found.evidence >= min(CONFIDENT, found.evidence.max())
            sums.append(lowered(chosen[sure], found.shift[sure] - np.median(found.shift[sure])).total())
            confirmed |= len(sure) > 1
    if len(sums) < 2:
        return (sums[0].mean()[None], 0 * odd) if confirmed else None
    between = match(sums[1][None], sums[0].mean()[None])
    if between.evidence[0] > CONFIDENT:
        sums[1] = lowered(sums[1][None], between.shift)[0]
    elif not confirmed:
        return None
    both = Profile(np.stack([part.weight for part in sums]), np.stack([part.weighted for part in sums]))
    return (both.total().mean()[None], 0 * odd) if between.correlation[0] > _ALIKE else (both.mean(), odd)


def place_lines(
    bends: SwathBends, search: SlopeSearch, shifts: np.ndarray, clear: np.ndarray, templates: np.ndarray
) -> tuple[np.ndarray, Match, np.ndarray]:
    """Shift each line to match its template. Give the lines, their matches, and which of those are sure."""
    shifts = shifts.copy()
    shifts[~clear, 1] = search.by_template(templates, ~clear)
    found = match(bends.moved(shifts).profiles().smoothed(SMOOTHING), templates)
    shifts[:, 0] = found.shift
    return shifts, found, found.evidence > np.where(clear, CONFIDENT, _SEARCHED)


def polish(
    bends: SwathBends,
    seams: Seams,
    shifts: np.ndarray,
    found: Match,
    placed: np.ndarray,
    *,
    direction: np.ndarray | None = None,
    templates: np.ndarray | None = None,
) -> Seams:
    """Refine the ``placed`` lines against fixed ``templates``, or against the sum of the swaths of their direction."""
    if not placed.any():
        return seams
    rough = shifts
    for _ in range(_POLISHES):
        moved = bends.moved(shifts)
        if direction is not None:
            profiles = moved.profiles()
            sums = [profiles[placed & (direction == index)].total() for index in range(direction.max() + 1)]
            templates = np.stack([part.smoothed(FINE_SMOOTHING).mean() for part in sums])[direction]
        assert templates is not None
        refined = refine(moved, shifts, templates)
        change, shifts = np.abs(refined.shifts - shifts)[placed], refined.shifts
        if np.quantile(change, 0.9) < _SETTLED:
            break
    unexplained = np.maximum(1 - found.correlation**2 - _SAMPLING, 0) / np.maximum(found.correlation**2, 0.01)
    sigma = np.sqrt(unexplained / seams.spacing) / _STRIPE_FREQUENCY
    shifts = shrunk(with_shift_error(refined, sigma), placed, free_shift=direction is not None)
    if shifts[placed, :2].std(axis=0).max() < _EVEN:
        return replace(seams, shifts=shifts)
    return replace(seams, shifts=np.where(placed[:, None], shifts, rough * [0, 1, 0]), placed=placed)


def _on_whole_bins(bends: SwathBends, seams: Seams, direction: np.ndarray) -> Seams:
    """Put the sharpest stripe in the middle of a bin, so that the fits of different scenes differ by whole bins."""
    if np.abs(seams.shifts[seams.placed, 0]).max() < _EVEN:
        return seams
    profiles, shifts = bends.moved(seams.shifts).profiles(), seams.shifts.copy()
    for index in range(direction.max() + 1):
        pattern = profiles[seams.placed & (direction == index)].total().smoothed(SMOOTHING).mean()
        core = np.abs(np.arange(len(pattern)) - bends.reach) < seams.spacing * STEPS_PER_ROW / 4
        sharpness = np.abs(pattern)[None]
        rows = (peak(sharpness, np.argmax(sharpness * core, axis=1))[0] - bends.reach) / STEPS_PER_ROW
        shifts[direction == index, 0] += rows - np.rint(rows * BINS_PER_ROW) / BINS_PER_ROW
    return replace(seams, shifts=shifts)
