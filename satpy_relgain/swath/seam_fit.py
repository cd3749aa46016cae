"""Locate the seams of a rectified image to a small fraction of a row, from its swath numbers.

Each step of the map is one point on a seam, good to half a row. One smooth surface goes through
them all, by least squares. It carries seams over the limb and across missing chunks.

With Legendre polynomials P, the seam number k and the column x, both scaled to run from -1 to 1:

    height(k, x) = sum over a, i of c[a, i] * P[a](k) * P[i](x)

Where swaths are uneven, each seam has a few terms of its own as well, which a ridge keeps small.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from numpy.polynomial.legendre import legval, legvander

from satpy_relgain.core.lazy import Digests, digested, gather, lazy
from satpy_relgain.core.numerics import CACHED, ROUNDING, SIGNIFICANT, robust_sigma
from satpy_relgain.errors import LOG
from satpy_relgain.geometry.seams import LINE_TERMS, WIDEST_SWATH, Seams, scaled

COLUMN_DEGREE = 6  # of the richest seam that is tried, in x
_DEGREES = [(1, 1), (1, 2), (2, 2), (3, 2), (3, 4), (5, COLUMN_DEGREE)]  # in k and in x
_UNEVEN_TERMS = [(3, 2), (5, 3), (7, 5)]  # in x: of the surface, and of each seam's own correction
_OWN_RIDGE = 0.003  # the variance of rounding to whole rows, over that of a correction of five rows
_SEAMS_PER_DEGREE = 3  # seams needed for each degree in k, so that extrapolation stays tame
_REJECTION_PASSES = 3  # fits, each without the last one's outliers; faults of the map are few
# What a term must lower the log of the variance by. Rounding errors are shared along a level
# seam, so the price falls with the seams, not with the points.
_PRICE_OF_ONE_SEAM = 0.1

_SAMPLED_COLUMNS = 360  # bounds the cost of the fit, which has at most seven terms along a seam
_MARGIN = 4  # seams to extrapolate on each side
_STRAY = 2.5  # rows from its smooth seam, beyond which a step is a fault of the map
_NARROWEST = 4  # rows between seams
_ON_THE_SEAM, _MOST_OFF = 0.6, 0.01  # rows, and the share of the points that may lie further
_MAX_MISFIT = 0.75  # rows rms; rounding to whole rows alone gives 0.29


@dataclass(frozen=True)
class Points:
    """Points on the seams, sorted by seam.

    Attributes:
        seam: Each point's seam, counted from zero.
        terms: P[i](x) at each.
        height: Its height.
        count: The number of seams.
    """

    seam: np.ndarray
    terms: np.ndarray
    height: np.ndarray
    count: int

    def only(self, chosen: np.ndarray) -> "Points":
        """Keep some of the points."""
        return Points(self.seam[chosen], self.terms[chosen], self.height[chosen], self.count)

    def misfit(self, curves: np.ndarray) -> np.ndarray:
        """Give each point's distance from its seam's curve.

        Args:
            curves: Each seam's Legendre coefficients in x (seams, terms).

        Returns:
            The absolute residuals (points,), in rows.
        """
        return np.abs(self.height - np.vecdot(curves[self.seam], self.terms))

    def seam_terms(self, degree: int) -> np.ndarray:
        """Give P[a](k) for each seam."""
        return legvander(scaled(np.arange(self.count), self.count), degree)

    @cached_property
    def equations(self) -> tuple[np.ndarray, np.ndarray]:
        """Each seam's own normal matrix and right-hand side."""
        ends = np.searchsorted(self.seam, np.arange(1, self.count))
        parts = list(zip(np.split(self.terms, ends), np.split(self.height, ends), strict=True))
        gram = np.array([terms.T @ terms for terms, _ in parts])
        right = np.array([height @ terms for terms, height in parts])
        return gram, right


def inliers(misfit: np.ndarray) -> np.ndarray:
    """Mark the points within a row of the fit, or not far beyond the usual misfit."""
    return misfit <= max(1.0, SIGNIFICANT * robust_sigma(misfit))


def surfaces(points: Points) -> Iterator[np.ndarray]:
    """Fit ever more flexible surfaces, each by least squares with iterative outlier rejection.

    Args:
        points: The points on the seams.

    Yields:
        Each seam's Legendre coefficients in x (seams, ``COLUMN_DEGREE`` + 1), in rows: first for
        even swaths, then with more and more terms for each seam alone.
    """
    kept = np.ones(len(points.seam), bool)
    for _ in range(_REJECTION_PASSES):
        curves = _even_surface(points.only(kept))
        earlier, kept = kept, inliers(points.misfit(curves))
        if np.array_equal(earlier, kept):
            break
    yield curves
    for shared, own in _UNEVEN_TERMS:
        used = points
        for _ in range(_REJECTION_PASSES):
            curves = _uneven_surface(used, shared, own)
            used = points.only(inliers(points.misfit(curves)))
        yield curves


def _solved(seam_terms: np.ndarray, gram: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve for c from each seam's equations, and give the curves that it makes."""
    terms = right.shape[1]
    size = seam_terms.shape[1] * terms
    normal = np.einsum("ka,kb,kij->aibj", seam_terms, seam_terms, gram).reshape(size, size)
    c, *_ = np.linalg.lstsq(normal, (seam_terms.T @ right).ravel(), rcond=ROUNDING)
    curves = np.zeros((len(gram), COLUMN_DEGREE + 1))
    curves[:, :terms] = seam_terms @ c.reshape(-1, terms)
    return curves


def _even_surface(points: Points) -> np.ndarray:
    """Fit polynomials of rising degree, and choose one by a penalised log variance, as in AIC."""
    gram, right = points.equations
    seen = int(np.count_nonzero(gram[:, 0, 0]))
    price = _PRICE_OF_ONE_SEAM / seen
    scored = []
    for seam_degree, column_degree in _DEGREES:
        seam_terms = points.seam_terms(min(seam_degree, max(1, seen // _SEAMS_PER_DEGREE)))
        terms = column_degree + 1
        curves = _solved(seam_terms, gram[:, :terms, :terms], right[:, :terms])
        variance = np.mean(points.misfit(curves) ** 2) + ROUNDING
        scored.append((np.log(variance) + price * seam_terms.shape[1] * terms, curves))
    return min(scored, key=lambda fit: fit[0])[1]


def _uneven_surface(points: Points, shared: int, own: int) -> np.ndarray:
    """Fit a surface, straight in k, with ``shared`` terms, and ``own`` ones for each seam."""
    gram, right = points.equations
    # Eliminating each seam's own terms leaves the surface's equations (the Schur complement).
    inverse = np.linalg.inv(gram[:, :own, :own] + _OWN_RIDGE * np.eye(own))
    coupling = gram[:, :shared, :own] @ inverse
    reduced_gram = gram[:, :shared, :shared] - coupling @ gram[:, :own, :shared]
    reduced_right = right[:, :shared] - np.matvec(coupling, right[:, :own])
    curves = _solved(points.seam_terms(1), reduced_gram, reduced_right)
    residual = right - np.matvec(gram, curves)
    curves[:, :own] += np.matvec(inverse, residual[:, :own])
    return curves


class UnresolvedSwathsError(Exception):
    """The swath numbers do not give usable seams."""


class Crossings(NamedTuple):
    """Where a swath map changes by one from ``row`` to the next, and its value in both."""

    row: np.ndarray
    column: np.ndarray
    before: np.ndarray
    after: np.ndarray

    @classmethod
    def of(cls, numbers: np.ndarray) -> "Crossings":
        """Find the crossings in consecutive rows of a swath map.

        Args:
            numbers: The swath number of each pixel (rows, columns); NaN where it is unknown.

        Returns:
            The crossings, with rows counted from the first one given.
        """
        width = max(numbers.shape[1], 1)
        flat = numbers.ravel()
        places = [np.zeros(0, np.intp)]
        for start in range(0, flat.size - width, CACHED):
            below = flat[start + width : start + width + CACHED]
            step = np.subtract(below, flat[start : start + len(below)], dtype=np.float32)
            places.append(start + np.flatnonzero(np.abs(step, out=step) == 1))
        place = np.concatenate(places)
        row, column = np.divmod(place, width)
        return cls(row, column, flat[place].astype(int), flat[place + width].astype(int))


def _sampled_columns(width: int) -> np.ndarray:
    """Choose the columns that the smooth fit reads, the same ones from either side."""
    left = np.unique(np.linspace(0, (width - 1) / 2, _SAMPLED_COLUMNS // 2).astype(int))
    return np.union1d(left, width - 1 - left)


def fit_seams(crossings: Crossings, rows: np.ndarray, width: int) -> Seams:
    """Fit smooth seams to the crossings of a swath map.

    Args:
        crossings: Where the map changes.
        rows: The grid number of each of its rows (rows,).
        width: The number of its columns.

    Returns:
        The seams, with the centre lines midway between them.

    Raises:
        UnresolvedSwathsError: If there are under two seams, or they are not smooth, or their
            spacing is implausible.

    Examples:
        >>> row, column = np.ogrid[:200, :400]
        >>> swaths = (row - 0.05 * column) // 40
        >>> round(fit_seams(Crossings.of(swaths), np.arange(200), 400).spacing, 2)
        40.0
    """
    has_no_gap = np.diff(rows)[crossings.row] == 1
    step = (crossings.after - crossings.before) * has_no_gap
    sign = 1 if step.sum() >= 0 else -1
    heights = sign * rows
    row, column, before, after = (values[step == sign] for values in crossings)
    seam = np.maximum(before, after)
    height = heights[row] + sign / 2

    sampled = np.isin(column, _sampled_columns(width))
    numbers, points = np.unique(seam[sampled], return_counts=True)
    numbers = numbers[points > LINE_TERMS]
    if len(numbers) < 2 or np.ptp(numbers) > np.ptp(rows):
        raise UnresolvedSwathsError(
            f"the swath numbers show {len(numbers)} seams in order, and at least 2 are needed"
        )
    used = sampled & np.isin(seam, numbers)
    first = int(numbers[0]) - _MARGIN
    count = int(np.ptp(numbers)) + 2 * _MARGIN + 1
    x = scaled(column[used], width)
    curves = _fit_curves(seam[used] - first, x, height[used], count)

    in_the_middle = legval(x.mean(), curves[_MARGIN:-_MARGIN].T)
    spacing = float(np.median(np.diff(in_the_middle)))
    if not _NARROWEST <= spacing <= WIDEST_SWATH:
        raise UnresolvedSwathsError(
            f"the seams lie {spacing:.1f} rows apart, outside {_NARROWEST} to {WIDEST_SWATH}"
        )
    return Seams(
        heights=heights,
        curves=curves,
        edges=_exact_edges(curves, seam - first, column, height, width),
        first=first,
        spacing=spacing,
        shifts=np.zeros((count - 1, LINE_TERMS)),
        placed=np.ones(count - 1, bool),
    )


def _exact_edges(
    curves: np.ndarray, seam: np.ndarray, column: np.ndarray, height: np.ndarray, width: int
) -> np.ndarray:
    """Put the seams exactly where the map has them.

    Even one pixel in the wrong swath gets a wholly wrong gain.
    """
    terms = legvander(scaled(np.arange(width), width), curves.shape[1] - 1)
    edges = (curves @ terms.T).astype(np.float32)
    known = (seam >= 0) & (seam < len(curves))
    seam, column, height = seam[known], column[known], height[known]
    near = np.abs(height - edges[seam, column]) < _STRAY
    edges[seam[near], column[near]] = height[near]
    return edges


def _fit_curves(seam: np.ndarray, x: np.ndarray, height: np.ndarray, count: int) -> np.ndarray:
    """Fit one surface. If the points stray, give each seam as small a correction as will do."""
    order = np.argsort(seam, kind="stable")
    points = Points(seam[order], legvander(x[order], COLUMN_DEGREE), height[order], count)
    best, least = np.zeros(0), np.inf
    for curves in surfaces(points):
        misfit = points.misfit(curves)
        if np.mean(misfit[inliers(misfit)] > _ON_THE_SEAM) <= _MOST_OFF:
            return curves
        error = robust_sigma(misfit)
        if error < least:
            best, least = curves, error
    if least > _MAX_MISFIT:
        raise UnresolvedSwathsError(
            f"the steps of the swath numbers lie {least:.1f} rows from any smooth seams"
        )
    return best


def locate_seams(numbers: Any, rows: np.ndarray, name: str) -> da.Array:
    """Fit the seams of a swath map lazily.

    Args:
        numbers: The swath number of each pixel (rows, columns), as a NumPy or Dask array.
        rows: The grid number of each of its rows (rows,).
        name: The channel's name, for the warning.

    Returns:
        A lazy scalar that holds the ``Seams``, or None if the map gives none, which is logged.
    """
    digests = digested(Crossings.of, lazy(numbers))
    return gather(partial(_seams, rows=rows, width=numbers.shape[1], name=name), digests)


def _joined(digests: Digests) -> Crossings:
    parts = [own._replace(row=own.row + top) for top, own in digests.blocks + digests.joints]
    return Crossings(*map(np.concatenate, zip(*parts, strict=True)))


def _seams(digests: Digests, rows: np.ndarray, width: int, name: str) -> Seams | None:
    try:
        return fit_seams(_joined(digests), rows, width)
    except UnresolvedSwathsError as error:
        LOG.warning("Cannot locate the swaths of %s, which is left as it is: %s.", name, error)
        return None
