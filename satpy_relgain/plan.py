"""What the stages have decided for an image, and its one pass over the pixels."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from satpy_relgain.layout.strips import Strip, Where, strips
from satpy_relgain.radiometry import Radiometry


class Response(NamedTuple):
    """How some pixels err: ``observed = gain * true + offset``. None stands for a gain of one, or no offset."""

    gain: np.ndarray | None = None
    offset: np.ndarray | None = None

    def then(self, later: "Response") -> "Response":
        """Join with a response that was measured on what this one leaves."""
        if self.gain is None:
            gain, offset = later
        else:
            gain = self.gain if later.gain is None else self.gain * later.gain
            offset = None if later.offset is None else self.gain * later.offset
        if self.offset is not None:
            offset = self.offset if offset is None else self.offset + offset
        return Response(gain, offset)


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
    """

    where: Where | None
    corrections: tuple[Correction, ...] = ()

    def adding(self, correction: Correction | None) -> "Plan":
        """Append a stage's correction, if it has one."""
        return self if correction is None else replace(self, corrections=(*self.corrections, correction))

    def response(self, strip: Strip, dtype: np.dtype) -> Response:
        """Join the responses of all stages."""
        total = Response()
        for correction in self.corrections:
            total = total.then(correction.at(strip, dtype))
        return total


def correct_block(
    values: np.ndarray, rows: np.ndarray, columns: np.ndarray, plan: Plan, radiometry: Radiometry
) -> np.ndarray:
    """Correct the block of an image that has the given row and column indices."""
    if plan.where is None or not plan.corrections or not values.size:
        return values
    result = np.empty_like(values)
    dtype = np.result_type(values.dtype, np.float32)
    for strip in strips(plan.where, rows, columns):
        result[strip.part] = radiometry.correct(values[strip.part], *plan.response(strip, dtype))
    return result
