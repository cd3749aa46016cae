"""``destripe`` on arrays."""

import logging

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from pyresample import create_area_def
from pyresample.test.utils import assert_maximum_dask_computes

import satpy_relgain as rg
from satpy_relgain.simulate.scenes import gain_error, random_gains
from tests.helpers import cut, image, striped, to_kelvin, to_radiance, truth

ROWS = np.arange(600) % 10
LAYOUTS = {
    "period": 10,
    "ids per row": ROWS * 7 + 3,
    "ids as a list": ROWS.tolist(),
    "ids per pixel": np.broadcast_to(ROWS[:, None], (600, 400)),
    "lazy ids": image(
        da.from_array(np.broadcast_to(ROWS[:, None], (600, 400)).astype(float), chunks=150)
    ),
}


@pytest.mark.parametrize("detectors", LAYOUTS.values(), ids=LAYOUTS)
def test_every_way_to_name_row_detectors_removes_the_stripes(detectors):
    data = striped().chunk(130)
    with assert_maximum_dask_computes(0):
        result = rg.destripe(data, detectors=detectors)
    assert result.chunks == data.chunks
    assert cut(data, result, truth()) > 30


def test_rows_per_scan_is_the_default_layout():
    np.testing.assert_array_equal(
        rg.destripe(striped(rows_per_scan=10)), rg.destripe(striped(), detectors=10)
    )


@pytest.mark.parametrize(
    "detectors", ["x", np.broadcast_to(np.arange(400), (600, 400))], ids=["x", "map"]
)
def test_a_pushbroom_is_corrected_but_keeps_its_limb_brightening(detectors):
    exact = truth() * (1 + 0.2 * np.linspace(-1, 1, 400) ** 2)
    data = image(exact * random_gains(400))
    assert cut(data, rg.destripe(data, detectors=detectors), exact) > 2


def test_ids_may_change_along_a_row():
    ids = (np.arange(600)[:, None] + np.arange(400) // 37) % 12
    data = image(truth() * random_gains(12)[ids])
    assert cut(data, rg.destripe(data, detectors=ids), truth()) > 20


def test_metadata_dtype_mask_and_input_are_kept():
    data = (
        striped(name="C09", units="W", extra={"a": 1})
        .assign_coords(y=np.arange(600.0), time=5)
        .rename("n")
    )
    data[100:140, 30:200] = np.nan
    original = data.copy(deep=True)
    result = rg.destripe(data, detectors=10)
    assert isinstance(result.data, da.Array)
    assert result.dtype == result.values.dtype == np.float32
    np.testing.assert_array_equal(np.isnan(result), np.isnan(data))
    assert result.attrs == {
        **data.attrs,
        "relgain_corrected": "gains",
        "relgain_coefficients": "neighbours, fitted on the scene",
        "relgain_transient": "fitted on the scene",
    }
    xr.testing.assert_identical(result.coords.to_dataset(), data.coords.to_dataset())
    xr.testing.assert_identical(data, original)
    assert result.values.mean(where=~np.isnan(data.values), dtype=float) == pytest.approx(
        float(data.astype(float).mean()), rel=2e-5
    )


def test_dimensions_may_be_swapped_or_named_otherwise():
    expected = rg.destripe(striped(), detectors=10)
    xr.testing.assert_identical(rg.destripe(striped().T, detectors=10), expected.T)
    np.testing.assert_array_equal(
        rg.destripe(striped().rename(y="line").T, detectors=10), expected.T
    )
    np.testing.assert_array_equal(
        rg.destripe(striped().rename(y="line", x="sample"), detectors=10), expected
    )


def test_integers_keep_their_dtype_and_fill_value():
    data = (striped() * 300).round().astype(np.uint16).assign_attrs(_FillValue=65535)
    data[:50, :50] = 65535
    result = rg.destripe(data, detectors=10).values
    assert result.dtype == np.uint16
    assert (result[:50, :50] == 65535).all()
    assert cut(data[50:], result[50:], truth()[50:]) > 20


@pytest.mark.parametrize("wavelength", [(9.8, 10.5, 11.2), 10.5, "10.5 µm (9.8-11.2 µm)"])
def test_kelvin_goes_through_plancks_law(wavelength):
    kelvin = image(to_kelvin(striped().values).astype(np.float32), units="K", wavelength=wavelength)
    result = rg.destripe(kelvin, detectors=10)
    assert result.dtype == np.float32
    np.testing.assert_allclose(to_radiance(result), rg.destripe(striped(), detectors=10), rtol=1e-5)


def test_an_offset_makes_no_new_nan_in_very_cold_pixels():
    radiance = striped().values + np.resize([1.0, -1.0], 600)[:, None]
    kelvin = image(to_kelvin(radiance), units="K", wavelength=10.5)
    kelvin[:, 5] = 100
    assert np.isfinite(rg.destripe(kelvin, detectors=10, offset=True)).all()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("detectors", [2, 10, 40, "x"])
def test_a_clean_scene_is_left_alone(seed, detectors):
    assert gain_error(rg.destripe(image(truth(seed)), detectors=detectors), truth(seed)) < 1e-4


def test_corrected_data_are_not_corrected_again():
    marked = striped(relgain_corrected="gains")
    np.testing.assert_array_equal(rg.destripe(marked, detectors=10), marked)


@pytest.mark.parametrize("detectors", [2, 7, "x"])
def test_published_is_equation_iv_b2(detectors):
    values = truth().astype(float) * np.resize(random_gains(7), 600)[:, None]
    values[::13, ::5] = np.nan
    ids = np.broadcast_to(
        np.arange(400) if detectors == "x" else (np.arange(600) % detectors)[:, None], values.shape
    )
    variance = np.array([np.nanmean(values[ids == i] ** 2) for i in range(ids.max() + 1)])
    factors = np.array(
        [np.sqrt(np.delete(variance, i) / own).mean() for i, own in enumerate(variance)]
    )
    result = rg.destripe(image(values).chunk(170), detectors=detectors, method="published")
    np.testing.assert_allclose(result, values * factors[ids], rtol=1e-9)


@pytest.mark.parametrize("kind", ["missing", "zero", "stuck", "noise"])
def test_dead_detectors_stay_as_they_are_and_do_not_disturb_the_others(kind):
    data, dead = striped(), np.isin(ROWS, (2, 3, 7))
    noise = np.random.default_rng(0).normal(70, 0.05, (dead.sum(), 400))
    data[dead] = {"missing": np.nan, "zero": 0, "stuck": 75, "noise": noise}[kind]
    result = rg.destripe(data, detectors=10).values
    np.testing.assert_array_equal(result[dead], data[dead])
    assert cut(data[~dead], result[~dead], truth()[~dead]) > 20
    assert np.flatnonzero(rg.fit_gains(data, detectors=10).to_dataset()["dead"]).tolist() == [
        2,
        3,
        7,
    ]


def test_saturation_and_fires_do_not_steer_the_fit():
    values = striped().values.copy()
    values[:400, :200] = 120
    values[ROWS == 4, 300::17] *= 30
    gains = rg.fit_gains(image(values), detectors=10).to_dataset()["gain"]
    np.testing.assert_allclose(gains, random_gains(10), atol=5e-4)


def test_offsets_beat_gains_alone_and_moment_matching():
    exact = truth() - 20
    data = image(
        exact * random_gains(10)[ROWS, None]
        + np.random.default_rng(5).normal(0, 0.3, 10)[ROWS, None]
    )
    scans = data.values.reshape(60, 10, 400)
    matched = (scans - scans.mean((0, 2), keepdims=True)) / scans.std(
        (0, 2), keepdims=True
    ) * scans.std() + scans.mean()
    with_offset, without = (
        rg.destripe(data, detectors=10, offset=offset).values for offset in (True, False)
    )
    errors = [
        np.std(result - exact) for result in (with_offset, without, matched.reshape(600, 400))
    ]
    assert errors[0] < min(errors[1:]) / 1.5


def test_offsets_are_shrunk_away_where_there_are_none():
    assert not rg.fit_gains(striped(), detectors=10, offset=True).to_dataset()["offset"].any()


UNUSABLE = {
    "empty": np.zeros((0, 0), np.float32),
    "no columns": np.zeros((50, 0), np.float32),
    "all missing": np.full((100, 100), np.nan),
    "zero": np.zeros((100, 100)),
    "constant": np.full((100, 100), 7.0),
    "one pixel": np.ones((1, 1)),
    "tiny": np.random.default_rng(0).uniform(1, 2, (12, 9)),
    "pure noise": np.random.default_rng(0).normal(size=(300, 300)),
}


@pytest.mark.parametrize("values", UNUSABLE.values(), ids=UNUSABLE)
@pytest.mark.parametrize("layout", ["period", "x", "swaths"])
def test_an_unusable_scene_comes_back_unchanged_with_a_reason(values, layout, caplog):
    options = {
        "period": {"detectors": 10},
        "x": {"detectors": "x"},
        "swaths": {"swaths": np.indices(values.shape)[0] // 20},
    }
    with caplog.at_level(logging.WARNING, "satpy_relgain"):
        np.testing.assert_array_equal(rg.destripe(image(values), **options[layout]), values)
    assert "left as it is" in caplog.text


MAP = create_area_def("map", 4326, shape=(600, 400), area_extent=(0, 0, 4, 6))


@pytest.mark.parametrize(
    ("attrs", "options", "message"),
    [
        ({"calibration": "counts"}, {"detectors": 10}, "counts.*Load them as radiance"),
        ({"units": "degrees_C"}, {"detectors": 10}, "not linear"),
        ({"units": "degK", "wavelength": "long"}, {"detectors": 10}, "wavelength.*Set it"),
        ({"area": MAP, "rows_per_scan": 10}, {}, "already resampled.*delay_composites"),
        (
            {"sensor": "fci", "resolution": 3000},
            {"swaths": np.zeros((600, 400))},
            "African 3 km.*FDHSI",
        ),
        ({"area": MAP}, {}, "already resampled"),
        ({}, {"transient": "maybe"}, "transient='maybe' is not known"),
        ({}, {"detectors": "y"}, "rows per scan"),
        ({}, {"detectors": 0}, "rows per scan"),
        ({}, {"detectors": 10**9}, "over the limit"),
        ({}, {"detectors": np.arange(7)}, r"\(7,\).*\(600, 400\)"),
        ({}, {"detectors": np.full(600, 0.5)}, "whole numbers"),
        ({}, {"swaths": np.zeros((300, 200))}, r"\(300, 200\).*\(600, 400\).*same resolution"),
        ({}, {"detectors": 10, "swaths": np.zeros((600, 400))}, "Both"),
        ({}, {"detectors": 10, "method": "neighbors"}, "Did you mean 'neighbours'"),
        ({}, {"detectors": 10, "method": "published", "offset": True}, "no offsets"),
    ],
)
def test_bad_input_is_refused_with_cause_and_cure(attrs, options, message):
    with pytest.raises(rg.RelgainError, match=message):
        rg.destripe(striped(**attrs), **options)
