"""Every reader of the installed Satpy, as its YAML file describes it."""

import re
import string
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import satpy
import xarray as xr
import yaml
from pyresample import create_area_def
from satpy import Scene
from satpy.readers.core.yaml_reader import FileYAMLReader
from trollsift import compose

import satpy_relgain as rg
from satpy_relgain.core.radiometry import Radiometry
from satpy_relgain.geometry.grid import AS_READ
from satpy_relgain.plugin.files import FileRules, described, rules_for
from satpy_relgain.plugin.source import build_reader, is_channel
from satpy_relgain.simulate.scenes import line_offsets
from tests import formats
from tests.helpers import NOON, fall, image, loaded, relgain, striped, truth


class Plain(yaml.CSafeLoader):
    """Reads the readers' files without importing their classes."""


Plain.add_multi_constructor("", lambda *_: None)
READERS = {
    path.stem: yaml.load(path.read_text(), Plain)
    for path in sorted((Path(satpy.__file__).parent / "etc" / "readers").glob("*.yaml"))
}


def file_name(pattern, time=NOON):
    """Fill a pattern, with the same values for every pattern."""
    fields = {}
    for _, key, spec, _ in string.Formatter().parse(pattern):
        if key:
            width = int(re.search(r"\d+|$", spec)[0] or 1)
            fields[key] = time if "%" in spec else 1 if spec[-1:] in ("d", "f") else "1" * width
    return compose(pattern, fields).replace("*", "").replace("?", "1")


def name_reader(config):
    """Make a reader that knows only the names of its files."""
    types = config.get("file_types") or {}
    return SimpleNamespace(
        sorted_filetype_items=types.items,
        filename_items_for_filetype=FileYAMLReader.filename_items_for_filetype,
    )


def test_no_file_type_is_dropped_for_another():
    walked = 0
    for name, config in READERS.items():
        types = (config.get("file_types") or {}).values()
        known = described(name_reader(config), [file_name(t["file_patterns"][0]) for t in types])
        assert rules_for(config["reader"]).without_duplicates(known) == known, name
        walked += len(known)
    assert walked > 500


def test_the_products_of_one_file_type_are_kept_apart():
    for name, config in READERS.items():
        for file_type in (config.get("file_types") or {}).values():
            by_start = {pattern[:5]: pattern for pattern in file_type["file_patterns"]}
            patterns = [pattern for start, pattern in by_start.items() if start.isupper()]
            known = described(name_reader(config), map(file_name, patterns))
            assert "sdr" not in name or FileRules().without_duplicates(known) == known, name
    atms = READERS["atms_sdr_hdf5"]["file_types"].values()
    names = [file_name(pattern) for file_type in atms for pattern in file_type["file_patterns"]]
    known = described(name_reader(READERS["atms_sdr_hdf5"]), names)
    assert {"GATMO", "SATMS"} <= {name[:5] for name in FileRules().without_duplicates(known)}


def test_a_copy_is_left_out_whatever_its_name_says_of_time(tmp_path):
    walked = 0
    for name, config in READERS.items():
        for file_type in list((config.get("file_types") or {}).values())[:1]:
            copies = [
                tmp_path / name / part / file_name(file_type["file_patterns"][0]) for part in "ab"
            ]
            for path in copies:
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_text("the same data")
            known = described(name_reader(config), map(str, copies))
            assert len(FileRules().without_duplicates(known)) == len(known) // 2, name
            walked += bool(known)
    assert walked > 100


def channels():
    for name, config in READERS.items():
        for key, dataset in (config.get("datasets") or {}).items():
            calibrations = dataset.get("calibration")
            if not isinstance(calibrations, dict):
                calibrations = {calibrations: {}} if isinstance(calibrations, str) else {}
            for calibration, own in calibrations.items():
                attrs = config["reader"] | dataset | (own or {}) | {"calibration": calibration}
                if is_channel(attrs) and calibration != "counts":
                    yield f"{name} {key}", attrs


def test_every_channel_has_a_sensible_radiometry():
    found = {"thermal": 0, "microwave": 0}
    for name, attrs in channels():
        radiometry = Radiometry.from_attrs(attrs, np.dtype("f4"))
        if radiometry.wavenumber:
            assert 1.5 < 1e4 / radiometry.wavenumber < 16, name
        is_microwave = re.match("amsr|atms|aapp_mhs|aws|mwr|mws|mwi|ici", name)
        assert not (is_microwave and radiometry.wavenumber), name
        found["thermal"] += bool(radiometry.wavenumber)
        found["microwave"] += radiometry.microwave
    assert min(found.values()) > 50


@pytest.mark.parametrize(
    "attrs",
    [
        {"sensor": "amsr2", "wavelength": (10.7, 10.7, 10.7)},
        {"frequency_range": (57.3, 0.3, "GHz")},
        {},
    ],
)
def test_microwave_kelvin_are_linear(attrs):
    exact = 100 + 2 * truth()
    seen = exact + line_offsets(*exact.shape, 0.5)
    result = rg.destripe(image(seen, units="K", **attrs))
    np.testing.assert_allclose(result, rg.destripe(image(seen)), atol=1e-3)
    assert fall(seen, result, exact) > 1.5


def test_a_providers_map_is_named_as_the_cause():
    area = create_area_def("utm", 32633, shape=(600, 400), resolution=30, center=(5e5, 5e6))
    with pytest.raises(rg.RelgainError, match="provider has put these data on a map") as raised:
        rg.destripe(striped(area=area, **{AS_READ: True}))
    assert "relgain" not in str(raised.value)


def test_a_reader_may_state_another_resolution_than_its_grid_has():
    projection = {"proj": "geos", "h": 35785831}
    area = create_area_def("disc", projection, shape=(600, 400), resolution=4000, center=(0, 0))
    for attrs in ({"sensor": "goes_imager"}, {AS_READ: True}):
        result = rg.destripe(striped(area=area, resolution=3000, **attrs))
        assert fall(striped(), result, truth()) > 10


@pytest.mark.parametrize(
    ("source", "write", "name"),
    [
        ("abi_l1b", lambda folder: [formats.write_abi(folder, truth())], "C08"),
        ("viirs_l1b", lambda folder: formats.write_viirs_l1b(folder, truth()[:320] / 10), "M15"),
        ("modis_l1b", lambda f: [formats.write_modis(f, truth(0, (100, 1354)) / 10)], "31"),
    ],
)
def test_with_no_channels_the_wrapper_equals_its_source(source, write, name, tmp_path):
    files = list(write(tmp_path))
    stock, wrapped = Scene(reader=source, filenames=files), relgain(files, source, channels=[])
    assert wrapped.available_dataset_names() == stock.available_dataset_names()
    assert (wrapped.start_time, wrapped.sensor_names) == (stock.start_time, stock.sensor_names)
    expected, found = (loaded(scene, name, calibration="radiance") for scene in (stock, wrapped))
    xr.testing.assert_equal(found, expected)
    assert found.attrs.keys() == expected.attrs.keys()


def test_a_missing_package_is_named_in_one_line(monkeypatch):
    for module in [name for name in sys.modules if re.match("pyhdf|satpy.*(hdfeos|modis)", name)]:
        monkeypatch.delitem(sys.modules, module)
    monkeypatch.setitem(sys.modules, "pyhdf", None)
    with pytest.raises(rg.RelgainError, match=r"\A.*pip install pyhdf\Z"):
        build_reader("modis_l1b", {})


@pytest.mark.parametrize("key", ["sensors", "instruments"])
def test_fci_is_known_under_either_key(key):
    assert type(rules_for({key: ["fci"]})) is not FileRules


def test_both_names_of_reflectance_are_channels():
    assert all(is_channel({"calibration": n}) for n in ("reflectance", "unnormalized_reflectance"))
