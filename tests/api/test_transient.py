"""Stripes that change from one scan line to the next."""

import logging
from functools import partial

import numpy as np
import pytest
from pyresample.test.utils import assert_maximum_dask_computes
from satpy.area import get_area_def

import satpy_relgain as rg
from satpy_relgain.simulate.fci_scan import ScanPattern, observe
from satpy_relgain.simulate.scenes import line_jumps, line_offsets, random_gains
from tests import helpers
from tests.helpers import cut, destripe, image, striped, to_kelvin, to_radiance, truth

SHAPE = (600, 800)
CLEAN = truth(0, SHAPE)
DRIFTING = CLEAN + line_offsets(*SHAPE, 0.24)
ROW, COLUMN = np.indices(SHAPE)


fall = partial(helpers.fall, exact=CLEAN)


def test_an_image_needs_no_options_and_stays_lazy():
    data = image(DRIFTING).chunk(170)
    with assert_maximum_dask_computes(0):
        result = rg.destripe(data)
    assert result.attrs["relgain_corrected"] == "gains"
    assert result.attrs["relgain_transient"] == "fitted on the scene"
    assert result.values.dtype == np.float32
    assert fall(DRIFTING, result.values) > 2.35


@pytest.mark.parametrize("strength", [0.008, 0.024, 0.08, 0.8])
def test_no_strength_is_made_worse(strength):
    seen = CLEAN + line_offsets(*SHAPE, strength, seed=1)
    assert fall(seen, destripe(seen)) >= 1


def test_chunks_and_flips_change_nothing():
    seen = DRIFTING + line_jumps(*SHAPE, 1.5)
    expected = destripe(seen)
    np.testing.assert_array_equal(rg.destripe(image(seen).chunk(y=77, x=131)), expected)
    np.testing.assert_allclose(
        destripe(DRIFTING[::-1, ::-1])[::-1, ::-1], destripe(DRIFTING), rtol=1e-4
    )


def test_both_kinds_go_and_the_option_leaves_gains_alone():
    seen = striped(shape=SHAPE).values + line_offsets(*SHAPE, 0.1)
    alone = rg.destripe(image(seen), detectors=10, transient=False)
    assert "relgain_transient" not in alone.attrs
    np.testing.assert_allclose(
        np.ptp((seen / alone.values).reshape(60, 10, -1), axis=(0, 2)), 0, atol=1e-6
    )
    assert fall(alone.values, destripe(seen, detectors=10)) > 2


@pytest.mark.parametrize("way", ["stored", "published"])
def test_stored_and_published_gains_get_the_stage_only_on_request(way):
    seen = image(striped(shape=SHAPE).values + line_offsets(*SHAPE, 0.3))
    options = (
        {"method": "published"}
        if way == "published"
        else {"coefficients": rg.fit_gains(seen, detectors=10)}
    )
    default, off, on = (
        rg.destripe(seen, detectors=10, transient=on, **options) for on in (None, False, True)
    )
    np.testing.assert_array_equal(default, off)
    assert fall(off.values, on.values) > 1.5


@pytest.mark.parametrize(
    "base", [CLEAN, CLEAN + line_offsets(*SHAPE, 0.05)], ids=["alone", "among stripes"]
)
def test_an_unstable_detector_is_mended(base):
    jumps = line_jumps(*SHAPE, 1.5)
    lines = jumps.any(axis=1)
    left = destripe(base + jumps) - CLEAN
    assert np.linalg.norm(left[lines]) < np.linalg.norm(jumps) / 2


def test_one_bad_line_goes_and_the_rest_stays():
    result = destripe(CLEAN + 2 * (ROW == 300).astype(np.float32))
    assert np.abs(result - CLEAN)[300].max() < 0.2
    np.testing.assert_array_equal(result[:295], CLEAN[:295])


def test_stripes_that_grow_with_the_radiance_spare_dark_pixels():
    exact = CLEAN * np.where(COLUMN % 200 < 60, 0.1, 1).astype(np.float32)
    seen = exact * (1 + line_offsets(*SHAPE, 0.005))
    assert cut(seen, destripe(seen), exact) > 2.5


SCENERY = {
    "contrail": (ROW == 300) & (COLUMN < 200),
    "wide contrail": (abs(ROW - 300) < 2) & (abs(COLUMN - 400) < 100),
    "shore": (ROW > 300) & (COLUMN >= 600),
    "half a row": (ROW > 300) & (COLUMN < 400),
    "a whole row": ROW > 300,
    "waves": np.sin(ROW / 5),
}


@pytest.mark.parametrize("contrast", [-0.3, 0.02, -0.003])
@pytest.mark.parametrize("shape", SCENERY.values(), ids=SCENERY)
def test_scenery_along_the_rows_stays(shape, contrast):
    scene = CLEAN * (1 + contrast * shape).astype(np.float32)
    np.testing.assert_allclose(destripe(scene), scene, rtol=1e-3)


@pytest.mark.parametrize(
    "name", ["contrail", "wide contrail", "shore", "half a row", "a whole row"]
)
def test_scenery_stays_among_stripes_too(name):
    scene = CLEAN - 4 * SCENERY[name].astype(np.float32)
    near = np.s_[295:306]
    assert np.abs(destripe(scene + line_offsets(*SHAPE, 0.08)) - scene)[near].max() < 0.4


def test_gaps_dead_lines_and_flat_regions_stay_as_they_are():
    seen = DRIFTING.copy()
    seen[200:340], seen[5::10], seen[400:, :160] = np.nan, 0, 0
    result = destripe(seen)
    np.testing.assert_array_equal(result[~(seen > 0)], seen[~(seen > 0)])
    assert fall(seen[seen > 0], result[seen > 0], exact=CLEAN[seen > 0]) > 2


def test_kelvin_is_corrected_as_radiance_and_none_becomes_nan():
    radiance = DRIFTING.copy()
    radiance[::3, 100] = 0.01
    kelvin = rg.destripe(image(to_kelvin(radiance).astype(np.float32), units="K", wavelength=10.5))
    np.testing.assert_allclose(to_radiance(kelvin), destripe(radiance), atol=1e-3)
    assert destripe(radiance).min() >= 0.0049


def test_tilted_lines_are_followed():
    seen = observe(truth(0, (900, 1600)), np.ones(112), ScanPattern(), top=3800, transient=0.3)
    assert fall(seen.image, destripe(seen.image, swaths=seen.swaths), exact=seen.truth) > 2


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        (DRIFTING[:, :20], "pixels long"),
        (np.where(ROW < 20, DRIFTING, np.nan), "usable pixels far apart"),
    ],
    ids=["narrow", "short"],
)
def test_too_little_to_fit_is_left_alone_with_a_reason(values, reason, caplog):
    with caplog.at_level(logging.WARNING, "satpy_relgain"):
        np.testing.assert_array_equal(destripe(values), values)
    assert reason in caplog.text


@pytest.mark.parametrize("period", [2, 10, 40, 97])
def test_a_period_is_found(period):
    seen = striped(period, shape=SHAPE)
    assert rg.fit_gains(seen).to_dataset().attrs["layout_size"] == period
    np.testing.assert_array_equal(rg.destripe(seen), rg.destripe(seen, detectors=period))


def test_a_strong_odd_even_pattern_does_not_hide_the_period():
    seen = striped(gains=random_gains(16, 0.002) * np.resize([1.004, 0.996], 16), shape=SHAPE)
    assert rg.fit_gains(seen).to_dataset().attrs["layout_size"] == 16


def test_without_a_period_the_user_is_told_what_to_pass(caplog):
    with pytest.raises(rg.RelgainError, match=r"No period.*--detectors N"):
        rg.fit_gains(image(DRIFTING))
    np.testing.assert_array_equal(destripe(DRIFTING, transient=False), DRIFTING)
    assert "--detectors N" in caplog.text


@pytest.mark.parametrize(
    ("area", "resolution"),
    [
        ("msg_seviri_fes_3km", 3000.403165817),
        ("himawari_ahi_fes_2km", 2000),
        ("goes_east_abi_f_2km", 2000),
    ],
)
def test_geostationary_grids_are_native_and_maps_are_not(area, resolution):
    native = image(DRIFTING, area=get_area_def(area)[1000:1600, 1000:1800], resolution=resolution)
    assert fall(DRIFTING, rg.destripe(native).values) > 2.35
    with pytest.raises(rg.RelgainError, match="already resampled"):
        rg.destripe(native.assign_attrs(area=get_area_def("euro4")[:600, :800]))


def test_fci_rows_are_never_taken_for_scan_lines():
    with pytest.raises(rg.RelgainError, match="no swath map"):
        rg.destripe(image(DRIFTING, sensor="fci"))


@pytest.mark.parametrize("seed", range(3))
def test_a_detector_that_jumps_in_every_scan_is_mended_as_well_with_its_period(seed):
    exact = truth(seed, (1000, 800))
    seen = exact + line_jumps(1000, 800, 1.5, every=20, seed=seed)
    unknown, known = (helpers.fall(seen, destripe(seen, detectors=rows), exact) for rows in (7, 20))
    assert known > 0.7 * unknown > 1.4
