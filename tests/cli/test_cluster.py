"""On a local cluster of processes."""

import datetime as dt
import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from distributed import Client, LocalCluster

import satpy_relgain as rg
from satpy_relgain.cli import batch as spreading
from satpy_relgain.cli.main import main
from satpy_relgain.simulate.fci_files import Cycle
from satpy_relgain.simulate.spectra import landscape, shifted
from tests import formats
from tests.helpers import NOON, cube, fci_radiance, gains_of, striped


@pytest.fixture(scope="module")
def client():
    settings = {
        "n_workers": 2,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**settings) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture(scope="module")
def cycles(fci, tmp_path_factory):
    """Six cycles of two chunks each, the command that fits them, and its result on one machine."""
    folder = tmp_path_factory.mktemp("cycles")
    for number in range(6):
        for index in (number % 3, number % 3 + 1):
            os.link(
                fci.files[index],
                folder
                / Cycle(NOON + dt.timedelta(minutes=10 * number)).file_name(fci.chunks[index]),
            )
    command, alone = (
        ["fit", "--reader", "fci_l1c_nc", "--channel", "ir_105", str(folder), "-o"],
        folder / ".alone.nc",
    )
    assert main([*command, str(alone)]) == 0
    return command, rg.load_coefficients(alone)


def test_a_cluster_gives_the_same_gains_also_when_a_worker_is_killed(
    client, cycles, tmp_path, monkeypatch
):
    command, alone = cycles
    workers, in_order = client.run(os.getpid), spreading.in_order

    def killing(*arguments):
        for number, result in enumerate(in_order(*arguments)):
            if number == 1:
                busy = next(address for address, tasks in client.processing().items() if tasks)
                os.kill(workers[busy], signal.SIGKILL)
            yield result

    monkeypatch.setattr("satpy_relgain.cli.fit.in_order", killing)
    assert (
        main([*command, str(tmp_path / "spread.nc"), "--scheduler", client.scheduler.address]) == 0
    )
    spread = rg.load_coefficients(tmp_path / "spread.nc")
    assert spread.to_dataset().attrs["scenes"] == 6
    np.testing.assert_allclose(gains_of(spread), gains_of(alone), atol=1e-9)
    client.wait_for_workers(2, timeout=120)
    assert client.run(os.getpid) != workers


def test_a_killed_fit_resumes_without_counting_a_cycle_twice(cycles, tmp_path, capsys):
    command, alone = cycles
    command = [*command, str(tmp_path / "day.nc")]
    with subprocess.Popen(
        [sys.executable, "-m", "satpy_relgain", *command], stderr=subprocess.DEVNULL
    ) as process:
        while not list(tmp_path.glob(".*.checkpoint")) and process.poll() is None:
            time.sleep(0.02)
        process.kill()
    assert main(command) == 0
    assert "Resuming" in capsys.readouterr().err
    resumed = rg.load_coefficients(tmp_path / "day.nc")
    assert resumed.to_dataset().attrs["scenes"] == 6
    np.testing.assert_allclose(gains_of(resumed), gains_of(alone), atol=1e-9)


def test_the_array_functions_and_the_reader_run_on_a_cluster(client, fci):
    spectra = cube(
        shifted(landscape(24, (64, 80)), np.arange(64)[:, None] % 2, np.array([0.05, -0.05]))
    )
    for result in (
        rg.destripe(striped().chunk(200), detectors=10),
        rg.harmonize(spectra, detectors=2),
        fci_radiance(fci.files),
    ):
        np.testing.assert_allclose(result.compute(scheduler=client), result.values, rtol=1e-6)
    alone = rg.fit_gains(striped().chunk(200), detectors=10)
    with client.as_current():
        np.testing.assert_allclose(
            gains_of(rg.fit_gains(striped().chunk(200), detectors=10)), gains_of(alone)
        )


def test_check_gives_the_same_on_a_cluster(client, tmp_path, capsys):
    for hour in range(2):
        formats.write_abi(tmp_path, striped(seed=hour).values, 8, NOON + dt.timedelta(hours=hour))
    results = []
    for flags in ([], ["--scheduler", client.scheduler.address]):
        assert main(["check", "--json", str(tmp_path), *flags]) == 0
        results.append([row["after"] for row in json.loads(capsys.readouterr().out)])
    assert len(results[0]) == 2
    assert results[1] == pytest.approx(results[0], rel=1e-3)
