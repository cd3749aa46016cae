"""From files to a map, with no word on the reader."""

import numpy as np
import pytest
import satpy
import xarray as xr
import yaml
from satpy import Scene

from satpy_relgain import RelgainError
from satpy_relgain.cli.main import main
from satpy_relgain.cli.scenes import find_area
from satpy_relgain.plugin.grouping import find_reader
from tests import formats
from tests.helpers import relgain, striped

ABI = "OR_ABI-L1b-RadC-M6C08_G17_s20193002001196_e20193002003569_c20193002004058.nc"
MODIS = [f"{name}.A2025244.1200.061.2025250000000.hdf" for name in ("MOD021KM", "MOD03")]
PACIFIC = {
    "projection": {"proj": "laea", "lat_0": 11, "lon_0": -140},
    "shape": [80, 60],
    "area_extent": [-3e5, -4e5, 3e5, 4e5],
}


@pytest.fixture
def files(tmp_path):
    (tmp_path / "areas.yaml").write_text(yaml.dump({"pacific": PACIFIC}))
    return [
        formats.write_abi(tmp_path, striped(seed=number).values, number) for number in (8, 9, 13)
    ]


@pytest.mark.parametrize(
    ("names", "reader"),
    [
        ([ABI, "notes.txt", "quicklook.png", "log.csv"], "abi_l1b"),
        (MODIS, "modis_l1b"),
        (["picture.png"], "generic_image"),
        (["spectra.CSV"], "table"),
    ],
)
def test_the_reader_is_found_from_the_names(names, reader):
    assert find_reader([f"/data/{name}" for name in names]) == reader


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ([ABI, *MODIS], f"--reader abi_l1b, for {ABI}\n  --reader modis_l1b, for MOD021KM"),
        (["IMG_DK01IR1_202509011200_001"], "(?s)jami_hrit.*mtsat2-imager_hrit"),
        ([__file__], "No reader knows the names"),
        ([], "no files"),
    ],
)
def test_several_readers_or_none_are_said_so(names, message):
    with pytest.raises(RelgainError, match=message):
        find_reader(names)


def test_channels_are_corrected_and_then_resampled(files, tmp_path):
    command = ["apply", "--channel", "C08,C09", "--area", "pacific", "-o", str(tmp_path / "out")]
    with satpy.config.set(config_path=[str(tmp_path)]):
        assert main([*command, *files]) == 0
        area = find_area("pacific", None)
    (path,) = (tmp_path / "out").iterdir()
    assert "pacific" in path.name
    written = Scene(reader="satpy_cf_nc", filenames=[str(path)])
    assert {"C08", "C09"} == {*written.available_dataset_names()} & {"C08", "C09", "C13"}
    scene = relgain(files, "abi_l1b")
    scene.load(["C09"])
    expected = scene.resample(area, radius_of_influence=8000)["C09"]
    assert expected.notnull().mean() > 0.9
    np.testing.assert_array_equal(xr.load_dataset(path)["C09"], expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--area", "Euro-4"], "nearest names: euro4, "),
        (["--area", "euro4"], "does not touch the area 'euro4'"),
        (["--area", "pacific", "--area-file", "absent.yaml"], "no file absent.yaml"),
        (["--area", "pacific", "--area-file", __file__], "Cannot read the area"),
    ],
)
def test_a_bad_area_writes_nothing(arguments, message, files, tmp_path, capsys):
    assert main(["apply", *arguments, "-o", str(tmp_path / "out"), files[0]]) == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_an_area_may_come_from_a_file_that_is_named(files, tmp_path):
    assert find_area("pacific", str(tmp_path / "areas.yaml")).shape == (80, 60)
