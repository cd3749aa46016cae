"""How much is removed from a simulated FCI full disc, whatever the real scan turns out to be."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from satpy import Scene

from benchmarks import real
from benchmarks.gain_quality import destripe
from benchmarks.tools import in_two_processes, table
from satpy_relgain.cli.main import main
from satpy_relgain.simulate.fci_cycle import simulate_channel
from satpy_relgain.simulate.fci_files import Channel, Cycle, chunk_rows, write_cycle
from satpy_relgain.simulate.fci_scan import Faults, Observed, ScanPattern, observe
from satpy_relgain.simulate.scenes import gain_error, random_gains

GEOMETRIES = 8
UNEVEN = {"uneven_step": 3, "uneven_tilt": 3}
ANYTHING = UNEVEN | {"seam_scatter": 1, "direction_tilt": 2}
_truth, _window = cache(real.fci_truth), cache(real.fci_window)
BANDED = {"geometry": UNEVEN, "faults": Faults(banding=0.001)}


@dataclass(frozen=True)
class Case:
    """What the instrument is like. Errors are rms, relative to the mean radiance."""

    geometry: dict[str, Any] = field(default_factory=dict)
    gains: float = 0.003
    offsets: float = 0.0
    transient: float = 0.0
    level: float = 0.0
    two_patterns: bool = False
    flat: bool = False
    faults: Faults | None = None
    detectors: int = 112
    far_off: float = 0.0
    window: bool = False
    chunks: Sequence[int] = range(1, 41)


CASES = {
    "even swaths, seams midway": Case(),
    "seams at the edge of the overlap": Case({"seam": 1}),
    "directions tilted 2 rows against each other": Case({"direction_tilt": 2}),
    "swaths up to 3 rows off and tilted": Case(UNEVEN),
    "all of these, each seam anywhere in the overlap": Case(ANYTHING),
    "and other gains in each direction": Case(ANYTHING, two_patterns=True),
    "and a level of ±0.1 % by direction": Case(ANYTHING, level=0.001),
    "and offsets instead of gains": Case(ANYTHING, gains=0, offsets=0.003),
    "and transient offsets of 0.2 %": Case(ANYTHING, transient=0.002),
    "and overlaps blended over 10 rows": Case(ANYTHING | {"blend": 10}),
    "and gains of only 0.03 %": Case(ANYTHING, gains=0.0003),
    "even swaths on a flat field": Case(flat=True),
    "banding of 0.1 % alone": Case(UNEVEN, gains=0, faults=Faults(banding=0.001)),
    "banding and gains": Case(**BANDED),
    "gains that vary along the scan": Case(UNEVEN, faults=Faults(along_scan=0.003)),
    "gains and curved responses": Case(UNEVEN, faults=Faults(curvature=0.003)),
    "gains, and one detector 3 % off": Case(UNEVEN, far_off=0.03),
    "gains, and one detector that jumps by 3 %": Case(UNEVEN, faults=Faults(jump=0.03)),
    "one detector 3 % off, alone": Case(UNEVEN, gains=0, far_off=0.03),
    "75 detectors": Case(UNEVEN, detectors=75),
    "150 detectors": Case(UNEVEN, detectors=150),
    "gains, on a window channel": Case(UNEVEN, window=True),
    "banding and gains, on a window channel": Case(**BANDED, window=True),
    "banding and gains, in the rapid-scan quarter": Case(**BANDED, chunks=range(29, 41)),
    "banding and gains, with every fifth chunk missing": Case(
        **BANDED, chunks=[chunk for chunk in range(1, 41) if chunk % 5]
    ),
}


def pattern(seed: int, **geometry: Any) -> ScanPattern:
    """Draw a scan."""
    rng = np.random.default_rng(1000 + seed)
    taper = rng.choice([-1, 1]) * rng.uniform(0.45, 0.55)
    tilt, bow, shift, spacing, span = rng.uniform(
        [-0.02, -0.02, 0, 80, 103], [0.013, 0.02, 80, 85, 112]
    )
    return ScanPattern(taper, tilt, bow, shift, spacing, span, seed=seed, **geometry)


def simulate(case: Case, seed: int) -> Observed:
    """Scan the real disc."""
    scene = np.full_like(_truth(), np.nan)
    for chunk in case.chunks:
        rows = chunk_rows(chunk, chunk)
        scene[rows] = (_window() if case.window else _truth())[rows]
    mean = float(np.nanmean(scene))
    gains = np.stack(
        [
            random_gains(case.detectors, case.gains, seed + 50 * case.two_patterns * odd)
            for odd in (0, 1)
        ]
    )
    gains[:, case.detectors // 3 + seed] += case.far_off
    return observe(
        np.where(np.isnan(scene), scene, mean) if case.flat else scene,
        gains * [[1 + case.level], [1 - case.level]],
        pattern(seed, **case.geometry),
        offsets=mean * (random_gains(case.detectors, case.offsets, seed) - 1),
        transient=mean * case.transient,
        faults=case.faults,
    )


def cuts(name: str, seed: int) -> tuple[float, ...]:
    """Measure how many times the error falls: relative, in radiance, near and across seams."""
    image, truth, swaths = simulate(CASES[name], seed)
    result = destripe(image, swaths=swaths)
    crossed = np.diff(swaths, axis=0, prepend=np.nan) == 1
    seams = np.logical_or.reduce([np.roll(crossed, rows, axis=0) for rows in range(-2, 2)])
    errors = image - truth, result - truth
    before, after = (error[1:][crossed[1:]] - error[:-1][crossed[1:]] for error in errors)
    return (
        gain_error(image, truth) / gain_error(result, truth),
        float(np.nanstd(errors[0]) / np.nanstd(errors[1])),
        gain_error(image[seams], truth[seams]) / gain_error(result[seams], truth[seams]),
        float(np.nanstd(before) / np.nanstd(after)),
    )


def stays_as_it_is(seed: int) -> bool:
    """Tell whether a clean disc comes back bit for bit."""
    image, _, swaths = simulate(Case(ANYTHING, gains=0), seed)
    return np.array_equal(destripe(image, swaths=swaths), image, equal_nan=True)


def misregistered(seed: int) -> float:
    """Measure the relative rms change of a clean disc whose swaths are up to half a pixel off."""
    image, _, swaths = simulate(Case(UNEVEN | {"misregistration": 0.5}, gains=0), seed)
    return float(np.sqrt(np.nanmean((destripe(image, swaths=swaths) / image - 1) ** 2)))


def through_files(seed: int, work: str) -> list[float]:
    """Store the gains of an even disc with the command, and read six chunks of later cycles."""
    folder, chunks = Path(work) / f"stored-{seed}", range(29, 35)
    gains, rows = random_gains(112, seed=seed), chunk_rows(29, 34)
    image, _, swaths = simulate(Case(), seed)
    files = write_cycle(folder, {"wv_73": Channel(image, swaths)}, range(1, 41), Cycle())
    main(
        [
            "fit",
            "--reader",
            "fci_l1c_nc",
            "--channel",
            "wv_73",
            "--output",
            str(folder / "gains.nc"),
            *files,
        ]
    )
    results = []
    for hour, (later, geometry) in enumerate(
        [(gains, UNEVEN), (gains[::-1], {}), (gains[::-1], UNEVEN)], 13
    ):
        scan = replace(pattern(seed, **geometry), shift=7.0 * hour, tilt=-0.019)
        image, truth, swaths = observe(_truth()[::-1][rows], later, scan, top=rows.start)
        cycle = Cycle(Cycle().start.replace(hour=hour), ragged=True)
        files = write_cycle(folder, {"wv_73": Channel(image, swaths, rows.start)}, chunks, cycle)
        before, after = (
            _read(files, "wv_73", coefficients=folder / "gains.nc", channels=channels)
            for channels in ([], ["wv_73"])
        )
        exact = before * truth / image
        results.append(gain_error(before, exact) / gain_error(after, exact))
    return results


def window_through_files(seed: int, work: str) -> float:
    """Read an even disc of made-up weather in a window channel, and fit it on the way."""
    chunks, gains = range(1, 41), random_gains(112, seed=seed)
    striped, truth = simulate_channel("ir_105", chunks, gains, pattern(seed), seed=seed)
    files = write_cycle(Path(work) / f"window-{seed}", {"ir_105": striped}, chunks, Cycle())
    before, after = (_read(files, "ir_105", channels=channels) for channels in ([], ["ir_105"]))
    exact = before * truth.radiance / striped.radiance
    return gain_error(before, exact) / gain_error(after, exact)


def _read(files: list[str], name: str, **options: Any) -> np.ndarray:
    scene = Scene(files, "relgain", reader_kwargs={"source": "fci_l1c_nc", **options})
    scene.load([name], calibration="radiance", pad_data=False)
    return scene[name].values


def _spread(values: np.ndarray) -> str:
    return f"{values.min():.1f} / {np.median(values):.1f}"


def _fitted() -> Iterator[list[str]]:
    for name in CASES:
        results = np.array(in_two_processes(cuts, [(name, seed) for seed in range(GEOMETRIES)]))
        yield [name, *map(_spread, results.T)]


def run(work: Path) -> None:
    """Print the tables."""
    table(
        ["the instrument has", "relative error", "error in radiance", "at the seams", "steps"],
        _fitted(),
    )
    stored = np.array(
        in_two_processes(through_files, [(seed, str(work)) for seed in range(GEOMETRIES)])
    )
    names = "uneven swaths", "after a yaw flip", "both"
    table(["stored gains on", "relative error"], zip(names, map(_spread, stored.T), strict=True))
    window = in_two_processes(window_through_files, [(s, str(work)) for s in range(GEOMETRIES)])
    print(f"A window channel through files, relative error: {_spread(np.array(window))}\n")
    clean = in_two_processes(stays_as_it_is, [(seed,) for seed in range(GEOMETRIES)])
    print(f"Clean discs that stay bit for bit: {sum(clean)} of {len(clean)}\n")
    changes = in_two_processes(misregistered, [(seed,) for seed in range(GEOMETRIES)])
    print(f"Largest change of a clean, misregistered disc: {100 * max(changes):.4f} % rms\n")
