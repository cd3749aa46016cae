"""A state learns from each scene once, says what was done, and survives its faults."""

import errno
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import satpy_relgain as rg
from satpy_relgain.cli.main import main
from satpy_relgain.errors import HeldBackWarning
from satpy_relgain.pipeline import state as state_module
from satpy_relgain.pipeline.images import gains as learning
from satpy_relgain.simulate.scenes import random_gains
from satpy_relgain.simulate.spectra import landscape, observed, spectral_error
from tests.chains import (
    GAINS,
    SWATH_GAINS,
    changed,
    described,
    record,
    rows_cut,
    rows_scene,
    scenes_in,
    swath_cut,
)
from tests.helpers import cube, fci_radiance, relgain

ROOT = Path(__file__).parents[2]


@pytest.fixture
def state(tmp_path):
    """A state that has seen four scenes."""
    for cycle in range(4):
        rows_cut(cycle, state=tmp_path / "state")
    return tmp_path / "state"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_first_scene_is_fitted_alone_and_added_only_when_computed(tmp_path):
    lazy = rg.destripe(rows_scene(0), detectors=16, state=tmp_path)
    assert not contents(tmp_path)
    np.testing.assert_array_equal(lazy, rg.destripe(rows_scene(0), detectors=16))
    assert scenes_in(tmp_path) == 1
    (line,) = record(tmp_path)
    assert (line["gains_from"], line["units"]) == ("scene", "%")
    assert line["kinds"]["gains"] == pytest.approx(100 * GAINS.std(), rel=0.2)


def test_errors_fall_with_the_scenes(tmp_path):
    for cycle in range(16):
        rows_cut(cycle, state=tmp_path)
    learning = np.mean([1 / rows_cut(cycle, state=tmp_path) for cycle in range(16, 24)])
    alone = np.mean([1 / rows_cut(cycle) for cycle in range(16, 24)])
    assert learning < alone / 2  # independent errors would fall fourfold
    assert [line["earlier_scenes"] for line in record(tmp_path)] == list(range(24))


@pytest.mark.filterwarnings("error")
def test_swaths_are_followed_through_a_yaw_flip(tmp_path):
    for cycle in range(4):
        swath_cut(cycle, SWATH_GAINS[:: 1 if cycle < 2 else -1], state=tmp_path)
    small = 5, SWATH_GAINS[::-1], (300, 500)
    assert swath_cut(*small, state=tmp_path) > 1.5 * swath_cut(*small)
    assert scenes_in(tmp_path) == 5


def test_no_scene_counts_twice_and_any_order_will_do(state, tmp_path):
    before = contents(state)
    rows_cut(2, state=state)
    assert contents(state) == before
    loaded = [rg.destripe(rows_scene(c), detectors=16, state=tmp_path / "b") for c in (3, 0, 2, 1)]
    for scene in (*loaded, loaded[0]):
        scene.compute()
    assert (scenes_in(tmp_path / "b"), len(record(tmp_path / "b"))) == (4, 4)
    ordered, mixed = (
        rg.load_coefficients(one / "current").to_dataset() for one in (state, tmp_path / "b")
    )
    assert (abs(ordered["gain"] - mixed["gain"]) < ordered["gain_uncertainty"] / 2).all()


@pytest.mark.parametrize("other", [{"name": "wv"}, {"platform_name": "../2"}, {"resolution": 500}])
def test_another_channel_starts_from_the_scene_alone(state, other):
    scene = rows_scene(5, random_gains(16, seed=3), **other)
    result = rg.destripe(scene, detectors=16, state=state)
    np.testing.assert_array_equal(result, rg.destripe(scene, detectors=16))
    assert len(list((state / "current").glob("*.nc"))) == 2


def test_a_period_that_is_found_is_learnt(tmp_path):
    for cycle in range(3):
        rg.destripe(rows_scene(cycle), state=tmp_path).compute()
    assert scenes_in(tmp_path) == 3


def test_a_change_is_an_alarm_in_its_own_cycle_only(state, tmp_path, capsys):
    gains = changed(GAINS, 5, 1.005)
    assert main(["status", str(state)]) == 0
    with pytest.warns(UserWarning, match="detector 5 has changed"):
        rows_cut(5, gains, state=state)
    capsys.readouterr()
    assert main(["status", str(state), "--json", "-o", str(tmp_path / "page.html")]) == 3
    (status,) = json.loads(capsys.readouterr().out)
    assert status["changed"][0]["change"] == pytest.approx(0.005, rel=0.2)
    assert "detector 5 has changed" in (tmp_path / "page.html").read_text()

    with pytest.warns(UserWarning, match="detector 5 has changed"):
        rows_cut(4, state=state)  # a late cycle from before the change
    rows_cut(6, gains, state=state)
    assert main(["status", str(state)]) == 0
    flags = rg.load_coefficients(state).trend("ir")["changed"]
    assert np.argwhere(flags.values).tolist() == [[5, 5]]


def test_a_detector_that_dies_is_an_alarm_and_stays_as_it_is(state):
    scene = rows_scene(5)
    scene[3::16] = 7.0
    with pytest.warns(UserWarning, match="detector 3 has died"):
        assert (rg.destripe(scene, detectors=16, state=state).values[3::16] == 7).all()
    assert record(state)[-1]["dead"] == [3]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("garbage", ["noise", "other gains", "no stripes", "empty", "constant"])
def test_one_garbage_scene_does_not_spoil_the_state(state, garbage):
    gains = {"other gains": random_gains(16, 0.02, seed=5), "no stripes": np.ones(16)}
    scene = rows_scene(4, gains.get(garbage, GAINS))
    values = {"noise": np.random.default_rng(0).uniform(0, 99, scene.shape), "empty": np.nan}
    scene[:] = (values | {"constant": 5.0}).get(garbage, scene)
    before = rg.load_coefficients(state / "current").to_dataset()
    rg.destripe(scene, detectors=16, state=state).compute()
    after = rg.load_coefficients(state / "current").to_dataset()
    np.testing.assert_allclose(after["gain"], before["gain"], atol=1e-5)
    rows_cut(5, state=state)
    assert record(state)[-1]["earlier_scenes"] >= 4
    assert main(["status", str(state)]) == 0


def test_new_gains_take_over_once_a_second_scene_confirms_them(state):
    new = random_gains(16, seed=5)
    with pytest.warns(HeldBackWarning):
        assert rows_cut(4, new, state=state) == rows_cut(4, new)
    assert main(["status", str(state)]) == 3
    rows_cut(5, new, state=state)
    assert (scenes_in(state), main(["status", str(state)])) == (2, 0)


def test_the_folder_stays_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(state_module, "_MOST_FITS", 5)
    monkeypatch.setattr("satpy_relgain.pipeline.record._MOST_BYTES", 2000)
    (tmp_path / "mine.nc").write_text("not the state's")
    for cycle in range(12):
        rows_cut(cycle, state=tmp_path)
    (tmp_path / "mine.nc").unlink()
    times = rg.load_coefficients(tmp_path).trend()["time"].values
    assert len(times) == 5
    assert times[-1] - times[0] == np.timedelta64(110, "m")
    assert len(record(tmp_path)) < 8
    assert scenes_in(tmp_path) == 12


@pytest.mark.parametrize("pattern", ["current/*.nc", "*.nc"])
def test_a_damaged_file_is_named_and_little_is_lost(state, pattern):
    path = min(state.glob(pattern))
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.warns(UserWarning, match=path.name):
        assert rows_cut(4, state=state) > 2
    assert scenes_in(state) == 5
    assert rg.load_coefficients(state).trend().sizes["time"] >= 4


def test_a_cut_line_of_the_record_is_passed_over(state):
    (path,) = state.glob("*.jsonl")
    path.write_bytes(path.read_bytes()[:-20])
    assert main(["status", str(state)]) == 0
    rows_cut(4, state=state)
    assert len(record(state)) == 4


@pytest.mark.parametrize("number", [errno.ENOSPC, errno.EROFS])
def test_a_folder_that_cannot_be_written_still_serves(state, monkeypatch, number):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(os, "fsync", refuse)
    with pytest.warns(UserWarning, match=f"not added to the state {state}"):
        assert rows_cut(4, state=state) > 2
    assert scenes_in(state) == 4


def python(code):
    setup = "import os, sys; from tests.chains import rows_cut; state = sys.argv[1]\n"
    return lambda state: subprocess.Popen([sys.executable, "-c", setup + code, state], cwd=ROOT)


def test_two_processes_and_a_kill_lose_nothing(state):
    killed = python("os.fsync = lambda _: os.kill(os.getpid(), 9); rows_cut(20, state=state)")
    other = python("for cycle in range(10, 16): rows_cut(cycle, state=state)")(state)
    assert killed(state).wait() == -signal.SIGKILL
    for cycle in range(4, 12):
        rows_cut(cycle, state=state)
    assert other.wait() == 0
    assert (scenes_in(state), len(record(state))) == (16, 16)


@pytest.mark.parametrize("on_error", ["raise", "pass"])
@pytest.mark.filterwarnings("ignore:.*passed on uncorrected")
def test_a_failure_is_recorded(fci, tmp_path, monkeypatch, capsys, on_error):
    monkeypatch.setattr(learning, "sum_swaths", lambda *_: 1 / 0)
    channel = fci_radiance(fci.files, state=tmp_path, on_error=on_error)
    if on_error == "pass":
        np.testing.assert_array_equal(channel, fci.before)
    else:
        with pytest.raises(ZeroDivisionError):
            channel.compute()
    assert main(["status", str(tmp_path)]) == 3
    assert "failed: ZeroDivisionError" in capsys.readouterr().out


def test_a_path_that_cannot_be_a_state_is_refused_with_the_scene(fci, tmp_path, capsys):
    (tmp_path / "file").touch()
    for path in (tmp_path / "file", tmp_path / "file" / "below"):
        with pytest.raises(rg.RelgainError, match=f"Cannot keep a state in {path}"):
            relgain(fci.files, state=path)
    assert main(["status", str(tmp_path)]) == 1
    assert "holds no record" in capsys.readouterr().err


def test_the_commands_take_a_state(fci, tmp_path, capsys):
    state, channel, files = str(tmp_path / "state"), ["--channel", "ir_105"], fci.files[1:3]
    assert main(["apply", *channel, "--state", state, "-o", str(tmp_path), *files]) == 0
    assert main(["report", state, "-o", str(tmp_path / "page.html")]) == 0
    capsys.readouterr()
    assert main(["check", *channel, "--coefficients", state, "--json", *files]) == 0
    (found,) = json.loads(capsys.readouterr().out)
    assert found["removed"] == pytest.approx(found["before"], rel=0.25)
    assert found["after"] < found["before"] / 2
    assert scenes_in(tmp_path / "state") == 1


def spectra(cycle, ids, shifts):
    ground = landscape(30, (48, 60), seed=cycle, noise=0)
    noise = np.random.default_rng(cycle).normal(0, 0.004, ground.shape)
    exact, seen = (observed(ground, ids, part) + noise for part in (0 * shifts, shifts))
    return cube(seen.astype("f4"), **described(cycle)), exact


@pytest.mark.parametrize("detectors", ["x", 2])
def test_spectral_matrices_are_learnt_whichever_side_comes_first(tmp_path, detectors):
    shifts = np.random.default_rng(0).normal(0, 0.03, 60 if detectors == "x" else 2)
    shifts, errors = shifts - shifts.mean(), []
    for cycle in range(8):
        ids = np.arange(60) if detectors == "x" else (np.arange(48)[:, None] + cycle) % 2
        seen, exact = spectra(cycle, ids, shifts)
        learnt = rg.harmonize(seen, detectors=detectors, state=tmp_path).values
        if cycle >= 4:
            results = rg.harmonize(seen, detectors=detectors), learnt
            errors.append([spectral_error(result, exact) for result in results])
    alone, learning = np.mean(errors, axis=0)
    assert learning < alone
    assert scenes_in(tmp_path) == 8

    seen, _ = spectra(8, ids, 8 * np.roll(shifts, 1))
    with pytest.warns(HeldBackWarning):
        result = rg.harmonize(seen, detectors=detectors, state=tmp_path).values
    np.testing.assert_array_equal(result, rg.harmonize(seen, detectors=detectors))
    assert main(["status", str(tmp_path), "-o", str(tmp_path / "page.html")]) == 3
