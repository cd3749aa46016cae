"""Time and memory of FCI full discs, from Scene to computed arrays, beside the stock reader."""

import os
import threading
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import hdf5plugin
import numpy as np

from benchmarks import real
from benchmarks.tools import in_new_process, median_runs, table
from satpy_relgain.sensors import FCI
from satpy_relgain.simulate.fci_cycle import with_every_kind
from satpy_relgain.simulate.fci_files import (
    GRIDS,
    Channel,
    Cycle,
    chunk_rows,
    full_scale,
    write_cycle,
)
from satpy_relgain.simulate.fci_scan import GRID_2KM, ScanPattern, observe, on_disc
from satpy_relgain.simulate.scenes import random_gains, weather

_CHUNKS = range(1, 41)
_FOUR = ["wv_63", "wv_73", "ir_97", "ir_105"]
_EIGHT = list(FCI.default_channels)


class Case(NamedTuple):
    """A full disc: its files, its channels, and its ``clouds``, "real" or "made-up"."""

    cycle: Cycle
    channels: list[str]
    clouds: str = "made-up"
    every_kind: bool = False


CASES = {
    "real clouds, 4 channels, gains": Case(Cycle(), _FOUR, "real"),
    "real clouds, 1 channel, gains": Case(Cycle(), ["wv_73"], "real"),
    "real clouds, 1 channel, every kind": Case(Cycle(), ["wv_73"], "real", every_kind=True),
    "1 channel, 2 km": Case(Cycle(), ["ir_105"]),
    "8 channels, 2 km": Case(Cycle(), _EIGHT),
    "1 channel, 2 km, JPEG-LS": Case(Cycle(compression="jls"), ["ir_105"]),
    "8 channels, 2 km, JPEG-LS": Case(Cycle(compression="jls"), _EIGHT),
    "1 channel, 0.5 km": Case(Cycle(product="HRFI"), ["vis_06"]),
}


def full_disc(work: Path, case: Case) -> list[str]:
    """Write a full disc, unless it is there."""
    cycle, channels, clouds, every_kind = case
    folder = work / f"{cycle.product}-{cycle.compression}-{len(channels)}-{clouds}-{every_kind}"
    if not (folder / cycle.file_name(_CHUNKS[-1])).exists():
        (_write_real if clouds == "real" else _write_made_up)(folder, case)
    return sorted(map(str, folder.glob("*.nc")))


def _write_real(folder: Path, case: Case) -> None:
    """Scan SEVIRI's water-vapour disc, with other stripes in each channel."""
    clouds = real.fci_truth() / np.nanmean(real.fci_truth())
    channels = {}
    for seed, name in enumerate(case.channels):
        level = 0.4 * float(full_scale(name))
        if case.every_kind:
            seen = with_every_kind(level * clouds, level, top=0, seed=seed)
        else:
            seen = observe(level * clouds, random_gains(112, seed=seed), ScanPattern())
        channels[name] = Channel(seen.image, seen.swaths)
    write_cycle(folder, channels, _CHUNKS, case.cycle)


def _write_made_up(folder: Path, case: Case) -> None:
    """Scan a chunk at a time, so that the finest grid fits into memory."""
    grid = GRIDS[case.cycle.product][case.channels[0]]
    tile, gains = weather((grid // 30, grid)), random_gains(112 * grid // GRID_2KM)
    for chunk in _CHUNKS:
        rows = chunk_rows(chunk, chunk, grid)
        scene = np.roll(tile[: rows.stop - rows.start], 997 * chunk, axis=1)
        scene[~on_disc(rows.start, len(scene), grid)] = np.nan
        seen = observe(scene, gains, ScanPattern(), top=rows.start, grid=grid)
        channels = {
            name: Channel(0.6 * full_scale(name) * seen.image, seen.swaths, rows.start)
            for name in case.channels
        }
        write_cycle(folder, channels, [chunk], case.cycle)


def load(files: list[str], channels: list[str], options: dict[str, Any] | None) -> float:
    """Time one load. The stock reader (no options) gets the lock that it needs under threads."""
    import dask
    import dask.array as da
    import satpy.readers.fci_l1c_nc  # noqa: F401
    from satpy import Scene

    import satpy_relgain.plugin.source  # noqa: F401

    start = time.perf_counter()
    if options is None:
        with mock.patch.object(da, "from_array", partial(da.from_array, lock=threading.Lock())):
            scene = Scene(reader="fci_l1c_nc", filenames=files)
            scene.load(channels)
    else:
        scene = Scene(
            reader="relgain", filenames=files, reader_kwargs={"source": "fci_l1c_nc", **options}
        )
        scene.load(channels)
    dask.compute(*(scene[name].data for name in channels))
    return time.perf_counter() - start


def command(words: list[str]) -> float:
    """Time the command, once its modules are imported."""
    import satpy.readers.fci_l1c_nc  # noqa: F401

    import satpy_relgain.cli.check  # noqa: F401
    from satpy_relgain.cli.main import main

    start = time.perf_counter()
    main(words)
    return time.perf_counter() - start


def _words(files: list[str], channels: list[str]) -> list[str]:
    return ["--reader", "fci_l1c_nc", *(f"--channel={name}" for name in channels), *files]


def _rows(work: Path) -> Iterator[list[str]]:
    for name, case in CASES.items():
        files, channels, gains = full_disc(work, case), case.channels, str(work / "gains.nc")
        in_new_process(command, ["fit", "--output", gains, *_words(files, channels)])
        ways = [None, {"channels": channels, "coefficients": gains}, {"channels": channels}]
        seconds, memory = median_runs(load, *((files, channels, way) for way in ways)).T
        ratios = [f"{value:.1f} s ({value / seconds[0]:.2f})" for value in seconds[1:]]
        yield [name, f"{seconds[0]:.1f} s", *ratios, " / ".join(f"{mb:.0f}" for mb in memory)]


def _checks(work: Path) -> Iterator[list[str]]:
    for name, case in CASES.items():
        if case.clouds == "real" and len(case.channels) == 1:
            files = full_disc(work, case)
            ((stock, _),) = median_runs(load, (files, case.channels, None))
            ((seconds, _),) = median_runs(command, (["check", *_words(files, case.channels)],))
            yield [name, f"{stock:.1f} s", f"{seconds:.1f} s ({seconds / stock:.1f})"]


def run(work: Path) -> None:
    """Print the tables."""
    os.environ["HDF5_PLUGIN_PATH"] = hdf5plugin.PLUGIN_PATH  # for the stock reader's processes
    times = ["stock", "stored gains (ratio)", "all fitted (ratio)"]
    table(["case", *times, "peak MB: stock / stored / fitted"], _rows(work))
    table(["case", "stock", "check (ratio)"], _checks(work))
