"""Good input is read, and products keep flowing past bad input."""

import logging
import shutil
import zipfile
from pathlib import Path

import fsspec
import h5py
import numpy as np
import pytest
from PIL import Image
from satpy import Scene
from satpy.readers.fci_l1c_nc import FCIL1cNCFileHandler

import satpy_relgain as rg
from satpy_relgain.cli.main import main
from satpy_relgain.plugin.configuration import split_options
from satpy_relgain.simulate.fci_cycle import simulate_channel
from satpy_relgain.simulate.fci_files import Cycle, write_cycle
from satpy_relgain.simulate.fci_scan import ScanPattern
from satpy_relgain.simulate.scenes import random_gains
from tests import formats
from tests.helpers import cut, fci_radiance, loaded, relgain, striped, truth


@pytest.fixture(scope="module")
def two(fci):
    return fci.files[:2], fci_radiance(fci.files[:2]).values


@pytest.fixture
def archive(two, tmp_path):
    with zipfile.ZipFile(tmp_path / "cycle.zip", "w") as file:
        file.writestr("manifest.xml", "<a/>")
        for name in two[0]:
            file.write(name, Path(name).name)
    return tmp_path / "cycle.zip"


def test_fci_is_read_from_a_zip_or_any_file_system(two, archive):
    for name in two[0]:
        fsspec.filesystem("memory").put(name, f"/bucket/{Path(name).name}")
    for url in (f"zip://*.nc::{archive}", "memory://bucket/*.nc"):
        np.testing.assert_array_equal(fci_radiance([url]), two[1])


def test_the_command_takes_zip_files_as_they_come(two, archive, tmp_path, caplog):
    for name, files in (("zip.nc", [str(archive)]), ("plain.nc", two[0])):
        assert (
            main(
                [
                    "fit",
                    "--reader",
                    "fci_l1c_nc",
                    "--channel",
                    "ir_105",
                    "-o",
                    str(tmp_path / name),
                    *files,
                ]
            )
            == 0
        )
    zipped, plain = (
        rg.load_coefficients(tmp_path / name).to_dataset() for name in ("zip.nc", "plain.nc")
    )
    np.testing.assert_array_equal(zipped["gain"], plain["gain"])
    assert "Skipped" not in caplog.text


def test_flags_keep_bad_and_saturated_pixels_apart_beside_hrfi_files(tmp_path):
    seen, _ = simulate_channel("ir_105", range(38, 40), random_gains(112), ScanPattern())
    flags = np.zeros(seen.radiance.shape, np.uint8)
    flags[:, :2600], flags[100, 2800] = 4, 16
    radiance = seen.radiance * (1 + 0.02 * (flags == 4) * (np.arange(len(flags))[:, None] % 2))
    files = write_cycle(
        tmp_path, {"ir_105": seen._replace(radiance=radiance, quality=flags)}, (38, 39), Cycle()
    )
    fine, _ = simulate_channel("ir_105", range(39, 40), np.ones(224), ScanPattern(), grid=11136)
    hrfi = write_cycle(tmp_path, {"ir_105": fine}, [39], Cycle(product="HRFI"))
    alone, both = (
        loaded(relgain(names), resolution=2000, pad_data=False).values
        for names in (files, files + hrfi)
    )
    np.testing.assert_array_equal(both, alone)
    plain = loaded(relgain(files, channels=[]), pad_data=False).values
    assert alone[100, 2800] == plain[100, 2800]
    assert alone[100, 2801] != plain[100, 2801]


@pytest.mark.parametrize("damage", ["truncated", "pixels"])
def test_a_damaged_chunk_counts_as_missing_on_request(fci, damage, tmp_path):
    broken = Path(shutil.copy(fci.files[3], tmp_path))
    with h5py.File(broken) as file:
        start = file["data/ir_105/measured/effective_radiance"].id.get_chunk_info(0).byte_offset
    content = broken.read_bytes()
    broken.write_bytes(
        content[:50_000]
        if damage == "truncated"
        else content[: start + 99] + bytes(500) + content[start + 599 :]
    )
    with pytest.warns(UserWarning, match="counts as missing"):
        result = fci_radiance([*fci.files[:3], str(broken)], on_error="pass").values
    assert np.isnan(result[420:]).all()
    assert cut(fci.before[:400], result[:400], fci.truth[:400]) > 3


@pytest.mark.parametrize(
    "failing",
    [
        "satpy_relgain.pipeline.images.gains.laid_over",
        "satpy_relgain.core.radiometry.correct_radiance",
    ],
)
def test_what_fails_while_computing_is_passed_on_too(two, failing, monkeypatch):
    monkeypatch.setattr(failing, lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        fci_radiance(two[0]).compute()
    with pytest.warns(UserWarning, match="passed on uncorrected.*ZeroDivisionError"):
        result = fci_radiance(two[0], on_error="pass").values
    np.testing.assert_array_equal(result, fci_radiance(two[0], channels=[]))


@pytest.mark.filterwarnings("ignore:invalid value encountered in cast")
def test_a_changed_satpy_is_met_with_its_own_handler(two, monkeypatch):
    original = FCIL1cNCFileHandler.get_dataset
    monkeypatch.setattr(
        FCIL1cNCFileHandler, "get_dataset", lambda self, name, info: original(self, name, info)
    )
    with pytest.warns(UserWarning, match="changed get_dataset"):
        scene = relgain(two[0])
    np.testing.assert_allclose(
        loaded(scene, calibration="radiance", pad_data=False), two[1], rtol=1e-5
    )


@pytest.mark.usefixtures("one_thread")
@pytest.mark.filterwarnings("ignore:invalid value encountered in cast")
def test_the_compositor_outlives_an_index_past_its_table(fci, tmp_path):
    files = [shutil.copy(name, tmp_path) for name in fci.files]
    with h5py.File(files[0], "r+") as file:
        file["data/ir_105/measured/index_map"][-2:, 2700:2800] = file["index"][-1] + 1
    scene = Scene(reader="fci_l1c_nc", filenames=files)
    with pytest.warns(UserWarning, match="reader='relgain'"):
        result = loaded(scene, "ir_105_destriped", pad_data=False).values
    assert float(np.nanstd(result - loaded(relgain(fci.files), pad_data=False))) < 0.01


def test_only_those_who_name_the_reader_hear_of_it(tmp_path, caplog):
    files = [formats.write_abi(tmp_path, truth())]
    with caplog.at_level(logging.DEBUG, "satpy_relgain"):
        with pytest.raises(ValueError, match="No supported files"):
            Scene(filenames=[str(tmp_path / "nothing.xyz")])
        assert not [record for record in caplog.records if record.name == "satpy_relgain"]
        with pytest.raises(ValueError, match="No supported files"):
            Scene(filenames=files, reader="relgain")
    assert "'source'" in caplog.text


def test_satpys_own_keywords_are_no_misspellings():
    assert split_options({"merge_channels": True, "channels": "all"}) == (
        {"channels": "all"},
        {"merge_channels": True},
    )


def test_two_versions_of_a_granule_are_not_stacked(tmp_path, caplog):
    standard = formats.write_modis(tmp_path, truth(0, (100, 1354)) / 10)
    hasty = shutil.copy(standard, standard.replace("2025250000000", "NRT"))
    assert len(loaded(relgain([standard, hasty], "modis_l1b"), "31")) == 100
    assert f"{hasty} is left out" in caplog.text


@pytest.mark.parametrize("turn", [False, True])
def test_a_picture_is_corrected_whichever_way_its_stripes_run(turn, tmp_path):
    seen = np.rint(2 * striped(gains=random_gains(4, 0.02)).values).astype(np.uint8)
    Image.fromarray(seen.T if turn else seen).save(tmp_path / "pass.png")
    result = loaded(
        relgain([str(tmp_path / "pass.png")], "generic_image", detectors=4), "image"
    ).values[0]
    assert cut(seen, result.T if turn else result, truth()) > 4
    command = [
        "apply",
        "--reader",
        "generic_image",
        "--writer",
        "simple_image",
        "-o",
        str(tmp_path / "out"),
    ]
    assert main([*command, str(tmp_path / "pass.png")]) == 0
    written = np.array(Image.open(tmp_path / "out" / "pass.png").convert("L"))
    assert cut(seen, written.T if turn else written, truth()) > 4


def test_a_product_that_is_passed_over_is_named(fci, caplog):
    loaded(relgain(fci.files[:1], channels="all"), "ir_105_earth_sun_distance", pad_data=False)
    assert "ir_105_earth_sun_distance is no Level-1 channel" in caplog.text
