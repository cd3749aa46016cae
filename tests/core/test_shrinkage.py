"""The signal variance, by which gains and matrices are both shrunk, maximises the likelihood."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import multivariate_normal

from satpy_relgain.core.shrinkage import ModePower, likeliest_signal

MODES = 40


def one_set(posterior):
    sets = np.zeros(MODES, int)
    return posterior.pooled_signal(sets, np.ones(MODES, bool))[sets]


def converged(normal, right, noise):
    signal = np.ones(MODES)
    for _ in range(20):
        signal = likeliest_signal(normal, right, noise, signal, one_set)
    return signal


@pytest.mark.parametrize("seed", range(4))
def test_the_closed_form_is_where_the_iteration_ends(seed):
    rng = np.random.default_rng(seed)
    information, noise = rng.uniform(0.5, 4, 2)
    measured = rng.normal(0, 3 * np.sqrt(noise / information), MODES)
    modes = ModePower(np.mean(measured**2), noise / information, MODES, freedom=30)
    signal = converged(np.full(MODES, information), information * measured, np.full(MODES, noise))
    np.testing.assert_allclose(signal, modes.signal(chance=0.01))


@pytest.mark.parametrize("seed", range(4))
def test_correlated_modes_get_the_likeliest_signal(seed):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(60, MODES))
    data = design @ rng.normal(0, 0.3, MODES) + rng.normal(size=60)

    def surprise(signal):
        return -multivariate_normal(cov=np.eye(60) + signal * design @ design.T).logpdf(data)

    best = minimize_scalar(surprise, bounds=(0, 1), options={"xatol": 1e-8}).x
    signal = converged(design.T @ design, design.T @ data, np.ones(MODES))
    np.testing.assert_allclose(signal, best, rtol=1e-5)
