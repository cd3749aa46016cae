"""Speed on arrays in memory beside algotom, and growth with rows, detectors and cycles."""

import datetime as dt
import os
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

import satpy_relgain as rg
from benchmarks.tools import median_runs, median_times, table
from satpy_relgain.simulate.fci_cycle import simulate_channel
from satpy_relgain.simulate.fci_files import Cycle, write_cycle
from satpy_relgain.simulate.fci_scan import ScanPattern
from satpy_relgain.simulate.scenes import random_gains, weather


def _striped(shape: tuple[int, int], detectors: int | str) -> xr.DataArray:
    gains = (
        random_gains(shape[1])
        if detectors == "x"
        else np.resize(random_gains(int(detectors)), shape[0])[:, None]
    )
    return xr.DataArray(weather(shape) * gains.astype(np.float32), dims=("y", "x"))


def _destripe(image: xr.DataArray, detectors: int | str) -> np.ndarray:
    return rg.destripe(image, detectors=detectors, transient=False).values


def _beside_algotom() -> Iterator[list[str]]:
    from algotom.prep.removal import remove_stripe_based_normalization as normalise

    for shape in ((1500, 2500), (5568, 5568)):
        image = _striped(shape, 16)
        seconds = median_times(
            partial(_destripe, image, 16), partial(normalise, image.values.T, sort=False), repeats=9
        )
        yield [
            f"{shape[0]} x {shape[1]}",
            *(f"{1e9 * value / image.size:.1f}" for value in seconds),
            f"{seconds[0] / seconds[1]:.2f}",
        ]


def fit_cycles(files: list[str], output: str) -> float:
    """Time the command."""
    from satpy_relgain.cli.main import main

    import satpy_relgain.cli.fit  # noqa: F401  # isort: skip

    start = time.perf_counter()
    main(["fit", "--reader", "fci_l1c_nc", "--channel", "ir_105", "--output", output, *files])
    return time.perf_counter() - start


def _day(work: Path) -> list[list[str]]:
    """Make a day of two-chunk cycles, as links to one cycle's files."""
    chunks = range(30, 32)
    channel = simulate_channel("ir_105", chunks, random_gains(112), ScanPattern())[0]
    originals, day = write_cycle(work / "cycle", {"ir_105": channel}, chunks, Cycle()), []
    for number in range(140):
        cycle = Cycle(dt.datetime(2025, 9, 2) + dt.timedelta(minutes=10 * number))
        day.append([str(work / "cycle" / cycle.file_name(chunk)) for chunk in chunks])
        for original, link in zip(originals, day[-1], strict=True):
            Path(link).unlink(missing_ok=True)
            os.link(original, link)
    return day


def _growth(work: Path) -> Iterator[list[str]]:
    for name, cases in {
        "rows: 2000 to 20000": [((2000, 2000), 16), ((20000, 2000), 16)],
        "detectors: 40 to 400": [((4000, 2000), 40), ((4000, 2000), 400)],
        "pushbroom columns: 1200 to 12000": [((1000, 1200), "x"), ((1000, 12000), "x")],
    }.items():
        seconds = median_times(
            *(partial(_destripe, _striped(*case), case[1]) for case in cases), repeats=3
        )
        yield [name, f"{seconds[0]:.2f} s", f"{seconds[1]:.2f} s", f"{seconds[1] / seconds[0]:.1f}"]
    day = _day(work)
    calls = [
        ([name for cycle in day[:count] for name in cycle], str(work / "day.nc"))
        for count in (14, 140)
    ]
    few, many = median_runs(fit_cycles, *calls)
    yield [
        "cycles in `fit`: 14 to 140",
        *(f"{t:.1f} s, {mb:.0f} MB" for t, mb in (few, many)),
        f"{many[0] / few[0]:.1f}",
    ]


def run(work: Path) -> None:
    """Print the tables."""
    table(
        ["image", "detectors alone, ns a pixel", "algotom, sort=False", "ratio"],
        _beside_algotom(),
    )
    table(["ten times the", "usual", "tenfold", "time ratio"], _growth(work))
