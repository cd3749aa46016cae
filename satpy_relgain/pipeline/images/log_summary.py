"""What a plan removes from an image, in the one set of figures and words that all outputs use."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial

import dask.array as da
import numpy as np

from satpy_relgain.core.lazy import gather
from satpy_relgain.core.numerics import format_amplitude, sampled_cells
from satpy_relgain.core.radiometry import Radiometry
from satpy_relgain.errors import LOG
from satpy_relgain.geometry.screening import without_far_values
from satpy_relgain.pipeline.images.fitted import FittedPlan
from satpy_relgain.pipeline.images.image import Image
from satpy_relgain.stripes.result import JUMPS

_REMOVED = "Removed stripes of %s rms from %s (%s)."


def worded(kind: str) -> str:
    """Give the words for a kind of stripe. Scripts know it by the shorter name.

    Args:
        kind: The short name, as in ``FittedPlan.found``.

    Returns:
        The name for a reader, which differs only for jumps.
    """
    return "telegraph noise (jumps)" if kind == JUMPS else kind


@dataclass(frozen=True)
class LogSummary:
    """The rms that is ``removed``, in ``units``, and the ``shares`` of its power by kind.

    ``fitted`` describes the detectors' gains, as a coefficient file of the scene would.
    """

    units: str = ""
    removed: float = 0.0
    shares: dict[str, float] = field(default_factory=dict)
    fitted: str = ""

    @classmethod
    def of(
        cls, plan: FittedPlan, cells: np.ndarray, centres: np.ndarray, radiometry: Radiometry
    ) -> "LogSummary":
        """Measure the rms that a plan removes, in a sample of the cells.

        Args:
            plan: The computed plan.
            cells: The uncorrected radiance, averaged along the scan, (rows, cells).
            centres: The middle of each cell, in pixels, (cells,).
            radiometry: How the image's values relate to radiance.

        Returns:
            The summary in kelvin or percent; an empty one if there is no correction or no valid
            cell.
        """
        before = without_far_values(sampled_cells(cells))
        removed = before - plan.leaves(before, sampled_cells(centres))
        known = np.isfinite(removed)
        if not (plan.corrections and known.any()):
            return cls()
        power = sum(size**2 for size in plan.found.values())
        shares = {kind: size**2 / power for kind, size in plan.found.items() if size}
        size = radiometry.stated(removed[known], before[known])
        return cls(radiometry.stated_in, size, shares, plan.fitted)

    @property
    def kinds(self) -> dict[str, float]:
        """The rms of each kind."""
        return {kind: self.removed * math.sqrt(share) for kind, share in self.shares.items()}

    def sentences(self, name: str) -> list[str]:
        """Word the kinds of stripe in an image.

        Args:
            name: The image's name.

        Returns:
            Up to two sentences: the rms of each kind, and the detectors' gains.

        Examples:
            >>> LogSummary("K", 0.5, {"gains": 0.64, "banding": 0.36}).sentences("C08")
            ['Kinds of stripe in C08: gains 0.4 K, banding 0.3 K.']
        """
        sizes = (
            f"{worded(kind)} {format_amplitude(size, self.units)}"
            for kind, size in self.kinds.items()
        )
        kinds = ", ".join(sizes)
        sentences = [f"Kinds of stripe in {name}: {kinds}."] if kinds else []
        return sentences + [f"The detectors of {name} have {self.fitted}."] * bool(self.fitted)


def add_log_summary(image: Image, plan: da.Array, source: str) -> da.Array:
    """Log the rms of the removed stripes, at INFO level, once the plan is made.

    Args:
        image: The image with its detector layout.
        plan: The lazy ``FittedPlan`` so far.
        source: The method and where the gains come from, in words.

    Returns:
        The same lazy plan, which logs when it is computed.
    """
    logged = partial(_logged, str(image.origin), source, image.cell_centres, image.radiometry)
    return gather(logged, plan, image.cells)


def _logged(
    name: str,
    source: str,
    centres: np.ndarray,
    radiometry: Radiometry,
    plan: FittedPlan,
    cells: np.ndarray,
) -> FittedPlan:
    if not (plan.corrections and LOG.isEnabledFor(logging.INFO)):
        return plan
    summary = LogSummary.of(plan, cells, centres, radiometry)
    if summary.units:
        size = format_amplitude(summary.removed, summary.units)
        LOG.info(_REMOVED, size, name, source)
        for sentence in summary.sentences(name):
            LOG.info("%s", sentence)
    return plan


@contextmanager
def captured_summaries() -> Iterator[list[str]]:
    """Collect the "Removed stripes" log messages, whatever the log level.

    Yields:
        A list that gains each such message while the ``with`` block runs.
    """
    level, shown, said = LOG.level, LOG.getEffectiveLevel(), []

    def note(record: logging.LogRecord) -> bool:
        if record.msg == _REMOVED:
            said.append(record.getMessage())
        return record.levelno >= shown

    LOG.setLevel(min(shown, logging.INFO))
    LOG.addFilter(note)
    try:
        yield said
    finally:
        LOG.removeFilter(note)
        LOG.setLevel(level)
