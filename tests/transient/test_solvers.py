"""The solver of transient stripes, against plain least squares and known variances."""

import numpy as np
import pytest

from satpy_relgain.bends import Bends, Blocks
from satpy_relgain.transient import evidence
from satpy_relgain.transient.solve import cosines, solve_lines

COLUMNS = 8.0 * np.arange(160)


def blocks_of(offsets, scene=100.0):
    cells = scene + offsets + np.random.default_rng(1).normal(0, 0.1, (2000, 160))
    bends = Bends.of(cells, np.arange(2000), COLUMNS)
    return bends.blocks(), bends


def test_the_banded_solution_is_that_of_the_dense_problem():
    rng = np.random.default_rng(0)
    heights = np.array([0, 1, 2, 4, 5, 6, 9, 10])
    stencil = Bends.of(np.zeros((8, 2)), heights, np.arange(2.0)).stencil
    blocks = Blocks(rng.normal(size=(6, 5)), rng.uniform(0, 3, (6, 5)), np.arange(5.0))
    basis, prior = cosines(blocks.columns, 3, (0, 4)), rng.uniform(0.5, 2, (8, 3))
    bending = sum(np.eye(6, 8, line) * stencil[line, :, None] for line in range(3))
    design, weight = np.kron(bending, basis), blocks.weight.ravel()
    normal = design.T * weight @ design + np.diag(1 / prior.ravel())
    dense = np.linalg.solve(normal, design.T @ (weight * blocks.mean.ravel()))
    np.testing.assert_allclose(solve_lines(blocks, stencil, basis, prior).ravel(), dense, atol=1e-6)


def test_the_variance_of_each_cosine_is_measured():
    span, variances = (0, COLUMNS[-1]), np.array([1.0, 0.25, 0.04])
    amplitudes = np.random.default_rng(0).normal(size=(2000, 3)) * np.sqrt(variances)
    blocks, bends = blocks_of(amplitudes @ cosines(COLUMNS, 3, span).T)
    found = evidence.cosine_variances(blocks, cosines(blocks.columns, 3, span)) * bends.unit**2
    np.testing.assert_allclose(found, variances, rtol=0.15)


@pytest.mark.parametrize(("length", "shows"), [(0, False), (40, False), (160, True)])
def test_only_what_runs_far_along_the_lines_is_a_stripe(length, shows):
    offsets = np.random.default_rng(0).normal(0, 0.05, (2000, 1)) * (np.arange(160) < length)
    assert evidence.stripes_show(blocks_of(offsets)[0]) == shows


@pytest.mark.parametrize("share", [0.0, 0.5, 1.0])
def test_offsets_are_told_from_gains(share):
    brightness = np.linspace(0.3, 1.7, 160)
    offsets = np.random.default_rng(0).normal(size=(2000, 1)) * (1 - share + share * brightness)
    blocks, bends = blocks_of(offsets, 100 * brightness)
    by_block = bends.block_means(np.broadcast_to(brightness, bends.value.shape), bends.trust).mean
    assert evidence.gain_share(blocks, by_block) == share
