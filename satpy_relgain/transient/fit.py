"""Fit the transient stripes of a set of scan lines.

    observed[line, x] = true[line, x] + offset[line, x] * (1 - s + s * true[line, x] / level)

The offset is a few slow cosines along the scan, plus the jumps of unstable detectors. The share s
is zero unless the stripes grow with the radiance.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from satpy_relgain.bends import Bends
from satpy_relgain.numerics import typical
from satpy_relgain.reasons import Code, Reason
from satpy_relgain.transient import evidence
from satpy_relgain.transient.jumps import find_jumps
from satpy_relgain.transient.wander import fit_wander

LEAST_WIDTH = 2 * evidence.WEATHER_REACH  # pixels
_DIMMEST = 0.05  # of the typical radiance

NARROW = Reason(
    Code.NARROW,
    f"the image is under {LEAST_WIDTH} pixels wide, so stripes cannot be told from weather",
)
GAPPY = Reason(
    Code.GAPPY, f"fewer than {evidence.FEWEST_LINES} scan lines have usable pixels far apart"
)
CLEAN = Reason(Code.CLEAN, "distant parts of the scan lines agree on none")


class Lines(NamedTuple):
    """Cells (lines, cells) along scan lines, NaN where unusable.

    Attributes:
        cells: Their radiance.
        heights: Each line's rising position, in rows.
        columns: The image column of each cell's centre.
        trust: How squarely each cell lies on its line, from 0 to 1, if not all do.
    """

    cells: np.ndarray
    heights: np.ndarray
    columns: np.ndarray
    trust: np.ndarray | None = None

    @property
    def alive(self) -> np.ndarray:
        """The lines that have a usable cell."""
        return ~np.isnan(self.cells).all(axis=1)

    def only(self, chosen: np.ndarray) -> "Lines":
        """Keep some of the lines."""
        if chosen.all():
            return self
        trust = None if self.trust is None else self.trust[chosen]
        return Lines(self.cells[chosen], self.heights[chosen], self.columns, trust)

    def bends(self) -> Bends:
        """Difference the lines."""
        return Bends.of(self.cells, self.heights, self.columns, self.trust)


@dataclass(frozen=True)
class Stripes:
    """The ``offsets`` (lines, cells), the share s, and the ``level`` at which they hold."""

    offsets: np.ndarray
    gain_share: float
    level: float


def fit_stripes(lines: Lines, negligible: float = 0.0) -> Stripes | Reason:
    """Fit what distant parts of each line agree on, unless its rms radiance is ``negligible``."""
    if not len(lines.columns) or lines.columns[0] + lines.columns[-1] + 1 < LEAST_WIDTH:
        return NARROW
    alive = lines.alive
    if alive.sum() < evidence.FEWEST_LINES:
        return GAPPY
    used = lines.only(alive)
    bends = used.bends()
    weight = bends.first_weights()
    blocks = bends.blocks(weight)
    if evidence.testable_lines(blocks).sum() < evidence.FEWEST_LINES:
        return GAPPY
    striped = evidence.stripes_show(blocks)
    if striped and evidence.shared_rms(blocks) * bends.unit < negligible:
        return CLEAN

    level, share = typical(used.cells), 0.0
    if striped and level:
        brightness = np.fmax(used.cells[1:-1] / np.float32(level), _DIMMEST)
        share = evidence.gain_share(blocks, bends.block_means(brightness, weight).mean)
    if share:
        growth = 1 - share + share * brightness
        bends = bends.without(bends.value * (1 - 1 / growth))
        weight = weight * growth**2
        blocks = bends.blocks(weight)

    jumps = find_jumps(bends, blocks, striped=striped)
    if jumps is not None:
        bends = bends.without(bends.made_by(jumps))
        blocks = bends.blocks(weight)
    wander = fit_wander(bends, blocks, striped=striped)
    found = [part for part in (jumps, wander) if part is not None]
    if not found:
        return CLEAN
    offsets = np.zeros(lines.cells.shape, lines.cells.dtype)
    offsets[alive] = sum(found[1:], found[0]) * offsets.dtype.type(bends.unit)
    return Stripes(offsets, share, level)
