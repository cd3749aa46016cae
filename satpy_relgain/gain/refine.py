"""Refine centre lines by least squares, and keep the midway ones unless the data clearly ask for others."""

from typing import NamedTuple

import numpy as np

from satpy_relgain.gain.profiles import STEPS_PER_ROW, SwathBends
from satpy_relgain.layout.seams import LINE_TERMS

_CLEARLY = 3.0  # times the squared distance from midway that chance gives
_NEGLIGIBLE = 0.002  # rows rms
_LARGEST_STEP = 0.4  # rows; a linear step is no good beyond


class Refined(NamedTuple):
    """The lines' Legendre coefficients (swaths, terms), and the inverse (swaths, terms, terms) of their covariance."""

    shifts: np.ndarray
    precision: np.ndarray


def refine(bends: SwathBends, shifts: np.ndarray, templates: np.ndarray) -> Refined:
    """Take one Gauss-Newton step, for ``bends`` that are measured from the lines ``shifts``.

    If a line truly lies higher by e(x), then bend = T(u) - e(x) * T'(u), with the swath's template T. The precision
    is scaled by how far the tiles scatter about the fitted e(x).
    """
    steps = templates.shape[1]
    position = bends.distance * np.float32(STEPS_PER_ROW)
    position += bends.reach
    np.clip(position, 0, steps - 1.001, out=position)
    place = position.astype(np.intp)
    position -= place
    place += bends.spread(np.arange(bends.swaths)[:, None] * steps)
    templates = templates.astype(np.float32)
    rise = np.diff(templates, axis=1, append=0).astype(np.float32).take(place)
    residual = bends.value - templates.take(place) - rise * position
    rise *= STEPS_PER_ROW
    weighted = bends.weight * rise
    pull, strength = -bends.add_up(weighted * residual), bends.add_up(weighted * rise)

    normal = np.einsum("sc,ci,cj->sij", strength, bends.terms, bends.terms)
    damping = 1e-3 * strength.sum(axis=1)[:, None, None] * np.diag([0.0, 1, 10]) + np.finfo(float).tiny * np.eye(3)
    step = np.linalg.solve(normal + damping, (pull @ bends.terms)[..., None])[..., 0]
    tiles = np.eye(bends.tile.max() + 1)[bends.tile]
    left, tile_strength = (pull - strength * (step @ bends.terms.T)) @ tiles, strength @ tiles
    squares = np.divide(left**2, tile_strength, out=np.zeros_like(left), where=tile_strength > 0).sum(axis=1)
    spare = np.maximum(np.count_nonzero(tile_strength, axis=1) - LINE_TERMS, 0)
    pooled = squares.sum() / max(spare.sum(), 1) or 1.0
    scatter = (squares + 3 * pooled) / (spare + 3)
    return Refined(shifts + np.clip(step, -_LARGEST_STEP, _LARGEST_STEP), normal / scatter[:, None, None])


def with_shift_error(refined: Refined, sigma: np.ndarray) -> Refined:
    """Add an error of each whole line's shift, such as transient stripes cause and no tile shows."""
    first = refined.precision[:, :, 0]
    lost = sigma**2 / (1 + sigma**2 * first[:, 0])
    return refined._replace(precision=refined.precision - lost[:, None, None] * first[:, :, None] * first[:, None, :])


def shrunk(refined: Refined, placed: np.ndarray, *, free_shift: bool) -> np.ndarray:
    """Pull each line toward the mean of all, by as much as its error exceeds their true spread.

    All lines are put midway if they are not clearly elsewhere. With ``free_shift``, a shift of them all means nothing.
    Swaths that are not ``placed`` get the mean.
    """
    shifts, precision = refined.shifts.copy(), refined.precision * placed[:, None, None]
    information = np.einsum("sii->si", precision)
    trust = np.minimum(information, np.median(information[placed], axis=0))
    mean = (trust * shifts).sum(axis=0) / np.maximum(trust.sum(axis=0), np.finfo(float).tiny)
    if free_shift:
        shifts[:, 0] -= mean[0]
        mean[0] = 0
    squares = np.einsum("si,sij,sj->s", shifts, precision, shifts)
    by_chance = LINE_TERMS * placed.sum()
    if squares.sum() < _CLEARLY * by_chance or squares.sum() < _NEGLIGIBLE**2 * information[:, 0].sum():
        return np.zeros_like(shifts)
    excess = (trust * (shifts - mean) ** 2).sum(axis=0) - (trust / np.maximum(information, 1e-30)).sum(axis=0)
    spread = np.maximum(excess / np.maximum(trust.sum(axis=0), 1e-30), (_NEGLIGIBLE / 2) ** 2)
    pulled = precision @ (shifts - mean)[..., None]
    return mean + np.linalg.solve(precision + np.diag(1 / spread), pulled)[..., 0]
