"""The spectral solvers, on spectra whose responses are known exactly."""

import numpy as np
import pytest
from scipy.linalg import expm

from satpy_relgain.srf.accumulate import Extent, _weights, sum_block
from satpy_relgain.srf.matrices import dense
from satpy_relgain.srf.modes import Chain
from satpy_relgain.srf.solve import solve_spectrometers
from satpy_relgain.srf.sums import HELD_OUT_GROUPS, combine
from satpy_relgain.srf.terms import Design, Model, with_edges, with_full_matrix

BANDS = 12
SHIFT = np.eye(BANDS, k=1) - np.eye(BANDS, k=-1)


def sums_of(response):
    """Sum pairs of rows that see the same spectra, through exp(-response) and exp(response)."""
    rng, parts = np.random.default_rng(0), []
    for _ in range(HELD_OUT_GROUPS):
        true = rng.uniform(1, 2, (BANDS, 400))
        rows = np.stack([expm(-response) @ true, expm(response) @ true], axis=1)
        rows += rng.normal(0, 1e-4, rows.shape)
        parts.append(sum_block(rows, np.array([[0], [1]]), 2, Extent.of(2, BANDS, None)))
    groups = [slice(group, group + 1) for group in range(HELD_OUT_GROUPS)]
    return combine(parts, groups, HELD_OUT_GROUPS)


def matrix_of(found, detector):
    matrix, band = np.zeros((BANDS, BANDS)), np.arange(BANDS)[:, None]
    matrix[band, band + found.distance] = found.kernels[detector]
    return matrix


@pytest.mark.parametrize(
    ("response", "form"),
    [
        (0 * SHIFT, "nothing"),
        (np.diag(0.01 * np.cos(np.arange(BANDS))), "gain"),
        (0.01 * np.eye(BANDS)[::-1] - 0.01 * np.eye(BANDS), "full"),
    ],
)
def test_the_simplest_form_that_holds_is_chosen_and_undoes_the_response(response, form):
    found = solve_spectrometers(sums_of(response), np.zeros(BANDS, int))
    assert found.form == form
    np.testing.assert_allclose(matrix_of(found, 1), expm(-response), atol=1e-3)


def test_a_shift_is_undone_and_reported_in_channels():
    found = solve_spectrometers(sums_of(0.01 * SHIFT), np.zeros(BANDS, int))
    np.testing.assert_allclose(matrix_of(found, 1)[2:-2], expm(-0.01 * SHIFT)[2:-2], atol=3e-4)
    shift, _ = found.shift_and_width()
    np.testing.assert_allclose(shift[:, 5], [-0.02, 0.02], rtol=0.05)


def test_the_diagonals_of_the_sums_multiply_as_the_full_matrices_do():
    sums = sums_of(0.01 * SHIFT)
    taps = np.random.default_rng(0).normal(size=(BANDS, 11))
    mm, _ = sums.whole_matrices
    inside = dense(np.ones_like(taps))
    np.testing.assert_allclose(dense(sums.times(taps)), dense(taps) @ mm * inside, rtol=1e-9)


def test_a_chain_adds_steps_up_and_keeps_none_of_mere_noise():
    places = np.array([[0, 1], [1, 2], [2, 3]])
    steps = np.random.default_rng(0).normal(0, 0.01, (8, 3, 2))
    steps[..., 0] += [1, 2, -5]
    values, _ = Chain(places, 4, np.ones(3)).solve(steps, np.ones_like(steps), np.arange(2))
    np.testing.assert_allclose(values[:, 0], [-0.5, 0.5, 2.5, -2.5], atol=0.03)
    assert not values[:, 1].any()


def test_a_chain_trusts_the_pair_with_more_weight():
    places = np.array([[0, 1], [1, 2], [0, 2]])
    steps = np.random.default_rng(0).normal([[1.0], [1.0], [5.0]], 1e-4, (8, 3, 1))
    chain = Chain(places, 3, np.array([1, 1, 1e-4]))
    values, _ = chain.solve(steps, np.ones_like(steps), np.zeros(1, int))
    np.testing.assert_allclose(values.ravel(), [-1, 0, 1], atol=1e-3)


@pytest.mark.parametrize("texture", [0.0, 0.5])
def test_a_pair_weighs_less_with_texture_and_least_with_a_change_of_shape(texture):
    level = 10 + texture * np.array([[0.0], [1], [0]])
    for change, unlikeness in (([1, 1], 0.6), ([1, -1], 0.6 + 20), ([1, 0], 0.3 + 5)):
        broad = level + np.multiply.outer([-0.5, 0.5], change)[:, None]
        weight = _weights(broad, np.indices((2, 3))[0])
        roughness = 0.1 * 2 * (2 * texture**2)
        np.testing.assert_allclose(1 / weight, roughness + unlikeness, rtol=1e-3)


def test_only_the_bands_at_the_ends_get_taps_of_their_own():
    design = Design(sums_of(0.01 * SHIFT), np.zeros(BANDS, int), np.ones(BANDS))
    taps = with_edges(Model.empty(design), 1).taps
    assert {2, 9} <= {*np.flatnonzero(taps.any(axis=(0, 2)))} <= {0, 1, 2, 9, 10, 11}


def test_the_dispersion_of_a_full_matrix_is_the_error_of_its_spectra():
    response = 0.01 * np.eye(BANDS)[::-1] - 0.01 * np.eye(BANDS)
    design = Design(sums_of(response), np.zeros(BANDS, int), np.ones(BANDS))
    model = with_full_matrix(Model.empty(design))
    # Each of the 12 components is fitted alone, so what the others do counts as its noise.
    noise = 0.01 * np.sqrt(2 / 12) / 1.5
    expected = noise * np.sqrt(BANDS / (400 * HELD_OUT_GROUPS))
    assert model.checks[-1].dispersion == pytest.approx(expected, rel=0.35)
