"""What a state and a prior give a chain: simulated FCI over real clouds."""

import datetime as dt
import shutil
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from satpy import Scene
from scipy import ndimage

import satpy_relgain as rg
from benchmarks import real
from benchmarks.fci_quality import UNEVEN
from benchmarks.tools import in_two_processes, median_times, table
from satpy_relgain.pipeline.record import records
from satpy_relgain.simulate.fci_files import Channel, Cycle, chunk_rows, write_cycle
from satpy_relgain.simulate.fci_scan import Observed, ScanPattern, observe
from satpy_relgain.simulate.scenes import gain_error, random_gains

FULL_DISC, NORTH = range(1, 41), range(29, 41)
_CYCLES, _SECTORS = 20, 1000
_CHANGED = 40  # the detector that changes
_disc = cache(real.fci_truth)


def _start(cycle: int) -> dt.datetime:
    return Cycle().start + dt.timedelta(minutes=10 * cycle)


def _pattern(cycle: int) -> ScanPattern:
    """Move the seams of one instrument's uneven swaths."""
    return ScanPattern(shift=29.7 * cycle % 80, seed=cycle, **UNEVEN)


def _scanned(cycle: int, gains: np.ndarray, chunks: range) -> Observed:
    """Turn the real disc to give each cycle other weather, and scan it with other seams."""
    rows = chunk_rows(chunks[0], chunks[-1])
    weather = ndimage.rotate(_disc(), 47 * cycle, reshape=False, order=0, cval=np.nan)[rows]
    return observe(weather, gains, _pattern(cycle), top=rows.start)


def _cuts(cycle: int, gains: np.ndarray, chunks: range, *options: dict[str, Any]) -> list[float]:
    """Write a cycle, and give the relative error cut of the reader with each set of options."""
    image, truth, swaths = _scanned(cycle, gains, chunks)
    channel = Channel(image, swaths, chunk_rows(chunks[0], chunks[-1]).start)
    with tempfile.TemporaryDirectory() as folder:
        written = Cycle(_start(cycle), compression="none")
        files = write_cycle(Path(folder), {"wv_73": channel}, chunks, written)
        before, *after = (_read(files, **own) for own in ({"channels": []}, *options))
    exact = before * truth / image
    return [gain_error(before, exact) / gain_error(one, exact) for one in after]


def _read(files: list[str], **options: Any) -> np.ndarray:
    scene = Scene(files, "relgain", reader_kwargs={"source": "fci_l1c_nc", **options})
    scene.load(["wv_73"], calibration="radiance", pad_data=False)
    return scene["wv_73"].values


def _learning(work: Path) -> Iterator[list[str]]:
    gains, state, early = random_gains(112), work / "state", work / "early"
    changed = gains * np.where(np.arange(112) == _CHANGED, 1.015, 1)

    def row(name: str, cycle: int, gains: np.ndarray, chunks: range, **options: Any) -> list[str]:
        return [name, *(f"{cut:.1f}" for cut in _cuts(cycle, gains, chunks, {}, options))]

    for cycle in range(_CYCLES):
        if cycle == 2:
            shutil.copytree(state, early)
            yield row("the northern quarter after 2 discs", 30, gains, NORTH, state=early)
        _cuts(cycle, gains, FULL_DISC, {"state": state})
    prior = {"coefficients": state / "current", "transient": True}
    yield row(f"a disc after {_CYCLES}", _CYCLES, gains, FULL_DISC, state=state)
    yield row("stored, and one detector 1.5 % off", _CYCLES + 1, changed, FULL_DISC, **prior)
    yield row("after a yaw flip", _CYCLES + 2, gains[::-1], FULL_DISC, state=state)


def _sector(cycle: int, gains: np.ndarray) -> tuple[xr.DataArray, np.ndarray]:
    """Scan 800 x 1200 pixels from anywhere in the disc."""
    rng = np.random.default_rng(cycle)
    top, left = rng.integers(1000, 3400, 2)
    weather = np.rot90(_disc(), cycle)[top : top + 800, left : left + 1200]
    image, _, swaths = observe(weather, gains, _pattern(cycle), top=3000)
    return xr.DataArray(image, dims=("y", "x"), attrs={"start_time": _start(cycle)}), swaths


def alarms(first: int, count: int, folder: str) -> tuple[int, int, int]:
    """Run a chain of sectors, in every 25th of which a detector changes by 0.5 %.

    Returns:
        The false alarms, the changes that were named in their own cycle, and all changes.
    """
    gains, changes = random_gains(112, seed=first), {}
    for cycle in range(first, first + count):
        if cycle % 25 == 24:
            changes[cycle - first] = detector = np.random.default_rng(cycle).integers(20, 92)
            gains[detector] *= 1 + 0.005 * (-1) ** cycle
        image, swaths = _sector(cycle, gains)
        rg.destripe(image, swaths=swaths, state=folder).compute()
    (lines,) = records(Path(folder))
    false = sum(bool(line.alarms) for place, line in enumerate(lines) if place not in changes)
    return false, sum(len(lines[place].changed) == 1 for place in changes), len(changes)


def _trend(work: Path) -> Iterator[list[str]]:
    """Fit sectors apart, half of them after a yaw flip."""
    gains = random_gains(112)
    for cycle in range(12):
        image, swaths = _sector(cycle, gains if cycle < 6 else gains[::-1])
        rg.fit_gains(image, swaths=swaths).save(work / "fits" / f"{cycle}.nc")
    trend = (
        rg.load_coefficients(work / "fits").trend().where(lambda t: abs(t.distance) < 35, drop=True)
    )
    correlation = np.corrcoef(trend["gain"].values)
    scatter = trend["gain"].std("time", ddof=1) / np.sqrt((trend["uncertainty"] ** 2).mean("time"))
    yield [
        "correlation between dates: least / median",
        f"{correlation.min():.3f} / {np.median(correlation):.3f}",
    ]
    yield ["scatter between dates over the stated uncertainty", f"{float(scatter.median()):.2f}"]
    yield ["detectors called changed", str(int(trend["changed"].sum()))]


def _cost(work: Path) -> Iterator[list[str]]:
    """Time a full disc in memory without a state, on a young one, and on one of many cycles."""
    image, _, swaths = _scanned(0, random_gains(112), FULL_DISC)
    cycles = iter(range(2 * _SECTORS, 3 * _SECTORS))

    def correct(state: Path | None) -> None:
        array = xr.DataArray(image, dims=("y", "x"), attrs={"start_time": _start(next(cycles))})
        rg.destripe(array, swaths=swaths, state=state).compute()

    states = None, work / "young", work / "sectors-0"
    alone, *others = median_times(
        *(lambda state=state: correct(state) for state in states), repeats=5
    )
    yield [
        "time with a state over that without: young; old",
        "; ".join(f"{t / alone:.2f}" for t in others),
    ]


def run(_: Path) -> None:
    """Print the tables."""
    with tempfile.TemporaryDirectory() as temporary:
        work, half = Path(temporary), _SECTORS // 2
        table(["error cut, through files", "the scene alone", "with a prior"], _learning(work))
        calls = [(first, half, str(work / f"sectors-{first}")) for first in (0, half)]
        false, named, changes = np.sum(in_two_processes(alarms, calls), axis=0)
        rows = [
            ["false alarms", f"{false} in {_SECTORS - changes}"],
            ["changes of 0.5 % named in their cycle", f"{named} of {changes}"],
        ]
        table(["measure", "result"], [*rows, *_trend(work), *_cost(work)])
