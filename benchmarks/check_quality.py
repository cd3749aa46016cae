"""What ``check`` says is left, beside the truth, and how often it calls a clean scene striped."""

from collections.abc import Callable, Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from benchmarks import fci_quality, real
from benchmarks.any_swath import SCENES, ground
from benchmarks.gain_quality import destripe
from benchmarks.tools import in_two_processes, table
from satpy_relgain.assess.stripes import Assessment, assess
from satpy_relgain.pipeline.images.stages import Request
from satpy_relgain.simulate import scenes
from satpy_relgain.simulate.fci_scan import Faults

SIZES = 0.0003, 0.001, 0.003, 0.01
PERIODS = 10, 16, 40, 16  # one for each scene
CROPS = 40  # of each scene


def _by_detector(truth: np.ndarray, period: int, size: float, seed: int) -> np.ndarray:
    return np.resize(scenes.random_gains(period, size, seed) - 1, len(truth))[:, None]


# Each gives the errors from the truth, its mean, the period, their size and a seed.
Kind = Callable[[np.ndarray, float, int, float, int], np.ndarray]
ON_ROWS: dict[str, Kind] = {
    "gains": lambda t, _, period, size, seed: t * _by_detector(t, period, size, seed),
    "offsets": lambda t, mean, period, size, seed: mean * _by_detector(t, period, size, seed),
    "gains along the scan": lambda t, _, period, size, seed: (
        t * (scenes.scan_gains(*t.shape, period, size, seed) - 1)
    ),
    "curved responses": lambda t, mean, period, size, seed: scenes.curved_responses(
        t, period, size * mean, seed
    ),
    "banding": lambda t, mean, period, size, seed: scenes.banding(
        *t.shape, period, size * mean, seed
    ),
    "line stripes": lambda t, mean, _, size, seed: scenes.line_offsets(*t.shape, size * mean, seed),
    "jumps": lambda t, mean, _, size, seed: scenes.line_jumps(
        *t.shape, 10 * size * mean, seed=seed
    ),
}
ON_COLUMNS: dict[str, Kind] = {
    "gains": lambda t, _, __, size, seed: t * _by_detector(t, len(t), size, seed),
    "offsets": lambda t, mean, _, size, seed: mean * _by_detector(t, len(t), size, seed),
    "line stripes": ON_ROWS["line stripes"],
}
ON_FCI: dict[str, Callable[[float], dict[str, Any]]] = {
    "gains": lambda size: {"gains": size},
    "offsets": lambda size: {"offsets": size},
    "gains along the scan": lambda size: {"gains": size, "faults": Faults(along_scan=size)},
    "curved responses": lambda size: {"gains": size, "faults": Faults(curvature=size)},
    "banding": lambda size: {"faults": Faults(banding=size)},
    "line stripes": lambda size: {"transient": size},
    "jumps": lambda size: {"faults": Faults(jump=10 * size)},
}


def checked(values: np.ndarray, swaths: Any = None, detectors: Any = None) -> Assessment:
    """Do what ``check`` does."""
    return assess(xr.DataArray(values, dims=("y", "x")), swaths, detectors, 1, Request())


def said_and_true(seen: np.ndarray, truth: np.ndarray, **layout: Any) -> list[float]:
    """Give in percent what is said to be left and what is. If none are found, the first is zero."""
    left = np.nanstd(destripe(seen, **layout) - truth) / np.nanmean(np.abs(seen))
    return [checked(seen, **layout).left, 100 * float(left)]


def on_lines(way: str, kind: str) -> list[list[float]]:
    """Try every size on every real scene."""
    results = []
    for seed, (size, (name, period)) in enumerate(
        product(SIZES, zip(SCENES, PERIODS, strict=True))
    ):
        truth, inject = ground(name), (ON_ROWS if way == "rows" else ON_COLUMNS)[kind]
        errors = inject(truth, float(np.nanmean(truth)), period, size, seed)
        seen = (truth + errors).astype(np.float32)
        if way == "rows":
            results.append(said_and_true(seen, truth, detectors=period))
        else:
            results.append(said_and_true(seen.T.copy(), truth.T, detectors="x"))
    return results


def on_fci(_: str, kind: str) -> list[list[float]]:
    """Try every size on a simulated disc, each with another scan."""
    results = []
    for seed, size in enumerate(SIZES):
        case = fci_quality.Case(fci_quality.UNEVEN, **{"gains": 0} | ON_FCI[kind](size))
        seen, truth, swaths = fci_quality.simulate(case, seed)
        results.append(said_and_true(seen, truth, swaths=swaths))
    return results


def _left(way: str, kinds: list[str], measure: Callable[..., Any]) -> Iterator[list[str]]:
    for kind, results in zip(
        kinds, in_two_processes(measure, [(way, kind) for kind in kinds]), strict=True
    ):
        said, true = np.reshape(results, (len(SIZES), -1, 2)).transpose(2, 0, 1)
        ratios = (said / true)[said > 0]
        cells = [
            f"{np.median(own[own > 0]):.2g} / {np.median(exact[own > 0]):.2g}" if own.any() else "-"
            for own, exact in zip(said, true, strict=True)
        ]
        within = np.count_nonzero(np.abs(np.log(ratios)) <= np.log(1.5))
        spread = f"{ratios.min():.2f} to {ratios.max():.2f}"
        yield [f"{way}: {kind}", *cells, spread, f"{within} of {len(ratios)}"]


def clean_crops(name: str) -> list[list[bool]]:
    """Check crops of a scene that has no stripes along its rows.

    Tell for each whether it is called striped, whether clean, and whether line offsets of the size
    that is stated are then found.
    """
    scene, rng, results = ground(name), np.random.default_rng(0), []
    for seed in range(CROPS):
        height, width = rng.integers(100, 900, 2)
        top, left = (rng.integers(whole - 900) for whole in scene.shape)
        crop = scene[top : top + height, left : left + width]
        found = checked(crop)
        is_clean, is_seen = bool(found.limit and not found.is_rough), False
        if is_clean and found.limit:
            size = found.limit / 100 * float(np.nanmean(crop))
            is_seen = checked(crop + scenes.line_offsets(*crop.shape, size, seed, 0)).found > 0
        results.append([found.found > 0, is_clean, is_seen, found.across > 0])
    return results


def _real() -> Iterator[list[str]]:
    for name in (*real.INFRARED[:4], *real.GOES_17, "terra", "tropomi"):
        found = checked(real.scene(name), detectors="x" if name == "tropomi" else None)
        yield [name, f"{100 * found.left / found.found:.0f} %" if found.found else "none found"]


def run(_: Path) -> None:
    """Print the tables."""
    table(["real scene", "all stripes left"], _real())
    crops = in_two_processes(clean_crops, [(name,) for name in SCENES])
    striped, clean, seen, _ = np.concatenate(crops).sum(axis=0)
    print(f"Of {len(SCENES) * CROPS} clean crops, {striped} are called striped and {clean} clean.")
    print(f"Stripes of the stated size are found in {seen} of those.")
    print(f"SEVIRI crops with stripes the other way: {np.sum(crops[-1], axis=0)[3]} of {CROPS}\n")
    sizes = [f"{100 * size:g} %" for size in SIZES]
    rows = (
        row
        for way, kinds, measure in (
            ("rows", ON_ROWS, on_lines),
            ("columns", ON_COLUMNS, on_lines),
            ("FCI", ON_FCI, on_fci),
        )
        for row in _left(way, list(kinds), measure)
    )
    table(["stripes", *sizes, "said over true", "within 1.5"], rows)
