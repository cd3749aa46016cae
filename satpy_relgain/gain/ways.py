"""The ways in which gains may lie on a scene of swaths.

A yaw flip reverses the order of the detectors, and the swaths may be numbered from either scan
direction.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from satpy_relgain.gain.gains import Gains
from satpy_relgain.layout.seams import BINS_PER_ROW
from satpy_relgain.swath.profiles import SAMPLES_PER_ROW

PREFERENCE = 1.1  # times the evidence that each change needs, to replace the usual way


class Way(NamedTuple):
    """Whether the detectors are ``reversed``, and whether even and odd swaths are ``swapped``."""

    reversed: bool = False
    swapped: bool = False

    @property
    def changes(self) -> int:
        """How many of the two apply."""
        return self.reversed + self.swapped

    def of(self, gains: Gains) -> Gains:
        """Lay gains this way."""
        if self.swapped and gains.alternation is not None:
            gains = replace(gains, alternation=-gains.alternation)
        if not self.reversed:
            return gains
        flipped: dict[str, Any] = {
            name: np.flip(values)
            for name, values in vars(gains).items()
            if isinstance(values, np.ndarray)
        }
        flipped["detectors"] = -flipped["detectors"]
        return replace(gains, **flipped)


def ways(gains: Gains) -> list[Way]:
    """List the ways that differ for these gains."""
    swaps = (False,) if gains.alternation is None else (False, True)
    return [Way(reverse, swap) for reverse in (False, True) for swap in swaps]


def likeliest(evidence: Mapping[Way, np.ndarray]) -> Way:
    """Choose the way with the most evidence, with a preference for few changes."""
    return max(evidence, key=lambda way: evidence[way].sum() / PREFERENCE**way.changes)


def expected_bends(gains: Gains, reach: int) -> np.ndarray:
    """Give the bends that gains make in even and odd swaths, for ``reach`` samples on each side."""
    row = SAMPLES_PER_ROW
    distance = np.arange(-reach - row, reach + row + 1) / row
    level = gains.swath_levels(distance)
    bends = level[:, : -2 * row] - 2 * level[:, row:-row] + level[:, 2 * row :]
    lowest, highest = gains.detectors[[0, -1]] / BINS_PER_ROW
    known = (distance[: -2 * row] >= lowest) & (distance[2 * row :] <= highest)
    return bends * known
