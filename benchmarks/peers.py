"""Quality and time beside other destripers, each with its best setting for each scene.

The settings are chosen with the truth in hand, which favours the peers. This package has none to choose.
"""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import real
from benchmarks.gain_quality import destripe
from benchmarks.tools import in_new_process, table
from satpy_relgain.simulate.scenes import gain_error, random_gains

DETECTORS = 16
PART = np.s_[-768:, -768:]  # of each ABI scene; for SEVIRI, the middle of the disc. Neither has a gap.


def _each_detector(correct: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Callable[..., np.ndarray]:
    def method(image: np.ndarray, period: int, _: None) -> np.ndarray:
        result, everything = np.empty_like(image), np.sort(image, axis=None)
        for detector in range(period):
            result[detector::period] = correct(image[detector::period], everything)
        return result

    return method


def _match_histogram(own: np.ndarray, everything: np.ndarray) -> np.ndarray:
    levels = np.linspace(0, 1, 256)
    return np.interp(own, np.quantile(own, levels), everything[(levels * (everything.size - 1)).astype(int)])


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
    "published": (lambda image, period, _: destripe(image, detectors=period, method="published"), [None]),
    "ratio of means": (
        _each_detector(lambda own, everything: own * everything.mean(dtype=float) / own.mean(dtype=float)),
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
    "algotom": (_algotom, [(sigma, sort) for sigma in (1, 2, 3, 5, 9, 15) for sort in (False, True)]),
    "pystripe": (_pystripe, [(sigma, level) for sigma in (1, 2, 4, 16, 64) for level in (1, 2, 3, 4)]),
    "pyvsnr": (_pyvsnr, [0.003, 0.02, 0.1, 0.5, 3]),
}


def _scenes() -> Iterator[np.ndarray]:
    for name in real.INFRARED:
        yield real.scene(name)[PART if name.startswith("C") else np.s_[1400:2168, 1400:2168]]


def _line_noise(truth: np.ndarray) -> np.ndarray:
    """Give each row a gain of its own, so that the stripes do not repeat."""
    return truth * random_gains(len(truth))[:, None].astype(np.float32)


def measure(name: str) -> list[str]:
    """Measure one method. Each runs in its own process, because pyvsnr replaces numpy.fft."""
    method, settings = METHODS[name]

    def tuned(image: np.ndarray, period: int, loss: Callable[[np.ndarray], float]) -> tuple[float, Any]:
        return min(((loss(method(image, period, setting)), setting) for setting in settings), key=lambda pair: pair[0])

    errors, changes, seconds = [], [], []
    for seed, truth in enumerate(_scenes()):
        image = truth * np.resize(random_gains(DETECTORS, seed=seed), len(truth))[:, None].astype(np.float32)
        error, setting = tuned(image, DETECTORS, lambda result, truth=truth: gain_error(result, truth))
        start = time.perf_counter()
        method(image, DETECTORS, setting)
        seconds.append((time.perf_counter() - start) / image.size)
        errors.append(error)
        changes.append(gain_error(method(truth, DETECTORS, setting), truth))
    unrepeated = tuned(_line_noise(truth), DETECTORS, lambda result: gain_error(result, truth))[0]
    modis, abi = real.scene("modis"), real.scene("C09")[PART]
    step, setting = tuned(modis, 20, lambda result: real.periodic_step(result, 20))
    detail = np.std(np.diff(method(modis, 20, setting) - modis, axis=1)) / np.std(np.diff(modis, axis=1))
    abi_steps = tuned(abi, 254, real.row_steps)[0] / real.row_steps(abi)
    return [
        name,
        f"{100 * np.median(errors):.4f} ({100 * max(errors):.3f})",
        f"{100 * np.median(changes):.4f}",
        f"{100 * unrepeated:.3f}",
        f"{step:.2f} ({100 * detail:.1f} %)",
        f"{100 * abi_steps:.0f} %",
        f"{1e9 * np.median(seconds):.0f}",
    ]


def run(_: Path) -> None:
    """Print the table."""
    real.scene("modis")
    header = ["method", "error left, % (worst)", "change to clean, %", "stripes that do not repeat, % left"]
    header += ["MODIS step (detail moved)", "ABI row steps left", "ns a pixel"]
    table(header, (in_new_process(measure, name)[0] for name in METHODS))
