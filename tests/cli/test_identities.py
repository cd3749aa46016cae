"""Datasets and scenes are told apart as Satpy does it, for every stock reader."""

import datetime as dt
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import yaml
from satpy.readers.core.config import configs_for_reader
from satpy.readers.core.grouping import group_files as satpy_groups
from satpy.readers.core.yaml_reader import FileYAMLReader
from trollsift import Parser
from trollsift.parser import get_convert_dict

from satpy_relgain.cli.main import main
from satpy_relgain.plugin.files import FileRules, described
from satpy_relgain.plugin.grouping import find_reader, scenes_of
from satpy_relgain.plugin.identity import identity, one_of_each
from satpy_relgain.plugin.writing import claim, grouped_by_file
from tests.helpers import NOON, truth


class WithoutHandlers(yaml.CSafeLoader):
    """Reads a reader's YAML without importing its file handlers, which need many packages."""


def _named(loader, name, node):
    is_satpy_type = name.startswith("satpy.dataset") or "requency" in name
    return yaml.UnsafeLoader("").construct_python_name(name, node) if is_satpy_type else object


WithoutHandlers.add_multi_constructor("tag:yaml.org,2002:python/name:", _named)
WithoutHandlers.add_multi_constructor("tag:yaml.org,2002:python/object", lambda *_: None)
WithoutHandlers.add_constructor(
    "tag:yaml.org,2002:python/tuple", lambda one, node: tuple(one.construct_sequence(node))
)


@pytest.fixture(scope="module")
def readers():
    paths = {Path(paths[0]).stem: Path(paths[0]) for paths in configs_for_reader()}
    del paths["relgain"]
    return {
        name: FileYAMLReader(yaml.load(path.read_text(), WithoutHandlers))
        for name, path in paths.items()
    }


@pytest.fixture(autouse=True)
def _without_handlers(readers, monkeypatch):
    def load(paths, **_):
        return readers[Path(paths[0]).stem]

    monkeypatch.setattr("satpy.readers.core.grouping.load_reader", load)


@pytest.mark.parametrize("one_each", [True, False])
def test_every_dataset_of_every_reader_gets_a_place_of_its_own(readers, one_each):
    for name, reader in readers.items():
        keys = one_of_each(reader.all_ids, None)
        assert len(keys) == len({repr(identity(key)) for key in reader.all_ids}), name
        places = [
            (key["name"], *words)
            for words, own in grouped_by_file(
                keys, dict.fromkeys(keys), one_each=one_each, on_map=True
            )
            for key in own
        ]
        assert len(set(places)) == len(keys), name
        assert {place[0] for place in places if len(place) == 1} == {key["name"] for key in keys}


def test_a_name_that_is_taken_gains_words_and_then_a_number():
    taken = {}
    names = [
        claim(name, owner, taken, "G 17")
        for name, owner in zip(["a{}.png", "A{}.png"] * 2, "1231", strict=True)
    ]
    assert names == ["a.png", "A_G_17.png", "a_G_17_2.png", "A.png"]


def made_up(pattern, start, **given):
    """Fill a pattern as one granule's files would."""
    fields = {}
    for key, form in get_convert_dict(pattern).items():
        width = int((re.findall(r"\d+", form) or [3])[0])
        fields[key] = start if "%" in form else 1 if form.endswith(("d", "f")) else "A" * width
    return "/data/" + Parser(pattern).compose(fields | given).replace("*", "").replace("?", "A")


def test_every_reader_groups_its_files_as_satpy_does(readers):
    compared = 0
    for name, reader in readers.items():
        patterns = [
            kind["file_patterns"][0]
            for _, kind in reader.sorted_filetype_items()
            if kind["file_patterns"]
        ]
        first_key = reader.info.get("group_keys", ["start_time"])[0]
        try:
            names = [
                made_up(one, NOON + dt.timedelta(days=days))
                for one in patterns[:6]
                for days in (0, 40)
            ]
        except ValueError:
            continue
        files = {file: info for file, info in described(reader, names).items() if first_key in info}
        if not files or name.startswith(
            "fci_l1c"
        ):  # whose cycles have rules and tests of their own
            continue
        platforms = {
            str(value)
            for info in files.values()
            for key, value in info.items()
            if "platform" in key
        }
        try:
            expected = [sorted(group[name]) for group in satpy_groups(list(files), name)]
        except TypeError:  # Satpy cannot sort names of which only some have a group key
            continue
        if len(platforms) < 2:
            assert sorted(scenes_of(reader, files).values()) == sorted(expected), name
            compared += 1
    assert compared > 70


@pytest.mark.parametrize(
    ("reader", "name", "kinds"),
    [
        ("mersi_ll_l1b", "FY3E_20250901_12{}000_121000_12345_MERSI_{}_L1B.HDF", ["1000M", "GEO1K"]),
        ("virr_l1b", "tf202524412{}000.FY3C-L_VIRRX_{}.HDF", ["L1B", "GEOXX"]),
    ],
)
def test_data_stay_with_their_geolocation_where_names_have_no_start_time(
    readers, reader, name, kinds
):
    granules = [sorted(name.format(minutes, kind) for kind in kinds) for minutes in (0, 1)]
    files = described(readers[reader], [*granules[0], *granules[1]])
    assert list(scenes_of(readers[reader], files).values()) == granules


def test_one_version_is_used_whatever_a_reader_calls_it(readers):
    compared = 0
    for reader in readers.values():
        pattern = next(
            (
                kind["file_patterns"][0]
                for _, kind in reader.sorted_filetype_items()
                if kind["file_patterns"]
            ),
            "",
        )
        forms = get_convert_dict(pattern)
        for key in (key for key in forms if "version" in key and "start_time" in forms):
            width = int((re.findall(r"\d+", forms[key]) or [1])[0])
            versions = [
                number if forms[key].endswith("d") else str(number) * width for number in (3, 4)
            ]
            names = [made_up(pattern, NOON, **{key: version}) for version in versions]
            if len(files := described(reader, names)) == 2:
                assert list(FileRules().without_duplicates(files)) == names[1:], pattern
                compared += 1
    assert compared > 10


@pytest.mark.parametrize(
    ("name", "reader"),
    [
        (
            "FY4B-_AGRI--_N_REGC_1047E_L1-_FDI-_MULT_NOM_20220603003000_20220603003416_4000M_V0001.HDF",
            "agri_fy4b_l1",
        ),
        ("tf2019071182739.FY3D-X_MERSI_1000M_L1B.HDF", "mersi2_l1b"),
        ("FY3E_20250901_120000_121000_12345_MERSI_1000M_L1B.HDF", "mersi_ll_l1b"),
    ],
)
def test_the_platform_in_a_name_picks_the_reader(name, reader):
    assert find_reader([name]) == reader


@pytest.fixture(scope="module")
def slstr(tmp_path_factory):
    """A zipped SLSTR product whose S8 is striped in the oblique view alone."""
    times = "20240602T090746_20240602T091046_20240603T205946"
    product = (
        tmp_path_factory.mktemp("slstr")
        / f"S3A_SL_1_RBT____{times}_0179_018_207_2160_PS1_O_NT_004.SEN3"
    )
    product.mkdir()
    span = {"start_time": "2024-06-02T09:07:46.000000Z", "stop_time": "2024-06-02T09:10:46.000000Z"}
    xr.Dataset({"S1_solar_irradiances": (("detectors", "views"), np.ones((4, 2)))}).to_netcdf(
        product / "viscal.nc"
    )
    for view, stripes, columns in ("n", 0, 200), ("o", 0.3, 150):
        row, column = np.indices((200, columns))
        kelvin = 250 + truth(0, (200, columns)) / 3 + stripes * (-1) ** row
        parts = {
            "S8_BT": {"S8_BT": kelvin},
            "indices": {"detector": row % 2},
            "geodetic": {"longitude": 10 + column / 70, "latitude": 50 + row / 110},
        }
        for file, variables in parts.items():
            units = {"units": "K"} if file == "S8_BT" else {}
            named = {
                f"{name}_i{view}": (("rows", "columns"), one, units)
                for name, one in variables.items()
            }
            xr.Dataset(named, attrs=span).to_netcdf(product / f"{file}_i{view}.nc")
    return shutil.make_archive(str(product), "zip", product.parent, product.name)


def test_each_view_in_a_zip_is_checked_fitted_and_written(slstr, tmp_path, capsys):
    assert main(["check", "--json", slstr]) == 0
    found = {one["channel"]: one["striped"] for one in json.loads(capsys.readouterr().out)}
    assert found == {"S8": False, "S8_oblique": True}
    gains = str(tmp_path / "gains.nc")
    assert main(["fit", "--detectors", "2", "-o", gains, slstr]) == 0
    for flags in ([], ["--area", "germ"], ["--writer", "simple_image"]):
        assert (
            main(["apply", "--coefficients", gains, *flags, "-o", str(tmp_path / "out"), slstr])
            == 0
        )
    names = [re.sub(r"[-_]\d{6,}", "", path.name) for path in (tmp_path / "out").iterdir()]
    grids = "1000m", "1000m_oblique", "germ", "germ_oblique"
    assert set(names) == {
        "S8.png",
        "S8_oblique.png",
        *(f"Sentinel-3A-slstr-{one}.nc" for one in grids),
    }
