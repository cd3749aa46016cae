"""The data of a fit: weighted differences in blocks, and what a solution leaves of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from satpy_relgain.core.differences import Blocks, Differences, mean_of_flanks
from satpy_relgain.core.numerics import ratio, rms
from satpy_relgain.stripes.basis import Basis, Mixture, Shape
from satpy_relgain.stripes.solve import Design, solve
from satpy_relgain.stripes.ties import Lines, Term


class Fitted(NamedTuple):
    """A term, with its coefficients (units, orders) in the unit of the differences."""

    term: Term
    coefficients: np.ndarray

    def by_line(self) -> np.ndarray:
        """Give the coefficients (lines, cosines), with zeros for what is left out."""
        table = np.zeros((self.term.tie.units + 1, len(self.term.variance)))
        table[:-1, self.term.orders] = self.coefficients
        return table[self.term.tie.unit]


@dataclass(frozen=True)
class Observed:
    """Differences with their weights.

    Attributes:
        cells: The radiance (lines, cells), or zero.
        radiance: That around each difference, from the lines beside its own three. In the dark a
            line's own value is its noise and its stripe, which would explain themselves.
        differences: The differences.
        weight: The inverse variance of each.
        basis: The functions.
        resolution: The rms radiance of the faintest stripes that the cells can show truly.
        kept: The blocks that are no outliers.
    """

    cells: np.ndarray
    radiance: np.ndarray
    differences: Differences
    weight: np.ndarray
    basis: Basis
    resolution: float
    kept: np.ndarray | bool = True
    _responses: dict[Shape, np.ndarray] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, lines: Lines, differences: Differences, weight: np.ndarray) -> "Observed":
        """Take the ``differences`` of the lines that are alive, of which some have ``weight``."""
        alive = lines.alive
        radiance = mean_of_flanks(lines.cells)[alive][1:-1]
        cells = lines.cells[alive]
        np.copyto(cells, 0, where=np.isnan(cells))
        basis = Basis.of(radiance, weight, differences.columns)
        return cls(cells, radiance, differences, weight, basis, lines.resolution)

    @cached_property
    def blocks(self) -> Blocks:
        """The differences in blocks."""
        return self.differences.blocks(self.weight).weighted(self.kept)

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
                values = ratio(
                    self.differences.block_sums(self.weight * values), self.blocks.weight
                )
            self._responses[shape] = values
        return np.asarray(sum(share * self._responses[shape] for shape, share in mixture.items()))

    @property
    def brightness(self) -> np.ndarray:
        """The median size of each difference's response to a gain."""
        return replace(self.blocks, mean=np.abs(self.response({Shape.GAIN: 1.0}))).quartiles.median

    def rms(self, term: Term) -> float:
        """Give the size of a term's stripes over the whole image, in radiance."""
        return term.rms * self.level(term.response) * self.differences.unit

    def level(self, mixture: Mixture) -> float:
        """Give the rms of a response over the whole image."""
        response = np.broadcast_to(self.response(mixture), self.blocks.mean.shape)
        return rms(response, self.blocks.weight > 0)

    def cosines(self, count: int) -> np.ndarray:
        """Give the first cosines (blocks, count)."""
        return self.basis.cosines(self.blocks.columns, count)

    def _design(self, term: Term) -> Design:
        cosines = self.cosines(len(term.variance))[:, term.orders]
        variance = term.variance[term.orders]
        return Design(term.tie.with_scenery, self.response(term.response), cosines, variance)

    def solved(self, terms: Sequence[Term], factor: np.ndarray | float = 1.0) -> list[Fitted]:
        """Solve for some terms, with the weights of the blocks times a ``factor``."""
        if not terms:
            return []
        solution = solve(self.blocks.weighted(factor), [self._design(term) for term in terms])
        return [
            Fitted(term, coefficients[: term.tie.units])
            for term, coefficients in zip(terms, solution, strict=True)
        ]

    def residual(self, fits: Sequence[Fitted]) -> Blocks:
        """Give what some terms leave of the blocks."""
        if not fits:
            return self.blocks
        mean = self.blocks.mean.copy()
        for fit in fits:
            differences = fit.term.tie.matrix @ fit.coefficients
            mean -= self._along(differences, fit.term, self.blocks.columns) * self.response(
                fit.term.response
            )
        return replace(self.blocks, mean=mean * (self.blocks.weight > 0))

    def differences_of(self, fits: Sequence[Fitted]) -> np.ndarray:
        """Give the differences that some terms make in the cells."""
        stripes = np.zeros(self.cells.shape, np.float32)
        for term, coefficients in fits:
            by_unit = self._along(coefficients, term, self.differences.columns)
            along = by_unit[term.tie.unit]
            if (strays := term.tie.strays) is not None:
                along[strays.lines] = np.take_along_axis(by_unit, strays.detector, axis=0)
            stripes += along * self.basis.mixed(term.response, self.cells)
        return self.differences.made_by(stripes)

    def linearised(
        self, differences: Differences, weight: np.ndarray, fits: Sequence[Fitted], made: np.ndarray
    ) -> "Observed":
        """Take new data, less what the solver misses of what ``fits`` have ``made``.

        The solver takes the three lines of a difference to have one radiance, and each to have one
        unit.
        """
        if all(term.response.keys() == {Shape.OFFSET} and not term.tie.strays for term, _ in fits):
            return replace(self, differences=differences, weight=weight)
        missed = made.copy()
        for term, coefficients in fits:
            along = self._along(term.tie.matrix @ coefficients, term, self.differences.columns)
            missed -= along * self.basis.mixed(term.response, self.radiance)
        return replace(self, differences=differences.without(missed), weight=weight)

    def _along(self, coefficients: np.ndarray, term: Term, columns: np.ndarray) -> np.ndarray:
        cosines = self.basis.cosines(columns, len(term.variance))[:, term.orders]
        return coefficients.astype(np.float32) @ cosines.T.astype(np.float32)
