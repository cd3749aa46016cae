"""Time and memory of fitting and applying spectral matrices, from a file to a file."""

import time
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from benchmarks.tools import median_runs, table
from satpy_relgain.simulate.spectra import landscape, observed, spectral_error

BANDS, STRIP = 285, 128  # the error is measured in so many lines
CASES = (1280, 1242, "x"), (640, 1242, "x"), (1280, 621, "x"), (1280, 1242, 2)


def rewrite(source: str, target: str, detectors: int | str | None) -> float:
    """Time one cube, laid out as EMIT's. Without ``detectors`` it is only read and written."""
    import dask.array as da
    import xarray as xr

    from satpy_relgain import harmonize

    start = time.perf_counter()
    with h5py.File(source) as read, h5py.File(target, "w") as write:
        values = da.from_array(read["cube"], (20, -1, -1), name=False)
        cube = xr.DataArray(values, dims=("y", "x", "bands"))
        result = cube if detectors is None else harmonize(cube, detectors=detectors)
        result.data.store(write.create_dataset("cube", cube.shape, cube.dtype))
    return time.perf_counter() - start


def _rows(work: Path) -> Iterator[list[str]]:
    work.mkdir(exist_ok=True)
    source, target = work / "cube.h5", work / "harmonized.h5"
    for lines, columns, detectors in CASES:
        if detectors == "x":
            ids, shifts = np.arange(columns), 0.3 * (np.linspace(-1, 1, columns) ** 2 - 1 / 3)
        else:
            ids, shifts = np.arange(lines)[:, None] % 2, np.array([0.05, -0.05])
        ground = landscape(BANDS, (lines, columns), noise=0)
        noise = np.random.default_rng(0).standard_normal(ground.shape, np.float32)
        noise *= 0.001
        truth = (observed(ground, np.zeros(1), np.zeros(1))[:, :STRIP] + noise[:, :STRIP]).copy()
        noise += observed(ground, ids, shifts)
        with h5py.File(source, "w") as file:
            file["cube"] = noise.transpose(1, 2, 0)
        seen = noise[:, :STRIP].copy()
        del ground, noise
        calls = ((str(source), str(target), way) for way in (None, detectors))
        (plain, _), (seconds, memory) = median_runs(rewrite, *calls)
        with h5py.File(target) as file:
            result = file["cube"][:STRIP].transpose(2, 0, 1)
        yield [
            f"{lines} x {columns} x {BANDS}",
            f"`{detectors!r}`",
            f"{plain:.1f} s",
            f"{seconds:.1f} s ({seconds / plain:.1f})",
            f"{memory:.0f} of {lines * columns * BANDS * 4 / 2**20:.0f}",
            f"{spectral_error(seen, truth) / spectral_error(result, truth):.1f}",
        ]
    source.unlink()
    target.unlink()


def run(work: Path) -> None:
    """Print the table."""
    times = ["read and write", "corrected too (ratio)"]
    table(["lines x columns x bands", "detectors", *times, "peak MB", "error cut"], _rows(work))
