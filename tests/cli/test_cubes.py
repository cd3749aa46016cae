"""ENVI, GeoTIFF and NetCDF cubes go in, and come out corrected in the same form."""

import json
import sys

import numpy as np
import pytest
import rasterio

from satpy_relgain.cli.main import main
from satpy_relgain.plugin.cubes.base import Packing
from satpy_relgain.plugin.cubes.reader import cube_at
from satpy_relgain.simulate.spectra import spectral_error
from tests import cube_files as files
from tests.cube_files import FILL, NM, spectra
from tests.helpers import loaded, relgain

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


def read(path, **options):
    return loaded(relgain([str(path)], "spectral_cube", **({"channels": []} | options)), "cube")


def cut(before, after):
    return spectral_error(before[2:-2], spectra(0)[2:-2]) / spectral_error(
        after[2:-2], spectra(0)[2:-2]
    )


def apply(path, *flags):
    assert main(["apply", "-o", str(path.parent / "out"), *flags, str(path)]) == 0
    return path.parent / "out" / path.name


@pytest.fixture
def holed():
    values = spectra().copy()
    values[:, 3, 4] = values[7, 9, 9] = np.nan
    return values


def test_a_windows_header_and_scaled_big_endian_integers_keep_their_form(tmp_path, holed):
    gains = np.linspace(1e-4, 2e-4, files.BANDS)
    stored = np.nan_to_num(np.rint(holed / gains[:, None, None]), nan=FILL)
    stored[20] = np.random.default_rng(0).integers(-999, 999, stored[20].shape)
    fields = {
        "data_gain_values": "{" + ", ".join(map(str, gains)) + "}",
        "bbl": "{" + ", ".join(str(int(band != 20)) for band in range(files.BANDS)) + "}",
        "data_ignore_value": FILL,
    }
    path = files.write_envi(
        tmp_path / "a.BIL", stored, ">i2", "bil", "\r\n", tmp_path / "a.HDR", **fields
    )
    header = apply(tmp_path / "a.HDR")

    assert sorted(one.name for one in header.parent.iterdir()) == ["a.BIL", "a.HDR"]
    assert header.read_bytes().startswith((tmp_path / "a.HDR").read_bytes())
    assert header.read_bytes().count(b"\n") == header.read_bytes().count(b"\r\n")
    result = files.read_envi(header.with_name(path.name), ">i2", "bil")
    np.testing.assert_array_equal(result == FILL, stored == FILL)
    np.testing.assert_array_equal(result[20], stored[20])
    before, after = (read(one).values for one in (path, header))
    before[20] = after[20] = np.nan
    assert cut(before, after) > 3
    assert (
        apply(header).with_name(path.name).read_bytes() == header.with_name(path.name).read_bytes()
    )


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
@pytest.mark.parametrize("dtype", ["<u1", ">u2", "<i4", ">u4", ">f4", "<f8"])
def test_every_layout_is_read_and_written(tmp_path, interleave, dtype):
    stored = np.rint(100 * spectra())
    path = files.write_envi(tmp_path / "a", stored, dtype, interleave)
    cube = read(path)
    np.testing.assert_array_equal(cube, stored)
    np.testing.assert_allclose(cube["wavelength"], NM)
    (tmp_path / "out").mkdir()
    cube_at(path).write(cube + 1, tmp_path / "out")
    np.testing.assert_array_equal(
        files.read_envi(tmp_path / "out" / "a", dtype, interleave), stored + 1
    )


def test_integers_are_rounded_and_neither_wrap_nor_become_the_fill_value():
    stored = np.array([[[10, 250, 2, 101, 100]]], "u1")
    corrected = np.array([[[10.6, 300, -7, 100.2, np.nan]]], "f4")
    packed = Packing(stored.dtype, fills=(100,)).packed(corrected, stored)
    assert packed.ravel().tolist() == [11, 255, 0, 101, 100]


@pytest.mark.parametrize(
    "typed",
    [
        str.upper,
        str.lower,
        lambda text: "\ufeff\n" + text.replace("\n", " \r\n\r\n"),
        lambda text: text.replace(" ", "  \t").replace("\n", "\r"),
        lambda text: text.replace("= {", "=\n{\n").replace(" = ", "="),
        lambda text: text.replace("lines", "; byte order = 0 {\nlines"),
        lambda text: text.replace(",\n0", "," + " " * 400 + "0"),
    ],
)
def test_the_spelling_of_a_header_changes_nothing(tmp_path, typed):
    path = files.write_envi(tmp_path / "a.img", spectra(), ">f4", "bip")
    expected = read(path).load()
    header = path.with_suffix(".hdr")
    header.write_bytes(typed(header.read_text()).encode())
    assert read(path).equals(expected)


FORMATS = {
    "GeoTIFF": lambda folder, values: files.write_geotiff(folder / "a.tif", values),
    "EMIT": files.write_emit,
    "NetCDF-4": lambda folder, values: files.write_netcdf(folder / "a.nc", values),
    "NetCDF-3": lambda folder, values: files.write_netcdf(folder / "a.nc", values, "NETCDF3_64BIT"),
}


@pytest.mark.parametrize("name", FORMATS)
def test_other_formats_come_back_corrected(tmp_path, holed, name):
    path = FORMATS[name](tmp_path, holed)
    before, after = read(path), read(apply(path))
    np.testing.assert_allclose(before, holed, atol=1e-4)
    np.testing.assert_allclose(after["wavelength"], NM)
    np.testing.assert_allclose(after, read(path, channels=None), atol=1e-4)
    assert cut(before.values, after.values) > 3
    assert after.attrs["relgain_corrected"] == "spectral response"
    if name == "GeoTIFF":
        with rasterio.open(path) as old, rasterio.open(path.parent / "out" / path.name) as new:
            assert (new.profile, new.scales, new.tags(3)) == (old.profile, old.scales, old.tags(3))


@pytest.mark.parametrize("smile", [files.SMILE_NM, 0])
def test_check_gives_the_smile(tmp_path, capsys, smile):
    path, page = files.write_envi(tmp_path / "a.dat", spectra(smile)), tmp_path / "page.html"
    assert main(["check", "--json", "-o", str(page), str(path)]) == 0
    (found,) = json.loads(capsys.readouterr().out)
    assert found["striped"] == bool(smile)
    assert found["smile_nm"] == pytest.approx(smile, rel=0.25)
    assert page.read_text().count("<img") == 5 * bool(smile)


def test_cubes_of_one_name_are_fitted_reported_and_corrected_by_stored_matrices(tmp_path, capsys):
    for folder, values in {"first": spectra(), "second": spectra()[:, ::-1]}.items():
        path = files.write_envi(tmp_path / folder / "a.img", values)
    stored = str(tmp_path / "stored.nc")
    assert main(["fit", "-o", stored, str(tmp_path / "first"), str(tmp_path / "second")]) == 0
    assert capsys.readouterr().out.splitlines()[1].split()[:2] == ["cube", "2"]
    assert main(["report", stored, "-o", str(tmp_path / "page.html"), "--scene", str(path)]) == 0
    assert cut(spectra(), files.read_envi(apply(path, "--coefficients", stored))[:, ::-1]) > 3


@pytest.mark.parametrize(
    ("fault", "words"),
    [("map", "already on a map"), ("short", "its header says"), ("absent", "has no data file")],
)
def test_a_bad_cube_is_refused_by_name_and_nothing_is_written(
    tmp_path, capsys, caplog, fault, words
):
    place = {"map_info": "{UTM, 1, 1, 353128, 3813729, 15, 15, 11, North, WGS-84}"}
    path = files.write_envi(tmp_path / "flight.img", spectra(), **(place if fault == "map" else {}))
    if fault == "short":
        path.write_bytes(path.read_bytes()[:-4])
    elif fault == "absent":
        path.unlink()
    assert main(["apply", "-o", str(tmp_path / "out"), str(path.with_suffix(".hdr"))]) == 1
    error = capsys.readouterr().err + caplog.text
    assert words in error
    assert str(tmp_path / "flight") in error
    assert not list(tmp_path.glob("out/*"))


def test_a_missing_extra_is_named(tmp_path, capsys, monkeypatch):
    path = files.write_envi(tmp_path / "a.img", spectra())
    monkeypatch.setitem(sys.modules, "rasterio", None)
    assert main(["check", str(path)]) == 1
    assert "the extra 'cubes'" in capsys.readouterr().err
