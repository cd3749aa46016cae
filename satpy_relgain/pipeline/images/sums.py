"""Measure the sums of an image, lazily and block by block."""

from functools import partial

import dask.array as da
import numpy as np

from satpy_relgain.core.lazy import (
    added,
    each_block,
    gather,
    map_blocks,
    map_rows,
    rechunked,
    whole_rows,
)
from satpy_relgain.core.numerics import sampled_rows
from satpy_relgain.core.radiometry import Radiometry, float_type
from satpy_relgain.correction.plan import Plan
from satpy_relgain.gain.accumulate import sum_rows, sum_swaths
from satpy_relgain.gain.published import row_power, swath_power, with_power
from satpy_relgain.gain.sums import GainSums
from satpy_relgain.geometry.cells import cell_means, cell_starts
from satpy_relgain.geometry.ids import Cut, IdMap, Purity, as_ids, known_ids
from satpy_relgain.geometry.layouts import Layout
from satpy_relgain.geometry.screening import Limits, screened
from satpy_relgain.geometry.seams import Seams
from satpy_relgain.pipeline.images.image import Image


def measure(image: Image, method: str, plan: da.Array) -> da.Array:
    """Accumulate the sums from which an image's gains are solved, lazily.

    Args:
        image: The image with its detector layout.
        method: "neighbours", or "published", which also sums each detector's power.
        plan: The lazy plan, whose ``where`` locates the detectors.

    Returns:
        A dask array that holds one ``GainSums``.
    """
    layout, published = image.origin.layout, method == "published"
    if image.id_map is not None:
        linear = usable_radiance(image)
        along_rows = _sum_id_map(linear, image.id_map, plan, layout, published, turned=False)
        down_columns = _sum_id_map(linear.T, image.id_map.T, plan, layout, published, turned=True)
        return added([along_rows, down_columns])
    if not published:
        return gather(partial(_sum_screened, layout), plan, image.screened)

    linear = usable_radiance(image)
    linear = whole_rows(linear)
    average = partial(cell_means, radiometry=Radiometry(), size=image.cell_size)
    width = len(cell_starts(image.path_length, image.cell_size))
    cells = map_rows(average, linear, width=width, dtype=linear.dtype)
    sums = gather(partial(_sum_screened, layout), plan, gather(screened, cells))
    powers = each_block(partial(_line_power, len(linear)), linear, _row_indices(linear), plan, sums)
    return gather(_with_powers, sums, plan, powers)


def _sum_screened(layout: Layout, plan: Plan, cells: np.ndarray) -> GainSums:
    if isinstance(plan.where, Seams):
        return sum_swaths(cells, plan.where)
    if isinstance(plan.where, np.ndarray):
        return sum_rows(cells, plan.where.reshape(-1, 1), periodic=layout.periodic)
    return GainSums.empty()


def usable_radiance(image: Image) -> da.Array:
    """Convert an image to radiance, and mask flagged pixels and outliers.

    Args:
        image: The image with its detector layout.

    Returns:
        The lazy radiance in the shape of ``image.array``, with NaN where it is masked.
    """
    rows, counts = np.unique(sampled_rows(len(image.data)), return_counts=True)
    limits = gather(partial(_limits, image.radiometry, counts), image.data[rows])
    flags = [] if image.quality is None else [image.quality]
    usable = partial(_usable, image.radiometry)
    return map_blocks(usable, image.data, limits, *flags, dtype=float_type(image.data.dtype))


def _limits(radiometry: Radiometry, counts: np.ndarray, rows: np.ndarray) -> Limits:
    return Limits.of(np.repeat(radiometry.linear(rows), counts, axis=0))


def _usable(
    radiometry: Radiometry, values: np.ndarray, limits: Limits, flags: np.ndarray | None = None
) -> np.ndarray:
    linear = radiometry.linear(values)
    if isinstance(limits, Limits):  # and no Failure
        linear = limits.applied(linear)
    return linear if flags is None else np.where(flags != 0, np.nan, linear)


def _row_indices(rows: da.Array) -> da.Array:
    return da.arange(len(rows), chunks=rows.chunks[:1])


def _detectors(plan: Plan, sums: GainSums) -> np.ndarray:
    """List the detectors whose power is summed."""
    if isinstance(plan.where, IdMap):
        return plan.where.detectors
    return known_ids(plan.where) if isinstance(plan.where, np.ndarray) else sums.detectors


def _line_power(
    height: int, linear: np.ndarray, rows: np.ndarray, plan: Plan, sums: GainSums
) -> np.ndarray | None:
    if isinstance(plan.where, Seams):
        return swath_power(linear, rows, plan.where, sums.detectors) if len(rows) else None
    if not isinstance(plan.where, np.ndarray):
        return None
    ids = plan.where.reshape(-1, 1)[rows]
    return row_power(linear, rows, ids, _detectors(plan, sums), height if sums.repeats else None)


def _with_powers(sums: GainSums, plan: Plan, powers: np.ndarray) -> GainSums:
    parts = [power for power in powers.flat if power is not None]
    return with_power(sums, _detectors(plan, sums), sum(parts[1:], parts[0])) if parts else sums


def _sum_id_map(
    linear: da.Array,
    ids: da.Array,
    plan: da.Array,
    layout: Layout,
    published: bool,
    *,
    turned: bool,
) -> da.Array:
    """Sum along the rows of these arrays. The sums are empty if the detectors run the other way."""
    linear = whole_rows(linear)
    ids = rechunked(ids, linear.chunks)
    choose = partial(_cut, layout.cell_size(linear.shape[1]), turned)
    cut = gather(choose, plan, each_block(Purity.of, ids))
    sums = gather(_sum_id_cells, each_block(_id_cells, linear, ids, cut))
    if not published:
        return sums
    power = partial(_id_power, len(linear))
    powers = each_block(power, linear, _row_indices(linear), ids, cut, plan, sums)
    return gather(_with_powers, sums, plan, powers)


def _cut(row_cell: int, turned: bool, plan: Plan, purities: np.ndarray) -> Cut | None:
    runs_down = isinstance(plan.where, IdMap) and plan.where.runs_down
    return Cut.of(list(purities.flat), row_cell) if runs_down == turned else None


def _id_cells(
    linear: np.ndarray, ids: np.ndarray, cut: Cut | None
) -> tuple[np.ndarray, np.ndarray] | None:
    return None if cut is None else cut.cells(linear, ids)


def _sum_id_cells(blocks: np.ndarray) -> GainSums:
    if blocks.flat[0] is None:
        return GainSums.empty()
    cells, ids = map(np.concatenate, zip(*blocks.flat, strict=True))
    return sum_rows(screened(cells), ids, periodic=False)


def _id_power(
    height: int,
    linear: np.ndarray,
    rows: np.ndarray,
    ids: np.ndarray,
    cut: Cut | None,
    plan: Plan,
    sums: GainSums,
) -> np.ndarray | None:
    if cut is None:
        return None
    detectors = _detectors(plan, sums)
    return row_power(linear, rows, as_ids(ids), detectors, height if sums.repeats else None)
