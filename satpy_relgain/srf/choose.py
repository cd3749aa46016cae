"""Choose the form of the correction on held-out data."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from satpy_relgain.srf.sums import GROUPS, SpectralSums
from satpy_relgain.srf.terms import Fit, dense

HALVES = slice(GROUPS // 2), slice(GROUPS // 2, None)
_CERTAINTY = 2.5  # standard errors, over the held-out groups, by which a richer form must win
_WORTH = 0.01  # share of the gain so far that it must add


@dataclass(frozen=True)
class Trial:
    """A form, fitted on each half of the groups and scored on the other.

    Attributes:
        form: Its name.
        window: The bands that its rows span.
        recipe: The steps that build it.
        fits: One for each half.
        score: The fall of the squared differences by (half, held-out group, band).
    """

    form: str
    window: int
    recipe: tuple[Callable[[Fit], Fit], ...]
    fits: tuple[Fit, ...]
    score: np.ndarray

    def beats(self, other: "Trial", weight: np.ndarray, certainty: float = _CERTAINTY, worth: float = _WORTH) -> bool:
        """Tell whether this form does better than ``other`` in both halves, and clearly so overall."""
        lead = (self.score - other.score) @ weight
        needed = max(certainty * lead.std(ddof=1) / np.sqrt(lead.size), worth * np.mean(other.score @ weight))
        return bool(lead.mean() > needed and lead.sum(axis=1).min() > 0)


def choose_form(sums: SpectralSums, runs: np.ndarray, weight: np.ndarray) -> Trial:
    """Go from simple forms to rich ones, and keep each step only if it helps on data that it has not seen."""
    halves = [sums.groups(half) for half in HALVES]

    def extend(trial: Trial, form: str, window: int, step: Callable[[Fit], Fit]) -> Trial:
        fits = tuple(map(step, trial.fits))
        score = np.array([explained(test, fit) for test, fit in zip(halves[::-1], fits, strict=True)])
        return Trial(form, max(window, trial.window), (*trial.recipe, step), fits, score)

    def better(trial: Trial, incumbent: Trial, weight: np.ndarray = weight, **margins: float) -> Trial:
        return trial if trial.beats(incumbent, weight, **margins) else incumbent

    nothing = Trial(
        "nothing", 1, (), tuple(Fit(half, runs, weight) for half in halves), np.zeros((2, GROUPS // 2, len(runs)))
    )
    windows = range(3, 2 * sums.reach + 2, 2)
    best = trial = nothing
    for window in windows:
        trial = extend(trial, "kernel", window, Fit.with_wider_kernel)
        # Two more taps for all bands together can hardly overfit, so any gain in both halves will do.
        margins = {} if best is nothing else {"certainty": 0.0, "worth": 0.0}
        best = better(trial, best, trial.fits[0].inner_weight, **margins)
    gains = better(extend(nothing, "gain", 1, Fit.with_gains), nothing)
    if best is not nothing:
        best = better(extend(best, "kernel", 1, Fit.with_edges), best, certainty=0, worth=0)
        best = better(extend(best, "kernel", 1, Fit.with_gains), best)
    best = trial = better(best, gains, certainty=1, worth=0)
    for window in windows:
        trial = extend(trial, "sliding", window, Fit.with_wider_sliding)
        best = better(trial, best)
    return better(extend(best, "full", len(runs), Fit.with_full_matrix), best) if sums.whole.size else best


def explained(sums: SpectralSums, fit: Fit) -> np.ndarray:
    """Compute by how much a fit lowers the squared differences, by (group, band)."""
    if fit.beyond is None:
        first, second = fit.taps[sums.places.T]
        return np.einsum("ebt,gebt->gb", second - first, 2 * sums.dm - sums.times(second - first))
    first, second = (dense(fit.taps) + fit.beyond)[sums.places.T]
    return np.einsum("ebt,gebt->gb", second - first, 2 * sums.whole[:, :, 1] - (second - first) @ sums.whole[:, :, 0])
