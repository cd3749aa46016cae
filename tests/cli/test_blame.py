"""Maps are whole, errors name what is at fault, and no flag or late file is lost."""

import shutil

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from PIL import Image
from pyresample import create_area_def
from pyresample.geometry import SwathDefinition
from satpy import Scene
from satpy.area import get_area_def
from scipy import ndimage

from satpy_relgain.cli.main import build_parser, main
from satpy_relgain.pipeline.images import gains as learning
from satpy_relgain.plugin import maps

AREAS = """
euro4:
  projection: {proj: stere, lat_0: 90, lon_0: 10, ellps: WGS84}
  shape: [60, 80]
  area_extent: [-2000000, -5500000, 2000000, -1500000]
north:
  projection: EPSG:4326
  shape: [50, 70]
  area_extent: [-20, 40, 20, 65]
far:
  projection: EPSG:4326
  shape: [20, 20]
  area_extent: [0, -40, 10, -30]
"""


@pytest.fixture
def apply(tmp_path):
    (tmp_path / "areas.yaml").write_text(AREAS)

    def run(files, *flags, writer="simple_image"):
        own = ["--area-file", str(tmp_path / "areas.yaml")] * ("--area" in flags)
        words = ["--channel", "ir_105", "--writer", writer, "-o", str(tmp_path / "out"), *own]
        return main(["apply", *words, *flags, *map(str, files)])

    return run


def mapped(source, values, area):
    scene = Scene()
    scene["x"] = xr.DataArray(da.asarray(values), dims=("y", "x"), attrs={"area": source})
    return maps.on_map(scene, area, "any", None)["x"].values


def test_a_disc_is_whole_up_to_its_limb_and_a_sector_ends_at_its_edge():
    disc, area = get_area_def("msg_seviri_fes_3km")[:700, 1500:2200], get_area_def("euro4")
    result = mapped(disc, np.arange(700.0 * 700).reshape(700, 700), area)
    columns, rows = disc.get_array_coordinates_from_lonlat(*area.get_lonlats())
    from_middle = np.maximum(abs(columns - 349.5), abs(rows - 349.5))
    np.testing.assert_array_equal(np.isfinite(result), from_middle < 350)
    assert np.nanmedian(abs(result // 700 - rows)) < 0.5


def test_a_swath_is_whole_up_to_its_wide_edge():
    row, column = np.indices((200, 300))
    lons, lats = 10 + 4 * np.tan((column - 150) / 130), 50 + row / 100
    swath = SwathDefinition(
        *(xr.DataArray(da.asarray(one), dims=("y", "x")) for one in (lons, lats))
    )
    area = create_area_def("map", "EPSG:4326", shape=(100, 1500), area_extent=(-2, 50.2, 22, 51.8))
    known = np.isfinite(mapped(swath, np.ones(row.shape), area))
    assert ndimage.label(known)[1] == 1
    assert known[:, abs(area.get_lonlats()[0][0] - 10) < 8.6].all()
    assert not known[:, [0, -1]].any()


def test_several_areas_share_one_correction_and_fail_apart(
    fci, apply, tmp_path, monkeypatch, capsys
):
    calls, sum_swaths = [], learning.sum_swaths
    monkeypatch.setattr(
        learning, "sum_swaths", lambda *given: calls.append(1) or sum_swaths(*given)
    )
    assert apply(fci.files[1:3], "--area", "far", "--area", "euro4", "--area", "north") == 1
    assert "does not touch the area 'far'" in capsys.readouterr().err
    sizes = [Image.open(path).size for path in sorted((tmp_path / "out").iterdir())]
    assert (sizes, len(calls)) == ([(80, 60), (70, 50)], 1)


def test_a_scene_is_done_again_once_more_of_its_files_have_come(fci, apply, tmp_path, capsys):
    late = shutil.copy(fci.files[2], tmp_path)  # older than the first output
    said = []
    for files in ([fci.files[1]], [fci.files[1], late], [fci.files[1], late]):
        assert apply(files, "--area", "north", "--skip-existing") == 0
        said.append(capsys.readouterr().out.split()[0])
    assert said == ["Wrote", "Wrote", "Kept"]


@pytest.mark.parametrize(
    ("flags", "writer", "words"),
    [
        (["--area", "omerc_bb"], "cf", "the area 'omerc_bb'"),
        (["--area", "north", "--resampler", "neerest"], "cf", "Did you mean 'nearest'"),
        ([], "ninjogeotiff", "the writer 'ninjogeotiff'"),
        ([], "awips_tiled", "the writer 'awips_tiled'"),
    ],
)
def test_an_error_names_what_is_at_fault(
    fci, apply, tmp_path, capsys, caplog, flags, writer, words
):
    assert apply(fci.files[1:2], *flags, writer=writer) == 1
    said = capsys.readouterr().err + caplog.text
    assert words in said
    assert "Cannot read" not in said
    assert not list(tmp_path.glob("out/*"))


def test_a_flag_that_is_given_twice_adds_up_or_says_what_is_dropped(capsys):
    twice = "--resolution 500 --resolution 2000 --writer cf --writer geotiff --offset --no-offset"
    args = build_parser().parse_args(["apply", "-o", "out", *twice.split(), "files"])
    assert (args.resolution, args.writer, args.offset) == ([500, 2000], "geotiff", False)
    assert capsys.readouterr().err.count("is given twice") == 2
