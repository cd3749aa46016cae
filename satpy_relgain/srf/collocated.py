"""Matrices from spectra that are collocated one to one: IV.A2 as published, and two instruments."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from satpy_relgain.checks import Checks
from satpy_relgain.errors import RelgainError
from satpy_relgain.layout.detectors import known_ids
from satpy_relgain.limits import check_numbers
from satpy_relgain.srf import equations
from satpy_relgain.srf.apply import Responses, banded
from satpy_relgain.srf.bands import run_limits
from satpy_relgain.srf.matrix import Covariances

GROUPS = 4
_WINDOWS = (3, 7, 15)
_RIDGES = (1e-3, 1e-5, 1e-8)  # made-up collocations with y = x, as a share of each channel's variance


@dataclass(frozen=True)
class Grams:
    """Sums of products of all spectrometers' stacked spectra and a one, by group."""

    detectors: np.ndarray
    grams: np.ndarray

    def renumbered(self, numbers: np.ndarray) -> "Grams":
        """Give each spectrometer the new number that stands at its place in ``numbers``, and sort them."""
        order = np.argsort(numbers)
        size = self.grams.shape[1] - 1
        index = np.append(np.arange(size).reshape(len(numbers), -1)[order], size)
        return Grams(numbers[order], self.grams[:, index][:, :, index])

    def __add__(self, other: "Grams") -> "Grams":
        if self.grams.shape != other.grams.shape or not np.array_equal(self.detectors, other.detectors):
            raise RelgainError("Cannot merge these fits: their spectrometers, bands or windows differ.")
        return Grams(self.detectors, self.grams + other.grams)


def check_grams(size: int) -> None:
    """Refuse sums that would not fit the memory."""
    check_numbers(GROUPS * (size + 1) ** 2, "The sums of all pairs", "Use a window, fewer bands or the default method.")


def _in_groups(samples: int) -> list[slice]:
    return [slice(samples * group // GROUPS, samples * (group + 1) // GROUPS) for group in range(GROUPS)]


def sum_reference(x: np.ndarray, y: np.ndarray) -> Grams:
    """Sum the spectra (band, ...) of an instrument and of its reference."""
    x, y = x.reshape(len(x), -1), y.reshape(len(y), -1)
    return Grams(
        np.zeros(1, int), np.stack([Covariances.of(x[:, part], y[:, part]).gram for part in _in_groups(x.shape[1])])
    )


def sum_published(values: np.ndarray, ids: np.ndarray, runs: np.ndarray, window: int | None) -> Grams:
    """Sum a cube, taking the k-th spectrum of every spectrometer as one collocation. A window slices them (IV.C)."""
    ids = np.broadcast_to(ids, values.shape[1:]).ravel()
    detectors, size = known_ids(ids), window or len(values)
    check_grams(len(detectors) * size)
    pixels = [np.flatnonzero(ids == detector) for detector in detectors]
    samples = min(map(len, pixels), default=0)
    spectra = values.reshape(len(values), -1)[
        :, np.array([own[:samples] for own in pixels], int).reshape(len(pixels), samples)
    ]
    starts = np.flatnonzero(run_limits(runs)[1] - np.arange(len(runs)) >= size - 1) if window else [0]
    grams = np.zeros((GROUPS, *[len(detectors) * size + 1] * 2))
    for gram, part in zip(grams, _in_groups(samples), strict=True):
        for start in starts:
            sliced = (
                spectra[start : start + size, :, part].swapaxes(0, 1).reshape(len(gram) - 1, part.stop - part.start)
            )
            stacked = np.vstack([sliced, np.ones(sliced.shape[1])])
            stacked = stacked[:, np.isfinite(stacked).all(axis=0)]
            gram += stacked @ stacked.T
    return Grams(detectors, grams)


def solve_published(sums: Grams, runs: np.ndarray, window: int | None) -> Responses:
    """Compute g'_i = 1 / (N - 1) * sum over j != i of g'_ji (IV.A2), each g'_ji from II.B3."""
    count, size = len(sums.detectors), window or len(runs)
    total = sums.grams.sum(axis=0)
    if count < 2 or total[-1, -1] < size:
        reason = f"there are too few spectra: {total[-1, -1]:.0f} for each of {count} spectrometers; {size} are needed"
        return Responses.identity(sums.detectors, len(runs), reason)
    if np.count_nonzero(equations.roots(total[:size, :size])[1].any(axis=-1)) < min(2, size):
        return Responses.identity(sums.detectors, len(runs), "the spectra are too uniform: they all have one shape")
    matrices, residual = _average_of_pairs(total, count)
    mean = total[-1, :-1].reshape(count, size, 1)
    pulls = [(matrices - _average_of_pairs(total - gram, count)[0]) @ mean for gram in sums.grams]
    checks = Checks.from_influence(residual, _relative(pulls, mean))
    if window is None:
        return Responses(sums.detectors, matrices, np.zeros(size, int), "full", size, checks)
    band, (first, last) = np.arange(len(runs)), run_limits(runs)
    fits = last - first >= size - 1
    start = np.clip(np.clip(band - size // 2, first, np.maximum(last - size + 1, first)), 0, len(runs) - size)
    kernels = np.where(fits[:, None], matrices[:, band - start], np.eye(size)[band - start])
    return Responses(sums.detectors, kernels, start, "kernel", size, checks)


def _average_of_pairs(gram: np.ndarray, count: int) -> tuple[np.ndarray, float]:
    size = (len(gram) - 1) // count
    blocks = gram[:-1, :-1].reshape(count, size, count, size).swapaxes(1, 2)
    variances = blocks[np.arange(count), np.arange(count)]
    matrices, left = np.empty((count, size, size)), 0.0
    for own in range(count):
        others = np.arange(count) != own
        pairs = equations.robust(variances[own], variances[others], blocks[others, own])
        matrices[own] = pairs.mean(axis=0)
        left += np.sum((pairs @ variances[own] - 2 * blocks[others, own]) * pairs)
    return matrices, max(1 + left / max((count - 1) * np.trace(gram[:-1, :-1]), 1e-300), 0)


def _relative(pulls: list[np.ndarray], mean: np.ndarray) -> np.ndarray:
    """Scale the changes from leaving each group out to pulls, relative to the typical band."""
    return np.reshape(pulls, (GROUPS, -1)) * (GROUPS - 1) / GROUPS / (np.sqrt(np.mean(mean**2)) + 1e-300)


def solve_reference(
    sums: Grams, runs: np.ndarray, *, same_bands: bool, window: int | None, published: bool
) -> Responses:
    """Find the matrix that makes spectra like the reference's, in the form that held-out data favour."""
    bands = len(runs)
    groups = [Covariances(gram, bands) for gram in sums.grams]
    total = Covariances(sums.grams.sum(axis=0), bands)
    rests = [Covariances(total.gram - group.gram, bands) for group in groups]
    solve: Callable[[Covariances], np.ndarray]
    if published or not same_bands:
        name, size, share = ("kernel", window, 1.0) if window and same_bands else ("full", bands, 1.0)
        solve = partial(_matrix, runs=runs, name=name, window=size, ridge=0.0)
        total.check(1 if name == "kernel" else len(total.gram) - 1 - min(total.matrices[2].shape))
    else:
        total.check(2 * GROUPS)
        best = _choose(groups, rests, runs, window)
        if best is None:
            residual = total.residual(np.eye(bands))
            reason = total.doubt(np.eye(bands)) or "no correction improves held-out data"
            return Responses.identity(sums.detectors, bands, reason, residual)
        name, size, solve, share = best
    matrix = solve(total)
    mean = total.gram[-1, :bands]
    pulls = [share * (matrix - solve(rest)) @ mean for rest in rests]
    matrix = matrix if share == 1 else share * matrix + (1 - share) * np.eye(bands)
    doubt = total.doubt(matrix)
    if doubt and not published:
        return Responses.identity(sums.detectors, bands, doubt, total.residual(matrix))
    checks = Checks.from_influence(total.residual(matrix), _relative(pulls, mean))
    kernels, start = (matrix[None], np.zeros(len(matrix), int)) if name == "full" else banded(matrix[None], size)
    return Responses(sums.detectors, kernels, start, name, size, checks)


def _candidates(bands: int, window: int | None) -> Iterator[tuple[str, int]]:
    yield "gain", 1
    for name in ("kernel", "sliding"):
        yield from (
            (name, size) for size in sorted({*_WINDOWS, window or 3}) if 1 < size <= min(window or bands, bands)
        )
    if window is None:
        yield "full", bands


def _matrix(sums: Covariances, runs: np.ndarray, name: str, window: int, ridge: float) -> np.ndarray:
    matrices = sums.matrices
    if ridge:
        var_x, var_y, cov_yx = (part + ridge * np.diag(np.diag(matrices[0])) for part in matrices)
        matrices = var_x, var_y, cov_yx
    if name == "full":
        return equations.robust(*matrices)
    return equations.subset(*matrices, window, runs, sliding=name != "kernel")


def _choose(
    groups: list[Covariances], rests: list[Covariances], runs: np.ndarray, window: int | None
) -> tuple[str, int, Callable[[Covariances], np.ndarray], float] | None:
    """Score each form on each group after fitting the rest, with the share of the correction that does best."""
    best, chosen = 0.0, None
    for name, size in _candidates(len(runs), window):
        for ridge in _RIDGES if size > 1 else (0.0,):
            solve = partial(_matrix, runs=runs, name=name, window=size, ridge=ridge)
            slope, curvature = np.zeros((2, GROUPS))
            for index, (group, rest) in enumerate(zip(groups, rests, strict=True)):
                change, (var_x, _, cov_yx) = solve(rest) - np.eye(len(runs)), group.matrices
                slope[index], curvature[index] = np.sum(change * (cov_yx - var_x)), np.sum(change * (change @ var_x))
            share = float(np.clip(slope.sum() / (curvature.sum() + 1e-300), 0, 1))
            gains = share * (2 * slope - share * curvature)
            if gains.mean() > gains.std() and gains.sum() > 1.002 * best:
                best, chosen = gains.sum(), (name, size, solve, share)
    return chosen
