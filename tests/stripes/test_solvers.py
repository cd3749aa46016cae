"""The model of stripes, against plain least squares and known variances."""

import numpy as np
import pytest

from satpy_relgain.core.differences import STRIPE_GAIN, Blocks, Differences
from satpy_relgain.stripes import variances
from satpy_relgain.stripes.basis import Basis, Shape
from satpy_relgain.stripes.observed import Observed
from satpy_relgain.stripes.solve import Design, solve
from satpy_relgain.stripes.telegraph import level_stretches
from satpy_relgain.stripes.ties import Kind, Lines, Term, Tie

COLUMNS = 8.0 * np.arange(160)
BASIS = Basis((0, COLUMNS[-1]), low=1, high=20, pivot=8, spread=6)
LINE = np.arange(2000)


def blocks_of(offsets, scene=100.0):
    cells = scene + offsets + np.random.default_rng(1).normal(0, 0.1, (2000, 160))
    differences = Differences.of(cells, LINE, COLUMNS)
    return differences.blocks(), differences


@pytest.mark.parametrize("kinds", ["l", "s", "ls", "dl", "sdl", "ll"])
@pytest.mark.parametrize("rows", [1, 22], ids=["shared functions", "a line's own"])
def test_the_solution_is_that_of_the_dense_problem(kinds, rows):
    rng, line = np.random.default_rng(0), np.arange(24)
    stencil = Differences.of(np.zeros((24, 2)), line + line // 7, np.arange(2.0)).stencil
    blocks = Blocks(rng.normal(size=(22, 5)), rng.uniform(0, 3, (22, 5)), np.arange(5.0))
    units = {"l": line, "s": line // 4, "d": line % 4}
    terms = [
        Design(
            Tie(Kind.LINE, units[kind], stencil),
            response=rng.normal(size=(rows, 5)),
            cosines=rng.normal(size=(5, 2)),
            variance=rng.uniform(0.5, 2, 2),
        )
        for kind in kinds
    ]

    bending = sum(np.eye(22, 24, k) * stencil[k, :, None] for k in range(3))
    columns, prior = [], []
    for term in terms:
        own = term.response[..., None] * term.cosines
        tie = bending @ np.eye(term.tie.units)[term.tie.unit]
        columns.append((tie[:, None, :, None] * own[:, :, None, :]).reshape(110, -1))
        prior.append(np.tile(term.variance, term.tie.units))
    design, weight = np.hstack(columns), blocks.weight.ravel()
    normal = design.T * weight @ design + np.diag(1 / np.concatenate(prior))
    dense = np.linalg.solve(normal, design.T @ (weight * blocks.mean.ravel()))

    error = np.concatenate([part.ravel() for part in solve(blocks, terms)]) - dense
    by_noise = len(dense)  # the misfit by which noise of these weights moves the solution
    assert error @ normal @ error < by_noise / 100 < dense @ normal @ dense / 10


def test_the_variance_of_each_cosine_is_measured():
    expected = np.array([1.0, 0.25, 0.04])
    amplitudes = np.random.default_rng(0).normal(size=(2000, 3)) * np.sqrt(expected)
    blocks, differences = blocks_of(amplitudes @ BASIS.cosines(COLUMNS, 3).T)
    found = variances.shared_variances(blocks, BASIS.cosines(blocks.columns, 3))
    np.testing.assert_allclose(found * differences.unit**2 / STRIPE_GAIN, expected, rtol=0.15)


@pytest.mark.parametrize(("length", "shows"), [(0, False), (40, False), (160, True)])
def test_only_what_runs_far_along_the_lines_is_a_stripe(length, shows):
    offsets = np.random.default_rng(0).normal(0, 0.05, (2000, 1)) * (np.arange(160) < length)
    assert variances.has_significant_stripes(blocks_of(offsets)[0]) == shows


@pytest.mark.parametrize("share", [0.0, 0.5, 1.0])
def test_offsets_are_told_from_gains(share):
    brightness = np.linspace(0.3, 1.7, 160)
    offsets = np.random.default_rng(0).normal(size=(2000, 1)) * (1 - share + share * brightness)
    blocks, _ = blocks_of(offsets, 100 * brightness)
    assert variances.gain_share(blocks, np.interp(blocks.columns, COLUMNS, brightness)) == share


@pytest.mark.parametrize("first", [None, 0, 3, 9])
@pytest.mark.parametrize("lines", [0.0, 0.03])
def test_the_place_at_which_scans_start_is_found(first, lines):
    rng = np.random.default_rng(0)
    bands = 0 * LINE if first is None else rng.normal(0, 0.1, 201)[(LINE + 10 - first) // 10]
    blocks, _ = blocks_of((bands + rng.normal(0, lines, 2000))[:, None])
    assert variances.find_scan_start(blocks, LINE % 10) == first


def test_only_what_comes_back_with_a_detector_is_its_own():
    rng = np.random.default_rng(0)
    slopes = rng.normal(size=100)
    offsets = np.outer(slopes[LINE % 100], BASIS.cosines(COLUMNS, 2)[:, 1])
    blocks, differences = blocks_of(offsets + rng.normal(size=(2000, 1)))
    tie = Tie(Kind.DETECTOR, LINE % 100, differences.stencil)
    found = variances.repeating(blocks, tie, BASIS.cosines(blocks.columns, 2)) * differences.unit**2
    expected = np.mean(np.diff(slopes[LINE % 100], 2) ** 2) / STRIPE_GAIN
    np.testing.assert_allclose(found, [0, expected], rtol=0.05)


@pytest.mark.parametrize(
    ("shape", "expected"),
    [(Shape.GAIN, [0, 1.4, 2]), (Shape.SLOPE, [-7 / 6, 1, 2]), (Shape.CURVE, [13 / 36, 0, 3])],
)
def test_no_response_grows_beyond_the_range_of_the_fit(shape, expected):
    np.testing.assert_allclose(BASIS.response(shape, np.array([0.0, 14, 1e6])), expected)


def test_the_cosines_are_orthonormal_beyond_the_slope():
    cosines = np.delete(BASIS.cosines(np.linspace(0, COLUMNS[-1], 4001), 6), 1, axis=1)
    np.testing.assert_allclose(cosines.T @ cosines / 4001, np.eye(5), atol=1e-3)


def test_a_scans_level_enters_only_the_differences_at_its_seams():
    tie = Tie(Kind.SCAN, np.arange(8) // 4, np.tile([[1.0], [-2.0], [1.0]], 6))
    assert np.flatnonzero(tie.entered).tolist() == [2, 3]


def test_a_terms_size_is_stated_in_radiance():
    cells = np.random.default_rng(0).normal(100, 0.1, (2000, 160))
    differences = Differences.of(cells, LINE, COLUMNS)
    observed = Observed.of(Lines(cells, LINE, COLUMNS), differences, differences.first_weights())
    for shape in (Shape.OFFSET, Shape.GAIN):
        term = Term(Tie(Kind.LINE, LINE, differences.stencil), {shape: 1.0}, np.array([9.0, 16.0]))
        assert observed.rms(term) == pytest.approx(5 * differences.unit, rel=1e-3)


def test_a_level_with_a_third_of_the_support_of_the_commonest_costs_nothing():
    values = np.repeat([[0.0, 23.0]], [60, 20], axis=1)
    levels, cost = level_stretches(values, np.ones_like(values))
    np.testing.assert_array_equal(levels, values)
    assert cost == pytest.approx(3)  # one jump
