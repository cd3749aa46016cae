"""The data of a fit: weighted second differences in blocks, and the residuals of a solution."""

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
        """Give each line the coefficients of its unit.

        Returns:
            The coefficients (lines, cosines); zero for unfitted orders and for lines of no unit.
        """
        table = np.zeros((self.term.tie.units + 1, len(self.term.variance)))
        table[:-1, self.term.orders] = self.coefficients
        return table[self.term.tie.unit]


@dataclass(frozen=True)
class Observed:
    """Second differences with their weights.

    Attributes:
        cells: The radiance (lines, cells); zero where it is unusable.
        radiance: The radiance at each difference (differences, cells), from the lines three to five
            away. In the dark a line's own value is mostly its noise and its stripe, so as a
            regressor it would be correlated with the difference.
        differences: The differences.
        weight: The inverse variance of each.
        basis: The basis functions.
        resolution: The rms radiance of the faintest stripes that the cells can show truly.
        kept: The blocks that are not outliers.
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
        """Collect the data of the lines that have usable cells.

        Args:
            lines: All lines.
            differences: Those of the lines that are ``alive``.
            weight: Their inverse variance (differences, cells). Some must be positive.

        Returns:
            The data, with a basis scaled to them.
        """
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
        """Drop further blocks.

        Args:
            kept: False for the blocks to drop. It broadcasts to (differences, blocks).

        Returns:
            A copy in which those blocks have no weight.
        """
        fewer = replace(self, kept=self.kept & kept)
        vars(fewer).update(blocks=self.blocks.weighted(kept), _responses=dict(self._responses))
        return fewer

    def response(self, mixture: Mixture) -> np.ndarray:
        """Average a response to radiance over each block.

        Args:
            mixture: The share of each response.

        Returns:
            The weighted means (differences, blocks); for pure offsets, (1, 1).
        """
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
        """Give the size of a term's stripes over the whole image.

        Args:
            term: The term, whose prior variance is used.

        Returns:
            The rms, in radiance.
        """
        return term.rms * self.level(term.response) * self.differences.unit

    def level(self, mixture: Mixture) -> float:
        """Give the rms of a response over the whole image.

        Args:
            mixture: The share of each response.

        Returns:
            The dimensionless rms over the blocks that have weight.
        """
        response = np.broadcast_to(self.response(mixture), self.blocks.mean.shape)
        return rms(response, self.blocks.weight > 0)

    def cosines(self, count: int) -> np.ndarray:
        """Evaluate the first cosine orders at the blocks' centres.

        Args:
            count: The number of orders.

        Returns:
            The functions (blocks, count).
        """
        return self.basis.cosines(self.blocks.columns, count)

    def _design(self, term: Term) -> Design:
        cosines = self.cosines(len(term.variance))[:, term.orders]
        variance = term.variance[term.orders]
        return Design(
            term.tie.with_scene_curvature, self.response(term.response), cosines, variance
        )

    def solved(self, terms: Sequence[Term], factor: np.ndarray | float = 1.0) -> list[Fitted]:
        """Solve for the coefficients of some terms jointly.

        Args:
            terms: The terms, with their prior variances.
            factor: Scales the blocks' weights. It broadcasts to (differences, blocks).

        Returns:
            Each term with its coefficients, in the same order.
        """
        if not terms:
            return []
        solution = solve(self.blocks.weighted(factor), [self._design(term) for term in terms])
        return [
            Fitted(term, coefficients[: term.tie.units])
            for term, coefficients in zip(terms, solution, strict=True)
        ]

    def residual(self, fits: Sequence[Fitted]) -> Blocks:
        """Subtract some fitted terms from the blocks.

        Args:
            fits: The terms, with their coefficients.

        Returns:
            The residual blocks, with unchanged weights.
        """
        if not fits:
            return self.blocks
        mean = self.blocks.mean.copy()
        for fit in fits:
            differences = fit.term.tie.matrix @ fit.coefficients
            along = self._along(differences, fit.term, self.blocks.columns)
            mean -= along * self.response(fit.term.response)
        return replace(self.blocks, mean=mean * (self.blocks.weight > 0))

    def differences_of(self, fits: Sequence[Fitted]) -> np.ndarray:
        """Compute the second differences of fitted stripes, cell by cell.

        Unlike the solver, this uses each cell's own radiance and detector.

        Args:
            fits: The terms, with their coefficients.

        Returns:
            The differences (differences, cells), in the unit of the data's differences.
        """
        stripes = np.zeros(self.cells.shape, np.float32)
        for term, coefficients in fits:
            by_unit = self._along(coefficients, term, self.differences.columns)
            along = by_unit[term.tie.unit]
            if (mixed_lines := term.tie.mixed_lines) is not None:
                along[mixed_lines.lines] = np.take_along_axis(by_unit, mixed_lines.detector, axis=0)
            stripes += along * self.basis.mixed(term.response, self.cells)
        return self.differences.made_by(stripes)

    def linearised(
        self, differences: Differences, weight: np.ndarray, fits: Sequence[Fitted], made: np.ndarray
    ) -> "Observed":
        """Replace the data, and subtract the solver's approximation error (defect correction).

        The solver takes the three lines of a difference to have one radiance, and each to have one
        unit. The error of that is evaluated at an earlier solution.

        Args:
            differences: The new differences.
            weight: Their inverse variance (differences, cells).
            fits: The earlier solution.
            made: Its exact differences, from ``differences_of``.

        Returns:
            A copy with the corrected differences and the new weights.
        """
        if all(
            term.response.keys() == {Shape.OFFSET} and not term.tie.mixed_lines for term, _ in fits
        ):
            return replace(self, differences=differences, weight=weight)
        missed = made.copy()
        for term, coefficients in fits:
            along = self._along(term.tie.matrix @ coefficients, term, self.differences.columns)
            missed -= along * self.basis.mixed(term.response, self.radiance)
        return replace(self, differences=differences.without(missed), weight=weight)

    def _along(self, coefficients: np.ndarray, term: Term, columns: np.ndarray) -> np.ndarray:
        """Sum the cosine series (n, orders) of a term at some columns: (n, columns)."""
        cosines = self.basis.cosines(columns, len(term.variance))[:, term.orders]
        return coefficients.astype(np.float32) @ cosines.T.astype(np.float32)
