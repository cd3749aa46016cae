"""Whatever a few lines or pixels hold, no other pixel moves by much more than the stripes."""

import logging

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from satpy_relgain.simulate import scenes
from tests.helpers import destripe, truth

pytestmark = pytest.mark.filterwarnings("ignore:.*held back")

SHAPE = (600, 800)
ROW, COLUMN = np.indices(SHAPE)
SCENES, SEEDS = st.integers(0, 3), st.integers(0, 999)
PERIODS = st.sampled_from([None, 10])
FAULTS = {
    "garbage": lambda seen, rng: rng.uniform(5, 200, SHAPE),
    "shifted": lambda seen, rng: np.roll(seen, rng.integers(20, 400), axis=1),
    "misplaced": lambda seen, rng: np.roll(seen, rng.integers(20, 300), axis=0),
    "repeated": lambda seen, rng: np.roll(seen, 1, axis=0),
    "brighter": lambda seen, rng: seen * rng.uniform(0.5, 1.5, (600, 1)),
}


@given(SCENES, SEEDS, st.sampled_from(list(FAULTS)), st.sampled_from([0, 0.1]), PERIODS)
@settings(max_examples=30)
def test_good_lines_stay_beside_bad_ones(scene, seed, fault, stripes, period):
    rng = np.random.default_rng(seed)
    seen = truth(scene, SHAPE) + scenes.line_offsets(*SHAPE, stripes, seed)
    bad = rng.random(600) < np.where(np.arange(600) > 500, 0.2, 0.01)
    bad[200 : 200 + rng.integers(12)] = True
    seen[bad] = FAULTS[fault](seen, rng)[bad]
    seen[rng.random(SHAPE) < rng.choice([0, 0.2])] = np.nan
    moved = np.abs(destripe(seen, detectors=period) - seen)[~bad]
    assert np.nanmax(moved) < 0.2 + 7 * stripes


@given(SCENES, st.sampled_from([10, 16, 40]))
@settings(max_examples=8)
def test_overlapping_scans_are_no_stripes(scene, rows):
    seen = scenes.overlapping_scans(truth(scene, (640, 800)), rows)
    np.testing.assert_array_equal(destripe(seen, detectors=rows, mirror_sides=2), seen)


@given(SCENES, SEEDS, st.sampled_from([0, 9]))
@settings(max_examples=8)
def test_an_unstable_detector_at_the_edge_of_the_scan_is_no_banding(scene, seed, detector):
    exact = truth(scene, SHAPE)
    unstable = detector == ROW % 10
    seen = exact + scenes.line_offsets(*SHAPE, 0.5, seed) * unstable
    assert np.std(destripe(seen, detectors=10) - exact) <= np.std(seen - exact) * 1.02


@given(SEEDS, st.sampled_from([0.003, 0.2]), PERIODS)
@settings(max_examples=12)
def test_bright_points_move_by_no_more_than_the_stripes_allow(seed, level, period):
    rng = np.random.default_rng(seed)
    fires = np.where(rng.random(SHAPE) < 0.0003, rng.uniform(1, 20, SHAPE), 0)
    stripes = np.resize(scenes.line_offsets(period or 600, 800, 0.01, seed), SHAPE)
    night = level * truth(0, SHAPE) / 80 + rng.normal(0, 0.02, SHAPE)
    seen = np.clip(night + fires + stripes, 0, None).astype("f4")
    assert np.abs(destripe(seen, detectors=period) - seen)[fires > 0].max() < 0.1


@given(SCENES, st.sampled_from([0.7, 0.9, 1.1, 1.3]))
@settings(max_examples=8)
def test_a_line_with_a_gain_is_mended_over_dark_sea_too(scene, gain):
    exact = truth(scene, SHAPE) * np.where(COLUMN % 300 < 100, 0.03, 1).astype("f4")
    lines = np.isin(ROW, (170, 424))
    seen = np.where(lines, exact * gain, exact)
    assert np.abs(destripe(seen) / exact - 1)[lines].max() < abs(gain - 1) / 4


@given(SCENES, SEEDS)
@settings(max_examples=6)
def test_thin_trails_stay_among_stripes(scene, seed):
    rng = np.random.default_rng(seed)
    seen = truth(scene, SHAPE) + scenes.line_offsets(*SHAPE, 0.2, seed)
    trails = sum(
        -np.exp(-0.5 * ((ROW - row) / 0.8) ** 2) * (abs(COLUMN - rng.integers(100, 700)) < 100)
        for row in range(50, 600, 100)
    ).astype("f4")
    kept = np.sum((destripe(seen + trails) - destripe(seen)) * trails) / np.sum(trails**2)
    assert kept > 0.85


@pytest.mark.parametrize(("detectors", "words"), [(None, "rows 300"), ("x", "columns 300")])
def test_a_line_that_is_mended_alone_is_named(detectors, words, caplog):
    seen = truth(0, SHAPE) + 2 * (ROW == 300).astype("f4")
    turn = np.transpose if detectors else np.asarray
    with caplog.at_level(logging.WARNING, "satpy_relgain"):
        result = turn(destripe(turn(seen), detectors=detectors))
    assert np.abs(result - truth(0, SHAPE)).max() < 0.2
    assert words in caplog.text
    assert "graticule" in caplog.text


def test_a_good_line_is_not_mended_to_match_bad_ones_around_it():
    for seed in range(30):
        rng = np.random.default_rng(seed)
        bad = rng.random(600) < np.where(np.arange(600) > 400, 0.25, 0.01)
        seen = np.where(bad[:, None], FAULTS["brighter"](truth(0, SHAPE), rng), truth(0, SHAPE))
        assert np.abs(destripe(seen) - seen)[~bad].max() < 0.2, seed
