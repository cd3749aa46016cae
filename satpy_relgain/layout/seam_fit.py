"""Locate the seams between swaths to a small fraction of a row, from a map of swath numbers.

Each step of the map is one point on a seam, good to half a row. One smooth surface, the row as a function of seam
number and column, goes through them all. It carries seams over the limb and across missing chunks.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from satpy_relgain.layout.seams import LINE_TERMS, Seams, scaled

_SAMPLED_COLUMNS = 360
_DEGREES = [(1, 1), (1, 2), (2, 2), (3, 2), (3, 4), (5, 6)]  # in seam number and in column
_UNEVEN_DEGREES = [(2, 1), (4, 2), (6, 4)]  # in column: of the surface, and of each seam's own correction
_OWN_RIDGE = 0.003  # the variance of rounding to whole rows, over that of a correction of five rows
_MARGIN = 4  # seams to extrapolate on each side
_STRAY = 2.5  # rows from its smooth seam, beyond which a step is a fault of the map
_MAX_SEAMS = 5000
_MAX_MISFIT = 0.75  # rows rms; rounding to whole rows alone gives 0.29


class UnresolvedSwathsError(Exception):
    """The swath numbers do not give usable seams."""


class Crossings(NamedTuple):
    """The places where a swath map changes by one, from ``row`` to the next, and the map's value at both."""

    row: np.ndarray
    column: np.ndarray
    before: np.ndarray
    after: np.ndarray

    @classmethod
    def of(cls, numbers: np.ndarray, top: int = 0) -> "Crossings":
        """Find them in rows of the map that start at ``top``."""
        numbers = numbers.astype(np.float32, copy=False)
        step = np.diff(numbers, axis=0)
        row, column = np.divmod(np.flatnonzero(np.abs(step, out=step) == 1), max(numbers.shape[1], 1))
        return cls(row + top, column, numbers[row, column].astype(int), numbers[row + 1, column].astype(int))


def _sampled_columns(width: int) -> np.ndarray:
    """Choose the columns that the smooth fit reads, the same ones from either side."""
    left = np.unique(np.linspace(0, (width - 1) / 2, _SAMPLED_COLUMNS // 2).astype(int))
    return np.union1d(left, width - 1 - left)


def fit_seams(crossings: Crossings, rows: np.ndarray, width: int) -> Seams:
    """Fit the seams of a swath map whose rows have the grid numbers ``rows``."""
    step = (crossings.after - crossings.before) * (np.diff(rows)[crossings.row] == 1)
    sign = 1 if step.sum() >= 0 else -1
    heights = sign * rows
    row, column, before, after = (values[step == sign] for values in crossings)
    seam, height = np.maximum(before, after), heights[row] + sign / 2
    sampled = np.isin(column, _sampled_columns(width))
    numbers, counts = np.unique(seam[sampled], return_counts=True)
    numbers = numbers[counts >= 4]
    if len(numbers) < 2 or np.ptp(numbers) > _MAX_SEAMS:
        raise UnresolvedSwathsError(f"the swath numbers show {len(numbers)} seams in order, and at least 2 are needed")
    used = sampled & np.isin(seam, numbers)
    first, count = int(numbers[0]) - _MARGIN, int(np.ptp(numbers)) + 2 * _MARGIN + 1
    x = scaled(column[used], width)
    curves = _fit_curves(seam[used] - first, x, height[used], count)
    spacing = float(np.median(np.diff(curves[_MARGIN:-_MARGIN] @ legvander(x.mean(), curves.shape[1] - 1)[0])))
    if not 4 <= spacing <= 1024:
        raise UnresolvedSwathsError(f"the seams lie {spacing:.1f} rows apart, outside 4 to 1024")
    edges = _exact_edges(curves, seam - first, column, height, width)
    return Seams(heights, curves, edges, first, spacing, np.zeros((count - 1, LINE_TERMS)), np.ones(count - 1, bool))


def _exact_edges(
    curves: np.ndarray, seam: np.ndarray, column: np.ndarray, height: np.ndarray, width: int
) -> np.ndarray:
    """Put the seams exactly where the map has them. Even one pixel in the wrong swath gets a wholly wrong gain."""
    edges = (curves @ legvander(scaled(np.arange(width), width), curves.shape[1] - 1).T).astype(np.float32)
    known = (seam >= 0) & (seam < len(curves))
    seam, column, height = seam[known], column[known], height[known]
    near = np.abs(height - edges[seam, column]) < _STRAY
    edges[seam[near], column[near]] = height[near]
    return edges


def _fit_curves(seam: np.ndarray, x: np.ndarray, height: np.ndarray, count: int) -> np.ndarray:
    """Fit one surface. If the points stray from it, give each seam a correction, of as few terms as will do."""
    across = legvander(x, _DEGREES[-1][1])

    def misfit(curves: np.ndarray) -> np.ndarray:
        return height - np.einsum("pd,pd->p", curves[seam], across)

    def trials() -> Iterator[np.ndarray]:
        kept = np.ones(len(seam), bool)
        for _ in range(4):
            surface = _fit_surface(seam[kept], across[kept], height[kept], count)
            left = np.abs(misfit(surface))
            was, kept = kept, left <= max(1.0, 6 * np.median(left))
            if np.array_equal(was, kept):
                break
        yield surface
        for shared, own in _UNEVEN_DEGREES:
            yield _fit_uneven(seam, across, height, count, shared + 1, own + 1)

    fits = []
    for curves in trials():
        left = np.abs(misfit(curves))
        fits.append((np.quantile(left, 0.9) / 1.6, curves))
        if np.mean(left[left <= max(1.0, 6 * np.median(left))] > 0.6) <= 0.01:
            return curves
    error, curves = min(fits, key=lambda fit: fit[0])
    if error > _MAX_MISFIT:
        raise UnresolvedSwathsError(f"the steps of the swath numbers lie {error:.1f} rows from any smooth seams")
    return curves


def _normal_equations(
    seam: np.ndarray, across: np.ndarray, height: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Sum each seam's own least-squares system."""
    order = np.argsort(seam, kind="stable")
    parts = np.split(order, np.searchsorted(seam[order], np.arange(1, count)))
    return np.array([across[p].T @ across[p] for p in parts]), np.array([across[p].T @ height[p] for p in parts])


def _fit_surface(seam: np.ndarray, across: np.ndarray, height: np.ndarray, count: int) -> np.ndarray:
    """Fit polynomials of rising degree, and keep the simplest one that no other beats clearly."""
    gram, moment = _normal_equations(seam, across, height, count)
    position = (2 * np.arange(count) - (count - 1)) / (count - 1)
    seen = int(np.count_nonzero(gram[:, 0, 0]))
    best, curves = np.inf, np.zeros((count, across.shape[1]))
    for seam_degree, column_degree in _DEGREES:
        along = legvander(position, min(seam_degree, max(1, seen // 3)))
        terms = column_degree + 1
        size = along.shape[1] * terms
        normal = np.einsum("ka,kb,kij->aibj", along, along, gram[:, :terms, :terms]).reshape(size, size)
        weights = np.linalg.lstsq(normal, (along.T @ moment[:, :terms]).ravel(), rcond=1e-12)[0]
        trial = np.zeros_like(curves)
        trial[:, :terms] = along @ weights.reshape(-1, terms)
        variance = np.mean((height - np.einsum("pd,pd->p", trial[seam], across)) ** 2)
        # Rounding errors are shared along a level seam, so the price of a term is counted per seam, not per point.
        score = np.log(variance + 1e-9) + size * min(0.02, 0.1 / seen)
        if score < best:
            best, curves = score, trial
    return curves


def _fit_uneven(
    seam: np.ndarray, across: np.ndarray, height: np.ndarray, count: int, shared: int, own: int
) -> np.ndarray:
    """Fit a surface with ``shared`` terms along the scan, and for each seam ``own`` terms that are held near zero."""
    along = legvander((2 * np.arange(count) - (count - 1)) / (count - 1), 1)
    kept = np.ones(len(seam), bool)
    for _ in range(3):
        gram, moment = _normal_equations(seam[kept], across[kept], height[kept], count)
        # Each seam's own terms are eliminated, which leaves the system for the surface.
        inverse = np.linalg.inv(gram[:, :own, :own] + _OWN_RIDGE * np.eye(own))
        coupling = gram[:, :shared, :own] @ inverse
        reduced = gram[:, :shared, :shared] - coupling @ gram[:, :own, :shared]
        right = moment[:, :shared] - np.matvec(coupling, moment[:, :own])
        normal = np.einsum("ka,kb,kij->aibj", along, along, reduced).reshape(2 * shared, -1)
        weights = np.linalg.lstsq(normal, (along.T @ right).ravel(), rcond=1e-12)[0]
        curves = np.zeros((count, across.shape[1]))
        curves[:, :shared] = along @ weights.reshape(2, shared)
        curves[:, :own] += np.matvec(inverse, (moment - np.matvec(gram, curves))[:, :own])
        left = np.abs(height - np.einsum("pd,pd->p", curves[seam], across))
        kept = left <= max(1.0, 6 * np.median(left))
    return curves
