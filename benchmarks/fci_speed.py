"""Time and memory of FCI full discs, from Scene to computed arrays, beside the stock reader."""

import os
import threading
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import hdf5plugin
import numpy as np

from benchmarks.tools import in_new_process, median_runs, table
from satpy_relgain.sensors import FCI
from satpy_relgain.simulate.fci_files import (
    GRIDS,
    Channel,
    Cycle,
    chunk_rows,
    full_scale,
    write_cycle,
)
from satpy_relgain.simulate.fci_scan import ScanPattern, observe, on_disc
from satpy_relgain.simulate.scenes import random_gains, weather

CASES = [
    ("1 channel, 2 km", Cycle(), ["ir_105"]),
    ("8 channels, 2 km", Cycle(), list(FCI.default_channels)),
    ("1 channel, 2 km, JPEG-LS", Cycle(compression="jls"), ["ir_105"]),
    ("8 channels, 2 km, JPEG-LS", Cycle(compression="jls"), list(FCI.default_channels)),
    ("1 channel, 0.5 km", Cycle(product="HRFI"), ["vis_06"]),
]


def full_disc(work: Path, cycle: Cycle, names: list[str]) -> list[str]:
    """Write a full disc a chunk at a time, unless it is there."""
    folder = work / f"{cycle.product}-{cycle.compression}-{len(names)}"
    grid = GRIDS[cycle.product][names[0]]
    tile = None
    for chunk in range(1, 41):
        if not (folder / cycle.file_name(chunk)).exists():
            tile = weather((grid // 30, grid)) if tile is None else tile
            rows = chunk_rows(chunk, chunk, grid)
            scene = np.roll(tile[: rows.stop - rows.start], 997 * chunk, axis=1)
            scene[~on_disc(rows.start, len(scene), grid)] = np.nan
            seen = observe(
                scene, random_gains(112 * grid // 5568), ScanPattern(), top=rows.start, grid=grid
            )
            channels = {
                name: Channel(0.6 * full_scale(name) * seen.image, seen.swaths, rows.start)
                for name in names
            }
            write_cycle(folder, channels, [chunk], cycle)
    return sorted(map(str, folder.glob("*.nc")))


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


def fit(files: list[str], channels: list[str], output: str) -> None:
    """Store gains."""
    from satpy_relgain.cli.main import main

    main(
        [
            "fit",
            "--reader",
            "fci_l1c_nc",
            "--output",
            output,
            *(f"--channel={name}" for name in channels),
            *files,
        ]
    )


def _rows(work: Path) -> Iterator[list[str]]:
    for name, cycle, channels in CASES:
        files, gains = full_disc(work, cycle, channels), str(work / "gains.nc")
        in_new_process(fit, files, channels, gains)
        ways = [None, {"channels": channels, "coefficients": gains}, {"channels": channels}]
        seconds, memory = median_runs(load, *((files, channels, way) for way in ways)).T
        ratios = [f"{value:.1f} s ({value / seconds[0]:.2f})" for value in seconds[1:]]
        yield [name, f"{seconds[0]:.1f} s", *ratios, " / ".join(f"{mb:.0f}" for mb in memory)]


def run(work: Path) -> None:
    """Print the table."""
    os.environ["HDF5_PLUGIN_PATH"] = hdf5plugin.PLUGIN_PATH  # for the stock reader's processes
    times = ["stock", "stored gains (ratio)", "all fitted (ratio)"]
    table(["case", *times, "peak MB: stock / stored / fitted"], _rows(work))
