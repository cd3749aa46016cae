"""``harmonize`` and ``fit_srf`` on arrays."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from pyresample.test.utils import assert_maximum_dask_computes
from scipy.linalg import sqrtm

import satpy_relgain as rg
from satpy_relgain.simulate.spectra import landscape, shifted, spectral_error
from tests.helpers import cube

TRUTH = landscape(36, (128, 80))
SIDES, SHIFTS = np.arange(128)[:, None] % 2, np.array([0.05, -0.05])
WAVELENGTHS = 400 + 5.0 * np.arange(36)
OBSERVED = cube(shifted(TRUTH, SIDES, SHIFTS), units="W").assign_coords(
    wavelength=("bands", WAVELENGTHS)
)


def cut(before, after, exact=TRUTH):
    return spectral_error(before, exact) / spectral_error(after, exact)


@pytest.fixture(scope="module")
def fitted():
    return rg.fit_srf(OBSERVED, detectors=2)


def test_it_is_lazy_and_keeps_dtype_metadata_and_input():
    original = OBSERVED.copy(deep=True)
    with assert_maximum_dask_computes(0):
        result = rg.harmonize(OBSERVED.chunk(bands=5, y=50, x=33), detectors=2)
    assert result.values.dtype == np.float32
    assert result.attrs["units"] == "W"
    assert result.attrs["relgain_corrected"] == "spectral response"
    assert cut(OBSERVED, result) > 8
    np.testing.assert_allclose(result, rg.harmonize(OBSERVED, detectors=2), rtol=1e-6)
    np.testing.assert_array_equal(rg.harmonize(result, detectors=2), result)
    xr.testing.assert_identical(OBSERVED, original)


def test_bands_may_be_the_last_dimension(fitted):
    result = rg.harmonize(OBSERVED.transpose("y", "x", "bands"), coefficients=fitted)
    xr.testing.assert_identical(
        result, rg.harmonize(OBSERVED, coefficients=fitted).transpose("y", "x", "bands")
    )


@pytest.mark.parametrize("layout", ["x", "map", "period"])
def test_many_spectrometers(layout):
    ids = {
        "x": np.arange(80)[None],
        "map": (np.arange(80) + np.arange(128)[:, None] // 50) // 2,
        "period": np.arange(128)[:, None] % 10,
    }[layout]
    shifts = np.random.default_rng(0).normal(0, 0.05, ids.max() + 1)
    data = cube(shifted(TRUTH, ids, shifts - shifts.mean()))
    assert (
        cut(data, rg.harmonize(data, detectors={"x": "x", "map": ids, "period": 10}[layout])) > 1.8
    )


def test_the_implied_shift_and_the_checks_are_reported(fitted):
    result = fitted.to_dataset()
    np.testing.assert_allclose(result["shift"].median("output_band"), SHIFTS, atol=0.01)
    assert 0 < result.attrs["check_dispersion"] < 1e-3
    assert 0 < result.attrs["check_split_half"] < 1e-3
    assert 0 < result.attrs["check_residual"] < 0.1


def test_a_wider_response_shows_as_a_change_of_width():
    smoothed = TRUTH.copy()
    smoothed[1:-1, ::2] += 0.05 * np.diff(TRUTH[:, ::2], 2, axis=0)
    width = (
        rg.fit_srf(cube(smoothed), detectors=2).to_dataset()["width_change"].median("output_band")
    )
    assert float(width[0] - width[1]) == pytest.approx(0.1, abs=0.03)


def test_held_out_data_choose_the_form():
    rough = 1 + 0.01 * np.random.default_rng(0).normal(size=(36, 1, 1)) * (2 * SIDES - 1)
    wandering = shifted(TRUTH, SIDES, 2 * SHIFTS[:, None] * np.sin(np.arange(36) / 2))
    ghost = TRUTH + 0.03 * (2 * SIDES - 1) * (TRUTH[::-1] - TRUTH)
    forms = [
        rg.fit_srf(cube(v), detectors=2).to_dataset().attrs["form"]
        for v in (TRUTH, TRUTH * rough, OBSERVED.values, wandering, ghost)
    ]
    assert forms[:3] == ["nothing", "gain", "kernel"]
    assert set(forms[3:]) <= {"sliding", "full"}
    for values in (wandering, ghost):
        assert cut(values, rg.harmonize(cube(values), detectors=2)) > 2


@pytest.mark.parametrize("detectors", [2, 7, "x"])
def test_a_clean_cube_is_left_alone(detectors):
    np.testing.assert_array_equal(rg.harmonize(cube(TRUTH), detectors=detectors), TRUTH)


def test_missing_values_blank_nothing_else():
    holed = OBSERVED.copy(deep=True)
    holed.values[np.random.default_rng(0).random(holed.shape) < 0.005] = np.nan
    holed[20], holed[:, 40:44] = np.nan, np.nan
    result = rg.harmonize(holed, detectors=2)
    np.testing.assert_array_equal(np.isnan(result), np.isnan(holed))
    assert cut(holed, result) > 3


def test_no_kernel_reaches_across_a_gap():
    kept = np.r_[0:15, 21:36]
    data = OBSERVED[kept]
    fit = rg.fit_srf(data, detectors=2, window=7)
    changed = data.copy(deep=True)
    changed[15:] *= 2
    results = [rg.harmonize(values, coefficients=fit).values for values in (data, changed)]
    np.testing.assert_array_equal(results[0][:15], results[1][:15])
    assert cut(data, results[0], TRUTH[kept]) > 4


def printed_ii_b3(x, y):
    guess = y @ x.T @ np.linalg.inv(x @ x.T)
    return np.linalg.inv(sqrtm(guess @ x @ y.T @ np.linalg.inv(y @ y.T))) @ guess


def test_published_is_equation_iv_a2():
    data = landscape(6, (90, 80), noise=0.01).astype(float)
    sets = [data[:, own::3].reshape(6, -1) for own in range(3)]
    result = rg.harmonize(cube(data), detectors=3, method="published").values
    for own, spectra in enumerate(sets):
        matrix = np.mean(
            [printed_ii_b3(spectra, other) for other in sets if other is not spectra], axis=0
        )
        np.testing.assert_allclose(result[:, own::3].reshape(6, -1), matrix @ spectra, rtol=1e-9)


@pytest.mark.parametrize(
    "options", [{}, {"method": "published"}, {"method": "published", "window": 5}]
)
def test_fits_are_saved_merged_and_continued(options, tmp_path):
    other = OBSERVED.copy(data=shifted(landscape(36, (128, 80), seed=1), SIDES, SHIFTS))
    rg.fit_srf(OBSERVED, detectors=2, **options).save(tmp_path / "a.nc")
    merged = rg.load_coefficients(tmp_path / "a.nc").merge(
        rg.fit_srf(other, detectors=2, **options)
    )
    merged.save(tmp_path / "b.nc")
    together = rg.fit_srf([OBSERVED, other], detectors=2, **options)
    expected = rg.harmonize(other, coefficients=together)
    assert not np.array_equal(expected, other)
    np.testing.assert_allclose(
        rg.harmonize(other, coefficients=tmp_path / "b.nc"), expected, rtol=1e-6
    )


def test_stored_matrices_follow_a_crop_with_coordinates():
    data = OBSERVED.assign_coords(y=np.arange(128))
    fit = rg.fit_srf([data[:, :64], data[:, 65:]], detectors=2)
    assert cut(data[:, 3:], rg.harmonize(data[:, 3:], coefficients=fit), TRUTH[:, 3:]) > 8


@pytest.mark.parametrize("coarser", [False, True])
def test_one_instrument_is_made_like_another(coarser, tmp_path):
    own = OBSERVED.copy(data=shifted(TRUTH, SIDES * 0, np.array([0.2])))
    reference = OBSERVED.copy(data=TRUTH)
    reference = reference.coarsen(bands=3).mean() if coarser else reference
    rg.fit_srf(own[:, :64], reference=reference[:, :64]).save(tmp_path / "pair.nc")
    result = rg.harmonize(own[:, 64:], coefficients=tmp_path / "pair.nc")
    np.testing.assert_array_equal(result["wavelength"], reference["wavelength"])
    assert spectral_error(result, reference[:, 64:].values) < spectral_error(own, TRUTH) / 20


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data[::-1], "band order differs"),
        (lambda data: data.assign_coords(wavelength=data.wavelength + 2), "other wavelengths"),
        (lambda data: data[:20], "36 bands, and the data have 20"),
        (lambda data: data.assign_attrs(units="%"), "fitted in 'W'"),
        (lambda data: data.assign_attrs(units="K"), "kelvin"),
        (lambda data: data[0], "use destripe"),
    ],
)
def test_other_data_than_the_fits_are_refused(fitted, change, message):
    with pytest.raises(rg.RelgainError, match=message):
        rg.harmonize(change(OBSERVED), coefficients=fitted)


@pytest.mark.parametrize("method", ["neighbours", "published"])
@pytest.mark.parametrize(
    ("values", "message"),
    [
        (TRUTH[:, :3, :3], "too few"),
        (np.nan * TRUTH, "too few"),
        (np.ones_like(TRUTH), "too uniform"),
        (TRUTH[:, :0], "empty"),
    ],
)
def test_an_unusable_cube_comes_back_unchanged_with_a_reason(values, message, method, caplog):
    np.testing.assert_array_equal(rg.harmonize(cube(values), detectors=2, method=method), values)
    assert message in caplog.text


def test_a_residual_over_ten_percent_stops_the_correction(caplog):
    noise = np.random.default_rng(0).normal(size=TRUTH.shape)
    np.testing.assert_array_equal(rg.harmonize(cube(noise), detectors=2), noise)
    assert "over the limit of 10%" in caplog.text


@pytest.mark.parametrize("options", [{"method": "published"}, {"window": 2001}])
def test_sums_beyond_the_limit_are_refused_at_once(options):
    with pytest.raises(rg.RelgainError, match="over the limit"):
        rg.harmonize(cube(da.ones((3000, 100, 5000), dtype="f4")), detectors="x", **options)
