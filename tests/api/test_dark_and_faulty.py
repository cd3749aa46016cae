"""By night and beside bad detectors, the good pixels get no worse."""

import numpy as np
import pytest

from benchmarks.never_worse import MADE_UP, WORSE, outcome
from satpy_relgain.simulate import scenes
from tests.helpers import destripe, fall, truth

SHAPE = (600, 400)
ROW, COLUMN = np.indices(SHAPE)
SEEDS = pytest.mark.parametrize("seed", range(3))
NOISE = 0.1


def noise(seed):
    return np.random.default_rng(seed).normal(0, NOISE, SHAPE)


def by_detector(rms, seed, count=10):
    return np.resize(scenes.random_gains(count, rms, seed) - 1, SHAPE[0])[:, None]


def test_a_sweep_of_random_troubles_harms_few_draws_and_none_much():
    draws = {"rows": 20, "columns": 8, "swaths": 3}
    outcomes = [outcome(kind, seed, MADE_UP) for kind in draws for seed in range(draws[kind])]
    harmed = [one for one in outcomes if one.growth > WORSE]
    # At the manual's rate of under 2 %, more than three of these would be a chance of 0.3 %.
    assert len(harmed) <= 3, harmed
    assert max(one.growth for one in outcomes) < 3, harmed
    assert np.median([one.cut for one in outcomes]) > 2


@SEEDS
@pytest.mark.parametrize("dark", [0, 1, 5])
@pytest.mark.parametrize("towards_sun", [COLUMN - 370, ROW - 570], ids=["across", "along"])
def test_offsets_in_the_dark_are_not_carried_into_a_lit_sliver(towards_sun, dark, seed):
    exact = truth(seed) * np.clip(towards_sun / 200, 0, 1) + dark * NOISE + noise(seed)
    seen = exact + by_detector(2 * NOISE, seed)
    result, lit = destripe(seen, detectors=10), towards_sun > 0
    assert fall(seen, result, exact) > 5
    assert fall(seen[lit], result[lit], exact[lit]) > 1


@SEEDS
def test_a_terminator_along_the_lines_is_no_broad_stripe(seed):
    exact = truth(seed) * np.clip((ROW - 580) / 300, 0, 1) + noise(seed)
    seen = exact + scenes.line_offsets(*SHAPE, NOISE, seed)
    near = ROW > 560
    assert fall(seen[near], destripe(seen)[near], exact[near]) > 1


@SEEDS
@pytest.mark.parametrize("dark", [0, 3])
def test_no_detector_of_an_even_night_is_called_dead(dark, seed, caplog):
    exact = dark * NOISE + noise(seed)
    seen = exact + by_detector(3 * NOISE, seed, 16)
    assert fall(seen, destripe(seen, detectors=16), exact) > 5
    assert "Dead" not in caplog.text


@SEEDS
@pytest.mark.parametrize("period", [None, 10])
@pytest.mark.parametrize("spread", [0, 1], ids=["stuck", "noise"])
def test_a_detector_that_does_not_see_the_scene_spoils_no_other(spread, period, seed):
    exact, bad = truth(seed), np.isin(ROW % 10, seed)
    reading = np.random.default_rng(seed).normal(exact.mean(), spread * exact.std(), SHAPE)
    seen = np.where(bad, reading, exact * (1 + by_detector(0.005, seed)))
    assert fall(seen[~bad], destripe(seen, detectors=period)[~bad], exact[~bad]) > 2


@SEEDS
@pytest.mark.parametrize("every", [1, 2, 3])
def test_bad_rows_in_any_pattern_move_no_good_pixel_far(every, seed):
    bad = ~(ROW % every).astype(bool) & (abs(ROW - 300) < 30 * every)
    garbage = np.random.default_rng(seed).uniform(0, 200, SHAPE)
    seen = np.where(bad, garbage, truth(seed) + scenes.line_offsets(*SHAPE, 0.2, seed))
    assert np.abs(destripe(seen) - seen)[~bad].max() < 7 * 0.2  # the bound of the manual


@SEEDS
def test_a_striped_glow_at_one_end_of_the_scan_is_not_carried_along_it(seed):
    glow = 300 * np.clip((COLUMN - 360) / 40, 0, 1) ** 2 * (1 + by_detector(0.3, seed, 16))
    seen = truth(seed) / 80 + noise(seed) + glow
    assert np.abs(destripe(seen, detectors=16) - seen)[:, :300].max() < NOISE / 2


@SEEDS
@pytest.mark.parametrize("step", [-20, 10])
def test_a_coast_along_the_rows_keeps_its_step(step, seed):
    exact = truth(seed) + step * (300 + seed < ROW)
    seen = exact + scenes.line_offsets(*SHAPE, 0.1, seed)
    assert np.abs(destripe(seen) - seen).max() < 7 * 0.1


@SEEDS
def test_equal_neighbours_among_few_grey_levels_are_no_saturation(seed):
    exact = 30 + 3 * scenes.random_field(SHAPE, 2.5, np.random.default_rng(seed))
    seen = np.rint(exact + scenes.line_offsets(*SHAPE, 2, seed, wander=0)).astype("u1")
    assert fall(seen, destripe(seen), exact) > 2


@SEEDS
def test_no_value_is_pushed_past_where_the_reader_clipped(seed):
    low, high = np.quantile(truth(seed), [0.05, 0.9]).astype("f4")
    seen = np.clip(truth(seed) + scenes.line_offsets(*SHAPE, 1, seed), low, high)
    result, clipped = destripe(seen), (seen == low) | (seen == high)
    assert (result.min(), result.max()) == (low, high)
    np.testing.assert_array_equal(result[clipped], seen[clipped])
    assert fall(seen, result, np.clip(truth(seed), low, high)) > 1.5


@SEEDS
def test_a_thousand_ids_for_detector_side_and_zone(seed):
    row, column = np.indices((768, 1280))
    ids, exact = row % 32 + 32 * (column // 40), truth(seed, (768, 1280))
    gains = np.concatenate([scenes.random_gains(32, 0.01, seed + zone) for zone in range(32)])
    seen = exact * gains[ids]
    assert fall(seen, destripe(seen, detectors=ids), exact) > 2


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("dtype", [np.float16, np.longdouble])
@pytest.mark.parametrize("width", [1, 2, 3, 400])
@pytest.mark.parametrize("detectors", [None, 10, "x"])
def test_any_float_and_any_width_gives_an_image_of_its_kind(dtype, width, detectors):
    seen = (truth() * (1 + by_detector(0.01, 0))).astype(dtype)[:, :width]
    result = destripe(seen, detectors=detectors)
    assert result.dtype == dtype
    np.testing.assert_allclose(result, seen, rtol=0.05)
