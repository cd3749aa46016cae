"""Fit points on the seams with a smooth surface, by least squares.

With Legendre polynomials P, the seam number k and the column x, both scaled to run from -1 to 1:

    height(k, x) = sum over a, i of c[a, i] * P[a](k) * P[i](x)

Where swaths are uneven, each seam has a few terms of its own as well, which a ridge keeps small.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import legvander

from satpy_relgain.layout.seams import scaled

COLUMN_DEGREE = 6
_DEGREES = [(1, 1), (1, 2), (2, 2), (3, 2), (3, 4), (5, COLUMN_DEGREE)]  # in k and in x
_UNEVEN_TERMS = [(3, 2), (5, 3), (7, 5)]  # in x: of the surface, and of each seam's own correction
_OWN_RIDGE = 0.003  # the variance of rounding to whole rows, over that of a correction of five rows
_OUTLIER = 6  # times the median misfit
_PASSES, _UNEVEN_PASSES = 4, 3
_SEAMS_PER_DEGREE = 3
# What a term must lower the log of the variance by. Rounding errors are shared along a level
# seam, so the price falls with the seams, not with the points.
_PRICE, _PRICE_OF_ONE_SEAM = 0.02, 0.1
_LEAST_VARIANCE = 1e-9  # rows squared
_RANK = 1e-12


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
        """Give each point's distance from its seam's curve."""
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
    return misfit <= max(1.0, _OUTLIER * np.median(misfit))


def surfaces(points: Points) -> Iterator[np.ndarray]:
    """Yield each seam's Legendre coefficients in x, for ever more uneven swaths."""
    kept = np.ones(len(points.seam), bool)
    for _ in range(_PASSES):
        curves = _even_surface(points.only(kept))
        earlier, kept = kept, inliers(points.misfit(curves))
        if np.array_equal(earlier, kept):
            break
    yield curves
    for shared, own in _UNEVEN_TERMS:
        used = points
        for _ in range(_UNEVEN_PASSES):
            curves = _uneven_surface(used, shared, own)
            used = points.only(inliers(points.misfit(curves)))
        yield curves


def _solved(seam_terms: np.ndarray, gram: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve for c from each seam's equations, and give the curves that it makes."""
    terms = right.shape[1]
    size = seam_terms.shape[1] * terms
    normal = np.einsum("ka,kb,kij->aibj", seam_terms, seam_terms, gram).reshape(size, size)
    c, *_ = np.linalg.lstsq(normal, (seam_terms.T @ right).ravel(), rcond=_RANK)
    curves = np.zeros((len(gram), COLUMN_DEGREE + 1))
    curves[:, :terms] = seam_terms @ c.reshape(-1, terms)
    return curves


def _even_surface(points: Points) -> np.ndarray:
    """Fit polynomials of rising degree, and keep the simplest one that no other beats clearly."""
    gram, right = points.equations
    seen = int(np.count_nonzero(gram[:, 0, 0]))
    price = min(_PRICE, _PRICE_OF_ONE_SEAM / seen)
    scored = []
    for seam_degree, column_degree in _DEGREES:
        seam_terms = points.seam_terms(min(seam_degree, max(1, seen // _SEAMS_PER_DEGREE)))
        terms = column_degree + 1
        curves = _solved(seam_terms, gram[:, :terms, :terms], right[:, :terms])
        variance = np.mean(points.misfit(curves) ** 2) + _LEAST_VARIANCE
        scored.append((np.log(variance) + price * seam_terms.shape[1] * terms, curves))
    return min(scored, key=lambda fit: fit[0])[1]


def _uneven_surface(points: Points, shared: int, own: int) -> np.ndarray:
    """Fit a surface, straight in k, with ``shared`` terms, and ``own`` ones for each seam."""
    gram, right = points.equations
    # Each seam's own terms are eliminated, which leaves the equations of the surface.
    inverse = np.linalg.inv(gram[:, :own, :own] + _OWN_RIDGE * np.eye(own))
    coupling = gram[:, :shared, :own] @ inverse
    reduced_gram = gram[:, :shared, :shared] - coupling @ gram[:, :own, :shared]
    reduced_right = right[:, :shared] - np.matvec(coupling, right[:, :own])
    curves = _solved(points.seam_terms(1), reduced_gram, reduced_right)
    left = right - np.matvec(gram, curves)
    curves[:, :own] += np.matvec(inverse, left[:, :own])
    return curves
