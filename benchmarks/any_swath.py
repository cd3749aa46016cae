"""Every kind of stripe, on any swath, and the harm that other things can do. All worst cases."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import xarray as xr

import satpy_relgain as rg
from benchmarks import real
from benchmarks.gain_quality import destripe
from benchmarks.tools import in_two_processes, table
from benchmarks.transient_quality import stripes_left_in
from satpy_relgain.simulate import scenes

SCENES = ("C08", "C09", "C16", "wv_073")
PERIODS = (10, 16, 40)
SEEDS = range(3)
WINDOW_PAIRS = (("C13", "C15"), ("C14", "C15"), ("C11", "C14"))
Inject = Callable[[np.ndarray, int, int], np.ndarray]


def _banding(truth: np.ndarray, period: int, seed: int) -> np.ndarray:
    return scenes.banding(*truth.shape, period, 0.002 * np.nanmean(truth), seed)


def _curved(truth: np.ndarray, period: int, seed: int) -> np.ndarray:
    return scenes.curved_responses(truth, period, 0.003 * np.nanmean(truth), seed + 100)


def _along_scan(truth: np.ndarray, period: int, seed: int) -> np.ndarray:
    return truth * (scenes.scan_gains(*truth.shape, period, seed=seed + 200) - 1)


def _all(truth: np.ndarray, period: int, seed: int) -> np.ndarray:
    lines = scenes.line_offsets(*truth.shape, 0.001 * np.nanmean(truth), seed + 300)
    return lines + sum(kind(truth, period, seed) for kind in (_banding, _curved, _along_scan))


def _offsets(truth: np.ndarray, period: int, seed: int) -> np.ndarray:
    errors = np.nanmean(truth) * (scenes.random_gains(period, seed=seed) - 1)
    return np.broadcast_to(np.resize(errors, len(truth))[:, None], truth.shape).astype(np.float32)


KINDS: dict[str, Inject] = {
    "banding of 0.2 %": _banding,
    "curved responses of 0.3 %": _curved,
    "gains of 0.3 % that vary as much along the scan": _along_scan,
    "all of these, with line offsets of 0.1 %": _all,
    "offsets of 0.3 %": _offsets,
}


def ground(name: str) -> np.ndarray:
    """Take a real scene with no stripes along its rows, and no space."""
    scene = real.turned(name)
    return scene[900:2800, 900:2800] if name == "wv_073" else scene


def kind_cut(inject: Inject, name: str, period: int, seed: int) -> float:
    """Measure by how many times the error in radiance falls."""
    truth = ground(name)
    errors = inject(truth, period, seed)
    return float(np.nanstd(errors) / np.nanstd(destripe(truth + errors, detectors=period) - truth))


def fine_stripes(values: np.ndarray) -> float:
    """Measure the rms, over the rows, of a row's median difference from its two neighbours."""
    differences = np.diff(values, 2, axis=0) / np.sqrt(6)
    medians = np.nanmedian(differences[np.isfinite(differences).sum(axis=1) >= 30], axis=1)
    return float(np.sqrt(np.mean(medians**2)))


def noise_floor(values: np.ndarray) -> float:
    """Measure what ``fine_stripes`` gives for noise and weather alone, from alternate blocks."""
    differences = np.diff(values, 2, axis=0) / np.sqrt(6)
    differences = differences[np.isfinite(differences).sum(axis=1) >= 30]
    odd = np.arange(values.shape[1]) // 16 % 2 == 1
    half_difference = (
        np.nanmedian(differences[:, odd], 1) - np.nanmedian(differences[:, ~odd], 1)
    ) / 2
    return float(np.sqrt(np.nanmean(half_difference**2)))


def with_gaps(values: np.ndarray, share: float, seed: int) -> np.ndarray:
    """Mask pixels at random."""
    return np.where(np.random.default_rng(seed).random(values.shape) < share, np.nan, values)


def gappy_left(name: str, seed: int) -> float:
    """Measure the real stripes left if the method sees only nine pixels in ten."""

    def method(values: np.ndarray) -> np.ndarray:
        shown = with_gaps(values, 0.1, seed)
        removed = shown - destripe(shown)
        for row in removed:  # a hidden block's edge may be a missing pixel
            (known,) = np.nonzero(np.isfinite(row))
            row[:] = np.interp(np.arange(len(row)), known, row[known]) if len(known) else np.nan
        return values - removed

    return stripes_left_in(real.scene(name), method)[1]


def turned_left(name: str) -> float:
    """Measure the real stripes left if they run down the columns."""
    return stripes_left_in(
        real.scene(name), lambda values: destripe(values.T.copy(), detectors="x").T
    )[1]


def kelvin(values: np.ndarray, wavelength: float | None = None, **options: object) -> np.ndarray:
    """Destripe temperatures."""
    attrs = {"units": "K", "wavelength": wavelength}
    return rg.destripe(xr.DataArray(values, dims=("y", "x"), attrs=attrs), **options).values


def sea_left(values: np.ndarray) -> tuple[float, float]:
    """Measure the share of the fine stripes that stays in the clear sea, and that of the noise."""
    clear = np.s_[200:]
    before = fine_stripes(values[clear])
    return fine_stripes(kelvin(values)[clear]) / before, noise_floor(values[clear]) / before


def difference_left(first: str, second: str) -> float:
    """Measure the real stripes left in a difference of two channels."""
    difference = real.temperatures(f"meso/{first}") - real.temperatures(f"meso/{second}")
    return stripes_left_in(difference, kelvin)[1]


def narrow(name: str, seed: int) -> tuple[float, float]:
    """Give the cut of 0.5 K line offsets in 90 columns, and their rms change when clean."""
    left = 100 + 450 * seed
    truth = real.temperatures(name).T[:, left : left + 90]
    errors = scenes.line_offsets(*truth.shape, 0.5, seed, wander=0)
    cut = np.std(errors) / np.nanstd(kelvin(truth + errors) - truth)
    return float(cut), float(np.sqrt(np.nanmean((kelvin(truth) - truth) ** 2)))


def beside_bad_lines(name: str, seed: int, fault: str, period: int | None) -> float:
    """Measure in kelvin how far a good pixel moves, if some lines hold something else."""
    rng = np.random.default_rng(seed)
    seen = real.temperatures(name).T[:1200].copy()
    bad = rng.random(len(seen)) < np.where(np.arange(len(seen)) > 1000, 0.2, 0.01)
    bad[500:510] = True
    seen[bad] = {
        "garbage": rng.uniform(190, 330, seen.shape),
        "shifted": np.roll(seen, 200, axis=1),
        "misplaced": np.roll(seen, 300, axis=0),
    }[fault][bad]
    return float(np.nanmax(np.abs(kelvin(seen, 7.0, detectors=period) - seen)[~bad]))


def moved_by_overlap(name: str, seed: int) -> float:
    """Measure in kelvin how far a pixel moves, in overlapping scans with no stripes."""
    top = 800 * seed
    seen = scenes.overlapping_scans(real.temperatures(name).T[top : top + 800, :1354])
    return float(np.nanmax(np.abs(kelvin(seen, 7.0, detectors=10, mirror_sides=2) - seen)))


def bright_points(level: float, seed: int, period: int | None) -> tuple[float, float]:
    """Measure the rms and the largest relative move of fires, under offsets of 0.01."""
    rng, shape = np.random.default_rng(seed), (800, 1600)
    fires = np.where(rng.random(shape) < 0.0003, rng.uniform(1, 20, shape), 0)
    offsets = scenes.line_offsets(period or shape[0], shape[1], 0.01, seed)
    night = level * scenes.weather(shape, seed) + rng.normal(0, 0.02, shape)
    stripes = np.resize(offsets, shape)
    seen = np.clip(night + fires + stripes, 0, None).astype(np.float32)
    moved = np.abs(destripe(seen, detectors=period)[fires > 0] / seen[fires > 0] - 1)
    return float(np.sqrt(np.mean(moved**2))), float(moved.max())


def trail_kept(name: str) -> float:
    """Measure the mean share that stays of 2 K trails along a quarter of a row."""
    image = real.temperatures(name)
    plain, (row, column) = kelvin(image), np.indices(image.shape)
    kept = []
    for y, x in zip(range(45, 480, 60), (70, 250, 430, 160, 340, 70, 250, 430), strict=True):
        trail = -2 * np.exp(-0.5 * ((row - y) / 0.8) ** 2) * (abs(column - x) < 63)
        change = kelvin((image + trail).astype(np.float32)) - plain
        kept.append(np.nansum(change * trail) / np.sum(trail**2))
    return float(np.mean(kept))


def left_beside_rough_cloud(rough: float, stripes: float, seed: int) -> float:
    """Measure the share left of faint line stripes, in a split window that is half rough cloud.

    ``rough`` and ``stripes`` are rms in kelvin, and the noise is 0.15 K.
    """
    rng, shape = np.random.default_rng(seed), (600, 800)
    truth = rng.normal(2, 0.15, shape) + 0.3 * scenes.random_field(shape, 2, rng)
    truth[:, 400:] += rough * scenes.random_field((600, 400), 1, rng)
    seen = truth + scenes.line_offsets(*shape, stripes, seed, wander=0)
    return float(np.std(destripe(seen.astype(np.float32)) - truth) / np.std(seen - truth))


def _half_rough() -> Iterator[list[str]]:
    for stripes in (0.02, 0.04, 0.08):
        rows = (
            in_two_processes(left_beside_rough_cloud, product([rough], [stripes], range(8)))
            for rough in (0, 0.5, 2)
        )
        yield [f"{stripes} K", *(f"{np.median(row):.2f}" for row in rows)]


def _kinds() -> Iterator[list[str]]:
    for kind, inject in KINDS.items():
        cuts = (
            in_two_processes(kind_cut, product([inject], SCENES, [period], SEEDS))
            for period in PERIODS
        )
        yield [kind, *(f"{min(row):.1f} / {np.median(row):.1f}" for row in cuts)]


def _real() -> Iterator[list[str]]:
    striped = ("conus/C08", "conus/C09", "meso/C08", "meso/C12", "meso/C16")
    gappy = max(in_two_processes(gappy_left, product(striped, SEEDS)))
    yield ["GOES-17, a tenth of the pixels missing", f"{gappy:.0%}"]
    yield ["GOES-17, turned down the columns", f"{max(map(turned_left, striped)):.0%}"]
    sea = real.scene("terra")
    for name, variants in {
        "as it is": [sea],
        "with 5 to 20 % more gaps": [with_gaps(sea, s, n) for n, s in enumerate((0.05, 0.1, 0.2))],
        **{f"columns {n} to {n + 95}": [sea[:, n : n + 96]] for n in (250, 300, 400, 500, 600)},
    }.items():
        left, floor = max(map(sea_left, variants))
        yield [f"Terra sea, {name}", f"{left:.0%} (noise floor {floor:.0%})"]
    orbit = real.scene("tropomi")
    floor = noise_floor(orbit.T) / fine_stripes(orbit.T)
    left = fine_stripes(destripe(orbit, detectors="x").T) / fine_stripes(orbit.T)
    yield [
        "TROPOMI methane",
        f"{left:.0%} (noise floor {floor:.0%})",
    ]
    for pair in WINDOW_PAIRS:
        yield ["GOES-17 mesoscale, {} less {}".format(*pair), f"{difference_left(*pair):.0%}"]


def _harm() -> Iterator[list[str]]:
    cases = list(product(SCENES[:3], SEEDS))
    cuts, changes = zip(*(narrow(*case) for case in cases), strict=True)
    yield ["error cut of 0.5 K line offsets in 90 columns", f"{min(cuts):.1f}"]
    yield ["change to those 90 columns when clean", f"{max(changes):.3f} K rms"]
    for fault in ("garbage", "shifted", "misplaced"):
        moved = partial(beside_bad_lines, fault=fault)
        most = max(moved(*case, period=period) for case, period in product(cases, (None, 10)))
        yield [f"good pixels moved beside {fault} lines", f"{most:.2f} K"]
    most = max(moved_by_overlap(*case) for case in cases)
    yield ["pixels moved by overlapping scans", f"{most:.2f} K"]
    moved = [bright_points(*case) for case in product((0.003, 0.2), SEEDS, (None, 16))]
    yield [
        "fires of 1 to 20 moved under offsets of 0.01",
        "{:.1%} rms, {:.1%} at most".format(*np.max(moved, axis=0)),
    ]
    kept = [trail_kept(f"meso/{name}") for name in ("C08", "C09", "C10", "C12", "C16")]
    yield ["kept of a thin trail, GOES-17 sector", ", ".join(f"{share:.0%}" for share in kept)]


def run(_: Path) -> None:
    """Print the tables."""
    table(["error cut, worst / median", *(f"{n} detectors" for n in PERIODS)], _kinds())
    table(["real stripes", "left"], _real())
    table(["measure", "worst"], _harm())
    table(["line stripes", "no rough cloud", "0.5 K", "2 K"], _half_rough())
