"""Find the swaths' centre lines from the stripes themselves.

Seams say where a swath ends, not where its detectors ran. So each swath gets the slope along which
its stripes add up, then the shift at which they match a template, and then Gauss-Newton steps.
The template is the sum of the other swaths of its scan direction, or stored gains.

The lines stay midway between the seams unless the data differ significantly.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from satpy_relgain.core.numerics import (
    SIGNIFICANT,
    TINY,
    TINY_SINGLE,
    ratio,
    rms,
)
from satpy_relgain.geometry.seams import BINS_PER_ROW, LINE_TERMS, NYQUIST, Seams
from satpy_relgain.swath.matching import (
    CONFIDENT,
    SMOOTHING,
    SlopeSearch,
    lowered,
    match,
    match_each_other,
    peak,
)
from satpy_relgain.swath.profiles import SAMPLES_PER_ROW, Profile, SwathDifferences

_DAMPING = np.diag([0.0, 1e-3, 1e-2])  # of a swath's information, on its shift, slope and bow
_NEGLIGIBLE = 0.002  # rows rms; lines that are nearer than this to midway are put there

_SHIFT, _SLOPE = 0, 1  # among the terms of a line
# Rows rms. If the centre lines scatter less, swaths without stripes take theirs from the others.
_EVEN_SCATTER = 0.15
_LEAST_SLOPE = 0.15  # rows rms at a swath's ends; less hardly blurs a line, and is ignored
_LEAST_SHIFT = 0.15  # rows; if no line is further from midway, fits already share their bins
_LONGEST_STEP = SMOOTHING  # rows; the linearisation holds over one width of the smoothing
_ALIKE = 0.2  # directions share a template, which halves its noise, if 1 - correlation is less

_MOST_STEPS = 3  # of Gauss-Newton; matching has already put the lines close
_SETTLED = 0.01  # rows; the steps end when the coefficients change by less
_SETTLED_SHARE = 0.95  # of the coefficients, so that a few weak swaths do not prolong the steps

_HARMLESS_MISMATCH = 0.05  # share of a profile's power that is put down to the template's error
_LEAST_MATCH = 0.05  # squared correlation; keeps the error of a line that does not match finite
_CORE = 0.2  # swath spacings from the centre line: the part that narrow swaths have too


class Refined(NamedTuple):
    """The lines' Legendre coefficients (swaths, terms), and each line's inverse covariance."""

    shifts: np.ndarray
    precision: np.ndarray


def refine(differences: SwathDifferences, shifts: np.ndarray, templates: np.ndarray) -> Refined:
    """Take one Gauss-Newton step, for ``differences`` that are measured from the lines ``shifts``.

    If a line truly lies higher by e(x), then with the swath's template T at the distance u:

        difference = T(u) - e(x) * T'(u)

    The precision is scaled by how far the stretches of the scan scatter about the fitted e(x).
    """
    expected, slope = _interpolated(differences, templates)
    surplus = np.subtract(expected, differences.value, out=expected)
    weighted = differences.weight * slope
    score, information = differences.by_cell((weighted, surplus), (weighted, slope))

    normal = np.einsum("sc,ci,cj->sij", information, differences.terms, differences.terms)
    damping = information.sum(axis=1)[:, None, None] * _DAMPING + TINY * np.eye(LINE_TERMS)
    right = (score @ differences.terms)[..., None]
    step = np.linalg.solve(normal + damping, right)[..., 0]
    residual = score - information * (step @ differences.terms.T)
    scatter = _scatter(residual, information, differences.stretch)
    step = np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
    return Refined(shifts + step, normal / scatter[:, None, None])


def _interpolated(
    differences: SwathDifferences, templates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give T(u) and T'(u) at each difference."""
    samples = templates.shape[1]
    position = differences.distance * np.float32(SAMPLES_PER_ROW)
    position += differences.reach
    np.clip(position, 0, samples - 1, out=position)
    whole = np.floor(position)
    position -= whole
    place = differences.spread(np.arange(differences.swaths)[:, None] * samples)
    np.add(place, whole, out=place, casting="unsafe", dtype=np.intp)

    templates = templates.astype(np.float32)
    rises = np.diff(templates, axis=1, append=templates[:, -1:])
    rise = rises.take(place, mode="clip")
    position *= rise
    position += templates.take(place, mode="clip", out=whole)
    rise *= SAMPLES_PER_ROW
    return position, rise


def _scatter(residual: np.ndarray, information: np.ndarray, stretch: np.ndarray) -> np.ndarray:
    """Estimate each swath's reduced chi-square over its stretches, shrunk to the pooled one."""
    members = np.eye(stretch.max() + 1)[stretch]
    residual, information = residual @ members, information @ members
    squares = ratio(residual**2, information).sum(axis=1)
    freedom = np.maximum(np.count_nonzero(information, axis=1) - LINE_TERMS, 0)
    pooled = squares.sum() / max(freedom.sum(), 1) or 1.0
    return (squares + LINE_TERMS * pooled) / (freedom + LINE_TERMS)


def with_shift_error(refined: Refined, sigma: np.ndarray) -> Refined:
    """Add an error of each whole line's shift, as transient stripes cause and no stretch shows.

    With the first column p of the precision P, by Sherman and Morrison:

        P' = P - p p' * sigma**2 / (1 + sigma**2 * p[0])
    """
    first = refined.precision[:, :, 0]
    factor = sigma**2 / (1 + sigma**2 * first[:, 0])
    lost = np.einsum("s,si,sj->sij", factor, first, first)
    return refined._replace(precision=refined.precision - lost)


def shrunk(refined: Refined, placed: np.ndarray, *, free_shift: bool) -> np.ndarray:
    """Shrink each line toward the mean of all, by empirical Bayes.

    With the precision P of a line, and the variance ``spread`` of the true lines:

        line = mean + (P + diag(1 / spread))**-1 P (measured - mean)

    All lines are put midway unless they are significantly elsewhere.

    Args:
        refined: The measured lines.
        placed: The swaths that were measured (swaths,). The others get the mean.
        free_shift: Whether a shift of all lines alike is unobservable, and is removed.

    Returns:
        The Legendre coefficients (swaths, ``LINE_TERMS``), in rows above midway.
    """
    shifts = refined.shifts.copy()
    precision = refined.precision * placed[:, None, None]
    information = np.einsum("sii->si", precision)
    trust = np.minimum(information, np.median(information[placed], axis=0))
    mean = (trust * shifts).sum(axis=0) / np.maximum(trust.sum(axis=0), TINY)
    if free_shift:
        shifts[:, 0] -= mean[0]
        mean[0] = 0

    from_midway = np.einsum("si,sij,sj->", shifts, precision, shifts)
    by_chance = LINE_TERMS * placed.sum()
    negligible = _NEGLIGIBLE**2 * information[:, 0].sum()
    if from_midway < max(SIGNIFICANT * by_chance, negligible):
        return np.zeros_like(shifts)

    squares = (trust * (shifts - mean) ** 2).sum(axis=0)
    errors = (trust / np.maximum(information, TINY_SINGLE)).sum(axis=0)
    spread = (squares - errors) / np.maximum(trust.sum(axis=0), TINY_SINGLE)
    spread = np.maximum(spread, (_NEGLIGIBLE / 2) ** 2)
    pulled = precision @ (shifts - mean)[..., None]
    return mean + np.linalg.solve(precision + np.diag(1 / spread), pulled)[..., 0]


class Sloped(NamedTuple):
    """Lines that have each swath's own slope where that is clear, and the usual one elsewhere.

    Attributes:
        search: The search that found them.
        shifts: The lines' Legendre coefficients.
        clear: Whether each swath's slope is significant.
        profiles: The swaths' smoothed profiles along those lines.
    """

    search: SlopeSearch
    shifts: np.ndarray
    clear: np.ndarray
    profiles: Profile

    @classmethod
    def of(cls, differences: SwathDifferences, seams: Seams) -> "Sloped":
        """Find the slope along which each swath's stripes have most power.

        Args:
            differences: The differences, with their distances from the midway lines.
            seams: The seams, for their spacing.

        Returns:
            The sloped lines, which are not shifted yet.
        """
        search = SlopeSearch.of(differences, seams.spacing)
        slopes, clear = search.by_power()
        shifts = np.zeros((len(slopes), LINE_TERMS))
        if clear.any():
            shifts[:, _SLOPE] = np.where(clear, slopes, np.median(slopes[clear]))
        return cls(search, shifts, clear, differences.moved(shifts).profiles.smoothed(SMOOTHING))


class Placed(NamedTuple):
    """The lines' ``shifts``, each swath's ``correlation`` there, and whether it is ``sure``."""

    shifts: np.ndarray
    correlation: np.ndarray
    sure: np.ndarray


def find_centres(differences: SwathDifferences, seams: Seams) -> Seams:
    """Find the centre lines of a scene from its own stripes.

    Args:
        differences: The differences, with their distances from the midway lines.
        seams: The seams, with their centre lines midway.

    Returns:
        The seams with new ``shifts`` and ``placed``; unchanged if the stripes show too little.
    """
    sloped = Sloped.of(differences, seams)
    if sloped.clear.sum() < 2:
        return seams
    registration = _direction_templates(sloped.profiles, sloped.clear, seams.parity)
    if registration is None:
        # The stripes do not repeat. Their slopes still serve the transient stage.
        sloping = rms(sloped.shifts[sloped.clear, _SLOPE]) > _LEAST_SLOPE
        return replace(seams, shifts=sloped.shifts) if sloping else seams
    templates, direction = registration
    placed = place_lines(differences, sloped, templates[direction])
    own_templates = partial(_mean_of_direction, placed.sure, direction)
    seams = polish(differences, seams, placed, own_templates, free_shift=True)
    return _on_whole_bins(differences, seams, direction)


def _direction_templates(
    profiles: Profile, clear: np.ndarray, parity: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Make a template for each scan direction, or one if they are alike.

    Returns:
        The templates (1 or 2, samples) and each swath's index among them (swaths,), or None if the
        swaths do not match each other.
    """
    sums, confirmed = [], False
    for direction in (0, 1):
        chosen = profiles[clear & (parity == direction)]
        found = match_each_other(chosen) if len(chosen.weight) else None
        if found is not None:
            sure = found.evidence >= min(CONFIDENT, found.evidence.max())
            shift = found.shift[sure] - np.median(found.shift[sure])
            sums.append(lowered(chosen[sure], shift).total())
            confirmed |= len(sure) > 1
    all_alike = np.zeros_like(parity)
    if len(sums) < 2:
        return (sums[0].mean()[None], all_alike) if confirmed else None

    even, odd = sums
    between = match(odd[None], even.mean()[None])
    if between.evidence[0] > CONFIDENT:
        odd = lowered(odd[None], between.shift)[0]
    elif not confirmed:
        return None
    both = Profile(np.stack([even.weight, odd.weight]), np.stack([even.weighted, odd.weighted]))
    if between.correlation[0] > 1 - _ALIKE:
        return both.total().mean()[None], all_alike
    return both.mean(), parity


def _mean_of_direction(
    chosen: np.ndarray,
    direction: np.ndarray,
    differences: SwathDifferences,
    smoothing: float = 1 / SAMPLES_PER_ROW,
) -> np.ndarray:
    """Give each swath the mean profile of the ``chosen`` swaths of its direction."""
    means = []
    for index in range(direction.max() + 1):
        total = differences.profiles[chosen & (direction == index)].total()
        means.append(total.smoothed(smoothing).mean())
    return np.stack(means)[direction]


def place_lines(differences: SwathDifferences, sloped: Sloped, templates: np.ndarray) -> Placed:
    """Shift each line to match its template, which also chooses the slopes that were not clear.

    Args:
        differences: The differences, with their distances from the midway lines.
        sloped: The result of the slope search.
        templates: The profile that each swath should have (swaths, samples).

    Returns:
        The lines, with the correlation and the significance of each match.
    """
    shifts, profiles = sloped.shifts.copy(), sloped.profiles
    unclear = ~sloped.clear & profiles.weight.any(axis=1)
    if unclear.any():
        shifts[unclear, _SLOPE] = sloped.search.by_template(templates, unclear)
        profiles = differences.moved(shifts).profiles.smoothed(SMOOTHING)
    found = match(profiles, templates)
    shifts[:, _SHIFT] = found.shift
    # A match needs more if its slope was chosen for it too.
    needed = CONFIDENT + np.log(sloped.search.tries) * ~sloped.clear
    return Placed(shifts, found.correlation, found.evidence > needed)


def polish(
    differences: SwathDifferences,
    seams: Seams,
    placed: Placed,
    templates: Callable[[SwathDifferences], np.ndarray],
    *,
    free_shift: bool,
) -> Seams:
    """Refine the matched lines by Gauss-Newton steps, and shrink them toward their mean.

    Args:
        differences: The differences, with their distances from the midway lines.
        seams: The seams, with their centre lines midway.
        placed: The lines to start from.
        templates: Gives the templates (swaths, samples) for differences from the current lines.
        free_shift: Whether a shift of all lines alike is unobservable, as it is when the templates
            come from the scene itself.

    Returns:
        The seams with new ``shifts``. If the swaths are uneven, only the matched ones are
        ``placed``.
    """
    shifts, sure = placed.shifts, placed.sure
    if not sure.any():
        return seams
    for _ in range(_MOST_STEPS):
        moved = differences.moved(shifts)
        refined = refine(moved, shifts, templates(moved))
        change = np.abs(refined.shifts - shifts)[sure]
        shifts = refined.shifts
        if np.quantile(change, _SETTLED_SHARE) < _SETTLED:
            break
    refined = with_shift_error(refined, _shift_error(placed.correlation, seams.spacing))
    shifts = shrunk(refined, sure, free_shift=free_shift)
    if shifts[sure][:, [_SHIFT, _SLOPE]].std(axis=0).max() < _EVEN_SCATTER:
        return replace(seams, shifts=shifts)
    slopes_alone = placed.shifts * (np.arange(LINE_TERMS) == _SLOPE)
    return replace(seams, shifts=np.where(sure[:, None], shifts, slopes_alone), placed=sure)


def _shift_error(correlation: np.ndarray, spacing: float) -> np.ndarray:
    """Estimate the standard error of each shift, in rows, from the power that does not match."""
    matched = correlation**2
    unmatched = np.maximum(1 - matched - _HARMLESS_MISMATCH, 0)
    noise_to_signal = unmatched / np.maximum(matched, _LEAST_MATCH)
    return np.sqrt(noise_to_signal / spacing) / (2 * np.pi * NYQUIST)


def _on_whole_bins(differences: SwathDifferences, seams: Seams, direction: np.ndarray) -> Seams:
    """Put the sharpest stripe in the middle of a bin, so that fits differ by whole bins."""
    if np.abs(seams.shifts[seams.placed, _SHIFT]).max() < _LEAST_SHIFT:
        return seams
    moved = differences.moved(seams.shifts)
    sharpness = np.abs(_mean_of_direction(seams.placed, direction, moved, SMOOTHING))
    distance = np.arange(-differences.reach, differences.reach + 1) / SAMPLES_PER_ROW
    core = np.abs(distance) < _CORE * seams.spacing
    sharpest = peak(sharpness, np.argmax(sharpness * core, axis=1))
    rows = (sharpest - differences.reach) / SAMPLES_PER_ROW
    shifts = seams.shifts.copy()
    shifts[:, _SHIFT] += rows - np.rint(rows * BINS_PER_ROW) / BINS_PER_ROW
    return replace(seams, shifts=shifts)
