"""A pushbroom's smile, gains, cameras and bad elements, through ``harmonize``."""

from functools import cache

import dask.array as da
import numpy as np
import pytest
from pyresample.test.utils import assert_maximum_dask_computes

import satpy_relgain as rg
from satpy_relgain.simulate.spectra import landscape, observed, spectral_error
from tests import helpers
from tests.helpers import cube

BANDS, LINES, COLUMNS = 48, 96, 120
ROW, COLUMN = np.indices((LINES, COLUMNS))
ACROSS = np.linspace(-1, 1, COLUMNS)
SMILE = 0.4 * (ACROSS**2 - np.mean(ACROSS**2))
SEEDS = pytest.mark.parametrize("seed", range(3))


def seen_with(ground, shifts=(0.0,), ids=0):
    noise = np.random.default_rng(0).normal(0, 0.0005, ground.shape).astype("f4")
    return observed(ground, ids, np.asarray(shifts)) + noise


@cache
def scene(seed):
    """Give the truth, and what a smile makes of it."""
    ground = landscape(BANDS, (LINES, COLUMNS), seed, noise=0)
    return seen_with(ground), seen_with(ground, SMILE, COLUMN)


def harmonize(values, detectors="x", **attrs):
    return rg.harmonize(cube(values, **attrs), detectors=detectors).values


def cut(before, after, exact):
    return spectral_error(before, exact) / spectral_error(after, exact)


def element_gains(seed, count=COLUMNS, bands=BANDS):
    gains = np.random.default_rng(seed).normal(1, 0.01, (bands, count))
    return (gains / gains.mean(axis=1, keepdims=True)).astype("f4")


@SEEDS
def test_a_smooth_smile_goes_and_its_size_is_told(seed):
    exact, seen = scene(seed)
    fit = rg.fit_srf(cube(seen), detectors="x")
    assert cut(seen, rg.harmonize(cube(seen), coefficients=fit), exact) > 4
    shift = fit.to_dataset()["shift"].median("output_band")
    assert np.polyfit(SMILE, shift, 1)[0] == pytest.approx(1, abs=0.25)


@SEEDS
def test_the_view_angle_stays(seed):
    exact, seen = scene(seed)
    view = np.exp(0.2 * ACROSS**2 * np.linspace(1, 0.3, BANDS)[:, None, None]).astype("f4")
    assert cut(seen * view, harmonize(seen * view), exact * view) > 3


@SEEDS
@pytest.mark.parametrize(
    "feature", [False, abs(COLUMN - 50) < 2, COLUMN < 50], ids=["none", "river", "shore"]
)
def test_a_clean_cube_stays_bit_for_bit_also_with_water_along_the_whole_track(feature, seed):
    ground = landscape(BANDS, (LINES, COLUMNS), seed, noise=0)
    water = ground.mean(axis=0) * np.exp(-np.arange(BANDS, dtype="f4") / 20)[:, None, None]
    clean = seen_with(np.where(feature, water, ground))
    np.testing.assert_array_equal(harmonize(clean), clean)


@SEEDS
@pytest.mark.parametrize("ids", [COLUMN + ROW // 40, 300 - (0.8 * COLUMN + ROW / 60).astype(int)])
def test_ids_may_wander_repeat_and_run_either_way(ids, seed):
    exact, _ = scene(seed)
    gains = element_gains(seed, ids.max() + 1)
    seen = exact * gains[:, ids]
    with assert_maximum_dask_computes(0):
        result = rg.harmonize(cube(seen), detectors=da.from_array(ids, 50))
    assert cut(seen, result, exact) > 2


def test_a_lazy_map_of_mirror_sides_is_no_pushbroom():
    exact, _ = scene(0)
    seen = exact * element_gains(0, 2)[:, ROW % 2]
    fit = rg.fit_srf(cube(seen), detectors=da.from_array(ROW % 2))
    assert "pair_count" in fit.to_dataset()
    assert cut(seen, rg.harmonize(cube(seen), detectors=ROW % 2, coefficients=fit), exact) > 2


@SEEDS
def test_a_step_between_cameras_is_found_and_closed_over_their_whole_width(seed):
    exact = landscape(21, (LINES, 240), seed)
    seen = exact * element_gains(seed, 2, 21)[:, None, np.arange(240) // 140]
    # The ground hides a third of the directions of 21 bands.
    assert cut(seen, harmonize(seen), exact) > 1.3


@SEEDS
def test_cameras_that_slope_alike_are_not_joined_into_a_ramp(seed):
    exact = landscape(21, (LINES, 400), seed)
    seen = exact.copy()
    seen[12] *= 1 + 0.06 * (np.arange(400) % 80 / 79 - 0.5)
    assert cut(seen, harmonize(seen), exact) > 2


@SEEDS
def test_declared_centres_tell_a_slow_smile_from_the_view_angle(seed):
    exact, column = landscape(21, (LINES, 240), seed), np.arange(240)
    centres = 760 + np.zeros((21, 1)) + 0.6 * (column >= 120) + np.cos(column / 76)
    seen = exact.copy()
    seen[12] *= 1 + 0.03 * (centres[12] - centres[12].mean())
    assert cut(seen, harmonize(seen, lambda0=centres), exact) > 2 * cut(
        seen, harmonize(seen), exact
    )
    with pytest.raises(rg.RelgainError, match=r"lambda0.*must be \(bands, detectors\)"):
        harmonize(seen, lambda0=centres.T)


@SEEDS
def test_bad_elements_spoil_no_neighbour_and_dead_ones_stay(seed):
    (exact, seen), rng = scene(seed), np.random.default_rng(seed)
    fault = rng.choice([1, 0, 0.5, 2], (BANDS, 1, COLUMNS), p=[0.994, 0.002, 0.002, 0.002])
    spoilt = (seen * fault).astype("f4")
    spoilt[7, :, 30], fault[7, :, 30] = 0.3, 0  # stuck
    result, good, dead = (
        harmonize(spoilt),
        *(np.broadcast_to(fault == n, seen.shape) for n in (1, 0)),
    )
    np.testing.assert_array_equal(result[dead], spoilt[dead])
    assert np.std((result - exact)[good]) < 1.3 * np.std((harmonize(seen) - exact)[good])
    assert np.abs(result / exact - 1)[~good & ~dead].mean() < 0.05


@pytest.mark.parametrize("flag", [-0.01, np.nan, 0])
def test_flagged_bands_stay_and_the_others_are_corrected(flag):
    (exact, seen), flagged = scene(0), np.isin(np.arange(BANDS), [20, 21, 22])
    spoilt = np.where(flagged[:, None, None], np.float32(flag), seen)
    result = harmonize(spoilt)
    np.testing.assert_array_equal(result[flagged], spoilt[flagged])
    assert cut(seen[~flagged], result[~flagged], exact[~flagged]) > 4


@SEEDS
def test_saturated_and_missing_values_stay_and_cost_little(seed):
    exact, seen = scene(seed)
    ceiling = np.quantile(seen, 0.98).astype("f4")
    spoilt = np.minimum(seen, ceiling)
    spoilt[np.random.default_rng(seed).random(seen.shape) < 0.005] = np.nan
    result, usable = harmonize(spoilt), spoilt < ceiling
    np.testing.assert_array_equal(result[~usable], spoilt[~usable])
    assert cut(seen[usable], result[usable], exact[usable]) > 3


def test_sums_add_up_over_scenes_and_files(tmp_path):
    first, second = (cube(scene(seed)[1]) for seed in (0, 1))
    rg.fit_srf(first, detectors="x").save(tmp_path / "first.nc")
    merged = rg.load_coefficients(tmp_path / "first.nc").merge(rg.fit_srf(second, detectors="x"))
    together = rg.fit_srf([first, second], detectors="x")
    np.testing.assert_allclose(
        merged.to_dataset()["kernel"], together.to_dataset()["kernel"], atol=1e-6
    )
    exact, third = scene(2)
    assert cut(third, rg.harmonize(cube(third), coefficients=merged), exact) > 4


@SEEDS
def test_stored_matrices_follow_a_flip_and_spare_a_cube_without_their_smile(seed):
    ground = landscape(BANDS, (LINES, COLUMNS), seed, noise=0)
    noise = np.random.default_rng(seed).normal(0, 0.003, ground.shape).astype("f4")
    exact, seen = seen_with(ground) + noise, seen_with(ground, SMILE + ACROSS / 5, COLUMN) + noise
    fit = rg.fit_srf(cube(seen), detectors="x")
    for way in (np.s_[...], np.s_[..., ::-1]):
        result = rg.harmonize(cube(seen[way]), coefficients=fit)
        np.testing.assert_allclose(result, harmonize(seen)[way], rtol=1e-5)
    with pytest.warns(UserWarning, match="held back"):
        np.testing.assert_array_equal(rg.harmonize(cube(exact), coefficients=fit), exact)


def test_neither_chunks_nor_the_order_in_memory_matter():
    _, seen = scene(0)
    by_pixel = np.ascontiguousarray(seen.transpose(1, 2, 0)).transpose(2, 0, 1)
    chunked = rg.harmonize(cube(seen).chunk(bands=7, y=31, x=50), detectors="x")
    for result in (harmonize(by_pixel), chunked):
        np.testing.assert_allclose(result, harmonize(seen), rtol=1e-4)


@pytest.mark.parametrize(
    ("part", "words"),
    [(np.s_[:, :20], "lines: 20; 32 would do"), (np.s_[:3], "bands: 3; 4 would do")],
)
def test_too_few_lines_or_bands_leave_the_cube_and_say_how_many_would_do(part, words, caplog):
    seen = scene(0)[1][part]
    np.testing.assert_array_equal(harmonize(seen), seen)
    assert words in caplog.text


@SEEDS
def test_one_band_with_wandering_ids_loses_stripes_that_drift_along_the_track(seed):
    exact = helpers.truth(seed, (600, 400))
    row, column = np.indices(exact.shape)
    ids, rng = column + row // 150, np.random.default_rng(seed)
    seen = exact + rng.normal(0, 0.5, 404)[ids] * (1 + np.linspace(-1, 1, 600)[:, None])
    straight = exact + rng.normal(0, 0.5, 400) * (1 + np.linspace(-1, 1, 600)[:, None])
    as_columns = helpers.fall(straight, helpers.destripe(straight, detectors="x"), exact)
    assert helpers.fall(seen, helpers.destripe(seen, detectors=ids), exact) > 0.8 * as_columns > 1.5


def test_published_matrices_that_damage_their_own_cube_fail_their_checks():
    exact, _ = scene(0)
    with pytest.warns(UserWarning, match="fail their checks"):
        fit = rg.fit_srf(cube(exact), detectors=5, method="published")
    with pytest.warns(UserWarning, match="fail their checks"):
        moved = spectral_error(rg.harmonize(cube(exact), coefficients=fit), exact)
    assert fit.to_dataset().attrs["check_damage"] == pytest.approx(moved, rel=0.2)
    twice = np.repeat(exact, 2, axis=1) * np.resize([1.0, 1.02], 2 * LINES)[:, None]
    sound = rg.fit_srf(cube(twice), detectors=2, method="published")
    assert sound.to_dataset().attrs["check_damage"] == 0
