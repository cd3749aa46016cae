"""Scan lines, and their groupings into the random effects of the stripe model.

A ``Tie`` is one grouping. Its units (lines, scans or detectors) are the levels of the effect, and
all lines of a unit share their coefficients.
"""

from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from satpy_relgain.core.differences import Differences
from satpy_relgain.stripes.basis import Mixture

NOBODY = -1  # the label of a line that has no detector, unit or place
_LEAST_TRUST = 0.05  # of a cell midway between two lines; zero would mark it as missing


class MixedLines(NamedTuple):
    """The ``lines`` whose ``detector`` (lines, cells) changes along them."""

    lines: np.ndarray
    detector: np.ndarray

    def among(self, alive: np.ndarray) -> "MixedLines":
        """Keep the lines that are fitted.

        Args:
            alive: A mask over all lines (lines,).

        Returns:
            The mixed lines within the mask, numbered among the lines that it keeps.
        """
        kept = alive[self.lines]
        return MixedLines(np.cumsum(alive)[self.lines[kept]] - 1, self.detector[kept])


class Lines(NamedTuple):
    """Cells (lines, cells) along scan lines, NaN where unusable.

    Attributes:
        cells: Their radiance.
        heights: Each line's rising position, in rows.
        columns: The image column of each cell's centre.
        beside: The rows, up to a half, by which each cell lies above its line, if any do.
        detector: The number, from zero, of each line's detector and mirror side, or ``NOBODY``.
        place: Each line's place in its scan, or ``NOBODY`` if no scan can start with it. The data
            show at which place scans start, so that no crop or flip matters.
        resolution: The rms radiance of the faintest stripes that the cells can show truly.
        mixed_lines: The lines that pass from detector to detector. ``detector`` has their usual
            one.
    """

    cells: np.ndarray
    heights: np.ndarray
    columns: np.ndarray
    beside: np.ndarray | None = None
    detector: np.ndarray | None = None
    place: np.ndarray | None = None
    resolution: float = 0.0
    mixed_lines: MixedLines | None = None

    @property
    def alive(self) -> np.ndarray:
        """The lines that have a usable cell."""
        return ~np.isnan(self.cells).all(axis=1)

    @property
    def is_pushbroom(self) -> bool:
        """Whether each line has a detector to itself."""
        return self.detector is not None and np.bincount(self.detector + 1).max() == 1

    def scans(self, first: int) -> np.ndarray:
        """Number the scans, also where the first line of one is missing.

        Args:
            first: The value of ``place`` at which a scan starts.

        Returns:
            The scan number of each line (lines,), which never falls.

        Examples:
            >>> place = np.array([1, 2, 0, 1, 2, NOBODY, 1, 2])
            >>> Lines(*np.zeros((3, 8)), place=place).scans(0)
            array([0, 0, 1, 1, 1, 1, 2, 2])
        """
        assert self.place is not None
        (known,) = np.nonzero(self.place != NOBODY)
        place = self.place[known]
        direction = 1 if np.sign(np.diff(place)).sum() >= 0 else -1
        order = direction * (place - first) % (place.max() + 1)
        starts = np.zeros(len(self.place), bool)
        starts[known] = np.diff(order, prepend=0) <= 0
        return np.cumsum(starts)

    def differences(self, alive: np.ndarray) -> Differences:
        """Take second differences across the lines. Cells count less the further off they lie.

        Args:
            alive: A mask of the lines to use (lines,); at least three.

        Returns:
            The differences of those lines, two fewer than they are.
        """
        chosen = slice(None) if alive.all() else alive
        trust = None if self.beside is None else 1 + _LEAST_TRUST - 2 * np.abs(self.beside[chosen])
        return Differences.of(self.cells[chosen], self.heights[chosen], self.columns, trust)


class Kind(StrEnum):
    """The unit whose lines share a stripe. The value names such stripes in the log.

    Those of the detectors are named after their response instead.
    """

    LINE = "line stripes"
    SCAN = "banding"
    DETECTOR = "detector"


class Pairs(NamedTuple):
    """The pairs of units that enter one difference together.

    Attributes:
        first: Each pair's unit in one tie.
        second: Its unit in the other.
        factors: The products (pairs, differences) of the factors with which the two enter.
    """

    first: np.ndarray
    second: np.ndarray
    factors: sparse.csc_array


@dataclass(frozen=True, eq=False)
class Tie:
    """A grouping of lines into units that share coefficients: a random effect.

    Attributes:
        kind: What a unit is.
        unit: The unit of each line that is fitted, or ``NOBODY``.
        stencil: The factors (3, differences) by which three lines make a difference.
        mixed_lines: The lines whose cells belong to units near their own. The solver takes each
            line to have one unit, and ``Observed.linearised`` corrects for that.

    Examples:
        A level in the second of two scans shows only at the seam.

        >>> stencil = np.tile([[1.0], [-2.0], [1.0]], 4)
        >>> Tie(Kind.SCAN, np.array([0, 0, 0, 1, 1, 1]), stencil).matrix.toarray()[:, 1]
        array([ 0.,  1., -1.,  0.])
    """

    kind: Kind
    unit: np.ndarray
    stencil: np.ndarray
    mixed_lines: MixedLines | None = None

    @property
    def units(self) -> int:
        """The number of units."""
        last = self.unit.max()
        return int(self.mixed_lines.detector.max(initial=last) if self.mixed_lines else last) + 1

    @property
    def entered(self) -> np.ndarray:
        """The differences that the coefficients enter."""
        return np.diff(self.matrix.indptr) > 0

    @property
    def exact(self) -> np.ndarray:
        """The differences whose middle line is no stray."""
        is_exact = np.ones(len(self.unit), bool)
        if self.mixed_lines is not None:
            is_exact[self.mixed_lines.lines] = False
        return is_exact[1:-1]

    @cached_property
    def is_untied(self) -> bool:
        """Whether each line is its own unit, in order, which makes the equations banded."""
        return np.array_equal(self.unit, np.arange(len(self.unit)))

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The design matrix (differences, units): what a coefficient of one in each unit makes."""
        units = sliding_window_view(self.unit, 3).T
        differences = np.broadcast_to(np.arange(units.shape[1]), units.shape)
        is_one_unit = (units == units[0]).all(axis=0)
        used = (units != NOBODY).all(axis=0) & ~is_one_unit
        entries = (
            self.stencil[:, used].ravel(),
            (differences[:, used].ravel(), units[:, used].ravel()),
        )
        return sparse.csr_array(entries, (units.shape[1], self.units), dtype=float)

    @cached_property
    def with_scene_curvature(self) -> "Tie":
        """The tie to solve for. If it has mixed lines, a last unit enters every difference alike.

        Detectors that only mixed lines join into a ring could mimic the scene's mean curvature,
        with a parabola across the scan. The last unit takes that curvature, and is dropped.
        """
        if self.mixed_lines:
            return _WithSceneCurvature(self.kind, self.unit, self.stencil, self.mixed_lines)
        return self

    def paired(self, other: "Tie") -> Pairs:
        """Pair the units with those of another tie, for the normal equations.

        Args:
            other: A tie of the same lines, or this one.

        Returns:
            The pairs of units that share a difference, with the products of their factors.
        """
        return self._with_itself if other is self else _pairs(self.matrix, other.matrix)

    @cached_property
    def _with_itself(self) -> Pairs:
        return _pairs(self.matrix, self.matrix)


def _pairs(one: sparse.csr_array, other: sparse.csr_array) -> Pairs:
    """Multiply each entry of ``one`` by each in the same row of ``other`` (face-splitting)."""
    entries = one.tocoo()
    partners = other[entries.row].tocoo()  # one row for each entry
    entry = partners.row
    key = entries.col[entry].astype(np.int64) * other.shape[1] + partners.col
    keys, pair = np.unique(key, return_inverse=True)
    products = entries.data[entry] * partners.data
    factors = sparse.csc_array((products, (pair, entries.row[entry])), (len(keys), one.shape[0]))
    return Pairs(*np.divmod(keys, other.shape[1]), factors)


class _WithSceneCurvature(Tie):
    @property
    def units(self) -> int:
        return super().units + 1

    @cached_property
    def matrix(self) -> sparse.csr_array:
        own = super().matrix[:, :-1]
        return sparse.hstack([own, np.ones((own.shape[0], 1))], format="csr")


@dataclass(frozen=True)
class Term:
    """One kind's stripes of one response.

        stripe[line, x] = response(radiance) * sum over k of c[unit of the line, k] * cosine[k, x]

    Attributes:
        tie: The units.
        response: How the stripes depend on the radiance.
        variance: That of c for each cosine. Where it is zero, the cosine is left out.
    """

    tie: Tie
    response: Mixture
    variance: np.ndarray

    @property
    def rms(self) -> float:
        """The size of the stripes."""
        return float(np.sqrt(self.variance.sum()))

    @property
    def orders(self) -> np.ndarray:
        """The cosines that are fitted."""
        return np.flatnonzero(self.variance)
