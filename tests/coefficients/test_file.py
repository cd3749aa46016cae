"""The coefficient file, and the choice among files."""

import datetime as dt
import errno
import os
import subprocess
import sys
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr

import satpy_relgain as rg
from satpy_relgain.api.coefficients import without
from satpy_relgain.simulate.fci_scan import ScanPattern, observe
from satpy_relgain.simulate.scenes import random_gains
from satpy_relgain.simulate.spectra import landscape, spectral_error
from tests.helpers import NOON, cube, cut, image, striped, truth

ATTRS = {"name": "31", "platform_name": "Terra", "resolution": 1000, "start_time": NOON}
VERSION_1 = Path(__file__).with_name("version1.nc")
VERSION_2 = Path(__file__).with_name("version2.nc")  # written by commit 133f891


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "gains, 1 [é].nc"
    rg.fit_gains(striped(**ATTRS), detectors=10).save(path)
    return path


def test_the_file_is_self_describing_netcdf_and_reads_back_whole(saved):
    with xr.open_datatree(saved, engine="netcdf4") as tree:
        assert tree.attrs["Conventions"].startswith("CF-")
        assert tree.attrs["relgain_format_version"] == 3
        group = tree["31_1000m"]
        assert {"platform", "layout", "method", "time_coverage_start", "check_residual"} <= set(
            group.attrs
        )
        assert {"gain", "gain_uncertainty", "pair_sums"} <= set(group.data_vars)
        assert all("long_name" in variable.attrs for variable in group.variables.values())
    xr.testing.assert_identical(
        rg.load_coefficients(saved).to_dataset(),
        rg.fit_gains(striped(**ATTRS), detectors=10).to_dataset(),
    )


def test_a_file_of_format_version_1_opens_whole_and_applies():
    stored = rg.load_coefficients(VERSION_1)
    assert [name for name, _ in stored.channels] == ["rows", "swaths", "cube", "published", "pair"]
    result = rg.destripe(
        image(np.ones((4, 3)), name="rows"), detectors=[0, 1, 2, 3], coefficients=VERSION_1
    )
    np.testing.assert_allclose(1 / result[:, 0], [1.01, 0.99, 1.02, 0.98], atol=5e-4)
    ramp = np.arange(24.0)[:, None, None] * np.ones((24, 2, 1))
    moved = rg.harmonize(cube(ramp + 10, name="cube"), coefficients=VERSION_1) - ramp - 10
    np.testing.assert_allclose(moved[12, :, 0], [-0.1, 0.1], atol=0.03)
    for name, _ in stored.channels:
        assert stored.merge(stored).to_dataset(name).attrs["scenes"] == 2


@pytest.mark.parametrize(
    "name", ["version1.nc", "version1_swaths.nc", "version2.nc", "version2_pushbroom.nc"]
)
def test_every_variable_of_a_released_file_comes_back(name):
    path = Path(__file__).with_name(name)
    stored = rg.load_coefficients(path)
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        assert len(stored.channels) == len(tree.children)
        for group in tree.children.values():
            opened = stored.to_dataset(group.attrs.get("channel"))
            # These two follow from the kernels, and are NaN where those leave them open.
            for variable in set(group.data_vars) - {"shift", "width_change"}:
                np.testing.assert_array_equal(opened[variable], group[variable], err_msg=variable)


def test_a_file_of_format_version_2_applies_and_takes_new_scenes():
    stored = rg.load_coefficients(VERSION_2)
    flat = image(np.full((4, 3), 80.0), name="rows")
    gains = 80 / rg.destripe(flat, detectors=[0, 1, 2, 3], coefficients=stored)[:, 0]
    np.testing.assert_allclose(gains, [1.01, 0.99, 1.02, 0.98], atol=5e-4)

    patterns = random_gains(112, 0.005) * np.array([[1.002], [0.998]])
    seen = observe(truth(1, (400, 800)), patterns, ScanPattern(), top=3300)
    scene = image(seen.image, name="swaths")
    assert (
        cut(seen.image, rg.destripe(scene, swaths=seen.swaths, coefficients=stored), seen.truth) > 8
    )
    both = stored.merge(rg.fit_gains(scene, swaths=seen.swaths))
    assert both.to_dataset("swaths").attrs["scenes"] == 2
    for name, _ in stored.channels:
        assert stored.merge(stored).to_dataset(name).attrs["scenes"] == 2


def test_a_pushbrooms_file_of_format_version_2_applies_and_merges_with_its_like():
    stored = rg.load_coefficients(Path(__file__).with_name("version2_pushbroom.nc"))  # by a96c86d
    exact = landscape(12, (64, 20), seed=5)
    seen = cube(exact * np.random.default_rng(0).normal(1, 0.02, (12, 1, 20)), name="columns")
    columns = without(stored, [("olci", 300.0)])
    for fit in (stored, columns.merge(columns)):
        result = rg.harmonize(seen, coefficients=fit)
        assert spectral_error(result, exact) < spectral_error(seen, exact) / 1.5
    newer = rg.fit_srf(seen.assign_attrs(platform_name="Sentinel-3A"), detectors="x", window=1)
    with pytest.raises(rg.RelgainError, match=r"format 1 and 2.*Both still apply"):
        stored.merge(newer)


def test_a_fit_without_data_is_saved_too(tmp_path):
    rg.fit_gains(image(np.full((50, 50), np.nan)), swaths=np.zeros((50, 50))).save(
        tmp_path / "none.nc"
    )
    assert (
        "empty"
        in rg.load_coefficients(tmp_path / "none.nc").to_dataset().attrs["not_corrected_because"]
    )


@pytest.mark.parametrize(
    ("attrs", "detectors", "message"),
    [
        ({"platform_name": "Aqua"}, 10, "platform Aqua"),
        ({"resolution": 500}, 10, "resolution 500 m"),
        ({"name": "32"}, 10, "nothing for 32"),
        ({}, 16, "10 rows per scan.*16 rows per scan"),
        ({}, "x", "400 columns"),
    ],
)
def test_other_data_are_refused_by_the_files_name(saved, attrs, detectors, message):
    with pytest.raises(rg.RelgainError, match=message) as caught:
        rg.destripe(striped(**ATTRS | attrs), detectors=detectors, coefficients=saved)
    assert saved.name in str(caught.value)


def _newer(path):
    with netCDF4.Dataset(path, "a") as file:
        file.relgain_format_version = 99


def _flip_bytes(path):
    with h5py.File(path) as file:
        start = file["31_1000m/gain"].id.get_chunk_info(0).byte_offset
    content = bytearray(path.read_bytes())
    content[start + 20] ^= 0xFF
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (Path.unlink, "no coefficient file"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (lambda path: path.write_bytes(path.read_bytes()[:-2000]), "truncated"),
        (_flip_bytes, "damaged"),
        (lambda path: xr.Dataset({"a": 1}).to_netcdf(path), "no coefficients"),
        (_newer, "format version 99.*Upgrade"),
    ],
)
def test_a_bad_file_is_an_error_that_names_it(saved, damage, message):
    damage(saved)
    with pytest.raises(rg.RelgainError, match=message) as caught:
        rg.destripe(striped(**ATTRS), detectors=10, coefficients=saved)
    assert saved.name in str(caught.value)


@pytest.mark.parametrize("pattern", ["", "*.nc"])
def test_a_folder_or_pattern_gives_the_platforms_file_nearest_in_time(tmp_path, pattern):
    for name, platform, days in (
        ("old", "Terra", -20),
        ("near", "Terra", -2),
        ("later", "Terra", 9),
        ("other", "Aqua", 0),
    ):
        attrs = ATTRS | {"platform_name": platform, "start_time": NOON + dt.timedelta(days)}
        rg.fit_gains(striped(gains=random_gains(10, seed=abs(days)), **attrs), detectors=10).save(
            tmp_path / f"{name}.nc"
        )
    result = rg.destripe(striped(**ATTRS), coefficients=tmp_path / pattern)
    assert result.attrs["relgain_coefficients"].endswith("near.nc")


def test_gains_far_from_the_scenes_date_warn(saved):
    with pytest.warns(UserWarning, match=r"200 days.*yaw flip"):
        rg.destripe(striped(**ATTRS | {"start_time": NOON + dt.timedelta(200)}), coefficients=saved)


def test_a_full_disk_leaves_the_earlier_file_and_no_litter(saved, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(rg.RelgainError, match="No space left"):
        rg.fit_gains(striped(16), detectors=16).save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_a_kill_during_a_write_leaves_the_earlier_file_in_use(saved):
    before = saved.read_bytes()
    program = (
        "import os, sys, satpy_relgain.core.atomic as atomic; os.fsync = lambda _: "
        "os.kill(os.getpid(), 9);atomic.write_atomically(sys.argv[1], b'new')"
    )
    assert subprocess.run([sys.executable, "-c", program, saved], check=False).returncode == -9
    assert saved.read_bytes() == before
    assert (
        rg.destripe(striped(**ATTRS), coefficients=saved.parent)
        .attrs["relgain_coefficients"]
        .endswith(saved.name)
    )
