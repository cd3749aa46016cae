"""Matrices from collocated spectra: within one instrument as printed, and toward a reference.

In IV.A2 the k-th spectrum of every spectrometer counts as one collocation. Each spectrometer i gets
the mean of the matrices g'[j, i] that make it like each other one, by II.B3:

    g'[i] = 1 / (N - 1) * sum over j != i of g'[j, i]

With a window, the spectra are cut into all slices of that length, which share one matrix (IV.C).

To make spectra X like a reference's Y, each form of II.B3 gives a matrix g. It is applied in part,
as I + s * (g - I), with the share s that does best on folds that the fit did not see. With
E = g - I, the squares of Y - X fall by

    2 * s * slope - s**2 * curvature
    slope = trace(E (cov[X,Y] - var[X])),  curvature = trace(E var[X] E')
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from satpy_relgain.core.checks import Code, Reason
from satpy_relgain.core.numerics import ROUNDING_SINGLE, TINY, ratio
from satpy_relgain.srf import equations
from satpy_relgain.srf.equations import Covariances, reason_against
from satpy_relgain.srf.matrices import NO_IMPROVEMENT, Matrices, banded, run_limits
from satpy_relgain.srf.sums import FOLDS, NOISE, Grams, check_grams, fold_checks, folds

_ONE_SHAPE = Reason(Code.UNIFORM, "the spectra are too uniform: they all have one shape")

_MORE_THAN_THE_MEAN = 3.0  # times; departures may have sharper features than the mean, but not so
_WINDOWS = (3, 7, 15)
_RIDGES = (1e-3, 1e-5, 1e-8)  # made-up collocations with y = x, as a share of each band's variance


@dataclass(frozen=True)
class Collocator:
    """Sums a cube as its rows come, and keeps only the spectra that still lack their partners.

    Attributes:
        sums: The sums so far.
        starts: The first band of each slice.
        size: The bands of a slice.
        samples: The collocations of the whole cube.
        done: Those that are summed.
        waiting: Each spectrometer's spectra (band, sample) beyond those.
    """

    sums: Grams
    starts: np.ndarray
    size: int
    samples: int
    done: int
    waiting: tuple[np.ndarray, ...]

    @classmethod
    def start(
        cls, detectors: np.ndarray, pixels: np.ndarray, runs: np.ndarray, window: int | None
    ) -> "Collocator":
        """Begin a cube in which the ``detectors`` have so many ``pixels``."""
        size = window or len(runs)
        check_grams(len(detectors) * size)
        length = len(detectors) * size + 1
        sums = Grams(detectors, np.zeros((FOLDS, length, length)))
        _, last = run_limits(runs)
        has_room = last - np.arange(len(runs)) >= size - 1
        starts = np.flatnonzero(has_room) if window else np.zeros(1, int)
        waiting = (np.zeros((len(runs), 0), np.float32),) * len(detectors)
        return cls(sums, starts, size, int(min(pixels, default=0)), 0, waiting)

    def adding(self, values: np.ndarray, ids: np.ndarray) -> "Collocator":
        """Add the next rows (band, y, x), whose ``ids`` broadcast to (y, x)."""
        wanted = self.samples - self.done
        if not wanted:
            return self
        ids = np.broadcast_to(ids, values.shape[1:])
        spectra = [
            np.hstack([earlier, values[:, ids == detector]])[:, :wanted]
            for detector, earlier in zip(self.sums.detectors, self.waiting, strict=True)
        ]
        ready = min(own.shape[1] for own in spectra)
        collocated = np.stack([own[:, :ready] for own in spectra])
        grams = self.sums.grams.copy()
        for gram, fold in zip(grams, folds(self.samples), strict=True):
            inside = slice(max(fold.start - self.done, 0), max(fold.stop - self.done, 0))
            self._add_slices(gram, collocated[..., inside])
        waiting = tuple(own[:, ready:].copy() for own in spectra)
        sums = Grams(self.sums.detectors, grams)
        return replace(self, sums=sums, done=self.done + ready, waiting=waiting)

    def _add_slices(self, gram: np.ndarray, collocated: np.ndarray) -> None:
        samples = collocated.shape[2]
        for start in self.starts if samples else ():
            sliced = collocated[:, start : start + self.size].reshape(-1, samples)
            stacked = np.vstack([sliced, np.ones(samples)])
            stacked = stacked[:, np.isfinite(stacked).all(axis=0)]
            gram += stacked @ stacked.T


def solve_published(sums: Grams, runs: np.ndarray, window: int | None) -> Matrices:
    """Solve IV.A2.

    Examples:
        One spectrometer reads twice as high as the other, and each is made like the other.

        >>> x = np.random.default_rng(0).normal(size=(2, 1, 40))
        >>> runs, ids = np.zeros(2, int), np.array([[0], [1]])
        >>> empty = Collocator.start(np.arange(2), np.array([40, 40]), runs, None)
        >>> sums = empty.adding(np.concatenate([x, 2 * x], axis=1), ids).sums
        >>> solve_published(sums, runs, None).kernels[:, 0, 0].round(9)
        array([2. , 0.5])
    """
    count, size = len(sums.detectors), window or len(runs)
    total = sums.grams.sum(axis=0)
    samples = total[-1, -1]
    if count < 2 or samples < size:
        words = (
            f"there are too few spectra: {samples:.0f} for each of {count} spectrometers; "
            f"{size} are needed"
        )
        return Matrices.identity(sums.detectors, len(runs), Reason(Code.TOO_FEW, words))
    if equations.has_one_shape(total[:size, :size]):
        return Matrices.identity(sums.detectors, len(runs), _ONE_SHAPE)

    matrices, residual = _mean_of_pairs(total, count)
    mean = total[-1, :-1].reshape(count, size, 1)
    without_each = [_mean_of_pairs(total - gram, count)[0] for gram in sums.grams]
    checks = fold_checks(residual, [(matrices - rest) @ mean for rest in without_each], mean)
    if window is None:
        checks = replace(checks, damage=_damage(total, matrices))
        return Matrices(sums.detectors, matrices, np.zeros(size, int), "full", size, checks)
    kernels, start = _along_the_spectrum(matrices, runs)
    return Matrices(sums.detectors, kernels, start, "kernel", size, checks)


def _damage(gram: np.ndarray, matrices: np.ndarray) -> float:
    """Measure the relative rms change that no instrument would call for, or give zero.

    A gain, a shift or a ghost changes each spectrum's departure from the mean about as much, in
    proportion, as it changes the mean. A matrix that was fitted to the scene changes it far more.
    """
    count, size, _ = matrices.shape
    own = np.arange(count)
    squares = gram[:-1, :-1].reshape(count, size, count, size)[own, :, own] / gram[-1, -1]
    mean = gram[-1, :-1].reshape(count, size) / gram[-1, -1]
    covariance = squares - mean[:, :, None] * mean[:, None]
    change = matrices - np.eye(size)

    of_departures = np.sum((change @ covariance) * change)
    share_of_mean = ratio(np.sum(np.matvec(change, mean) ** 2), np.sum(mean**2))
    expected = share_of_mean * np.trace(covariance.sum(axis=0))
    damage = float(np.sqrt(max(of_departures - expected, 0) / np.trace(squares.sum(axis=0))))
    return damage if of_departures > _MORE_THAN_THE_MEAN**2 * expected and damage > NOISE else 0.0


def _mean_of_pairs(gram: np.ndarray, count: int) -> tuple[np.ndarray, float]:
    """Give each g'[i], and the residual of all pairs together (IV.D)."""
    size = (len(gram) - 1) // count
    products = gram[:-1, :-1]
    covariances = products.reshape(count, size, count, size).swapaxes(1, 2)
    variances = covariances[np.arange(count), np.arange(count)]
    matrices = np.empty((count, size, size))
    explained = 0.0
    for own in range(count):
        others = np.arange(count) != own
        to_others = equations.robust(variances[own], variances[others], covariances[others, own])
        matrices[own] = to_others.mean(axis=0)
        explained += np.sum((2 * covariances[others, own] - to_others @ variances[own]) * to_others)
    power = max((count - 1) * np.trace(products), TINY)
    return matrices, max(1 - explained / power, 0)


def _along_the_spectrum(matrices: np.ndarray, runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each band the middle row of a slice's matrix, or another row near the end of its run."""
    size = matrices.shape[1]
    band = np.arange(len(runs))
    first, last = run_limits(runs)
    start = np.clip(band - size // 2, first, np.maximum(last - size + 1, first))
    start = np.clip(start, 0, len(runs) - size)
    run_is_long = last - first >= size - 1
    row = band - start
    kernels = np.where(run_is_long[:, None], matrices[:, row], np.eye(size)[row])
    return kernels, start


class _Form(NamedTuple):
    """A form's ``name``, the bands of its ``window``, its ``ridge``, and the ``share`` s."""

    name: str
    window: int
    ridge: float = 0.0
    share: float = 1.0

    def solve(self, sums: Covariances, runs: np.ndarray) -> np.ndarray:
        """Compute g."""
        var_x, var_y, cov_yx = sums.matrices
        if self.ridge:
            made_up = self.ridge * np.diag(np.diag(var_x))
            var_x, var_y, cov_yx = var_x + made_up, var_y + made_up, cov_yx + made_up
        if self.name == "full":
            return equations.robust(var_x, var_y, cov_yx)
        sliding = self.name != "kernel"
        return equations.subset(var_x, var_y, cov_yx, self.window, runs, sliding=sliding)


def sum_reference(x: np.ndarray, y: np.ndarray, first: int = 0, total: int = 0) -> Grams:
    """Sum the spectra (band, ...) of an instrument and of its reference.

    They may be a part, from the number ``first`` on, of a ``total`` of spectra.
    """
    x, y = x.reshape(len(x), -1), y.reshape(len(y), -1)
    whole = folds(total or x.shape[1])
    parts = [slice(max(fold.start - first, 0), max(fold.stop - first, 0)) for fold in whole]
    grams = [Covariances.of(x[:, part], y[:, part]).gram for part in parts]
    return Grams(np.zeros(1, int), np.stack(grams))


def solve_reference(
    sums: Grams, runs: np.ndarray, *, same_bands: bool, window: int | None, published: bool
) -> Matrices:
    """Find the matrix, in the form that held-out data favour unless it is to be as ``published``.

    Examples:
        >>> x = np.random.default_rng(0).uniform(1, 2, (3, 80))
        >>> sums = sum_reference(x, x * np.array([[1.1], [1.0], [0.8]]))
        >>> runs = np.zeros(3)
        >>> found = solve_reference(sums, runs, same_bands=True, window=None, published=False)
        >>> found.form, found.kernels.ravel().round(9)
        ('gain', array([1.1, 1. , 0.8]))
    """
    bands = len(runs)
    total = Covariances(sums.grams.sum(axis=0), bands)
    held_out = [Covariances(gram, bands) for gram in sums.grams]
    rests = [Covariances(total.gram - gram, bands) for gram in sums.grams]
    form: _Form | None
    if published or not same_bands:
        form = _Form("kernel", window) if window and same_bands else _Form("full", bands)
        most_bands = max(bands, len(total.gram) - 1 - bands)
        total.check(1 if form.name == "kernel" else most_bands)
    else:
        total.check(2 * FOLDS)
        form = _choose(held_out, rests, runs, window)
    if form is None:
        reason = reason_against(total, np.eye(bands)) or NO_IMPROVEMENT
        return Matrices.identity(sums.detectors, bands, reason, total.residual(np.eye(bands)))

    whole = form.solve(total, runs)
    matrix = whole if form.share == 1 else form.share * whole + (1 - form.share) * np.eye(bands)
    residual = total.residual(matrix)
    against = reason_against(total, matrix)
    if against and not published:
        return Matrices.identity(sums.detectors, bands, against, residual)
    mean = total.gram[-1, :bands]
    changes = [form.share * (whole - form.solve(rest, runs)) @ mean for rest in rests]
    checks = fold_checks(residual, changes, mean)
    if form.name == "full":
        kernels, start = matrix[None], np.zeros(len(matrix), int)
    else:
        kernels, start = banded(matrix[None], form.window)
    return Matrices(sums.detectors, kernels, start, form.name, form.window, checks)


def _forms(bands: int, window: int | None) -> Iterator[_Form]:
    """List the forms from simple to rich."""
    widest = min(window or bands, bands)
    sizes = [size for size in sorted({*_WINDOWS, window or 1}) if 1 < size <= widest]
    shapes = [(name, size) for name in ("kernel", "sliding") for size in sizes]
    if window is None and bands > 1:
        shapes.append(("full", bands))
    yield _Form("gain", 1)
    for name, size in shapes:
        for ridge in _RIDGES:
            yield _Form(name, size, ridge)


def _choose(
    held_out: list[Covariances], rests: list[Covariances], runs: np.ndarray, window: int | None
) -> _Form | None:
    """Score each form on each fold after fitting the rest. It must gain more than it scatters."""
    best, chosen = 0.0, None
    for form in _forms(len(runs), window):
        slope, curvature = np.zeros((2, FOLDS))
        for fold, rest in enumerate(rests):
            change = form.solve(rest, runs) - np.eye(len(runs))
            var_x, _, cov_yx = held_out[fold].matrices
            slope[fold] = np.sum(change * (cov_yx - var_x))
            curvature[fold] = np.sum(change * (change @ var_x))
        share = float(np.clip(slope.sum() / (curvature.sum() + TINY), 0, 1))
        fall = share * (2 * slope - share * curvature)
        if fall.mean() > fall.std() and fall.sum() > (1 + ROUNDING_SINGLE) * best:
            best, chosen = fall.sum(), form._replace(share=share)
    return chosen
