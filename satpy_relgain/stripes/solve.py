"""Solve for all kinds of stripe at once, by penalised weighted least squares.

The coefficients c of the terms t minimise

    sum of weight[r, b] * (mean[r, b] - difference[r, b])**2 + sum of c[t, u, k]**2 / variance[t, k]
    difference[r, b] = sum over t, u, k of tie[t, r, u] * c[t, u, k] * response[t, r, b] * cos[b, k]

The normal equations are Henderson's mixed-model equations. Each row r is a second difference of
three lines, so the terms in which each line has its own coefficients ("untied") give a banded
matrix. A banded Cholesky factorisation eliminates them in linear time. The terms that lines share
("tied") border that matrix, and their Schur complement is solved by preconditioned conjugate
gradients.
"""

from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.sparse.linalg import splu

from satpy_relgain.core.differences import Blocks
from satpy_relgain.stripes.ties import Tie

# Stop when chi-square falls by less than this per unknown. Fitting noise gives about one.
_CONVERGED = 1e-3

Operator = Callable[[np.ndarray], np.ndarray]


class Design(NamedTuple):
    """One term's part of the design matrix.

    Attributes:
        tie: Which lines share coefficients.
        response: The response to radiance. It broadcasts to (rows, blocks).
        cosines: The functions along the scan (blocks, orders).
        variance: The prior variance of each order's coefficients.
    """

    tie: Tie
    response: np.ndarray
    cosines: np.ndarray
    variance: np.ndarray


def solve(blocks: Blocks, terms: Sequence[Design]) -> list[np.ndarray]:
    """Solve the mixed-model equations for all terms at once.

    Args:
        blocks: The second differences (rows, blocks), with their inverse variances.
        terms: The design and the prior of each term; at least one.

    Returns:
        Each term's coefficients (units, orders), in the unit of the differences.
    """
    untied = [term for term in terms if term.tie.is_untied]
    tied = [term for term in terms if not term.tie.is_untied]
    weight = blocks.weight.astype(float)
    data = weight * blocks.mean

    if not tied:
        lines = _Lines(untied, weight)
        return lines.split_by_term(lines.solve(_projected(data, untied)))
    border = _Border(tied, weight)
    right = border.gathered(_projected(data, tied))
    if not untied:
        return border.split_by_term(border.solve(right))

    lines, own = _Lines(untied, weight), _projected(data, untied)
    cross = _gram(weight, untied, tied)
    shared = _solve_schur_complement(lines, border, cross, own, right)
    of_lines = lines.solve(own - np.matvec(cross, border.differences(shared)))
    found = {True: lines.split_by_term(of_lines), False: border.split_by_term(shared)}
    return [found[term.tie.is_untied].pop(0) for term in terms]


def _projected(data: np.ndarray, terms: Sequence[Design]) -> np.ndarray:
    """Sum the weighted ``data`` times each function over the blocks: (rows, functions)."""
    return np.hstack([(data * term.response) @ term.cosines for term in terms])


def _gram(weight: np.ndarray, first: Sequence[Design], second: Sequence[Design]) -> np.ndarray:
    """Sum the weighted products of functions over the blocks: (rows, functions, functions)."""

    def of_pair(one: Design, other: Design) -> np.ndarray:
        return _times_cosines(weight * one.response * other.response, one, other)

    return np.block([[of_pair(one, other) for other in second] for one in first])


def _times_cosines(values: np.ndarray, one: Design, other: Design) -> np.ndarray:
    """Sum ``values`` (n, blocks) times each product of two terms' cosines: (n, orders, orders)."""
    products = one.cosines[:, :, None] * other.cosines[:, None, :]
    return np.tensordot(values, products, 1)


class _Lines:
    """The banded equations of the terms in which each line has its own coefficients."""

    def __init__(self, terms: list[Design], weight: np.ndarray) -> None:
        self.terms, self.tie = terms, terms[0].tie
        prior = np.concatenate([1 / term.variance for term in terms])
        banded = _banded(_gram(weight, terms, terms), self.tie.stencil.astype(float))
        banded[0] += np.tile(prior, self.tie.units)
        self.root = cholesky_banded(banded, overwrite_ab=True, lower=True, check_finite=False)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Turn the right-hand sides of the differences into coefficients (lines, functions)."""
        gathered = self.tie.matrix.T @ right
        flat = cho_solve_banded((self.root, True), gathered.ravel(), check_finite=False)
        return flat.reshape(gathered.shape)

    def fitted(self, right: np.ndarray) -> np.ndarray:
        """Give the differences of that solution."""
        return self.tie.matrix @ self.solve(right)

    def split_by_term(self, solution: np.ndarray) -> list[np.ndarray]:
        return _by_function(solution, self.terms)


def _by_function(values: np.ndarray, terms: Sequence[Design]) -> list[np.ndarray]:
    """Split ``values`` (n, functions) into those of each term."""
    ends = np.cumsum([len(term.variance) for term in terms])
    return np.split(values, ends[:-1], axis=1)


def _banded(gram: np.ndarray, stencil: np.ndarray) -> np.ndarray:
    """Lay the normal matrix out by its diagonals, given each row's products of the functions."""
    differences, count, _ = gram.shape
    reach = len(stencil)
    lines = differences + reach - 1
    # The matrix between each line and those 0, 1 and 2 further on is a sum of a few rows' products.
    banded = np.zeros((lines, count, reach * count))
    for distance in range(reach):
        factors = [stencil[first] * stencil[first + distance] for first in range(reach - distance)]
        offsets = -np.arange(len(factors))
        adding = sparse.diags_array(factors, offsets=offsets, shape=(lines, differences)).tocsr()
        products = (adding @ gram.reshape(differences, -1)).reshape(lines, count, count)
        for k in range(count):
            start = distance * count - k  # the diagonal of the row's first product
            banded[:, k, max(start, 0) : start + count] = products[:, k, max(-start, 0) :]
    return banded.reshape(lines * count, -1).T


class _Border:
    """The sparse equations of the tied terms, with all their unknowns in one vector."""

    def __init__(self, terms: list[Design], weight: np.ndarray) -> None:
        self.terms = terms
        self.starts = np.cumsum([0, *(term.tie.units * len(term.variance) for term in terms)])
        prior = np.concatenate([np.tile(1 / term.variance, term.tie.units) for term in terms])
        unknown = np.arange(len(prior))
        entries = [(prior, unknown, unknown)]
        for first, second in combinations_with_replacement(range(len(terms)), 2):
            values, rows, columns = self._entries(first, second, weight)
            entries.append((values, rows, columns))
            if first != second:
                entries.append((values, columns, rows))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        self.matrix = sparse.csc_array((values, (rows, columns)))
        self.solve = splu(self.matrix, permc_spec="COLAMD", diag_pivot_thresh=0).solve

    def _entries(
        self, first: int, second: int, weight: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the values, rows and columns of the normal matrix between two terms."""
        one, other = self.terms[first], self.terms[second]
        pairs = one.tie.paired(other.tie)
        summed = pairs.factors @ (weight * one.response * other.response)
        values = _times_cosines(summed, one, other)
        _, height, width = values.shape
        pair, down, along = np.indices(values.shape).reshape(3, -1)
        rows = self.starts[first] + pairs.first[pair] * height + down
        columns = self.starts[second] + pairs.second[pair] * width + along
        return values.ravel(), rows, columns

    def gathered(self, right: np.ndarray) -> np.ndarray:
        """Turn the right-hand sides of the differences into those of the unknowns."""
        parts = zip(self.terms, _by_function(right, self.terms), strict=True)
        return np.concatenate([(term.tie.matrix.T @ part).ravel() for term, part in parts])

    def differences(self, solution: np.ndarray) -> np.ndarray:
        """Give the differences (rows, functions) of a solution."""
        parts = zip(self.terms, self.split_by_term(solution), strict=True)
        return np.hstack([term.tie.matrix @ part for term, part in parts])

    def split_by_term(self, solution: np.ndarray) -> list[np.ndarray]:
        parts = zip(self.terms, np.split(solution, self.starts[1:-1]), strict=True)
        return [part.reshape(term.tie.units, -1) for term, part in parts]


def _solve_schur_complement(
    lines: _Lines, border: _Border, cross: np.ndarray, own: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """Solve for the tied terms, with the untied ones eliminated.

    Args:
        lines: The equations of the untied terms.
        border: Those of the tied terms. Their sparse LU factors are the preconditioner.
        cross: The products (rows, untied functions, tied functions) that couple the two.
        own: The right-hand sides (rows, functions) of the untied terms.
        right: The right-hand side of the tied terms, as one vector.

    Returns:
        The tied terms' coefficients, as one vector.
    """

    def taken(of_lines: np.ndarray) -> np.ndarray:
        return border.gathered(np.vecmat(lines.fitted(of_lines), cross))

    def complement(solution: np.ndarray) -> np.ndarray:
        return border.matrix @ solution - taken(np.matvec(cross, border.differences(solution)))

    return _conjugate_gradients(complement, right - taken(own), border.solve)


def _conjugate_gradients(
    matrix: Operator, right: np.ndarray, preconditioner: Operator
) -> np.ndarray:
    """Run preconditioned conjugate gradients, until chi-square hardly falls in a step."""
    solution, residual = np.zeros_like(right), right.copy()
    direction = preconditioner(residual)
    size = residual @ direction
    for _ in range(len(right)):
        if not size > 0:
            break
        product = matrix(direction)
        length = size / (direction @ product)
        solution += length * direction
        if length * size < _CONVERGED * len(right):
            break
        residual -= length * product
        improved = preconditioner(residual)
        size, earlier = residual @ improved, size
        direction = improved + size / earlier * direction
    return solution
