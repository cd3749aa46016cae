"""Solve for each line's offset, as a few slow cosines along the scan."""

import numpy as np
from scipy.linalg import solveh_banded

from satpy_relgain.bends import Blocks


def cosines(columns: np.ndarray, count: int, span: tuple[float, float]) -> np.ndarray:
    """Give the first ``count`` cosines (columns, count) over a span of columns, each with a mean square of one."""
    order = np.arange(count)
    phase = np.pi * np.clip((columns[:, None] - span[0]) / (span[1] - span[0]), 0, 1)
    return (np.cos(order * phase) * np.where(order, np.sqrt(2), 1)).astype(np.float32)


def solve_lines(blocks: Blocks, stencil: np.ndarray, basis: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Find the amplitudes c (lines, cosines) of the likeliest offsets.

    They minimise

        sum of weight[r, b] * (mean[r, b] - sum over i, k of stencil[i, r] * c[r + i, k] * basis[b, k])**2
        + sum of c[r, k]**2 / prior[r, k].

    A bend joins three lines, so the normal equations are banded, and the cost is linear in the lines.

    Examples:
        One line of five is too high by one, and the prior allows that line alone to be off.

        >>> blocks = Blocks(np.array([[1.0], [-2.0], [1.0]]), np.full((3, 1), 1e6), np.zeros(1))
        >>> stencil = np.array([[1.0] * 3, [-2.0] * 3, [1.0] * 3])
        >>> prior = np.array([[1e-12], [1e-12], [1.0], [1e-12], [1e-12]])
        >>> solve_lines(blocks, stencil, np.ones((1, 1)), prior).ravel().round(3) + 0
        array([0., 0., 1., 0., 0.], dtype=float32)
    """
    lines, count = prior.shape
    bends = lines - 2
    basis = basis.astype(float)
    products = (basis[:, :, None] * basis[:, None, :]).reshape(len(basis), -1)
    gram = (blocks.weight @ products).reshape(bends, count, count)
    projected = (blocks.weight * blocks.mean) @ basis

    right = np.zeros((lines, count))
    # Each line's rows of the normal matrix, from its own columns to those of the line after next, and then zeros.
    rows = np.zeros((lines, count, 4 * count))
    for i in range(3):
        right[i : i + bends] += stencil[i, :, None] * projected
    for apart in range(3):
        joined = np.zeros((lines, count, count))
        for i in range(3 - apart):
            joined[i : i + bends] += (stencil[i].astype(float) * stencil[i + apart])[:, None, None] * gram
        rows[..., apart * count : (apart + 1) * count] = joined
    from_diagonal = np.stack([rows[:, k, k : k + 3 * count] for k in range(count)], axis=1)
    banded = from_diagonal.reshape(lines * count, 3 * count).T
    banded[0] += 1 / prior.ravel()
    amplitudes = solveh_banded(banded, right.ravel(), overwrite_ab=True, lower=True, check_finite=False)
    return amplitudes.reshape(lines, count).astype(np.float32)
