"""Solve for each line's offset, as a few slow cosines along the scan."""

from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import solveh_banded

from satpy_relgain.bends import Blocks


def cosines(columns: np.ndarray, count: int, span: tuple[float, float]) -> np.ndarray:
    """Give the first cosines (columns, count) over a span, each with a mean square of one."""
    order = np.arange(count)
    phase = np.pi * np.clip((columns[:, None] - span[0]) / (span[1] - span[0]), 0, 1)
    scale = np.where(order, np.sqrt(2), 1)
    return (scale * np.cos(order * phase)).astype(np.float32)


def solve_lines(
    blocks: Blocks, stencil: np.ndarray, basis: np.ndarray, prior: np.ndarray
) -> np.ndarray:
    """Find the amplitudes c (lines, cosines) of the likeliest offsets.

    They minimise

        sum of weight[r, b] * (mean[r, b] - bend[r, b])**2 + sum of c[r, k]**2 / prior[r, k]
        bend[r, b] = sum over i, k of stencil[i, r] * c[r + i, k] * basis[b, k]

    A bend joins three lines, so the normal equations are banded, and the cost is linear in the
    lines.

    Examples:
        One line of five is too high by one, and the prior allows that line alone to be off.

        >>> blocks = Blocks(np.array([[1.0], [-2.0], [1.0]]), np.full((3, 1), 1e6), np.zeros(1))
        >>> stencil = np.array([[1.0] * 3, [-2.0] * 3, [1.0] * 3])
        >>> prior = np.array([[1e-12], [1e-12], [1.0], [1e-12], [1e-12]])
        >>> solve_lines(blocks, stencil, np.ones((1, 1)), prior).ravel().round(3) + 0
        array([0., 0., 1., 0., 0.], dtype=float32)
    """
    lines, count = prior.shape
    basis, stencil = basis.astype(float), stencil.astype(float)
    products = np.einsum("bk,bl->bkl", basis, basis).reshape(len(basis), -1)
    gram = (blocks.weight @ products).reshape(-1, count, count)
    projected = (blocks.weight * blocks.mean) @ basis

    right = np.zeros((lines, count))
    for line, factor in enumerate(stencil):
        right[line:][: len(factor)] += factor[:, None] * projected
    banded = _banded(gram, stencil)
    banded[0] += 1 / prior.ravel()
    amplitudes = solveh_banded(
        banded, right.ravel(), overwrite_ab=True, lower=True, check_finite=False
    )
    return amplitudes.reshape(lines, count).astype(np.float32)


def _banded(gram: np.ndarray, stencil: np.ndarray) -> np.ndarray:
    """Lay the normal matrix out by its diagonals, given each bend's products of the cosines."""
    bends, count, _ = gram.shape
    reach = len(stencil)
    # Each line's rows of the matrix, by the line that the columns belong to; the last has zeros.
    rows = np.zeros((bends + reach - 1, count, reach + 1, count))
    for first, second in combinations_with_replacement(range(reach), 2):
        factor = stencil[first] * stencil[second]
        rows[first : first + bends, :, second - first] += factor[:, None, None] * gram
    rows = rows.reshape(len(rows), count, -1)
    from_diagonal = [rows[:, k, k : k + reach * count] for k in range(count)]
    return np.stack(from_diagonal, axis=1).reshape(-1, reach * count).T
