"""Locate the seams between swaths to a small fraction of a row, from a map of swath numbers.

Each step of the map is one point on a seam, good to half a row. One smooth surface, the row as a
function of seam number and column, goes through them all. It carries seams over the limb and across
missing chunks.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legval, legvander

from satpy_relgain.layout.seams import LINE_TERMS, Seams, scaled
from satpy_relgain.swath.surface import COLUMN_DEGREE, Points, inliers, surfaces

_SAMPLED_COLUMNS = 360
_MARGIN = 4  # seams to extrapolate on each side
_STRAY = 2.5  # rows from its smooth seam, beyond which a step is a fault of the map
_MAX_SEAMS = 5000
_FEWEST_POINTS = 4  # of a seam that counts
_NARROWEST, _WIDEST = 4, 1024  # rows between seams
_ON_THE_SEAM, _MOST_OFF = 0.6, 0.01  # rows, and the share of the points that may lie further
_NEARLY_ALL, _ITS_SIGMAS = 0.9, 1.6  # a quantile of the misfit, and its standard deviations
_CACHED = 2**17  # pixels that stay in the processor's cache
_MAX_MISFIT = 0.75  # rows rms; rounding to whole rows alone gives 0.29


class UnresolvedSwathsError(Exception):
    """The swath numbers do not give usable seams."""


class Crossings(NamedTuple):
    """Where a swath map changes by one from ``row`` to the next, and its value in both."""

    row: np.ndarray
    column: np.ndarray
    before: np.ndarray
    after: np.ndarray

    @classmethod
    def of(cls, numbers: np.ndarray, top: int = 0) -> "Crossings":
        """Find them in rows of the map that start at ``top``."""
        width = max(numbers.shape[1], 1)
        flat = numbers.ravel()
        places = [np.zeros(0, np.intp)]
        for start in range(0, flat.size - width, _CACHED):
            below = flat[start + width : start + width + _CACHED]
            step = np.subtract(below, flat[start : start + len(below)], dtype=np.float32)
            places.append(start + np.flatnonzero(np.abs(step, out=step) == 1))
        place = np.concatenate(places)
        row, column = np.divmod(place, width)
        return cls(row + top, column, flat[place].astype(int), flat[place + width].astype(int))


def _sampled_columns(width: int) -> np.ndarray:
    """Choose the columns that the smooth fit reads, the same ones from either side."""
    left = np.unique(np.linspace(0, (width - 1) / 2, _SAMPLED_COLUMNS // 2).astype(int))
    return np.union1d(left, width - 1 - left)


def fit_seams(crossings: Crossings, rows: np.ndarray, width: int) -> Seams:
    """Fit the seams of a swath map whose rows have the grid numbers ``rows``.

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
    numbers = numbers[points >= _FEWEST_POINTS]
    if len(numbers) < 2 or np.ptp(numbers) > _MAX_SEAMS:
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
    if not _NARROWEST <= spacing <= _WIDEST:
        raise UnresolvedSwathsError(
            f"the seams lie {spacing:.1f} rows apart, outside {_NARROWEST} to {_WIDEST}"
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
        error = np.quantile(misfit, _NEARLY_ALL) / _ITS_SIGMAS
        if error < least:
            best, least = curves, error
    if least > _MAX_MISFIT:
        raise UnresolvedSwathsError(
            f"the steps of the swath numbers lie {least:.1f} rows from any smooth seams"
        )
    return best
