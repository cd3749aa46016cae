"""Solve for all kinds of stripe at once.

The coefficients c of the terms t minimise

    sum of weight[r, b] * (mean[r, b] - difference[r, b])**2 + sum of c[t, u, k]**2 / variance[t, k]
    difference[r, b] = sum over t, u, k of tie[t, r, u] * c[t, u, k] * function[t, r, b, k]

Each row r is a second difference of three lines, so the equations of untied lines are banded, and
take linear time. They are eliminated exactly. The tied kinds are the border that remains.

``Observed`` reduces the differences to those blocks, and gives what a solution leaves of them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.sparse.linalg import splu

from satpy_relgain.core.differences import Blocks, Differences, flanks
from satpy_relgain.core.numerics import ratio, rms
from satpy_relgain.stripes.basis import Basis, Mixture, Shape
from satpy_relgain.stripes.ties import Lines, Term

_CONVERGED = 1e-3  # fall of the misfit in one iteration; noise alone gives one for each unknown

Operator = Callable[[np.ndarray], np.ndarray]


def solve(
    blocks: Blocks, terms: Sequence[Term], functions: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """Give each term's coefficients (units, orders), from its functions (rows, blocks, orders)."""
    order = sorted(range(len(terms)), key=lambda index: not terms[index].tie.is_untied)
    untied = [terms[index] for index in order if terms[index].tie.is_untied]
    tied = [terms[index] for index in order[len(untied) :]]
    gram, right = _normal_equations(blocks, [functions[index] for index in order])
    count = sum(len(term.orders) for term in untied)
    own, other = slice(count), slice(count, None)

    found = []
    lines = _Lines(untied, gram[:, own, own]) if untied else None
    if tied:
        border = _Border(tied, gram[:, other, other])
        if lines is None:
            shared = border.solve(border.gathered(right))
        else:
            shared = _eliminated(lines, border, gram[:, own, other], right[:, own], right[:, other])
        right = right - np.matvec(gram[:, :, other], border.differences(shared))
        found = border.parted(shared)
    if lines is not None:
        found = lines.parted(lines.solve(right[:, own])) + found
    return [found[order.index(index)] for index in range(len(terms))]


def _normal_equations(blocks: Blocks, functions: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Reduce each difference's blocks to its products of functions, and of functions and data."""
    if len(functions) == 1 and len(functions[0]) == 1:  # the same in every line, which is faster
        (shared,) = functions[0]
        products = np.einsum("bk,bl->bkl", shared, shared)
        gram = np.tensordot(blocks.weight.astype(float), products, 1)
        return gram, (blocks.weight * blocks.mean) @ shared
    whole = [np.broadcast_to(part, (*blocks.mean.shape, part.shape[2])) for part in functions]
    joined = np.concatenate(whole, axis=2, dtype=float)
    weighted = joined * blocks.weight[..., None]
    return weighted.mT @ joined, np.vecmat(blocks.mean.astype(float), weighted)


class _Lines:
    """The banded equations of the terms in which each line has its own coefficients."""

    def __init__(self, terms: list[Term], gram: np.ndarray) -> None:
        self.terms = terms
        self.stencil = terms[0].tie.stencil.astype(float)
        prior = np.concatenate([1 / term.variance[term.orders] for term in terms])
        banded = _banded(gram, self.stencil)
        banded[0] += np.tile(prior, len(gram) + 2)
        self.root = cholesky_banded(banded, overwrite_ab=True, lower=True, check_finite=False)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Turn the right-hand sides of the differences into coefficients (lines, functions)."""
        gathered = self.terms[0].tie.matrix.T @ right
        flat = cho_solve_banded((self.root, True), gathered.ravel(), check_finite=False)
        return flat.reshape(gathered.shape)

    def fitted(self, right: np.ndarray) -> np.ndarray:
        """Give the differences of that solution."""
        return self.terms[0].tie.matrix @ self.solve(right)

    def parted(self, solution: np.ndarray) -> list[np.ndarray]:
        ends = np.cumsum([len(term.orders) for term in self.terms])
        return np.split(solution, ends[:-1], axis=1)


def _banded(gram: np.ndarray, stencil: np.ndarray) -> np.ndarray:
    """Lay the normal matrix out by its diagonals, given each row's products of the functions."""
    differences, count, _ = gram.shape
    reach = len(stencil)
    # Each line's rows of the matrix, by the line that the columns belong to; the last has zeros.
    rows = np.zeros((differences + reach - 1, count, reach + 1, count))
    for first, second in combinations_with_replacement(range(reach), 2):
        factor = stencil[first] * stencil[second]
        rows[first : first + differences, :, second - first] += factor[:, None, None] * gram
    rows = rows.reshape(len(rows), count, -1)
    from_diagonal = [rows[:, k, k : k + reach * count] for k in range(count)]
    return np.stack(from_diagonal, axis=1).reshape(-1, reach * count).T


class _Border:
    """The sparse equations of the tied terms, with all their unknowns in one vector."""

    def __init__(self, terms: list[Term], gram: np.ndarray) -> None:
        self.terms = terms
        differences, count, _ = gram.shape
        starts = np.cumsum([0, *(len(term.orders) for term in terms)])
        parts = [
            sparse.kron(term.tie.matrix, sparse.eye_array(count, len(term.orders), k=-start))
            for term, start in zip(terms, starts, strict=False)
        ]
        self.design = sparse.hstack(parts, format="csr")
        prior = [np.tile(1 / term.variance[term.orders], term.tie.units) for term in terms]
        grams = sparse.bsr_array((gram, np.arange(differences), np.arange(differences + 1))).tocsr()
        data = self.design.T @ (grams @ self.design)
        self.matrix = (data + sparse.diags_array(np.concatenate(prior))).tocsc()
        self.solve = splu(self.matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0).solve
        self.count = count

    def gathered(self, right: np.ndarray) -> np.ndarray:
        return self.design.T @ right.ravel()

    def differences(self, solution: np.ndarray) -> np.ndarray:
        return (self.design @ solution).reshape(-1, self.count)

    def parted(self, solution: np.ndarray) -> list[np.ndarray]:
        ends = np.cumsum([term.tie.units * len(term.orders) for term in self.terms])
        parts = zip(self.terms, np.split(solution, ends[:-1]), strict=True)
        return [part.reshape(term.tie.units, -1) for term, part in parts]


def _eliminated(
    lines: _Lines, border: _Border, cross: np.ndarray, own: np.ndarray, other: np.ndarray
) -> np.ndarray:
    """Solve for the border, less what the lines would take of it (the Schur complement)."""

    def taken(right: np.ndarray) -> np.ndarray:
        return border.gathered(np.vecmat(lines.fitted(right), cross))

    def complement(solution: np.ndarray) -> np.ndarray:
        return border.matrix @ solution - taken(np.matvec(cross, border.differences(solution)))

    return _conjugate_gradients(complement, border.gathered(other) - taken(own), border.solve)


def _conjugate_gradients(matrix: Operator, right: np.ndarray, rough: Operator) -> np.ndarray:
    """Solve with the help of a ``rough`` inverse, until the misfit falls by far less than noise."""
    solution, residual = np.zeros_like(right), right.copy()
    direction = rough(residual)
    size = residual @ direction
    for _ in range(len(right)):
        if not size > 0:
            break
        product = matrix(direction)
        length = size / (direction @ product)
        solution += length * direction
        if length * size < _CONVERGED:
            break
        residual -= length * product
        improved = rough(residual)
        size, earlier = residual @ improved, size
        direction = improved + size / earlier * direction
    return solution


class Fitted(NamedTuple):
    """A term, with its coefficients (units, orders) in the unit of the differences."""

    term: Term
    coefficients: np.ndarray

    def by_line(self) -> np.ndarray:
        """Give the coefficients (lines, cosines), with zeros for what is left out."""
        table = np.zeros((self.term.tie.units + 1, len(self.term.variance)))
        table[:-1, self.term.orders] = self.coefficients
        return table[self.term.tie.unit]


@dataclass(frozen=True)
class Observed:
    """Differences with their weights.

    Attributes:
        cells: The radiance (lines, cells), or zero.
        radiance: That around each difference, from the lines beside its own three. In the dark a
            line's own value is its noise and its stripe, which would explain themselves.
        differences: The differences.
        weight: The inverse variance of each.
        basis: The functions.
        resolution: The rms radiance of the faintest stripes that the cells can show truly.
        kept: The blocks that are no outliers.
    """

    cells: np.ndarray
    radiance: np.ndarray
    differences: Differences
    weight: np.ndarray
    basis: Basis
    resolution: float
    kept: np.ndarray | bool = True
    _responses: dict[Shape, np.ndarray] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, lines: Lines, differences: Differences, weight: np.ndarray) -> "Observed":
        """Take the ``differences`` of the lines that are alive, of which some have ``weight``."""
        known, alive = ~np.isnan(lines.cells), lines.alive
        cells = np.where(known, lines.cells, 0)
        count = flanks(known.view(np.uint8))
        radiance = np.divide(flanks(cells), count, out=cells.copy(), where=count > 0)[alive][1:-1]
        basis = Basis.of(radiance, weight, differences.columns)
        return cls(cells[alive], radiance, differences, weight, basis, lines.resolution)

    @cached_property
    def blocks(self) -> Blocks:
        """The differences in blocks."""
        return self.differences.blocks(self.weight).weighted(self.kept)

    def keeping(self, kept: np.ndarray) -> "Observed":
        """Drop further blocks."""
        fewer = replace(self, kept=self.kept & kept)
        vars(fewer).update(blocks=self.blocks.weighted(kept), _responses=dict(self._responses))
        return fewer

    def response(self, mixture: Mixture) -> np.ndarray:
        """Average a response to radiance over each block."""
        for shape in mixture.keys() - self._responses.keys():
            values = self.basis.response(shape, self.radiance)
            if shape is not Shape.OFFSET:
                values = ratio(
                    self.differences.block_sums(self.weight * values), self.blocks.weight
                )
            self._responses[shape] = values
        return np.asarray(sum(share * self._responses[shape] for shape, share in mixture.items()))

    @property
    def brightness(self) -> np.ndarray:
        """The median size of each difference's response to a gain."""
        return replace(self.blocks, mean=np.abs(self.response({Shape.GAIN: 1.0}))).quartiles.median

    def rms(self, term: Term) -> float:
        """Give the size of a term's stripes over the whole image, in radiance."""
        return term.rms * self.level(term.response) * self.differences.unit

    def level(self, mixture: Mixture) -> float:
        """Give the rms of a response over the whole image."""
        response = np.broadcast_to(self.response(mixture), self.blocks.mean.shape)
        return rms(response, self.blocks.weight > 0)

    def cosines(self, count: int) -> np.ndarray:
        """Give the first cosines (blocks, count)."""
        return self.basis.cosines(self.blocks.columns, count)

    def functions(self, term: Term) -> np.ndarray:
        """Give a term's functions (differences, blocks, orders)."""
        cosines = self.cosines(len(term.variance))[:, term.orders]
        return self.response(term.response)[..., None] * cosines

    def solved(self, terms: Sequence[Term], factor: np.ndarray | float = 1.0) -> list[Fitted]:
        """Solve for some terms, with the weights of the blocks times a ``factor``.

        Detectors that only strays join into a ring could mimic the scene's mean curvature, with a
        parabola across the scan. So that is solved for too, and dropped.
        """
        if not terms:
            return []
        blocks = replace(self.blocks, weight=self.blocks.weight * factor)
        every = [*terms, *(term.of_scenery() for term in terms if term.tie.strays)]
        return list(map(Fitted, terms, solve(blocks, every, list(map(self.functions, every)))))

    def residual(self, fits: Sequence[Fitted]) -> Blocks:
        """Give what some terms leave of the blocks."""
        if not fits:
            return self.blocks
        mean = self.blocks.mean.copy()
        for fit in fits:
            differences = fit.term.tie.matrix @ fit.coefficients
            mean -= self._along(differences, fit.term, self.blocks.columns) * self.response(
                fit.term.response
            )
        return replace(self.blocks, mean=mean * (self.blocks.weight > 0))

    def differences_of(self, fits: Sequence[Fitted]) -> np.ndarray:
        """Give the differences that some terms make in the cells."""
        stripes = np.zeros(self.cells.shape, np.float32)
        for term, coefficients in fits:
            by_unit = self._along(coefficients, term, self.differences.columns)
            along = by_unit[term.tie.unit]
            if (strays := term.tie.strays) is not None:
                along[strays.lines] = np.take_along_axis(by_unit, strays.detector, axis=0)
            stripes += along * self.basis.mixed(term.response, self.cells)
        return self.differences.made_by(stripes)

    def linearised(
        self, differences: Differences, weight: np.ndarray, fits: Sequence[Fitted], made: np.ndarray
    ) -> "Observed":
        """Take new data, less what the solver misses of what ``fits`` have ``made``.

        The solver takes the three lines of a difference to have one radiance, and each to have one
        unit.
        """
        if all(term.response.keys() == {Shape.OFFSET} and not term.tie.strays for term, _ in fits):
            return replace(self, differences=differences, weight=weight)
        missed = made.copy()
        for term, coefficients in fits:
            along = self._along(term.tie.matrix @ coefficients, term, self.differences.columns)
            missed -= along * self.basis.mixed(term.response, self.radiance)
        return replace(self, differences=differences.without(missed), weight=weight)

    def _along(self, coefficients: np.ndarray, term: Term, columns: np.ndarray) -> np.ndarray:
        cosines = self.basis.cosines(columns, len(term.variance))[:, term.orders]
        return coefficients.astype(np.float32) @ cosines.T.astype(np.float32)
