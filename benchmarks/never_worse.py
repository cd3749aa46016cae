"""Does the correction ever make a range of brightness worse? A sweep over random troubles.

Each draw takes a scene, its lighting, some kinds of stripe and at most one defect. The good pixels
are judged in the darker half, the brighter half and the brightest 3 %, each apart.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks import real
from benchmarks.gain_quality import destripe
from benchmarks.tools import in_two_processes, table
from satpy_relgain.simulate import scenes
from satpy_relgain.simulate.fci_scan import ScanPattern, observe

DRAWS = {"rows": 400, "columns": 200, "swaths": 200}
MADE_UP = ("weather",)
GROUNDS = (*MADE_UP, "wv_073", "ir_016", "C07", "C09", "C16")
LIGHTS = ("day", "dusk", "sliver", "night", "towns")
KINDS = ("gains", "offsets", "line offsets", "line gains")
DEFECTS = ("noise", "stuck", "bad rows", "glow", "coast", "uneven noise", "gaps", "clipped")
WORSE = 1.2  # times the error before, from which a range of brightness counts as harmed

_SHAPES = {"rows": (600, 800), "columns": (600, 800), "swaths": (1000, 800)}
_FCI_DETECTORS, _FCI_TOP = 112, 3000
_BRIGHTEST = 0.97  # the quantile at which the brightest range starts


class Response(NamedTuple):
    """The gain and the offset of each detector, and the rms of each line's own."""

    gains: np.ndarray
    offsets: np.ndarray
    line_offsets: float
    line_gains: float


@dataclass
class Draw:
    """One image, with its scan lines as rows.

    Attributes:
        words: What was drawn.
        seen: The image that the instrument gives.
        truth: What perfect detectors would give, noise included.
        radiance: The same without noise, by which the pixels are sorted into ranges.
        good: The pixels that no defect has spoilt.
        options: Those for ``destripe``.
    """

    words: str
    seen: np.ndarray
    truth: np.ndarray
    radiance: np.ndarray
    good: np.ndarray
    options: dict[str, Any]

    def corrected(self) -> np.ndarray:
        """Destripe the image, which is turned if its detectors are columns."""
        if self.options.get("detectors") == "x":
            return destripe(np.ascontiguousarray(self.seen.T), **self.options).T
        return destripe(self.seen, **self.options)

    def errors(self, values: np.ndarray) -> np.ndarray:
        """Give the rms error of all good pixels, and of those in each range of brightness."""
        error = (values - self.truth)[self.good].astype(float)
        order = np.argsort(self.radiance[self.good])
        half, brightest = len(order) // 2, int(_BRIGHTEST * len(order))
        parts = order, order[:half], order[half:], order[brightest:]
        return np.array([np.sqrt(np.mean(error[part] ** 2)) for part in parts])


def _ground(name: str, shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    """Cut a scene with no stripes along its rows, and scale it to a mean of one."""
    if name in MADE_UP:
        return scenes.weather(shape, int(rng.integers(1000)), noise=0)
    whole = real.scene(name).T
    whole = whole[700:3000, 700:3000] if name in ("wv_073", "ir_016") else whole
    top, left = rng.integers(np.subtract(whole.shape, shape))
    crop = whole[top : top + shape[0], left : left + shape[1]]
    return np.nan_to_num(crop / np.nanmean(crop), nan=1.0)


def _light(name: str, shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    """Give the share of full daylight. The terminator runs in any direction."""
    if name in ("day", "night"):
        return np.full(shape, float(name == "day"))
    if name == "towns":
        return np.clip(scenes.random_field(shape, 1.2, rng) - rng.uniform(1.8, 2.6), 0, 1)
    angle = rng.choice([0, np.pi / 2, rng.uniform(0, 2 * np.pi)], p=[0.4, 0.2, 0.4])
    row, column = np.indices(shape)
    towards_sun = column * np.cos(angle) + row * np.sin(angle)
    lit = rng.uniform(0.3, 0.8) if name == "dusk" else rng.uniform(0.02, 0.12)
    terminator = np.quantile(towards_sun, 1 - lit)
    return np.clip((towards_sun - terminator) / rng.uniform(150, 600), 0, 1)


def _response(kinds: Sequence[str], count: int, noise: float, rng: np.random.Generator) -> Response:
    def size(kind: str, low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high)))) * (kind in kinds)

    seeds = rng.integers(2**31, size=2)
    return Response(
        gains=scenes.random_gains(count, size("gains", 0.002, 0.02), seeds[0]),
        offsets=noise * (scenes.random_gains(count, size("offsets", 0.2, 4), seeds[1]) - 1),
        line_offsets=noise * size("line offsets", 0.2, 4),
        line_gains=size("line gains", 0.002, 0.02),
    )


def _on_lines(truth: np.ndarray, response: Response, rng: np.random.Generator) -> np.ndarray:
    seeds, wander = rng.integers(2**31, size=2), rng.choice([0, 0.5])
    gains, offsets = (np.resize(part, len(truth))[:, None] for part in response[:2])
    gains = gains + scenes.line_offsets(*truth.shape, response.line_gains, seeds[0], wander)
    offsets = offsets + scenes.line_offsets(*truth.shape, response.line_offsets, seeds[1], wander)
    return truth * gains + offsets


def _bad_rows(count: int, rng: np.random.Generator) -> np.ndarray:
    """Mark up to a quarter of the rows: scattered, in a block, or every second or third."""
    row, pattern = np.arange(count), rng.integers(4)
    if not pattern:
        return rng.random(count) < rng.uniform(0.005, 0.25)
    first = rng.integers(count // 2)
    inside = (row >= first) & (row < first + pattern * rng.integers(2, count // 8))
    return inside & (row % pattern == 0)


def _spoilt(
    defect: str, seen: np.ndarray, share: np.ndarray, noise: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Give the image with a defect, and the pixels that it has spoilt.

    ``share`` is how much each pixel has of the one detector that may be faulty.
    """
    if defect in ("noise", "stuck"):
        spread = seen.std() * (defect == "noise") * rng.choice([0.3, 1, 1, 3])
        reading = rng.normal(seen.mean(), spread, seen.shape)
        return seen + share * (reading - seen), share > 0
    if defect == "bad rows":
        spoilt = np.broadcast_to(_bad_rows(len(seen), rng)[:, None], seen.shape)
        readings = [
            seen * rng.choice([0.5, 1.2, 2]),
            seen * rng.uniform(0.5, 1.5, (len(seen), 1)),
            rng.uniform(0, 2 * seen.max(), seen.shape),
            np.roll(seen, rng.integers(20, 400), axis=1),
        ]
        return np.where(spoilt, readings[rng.integers(len(readings))], seen), spoilt
    if defect == "glow":
        width = rng.uniform(0.03, 0.15)
        ramp = np.clip(np.linspace(1 - 1 / width, 1, seen.shape[1]), 0, None) ** 2
        stripes = np.resize(rng.normal(1, 0.3, rng.choice([10, 16])), len(seen))[:, None]
        glow = noise * 10 ** rng.uniform(1, 4) * ramp * stripes
        return seen + glow, glow != 0
    if defect == "gaps":
        spoilt = scenes.random_field(seen.shape, rng.uniform(0, 2), rng) > rng.uniform(0, 1.5)
        return np.where(spoilt, np.nan, seen), spoilt
    if defect == "clipped":
        clipped = np.clip(seen, 0, np.quantile(seen, rng.uniform(0.9, 1)))
        return clipped, clipped != seen
    return seen, np.zeros(seen.shape, bool)


def drawn(layout: str, seed: int, grounds: Sequence[str] = GROUNDS) -> Draw:
    """Draw an image whose detectors follow the "rows", the "columns" or FCI's "swaths"."""
    rng, shape = np.random.default_rng([seed, list(DRAWS).index(layout)]), _SHAPES[layout]
    name, light = str(rng.choice(grounds)), str(rng.choice(LIGHTS, p=[0.25, 0.25, 0.2, 0.2, 0.1]))
    defect = str(rng.choice(DEFECTS)) if rng.random() < 0.7 else "no defect"
    offered = KINDS[:3] if layout == "swaths" else KINDS
    kinds = [kind for kind in offered if rng.random() < (0.15 if kind == "line gains" else 0.5)]
    kinds = kinds or [str(rng.choice(offered))]
    noise, dark = 10 ** rng.uniform(-3.3, -2), rng.choice([0, 1, 5 * rng.random(), 5])
    period = int(rng.choice([4, 10, 16, 40]))
    count = {"rows": period, "columns": shape[0], "swaths": _FCI_DETECTORS}[layout]

    ground = _ground(name, shape, rng)
    row, column = np.indices(shape)
    if defect == "coast":
        shore = rng.uniform(0.2, 0.8) * shape[0] + rng.uniform(-0.01, 0.01) * column
        ground = ground * (1 + rng.choice([-0.3, 0.05, 0.5]) * np.clip(row - shore, 0, 1))
    radiance = ground * _light(light, shape, rng) + dark * noise
    noises = noise * np.exp(rng.normal(0, 0.3 * (defect == "uneven noise"), count))
    truth = radiance + np.resize(noises, shape[0])[:, None] * rng.standard_normal(shape)
    response = _response(kinds, count, noise, rng)
    is_faulty = np.arange(count) == rng.integers(count)

    if layout == "swaths":
        pattern = ScanPattern(shift=rng.uniform(0, 80), uneven_step=rng.choice([0, 2]), seed=seed)
        share = observe(np.ones(shape), 1.0 + is_faulty, pattern, top=_FCI_TOP).image - 1
        share *= share > 1e-6
        seen, truth, swaths = observe(
            truth,
            response.gains,
            pattern,
            top=_FCI_TOP,
            offsets=response.offsets,
            transient=response.line_offsets,
        )
        options = {"swaths": swaths}
    else:
        share = np.resize(is_faulty, shape[0])[:, None] * np.ones(shape)
        seen = _on_lines(truth, response, rng)
        options = {"detectors": "x" if layout == "columns" else period}
        options = {} if layout == "rows" and rng.random() < 0.4 else options
    seen, spoilt = _spoilt(defect, seen, share, noise, rng)
    if defect == "clipped":  # as the reader would clip perfect detectors too
        truth = np.clip(truth, seen.min(), seen.max())
    given = "given" if options else "not given"
    words = f"{name}, {light} over {dark:.1f}, {' + '.join(kinds)}, {count} {given}, {defect}"
    return Draw(
        words, seen.astype(np.float32), truth.astype(np.float32), radiance, ~spoilt, options
    )


class Outcome(NamedTuple):
    """A draw's error ``cut``, and the ``growth`` of the error in the range that fares worst."""

    words: str
    cut: float
    growth: float


def outcome(layout: str, seed: int, grounds: Sequence[str] = GROUNDS) -> Outcome:
    """Draw, correct and judge."""
    draw = drawn(layout, seed, grounds)
    growth = draw.errors(draw.corrected()) / draw.errors(draw.seen)
    return Outcome(draw.words, float(1 / growth[0]), float(growth[1:].max()))


def _row(name: str, outcomes: Sequence[Outcome]) -> list[str]:
    growth = np.array([one.growth for one in outcomes])
    harmed = f"{np.count_nonzero(growth > WORSE)} of {len(growth)}"
    return [name, harmed, f"{growth.max():.1f}", f"{np.median([one.cut for one in outcomes]):.2f}"]


def _rows() -> Iterator[list[str]]:
    every: list[Outcome] = []
    for layout, count in DRAWS.items():
        outcomes = in_two_processes(outcome, product([layout], range(count)))
        every += outcomes
        yield _row(layout, outcomes)
    yield _row("all", every)


def run(_: Path) -> None:
    """Print the table."""
    table(["detectors along", "draws harmed", "worst growth", "median error cut"], _rows())
