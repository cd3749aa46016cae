"""The package as it is installed, away from the checkout."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from satpy_relgain.cli.main import main

ROOT = Path(__file__).parents[1]
FIND_ROUTES = """
import json, sys, satpy, satpy_relgain
from satpy.composites.config_loader import load_compositor_configs_for_sensor
from satpy.enhancements.enhancer import Enhancer
composites, modifiers, _ = load_compositor_configs_for_sensor("fci")
config = satpy.readers.core.config
reader = config.read_reader_config(next(config.configs_for_reader("relgain")))
stretch = Enhancer().enhancement_tree.find_match(standard_name="relgain_stripes")
print(json.dumps({
    "file": satpy_relgain.__file__,
    "routes": [reader["name"], "destriped" in modifiers,
               "ir_105_destriped" in [key["name"] for key in composites],
               callable(satpy_relgain.plugin.destripe), stretch["standard_name"]],
    "loaded": [name for name in ("satpy_relgain.api", "hdf5plugin", "matplotlib")
               if name in sys.modules],
}))
"""
STOCK_RESULT = """
import hashlib, sys, dask, satpy._config
if sys.argv[1] == "absent":
    satpy._config.cached_entry_point = lambda group: []
from satpy import Scene
from satpy.enhancements.enhancer import get_enhanced_image
dask.config.set(scheduler="synchronous")
scene = Scene(reader="fci_l1c_nc", filenames=sys.argv[2:])
scene.load(["ir_105", "airmass"], pad_data=False)
for data in (scene["ir_105"], get_enhanced_image(scene["airmass"]).data):
    print(hashlib.sha256(data.values.tobytes()).hexdigest(), sorted(data.attrs))
print("satpy_relgain" in sys.modules)
"""


def python(*arguments, folder, site=None):
    environment = os.environ | ({"PYTHONPATH": str(site)} if site else {})
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def painted(picture):
    """Give the share of a figure that has neither of its two commonest colours, as blanks have."""
    pixels = np.asarray(Image.open(picture).convert("RGBA")).view("u4")
    counts = np.sort(np.unique(pixels, return_counts=True)[1])
    return counts[:-2].sum() / pixels.size


def install(source, folder):
    python(
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--target",
        folder / "site",
        source,
        folder=folder,
    )
    return folder / "site"


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_satpy_finds_all_routes_cheaply_and_the_demo_runs(source, tmp_path):
    if source == "wheel":
        python("-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, folder=ROOT)
    elif not (ROOT / ".git").exists():
        pytest.skip("this copy is not a git repository")
    site = install(
        next(tmp_path.glob("*.whl")) if source == "wheel" else f"git+{ROOT.as_uri()}", tmp_path
    )
    found = json.loads(python("-c", FIND_ROUTES, folder=tmp_path, site=site))
    assert Path(found["file"]).is_relative_to(site)
    assert found["routes"] == ["relgain", True, True, True, "relgain_stripes"]
    assert found["loaded"] == []
    assert (site / "satpy_relgain" / "report" / "page.html").exists()
    if source == "git":
        return
    printed = python(
        site / "bin" / "satpy-relgain", "demo", "--spectrometer", folder=tmp_path, site=site
    )
    before, after = map(float, re.findall(r"([\d.]+)% rms", printed))
    assert after < before / 6
    assert painted(tmp_path / re.search("Picture: (.*)", printed)[1]) > 1 / 3


def test_satpys_results_are_bit_for_bit_as_without_the_plugin(fci, tmp_path):
    absent, present = (
        python("-c", STOCK_RESULT, state, *fci.files[:1], folder=tmp_path).splitlines()
        for state in ("absent", "present")
    )
    assert (absent.pop(), present.pop()) == ("False", "True")
    assert absent == present


def test_the_fci_demo_runs(tmp_path, capsys):
    assert main(["demo", "--output", str(tmp_path)]) == 0
    before, after = map(float, re.findall(r"([\d.]+)% rms", capsys.readouterr().out))
    assert after < before / 2
    assert painted(tmp_path / "fci.png") > 1 / 3
