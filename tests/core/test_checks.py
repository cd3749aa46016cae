"""The checks on a fit and on a correction, where the right verdict is known."""

import numpy as np
import pytest

from satpy_relgain.core.checks import Checks, Code, residual_reason
from satpy_relgain.core.shrinkage import ridge_inverse
from satpy_relgain.correction.harm import harmed_regions

RNG = np.random.default_rng(0)
SCENE = RNG.normal(100, 0.1, (640, 48))
STRIPES = RNG.normal(0, 0.5, (640, 1))


def harmed(shown):
    """Take all of the stripes out of a scene that shows only some."""
    before = SCENE + shown * STRIPES
    return harmed_regions(before, before - STRIPES, np.arange(48.0), 16)


def test_the_dispersion_of_a_mean_is_its_standard_error():
    values = np.random.default_rng(0).normal(0, 2, (32, 500))
    checks = Checks.from_influence(0.0, (values - values.mean(axis=0)) / 32)
    assert checks.dispersion == pytest.approx(2 / np.sqrt(32), rel=0.05)
    assert checks.split_half == pytest.approx(2 * checks.dispersion, rel=0.1)
    assert not checks.inconsistent


def test_alternate_groups_that_disagree_are_inconsistent():
    checks = Checks.from_influence(0.0, np.resize([1.0, -1.0], (32, 1)) / 32)
    assert checks.split_half == 2
    assert checks.inconsistent


def test_a_residual_passes_up_to_a_tenth():
    assert residual_reason(0.1) is residual_reason(np.nan) is None
    assert residual_reason(0.11).code is Code.UNRELATED


@pytest.mark.parametrize(("shown", "is_harmed"), [(1, False), (0.6, False), (0.4, True), (0, True)])
def test_a_correction_harms_if_the_scene_shows_under_half_of_it(shown, is_harmed):
    regions = harmed(shown)
    assert regions.flags.all() if is_harmed else regions is None


def test_only_the_region_without_the_stripes_is_flagged():
    shown = np.ones(SCENE.shape)
    shown[320:480, 24:] = 0
    regions = harmed(shown)
    allowed = regions.allowed(np.arange(640), np.arange(48), SCENE)
    np.testing.assert_array_equal(allowed == 0, shown == 0)


@pytest.mark.parametrize("lowest", [0.0, -3.0])
def test_the_damped_inverse_is_an_inverse_also_where_rounding_spoils_the_matrix(lowest):
    vectors, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))
    normal = vectors * [lowest, 1, 2, 3] @ vectors.T
    inverse = ridge_inverse(normal, np.ones(4), np.full(4, 2.0))
    np.testing.assert_allclose(inverse @ (normal + np.eye(4) / 2), np.eye(4), atol=1e-12)


@pytest.mark.parametrize("share", [1 / 1000, 1 / 400, 1 / 250])
def test_a_correction_far_under_the_noise_does_not_clearly_harm(share):
    assert harmed_regions(SCENE, SCENE - share * STRIPES, np.arange(48.0), 16) is None


def test_each_range_of_brightness_is_judged_by_itself():
    is_bright = np.arange(48) % 8 < 2
    level = np.where(is_bright, 1000.0, 100.0)
    removed = level * STRIPES / 100
    before = level + SCENE - 100 + removed * ~is_bright
    regions = harmed_regions(before, before - removed, np.arange(48.0), 16)
    allowed = regions.allowed(np.arange(640), np.arange(48), before)
    assert ((allowed == 0) == is_bright).all()
