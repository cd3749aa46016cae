"""Choose the form of the correction on held-out data."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from satpy_relgain.srf.design import Design
from satpy_relgain.srf.matrices import dense
from satpy_relgain.srf.sums import HALVES, SpectralSums
from satpy_relgain.srf.terms import (
    Model,
    with_edges,
    with_full_matrix,
    with_gains,
    with_kernel,
    with_sliding,
)

Addition = Callable[[Model], Model]


@dataclass(frozen=True)
class _Margin:
    """By how much a richer form must win.

    Attributes:
        certainty: Standard errors, over the held-out groups.
        worth: Share of what the simpler form gains.
    """

    certainty: float
    worth: float


_CLEARLY, _PROBABLY, _AT_ALL = _Margin(2.5, 0.01), _Margin(1, 0), _Margin(0, 0)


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
    """Go from simple forms to rich ones, and keep each only if it helps on data it has not seen."""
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
    """
    if model.beyond is None:
        first, second = model.taps[sums.places.T]
        step = second - first
        return np.einsum("ebt,gebt->gb", step, 2 * sums.dm - sums.times(step))
    first, second = (dense(model.taps) + model.beyond)[sums.places.T]
    step = second - first
    mm, dm = sums.whole_matrices
    return np.einsum("ebt,gebt->gb", step, 2 * dm - step @ mm)
