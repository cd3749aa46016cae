"""Average an image into cells of a few pixels along the scan. The fit sees nothing else of it."""

import numpy as np

from satpy_relgain.bends import sampled_lines, typical
from satpy_relgain.layout.base import CELL
from satpy_relgain.layout.seams import Seams
from satpy_relgain.radiometry import Radiometry

_SPIKE = 12.0  # typical steps from cell to cell
_TAIL, _WIDE_TAIL = 0.03, 0.1  # of the cells, that may be anything; scattered pixels spoil the larger share
_BRIGHTEST = 20  # times the rest
_MOST_CELLS = 176  # on each half of a row; wider images are sampled
_STRIP = 2**19  # pixels that stay in the processor's cache


def _halves(width: int, size: int) -> tuple[int, int]:
    """Give the number of cells on each half of a row, and the distance from one cell to the next."""
    count = (width + size) // (2 * size)
    stride = max(1, -(-count // _MOST_CELLS))
    return count // stride, size * stride


def cell_starts(width: int, size: int = CELL) -> np.ndarray:
    """Give each cell's first column. Cells are laid from both edges, so that a mirrored image has the same ones."""
    count, pitch = _halves(width, size)
    left = np.arange(count) * pitch
    return np.concatenate([left, (width - size - left)[::-1]])


def cell_centres(width: int, size: int = CELL) -> np.ndarray:
    """Give each cell's middle column."""
    return cell_starts(width, size) + (size - 1) / 2


def cell_means(
    values: np.ndarray, excluded: np.ndarray | None = None, *, radiometry: Radiometry, size: int = CELL
) -> np.ndarray:
    """Average full rows into cells, linear in radiance. A cell with a missing or excluded pixel is NaN."""
    width = values.shape[1]
    count, pitch = _halves(width, size)
    cells = np.empty((len(values), 2 * count), np.result_type(values.dtype, np.float32))
    height = max(1, _STRIP // max(width, 1))
    for top in range(0, len(values) if count else 0, height):
        rows = slice(top, top + height)
        for half, side in ((np.s_[rows, :count], 0), (np.s_[rows, count:], -1)):
            linear = radiometry.linear(_pixels(values[rows], count, pitch, size, side))
            cells[half] = np.einsum("rcp->rc", linear) / size
            if excluded is not None and excluded[rows].any():
                cells[half][_pixels(excluded[rows], count, pitch, size, side).any(axis=2)] = np.nan
    cells[np.isinf(cells)] = np.nan
    return cells


def _pixels(rows: np.ndarray, count: int, pitch: int, size: int, side: int) -> np.ndarray:
    """View the pixels of the left (0) or right (-1) half of the rows as (row, cell, pixel)."""
    if side:
        return rows[:, -count * pitch :].reshape(-1, count, pitch)[..., -size:]
    return rows[:, : count * pitch].reshape(-1, count, pitch)[..., :size]


def without_seams(cells: np.ndarray, seams: Seams) -> np.ndarray:
    """Blank the cells that mix two swaths."""
    cells = cells.copy()
    cells[seams.straddling(cell_starts(seams.width), CELL)] = np.nan
    return cells


def screened(cells: np.ndarray) -> np.ndarray:
    """Blank the cells that no fit should see."""
    return without_flat_runs(without_far_values(_without_spikes(cells)))


def _without_spikes(cells: np.ndarray) -> np.ndarray:
    """Blank single cells that stand far above or below both neighbours along the scan, as one wild pixel makes them."""
    if cells.shape[1] < 3:
        return cells
    rises = np.diff(cells, axis=1)
    limit = _SPIKE * typical(np.abs(sampled_lines(rises)))
    up, down = rises > limit, rises < -limit
    spikes = np.empty(cells.shape, bool)
    spikes[:, 1:-1] = (up[:, :-1] & down[:, 1:]) | (down[:, :-1] & up[:, 1:])
    spikes[:, [0, -1]] = (up | down)[:, [0, -1]]
    return np.where(spikes, np.nan, cells) if limit and spikes.any() else cells


def without_far_values(values: np.ndarray) -> np.ndarray:
    """Blank what is many times brighter than nearly all of the image, or far below zero."""
    sample = sampled_lines(values)
    sample = sample[np.isfinite(sample)]
    if not sample.size:
        return values
    low, lower_bulk, bulk, high = np.quantile(sample, [_TAIL, _WIDE_TAIL, 1 - _WIDE_TAIL, 1 - _TAIL])
    scale = min(max(high, -low), _BRIGHTEST * max(bulk, -lower_bulk) or np.inf)
    low = max(low, -scale)
    far = (values > _BRIGHTEST * scale) | (values < _BRIGHTEST * min(low, 0) - scale / 2)
    return np.where(far, np.nan, values) if scale and far.any() else values


def without_flat_runs(cells: np.ndarray) -> np.ndarray:
    """Blank runs of three or more equal cells: saturation, fill values and stuck detectors.

    An image that has nothing else, such as a flat field, keeps them.
    """
    middle = (cells[:, 1:-1] == cells[:, :-2]) & (cells[:, 1:-1] == cells[:, 2:])
    if not middle.any():
        return cells
    flat = np.zeros(cells.shape, bool)
    for part in (flat[:, :-2], flat[:, 1:-1], flat[:, 2:]):
        part |= middle
    kept = np.where(flat, np.nan, cells)
    return cells if np.isnan(kept).all() else kept
