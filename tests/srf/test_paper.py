"""The paper's claims about II.A2 and II.B3."""

import dask.array as da
import numpy as np
import pytest
from scipy.linalg import sqrtm

import satpy_relgain as rg

RNG = np.random.default_rng(0)
G = np.eye(5) + 0.1 * RNG.normal(size=(5, 5))
MIXING = np.eye(5) + 0.3 * RNG.normal(size=(5, 5))


def independent(channels, sets, samples=4000):
    """Make sets whose sample variances are exactly the identity, and covariances zero."""
    values = np.linalg.qr(np.random.default_rng(1).normal(size=(samples, channels * sets)))[
        0
    ].T * np.sqrt(samples)
    return np.split(values, sets)


def mismatched(size):
    """Give X = x + delta and Y = g x, with var[X] = var[x] and a symmetric covariance (III.A)."""
    x, other = independent(5, 2)
    share = size * np.linspace(0.5, 1.5, 5)[:, None]
    return MIXING @ (np.sqrt(1 - share) * x + np.sqrt(share) * other), G @ MIXING @ x


def noisy(size):
    """Give X and Y with equivalent noise, var[ny] = g var[nx] gt (III.H)."""
    x, first, second = independent(5, 3)
    return MIXING @ x + np.sqrt(size / 10) * first, G @ (MIXING @ x + np.sqrt(size / 10) * second)


@pytest.mark.parametrize("make", [mismatched, noisy])
def test_the_first_guess_has_a_first_order_bias_and_ii_b3_ten_times_less(make):
    first, robust = (
        [np.abs(solve(*make(size)) - G).max() for size in (0.01, 0.02)]
        for solve in (rg.first_guess, rg.relative_srf)
    )
    assert first[1] / first[0] == pytest.approx(2, rel=0.05)
    assert max(robust) < first[0] / 10


@pytest.mark.parametrize("outputs", [5, 3])
def test_it_is_the_printed_equation_and_matches_the_variance_of_y(outputs):
    x, y = mismatched(0.05)
    y = y[:outputs] + RNG.normal(0, 0.05, (outputs, 4000))
    guess = y @ x.T @ np.linalg.inv(x @ x.T)
    printed = np.linalg.inv(sqrtm(guess @ x @ y.T @ np.linalg.inv(y @ y.T))) @ guess
    result = rg.relative_srf(x, y)
    np.testing.assert_allclose(result, printed, atol=1e-10)
    np.testing.assert_allclose((result @ x) @ (result @ x).T, y @ y.T, rtol=1e-9)


def test_y_may_have_more_channels_than_x():
    x, wide = RNG.normal(size=(3, 500)), RNG.normal(size=(7, 3))
    np.testing.assert_allclose(rg.relative_srf(x, wide @ x), wide, atol=1e-7)


def test_one_channel_gives_the_scalar_gain():
    x = RNG.uniform(1, 2, (1, 500))
    y = 1.02 * x + RNG.normal(0, 0.01, x.shape)
    assert rg.relative_srf(x, y).item() == pytest.approx(
        np.sqrt(np.mean(y**2) / np.mean(x**2)), rel=1e-12
    )


@pytest.mark.parametrize("noise", [0, 1e-9, 1e-5])
def test_nearly_singular_spectra_give_a_tame_matrix(noise):
    x = RNG.uniform(size=(30, 3)) @ RNG.uniform(size=(3, 2000)) + noise * RNG.normal(
        size=(30, 2000)
    )
    y = (0.9 * np.eye(30) + 0.1 * np.eye(30, k=1)) @ x
    result = rg.relative_srf(x, y)
    assert np.abs(result).max() < 2
    np.testing.assert_allclose(result @ x, y, atol=1e-5)


def test_sums_add_over_chunks_in_float64_and_skip_missing_samples():
    x, y = (values.astype(np.float32) for values in mismatched(0.01))
    x[2, 17] = np.nan
    parts = rg.Covariances.of(x[:, :999], y[:, :999]) + rg.Covariances.of(
        da.from_array(x[:, 999:]), y[:, 999:]
    )
    assert parts.samples == 3999
    assert parts.relative_srf().dtype == np.float64
    np.testing.assert_allclose(
        parts.relative_srf(), rg.relative_srf(np.delete(x, 17, 1), np.delete(y, 17, 1)), atol=1e-12
    )


def test_one_kernel_needs_few_spectra_and_stays_within_runs():
    x = RNG.normal(size=(60, 40))
    run = 0.9 * np.eye(30) + 0.07 * np.eye(30, k=1) + 0.03 * np.eye(30, k=-1)
    exact = np.kron(np.eye(2), run)
    result = rg.relative_srf(x, exact @ x, window=5, wavelengths=np.r_[0:30, 50:80])
    np.testing.assert_allclose(result, exact, atol=0.01)
    assert not result[:30, 30:].any()


def test_a_sliding_window_follows_a_response_that_varies():
    x, shift = RNG.normal(size=(40, 5000)), np.linspace(-0.1, 0.1, 40)[:, None]
    exact = np.eye(40) + shift * (np.eye(40, k=1) - np.eye(40, k=-1))
    sliding, single = (
        np.abs(rg.relative_srf(x, exact @ x, 5, sliding=on) - exact).max() for on in (True, False)
    )
    assert sliding < 0.01 < 0.05 < single


@pytest.mark.parametrize(
    ("x", "y", "window", "message"),
    [
        (RNG.normal(size=(20, 5)), RNG.normal(size=(20, 5)), None, "too few spectra"),
        (np.full((4, 50), np.nan), np.ones((4, 50)), None, "too few spectra"),
        (np.ones((4, 50)), np.ones((4, 50)), 3, "too uniform"),
        (np.ones((4, 50)), np.ones((4, 40)), None, r"\(4, 50\).*\(4, 40\)"),
        (np.ones((4, 50)), np.ones((3, 50)), 3, "equal channels"),
        (np.ones((4, 50)), np.ones((4, 50)), 4, "odd"),
        (
            np.broadcast_to(1.0, (10**6, 5)),
            np.broadcast_to(1.0, (10**6, 5)),
            None,
            "over the limit",
        ),
    ],
)
def test_bad_input_names_its_cause(x, y, window, message):
    with pytest.raises(rg.RelgainError, match=message):
        rg.relative_srf(x, y, window)


def test_a_residual_over_ten_percent_draws_a_warning():
    with pytest.warns(UserWarning, match=r"residual is .* over the limit of 10%"):
        rg.relative_srf(*RNG.normal(size=(2, 4, 500)))
