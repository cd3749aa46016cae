"""Planck's law and the correction of single pixels, against SI constants and plain arithmetic."""

import numpy as np
import pytest
from scipy.constants import c, h, k

from satpy_relgain.core.radiometry import (
    Radiometry,
    central_wavelength,
    kelvin_per_radiance,
    planck_radiance,
)

KELVIN = np.linspace(170, 340, 35)


def radiance_of(kelvin, wavenumber):
    per_metre = 100 * wavenumber
    return 1e5 * 2 * h * c**2 * per_metre**3 / np.expm1(h * c * per_metre / (k * kelvin))


def kelvin_of(radiance, wavenumber):
    per_metre = 100 * wavenumber
    return h * c * per_metre / k / np.log1p(1e5 * 2 * h * c**2 * per_metre**3 / radiance)


def test_radiance_and_its_slope_follow_from_the_si_constants():
    radiance = radiance_of(KELVIN, 950.0)
    np.testing.assert_allclose(planck_radiance(KELVIN, 950.0), radiance, rtol=1e-8)
    slope = 2e-3 / (radiance_of(KELVIN + 1e-3, 950.0) - radiance_of(KELVIN - 1e-3, 950.0))
    np.testing.assert_allclose(kelvin_per_radiance(radiance, 950.0), slope, rtol=1e-7)


@pytest.mark.parametrize("wavenumber", [2630.0, 950.0, 410.0, 390.0, 1.0])
@pytest.mark.parametrize("gain", [0.5, 0.997, 1.0, 1.2])
def test_a_gain_acts_on_the_radiance_to_the_precision_of_float32(wavenumber, gain):
    expected = kelvin_of(radiance_of(KELVIN, wavenumber) / gain, wavenumber)
    found = Radiometry("", wavenumber).correct(KELVIN.astype("f4"), np.full(1, gain, "f4"))
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, expected, rtol=4e-7 if gain != 1 else 1e-8)


def test_offsets_and_stripes_act_on_the_radiance_too():
    expected = kelvin_of((radiance_of(KELVIN, 950.0) - 0.3) / 1.01 - 0.2, 950.0)
    found = Radiometry("", 950.0).correct(KELVIN, *np.array([[1.01], [0.3]]), lambda _: 0.2)
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_what_has_no_temperature_afterwards_or_had_none_before_stays():
    kelvin = np.array([150, 5, np.nan, 4000, 31], "f4")
    found = Radiometry("", 2630.0).correct(kelvin, np.ones(1, "f4"), offset=np.ones(1, "f4"))
    np.testing.assert_array_equal(found, kelvin)


def test_whole_numbers_are_rounded_and_keep_their_range_and_fill_value():
    found = Radiometry(fill=0).correct(np.array([0, 10, 250], "u1"), np.full(1, 0.94, "f4"))
    assert found.tolist() == [0, 11, 255]


@pytest.mark.parametrize(
    "wavelength",
    [
        10.5,
        (9.8, 10.5, 11.2),
        (1, 10500, 2, "nm"),
        (1, 10500, 2, "Nanometers"),
        "10500 NM",
        "10.5\xa0µm\xa0(9.8-11.2\xa0µm)",
    ],
)
def test_wavelengths_are_read_in_every_form(wavelength):
    assert central_wavelength(wavelength) == 10.5
