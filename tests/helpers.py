"""Scenes with known errors."""

import datetime as dt
from functools import cache

import numpy as np
import xarray as xr
from satpy import Scene

import satpy_relgain as rg
from satpy_relgain.simulate.scenes import gain_error, random_gains, weather

NOON = dt.datetime(2025, 9, 1, 12)


def image(values, **attrs):
    return xr.DataArray(values, dims=("y", "x"), attrs=attrs)


def cube(values, **attrs):
    return xr.DataArray(values, dims=("bands", "y", "x"), attrs=attrs)


@cache
def truth(seed=0, shape=(600, 400)):
    scene = 80 * weather(shape, seed)
    scene.flags.writeable = False
    return scene


def striped(detectors=10, seed=0, shape=(600, 400), gains=None, **attrs):
    gains = random_gains(detectors) if gains is None else gains
    return image(
        (truth(seed, shape) * np.resize(gains, shape[0])[:, None]).astype(np.float32), **attrs
    )


def cut(before, after, exact):
    """Say by how many times the error fell."""
    return gain_error(before, exact) / gain_error(after, exact)


def fall(before, after, exact):
    """Say by how many times the error in radiance fell."""
    return np.nanstd(before - exact) / np.nanstd(after - exact)


def destripe(values, **options):
    return rg.destripe(image(values), **options).values


def gains_of(coefficients):
    return coefficients.to_dataset()["gain"].values


def to_kelvin(radiance, wavelength=10.5):
    wavenumber = 1e4 / wavelength
    return 1.4387769 * wavenumber / np.log1p(1.191043e-5 * wavenumber**3 / radiance)


def to_radiance(kelvin, wavelength=10.5):
    wavenumber = 1e4 / wavelength
    return (
        1.191043e-5 * wavenumber**3 / np.expm1(1.4387769 * wavenumber / np.asarray(kelvin, float))
    )


def relgain(files, source="fci_l1c_nc", **options):
    return Scene(reader="relgain", filenames=files, reader_kwargs={"source": source, **options})


def loaded(scene, name="ir_105", **kwargs):
    scene.load([name], **kwargs)
    return scene[name]


def fci_radiance(files, name="ir_105", **options):
    return loaded(relgain(files, **options), name, calibration="radiance", pad_data=False)
