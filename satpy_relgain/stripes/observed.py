"""The bends that the model must explain, reduced to blocks, and what a solution leaves of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from satpy_relgain.core.bends import Bends, Blocks
from satpy_relgain.core.numerics import ratio, rms
from satpy_relgain.stripes.basis import Basis, Mixture, Shape
from satpy_relgain.stripes.solve import solve
from satpy_relgain.stripes.ties import Term


class Fitted(NamedTuple):
    """A term, with its coefficients (units, orders) in the unit of the bends."""

    term: Term
    coefficients: np.ndarray

    def by_line(self) -> np.ndarray:
        """Give the coefficients (lines, cosines), with zeros for what is left out."""
        table = np.zeros((self.term.tie.units + 1, len(self.term.variance)))
        table[:-1, self.term.orders] = self.coefficients
        return table[self.term.tie.unit]


@dataclass(frozen=True)
class Observed:
    """Bends with their weights.

    Attributes:
        cells: The radiance (lines, cells), or zero.
        radiance: Its mean over each bend's three lines. Neither noise nor stripes in the bend are
            related to that mean, so it can be a regressor.
        bends: The bends.
        weight: The inverse variance of each.
        basis: The functions.
        resolution: The rms radiance of the faintest stripes that the cells can show truly.
        kept: The blocks that are no outliers.
    """

    cells: np.ndarray
    radiance: np.ndarray
    bends: Bends
    weight: np.ndarray
    basis: Basis
    resolution: float
    kept: np.ndarray | bool = True
    _responses: dict[Shape, np.ndarray] = field(default_factory=dict, init=False)

    @classmethod
    def of(
        cls, cells: np.ndarray, bends: Bends, weight: np.ndarray, resolution: float
    ) -> "Observed":
        """Take over the cells of the lines that have the ``bends``, of which some have weight."""
        np.copyto(cells, 0, where=np.isnan(cells))
        radiance = cells[:-2] + cells[1:-1]
        radiance += cells[2:]
        radiance /= 3
        basis = Basis.of(radiance, weight, bends.columns)
        return cls(cells, radiance, bends, weight, basis, resolution)

    @cached_property
    def blocks(self) -> Blocks:
        """The bends in blocks."""
        return self.bends.blocks(self.weight).weighted(self.kept)

    def keeping(self, kept: np.ndarray) -> "Observed":
        """Drop further blocks."""
        fewer = replace(self, kept=self.kept & kept)
        vars(fewer).update(blocks=self.blocks.weighted(kept), _responses=dict(self._responses))
        return fewer

    def response(self, mixture: Mixture) -> np.ndarray:
        """Average a response to radiance over each block."""
        for shape in mixture.keys() - self._responses.keys():
            values = self.basis.response(shape, self.radiance)
            if shape is not Shape.OFFSET:
                values = ratio(self.bends.block_sums(self.weight * values), self.blocks.weight)
            self._responses[shape] = values
        return np.asarray(sum(share * self._responses[shape] for shape, share in mixture.items()))

    def rms(self, term: Term) -> float:
        """Give the size of a term's stripes over the whole image, in radiance."""
        return term.rms * self.level(term.response) * self.bends.unit

    def level(self, mixture: Mixture) -> float:
        """Give the rms of a response over the whole image."""
        response = np.broadcast_to(self.response(mixture), self.blocks.mean.shape)
        return rms(response, self.blocks.weight > 0)

    def cosines(self, count: int) -> np.ndarray:
        """Give the first cosines (blocks, count)."""
        return self.basis.cosines(self.blocks.columns, count)

    def functions(self, term: Term) -> np.ndarray:
        """Give a term's functions (bends, blocks, orders)."""
        cosines = self.cosines(len(term.variance))[:, term.orders]
        return self.response(term.response)[..., None] * cosines

    def solved(self, terms: Sequence[Term], factor: np.ndarray | float = 1.0) -> list[Fitted]:
        """Solve for some terms, with the weights of the blocks times a ``factor``.

        Detectors that only strays join into a ring could mimic the scene's mean curvature, with a
        parabola across the scan. So that is solved for too, and dropped.
        """
        if not terms:
            return []
        blocks = replace(self.blocks, weight=self.blocks.weight * factor)
        every = [*terms, *(term.of_scenery() for term in terms if term.tie.strays)]
        return list(map(Fitted, terms, solve(blocks, every, list(map(self.functions, every)))))

    def residual(self, fits: Sequence[Fitted]) -> Blocks:
        """Give what some terms leave of the blocks."""
        if not fits:
            return self.blocks
        mean = self.blocks.mean.copy()
        for fit in fits:
            bends = fit.term.tie.matrix @ fit.coefficients
            mean -= self._along(bends, fit.term, self.blocks.columns) * self.response(
                fit.term.response
            )
        return replace(self.blocks, mean=mean * (self.blocks.weight > 0))

    def bends_of(self, fits: Sequence[Fitted]) -> np.ndarray:
        """Give the bends that some terms make in the cells."""
        stripes = np.zeros(self.cells.shape, np.float32)
        for term, coefficients in fits:
            by_unit = self._along(coefficients, term, self.bends.columns)
            along = by_unit[term.tie.unit]
            if (strays := term.tie.strays) is not None:
                along[strays.lines] = np.take_along_axis(by_unit, strays.detector, axis=0)
            stripes += along * self.basis.mixed(term.response, self.cells)
        return self.bends.made_by(stripes)

    def linearised(
        self, bends: Bends, weight: np.ndarray, fits: Sequence[Fitted], made: np.ndarray
    ) -> "Observed":
        """Take new bends and weights, less what the solver misses of what ``fits`` have ``made``.

        The solver takes the three lines of a bend to have one radiance, and each to have one unit.
        """
        if all(term.response.keys() == {Shape.OFFSET} and not term.tie.strays for term, _ in fits):
            return replace(self, bends=bends, weight=weight)
        missed = made.copy()
        for term, coefficients in fits:
            along = self._along(term.tie.matrix @ coefficients, term, self.bends.columns)
            missed -= along * self.basis.mixed(term.response, self.radiance)
        return replace(self, bends=bends.without(missed), weight=weight)

    def _along(self, coefficients: np.ndarray, term: Term, columns: np.ndarray) -> np.ndarray:
        cosines = self.basis.cosines(columns, len(term.variance))[:, term.orders]
        return coefficients.astype(np.float32) @ cosines.T.astype(np.float32)
