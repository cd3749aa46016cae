"""Every kind of stripe, on swaths of any shape."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyresample.test.utils import assert_maximum_dask_computes

import satpy_relgain as rg
from satpy_relgain.simulate import scenes
from tests.helpers import cut, destripe, fall, image, truth

SHAPE = (800, 800)
ROW, COLUMN = np.indices(SHAPE)
SEEDS = st.integers(0, 5)
KINDS = {
    "banding": lambda exact, seed: scenes.banding(*SHAPE, 10, 0.3, seed),
    "curved": lambda exact, seed: scenes.curved_responses(exact, 10, 0.3, seed),
    "along": lambda exact, seed: exact * (scenes.scan_gains(*SHAPE, 10, seed=seed) - 1),
    "lines": lambda exact, seed: scenes.line_offsets(*SHAPE, 0.08, seed),
}
SINGLE = list(KINDS.values())
KINDS["all"] = lambda exact, seed: sum(kind(exact, seed + 10 * n) for n, kind in enumerate(SINGLE))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("kind", "least"), [("banding", 3), ("curved", 5), ("along", 15), ("all", 3)]
)
def test_each_kind_goes(kind, least, seed):
    exact = truth(seed, SHAPE)
    seen = exact + KINDS[kind](exact, seed)
    assert fall(seen, destripe(seen, detectors=10), exact) > least


def test_banding_goes_wherever_the_scans_start_and_however_they_are_flipped():
    exact = truth(0, SHAPE)[3:]
    seen = exact + KINDS["all"](truth(0, SHAPE), 0)[3:]
    result = destripe(seen, detectors=10)
    assert fall(seen, result, exact) > 3.5
    np.testing.assert_allclose(destripe(seen[::-1], detectors=10)[::-1], result, rtol=1e-4)
    chunked = rg.destripe(image(seen).chunk(y=77, x=131), detectors=10)
    np.testing.assert_array_equal(chunked, result)


def test_without_transient_only_the_detectors_are_fitted():
    exact = truth(0, SHAPE)
    banded, curved = (exact + KINDS[kind](exact, 0) for kind in ("banding", "curved"))
    assert fall(banded, destripe(banded, detectors=10, transient=False), exact) < 1.05
    assert fall(curved, destripe(curved, detectors=10, transient=False), exact) > 5


def test_without_offset_the_detectors_get_gains_alone():
    exact = truth(0, SHAPE)
    seen = exact + np.resize(80 * (scenes.random_gains(10) - 1), 800)[:, None].astype("f4")
    gains, both = (destripe(seen, detectors=10, offset=on, transient=False) for on in (False, None))
    assert fall(seen, both, exact) > 3 * fall(seen, gains, exact)


@given(SEEDS, st.sampled_from([10, 20]))
@settings(max_examples=6)
def test_gains_along_the_scan_are_not_taken_for_offsets(seed, period):
    exact = truth(seed, SHAPE) * np.linspace(0.5, 1.5, 800, dtype="f4")
    seen = exact * scenes.scan_gains(*SHAPE, period, seed=seed)
    assert cut(seen, destripe(seen, detectors=period), exact) > 10


MASKS = {
    "a tenth": lambda rng: rng.random(SHAPE) < 0.1,
    "half": lambda rng: rng.random(SHAPE) < 0.5,
    "every seventh column": lambda rng: COLUMN % 7 == 0,
    "clouds": lambda rng: scenes.random_field(SHAPE, 1.5, rng) > 0,
    "a slanting strip": lambda rng: abs(COLUMN - ROW * 0.7 - 100) > 90,
    "a strip and a speck far off": lambda rng: (COLUMN > 120) & (COLUMN < 790),
    "thirty columns": lambda rng: abs(COLUMN - 400) > 15,
    "all but sixty lines": lambda rng: ROW >= 60,
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("mask", MASKS.values(), ids=MASKS)
def test_any_mask_stays_and_the_rest_is_cleaned(mask, seed):
    exact, missing = truth(seed, SHAPE), mask(np.random.default_rng(seed))
    seen = np.where(missing, np.nan, exact + scenes.line_offsets(*SHAPE, 0.4, seed, wander=0))
    result = destripe(seen)
    np.testing.assert_array_equal(np.isnan(result), missing)
    assert fall(seen, result, exact) > 1.5


@given(SEEDS)
@settings(max_examples=4)
def test_a_missing_pixel_costs_only_itself(seed):
    exact = truth(seed, SHAPE)
    seen = exact + KINDS["all"](exact, seed)
    gappy = np.where(MASKS["a tenth"](np.random.default_rng(seed)), np.nan, seen)
    whole, rest = (fall(values, destripe(values, detectors=10), exact) for values in (seen, gappy))
    assert rest > 0.85 * whole


@given(SEEDS, st.integers(30, 260))
@settings(max_examples=15)
def test_narrow_swaths_are_cleaned_and_stay_if_they_are_clean(seed, width):
    exact = truth(seed, SHAPE)[:, :width]
    seen = exact + scenes.line_offsets(800, width, 0.4, seed, wander=0)
    assert fall(seen, destripe(seen), exact) > 1.3
    assert np.std(destripe(exact) - exact) < 0.01


def test_stripes_down_the_columns_get_the_same_model():
    exact = truth(0, SHAPE)
    seen = exact + scenes.line_offsets(*SHAPE, 0.3)
    data = image(seen.T.copy()).chunk(300)
    with assert_maximum_dask_computes(0):
        result = rg.destripe(data, detectors="x")
    assert result.chunks == data.chunks
    np.testing.assert_allclose(result.values.T, destripe(seen), atol=1e-3)


def test_a_pushbroom_is_known_by_its_sensor():
    seen = (truth() + scenes.line_offsets(600, 400, 0.3)).T
    np.testing.assert_array_equal(
        rg.destripe(image(seen, sensor="tropomi")), destripe(seen, detectors="x")
    )


@pytest.mark.parametrize("level", [0, 200], ids=["a difference", "a sea"])
@pytest.mark.parametrize("period", [None, 10])
def test_kelvin_with_no_wavelength_are_linear(level, period):
    exact = (truth() - 75) / 5 + level
    seen = exact + np.resize(scenes.line_offsets(period or 600, 400, 0.1, wander=0), exact.shape)
    result = rg.destripe(image(seen, units="K"), detectors=period).values
    assert fall(seen, result, exact) > (10 if period else 2.5)


def test_stored_gains_on_kelvin_need_the_wavelength():
    kelvin = image(truth() + 200, units="K")
    stored = rg.fit_gains(image(truth()), detectors=10)
    with pytest.raises(rg.RelgainError, match=r"wavelength.*Set it"):
        rg.fit_gains(kelvin, detectors=10)
    with pytest.raises(rg.RelgainError, match=r"wavelength.*Set it"):
        rg.destripe(kelvin, coefficients=stored)
