"""The matrix that makes one instrument's spectra X like a reference's Y.

Each form of II.B3 gives a matrix g, which is shrunk toward the identity as I + s * (g - I). The
form, its ridge and the share s are chosen by k-fold cross-validation. With E = g - I, the sum of
squares of Y - X falls by

    2 * s * slope - s**2 * curvature
    slope = trace(E (cov[X,Y] - var[X])),  curvature = trace(E var[X] E')
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from satpy_relgain.core.numerics import ROUNDING_SINGLE, TINY, ratio
from satpy_relgain.srf import equations
from satpy_relgain.srf.equations import Covariances
from satpy_relgain.srf.matrices import NO_IMPROVEMENT, Matrices
from satpy_relgain.srf.sums import FOLDS, FewSpectra, Grams, fold_checks, folds

_WINDOWS = (3, 7, 15)  # bands in the kernels that are tried, each twice as wide as the last
_RIDGES = (1e-3, 1e-5, 1e-8)  # ridge penalties toward g = I, as a share of each band's variance
_SCORED_BANDS = 512  # at least; in wider spectra every second or third band tells the forms apart
_WIDEST_FULL = 4096  # bands of the largest full matrix tried by default, which takes 128 MiB


@dataclass(frozen=True)
class _Products:
    """The mean products G of the stacked vector (X, Y, 1).

    Attributes:
        bands: The number of bands of X.
        gram: The sums of those products, unless there are ``spectra``.
        spectra: The stacked vectors themselves, by (band, sample), if they are few.
    """

    bands: int
    gram: Any = None
    spectra: Any = None

    @classmethod
    def of(cls, sums: Grams | FewSpectra, bands: int, chosen: Any = slice(None)) -> "_Products":
        """Take the ``chosen`` folds of some sums."""
        if isinstance(sums, Grams):
            return cls(bands, gram=sums.grams[chosen].sum(axis=0))
        return cls(bands, spectra=sums.stacked[:, np.isin(sums.fold, np.arange(FOLDS)[chosen])])

    @property
    def size(self) -> int:
        """The length of the stacked vector."""
        return len(self.gram if self.spectra is None else self.spectra)

    @cached_property
    def samples(self) -> int:
        """The number of collocations."""
        return round(self.gram[-1, -1]) if self.spectra is None else self.spectra.shape[1]

    def at(self, rows: Any, columns: Any) -> np.ndarray:
        """Give the elements G[rows, columns]."""
        if self.spectra is None:
            return self.gram[rows, columns] / max(self.samples, 1)
        return np.vecdot(self.spectra[rows], self.spectra[columns]) / max(self.samples, 1)

    def trace(self, left: Any, right: Any) -> float:
        """Give the trace of left G right', for matrices that may be sparse."""
        if self.spectra is None:
            return float(np.sum(right * (left @ self.gram))) / max(self.samples, 1)
        return float(np.sum((left @ self.spectra) * (right @ self.spectra))) / max(self.samples, 1)

    def of_x(self, matrix: Any, rows: Any = slice(None), *, less_y: bool = False) -> Any:
        """Pad ``matrix`` to act on the stacked vector: as gX, or as gX - Y with ``less_y``."""
        others = self.size - self.bands
        rest = sparse.eye_array(others - 1, others, format="csr")[rows] * -float(less_y)
        if sparse.issparse(matrix):
            return sparse.hstack([matrix, rest], format="csr")
        return np.hstack([matrix, rest.toarray()])

    def squares_left(self, matrix: Any) -> float:
        """Give the trace of var[Y - gX]."""
        residual = self.of_x(matrix, less_y=True)
        return max(self.trace(residual, residual), 0)

    @property
    def power(self) -> float:
        """The trace of var[Y]."""
        of_y = np.arange(self.bands, self.size - 1)
        return float(self.at(of_y, of_y).sum())

    def check(self, needed: int) -> None:
        """Refuse fewer than ``needed`` spectra, or spectra of one shape."""
        if self.spectra is None:
            Covariances(self.gram, self.bands).check(needed)
            return
        equations.check_samples(self.samples, needed, same_bands=self.size == 2 * self.bands + 1)
        for spectra in (self.spectra[: self.bands], self.spectra[self.bands : -1]):
            equations.check_shapes(spectra.T @ spectra)


class _Form(NamedTuple):
    """A form's ``name``, the bands of its ``window``, its ``ridge``, and the ``share`` s."""

    name: str
    window: int
    ridge: float = 0.0
    share: float = 1.0

    def solve(self, sums: _Products, runs: np.ndarray, every: int = 1) -> Any:
        """Compute the rows of g for ``every`` so many bands. They are sparse unless it is full."""
        if self.name == "full":
            return (
                self._full(sums)[::every] if sums.spectra is None else self._low_rank(sums, every)
            )

        def squares(rows: np.ndarray, columns: np.ndarray) -> list[np.ndarray]:
            y_rows, y_columns = rows + sums.bands, columns + sums.bands
            parts = sums.at(rows, columns), sums.at(y_rows, y_columns), sums.at(y_rows, columns)
            return [part + self.ridge * parts[0] * (rows == columns) for part in parts]

        sliding = self.name != "kernel"
        return equations.windowed(squares, self.window, runs, sliding=sliding, every=every)

    def _full(self, sums: _Products) -> np.ndarray:
        var_x, var_y, cov_yx = Covariances(sums.gram, sums.bands).matrices
        if not self.ridge:
            return equations.robust(var_x, var_y, cov_yx)
        made_up = self.ridge * np.diag(np.diag(var_x))
        return equations.robust(var_x + made_up, var_y + made_up, cov_yx + made_up)

    def _low_rank(self, sums: _Products, every: int) -> np.ndarray:
        """Solve the full form in the span of a few spectra. Outside it, the ridge gives g = I."""
        x, y = np.split(sums.spectra[:-1] / np.sqrt(sums.samples), 2)
        size = np.linalg.norm(x, axis=1, keepdims=True)
        span, both = np.linalg.qr(ratio(np.hstack([x, y]), size))
        (x, y), identity = np.split(both, 2, axis=1), np.eye(len(both))
        products = (part + self.ridge * identity for part in (x @ x.T, y @ y.T, y @ x.T))
        change = equations.robust(*products) - identity
        rows = (size * span)[::every] @ change @ ratio(span, size).T
        rows[np.arange(len(rows)), np.arange(sums.bands)[::every]] += 1
        return rows


def sum_reference(
    x: np.ndarray, y: np.ndarray, first: int = 0, total: int = 0
) -> Grams | FewSpectra:
    """Sum the spectra of an instrument and of its reference.

    Args:
        x: The instrument's spectra (band, ...).
        y: The reference's, with any number of bands.
        first: The number of the first of these spectra, if they are a part of more.
        total: The number of all spectra then.

    Returns:
        The products by fold, or the complete spectra themselves if those take far less memory.
    """
    x, y = x.reshape(len(x), -1), y.reshape(len(y), -1)
    whole = folds(total or x.shape[1])
    if FewSpectra.serve(len(x) + len(y), whole[-1].stop):
        stacked = np.vstack([x, y, np.ones(x.shape[1])])
        fold = np.searchsorted([one.stop for one in whole], first + np.arange(x.shape[1]), "right")
        is_complete = np.isfinite(stacked).all(axis=0)
        return FewSpectra(np.zeros(1, int), stacked[:, is_complete], fold[is_complete])
    parts = [slice(max(fold.start - first, 0), max(fold.stop - first, 0)) for fold in whole]
    grams = [Covariances.of(x[:, part], y[:, part]).gram for part in parts]
    return Grams(np.zeros(1, int), np.stack(grams))


def solve_reference(
    sums: Grams | FewSpectra,
    runs: np.ndarray,
    *,
    same_bands: bool,
    window: int | None,
    published: bool,
) -> Matrices:
    """Find the matrix by II.B3, in the form that cross-validation favours.

    Args:
        sums: What ``sum_reference`` gave.
        runs: The number of each band's contiguous run.
        same_bands: Whether both instruments have as many bands. If not, the matrix is full.
        window: The most bands that a kernel may span, if the user limits them.
        published: Whether to take the full matrix, or the one kernel of ``window``, as it is.

    Returns:
        The one matrix. Unless ``published``, it is the identity with a reason if no form improves
        the held-out folds or the residual is too large.

    Examples:
        >>> x = np.random.default_rng(0).uniform(1, 2, (3, 80))
        >>> sums = sum_reference(x, x * np.array([[1.1], [1.0], [0.8]]))
        >>> runs = np.zeros(3)
        >>> found = solve_reference(sums, runs, same_bands=True, window=None, published=False)
        >>> found.form, found.kernels.ravel().round(9)
        ('gain', array([1.1, 1. , 0.8]))
    """
    bands = len(runs)
    total, identity = _Products.of(sums, bands), sparse.eye_array(bands, format="csr")
    rests = [_Products.of(sums, bands, np.arange(FOLDS) != fold) for fold in range(FOLDS)]
    form: _Form | None
    if published or not same_bands:
        form = _Form("kernel", window) if window and same_bands else _Form("full", bands)
        total.check(1 if form.name == "kernel" else max(bands, total.size - 1 - bands))
        if form.name == "full" and isinstance(sums, FewSpectra):
            return solve_reference(
                sums.as_grams(), runs, same_bands=same_bands, window=window, published=published
            )
    else:
        total.check(2 * FOLDS)
        held_out = [_Products.of(sums, bands, [fold]) for fold in range(FOLDS)]
        form = _choose(held_out, rests, runs, window)

    matrix = whole = form.solve(total, runs) if form else identity
    if form and form.share != 1:
        matrix = form.share * whole + (1 - form.share) * identity
    residual = total.squares_left(matrix) / total.power if total.power > 0 else np.nan
    means = total.at(np.arange(total.size - 1), -1)
    against = equations.reason_against(residual, means[bands:], total.power)
    if form is None or (against and not published):
        return Matrices.identity(sums.detectors, bands, against or NO_IMPROVEMENT, residual)
    changes = [form.share * (whole - form.solve(rest, runs)) @ means[:bands] for rest in rests]
    checks = fold_checks(residual, changes, means[:bands])
    kernels, start = _as_kernels(matrix, form.window)
    return Matrices(sums.detectors, kernels[None], start, form.name, form.window, checks)


def _as_kernels(matrix: Any, window: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the taps (band, tap) of each row, and the input band of its first one."""
    if not sparse.issparse(matrix):
        return matrix, np.zeros(len(matrix), int)
    bands, elements = matrix.shape[0], matrix.tocoo()
    start = np.minimum(np.arange(bands), bands - window)
    np.minimum.at(start, elements.row, elements.col)
    kernels = np.zeros((bands, window))
    kernels[elements.row, elements.col - start[elements.row]] = elements.data
    return kernels, start


def _forms(bands: int, window: int | None) -> Iterator[_Form]:
    """List the forms from simple to rich."""
    widest = min(window or bands, bands)
    sizes = [size for size in sorted({*_WINDOWS, window or 1}) if 1 < size <= widest]
    shapes = [(name, size) for name in ("kernel", "sliding") for size in sizes]
    if window is None and 1 < bands <= _WIDEST_FULL:
        shapes.append(("full", bands))
    yield _Form("gain", 1)
    for name, size in shapes:
        for ridge in _RIDGES:
            yield _Form(name, size, ridge)


def _choose(
    held_out: list[_Products], rests: list[_Products], runs: np.ndarray, window: int | None
) -> _Form | None:
    """Choose the form and its share by cross-validation, or None if no form helps.

    A form's mean improvement over the folds must exceed its standard deviation.
    """
    best, chosen, every = 0.0, None, max(len(runs) // _SCORED_BANDS, 1)
    rows = slice(None, None, every)
    identity = sparse.eye_array(len(runs), format="csr")[rows]
    x_less_y = held_out[0].of_x(identity, rows, less_y=True)
    for form in _forms(len(runs), window):
        slope, curvature = np.zeros((2, FOLDS))
        for fold, rest in enumerate(rests):
            change = rest.of_x(form.solve(rest, runs, every) - identity, rows)
            slope[fold] = -held_out[fold].trace(change, x_less_y)
            curvature[fold] = held_out[fold].trace(change, change)
        share = float(np.clip(slope.sum() / (curvature.sum() + TINY), 0, 1))
        fall = share * (2 * slope - share * curvature)
        if fall.mean() > fall.std() and fall.sum() > (1 + ROUNDING_SINGLE) * best:
            best, chosen = fall.sum(), form._replace(share=share)
    return chosen


def differences_in(sums: Grams | FewSpectra, fold: int, fitted: Matrices) -> np.ndarray:
    """Compare the instrument with its reference in one fold, before and after correction.

    Args:
        sums: What ``sum_reference`` gave, for equal numbers of bands.
        fold: The index of the fold.
        fitted: The matrix g, usually fitted without that fold.

    Returns:
        The three sums of squares of Y - X, of Y - gX and of Y, over all bands and samples.
    """
    bands = len(fitted.start)
    products = _Products.of(sums, bands, [fold])
    matrices = sparse.eye_array(bands, format="csr"), fitted.sparse(0, bands)
    return products.samples * np.array([*map(products.squares_left, matrices), products.power])
