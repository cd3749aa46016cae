"""A cube's dimensions are recognised, and its matrices are given in an instrument's own terms."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import satpy_relgain as rg
from satpy_relgain.pipeline.cubes import harmonization
from satpy_relgain.simulate.spectra import landscape, observed, shifted
from satpy_relgain.srf import sums
from tests.cube_files import BANDS, COLUMNS, NM, STEP, spectra
from tests.helpers import cube

WAVELENGTH = {"wavelength": ("bands", NM, {"units": "nm"})}


@pytest.fixture(scope="module")
def fitted():
    return rg.fit_srf(cube(spectra()).assign_coords(WAVELENGTH), detectors="x")


@pytest.mark.parametrize(
    "names",
    [
        ("wavelengths", "downtrack", "crosstrack"),
        ("spectral_channel", "scanline", "ground_pixel"),
        ("wavelength_3d", "number_of_lines", "pixels_per_line"),
        ("bands_vnir", "y", "x"),
        ("k", "lines", "samples"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_usual_names_serve_in_any_order_and_with_axes_of_length_one(fitted, names):
    given = xr.DataArray(spectra(), dims=names).expand_dims("time")
    given = given.transpose(*np.random.default_rng(len(names[0])).permutation(given.dims).tolist())
    result = rg.harmonize(given, coefficients=fitted)
    assert result.dims == given.dims
    expected = rg.harmonize(cube(spectra()), coefficients=fitted)
    np.testing.assert_allclose(result.isel(time=0).transpose(*names), expected, rtol=1e-12)


def test_no_dimension_is_guessed_in_silence():
    unclear = xr.DataArray(spectra().T, dims=("a", "b", "c"))
    with pytest.raises(rg.RelgainError, match=r"unclear which .* rename"):
        rg.harmonize(unclear, detectors="x")
    with pytest.warns(UserWarning, match=r"\('a', 'b'\) are taken to be \('y', 'x'\)"):
        rg.harmonize(unclear.assign_coords(c=("c", NM, {"units": "nm"})), detectors="x")
    with pytest.warns(UserWarning, match="are taken to be"):
        rg.harmonize(xr.DataArray(spectra()), detectors="x")


def test_a_large_cube_may_be_sliced_stacked_or_held(fitted, monkeypatch, tmp_path):
    expected = rg.harmonize(cube(spectra()), coefficients=fitted).values
    monkeypatch.setattr(harmonization, "_MOST_HELD", 0)
    cube(spectra()).to_netcdf(tmp_path / "cube.nc", engine="h5netcdf")
    with xr.open_dataarray(tmp_path / "cube.nc", engine="h5netcdf", chunks={"y": 20}) as read:
        padded = da.pad(read.data, 2)[2:-2, 2:-2, 2:-2]
        for data in (read.data, padded, da.stack(list(read.data)), read.data.persist()):
            np.testing.assert_allclose(rg.harmonize(cube(data), coefficients=fitted), expected)


@pytest.mark.parametrize("part", ["shift", "gain"])
def test_a_pushbrooms_response_is_as_sure_as_it_says(part):
    ratios = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        shifts = rng.normal(0, 0.03, COLUMNS) * (part == "shift")
        gains = rng.normal(1, 0.01 * (part == "gain"), (COLUMNS, BANDS))
        ground = landscape(BANDS, (96, COLUMNS), seed, noise=0)
        seen = observed(ground, np.arange(COLUMNS), shifts) * gains.T[:, None]
        seen = cube(seen + rng.normal(0, 0.002, seen.shape)).assign_coords(WAVELENGTH)
        response = rg.fit_srf(seen, detectors="x").spectral_response()
        true = (
            STEP * (shifts - shifts.mean())[:, None] if part == "shift" else gains / gains.mean(0)
        )
        ratios.append(
            np.mean((response[part] - true) ** 2) / np.mean(response[f"{part}_uncertainty"] ** 2)
        )
    assert 1 / 1.5 < np.sqrt(np.mean(ratios)) < 1.5


def test_mirror_sides_have_their_shift_in_nm():
    seen = shifted(
        landscape(BANDS, (128, 80)), np.arange(128)[:, None] % 2, np.array([0.05, -0.05])
    )
    response = rg.fit_srf(cube(seen).assign_coords(WAVELENGTH), detectors=2).spectral_response()
    error = np.sqrt(np.mean((response["shift"] - [[0.05 * STEP], [-0.05 * STEP]]) ** 2))
    assert 1 / 1.5 < error / response["shift_uncertainty"].median() < 1.5
    assert error < 0.01 * STEP
    assert response["shift"].attrs["units"] == "nm"


def test_the_dense_matrices_are_what_is_applied(fitted):
    matrices = fitted.matrices()
    np.testing.assert_array_equal(matrices["output_wavelength"], NM)
    expected = rg.harmonize(cube(spectra()), coefficients=fitted)
    np.testing.assert_allclose(np.einsum("xob,byx->oyx", matrices, spectra()), expected, rtol=1e-9)


def tables(bands, samples):
    own = landscape(bands, (samples, 1), noise=1e-4)
    other = shifted(own, np.zeros(1, int), np.array([0.2]))
    return (xr.DataArray(one[..., 0], dims=("bands", "samples")) for one in (own, other))


def test_a_full_matrix_is_drawn_as_a_picture():
    own, other = tables(20, 400)
    (picture,) = rg.fit_srf(own, reference=other, method="published").plot().axes[0].images
    assert picture.get_array().shape == (20, 20)


def test_few_wide_spectra_give_the_matrix_that_their_sums_would(monkeypatch, tmp_path):
    own, other = tables(60, 25)
    expected = rg.fit_srf(own, reference=other).matrices()
    monkeypatch.setattr(sums, "_WIDE", 0)
    rg.fit_srf(own, reference=other).save(tmp_path / "few.nc")
    few = rg.load_coefficients(tmp_path / "few.nc")
    assert "product_sums" not in few.to_dataset()
    np.testing.assert_allclose(few.matrices(), expected, atol=1e-4)
    assert "product_sums" in few.merge(few, few).to_dataset()


def test_no_window_is_advised_between_different_bands():
    own, other = tables(60, 25)
    with pytest.raises(rg.RelgainError, match="bring both to the same bands"):
        rg.fit_srf(own[::2], reference=other, window=5).to_dataset()
