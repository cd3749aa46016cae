"""Detectors that the user or the files name, for each row or each pixel."""

import numpy as np

from satpy_relgain.layout.base import Layout
from satpy_relgain.layout.detectors import NO_DETECTOR


class Ids(Layout):
    """Each pixel carries its detector's number, which no crop or flip changes."""

    kind = "ids"

    def __str__(self) -> str:
        return "detector ids"

    def takes_from(self, fitted: Layout) -> bool:
        """Take any fit of numbered detectors."""
        return fitted.counted or isinstance(fitted, Ids)


class SidedIds(Layout):
    """Each row has an id below ``size``, and alternate scans use the two sides of a mirror."""

    kind = "sided_ids"
    counted = True
    periodic = True

    def __str__(self) -> str:
        return f"{self.size} detector ids and {self.sides} mirror sides"

    def renumber(self, detectors: np.ndarray, sign: int, shift: int) -> np.ndarray:
        """Apply a move, which can only change the side."""
        return np.where(detectors == NO_DETECTOR, detectors, (detectors + shift) % self.period)

    def with_sides(self, ids: np.ndarray) -> np.ndarray:
        """Number the rows ``side * size + id``. A new scan starts wherever the ids turn back."""
        known = ids >= 0
        steps = np.diff(ids[known])
        rising = np.count_nonzero(steps > 0) >= np.count_nonzero(steps < 0)
        scan = np.cumsum(np.append(False, steps < 0 if rising else steps > 0))
        numbers = np.full(len(ids), -1)
        numbers[known] = scan % self.sides * self.size + ids[known]
        return numbers
