"""Pixels come out as HDF5 gives them, however a file stores them."""

import shutil

import h5py
import hdf5plugin
import numpy as np
import pytest
from satpy import Scene

from satpy_relgain.errors import UnreadableFileError
from satpy_relgain.plugin.fci.hdf5 import Item, Local
from satpy_relgain.plugin.fci.netcdf import Pixels
from tests.helpers import loaded, relgain

VALUES = np.random.default_rng(0).integers(0, 250, (50, 70)) * 251
OURS = {
    "deflate": {"compression": "gzip"},
    "shuffled": {"compression": "gzip", "shuffle": True},
}
THEIRS = {
    "plain": {},
    "checksum": {"compression": "gzip", "fletcher32": True},
    "lzf": {"compression": "lzf"},
}


def written(path, values, rows=slice(None), **storage):
    with h5py.File(path, "w") as file:
        variable = file.create_dataset("v", values.shape, values.dtype, fillvalue=7, **storage)
        variable[rows] = values[rows]
    with h5py.File(path) as file:
        return Item.of(file, "v"), file["v"][()]


def read(path, item):
    return Pixels(Local(path), "v", item, None, False).read()


@pytest.mark.parametrize("chunks", [(50, 70), (16, 32)])
@pytest.mark.parametrize("dtype", ["u1", "<u2", ">u2", "<f4", ">f8"])
@pytest.mark.parametrize("storage", OURS)
def test_deflate_is_undone_outside_hdf5(storage, dtype, chunks, tmp_path):
    values = VALUES.astype(dtype)
    item, _ = written(tmp_path / "a.h5", values, chunks=chunks, **OURS[storage])
    np.testing.assert_array_equal(item.compressed.read(tmp_path / "a.h5"), values, strict=True)


@pytest.mark.parametrize("chunks", [(50, 70), (32, 48)])
@pytest.mark.parametrize("dtype", ["u1", "<u2", "<i2"])
def test_so_is_jpeg_ls(dtype, chunks, tmp_path):
    values = np.sort(VALUES.astype(dtype), axis=None).reshape(VALUES.shape)
    item, _ = written(tmp_path / "a.h5", values, chunks=chunks, **hdf5plugin.FciDecomp())
    np.testing.assert_array_equal(item.compressed.read(tmp_path / "a.h5"), values, strict=True)


@pytest.mark.parametrize(
    "storage", [*THEIRS.values(), {**OURS["deflate"], "chunks": (10, 70), "rows": slice(20)}]
)
def test_all_else_is_left_to_hdf5(storage, tmp_path):
    item, expected = written(tmp_path / "a.h5", VALUES.astype("u2"), **storage)
    assert item.compressed is None
    np.testing.assert_array_equal(read(tmp_path / "a.h5", item), expected)


def test_a_file_that_is_gone_is_named(tmp_path):
    item, _ = written(tmp_path / "a.h5", VALUES.astype("u2"), **OURS["deflate"])
    (tmp_path / "a.h5").unlink()
    with pytest.raises(UnreadableFileError, match=r"a\.h5"):
        read(tmp_path / "a.h5", item)


@pytest.mark.usefixtures("one_thread")
@pytest.mark.parametrize("options", [{}, {"clip_negative_radiances": True}])
@pytest.mark.parametrize(
    ("name", "calibration"),
    [("ir_38", "brightness_temperature"), ("ir_38", "radiance"), ("vis_06", "reflectance")],
)
def test_every_count_of_chunks_that_differ_is_calibrated_as_satpy_does(
    fci, name, calibration, options, tmp_path
):
    files = [shutil.copy(file, tmp_path) for file in fci.files[:3]]
    for number, path in enumerate(files):
        with h5py.File(path, "r+") as file:
            group = file[f"data/{name}/measured"]
            group["effective_radiance"][:16, :4096] = np.arange(2**16).reshape(16, -1)
            if number == 1:
                group["radiance_to_bt_conversion_coefficient_b"][()] = 0.30001
                file["state/celestial/earth_sun_distance"][:] = 1.5e8
            if number == 2:
                group["effective_radiance"].attrs["add_offset"] = np.float32([-0.01])
    scenes = (
        relgain(files, channels=[], **options),
        Scene(files, "fci_l1c_nc", reader_kwargs=options),
    )
    ours, stock = (loaded(s, name, calibration=calibration, pad_data=False) for s in scenes)
    np.testing.assert_array_equal(ours.values, stock.values, strict=True)
    assert set(ours.attrs) == set(stock.attrs)
