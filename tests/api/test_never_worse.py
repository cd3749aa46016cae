"""Extreme pixels, and corrections that would harm a part of the data."""

from functools import cache

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pyresample import create_area_def

import satpy_relgain as rg
from satpy_relgain.simulate.fci_scan import ScanPattern, observe
from satpy_relgain.simulate.scenes import gain_error, line_offsets, random_gains
from satpy_relgain.simulate.spectra import landscape, shifted, spectral_error
from tests.helpers import (
    cube,
    cut,
    destripe,
    gains_of,
    image,
    striped,
    to_kelvin,
    to_radiance,
    truth,
)

SHAPE = (600, 800)
JUNK = st.sampled_from(
    [0.0, 1e-3, -5.0, 40.0, 300.0, -999.0, -1234.5, 65535.0, 1e9, 9.97e36, np.inf]
)
PLACES = st.sampled_from(["block", "rows", "columns", "scattered"])
SPREADS = st.sampled_from([0, 1e-4, 0.3])


def spoil(values, place, junk, spread, seed):
    """Write junk into 1 % of the pixels. Give the result, and the pixels that are spared."""
    rng, (height, width) = np.random.default_rng(seed), values.shape[-2:]
    hit = np.zeros((height, width), bool)
    rows, columns = {"rows": (0.01, 1), "columns": (1, 0.01)}.get(place, (0.1, 0.1))
    top, left = (
        int(rng.random() * (1 - share) * size) for share, size in ((rows, height), (columns, width))
    )
    hit[top : top + int(rows * height), left : left + int(columns * width)] = True
    hit = rng.random(hit.shape) < 0.01 if place == "scattered" else hit
    return np.where(hit, junk * (1 + spread * rng.standard_normal(values.shape)), values).astype(
        np.float32
    ), ~hit


@cache
def case(layout):
    exact = truth(0, SHAPE)
    if layout == "swaths":
        seen = observe(exact, random_gains(112, 0.005), ScanPattern(), top=3300)
        return seen.image, seen.truth, {"swaths": seen.swaths}
    if layout == "lines":
        return exact + line_offsets(*SHAPE, 0.3), exact, {}
    return (
        (exact * random_gains(800) if layout == "x" else striped(shape=SHAPE).values),
        exact,
        {"detectors": layout},
    )


@cache
def usual_error(layout):
    seen, exact, options = case(layout)
    return gain_error(rg.destripe(image(seen), **options), exact)


@settings(max_examples=24)
@given(st.sampled_from([10, "x", "swaths", "lines"]), PLACES, JUNK, SPREADS, st.integers(0, 99))
@pytest.mark.filterwarnings("ignore")
def test_whatever_is_written_into_a_hundredth_of_an_image(layout, place, junk, spread, seed):
    assume((layout, place) != ("x", "scattered"))  # the next test
    check_junk(layout, place, junk, spread, seed)


@pytest.mark.xfail(strict=True, reason="scattered junk makes a pushbroom's gains less exact")
@pytest.mark.filterwarnings("ignore")
def test_scattered_zeros_in_a_pushbrooms_image():
    check_junk("x", "scattered", 0.0, 0, seed=0)


def check_junk(layout, place, junk, spread, seed):
    seen, exact, options = case(layout)
    spoilt, spared = spoil(seen, place, junk, spread, seed)
    error = gain_error(rg.destripe(image(spoilt), **options).values[spared], exact[spared])
    assert error < 1.5 * usual_error(layout) + 0.05 * gain_error(seen, exact)


@cache
def spectra(first_side=0):
    exact = landscape(30, (200, 120)).astype(np.float32)
    return shifted(
        exact, (np.arange(200)[:, None] + first_side) % 2, np.array([0.05, -0.05])
    ).astype(np.float32), exact


@given(PLACES, JUNK, SPREADS, st.integers(0, 99))
@pytest.mark.filterwarnings("ignore")
def test_whatever_is_written_into_a_hundredth_of_a_cube(place, junk, spread, seed):
    seen, exact = spectra()
    spoilt, spared = spoil(seen, place, junk, spread, seed)
    result = rg.harmonize(cube(spoilt), detectors=2).values
    assert spectral_error(result[:, spared], exact[:, spared]) < spectral_error(seen, exact) / 8


@pytest.mark.parametrize("fill", [-999.0, 0.0, 65535.0, -1234.5])
def test_undeclared_fill_values_stay(fill):
    for values, correct, detectors in (
        (striped().values, rg.destripe, 10),
        (spectra()[0], rg.harmonize, 2),
    ):
        spoilt, spared = spoil(values, "block", fill, 0, 0)
        result = correct((image if values.ndim == 2 else cube)(spoilt), detectors=detectors).values
        assert (result[..., ~spared] == np.float32(fill)).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_cold_cloud_at_3_8_micrometres(seed):
    seen, exact, options = case("swaths")
    radiance = seen / 200
    radiance[200:260, 300:500] = 2e-4 * np.random.default_rng(seed).integers(-2, 8, (60, 200))
    with np.errstate(all="ignore"):
        kelvin = (
            to_kelvin(radiance, 3.8) - 0.3
        )  # as FCI's band correction, which takes no radiance below 0 K
    result = rg.destripe(
        image(kelvin.astype(np.float32), units="K", wavelength=3.8), **options
    ).values
    assert gain_error(to_radiance(result[300:] + 0.3, 3.8), exact[300:]) < 1.3 * usual_error(
        "swaths"
    )
    np.testing.assert_array_equal(result[kelvin < 0], kelvin[kelvin < 0].astype(np.float32))


def test_saturated_pixels_stay_at_their_ceiling():
    seen = np.minimum(striped().values, np.quantile(truth(), 0.98), dtype=np.float32)
    result = rg.destripe(image(seen).chunk(130), detectors=10).values
    assert (result[seen == seen.max()] == seen.max()).all()
    assert cut(seen[seen < 80], result[seen < 80], truth()[seen < 80]) > 10


def test_mirror_sides_may_differ_along_the_scan():
    exact = truth(0, SHAPE)
    seen = exact * (1 + np.resize(np.repeat([1, -1], 10), 600)[:, None] * np.linspace(0, 0.03, 800))
    result = rg.destripe(image(seen), detectors=10, mirror_sides=2, transient=False).values
    assert cut(seen, result, exact) > 15
    assert cut(seen[:, :100], result[:, :100], exact[:, :100]) > 3


@pytest.mark.parametrize("clean", [np.s_[420:], np.s_[:, :260]], ids=["scans", "columns"])
def test_stored_gains_are_held_back_only_where_they_add_stripes(clean):
    seen = striped(shape=SHAPE)
    stored = rg.fit_gains(seen, detectors=10)
    seen[clean] = truth(0, SHAPE)[clean]
    with pytest.warns(UserWarning, match="would add stripes.*held back"):
        result = rg.destripe(seen, coefficients=stored).values
    assert cut(seen[:380, 400:], result[:380, 400:], truth(0, SHAPE)[:380, 400:]) > 20
    assert gain_error(result[clean], seen[clean]) < 0.0006


def test_stored_matrices_find_the_side_on_which_a_cube_starts():
    stored = rg.fit_srf(cube(spectra()[0]), detectors=2)
    seen, exact = spectra(first_side=1)
    assert (
        spectral_error(rg.harmonize(cube(seen), coefficients=stored), exact)
        < spectral_error(seen, exact) / 8
    )
    with pytest.warns(UserWarning, match="would add stripes"):
        np.testing.assert_array_equal(rg.harmonize(cube(exact), coefficients=stored), exact)


def test_a_column_that_is_far_off_is_mended():
    gains = random_gains(400, 0.01)
    gains[100] = 0.6
    result = rg.destripe(image(truth() * gains), detectors="x").values
    assert abs(np.mean(result / truth(), axis=0)[100] - 1) < 0.04
    assert gain_error(np.delete(result, 100, 1), np.delete(truth(), 100, 1)) < 0.005


def test_offsets_that_stay_over_dark_water_are_named(caplog):
    gains, offsets = random_gains(400, 0.01), np.random.default_rng(1).normal(0, 0.1, 400)
    stored = rg.fit_gains(image(truth() * gains + offsets), detectors="x", offset=False)
    rg.destripe(image(truth(1) / 10 * gains + offsets), coefficients=stored).compute()
    assert "Stripes stay" in caplog.text


def test_ids_for_each_pixel_hold_on_a_map_grid():
    row, column = np.indices((600, 400))
    ids = (column + row // 5) // 110
    seen = image(
        truth() * (1 + 0.06 * (-1) ** ids),
        area=create_area_def("utm", 32631, shape=(600, 400), area_extent=(0, 0, 4, 6)),
    )
    assert cut(seen, rg.destripe(seen, detectors=ids), truth()) > 2


def test_mirror_sides_count_with_ids():
    ids = (np.arange(600) + 3) % 10
    seen = image(truth() * random_gains(20)[(np.arange(600) + 3) % 20, None])
    stored = rg.fit_gains(seen, detectors=ids, mirror_sides=2)
    np.testing.assert_allclose(gains_of(stored), random_gains(20), atol=5e-4)
    assert (
        cut(
            seen[10:], rg.destripe(seen[10:], detectors=ids[10:], coefficients=stored), truth()[10:]
        )
        > 10
    )


def test_corrected_data_are_not_fitted():
    with pytest.raises(rg.RelgainError, match="corrected already"):
        rg.fit_gains(rg.destripe(striped(), detectors=10), detectors=10)


def test_fits_of_other_swath_widths_are_not_merged():
    scans = (
        observe(truth(), random_gains(56), ScanPattern(spacing=n, span=1.25 * n), top=3000)
        for n in (40, 80)
    )
    narrow, wide = (rg.fit_gains(image(seen.image), swaths=seen.swaths) for seen in scans)
    with pytest.raises(rg.RelgainError, match="rows wide"):
        narrow.merge(wide)


def test_published_fits_of_shifted_crops_merge():
    data = cube(spectra()[0]).assign_coords(y=np.arange(200.0))
    first, even, odd = (
        rg.fit_srf(data[:, rows], detectors=2, method="published", window=5)
        for rows in np.s_[:100, 100:198, 101:199]
    )
    kernels = [first.merge(other).to_dataset()["kernel"].values for other in (even, odd)]
    assert np.abs(kernels[0] - kernels[1]).max() < np.abs(kernels[0] - kernels[1][::-1]).max() / 2


@pytest.mark.parametrize("rows_per_scan", [2, 10, 16])
@pytest.mark.parametrize("seed", range(5))
def test_granules_that_start_on_the_same_side_meet_at_the_right_scan(rows_per_scan, seed):
    rng = np.random.default_rng(seed)
    rows = rows_per_scan * rng.choice([29, 31, 37])
    detectors = random_gains(16, seed=seed)[:rows_per_scan]
    sides = np.resize(np.r_[detectors * 1.02, detectors * 0.98], rows)[:, None]
    exact = np.r_[truth(seed % 2)[:rows], truth(seed % 2)[::-1][seed:][:rows]]
    result = destripe(exact * np.r_[sides, sides], detectors=rows_per_scan, mirror_sides=2)
    by_scan = (result / exact).reshape(2 * rows // rows_per_scan, -1).mean(axis=1)
    assert np.abs(by_scan - 1).max() < 0.01


@pytest.mark.parametrize("seed", range(12))
def test_a_pushbroom_fit_on_bright_scenes_invents_no_offsets(seed):
    limb = 1 - 0.3 * np.linspace(-0.3, 1, 200) ** 2
    gains = 1 + 0.02 * np.random.default_rng(seed).standard_normal(200)
    scenes = [image((80 + truth(number, (300, 200))) * limb * gains) for number in range(4)]
    fitted = rg.fit_gains(scenes, detectors="x", offset=True)
    assert not fitted.to_dataset()["offset"].any()
