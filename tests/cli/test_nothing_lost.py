"""No earlier result is lost, and nothing is miscounted."""

import datetime as dt
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest

import satpy_relgain as rg
from satpy_relgain.cli.main import main
from tests import formats
from tests.helpers import NOON, cut, image, striped, truth

FIT = ["fit", "--reader", "abi_l1b", "--detectors", "10", "-o"]
ATTRS = {"name": "31", "start_time": NOON}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("abi")
    return [
        formats.write_abi(folder, striped(seed=n).values, 13, NOON + dt.timedelta(minutes=5 * n))
        for n in range(2)
    ]


def scenes(path):
    return rg.load_coefficients(path).to_dataset().attrs["scenes"]


def test_two_fits_at_once_both_count(files, tmp_path):
    command = [sys.executable, "-m", "satpy_relgain", *FIT, tmp_path / "gains.nc", "--continue"]
    with ThreadPoolExecutor(2) as pool:
        list(
            pool.map(
                lambda name: subprocess.run([*command, name], check=True, capture_output=True),
                files,
            )
        )
    assert scenes(tmp_path / "gains.nc") == 2
    assert [path.name for path in tmp_path.iterdir()] == ["gains.nc"]


def test_a_replaced_fit_is_kept_where_it_is_never_picked(files, tmp_path, capsys):
    assert main([*FIT, str(tmp_path / "gains.nc"), *files]) == 0
    assert main([*FIT, str(tmp_path / "gains.nc"), files[0]]) == 0
    (kept,) = set(tmp_path.iterdir()) - {tmp_path / "gains.nc"}
    assert (scenes(kept), scenes(tmp_path / "gains.nc")) == (2, 1)
    assert kept.name in capsys.readouterr().out
    for place in (tmp_path, tmp_path / "*"):
        assert (
            rg.destripe(striped(), coefficients=place)
            .attrs["relgain_coefficients"]
            .endswith("gains.nc")
        )


def test_a_fit_without_usable_data_fails(tmp_path, capsys):
    empty = formats.write_abi(tmp_path, np.full((100, 100), np.nan), 13)
    assert main([*FIT, str(tmp_path / "gains.nc"), empty]) == 1
    assert "cannot be fitted" in capsys.readouterr().err
    assert not (tmp_path / "gains.nc").exists()


def test_unusable_and_half_copied_files_lose_to_a_good_one(tmp_path):
    rg.fit_gains(striped(**ATTRS | {"start_time": NOON - dt.timedelta(3)}), detectors=10).save(
        tmp_path / "good.nc"
    )
    rg.fit_gains(image(np.full((50, 50), np.nan), **ATTRS), detectors=10).save(
        tmp_path / "unusable.nc"
    )
    (tmp_path / "half.nc").write_bytes((tmp_path / "good.nc").read_bytes()[:9000])
    with pytest.warns(UserWarning, match=r"passed over.*half.nc"):
        assert cut(striped(), rg.destripe(striped(**ATTRS), coefficients=tmp_path), truth()) > 30


@pytest.mark.parametrize("writer", ["geotiff", "simple_image", "cf"])
def test_a_file_that_does_not_fit_the_disk_replaces_nothing(files, writer, tmp_path):
    command = [
        "apply",
        "--reader",
        "abi_l1b",
        "--writer",
        writer,
        "--overwrite",
        "-o",
        str(tmp_path),
        files[0],
    ]
    assert main(command) == 0
    (written,) = tmp_path.iterdir()
    before = written.read_bytes()
    program = (
        "import resource, signal, sys; from satpy_relgain.cli.main import main;"
        "signal.signal(signal.SIGXFSZ, signal.SIG_IGN);"
        f"resource.setrlimit(resource.RLIMIT_FSIZE, [{len(before) // 2}] * 2);"
        "sys.exit(main(sys.argv[1:]))"
    )
    assert subprocess.run(
        [sys.executable, "-B", "-c", program, *command], capture_output=True, check=False
    ).returncode
    assert list(tmp_path.iterdir()) == [written]
    assert written.read_bytes() == before


@pytest.mark.parametrize("groups", ["text", 10**16], ids=["code", "memory"])
def test_a_fault_of_code_or_machine_is_no_unreadable_file(
    files, groups, tmp_path, monkeypatch, capsys, caplog
):
    monkeypatch.setattr("satpy_relgain.gain.pairs.JACKKNIFE_GROUPS", groups)
    assert main([*FIT, str(tmp_path / "gains.nc"), *files]) == 1
    assert "--verbose" in capsys.readouterr().err
    assert "Cannot read" not in caplog.text


def test_a_coefficient_file_keeps_to_the_types_of_cf(tmp_path):
    rg.fit_gains(striped(), detectors=10).save(tmp_path / "gains.nc")
    with h5py.File(tmp_path / "gains.nc") as file:
        assert "history" in file.attrs
        assert {
            variable.dtype.str for variable in file["image"].values() if variable.dtype.kind in "iu"
        } == {
            "<i4",
            "|i1",
        }
