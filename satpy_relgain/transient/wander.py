"""Fit each line's offset as a few slow cosines along the scan, in two passes.

``solve.py`` has the equation. This module sets its weights and its prior. The first pass gives the
weights of the second, and shows which lines are stronger than the rest.
"""

from functools import partial

import numpy as np

from satpy_relgain.bends import STRIPE_GAIN, Bends, Blocks
from satpy_relgain.numerics import typical, typical_size
from satpy_relgain.transient import evidence
from satpy_relgain.transient.outliers import (
    far_off_lines,
    line_levels,
    line_wander,
    without_scenery,
)
from satpy_relgain.transient.solve import cosines, solve_lines

_MOST_COSINES = 9
_FIRST_COSINES = 4
_PIXELS_PER_COSINE = 80
_WORTHWHILE = 0.15  # signal over noise, at which a cosine is kept
_TAIL = 8.0  # degrees of freedom of the Student distribution that the lines' amplitudes follow
_LEAST_WANDER = 0.03  # of the stripes' variance, which is allowed for whatever was measured
_FIXED = 1e-12  # prior variance that holds a line at zero


def fit_wander(bends: Bends, blocks: Blocks, *, striped: bool) -> np.ndarray | None:
    """Give the offsets (lines, cells). Unless the scene is ``striped``, only far-off lines move."""
    far_off = far_off_lines(blocks)
    used = np.flatnonzero(bends.trust.any(axis=0))
    span = bends.columns[used[0]], bends.columns[used[-1]]
    levels = line_levels(blocks)
    variances = _variances(blocks, levels, far_off.edge, span) if striped else np.zeros(1)
    if not (variances[0] or far_off.variance.any()):
        return None

    total = float(variances.sum())
    leeway = STRIPE_GAIN * (variances[1:].sum() + _LEAST_WANDER * total) + line_wander(blocks)
    screen = partial(without_scenery, variance=leeway, edge=far_off.edge)
    solve = partial(_solve, bends.stencil, span, evidence.level_scenery(blocks, total))
    prior = np.tile(variances + _FIXED, (len(bends.value) + 2, 1))
    prior[1:-1, 0] += far_off.variance

    first = solve(screen(blocks, levels), prior[:, :_FIRST_COSINES])
    fitted = bends.made_by(first)
    blocks = bends.blocks(bends.residual_weights(_along(fitted, bends.columns, span)))
    expected = _along(fitted, blocks.columns, span)
    blocks = screen(blocks, expected)

    prior += variances * (_strength(first) - 1)
    is_free = prior > 2 * _FIXED
    # A cell that two lines share tells each as much about broad stripes as a whole one.
    trust = bends.trust.sum(dtype=float) / np.count_nonzero(bends.trust)
    prior /= evidence.slow_noise(blocks, expected) * trust**2
    return _along(solve(blocks, prior) * is_free, bends.columns, span)


def _along(amplitudes: np.ndarray, columns: np.ndarray, span: tuple[float, float]) -> np.ndarray:
    """Add up the cosines of each line at some columns."""
    return amplitudes @ cosines(columns, amplitudes.shape[1], span).T


def _strength(amplitudes: np.ndarray) -> np.ndarray:
    """Give the variance to expect of each line, relative to all: (n + power) / (n + 1)."""
    power = np.sum(amplitudes**2, axis=1, keepdims=True)
    relative = power / max(power.mean(), _FIXED)
    return (_TAIL + relative) / (_TAIL + 1)


def _solve(
    stencil: np.ndarray,
    span: tuple[float, float],
    scenery: np.ndarray,
    blocks: Blocks,
    prior: np.ndarray,
) -> np.ndarray:
    """Solve, with the variance of the ``scenery`` added to that of each whole line."""
    doubt = 1 + scenery * blocks.line_weight
    blocks = Blocks(blocks.mean, blocks.weight / doubt[:, None], blocks.columns)
    return solve_lines(blocks, stencil, cosines(blocks.columns, prior.shape[1], span), prior)


def _variances(
    blocks: Blocks, levels: np.ndarray, edge: np.ndarray, span: tuple[float, float]
) -> np.ndarray:
    """Measure the variance of each cosine that is worth fitting, without plain scenery."""
    count = int(np.clip((span[1] - span[0]) // _PIXELS_PER_COSINE, 1, _MOST_COSINES))
    leeway = (2 * typical_size(blocks.mean)) ** 2
    blocks = without_scenery(blocks, levels, leeway, edge)
    variances = evidence.cosine_variances(blocks, cosines(blocks.columns, count, span))
    signal_to_noise = STRIPE_GAIN * variances * typical(blocks.line_weight)
    worthwhile = np.count_nonzero(signal_to_noise > _WORTHWHILE)
    return variances[: max(worthwhile, 1)]
