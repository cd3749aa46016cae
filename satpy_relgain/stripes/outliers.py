"""Keep out of the fit whatever stripes cannot explain: garbage, shores and contrails."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from satpy_relgain.core.bends import Blocks, three_cells
from satpy_relgain.core.numerics import MAD_TO_SIGMA, ratio, robust_sigma, typical
from satpy_relgain.stripes.variances import WEATHER_REACH

OUTLIER = 3.5  # standard deviations
STRONGEST = 7.0  # times the usual stripe; real detectors have a few lines that strong
_LEEWAY = 1.5  # times the usual wander, as some lines have more
_TRAIL_SHARE = 0.27  # of a line; the window that finds trails of a fifth to a third of it


class Usual(NamedTuple):
    """The standard deviations (bends, 1) that stripes have: of a line's median, and about it."""

    level: np.ndarray
    wander: np.ndarray

    @classmethod
    def of(cls, blocks: Blocks, at_seam: np.ndarray) -> "Usual":
        """Measure them robustly. Seams are judged among seams."""
        median = blocks.quartiles.median
        deviation = (blocks.mean - median[:, None]) * (blocks.weight > 0)
        level, wander = np.zeros((2, len(median), 1), np.float32)
        for rows in (at_seam, ~at_seam):
            level[rows] = robust_sigma(median[rows])
            wander[rows] = robust_sigma(deviation[rows])
        return cls(level, wander)

    def of_rows(self, rows: np.ndarray) -> "Usual":
        """Take some rows."""
        return Usual(self.level[rows], self.wander[rows])


def ordinary(blocks: Blocks, at_seam: np.ndarray) -> np.ndarray:
    """Mark the blocks that stripes and noise can explain.

    A line is expected at its median, unless that is beyond the strongest stripes. A block may stray
    from there by its noise, and by as much as lines usually wander.

    The bends are smoothed across the scan first, because scenery is wider than a line. With an
    outlier go the blocks and the bends beside it.
    """
    smooth = ndimage.correlate1d(blocks.mean, [0.5, 1, 0.5], axis=0, mode="constant")
    blocks = Blocks(smooth, blocks.weight, blocks.columns)
    usual = Usual.of(blocks, ndimage.binary_dilation(at_seam))
    median = blocks.quartiles.median[:, None]

    expected = np.clip(median, -STRONGEST * usual.level, STRONGEST * usual.level)
    weight = blocks.weight / (1 + (_LEEWAY * usual.wander) ** 2 * blocks.weight)
    stray = three_cells((blocks.mean - expected) ** 2 * weight > OUTLIER**2)
    stray |= _trails(Blocks(blocks.mean, weight, blocks.columns))
    return ~ndimage.maximum_filter1d(stray, 3, axis=0)


def _trails(blocks: Blocks) -> np.ndarray:
    """Mark each line's one faint stretch that stands out, if the line is quiet apart from it.

    A window with the weight w and the mean m stands out from the rest of its line, w' and m', by

        z**2 = (m - m')**2 * w * w' / (w + w').

    The line is quiet if that is over half of all its squares.
    """
    if len(blocks.columns) < 2:
        return np.zeros(blocks.mean.shape, bool)
    longest = 2 * WEATHER_REACH / np.median(np.diff(blocks.columns))
    window = int(min(_TRAIL_SHARE * typical(blocks.count), longest)) | 1
    total = blocks.line_weight[:, None]
    centred = blocks.mean - ratio(np.vecdot(blocks.weight, blocks.mean)[:, None], total)
    weighted = blocks.weight * centred
    inside, pull = (
        ndimage.correlate1d(values, np.ones(window), axis=1, mode="constant")
        for values in (blocks.weight, weighted)
    )
    squares = ratio(pull**2 * total, inside * (total - inside))
    least = np.maximum(
        OUTLIER**2 * MAD_TO_SIGMA**2 * typical(squares), np.vecdot(weighted, centred) / 2
    )
    is_trail = (squares == squares.max(axis=1, keepdims=True)) & (squares > least[:, None])
    return ndimage.maximum_filter1d(is_trail, window, axis=1)
