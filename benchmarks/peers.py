"""Quality and time beside other destripers, each with its best setting for each scene.

The settings are chosen with the truth in hand, which favours the peers. This package has none to
choose.
"""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import real
from benchmarks.gain_quality import destripe
from benchmarks.hidden import stripes_left
from benchmarks.tools import in_new_process, median_times, table
from satpy_relgain.simulate.scenes import gain_error, line_offsets, random_gains

DETECTORS = 16
WIDE = np.s_[:, 400:]  # without the space in one corner
# Of each ABI scene; for SEVIRI, the middle of the disc. Neither has a gap.
PART = np.s_[-768:, -768:]


def _each_detector(
    correct: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> Callable[..., np.ndarray]:
    def method(image: np.ndarray, period: int, _: None) -> np.ndarray:
        result, everything = np.empty_like(image), np.sort(image, axis=None)
        for detector in range(period):
            result[detector::period] = correct(image[detector::period], everything)
        return result

    return method


def _match_histogram(own: np.ndarray, everything: np.ndarray) -> np.ndarray:
    levels = np.linspace(0, 1, 256)
    return np.interp(
        own, np.quantile(own, levels), everything[(levels * (everything.size - 1)).astype(int)]
    )


def _algotom(image: np.ndarray, _: int, setting: tuple[int, bool]) -> np.ndarray:
    from algotom.prep.removal import remove_stripe_based_normalization

    return remove_stripe_based_normalization(image.T, sigma=setting[0], sort=setting[1]).T


def _pystripe(image: np.ndarray, _: int, setting: tuple[int, int]) -> np.ndarray:
    from pystripe.core import filter_streaks

    scale = 60000 / image.max()
    return filter_streaks(image * scale, [setting[0]] * 2, level=setting[1]) / scale


def _pyvsnr(image: np.ndarray, _: int, level: float) -> np.ndarray:
    from pyvsnr import vsnr2d

    filters = [{"name": "Gabor", "noise_level": level, "sigma": (1000, 0.1), "theta": 0}]
    return vsnr2d(image / image.max(), filters, maxit=20, algo="numpy", norm=False) * image.max()


METHODS: dict[str, tuple[Callable[..., np.ndarray], list[Any]]] = {
    "untouched": (lambda image, *_: image, [None]),
    "neighbours": (lambda image, period, _: destripe(image, detectors=period), [None]),
    "published": (
        lambda image, period, _: destripe(image, detectors=period, method="published"),
        [None],
    ),
    "ratio of means": (
        _each_detector(
            lambda own, everything: own * everything.mean(dtype=float) / own.mean(dtype=float)
        ),
        [None],
    ),
    "moment matching": (
        _each_detector(
            lambda own, everything: (
                (own - own.mean(dtype=float)) * everything.std(dtype=float) / own.std(dtype=float)
                + everything.mean(dtype=float)
            )
        ),
        [None],
    ),
    "histogram matching": (_each_detector(_match_histogram), [None]),
    "algotom": (
        _algotom,
        [(sigma, sort) for sigma in (1, 2, 3, 5, 9, 15) for sort in (False, True)],
    ),
    "pystripe": (
        _pystripe,
        [(sigma, level) for sigma in (1, 2, 4, 16, 64) for level in (1, 2, 3, 4)],
    ),
    "pyvsnr": (_pyvsnr, [0.003, 0.02, 0.1, 0.5, 3]),
}


def _scenes() -> Iterator[np.ndarray]:
    for name in real.INFRARED:
        yield np.ascontiguousarray(
            real.scene(name)[PART if name.startswith("C") else np.s_[1400:2168, 1400:2168]].T
        )


def measure(name: str) -> list[str]:
    """Measure one method. Each runs in its own process, because pyvsnr replaces numpy.fft."""
    method, settings = METHODS[name]

    def tuned(
        image: np.ndarray, period: int, loss: Callable[[np.ndarray], float]
    ) -> tuple[float, Any]:
        return min(
            ((loss(method(image, period, setting)), setting) for setting in settings),
            key=lambda pair: pair[0],
        )

    errors, changes, seconds = [], [], []
    for seed, truth in enumerate(_scenes()):
        image = truth * np.resize(random_gains(DETECTORS, seed=seed), len(truth))[:, None].astype(
            np.float32
        )
        error, setting = tuned(
            image, DETECTORS, lambda result, truth=truth: gain_error(result, truth)
        )
        seconds.append(median_times(partial(method, image, DETECTORS, setting))[0] / image.size)
        errors.append(error)
        changes.append(gain_error(method(truth, DETECTORS, setting), truth))
    modis = real.scene("modis")
    step, setting = tuned(modis, 20, lambda result: real.periodic_step(result, 20))
    distortion = np.std(np.diff(method(modis, 20, setting) - modis, axis=1)) / np.std(
        np.diff(modis, axis=1)
    )
    return [
        name,
        f"{100 * np.median(errors):.4f} ({100 * max(errors):.3f})",
        f"{100 * np.median(changes):.4f}",
        f"{step:.2f} ({100 * distortion:.1f} %)",
        f"{1e9 * np.median(seconds):.0f}",
    ]


def _filled(image: np.ndarray) -> np.ndarray:
    """Interpolate over the hidden columns, because the peers take no gaps."""
    known = np.flatnonzero(np.isfinite(image[0]))
    return np.array(
        [np.interp(np.arange(len(row)), known, row[known]) for row in image], np.float32
    )


def measure_transient(name: str) -> list[str]:
    """Measure one method on stripes that do not repeat: real ones, injected ones, and none."""
    method, settings = METHODS[name]

    def corrected(image: np.ndarray, setting: Any) -> np.ndarray:
        return destripe(image) if name == "neighbours" else method(_filled(image), 0, setting)

    truth, cuts, left = np.ascontiguousarray(real.scene("C09")[-1280:, -768:].T), [], []
    # The setting that is best on injected stripes then meets real ones of about that strength.
    for strength, scene in ((0.0003, "C09"), (0.003, "conus/C08")):
        offsets = line_offsets(*truth.shape, strength * truth.mean())
        error, best = min(
            (np.std(corrected(truth + offsets, setting) - truth), n)
            for n, setting in enumerate(settings)
        )
        cuts.append(offsets.std() / error)
        left.append(
            stripes_left(real.scene(scene)[WIDE], partial(corrected, setting=settings[best]))[1]
        )
    change = np.std(corrected(truth, settings[best]) - truth) / truth.mean()
    return [
        name,
        *(f"{100 * share:.0f}" for share in left),
        *(f"{cut:.2f}" for cut in cuts),
        f"{100 * change:.3f}",
    ]


def run(_: Path) -> None:
    """Print the tables."""
    real.scene("modis")
    header = [
        "method",
        "GOES-16 left, %",
        "GOES-17 left, %",
        "cut at 0.03 %",
        "cut at 0.3 %",
        "change to clean, %",
    ]
    filters = ("neighbours", "algotom", "pystripe", "pyvsnr")
    table(header, (in_new_process(measure_transient, name)[0] for name in filters))
    header = [
        "method",
        "error left, % (worst)",
        "change to clean, %",
        "MODIS step (distortion)",
        "ns a pixel",
    ]
    table(header, (in_new_process(measure, name)[0] for name in METHODS))
