"""Average an image into cells along the scan."""

import numpy as np

from satpy_relgain.core.numerics import TILE
from satpy_relgain.core.radiometry import Radiometry, float_type

CELL = 8  # pixels; a tilted seam moves by under half a row over this length
_MOST_CELLS = 176  # on each half of a row; wider images are sampled

BLUR = 0.04  # share of a pattern of gains that can remain as a residual, since cells blur it


def _halves(width: int, size: int) -> tuple[int, int]:
    """Give the number of cells on each half of a row, and the distance from one to the next."""
    count = (width + size) // (2 * size)
    stride = max(1, -(-count // _MOST_CELLS))
    return count // stride, size * stride


def cell_starts(width: int, size: int = CELL) -> np.ndarray:
    """Lay cells along a row, from both edges, so that a mirrored image has the same cells.

    Args:
        width: The pixels in a row.
        size: The pixels in a cell.

    Returns:
        The first column (cells,) of each cell. In a wide row they lie apart.
    """
    count, pitch = _halves(width, size)
    left = np.arange(count) * pitch
    right = width - size - left[::-1]
    return np.concatenate([left, right])


def cell_centres(width: int, size: int = CELL) -> np.ndarray:
    """Locate the centres of the cells of ``cell_starts``.

    Args:
        width: The pixels in a row.
        size: The pixels in a cell.

    Returns:
        The middle column (cells,) of each cell, as a float.
    """
    return cell_starts(width, size) + (size - 1) / 2


def gauss_points(centres: np.ndarray, size: int = CELL) -> tuple[np.ndarray, np.ndarray]:
    """Give the nodes of a two-point Gauss quadrature over each cell's pixels.

    The mean of a smooth function at the two nodes approximates its mean over the cell.

    Args:
        centres: The middle column (cells,) of each cell.
        size: The pixels in a cell.

    Returns:
        The left and the right nodes, each (cells,), in columns.
    """
    reach = np.sqrt((size**2 - 1) / 12)
    return centres - reach, centres + reach


def cell_pixels(rows: np.ndarray, size: int) -> np.ndarray:
    """Group the pixels of whole rows by cell.

    Args:
        rows: Any values (rows, width).
        size: The pixels in a cell.

    Returns:
        The values (rows, cells, size). This may be a view.
    """
    count, pitch = _halves(rows.shape[1], size)
    shape = len(rows), count, pitch
    if 2 * count * size == rows.shape[1]:
        return rows.reshape(len(rows), 2 * count, size)
    left = rows[:, : count * pitch].reshape(shape)[..., :size]
    right = rows[:, rows.shape[1] - count * pitch :]
    right = right.reshape(shape)[..., -size:]
    if rows.strides[1] != rows.itemsize:
        return np.concatenate([left, right], axis=1)
    # NumPy copies short runs far faster as single items.
    cell = np.dtype((np.void, size * rows.itemsize))
    return np.concatenate([left.view(cell), right.view(cell)], axis=1).view(rows.dtype)


def cell_means(
    values: np.ndarray, flags: np.ndarray | None = None, *, radiometry: Radiometry, size: int = CELL
) -> np.ndarray:
    """Average whole rows into cells, linear in radiance. A cell with no usable pixel is NaN.

    A missing or flagged pixel costs only itself: it takes the mean of the nearest usable ones on
    either side in its cell. Those have the same stripe, and keep the cell's centre in its place.

    Args:
        values: Whole rows (rows, width), in the image's own units.
        flags: Quality flags of the same shape, not zero where a pixel is unusable.
        radiometry: How the values relate to radiance.
        size: The pixels in a cell.

    Returns:
        The mean radiance (rows, cells).

    Examples:
        >>> row = np.array([[1.0, np.nan, 3, 4, np.nan, np.nan, np.nan, np.nan]])
        >>> cell_means(row, radiometry=Radiometry(), size=4)
        array([[2.5, nan]])
    """
    count = len(cell_starts(values.shape[1], size))
    cells = np.empty((len(values), count), float_type(values.dtype))
    if not count:
        return cells
    height = max(1, TILE // (count * size))
    for top in range(0, len(values), height):
        rows = slice(top, top + height)
        # The order in memory sets that of the sum, and with it the rounding.
        pixels = np.ascontiguousarray(cell_pixels(values[rows], size))
        linear = radiometry.linear(pixels)
        if flags is not None and flags[rows].any():
            linear = np.where(cell_pixels(flags[rows], size) != 0, np.nan, linear)
        np.einsum("rcp->rc", linear, out=cells[rows])
        gappy = ~np.isfinite(cells[rows])
        if gappy.any():
            cells[rows][gappy] = _bridged_sums(linear[gappy])
    cells /= size
    np.copyto(cells, np.nan, where=np.isinf(cells))
    return cells


@np.errstate(over="ignore")
def _bridged_sums(pixels: np.ndarray) -> np.ndarray:
    """Add up the pixels (cells, pixel), with each gap filled from both sides."""
    sums = np.full(len(pixels), np.nan, pixels.dtype)
    usable = np.isfinite(pixels)
    some = np.einsum("cp->c", usable.view(np.uint8)) > 0
    pixels, usable = pixels[some].T, usable[some].T
    from_left, from_right = (np.where(usable, pixels, np.nan).copy() for _ in range(2))
    for index in range(1, len(pixels)):
        np.copyto(from_left[index], from_left[index - 1], where=~usable[index])
        np.copyto(from_right[-index - 1], from_right[-index], where=~usable[-index - 1])
    both = np.fmin(from_left, from_right) + np.fmax(from_left, from_right)
    sums[some] = both.sum(axis=0, dtype=float) / 2  # so that no order of the sum shows
    return sums
