"""Fit the transient stripes of a set of scan lines.

    observed[line, x] = true[line, x] + offset[line, x] * (1 - s + s * true[line, x] / level)

The offset is a few slow cosines along the scan, plus the jumps of unstable detectors. The share s is zero unless the
stripes grow with the radiance.
"""

from dataclasses import dataclass
from enum import Enum
from functools import partial
from typing import NamedTuple

import numpy as np

from satpy_relgain.bends import STRIPE_GAIN, Bends, Blocks, typical
from satpy_relgain.transient import evidence
from satpy_relgain.transient.jumps import find_jumps
from satpy_relgain.transient.outliers import far_off_lines, line_levels, line_wander, without_scenery
from satpy_relgain.transient.solve import cosines, solve_lines

LEAST_WIDTH = 2 * evidence.WEATHER_REACH  # pixels
_MOST_COSINES = 9
_FIRST_COSINES = 4  # for the first solution, which only sets the weights
_PIXELS_PER_COSINE = 80
_WORTHWHILE = 0.15  # signal over noise, at which a cosine is kept
_TAIL = 8.0  # degrees of freedom of the Student distribution that the lines' amplitudes are taken to follow
_LEAST_WANDER = 0.03  # of the stripes' variance, which is allowed for whatever was measured
_FIXED = 1e-12  # prior variance that holds a line at zero
_DIMMEST = 0.05  # of the typical radiance


class Reason(Enum):
    """Why no transient stripes are removed."""

    NARROW = f"the image is under {LEAST_WIDTH} pixels wide, so stripes cannot be told from weather"
    GAPPY = f"fewer than {evidence.FEWEST_LINES} scan lines have usable pixels far apart"
    CLEAN = "distant parts of the scan lines agree on none"


class Lines(NamedTuple):
    """Cells (lines, cells) along scan lines, NaN where unusable.

    Attributes:
        cells: Their radiance.
        heights: Each line's rising position, in rows.
        columns: The image column of each cell's centre.
        trust: How squarely each cell lies on its line, from 0 to 1, if not all do.
        negligible: The rms radiance of stripes that are not worth a fit.
    """

    cells: np.ndarray
    heights: np.ndarray
    columns: np.ndarray
    trust: np.ndarray | None = None
    negligible: float = 0.0


@dataclass(frozen=True)
class Stripes:
    """The ``offsets`` (lines, cells) in radiance, the share s, and the radiance ``level`` at which they hold."""

    offsets: np.ndarray
    gain_share: float
    level: float


def fit_stripes(lines: Lines) -> Stripes | Reason:
    """Fit what distant parts of each line agree on."""
    if not len(lines.columns) or lines.columns[0] + lines.columns[-1] + 1 < LEAST_WIDTH:
        return Reason.NARROW
    alive = ~np.isnan(lines.cells).all(axis=1)
    if alive.sum() < evidence.FEWEST_LINES:
        return Reason.GAPPY
    cells, trust = lines.cells[alive], None if lines.trust is None else lines.trust[alive]
    bends = Bends.of(cells, lines.heights[alive], lines.columns, trust)
    weight = bends.first_weights()
    blocks = bends.blocks(weight)
    if evidence.testable_lines(blocks).sum() < evidence.FEWEST_LINES:
        return Reason.GAPPY

    level, share = typical(cells), 0.0
    striped = evidence.stripes_show(blocks)
    if striped and evidence.shared_rms(blocks) * bends.unit < lines.negligible:
        return Reason.CLEAN
    if striped and level:
        brightness = np.fmax(cells[1:-1] / np.float32(level), _DIMMEST)
        share = evidence.gain_share(blocks, bends.block_means(brightness, weight).mean)
    if share:
        shape = 1 - share + share * brightness
        bends, weight = bends.without(bends.value * (1 - 1 / shape)), weight * shape**2
        blocks = bends.blocks(weight)

    jumps = find_jumps(bends, blocks, striped=striped)
    if jumps is not None:
        bends = bends.without(bends.made_by(jumps))
        blocks = bends.blocks(weight)
    found = [part for part in (jumps, _wandering(bends, blocks, striped=striped)) if part is not None]
    if not found:
        return Reason.CLEAN
    offsets = np.zeros(lines.cells.shape, lines.cells.dtype)
    offsets[alive] = sum(found) * offsets.dtype.type(bends.unit)
    return Stripes(offsets, share, level)


def _wandering(bends: Bends, blocks: Blocks, *, striped: bool) -> np.ndarray | None:
    """Fit the cosines in two passes. Unless the scene is ``striped``, only lines that are far off may move."""
    far_off = far_off_lines(blocks)
    used = np.flatnonzero(bends.trust.any(axis=0))
    span = bends.columns[used[0]], bends.columns[used[-1]]
    basis = partial(cosines, span=span)
    expected = line_levels(blocks)
    variances = _variances(blocks, expected, far_off.edge, span) if striped else np.zeros(1)
    if not (variances[0] or far_off.variance.any()):
        return None
    total = float(variances.sum())
    wander = STRIPE_GAIN * (variances[1:].sum() + _LEAST_WANDER * total) + line_wander(blocks)
    scenery = evidence.level_scenery(blocks, total)
    prior = variances + np.pad(far_off.variance, 1)[:, None] * (np.arange(len(variances)) == 0) + _FIXED

    def solve(blocks: Blocks, prior: np.ndarray) -> np.ndarray:
        common = 1 + scenery * blocks.weight.sum(axis=1)
        blocks = Blocks(blocks.mean, blocks.weight / common[:, None], blocks.columns)
        return solve_lines(blocks, bends.stencil, basis(blocks.columns, prior.shape[1]), prior)

    first = solve(without_scenery(blocks, expected, wander, far_off.edge), prior[:, :_FIRST_COSINES])
    fitted = bends.made_by(first)
    blocks = bends.blocks(bends.residual_weights(fitted @ basis(bends.columns, first.shape[1]).T))
    expected = fitted @ basis(blocks.columns, first.shape[1]).T
    blocks = without_scenery(blocks, expected, wander, far_off.edge)
    if total:
        power = np.sum(first**2, axis=1, keepdims=True)
        prior += variances * ((_TAIL + power / max(power.mean(), _FIXED)) / (_TAIL + 1) - 1)
    free = prior > 2 * _FIXED
    # A cell that is shared between two lines tells each of them as much about broad stripes as a whole one.
    prior = prior / (evidence.slow_noise(blocks, expected) * bends.trust[bends.trust > 0].mean() ** 2)
    amplitudes = solve(blocks, prior) * free
    return amplitudes @ basis(bends.columns, prior.shape[1]).T


def _variances(blocks: Blocks, expected: np.ndarray, edge: np.ndarray, span: tuple[float, float]) -> np.ndarray:
    """Measure the variance of each cosine that is worth fitting, without the blocks that are plainly scenery."""
    count = int(np.clip((span[1] - span[0]) // _PIXELS_PER_COSINE, 1, _MOST_COSINES))
    usual = 2 * typical(np.abs(blocks.mean))
    blocks = without_scenery(blocks, expected, usual**2, edge)
    variances = evidence.cosine_variances(blocks, cosines(blocks.columns, count, span))
    signal_to_noise = STRIPE_GAIN * variances * typical(blocks.weight.sum(axis=1))
    return variances[: max(np.count_nonzero(signal_to_noise > _WORTHWHILE), 1)]
