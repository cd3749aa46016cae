"""Time and memory of fitting and applying spectral matrices, from a file to a file."""

import time
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from benchmarks.tools import median_runs, table
from satpy_relgain.simulate.spectra import landscape, shifted, spectral_error

BANDS, STRIP = 280, 125


def harmonize(source: str, target: str, detectors: int | str) -> float:
    """Time one cube."""
    import dask.array as da
    import xarray as xr

    import satpy_relgain as rg

    start = time.perf_counter()
    with h5py.File(source) as read, h5py.File(target, "w") as write:
        cube = xr.DataArray(
            da.from_array(read["cube"], (-1, 25, -1), name=False), dims=("bands", "y", "x")
        )
        result = rg.harmonize(
            cube, detectors=detectors, coefficients=rg.fit_srf(cube, detectors=detectors)
        )
        result.data.store(write.create_dataset("cube", cube.shape, cube.dtype))
    return time.perf_counter() - start


def _rows(work: Path) -> Iterator[list[str]]:
    work.mkdir(exist_ok=True)
    source, target = work / "cube.h5", work / "harmonized.h5"
    for lines, columns, detectors in [
        (1000, 1200, 2),
        (1000, 1200, "x"),
        (500, 600, "x"),
    ]:
        shifts = (
            np.random.default_rng(0).normal(0, 0.05, columns)
            if detectors == "x"
            else np.array([0.05, -0.05])
        )
        with h5py.File(source, "w") as file:
            cube = file.create_dataset("cube", (BANDS, lines, columns), np.float32)
            for top in range(0, lines, STRIP):
                ids = (
                    np.arange(columns)[None]
                    if detectors == "x"
                    else np.arange(top, top + STRIP)[:, None] % 2
                )
                truth = landscape(BANDS, (STRIP, columns), seed=top)
                cube[:, top : top + STRIP] = observed = shifted(truth, ids, shifts - shifts.mean())
        ((seconds, memory),) = median_runs(harmonize, (str(source), str(target), detectors))
        with h5py.File(target) as file:
            cut = spectral_error(observed, truth) / spectral_error(file["cube"][:, -STRIP:], truth)
        yield [
            f"{lines} x {columns} x {BANDS}",
            f"`{detectors!r}`",
            f"{seconds:.0f} s",
            f"{memory:.0f}",
            f"{cut:.0f}",
        ]
    source.unlink()
    target.unlink()


def run(work: Path) -> None:
    """Print the table."""
    table(
        ["lines x columns x bands", "detectors", "time", "peak MB", "error cut, times"], _rows(work)
    )
