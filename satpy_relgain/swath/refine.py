"""Refine centre lines by least squares, and keep them midway unless the data clearly differ."""

from typing import NamedTuple

import numpy as np

from satpy_relgain.core.numerics import TINY, TINY_SINGLE, ratio
from satpy_relgain.layout.seams import LINE_TERMS
from satpy_relgain.swath.profiles import SAMPLES_PER_ROW, SwathBends

_DAMPING = np.diag([0.0, 1e-3, 1e-2])  # of a swath's strength, on its shift, slope and bow
_LARGEST_STEP = 0.4  # rows; a linear step is no good beyond
_POOLED = 3  # degrees of freedom that a swath's scatter borrows from all swaths
_INSIDE = 1.001  # samples from the end of a template, so that the next one exists
_CLEARLY = 3.0  # times the squared distance from midway that chance gives
_NEGLIGIBLE = 0.002  # rows rms


class Refined(NamedTuple):
    """The lines' Legendre coefficients (swaths, terms), and each line's inverse covariance."""

    shifts: np.ndarray
    precision: np.ndarray


def refine(bends: SwathBends, shifts: np.ndarray, templates: np.ndarray) -> Refined:
    """Take one Gauss-Newton step, for ``bends`` that are measured from the lines ``shifts``.

    If a line truly lies higher by e(x), then with the swath's template T at the distance u:

        bend = T(u) - e(x) * T'(u)

    The precision is scaled by how far the stretches of the scan scatter about the fitted e(x).
    """
    expected, slope = _interpolated(bends, templates)
    surplus = np.subtract(expected, bends.value, out=expected)
    weighted = bends.weight * slope
    pull, strength = bends.by_cell((weighted, surplus), (weighted, slope))

    normal = np.einsum("sc,ci,cj->sij", strength, bends.terms, bends.terms)
    damping = strength.sum(axis=1)[:, None, None] * _DAMPING + TINY * np.eye(LINE_TERMS)
    right = (pull @ bends.terms)[..., None]
    step = np.linalg.solve(normal + damping, right)[..., 0]
    left = pull - strength * (step @ bends.terms.T)
    scatter = _scatter(left, strength, bends.stretch)
    step = np.clip(step, -_LARGEST_STEP, _LARGEST_STEP)
    return Refined(shifts + step, normal / scatter[:, None, None])


def _interpolated(bends: SwathBends, templates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give T(u) and T'(u) at each bend."""
    samples = templates.shape[1]
    position = bends.distance * np.float32(SAMPLES_PER_ROW)
    position += bends.reach
    np.clip(position, 0, samples - _INSIDE, out=position)
    whole = np.floor(position)
    position -= whole
    place = bends.spread(np.arange(bends.swaths)[:, None] * samples)
    np.add(place, whole, out=place, casting="unsafe", dtype=np.intp)

    templates = templates.astype(np.float32)
    rises = np.diff(templates, axis=1, append=np.float32(0))
    rise = rises.take(place, mode="clip")
    position *= rise
    position += templates.take(place, mode="clip", out=whole)
    rise *= SAMPLES_PER_ROW
    return position, rise


def _scatter(left: np.ndarray, strength: np.ndarray, stretch: np.ndarray) -> np.ndarray:
    """Measure each swath's variance for a unit of strength, from the pull that is ``left``."""
    members = np.eye(stretch.max() + 1)[stretch]
    left, strength = left @ members, strength @ members
    squares = ratio(left**2, strength).sum(axis=1)
    freedom = np.maximum(np.count_nonzero(strength, axis=1) - LINE_TERMS, 0)
    pooled = squares.sum() / max(freedom.sum(), 1) or 1.0
    return (squares + _POOLED * pooled) / (freedom + _POOLED)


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
    """Pull each line toward the mean of all, by as much as its error exceeds their true spread.

        line = mean + (P + diag(1 / spread))**-1 P (measured - mean)

    All lines are put midway if they are not clearly elsewhere. With ``free_shift``, a shift of
    them all means nothing. Swaths that are not ``placed`` get the mean.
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
    if from_midway < max(_CLEARLY * by_chance, negligible):
        return np.zeros_like(shifts)

    squares = (trust * (shifts - mean) ** 2).sum(axis=0)
    errors = (trust / np.maximum(information, TINY_SINGLE)).sum(axis=0)
    spread = (squares - errors) / np.maximum(trust.sum(axis=0), TINY_SINGLE)
    spread = np.maximum(spread, (_NEGLIGIBLE / 2) ** 2)
    pulled = precision @ (shifts - mean)[..., None]
    return mean + np.linalg.solve(precision + np.diag(1 / spread), pulled)[..., 0]
