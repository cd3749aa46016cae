"""The ``relgain`` reader on FCI files."""

import datetime as dt
import gc
import pickle
import shutil
from collections import Counter
from pathlib import Path

import dask
import h5py
import numpy as np
import psutil
import pytest
import satpy
from pyresample.test.utils import assert_maximum_dask_computes
from satpy import Scene
from satpy.readers.core.grouping import find_files_and_readers, group_files

import satpy_relgain as rg
from satpy_relgain.plugin.fci import netcdf as pixels
from satpy_relgain.plugin.fci.reader import FCIFileHandler, FCIReader, changed_names
from satpy_relgain.plugin.source import build_reader
from satpy_relgain.sensors import FCI
from satpy_relgain.simulate.fci_cycle import simulate_channel
from satpy_relgain.simulate.fci_files import (
    GRIDS,
    Channel,
    Cycle,
    chunk_rows,
    full_scale,
    write_cycle,
)
from satpy_relgain.simulate.fci_scan import ScanPattern
from satpy_relgain.simulate.scenes import gain_error, random_gains
from tests.helpers import NOON, cut, fci_radiance, loaded, relgain

ROWS = chunk_rows(35, 38)


@pytest.fixture(scope="module")
def corrected(fci):
    return fci_radiance(fci.files).values


def copies(files, folder):
    folder.mkdir(exist_ok=True)
    return [shutil.copy(name, folder) for name in files]


def test_channels_come_out_corrected_lazily_and_say_so(fci):
    with assert_maximum_dask_computes(0):
        data = fci_radiance(fci.files)
    assert data.attrs["reader"] == "fci_l1c_nc"
    assert data.attrs["relgain_corrected"] == "gains"
    assert data.values.dtype == np.float32
    np.testing.assert_array_equal(np.isnan(data), np.isnan(fci.before))
    assert cut(fci.before, data, fci.truth) > 4


def test_the_default_is_the_infrared_channels_and_stock_composites_get_them(fci):
    scene = relgain(fci.files)
    scene.load([*FCI.default_channels, "vis_06", "airmass"], pad_data=False)
    assert all(
        "relgain_corrected" in scene[name].attrs for name in (*FCI.default_channels, "airmass")
    )
    assert "relgain_corrected" not in scene["vis_06"].attrs
    np.testing.assert_array_equal(scene["airmass"].sel(bands="B"), scene["wv_63"])


@pytest.mark.usefixtures("one_thread")
@pytest.mark.filterwarnings("ignore:invalid value encountered in cast")
def test_what_is_not_corrected_is_bit_for_bit_the_stock_readers(fci):
    names = [
        "ir_38",
        "vis_06",
        "ir_105_swath_number",
        "ir_105_pixel_quality",
        "ir_105_time",
        "ir_105_index_map",
    ]
    ours, stock = (
        relgain(fci.files[:2], channels=[]),
        Scene(reader="fci_l1c_nc", filenames=fci.files[:2]),
    )
    for scene in (ours, stock):
        scene.load(names, pad_data=False)
    for name in names:
        assert ours[name].dtype == stock[name].dtype
        np.testing.assert_array_equal(ours[name], stock[name])
        for key in set(stock[name].attrs) - {"ancillary_variables"}:
            np.testing.assert_equal(ours[name].attrs[key], stock[name].attrs[key])


def test_this_satpy_needs_no_fallback_to_its_own_handler(fci):
    assert changed_names() == []
    reader = build_reader("fci_l1c_nc", {})
    handlers = reader.create_filehandlers(fci.files[:1])
    assert isinstance(reader, FCIReader)
    assert {type(handler) for own in handlers.values() for handler in own} == {FCIFileHandler}


def test_order_padding_and_orientation_do_not_matter(fci, corrected):
    data = loaded(relgain(fci.files[::-1]), calibration="radiance", upper_right_corner="NE")
    assert gain_error(data.values[::-1][ROWS], corrected) < 1e-5  # 1/300 of the stripes


def test_a_missing_chunk_may_be_padded_or_dropped(fci):
    files = [fci.files[0], *fci.files[2:]]
    kept = np.r_[
        : chunk_rows(36, 36).start - ROWS.start,
        chunk_rows(36, 36).stop - ROWS.start : len(fci.before),
    ]
    for data in (
        fci_radiance(files).values,
        loaded(relgain(files), calibration="radiance").values[ROWS][kept],
    ):
        assert cut(fci.before[kept], data, fci.truth[kept]) > 3


def test_rapid_scan_in_jpeg_ls_needs_no_set_up(fci, corrected, tmp_path):
    files = write_cycle(
        tmp_path / "a, b c",
        {"ir_105": fci.channel},
        fci.chunks,
        Cycle(coverage="Q4", compression="jls"),
    )
    assert gain_error(loaded(relgain(files), calibration="radiance").values[ROWS], corrected) < 1e-5


def test_hrfi_and_fdhsi_together_each_use_their_own_swaths(fci, corrected, tmp_path):
    chunks = range(37, 40)
    pattern = ScanPattern(taper=-0.5, tilt=-0.019, shift=50)
    fine, exact = simulate_channel("ir_105", chunks, random_gains(224, seed=3), pattern, grid=11136)
    scene = relgain(
        fci.files + write_cycle(tmp_path, {"ir_105": fine}, chunks, Cycle(product="HRFI"))
    )
    assert (
        cut(
            fine.radiance,
            loaded(scene, calibration="radiance", resolution=1000, pad_data=False),
            exact.radiance,
        )
        > 2.5
    )
    scene.load(["ir_105"], calibration="radiance", resolution=2000, pad_data=False)
    np.testing.assert_array_equal(scene[satpy.DataQuery(name="ir_105", resolution=2000)], corrected)


@pytest.mark.parametrize("product", GRIDS)
def test_every_channel_can_be_chosen(product, tmp_path):
    channels = {}
    for name, grid in GRIDS[product].items():
        rows = chunk_rows(40, 40, grid)
        row, column = np.ogrid[: rows.stop - rows.start, :1024]
        spacing = 20.3 * grid / 5568
        position = (row + 0.012 * column) / spacing
        radiance, swaths = np.full((2, len(row), grid), np.nan, np.float32)
        noise = np.random.default_rng(0).normal(0, 0.002, position.shape)
        radiance[:, :1024] = (
            0.5 * full_scale(name) * (1 + 0.01 * np.sin(2 * np.pi * 5 * position) + noise)
        )
        swaths[:, :1024] = np.floor(position) + 60
        channels[name] = Channel(radiance, swaths, rows.start)
    scene = relgain(write_cycle(tmp_path, channels, [40], Cycle(product=product)), channels="all")
    scene.load(list(channels), pad_data=False)
    for name in channels:
        values = scene[name][:, :1024].values
        kelvin = scene[name].attrs["units"] == "K"
        assert values.std() / values.mean() < (0.0008 if kelvin else 0.0025), name


def test_flagged_pixels_and_fires_do_not_steer_the_fit(fci, tmp_path):
    radiance = fci.channel.radiance * full_scale("ir_38") / full_scale("ir_105")
    quality = np.zeros(radiance.shape, np.uint8)
    radiance[::2, :2900] *= 1.02
    quality[:, :2900] = 32
    radiance[::7, 3000:3400:9] *= 10
    files = write_cycle(
        tmp_path,
        {"ir_38": fci.channel._replace(radiance=radiance, quality=quality)},
        fci.chunks,
        Cycle(),
    )
    data = fci_radiance(files, "ir_38")
    assert float(data.max()) > 3 * full_scale("ir_38")
    assert cut(fci.before[:, 3400:], data[:, 3400:], fci.truth[:, 3400:]) > 3


def test_an_index_past_its_table_is_no_swath(fci, corrected, tmp_path):
    files = copies(fci.files, tmp_path)
    with h5py.File(files[1], "r+") as file:
        file["data/ir_105/measured/index_map"][60, 2700:2800] = file["index"][-1] + 1
    np.testing.assert_allclose(fci_radiance(files), corrected, rtol=1e-5)


def test_an_index_with_gaps_and_tables_with_fill_values_are_read_rightly(fci, corrected, tmp_path):
    files = write_cycle(tmp_path, {"ir_105": fci.channel}, fci.chunks, Cycle(ragged=True))
    np.testing.assert_array_equal(
        loaded(relgain(files), "ir_105_swath_number", pad_data=False), fci.channel.swaths
    )
    with h5py.File(files[1], "r+") as file:
        file["data/swath_number"][12] = 65535
    assert gain_error(fci_radiance(files), corrected) < 5e-5


def test_a_duplicate_chunk_and_the_trail_file_change_nothing(fci, corrected, tmp_path, caplog):
    trail = tmp_path / Cycle().file_name(41, "TRAIL")
    trail.touch()
    np.testing.assert_array_equal(
        fci_radiance([*fci.files, *copies(fci.files[1:2], tmp_path), str(trail)]), corrected
    )
    assert "same chunk" in caplog.text
    assert "TRAIL" not in caplog.text


def test_mixed_repeat_cycles_are_refused(fci, tmp_path):
    later = shutil.copy(
        fci.files[0], tmp_path / Cycle(NOON + dt.timedelta(minutes=10)).file_name(34)
    )
    with pytest.raises(rg.RelgainError, match="mix 2 repeat cycles"):
        relgain([*fci.files, str(later)])


@pytest.mark.parametrize("size", [0, 100_000])
def test_a_truncated_chunk_is_named(fci, tmp_path, size):
    broken = tmp_path / Path(fci.files[0]).name
    broken.write_bytes(Path(fci.files[0]).read_bytes()[:size])
    with pytest.raises(rg.RelgainError, match=r"0073_0035.nc: it is missing, empty, truncated"):
        relgain([str(broken), *fci.files[1:]])


def test_counts_are_refused(fci):
    with pytest.raises(rg.RelgainError, match="counts"):
        loaded(relgain(fci.files), calibration="counts", pad_data=False)


def test_the_african_product_is_refused(fci, tmp_path):
    name = (
        Path(fci.files[0])
        .name.replace("FDHSI-FD--CHK-BODY---NC4E", "3KM-AF-IR105-x-x---NC4E")
        .replace("0035.nc", "0000.nc")
    )
    with pytest.raises(rg.RelgainError, match="African 3 km"):
        loaded(relgain([str(shutil.copy(fci.files[0], tmp_path / name))]))


def test_no_chunk_is_decompressed_twice(fci, monkeypatch):
    reads, read = Counter(), pixels.Pixels.read
    monkeypatch.setattr(
        pixels.Pixels,
        "read",
        lambda self: reads.update([(str(self.file), self.path)]) or read(self),
    )
    scene = relgain(fci.files)
    scene.load(["ir_105", "airmass"], upper_right_corner="NE", pad_data=False)
    # Xarray compares the flags of two channels when Satpy subtracts them, with any reader.
    reads.clear()
    dask.compute(scene["ir_105"].data, scene["airmass"].data)
    assert len(reads) == 4 * 4 * 3
    assert set(reads.values()) == {1}


def test_the_graph_pickles_and_outlives_its_scene(fci, corrected):
    data = pickle.loads(pickle.dumps(fci_radiance(fci.files).data))
    gc.collect()
    np.testing.assert_array_equal(data, corrected)


def test_many_threaded_loads_leak_neither_files_nor_objects(fci):
    process, counts = psutil.Process(), []
    for number in range(10):
        with dask.config.set(scheduler="threads", num_workers=8):
            assert np.isfinite(fci_radiance(fci.files[3:]).values).any()
        assert not [file for file in process.open_files() if file.path in fci.files]
        if number in (3, 9):
            gc.collect()
            counts.append(len(gc.get_objects()))
    assert counts[1] - counts[0] < 6 * 50  # a leaked Scene would be thousands


def test_it_matches_no_file_without_a_source(fci):
    with pytest.raises(ValueError, match="No supported files"):
        Scene(reader="relgain", filenames=fci.files)


def test_satpys_file_finders_name_this_reader(fci):
    options = {"reader": "relgain", "reader_kwargs": {"source": "fci_l1c_nc"}}
    assert sorted(
        find_files_and_readers(base_dir=Path(fci.files[0]).parent, **options)["relgain"]
    ) == sorted(fci.files)
    assert group_files(fci.files[:1], reader="relgain", reader_kwargs={"source": "fci_l1c_nc"}) == [
        {"relgain": fci.files[:1]}
    ]
