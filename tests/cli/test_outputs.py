"""What the command writes, and what it says when it cannot."""

import datetime as dt

import numpy as np
import pytest
import satpy
import xarray as xr

import satpy_relgain as rg
from satpy_relgain.cli.job import Job
from satpy_relgain.cli.main import main
from satpy_relgain.plugin.configuration import parse_options
from satpy_relgain.simulate.scenes import line_offsets
from tests import formats
from tests.helpers import NOON, loaded, relgain, striped, truth

ABI = ["--reader", "abi_l1b"]
COMPOSITE = """
sensor_name: visir/abi
composites:
  vapour:
    compositor: !!python/name:satpy.composites.arithmetic.DifferenceCompositor
    prerequisites: [C08, C09]
"""


def run(*arguments):
    return main([str(argument) for argument in arguments])


@pytest.fixture(scope="module")
def scenes(tmp_path_factory):
    """Three scenes, of which the second has no C09."""
    folder = tmp_path_factory.mktemp("abi")
    return [
        [
            formats.write_abi(folder, striped(seed=n + c).values, c, NOON + dt.timedelta(hours=n))
            for c in ((8,) if n == 1 else (8, 9))
        ]
        for n in range(3)
    ]


@pytest.fixture
def vapour(tmp_path):
    (tmp_path / "composites").mkdir()
    (tmp_path / "composites" / "abi.yaml").write_text(COMPOSITE)
    with satpy.config.set(config_path=[str(tmp_path)]):
        yield ["--composite", "vapour", "-o", tmp_path / "out"]


def test_all_that_a_composite_needs_is_corrected(scenes, vapour, tmp_path):
    assert run("apply", *ABI, "--channel", "C08", *vapour, *scenes[0]) == 0
    written = xr.load_dataset(next((tmp_path / "out").iterdir()))
    np.testing.assert_array_equal(
        written["vapour"], loaded(relgain(scenes[0], "abi_l1b"), "vapour")
    )


def test_a_batch_goes_on_and_lists_its_failures(scenes, vapour, tmp_path, capsys):
    assert run("apply", *ABI, *vapour, *scenes[0]) == 0
    assert run("apply", *ABI, *vapour, *scenes[0], *scenes[1], *scenes[2]) == 1
    count, exists, lacks = capsys.readouterr().err.splitlines()[-3:]
    assert "2 of 3 scenes failed" in count
    assert all(words in exists for words in ("12:00:00", "exists"))
    assert all(words in lacks for words in ("13:00:00", "no composite 'vapour'"))
    assert len(list((tmp_path / "out").iterdir())) == 2


def test_a_file_that_lacks_the_channel_is_not_called_kept(scenes, tmp_path, capsys):
    command = ["apply", *ABI, "--skip-existing", "-o", tmp_path, *scenes[0], "--channel"]
    assert [run(*command, name) for name in ("C08", "C09")] == [0, 1]
    said = capsys.readouterr()
    assert "Kept" not in said.out
    assert "lacks C09" in said.err


@pytest.mark.parametrize("command", ["check", "fit", "apply"])
def test_an_output_that_cannot_be_written_is_found_first(command, scenes, monkeypatch, capsys):
    monkeypatch.setattr(Job, "open", lambda *_: pytest.fail("the work began"))
    assert run(command, *ABI, "-o", f"{scenes[0][0]}/under/a/file", *scenes[1]) == 1
    assert "Cannot write" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "name", "words"),
    [("check", "x.png", "HTML"), ("fit", "g.csv", "NetCDF"), ("apply", "out.nc", "folder")],
)
def test_a_suffix_that_misleads_draws_a_warning(command, name, words, scenes, tmp_path, caplog):
    assert run(command, *ABI, "-o", tmp_path / name, *scenes[1]) == 0
    assert words in caplog.text


def test_fit_says_that_transient_stripes_remain(tmp_path, capsys):
    file = formats.write_abi(tmp_path, truth() + line_offsets(600, 400, 0.5))
    assert run("fit", *ABI, "--detectors", 10, "-o", tmp_path / "gains.nc", file) == 0
    said = capsys.readouterr().out
    assert all(words in said for words in ("stripes remain", "--transient"))
    assert not any(word in said for word in ("clean", "passed"))


@pytest.mark.parametrize(
    ("name", "taken", "refused"),
    [
        ("detectors", ("10", 10.0, "X", " x ", np.int8(10)), (0, -1, True, "ten", 2.5)),
        ("max_age_days", ("3", None), ("x", -1, np.nan)),
        ("offset", ("no", False), ("maybe",)),
        ("transient", ("yes", True), ("maybe",)),
        ("mirror_sides", ("2",), ("3",)),
        ("method", ("Published",), ("best",)),
    ],
)
@pytest.mark.filterwarnings("ignore:.*held back")
def test_yaml_and_keywords_take_the_same_values(name, taken, refused):
    data = striped(rows_per_scan=10)
    for parse in (parse_options, lambda option: rg.destripe(data, **option)):
        for value in taken:
            parse({name: value})
        for value in refused:
            with pytest.raises(rg.RelgainError, match=name):
                parse({name: value})
