"""Choose how an image is summed, from its layout."""

import numpy as np

from satpy_relgain.gain.accumulate import sum_id_map, sum_rows, sum_swaths
from satpy_relgain.gain.cells import cell_means, without_far_values
from satpy_relgain.gain.published import add_row_power, add_swath_power
from satpy_relgain.gain.sums import GainSums
from satpy_relgain.layout.base import Layout
from satpy_relgain.layout.detectors import runs_down_columns
from satpy_relgain.layout.seams import Seams
from satpy_relgain.radiometry import Radiometry


def measure_cells(
    where: np.ndarray | Seams | None, cells: np.ndarray, pixels: np.ndarray | None = None, *, layout: Layout
) -> GainSums:
    """Sum an image's cells, given its seams, or one detector id for each row of cells."""
    if where is None:
        return GainSums.empty()
    if isinstance(where, Seams):
        return sum_swaths(cells, where, pixels)
    return sum_rows(cells, where.reshape(-1, 1), periodic=layout.periodic)


def measure_pixels(
    where: np.ndarray | Seams | None,
    values: np.ndarray,
    excluded: np.ndarray | None = None,
    *,
    radiometry: Radiometry,
    layout: Layout,
    power: bool,
) -> GainSums:
    """Sum a whole image: for ids per pixel, and with ``power`` for the published method."""
    if where is None:
        return GainSums.empty()
    linear = without_far_values(radiometry.linear(values))
    if excluded is not None:
        linear = np.where(excluded, np.nan, linear)
    if isinstance(where, Seams):
        return add_swath_power(sum_swaths(cell_means(linear, radiometry=Radiometry()), where), linear, where)
    if runs_down_columns(where):
        linear, where = linear.T, where.T
    if np.all(where == where[:, :1]):
        where = where[:, :1]
        sums = measure_cells(
            where, cell_means(linear, radiometry=Radiometry(), size=layout.cell_size(linear.shape[1])), layout=layout
        )
    else:
        sums = sum_id_map(linear, where)
    return add_row_power(sums, linear, where) if power else sums
