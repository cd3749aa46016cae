"""Tell whether plain fixed stripes stay after a correction."""

import numpy as np

from satpy_relgain.bends import STRIPE_GAIN, Bends, Blocks
from satpy_relgain.numerics import robust_sigma
from satpy_relgain.stripes import variances
from satpy_relgain.stripes.fit import FEWEST_LINES

_MUCH = 1 / 3  # of the stripes that there were
_NOTICEABLE = 3e-4  # of the radiance
_FEWEST_CELLS = 4
_FAR_OFF = 6.0  # standard deviations of the lines' medians
_NAMED = 10  # columns


def describe_leftover(
    before: np.ndarray, after: np.ndarray, columns: np.ndarray, ids: np.ndarray, *, turned: bool
) -> list[str]:
    """Word what stays of the stripes that follow the detectors ``ids``, if anything does."""
    alive = np.flatnonzero(~np.isnan(after).all(axis=1))
    if len(alive) < FEWEST_LINES or len(columns) < _FEWEST_CELLS:
        return []
    level = np.mean(np.abs(after), where=after == after)
    bends = Bends.of(after[alive], alive, columns)
    blocks = bends.blocks()
    lines = alive[1:-1]
    found = []
    far_off = lines[_far_off(blocks, _NOTICEABLE * level / bends.unit)] if turned else []
    if len(far_off):
        found.append(f"the columns {', '.join(map(str, far_off[:_NAMED]))} are far off")
    if not variances.stripes_show(blocks):
        return found
    left = _fixed_rms(blocks, ids[lines]) * bends.unit / level
    if not left > _NOTICEABLE:
        return found
    earlier = Bends.of(before[alive], alive, columns)
    was = _fixed_rms(earlier.blocks(), ids[lines]) * earlier.unit / level
    if left > _MUCH * was:
        found.append(f"{left:.2%} rms of the radiance, of {was:.2%} before")
    return found


def _far_off(blocks: Blocks, least: float) -> np.ndarray:
    """Mark the sharpest bend of each line that is far off."""
    lower, median, upper = blocks.quartiles
    size = np.maximum(np.maximum(lower, -upper), 0)  # that three quarters of the line reach
    least = max(least, _FAR_OFF * robust_sigma(median))
    beside = np.maximum(np.roll(size, 1), np.roll(size, -1))
    return size > np.maximum(beside, least)


def _fixed_rms(blocks: Blocks, ids: np.ndarray) -> float:
    """Measure the stripes that one detector's lines share, or whole lines have if none has two."""
    _, place, count = np.unique(ids, return_inverse=True, return_counts=True)
    pairs = np.sum(count * (count - 1))
    if not pairs:
        return variances.shared_rms(blocks)
    median = blocks.quartiles.median.astype(float)
    products = np.sum(np.bincount(place, median) ** 2) - median @ median
    return float(np.sqrt(max(products / pairs, 0) / STRIPE_GAIN))
