"""From sums to matrices: the default method, with form and window chosen by cross-validation."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from satpy_relgain.core.checks import Checks, Code, Reason, residual_reason
from satpy_relgain.core.numerics import LIKELY, ROUNDING, TINY, positive_median
from satpy_relgain.srf.matrices import NO_IMPROVEMENT, Matrices, dense
from satpy_relgain.srf.sums import HALVES, SpectralSums
from satpy_relgain.srf.terms import (
    Design,
    Model,
    with_edges,
    with_full_matrix,
    with_gains,
    with_kernel,
    with_sliding,
)

Addition = Callable[[Model], Model]

_LEAST_SPECTRA = 32  # for a typical spectrometer
_VARIANCE_FLOOR = 0.05  # of the median band's, so that no very quiet band takes all the weight
_TOO_FEW = Reason(
    Code.TOO_FEW,
    f"there are too few spectra: each spectrometer needs {_LEAST_SPECTRA} with a neighbour from "
    "another, spread over the scene",
)
_UNIFORM = Reason(Code.UNIFORM, "the spectra are too uniform: neighbours do not differ at all")


@dataclass(frozen=True)
class _Margin:
    """By how much a richer form must win.

    Attributes:
        certainty: Standard errors, over the held-out groups.
        worth: Share of what the simpler form gains.
    """

    certainty: float
    worth: float


# A gain under 1 % of the simpler form's is not worth a richer one, however certain.
_CLEARLY, _PROBABLY, _AT_ALL = _Margin(LIKELY, 0.01), _Margin(1, 0), _Margin(0, 0)


@dataclass(frozen=True)
class ScoredForm:
    """A form, fitted on each half of the groups and scored on the other.

    Attributes:
        name: The form's name.
        window: The bands that its rows span.
        recipe: The additions that build it.
        models: One for each half.
        score: The fall of the squared differences by (half, held-out group, band).
    """

    name: str
    window: int
    recipe: tuple[Addition, ...]
    models: tuple[Model, ...]
    score: np.ndarray

    def extended(self, name: str, addition: Addition, window: int = 1) -> "ScoredForm":
        """Add terms, and score the result."""
        first, second = map(addition, self.models)
        score = np.array(
            [explained(second.design.sums, first), explained(first.design.sums, second)]
        )
        recipe = *self.recipe, addition
        return ScoredForm(name, max(window, self.window), recipe, (first, second), score)

    def or_else(self, other: "ScoredForm", weight: np.ndarray, margin: _Margin) -> "ScoredForm":
        """Choose this form if it does better in both halves, and by the ``margin`` overall."""
        lead = (self.score - other.score) @ weight
        error = lead.std(ddof=1) / np.sqrt(lead.size)
        needed = max(margin.certainty * error, margin.worth * np.mean(other.score @ weight))
        wins = lead.mean() > needed and lead.sum(axis=1).min() > 0
        return self if wins else other


def choose_form(sums: SpectralSums, runs: np.ndarray, weight: np.ndarray) -> ScoredForm:
    """Choose the form by forward selection, from simple to rich, with two-fold cross-validation."""
    designs = [Design(sums.groups(half), runs, weight) for half in HALVES]
    no_score = np.zeros((len(designs), len(designs[0].sums.count), len(runs)))
    nothing = ScoredForm("nothing", 1, (), tuple(map(Model.empty, designs)), no_score)
    distances = range(1, sums.reach + 1)

    best = wider = nothing
    for distance in distances:
        wider = wider.extended("kernel", partial(with_kernel, distance=distance), 2 * distance + 1)
        # Two more taps for all bands together can hardly overfit.
        margin = _CLEARLY if best is nothing else _AT_ALL
        best = wider.or_else(best, designs[0].inner_weight, margin)
    if best is not nothing:
        edges = partial(with_edges, reach=best.window // 2)
        best = best.extended("kernel", edges).or_else(best, weight, _AT_ALL)
        best = best.extended("kernel", with_gains).or_else(best, weight, _CLEARLY)
    gains_alone = nothing.extended("gain", with_gains).or_else(nothing, weight, _CLEARLY)
    best = wider = best.or_else(gains_alone, weight, _PROBABLY)

    for distance in distances:
        wider = wider.extended(
            "sliding", partial(with_sliding, distance=distance), 2 * distance + 1
        )
        best = wider.or_else(best, weight, _CLEARLY)
    if sums.whole.size:
        best = best.extended("full", with_full_matrix, len(runs)).or_else(best, weight, _CLEARLY)
    return best


def explained(sums: SpectralSums, model: Model) -> np.ndarray:
    """Compute by how much a model lowers the squared differences, by (group, band).

    With S = E[b] - E[a], that is sum(d**2) - sum((d - S m)**2) = S (2 dm - S mm)'.

    Args:
        sums: The sums on which the model is scored.
        model: The responses E, which may have been fitted on other groups.

    Returns:
        The fall of the weighted sum of squares, (group, band). Negative where the model does harm.
    """
    if model.beyond is None:
        first, second = model.taps[sums.places.T]
        between = second - first
        return np.einsum("ebt,gebt->gb", between, 2 * sums.dm - sums.times(between))
    first, second = (dense(model.taps) + model.beyond)[sums.places.T]
    between = second - first
    mm, dm = sums.whole_matrices
    return np.einsum("ebt,gebt->gb", between, 2 * dm - between @ mm)


def solve_spectrometers(sums: SpectralSums, runs: np.ndarray) -> Matrices:
    """Choose the form by cross-validation, and fit it on all groups by weighted least squares.

    ``terms.py`` has the equation of E. Each band is weighted by its inverse squared differences.

    Args:
        sums: The sums over pairs of neighbouring spectra.
        runs: The number of each band's contiguous run, (band,).

    Returns:
        The matrices exp(-E). They are identities with a reason if the data are too few, uniform or
        unrelated, or if no form improves the held-out groups.
    """
    bands = len(runs)
    power = sums.power.sum(axis=(0, 1))
    squares = sums.dd.sum(axis=(0, 1, 3))
    if _has_too_few(sums):
        return Matrices.identity(sums.detectors, bands, _TOO_FEW)
    if not squares.sum() > ROUNDING**2 * power.sum():
        return Matrices.identity(sums.detectors, bands, _UNIFORM)
    alive = (sums.valid > sums.valid.max() / 2) & (power > 0)
    starts_a_run = (np.diff(runs, prepend=0) != 0) | ~alive | ~np.roll(alive, 1)
    runs = np.cumsum(starts_a_run)
    floor = ROUNDING * power + _VARIANCE_FLOOR * np.median(squares[alive]) + TINY
    weight = alive / (squares + floor)

    form = choose_form(sums, runs, weight)
    name, window, recipe = form.name, form.window, form.recipe
    del form  # its models are as large as the sums
    model = Model.empty(Design(sums, runs, weight))
    for addition in recipe:
        model = addition(model)

    left = max(float(squares.sum() - explained(sums, model).sum()), 0)
    residual = left / float(power.sum() + squares.sum() / 4)
    reason = residual_reason(residual) or (None if model.checks else NO_IMPROVEMENT)
    if reason:
        return Matrices.identity(sums.detectors, bands, reason, residual)
    kernels, start = _correcting(model, window)
    return Matrices(sums.detectors, kernels, start, name, window, _together(model.checks, residual))


def _has_too_few(sums: SpectralSums) -> bool:
    groups_used = sums.count.sum(axis=1)
    if any(np.count_nonzero(groups_used[half]) < 2 for half in HALVES):
        return True
    of_each_end = np.repeat(sums.count.sum(axis=0), 2)
    return positive_median(np.bincount(sums.places.ravel(), of_each_end)) < _LEAST_SPECTRA


def _correcting(model: Model, window: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the kernels and starts that undo E: exactly for its gains G, and to second order else.

    exp(-G) * (I - S + S S / 2),  with S = E - G
    """
    bands, size = model.taps.shape[1:]
    identity = np.arange(size) == size // 2
    shape = model.taps - identity * model.gain[..., None]
    square = _squared(shape, min(window, size) // 2)
    centred = (identity - shape + square / 2) * np.exp(-model.gain[..., None])
    if model.beyond is not None:
        return dense(centred) - model.beyond, np.zeros(bands, int)

    band = np.arange(bands)
    width = min(window, bands)
    start = np.clip(band - window // 2, 0, bands - width)
    tap = (start - band + size // 2)[:, None] + np.arange(width)
    inside = (tap >= 0) & (tap < size)
    return centred[:, band[:, None], tap * inside] * inside, start


def _squared(taps: np.ndarray, reach: int) -> np.ndarray:
    """Square banded matrices. What falls beyond ``reach`` goes to the outermost taps."""
    bands, size = taps.shape[1:]
    middle = size // 2
    padded = np.pad(taps, ((0, 0), (middle, middle), (0, 0)))
    square = np.zeros_like(taps)
    for first, second in np.ndindex(size, size):
        distance = np.clip(first + second - 2 * middle, -reach, reach)
        square[..., middle + distance] += (
            taps[..., first] * padded[:, first : first + bands, second]
        )
    return square


def _together(terms: tuple[Checks, ...], residual: float) -> Checks:
    """Add up the checks of independent terms."""
    dispersion = np.sqrt(np.nansum([term.dispersion**2 for term in terms]))
    split_half = np.sqrt(np.nansum([term.split_half**2 for term in terms]))
    return Checks(residual, float(dispersion), float(split_half))
