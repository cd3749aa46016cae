"""Turn one image's cells into sums, for each kind of layout."""

from dataclasses import replace

import numpy as np

from satpy_relgain.gain.cells import cell_centres, cell_means, cell_starts, screened, without_seams
from satpy_relgain.gain.fine import sum_fine
from satpy_relgain.gain.health import find_dead
from satpy_relgain.gain.pairs import pair_up, sum_pairs
from satpy_relgain.gain.sums import GROUPS, GainSums
from satpy_relgain.layout.base import CELL
from satpy_relgain.layout.detectors import NO_DETECTOR, find, known_ids
from satpy_relgain.layout.seams import BINS_PER_ROW, Seams
from satpy_relgain.radiometry import Radiometry

_LEAST_GROUP = 20  # rows; thinner groups share too much weather to count as independent
_TILES = 15  # groups along the scan, where detectors do not repeat


def sum_rows(cells: np.ndarray, ids: np.ndarray, *, periodic: bool) -> GainSums:
    """Sum an image whose detectors follow the rows. ``ids`` has one column, or one for each cell."""
    detectors = known_ids(ids)
    if len(detectors) < 2 or min(cells.shape) < 2:
        return GainSums.empty()
    place = find(detectors, ids)
    repeats = periodic or _comes_back(place, len(detectors))
    return _sum(screened(cells), detectors, place, None, scan=max(len(detectors), _LEAST_GROUP) * repeats)


def sum_id_map(linear: np.ndarray, ids: np.ndarray) -> GainSums:
    """Sum pixels that each have their own id. Cells that mix detectors are left out, unless most of them do."""
    cell_ids = ids[:, cell_starts(ids.shape[1])[:, None] + np.arange(CELL)]
    pure = np.all(cell_ids == cell_ids[..., :1], axis=2)
    if pure.size and pure.mean() > 0.25:
        size, ids = CELL, np.where(pure, cell_ids[..., 0], NO_DETECTOR)
    else:
        size, ids = 1, ids[:, cell_starts(ids.shape[1], 1)]
    return sum_rows(cell_means(linear, radiometry=Radiometry(), size=size), ids, periodic=False)


def sum_swaths(cells: np.ndarray, seams: Seams, pixels: np.ndarray | None = None) -> GainSums:
    """Sum a rectified image, in bins of the distance from each swath's centre line, with a sample of its pixels."""
    if min(cells.shape) < 2:
        return GainSums.empty()
    order = np.argsort(seams.heights)
    cells = without_seams(screened(cells), seams)[order]
    reach = swath_reach(seams)
    swath, distance = seams.located(order, cell_centres(seams.width))
    if not seams.placed.all():
        cells[~seams.placed.take(swath - seams.first, mode="clip")] = np.nan
    # A row of blanks is too short to stop a bridge, so the rows on both sides of a dropped chunk lose their pairs.
    for gap in np.flatnonzero(np.diff(seams.heights[order]) != 1):
        cells[max(gap - 3, 0) : gap + 5] = np.nan
    detectors, place = np.arange(-reach, reach + 1), swath_places(distance, reach)
    sums = _sum(cells, detectors, place, swath % GROUPS, scan=round(seams.spacing), spread=BINS_PER_ROW)
    seen = np.flatnonzero(sums.count)
    kept = slice(seen[0], seen[-1] + 1) if len(seen) else slice(0)
    fine = None if pixels is None else sum_fine(pixels, seams, reach)[..., kept]
    return replace(sums, detectors=detectors[kept], count=sums.count[kept], power=sums.power[..., kept], fine=fine)


def swath_reach(seams: Seams) -> int:
    """Count the bins on each side of the centre line. It leaves room for swaths that widen by a half."""
    return int(0.75 * seams.spacing * BINS_PER_ROW)


def swath_places(distance: np.ndarray, reach: int) -> np.ndarray:
    """Turn distances into places among the bins from ``-reach`` to ``reach``; beyond them, into the place for none."""
    bins = np.rint(distance * BINS_PER_ROW).astype(np.int32)
    return np.where(np.abs(bins) <= reach, bins + reach, 2 * reach + 1)


def _comes_back(place: np.ndarray, count: int) -> bool:
    """Tell whether most detectors appear more than once on the way down a column."""
    column = place[:, place.shape[1] // 2]
    column = column[column < count]
    visits = np.bincount(column[np.diff(column, prepend=-1) != 0])
    return bool(visits.any() and np.median(visits[visits > 0]) >= 2)


def scan_groups(middle: np.ndarray, rows: int, count: int) -> np.ndarray:
    """Group positions down the image into whole scans, counted from its centre so that a flip changes nothing."""
    height = count * -(-_LEAST_GROUP // count)
    return np.rint((middle - (rows - 1) / 2) / height).astype(np.int32) % GROUPS


def tile_groups(columns: int) -> np.ndarray:
    """Group columns into tiles, in the same way from either side."""
    return np.rint((np.arange(columns) - (columns - 1) / 2) * _TILES / columns).astype(np.int32)[None, :] % GROUPS


def _sum(
    cells: np.ndarray,
    detectors: np.ndarray,
    place: np.ndarray,
    group: np.ndarray | None,
    *,
    scan: int,
    spread: int = 0,
) -> GainSums:
    """Sum cells whose detectors come back every ``scan`` rows, or never if that is zero."""
    count = len(detectors)
    cells, unit = _near_one(cells)
    dead, number = find_dead(cells, place, count, spread)
    np.copyto(cells, np.nan, where=np.append(dead, True)[place])
    pairing = pair_up(~np.isnan(cells), place, count)
    if not scan:
        group = np.broadcast_to(tile_groups(cells.shape[1]), cells.shape)
    elif group is None:
        group = scan_groups((np.arange(len(cells))[:, None] + pairing.partner) / 2, len(cells), count)
    moments = (
        sum_pairs(cells, pairing, group, scan, alternating=spread > 0)
        * (unit ** np.array([-2.0, -1, 0, -1, 0, 0, 0]))[:, None, None]
    )
    seen = moments[2].sum(axis=0) > 0
    pairs = detectors[pairing.pairs[seen]]
    return GainSums(detectors, number * ~dead, pairs, moments[..., seen], np.zeros((2, GROUPS, count)), scan > 0)


def _near_one(cells: np.ndarray) -> tuple[np.ndarray, float]:
    """Divide by a power of two, so that squares and their inverses fit float32 whatever the units."""
    sample = np.abs(cells[:: max(1, len(cells) // 64)])
    sample = sample[sample > 0]
    unit = float(2.0 ** np.rint(np.log2(np.median(sample)))) if sample.size else 1.0
    return cells / unit, unit
