"""How much of the transient stripes goes, and what becomes of scenes that have none."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks import real
from benchmarks.gain_quality import destripe
from benchmarks.hidden import stripes_left
from benchmarks.tools import in_two_processes, median_times, table
from satpy_relgain.simulate.scenes import gain_error, line_jumps, line_offsets, random_gains

STRENGTHS = (0.0001, 0.0003, 0.001, 0.003, 0.01)
STRIPED = [*real.INFRARED[:4], *real.GOES_17]
CLEAN = [*real.INFRARED, "conus/C09", "ir_016"]
Method = Callable[[np.ndarray], np.ndarray]


def real_stripes(name: str) -> tuple[float, float]:
    """Measure a scene's own stripes and the share left."""
    return stripes_left_in(real.scene(name), destripe)


def stripes_left_in(image: np.ndarray, method: Method) -> tuple[float, float]:
    """Measure an image's stripes and the share left, with the hidden blocks in three places."""
    before, left = np.array([stripes_left(image, method, first) for first in (32, 96, 160)]).T
    return float(np.sqrt(np.mean(before**2))), float(
        np.sqrt(np.sum((before * left) ** 2) / np.sum(before**2))
    )


def injected_cut(
    name: str, strength: float, method: Method = destripe, wander: float = 0.5
) -> float:
    """Add offsets of a relative rms, and measure by how many times their error falls."""
    truth = real.turned(name)
    image = truth + line_offsets(*truth.shape, strength * np.nanmean(truth), wander=wander)
    return float(np.nanstd(image - truth) / np.nanstd(method(image) - truth))


def jump_cut(name: str) -> float:
    """Add an unstable detector that jumps by 1 %, and measure by how many times its error falls."""
    truth = real.turned(name)
    image = truth + line_jumps(*truth.shape, 0.01 * np.nanmean(truth))
    return float(np.nanstd(image - truth) / np.nanstd(destripe(image) - truth))


def line_gain_cut(name: str) -> float:
    """Give each line a gain of 0.3 % rms, and measure how many times the relative error falls."""
    truth = real.turned(name)
    image = truth * (1 + line_offsets(*truth.shape, 0.003))
    return gain_error(image, truth) / gain_error(destripe(image), truth)


def gains_kept(name: str, detectors: int) -> float:
    """Measure the cut of injected gains with the transient stage, relative to that without."""
    truth = real.turned(name)
    image = truth * np.resize(random_gains(detectors), len(truth))[:, None].astype(np.float32)
    off, on = (
        gain_error(destripe(image, detectors=detectors, transient=on), truth)
        for on in (False, True)
    )
    return off / on


def clean_changes(scene: np.ndarray, crops: int) -> list[float]:
    """Measure the relative rms change of a scene: whole, with rows missing, and in crops."""
    rng = np.random.default_rng(0)
    corners = rng.integers((len(scene) - 400, scene.shape[1] - 500), size=(crops, 2))
    gappy = np.where((np.arange(len(scene)) // 140 % 4 == 2)[:, None], np.nan, scene)
    parts = [scene, gappy, *(scene[top : top + 400, left : left + 500] for top, left in corners)]
    parts = [part for part in parts if np.nansum(part) > 0]
    return [
        float(np.sqrt(np.nanmean((destripe(part) - part) ** 2)) / np.nanmean(part))
        for part in parts
    ]


def with_edges(scene: np.ndarray, contrast: float, thickness: int) -> np.ndarray:
    """Add features that follow a quarter of a row: at its start, middle and end."""
    result, (height, width) = scene.copy(), scene.shape
    for top, left in (
        (height // 4, 0),
        (height // 2, 3 * width // 8),
        (3 * height // 4, width - width // 4),
    ):
        result[top : top + thickness, left : left + width // 4] *= 1 + contrast
    return result


def edge_change(scene: np.ndarray) -> float:
    """Find the largest relative change of a pixel, among contrails and shores of 0.3 to 30 %."""
    images = (with_edges(scene, *kind) for kind in product((-0.3, -0.03, 0.01, -0.003), (1, 2, 40)))
    return max(float(np.nanmax(np.abs(destripe(image) / image - 1))) for image in images)


def _harm() -> Iterator[list[str]]:
    scenes = [*map(real.turned, CLEAN), real.scene("wv_073"), real.scene("ir_016")]
    changes = np.concatenate(in_two_processes(clean_changes, product(scenes, [100])))
    yield [
        f"clean scenes and crops that changed, of {len(changes)}",
        f"{np.count_nonzero(changes)}",
    ]
    yield ["the largest such change", f"{100 * max(changes):.4f} % rms"]
    parts = [(part,) for scene in scenes for part in (scene, scene[900:1300, 700:1200])]
    largest = max(in_two_processes(edge_change, parts))
    yield [
        "largest change of a pixel, with shores and contrails along rows",
        f"{100 * largest:.3f} %",
    ]
    kept = min(gains_kept(name, detectors) for name in real.INFRARED for detectors in (10, 16, 40))
    yield ["cut of injected gains with the stage on, over that with it off: worst", f"{kept:.2f}"]


def _speed() -> Iterator[list[str]]:
    for name, repeats in (("C09", 1), ("conus/C08", 1), ("conus/C08", 10)):
        image = np.tile(real.scene(name), (repeats, 1))[: 1500 * repeats]
        ways = {"detectors": 16, "transient": False}, {"detectors": 16}, {}
        gains, both, plain = median_times(*(partial(destripe, image, **way) for way in ways))
        yield [
            f"{name}, {len(image)} rows",
            *(f"{1e9 * time / image.size:.0f}" for time in (both - gains, plain)),
        ]


def run(_: Path) -> None:
    """Print the tables."""
    measured = ((name, *real_stripes(name)) for name in STRIPED)
    table(
        ["scene", "stripes, %", "left, %"],
        ([n, f"{100 * b:.2f}", f"{100 * left:.0f}"] for n, b, left in measured),
    )
    header = [
        "scene",
        *(f"{100 * strength:g} %" for strength in STRENGTHS),
        "level lines",
        "line gains",
        "jumps",
    ]
    cuts = (
        (
            name,
            *(injected_cut(name, s) for s in STRENGTHS),
            injected_cut(name, 0.003, wander=0),
            line_gain_cut(name),
        )
        for name in CLEAN
    )
    table(
        header, ([name, *(f"{cut:.2f}" for cut in (*row, jump_cut(name)))] for name, *row in cuts)
    )
    table(["measure", "result"], _harm())
    table(["image", "the stage, ns a pixel", "all of destripe(image)"], _speed())
