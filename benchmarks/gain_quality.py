"""How much of an injected gain error goes from real scenes, and what becomes of real stripes."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import satpy_relgain as rg
from benchmarks import real
from benchmarks.tools import in_two_processes, table
from satpy_relgain.simulate.fci_files import chunk_rows
from satpy_relgain.simulate.fci_scan import ScanPattern, observe
from satpy_relgain.simulate.scenes import gain_error, random_gains

PATTERNS = [
    ScanPattern(),
    ScanPattern(taper=-0.5, tilt=-0.019, bow=0.01, shift=40),
    ScanPattern(taper=0.45, tilt=0, bow=-0.02, shift=3, spacing=80, span=100),
    ScanPattern(taper=-0.55, tilt=0.012, shift=61, spacing=85.2, span=112),
]


def destripe(values: np.ndarray, **options: Any) -> np.ndarray:
    """Destripe a plain array."""
    return rg.destripe(xr.DataArray(values, dims=("y", "x")), **options).values


def _cut(image: np.ndarray, truth: np.ndarray, **options: Any) -> float:
    return gain_error(image, truth) / gain_error(destripe(image, **options), truth)


def fci_cuts(scene: np.ndarray, pattern: ScanPattern, seed: int) -> list[float]:
    """Measure a disc, one with a gap, its northern quarter, and four chunks with stored gains."""
    image, truth, swaths = observe(scene, random_gains(112, seed=seed), pattern)
    gains = rg.fit_gains(xr.DataArray(image, dims=("y", "x")), swaths=swaths)
    north, four = chunk_rows(31, 40), chunk_rows(31, 34)
    cuts = [
        _cut(image, truth, swaths=swaths),
        _cut(image[north], truth[north], swaths=swaths[north]),
    ]
    cuts.append(_cut(image[four], truth[four], swaths=swaths[four], coefficients=gains))
    for chunk in (6, 19, 20, 31):
        image[chunk_rows(chunk, chunk)] = swaths[chunk_rows(chunk, chunk)] = np.nan
    return [cuts[0], _cut(image, truth, swaths=swaths), *cuts[1:]]


def row_cut(name: str, detectors: int, seed: int) -> float:
    """Measure a whole scene with detectors along its rows."""
    truth = real.scene(name)
    image = truth * np.resize(random_gains(detectors, seed=seed), len(truth))[:, None].astype(
        np.float32
    )
    return _cut(image, truth, detectors=detectors, transient=False)


def clean_changes(name: str, crops: int) -> list[float]:
    """Measure the change to a clean scene and to crops of it, for 10, 16 and 40 detectors."""
    scene, rng = real.scene(name), np.random.default_rng(0)
    corners = zip(
        rng.integers(len(scene) - 400, size=crops),
        rng.integers(scene.shape[1] - 500, size=crops),
        strict=True,
    )
    parts = [scene] * 3 + [scene[top : top + 400, left : left + 500] for top, left in corners]
    changes = [
        destripe(part, detectors=(10, 16, 40)[index % 3], transient=False) / part - 1
        for index, part in enumerate(parts)
    ]
    return [
        float(np.sqrt(np.nanmean(change**2))) for change in changes if np.isfinite(change).any()
    ]


def modis() -> tuple[float, float, float]:
    """Measure the periodic row step before and after, and the change of the contrast."""
    image = real.scene("modis")
    result = destripe(image, detectors=10, mirror_sides=2)
    contrast = float(np.diff(result, axis=1).std() / np.diff(image, axis=1).std() - 1)
    return real.periodic_step(image, 20), real.periodic_step(result, 20), contrast


def _coverage() -> float:
    covered = []
    for seed, (name, detectors) in enumerate(
        (name, n) for name in real.INFRARED for n in (10, 16, 23, 31, 40, 47)
    ):
        gains, scene = random_gains(detectors, seed=seed), real.scene(name)
        fit = rg.fit_gains(
            xr.DataArray(scene * np.resize(gains, len(scene))[:, None]), detectors=detectors
        ).to_dataset()
        error = (fit["gain"] - gains).values
        covered += list(np.abs(error - error.mean()) < fit["gain_uncertainty"].values)
    return float(np.mean(covered))


def _more_scenes() -> str:
    """Cut the scenes into tiles of 500 x 800, and fit ever more of them at a time."""
    tiles = [
        real.scene(name)[top : top + 500, left : left + 800]
        for top in (0, 500, 1000)
        for left in (800, 1600)
        for name in real.INFRARED[:4]
    ]
    gains = random_gains(40)
    fits = [
        rg.fit_gains(xr.DataArray(tile * np.resize(gains, 500)[:, None]), detectors=40)
        for tile in tiles
    ]
    errors = [
        np.sqrt(
            np.mean(
                [
                    np.var(
                        fits[n].merge(*fits[n + 1 : n + count]).to_dataset()["gain"].values - gains
                    )
                    for n in range(0, 24, count)
                ]
            )
        )
        for count in (1, 4, 12, 24)
    ]
    return ", ".join(f"{100 * error:.4f}" for error in errors) + " %"


def _others() -> Iterator[list[str]]:
    changes = np.concatenate(in_two_processes(clean_changes, product(real.INFRARED, [200])))
    yield [
        f"clean scenes and crops that changed at all, of {len(changes)}",
        f"{np.count_nonzero(changes)}; at most {100 * max(changes):.4f} % rms",
    ]
    yield ["true errors within the stated 1 sigma", f"{100 * _coverage():.0f} %"]
    yield ["gain error after 1, 4, 12 and 24 ABI tiles, 40 detectors", _more_scenes()]
    abi = real.scene("C09")
    for name, fitted, other in (
        ("west on east", np.s_[:, :1250], np.s_[:, 1250:]),
        ("north on south", np.s_[:762], np.s_[762:]),
    ):
        gains = rg.fit_gains(xr.DataArray(abi[fitted]), detectors=254)
        fall = 1 - real.row_steps(destripe(abi[other], coefficients=gains)) / real.row_steps(
            abi[other]
        )
        yield [
            f"ABI C09, real stripes, period 254: gains of {name}",
            f"row steps {100 * fall:.0f} % lower",
        ]
    before, after, contrast = modis()
    yield [
        "MODIS band 28, real stripes: periodic row step",
        f"{before:.1f} to {after:.2f} grey levels; contrast along the scan {100 * contrast:+.2f} %",
    ]


def run(_: Path) -> None:
    """Print the tables."""
    scene = real.fci_truth()
    rows = (
        [
            f"{p.taper}, {p.tilt}, {p.bow}, {p.spacing}",
            *(f"{c:.1f}" for c in fci_cuts(scene, p, seed)),
        ]
        for seed, p in enumerate(PATTERNS)
    )
    table(
        [
            "taper, tilt, bow, spacing",
            "full disc",
            "4 chunks missing",
            "northern quarter",
            "4 chunks, stored gains",
        ],
        rows,
    )
    cases = product(real.INFRARED, (10, 16, 40), range(3))
    cuts = np.reshape(in_two_processes(row_cut, cases), (-1, 3, 3))
    table(
        ["scene", "10 detectors", "16", "40"],
        (
            [name, *np.median(row, axis=1).round().astype(int)]
            for name, row in zip(real.INFRARED, cuts, strict=True)
        ),
    )
    print(f"Median {np.median(cuts):.0f} times, worst {cuts.min():.1f} times.\n")
    table(["measure", "result"], list(_others()))
