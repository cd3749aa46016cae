"""What the stages have decided for an image, and its one pass over the pixels."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from satpy_relgain.layout.strips import Strip, Where, strips
from satpy_relgain.radiometry import Radiometry, correct_radiance


class Response(NamedTuple):
    """How some pixels err: ``observed = gain * (true + drift) + offset``. None stands for no such error.

    Attributes:
        gain: The relative gain.
        offset: The fixed offset.
        drift: The transient offset.
        dead: True for pixels of dead detectors, which no stage changes.
    """

    gain: np.ndarray | None = None
    offset: np.ndarray | None = None
    drift: np.ndarray | None = None
    dead: np.ndarray | None = None

    def then(self, later: "Response") -> "Response":
        """Join with the response of a later stage."""
        operations = np.multiply, np.add, np.add, np.logical_or
        return Response(*map(_joined, operations, self, later))


def _joined(operation: np.ufunc, first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
    if first is None or second is None:
        return second if first is None else first
    return operation(first, second)


class Correction(Protocol):
    """What one stage has found."""

    def at(self, strip: Strip, dtype: np.dtype) -> Response:
        """Give the response of a strip's pixels."""


@dataclass(frozen=True)
class Plan:
    """The corrections of one image, in order.

    Attributes:
        where: Who saw each pixel, or None if that could not be found.
        corrections: Each was measured on what the earlier ones leave.
        checked: How many of them have had their last check.
        kept: Values that stay as they are.
    """

    where: Where | None
    corrections: tuple[Correction, ...] = ()
    checked: int = 0
    kept: tuple[float, ...] = ()

    def adding(self, correction: Correction | None) -> "Plan":
        """Append a stage's correction, if it has one."""
        return self if correction is None else replace(self, corrections=(*self.corrections, correction))

    def response(self, strip: Strip, dtype: np.dtype) -> Response:
        """Join the responses of all stages."""
        total = Response()
        for correction in self.corrections:
            total = total.then(correction.at(strip, dtype))
        return total

    def leaves(self, cells: np.ndarray, centres: np.ndarray, *, turned: bool = False) -> np.ndarray:
        """Correct cells along the rows, or the columns if ``turned``. Those of dead detectors become NaN."""
        if self.where is None or not self.corrections or not cells.size:
            return cells
        if turned:
            return self._leaves(self.where, cells.T, centres.astype(np.intp), np.arange(len(cells))).T
        return self._leaves(self.where, cells, np.arange(len(cells)), centres)

    def _leaves(self, where: Where, cells: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        result = np.empty_like(cells)
        for strip in strips(where, rows, columns):
            gain, offset, drift, dead = self.response(strip, cells.dtype)
            result[strip.part] = correct_radiance(cells[strip.part], gain, offset, drift)
            if dead is not None:
                np.copyto(result[strip.part], np.nan, where=dead)
        return result


def correct_block(
    values: np.ndarray, rows: np.ndarray, columns: np.ndarray, plan: Plan, radiometry: Radiometry
) -> np.ndarray:
    """Correct the block of an image that has the given row and column indices."""
    if plan.where is None or not plan.corrections or not values.size:
        return values
    result = np.empty_like(values)
    dtype = np.result_type(values.dtype, np.float32)
    for strip in strips(plan.where, rows, columns):
        gain, offset, drift, dead = plan.response(strip, dtype)
        result[strip.part] = radiometry.correct(values[strip.part], gain, offset, drift)
        if dead is not None:
            np.copyto(result[strip.part], values[strip.part], where=dead)
        for value in plan.kept:
            np.copyto(result[strip.part], values[strip.part], where=values[strip.part] == value)
    return result
