"""Locate the seams between swaths to a small fraction of a row, from a map of swath numbers.

Each step of the map is one point on a seam, good to half a row. One smooth surface, the row as a function of seam
number and column, goes through them all. It carries seams over the limb and across missing chunks.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander

BINS_PER_ROW = 4  # the "detectors" of a rectified image are bins of the distance from a swath's centre line
_SAMPLED_COLUMNS = 360
_DEGREES = [(1, 1), (1, 2), (2, 2), (3, 2), (3, 4), (5, 6)]  # in seam number and in column
_MARGIN = 4  # seams to extrapolate on each side
_STRIP = 2**17  # pixels that stay in the processor's cache
_MAX_SEAMS = 5000
_MAX_MISFIT = 0.75  # rows rms; rounding to whole rows alone gives 0.29


class UnresolvedSwathsError(Exception):
    """The swath numbers do not give usable seams."""


@dataclass(frozen=True)
class Seams:
    """The seams of one image.

    Attributes:
        heights: Position of each image row, in rows, increasing with the swath number.
        curves: Legendre coefficients (seams, degree + 1) of each seam's height across the image.
        first: Number of the swath that follows the first seam.
        width: Columns in the image.
        spacing: Typical rows between two seams.
    """

    heights: np.ndarray
    curves: np.ndarray
    first: int
    width: int
    spacing: float

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Yield strips of ``rows``, each with its pixels' swath number and distance from the swath's centre line."""
        heights = self.heights[rows]
        # No Legendre polynomial exceeds one, so each seam stays within the sum of its other coefficients.
        level, swing = self.curves[:, 0], np.abs(self.curves[:, 1:]).sum(axis=1)
        low = int(np.clip(np.argmax(level + swing > heights.min()) - 1, 0, len(level) - 3))
        high = max(len(level) - int(np.argmax((level - swing < heights.max())[::-1])) + 2, low + 3)
        seams = self.curves[low:high] @ legvander(_scaled(columns, self.width), self.curves.shape[1] - 1).T
        centres = (seams[1:] + seams[:-1]) / 2
        across, step = np.arange(len(columns)), max(_STRIP // len(columns), 1)
        for band in _bands(heights, max(1, int(self.spacing / 2))):
            base = heights[band].min()
            swath = np.clip(np.count_nonzero(seams <= base, axis=0) - 1, 0, len(centres) - 2)
            seam, below, above = (
                (lines[swath + up, across] - base).astype(np.float32)
                for lines, up in ((seams, 1), (centres, 0), (centres, 1))
            )
            swath = (swath + self.first + low).astype(np.int32)
            for top in range(band.start, band.stop, step):
                strip = slice(top, min(top + step, band.stop))
                height = (heights[strip] - base).astype(np.float32)[:, None]
                crossed = height >= seam
                distance = height - below
                distance -= crossed * (above - below)
                yield strip, swath + crossed, distance

    def located(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give what ``locate`` yields as two whole arrays."""
        _, swaths, distances = zip(*self.locate(rows, columns), strict=True)
        return np.concatenate(swaths), np.concatenate(distances)


def _bands(heights: np.ndarray, size: int) -> Iterator[slice]:
    """Cut rows into bands that cross neither a gap nor two seams."""
    ends = [0, *(np.flatnonzero(np.abs(np.diff(heights)) != 1) + 1), len(heights)]
    for start, stop in zip(ends[:-1], ends[1:], strict=True):  # noqa: RUF007
        for top in range(start, stop, size):
            yield slice(top, min(top + size, stop))


def sampled_columns(width: int) -> np.ndarray:
    """Choose the columns of the swath map that the fit reads, the same ones from either side."""
    left = np.unique(np.linspace(0, (width - 1) / 2, _SAMPLED_COLUMNS // 2).astype(int))
    return np.union1d(left, width - 1 - left)


def fit_seams(sampled: np.ndarray, rows: np.ndarray, width: int) -> Seams:
    """Fit the seams to the ``sampled_columns`` of a swath map whose rows have the grid numbers ``rows``."""
    sampled = sampled.astype(np.float32, copy=False)
    step = np.diff(sampled, axis=0)
    step[np.diff(rows) != 1] = 0
    sign = 1 if np.count_nonzero(step == 1) >= np.count_nonzero(step == -1) else -1
    row, column = np.nonzero(step == sign)
    heights = sign * rows
    seam = np.maximum(sampled[row, column], sampled[row + 1, column]).astype(int)
    numbers, counts = np.unique(seam, return_counts=True)
    numbers = numbers[counts >= 4]
    if len(numbers) < 2 or np.ptp(numbers) > _MAX_SEAMS:
        raise UnresolvedSwathsError(f"the swath numbers show {len(numbers)} seams in order, and at least 2 are needed")
    used = np.isin(seam, numbers)
    first = int(numbers[0]) - _MARGIN
    x = _scaled(sampled_columns(width)[column[used]], width)
    curves = _fit_curves(seam[used] - first, x, heights[row[used]] + sign / 2, int(np.ptp(numbers)) + 2 * _MARGIN + 1)
    spacing = float(np.median(np.diff(curves[_MARGIN:-_MARGIN] @ legvander(x.mean(), curves.shape[1] - 1)[0])))
    if not 4 <= spacing <= 1024:
        raise UnresolvedSwathsError(f"the seams lie {spacing:.1f} rows apart, outside 4 to 1024")
    return Seams(heights, curves, first, width, spacing)


def _scaled(columns: np.ndarray, width: int) -> np.ndarray:
    return (2 * columns - (width - 1)) / max(width - 1, 1)


def _fit_curves(seam: np.ndarray, x: np.ndarray, height: np.ndarray, count: int) -> np.ndarray:
    """Fit the surface, drop stray points, and give each seam its own correction only if the points demand one."""
    across = legvander(x, _DEGREES[-1][1])
    kept = np.ones(len(seam), bool)
    for _ in range(4):
        curves = _fit_surface(seam[kept], across[kept], height[kept], count)
        misfit = height - np.einsum("pd,pd->p", curves[seam], across)
        was, kept = kept, np.abs(misfit) <= max(1.0, 6 * np.median(np.abs(misfit)))
        if np.array_equal(was, kept):
            break
    if np.mean(np.abs(misfit[kept]) > 0.6) > 0.01:
        curves[:, :3] += _fit_each_seam(seam, across[:, :3], misfit, count)
        misfit = height - np.einsum("pd,pd->p", curves[seam], across)
    error = np.quantile(np.abs(misfit), 0.9) / 1.6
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


def _fit_each_seam(seam: np.ndarray, across: np.ndarray, misfit: np.ndarray, count: int) -> np.ndarray:
    kept = np.ones(len(seam), bool)
    for _ in range(3):
        gram, moment = _normal_equations(seam[kept], across[kept], misfit[kept], count)
        change = np.linalg.solve(gram + 0.1 * np.eye(across.shape[1]), moment[..., None])[..., 0]
        left = np.abs(misfit - np.einsum("pd,pd->p", change[seam], across))
        kept = left <= max(1.0, 6 * np.median(left))
    return change
