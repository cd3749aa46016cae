"""The matrix that makes one instrument's spectra X like the collocated spectra Y of another.

Each form of II.B3 gives a matrix g. It is applied in part, as I + s * (g - I), with the share s
that does best on folds that the fit did not see. With E = g - I, the squares of Y - X fall by

    2 * s * slope - s**2 * curvature
    slope = trace(E (cov[X,Y] - var[X])),  curvature = trace(E var[X] E')
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from satpy_relgain.core.numerics import ROUNDING_SINGLE, TINY
from satpy_relgain.srf import equations
from satpy_relgain.srf.equations import Covariances, reason_against
from satpy_relgain.srf.matrices import NO_IMPROVEMENT, Matrices, banded
from satpy_relgain.srf.sums import FOLDS, Grams, fold_checks, folds

_WINDOWS = (3, 7, 15)
_RIDGES = (1e-3, 1e-5, 1e-8)  # made-up collocations with y = x, as a share of each band's variance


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
