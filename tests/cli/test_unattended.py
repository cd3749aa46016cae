"""``check``, and the command under cron."""

import datetime as dt
import json
import os
import queue
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr
import yaml
from PIL import Image
from trollflow2.launcher import process_files, read_config

import satpy_relgain as rg
from satpy_relgain.cli.main import main
from satpy_relgain.simulate.fci_cycle import simulate_channel
from satpy_relgain.simulate.fci_files import Cycle, write_cycle
from satpy_relgain.simulate.fci_scan import ScanPattern
from satpy_relgain.simulate.scenes import random_gains
from tests import formats
from tests.helpers import NOON, cut, striped, to_radiance, truth

ETC = Path(__file__).parents[2] / "etc"


@pytest.fixture(scope="module")
def days(tmp_path_factory):
    root, files = tmp_path_factory.mktemp("days"), []
    for back in range(4):
        start = NOON - dt.timedelta(back)
        (root / f"{start:%F}").mkdir()
        gains = random_gains(10, seed=int(back == 3))
        files.append(
            formats.write_abi(
                root / f"{start:%F}", striped(seed=back, gains=gains).values, 13, start
            )
        )
    return files


def test_check_tells_a_striped_fci_channel_from_a_clean_one(fci, tmp_path, capsys):
    clean, _ = simulate_channel("wv_73", fci.chunks, np.ones(112), ScanPattern())
    files = write_cycle(tmp_path, {"ir_105": fci.channel, "wv_73": clean}, fci.chunks, Cycle())
    channels = [f"--channel={name}" for name in ("ir_105", "ir_38", "wv_73")]
    assert (
        main(
            [
                "check",
                "--reader",
                "fci_l1c_nc",
                *channels,
                "--json",
                "-o",
                str(tmp_path / "c.html"),
                *files,
            ]
        )
        == 0
    )
    found = {row["channel"]: row for row in json.loads(capsys.readouterr().out)}
    assert [row["striped"] for row in found.values()] == [True, False, False]
    assert (found["wv_73"]["verdict"], found["ir_38"]["verdict"]) == (
        "clean",
        "too little data to tell",
    )
    assert found["ir_105"]["units"] == "K"
    assert found["ir_105"]["after"] < found["ir_105"]["before"] / 3
    page = (tmp_path / "c.html").read_text()
    assert "Centre lines" in page
    assert re.findall(r'src="(.{10})', page) == ["data:image"] * 4


@pytest.mark.parametrize("writer", ["simple_image", "geotiff", "cf"])
def test_apply_does_only_what_is_new_and_tags_it(days, writer, tmp_path, capsys):
    command = [
        "apply",
        "--reader",
        "abi_l1b",
        "--writer",
        writer,
        "--skip-existing",
        "-o",
        str(tmp_path),
    ]
    assert main([*command, days[0]]) == 0
    (first,) = tmp_path.iterdir()
    stamp = first.stat().st_mtime_ns
    assert main([*command, *days[:2]]) == main([*command, *days[:2]]) == 0
    assert capsys.readouterr().out.count("Wrote") == len(list(tmp_path.iterdir())) == 2
    assert first.stat().st_mtime_ns == stamp
    if writer == "geotiff":
        with rasterio.open(first) as file:
            assert file.tags()["relgain_corrected"] == "gains"
    elif writer == "simple_image":
        assert Image.open(first).text["relgain_corrected"] == "gains"


def test_messages_use_flags_and_never_ask_to_remove_a_folder(days, tmp_path, capsys):
    fit = ["fit", "--reader", "abi_l1b", days[0], "-o"]
    assert (
        main([*fit, str(tmp_path / "a.nc"), "--method", "published", "--offset"])
        == main([*fit, str(tmp_path)])
        == 1
    )
    error = capsys.readouterr().err
    assert "--method neighbours" in error
    assert "is a folder" in error
    assert not re.search("=|Remove", error)


def test_a_closed_pipe_is_silent(days):
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "satpy_relgain", "check", "--reader", "abi_l1b", days[0]]
    done = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE, text=True, check=False)
    os.close(writing)
    assert done.stderr.splitlines() == ["[1/1] ABI G17 M1 2025-09-01 12:00:00"]


def test_the_recipe_keeps_gains_current_for_trollflow2(days, tmp_path):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "TODAY": f"{NOON:%F}", "DAYS": "2"}
    command = ["bash", ETC / "keep-gains-current.sh", "abi_l1b", Path(days[0]).parents[1], tmp_path]
    subprocess.run(command, env=environment, check=True, capture_output=True)
    assert rg.load_coefficients(tmp_path / "current.nc").to_dataset().attrs["scenes"] == 2

    options = {"coefficients": str(tmp_path / "current.nc"), "on_error": "pass"}
    config = read_config(ETC / "trollflow2.yaml", Loader=yaml.UnsafeLoader)
    config["product_list"] |= {
        "reader_kwargs": options | {"source": "abi_l1b"},
        "output_dir": str(tmp_path),
        "fname_pattern": "product.nc",
        "formats": [{"format": "NETCDF4", "writer": "cf"}],
        "areas": {None: {"areaname": "native", "products": {"C13": {"productname": "C13"}}}},
    }
    (tmp_path / "list.yaml").write_text(yaml.dump(config))
    process_files(days[2:3], {"start_time": NOON}, str(tmp_path / "list.yaml"), queue.Queue())
    product = xr.load_dataset(tmp_path / "product.nc")["C13"]
    assert product.attrs["relgain_coefficients"].endswith("current.nc")
    assert cut(striped(seed=2), to_radiance(product, 10.35), truth(2)) > 20


def test_check_follows_many_scenes_in_time(days, tmp_path, capsys):
    assert main(["check", "--json", "-o", str(tmp_path / "c.html"), *days]) == 0
    rows = json.loads(capsys.readouterr().out)
    assert [row["time"][:10] for row in rows] == [
        f"{NOON - dt.timedelta(n):%F}" for n in (3, 2, 1, 0)
    ]
    released = "channel resolution scene striped before after units fixed transient kinds verdict"
    assert all(row.keys() >= {*released.split()} and row["striped"] for row in rows)
    page = (tmp_path / "c.html").read_text()
    assert (page.count("against time"), page.count('type="range"')) == (1, 1)


def test_one_quantity_has_one_figure(days, tmp_path, capsys, caplog):
    gains, page = str(tmp_path / "gains.nc"), tmp_path / "report.html"
    with caplog.at_level("INFO", "satpy_relgain"):
        assert main(["apply", "-o", str(tmp_path / "out"), days[0]]) == 0
    removed = re.search(r"Removed stripes of (\S+ K) rms", caplog.text)[1]
    detectors = re.search(r"have (gains of \S+ % rms)", caplog.text)[1]
    capsys.readouterr()
    assert main(["check", days[0]]) == 0
    said = capsys.readouterr().out
    assert re.split("  +", said.splitlines()[1])[2] == removed
    assert f"gains {removed}" in said
    assert main(["fit", "-o", gains, days[0]]) == 0
    assert main(["report", gains, "-o", str(page), "--scene", days[0]]) == 0
    texts = said, capsys.readouterr().out, page.read_text(), repr(rg.load_coefficients(gains))
    assert all(detectors in text for text in texts)
    assert f"Removed stripes of {removed} rms" in page.read_text()
