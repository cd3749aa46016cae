"""Tell whether plain fixed stripes stay after a correction."""

import numpy as np

from satpy_relgain.bends import Bends, Blocks
from satpy_relgain.transient import evidence
from satpy_relgain.transient.outliers import far_off_lines

_MUCH = 1 / 3  # of the stripes that there were
_NOTICEABLE = 3e-4  # of the radiance
_NAMED = 10  # lines


def describe_leftover(before: np.ndarray, after: np.ndarray, columns: np.ndarray, ids: np.ndarray, lines: str) -> str:
    """Word what stays of the stripes that follow the detectors ``ids``, or return nothing."""
    alive = np.flatnonzero(~np.isnan(after).all(axis=1))
    if len(alive) < evidence.FEWEST_LINES or len(columns) < 4:
        return ""
    level = np.nanmean(np.abs(after))
    (old, old_unit), (new, unit) = (_blocks(cells[alive], alive, columns) for cells in (before, after))
    sharpest = np.abs(new.quartiles[1]) * (far_off_lines(new).variance > 0)
    far_off = (sharpest > _NOTICEABLE * level / unit) & (
        sharpest > np.maximum(np.roll(sharpest, 1), np.roll(sharpest, -1))
    )
    named = ", ".join(map(str, alive[1:-1][far_off][:_NAMED]))
    found = [f"the {lines} {named} are far off"] if named and lines == "columns" else []
    if evidence.stripes_show(new):
        was, left = (_fixed_rms(blocks, ids[alive[1:-1]]) * scale for blocks, scale in ((old, old_unit), (new, unit)))
        if left > max(_MUCH * was, _NOTICEABLE * level):
            found.append(f"{left / level:.2%} rms of the radiance, of {was / level:.2%} before")
    return "; ".join(found)


def _blocks(cells: np.ndarray, heights: np.ndarray, columns: np.ndarray) -> tuple[Blocks, float]:
    bends = Bends.of(cells, heights, columns, None)
    return bends.blocks(bends.first_weights()), bends.unit


def _fixed_rms(blocks: Blocks, ids: np.ndarray) -> float:
    """Measure the stripes that the lines of one detector share; or that whole lines have, if no detector has two."""
    _, place, count = np.unique(ids, return_inverse=True, return_counts=True)
    pairs = np.sum(count * (count - 1))
    if not pairs:
        return evidence.shared_rms(blocks)
    median = blocks.quartiles[1].astype(float)
    shared = (np.sum(np.bincount(place, median) ** 2) - median @ median) / pairs
    return float(np.sqrt(max(shared, 0) / 6))
