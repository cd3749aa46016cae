"""Turn one image's screened cells into sums, with diagnostics of its detectors and its scan."""

from dataclasses import replace

import numpy as np

from satpy_relgain.core.differences import STRIPE_GAIN, Differences
from satpy_relgain.core.numerics import (
    add_up,
    positive_median,
    ratio,
    sampled_cells,
    typical_size,
)
from satpy_relgain.gain.pairs import LONGEST_PAIR, pair_up, sum_pairs
from satpy_relgain.gain.sums import (
    JACKKNIFE_GROUPS,
    POWER_OF_RADIANCE,
    Diagnostics,
    GainSums,
    Moments,
)
from satpy_relgain.geometry.ids import find, known_ids
from satpy_relgain.geometry.seams import BINS_PER_ROW, REACH, Seams
from satpy_relgain.geometry.usable import dead_detectors
from satpy_relgain.stripes import variances
from satpy_relgain.stripes.fit import FEWEST_LINES
from satpy_relgain.swath.matching import SMOOTHING
from satpy_relgain.swath.profiles import Profile, SwathCells, SwathDifferences

_CELLS_TO_JUDGE = 400  # of each detector, which show its match with the others to a twentieth
_FEWEST_COLUMNS = 24  # of cells, so that the sample has all parts of the scan
_NOISY = 3.0  # times the median variance
_LEAST_GROUP_ROWS = 16  # of a jackknife strip; thinner ones would share their scene variability
_LEAST_SCAN_ROWS = 16  # over which the scene's gradient is measured; fewer would make it noisy
_SECTIONS_PER_SET = 6  # along the scan; each is far longer than a cloud, and both sets span it


def find_noisy(sums: GainSums) -> np.ndarray:
    """Flag the detectors whose every pair has a far higher residual variance than the median.

    Args:
        sums: The sums of one or more scenes.

    Returns:
        True for each noisy detector, in the order of ``sums.detectors``.
    """
    moments = sums.by_pair
    scatter = (moments.wdd - moments.wmd**2 / moments.wmm) / moments.w
    solid = np.count_nonzero(sums.by_group.w, axis=0) > 1
    if not solid.any():
        return np.zeros(len(sums.detectors), bool)
    least = np.full(len(sums.detectors), np.nan)
    for end in sums.places[solid].T:
        np.fmin.at(least, end, scatter[solid])
    return least > _NOISY * np.median(scatter[solid])


def sum_rows(cells: np.ndarray, ids: np.ndarray, *, periodic: bool) -> GainSums:
    """Sum an image that is in the instrument's own geometry.

    Args:
        cells: Screened radiance (rows, cells), NaN where it is unusable.
        ids: Detector ids, (rows, 1) or (rows, cells).
        periodic: Whether all detectors are known to repeat scan after scan. If not, a period is
            sought in the ids.

    Returns:
        The sums; empty with fewer than two detectors, rows or cells.
    """
    detectors = known_ids(ids)
    if len(detectors) < 2 or min(cells.shape) < 2:
        return GainSums.empty()
    place = find(detectors, ids)
    period = len(detectors) if periodic else _scan_period(place, len(detectors))
    return _sum(cells, detectors, place, None, period=period)


def sum_swaths(cells: np.ndarray, seams: Seams) -> GainSums:
    """Sum a rectified image, in bins of the distance from each swath's centre line.

    Args:
        cells: Screened radiance (rows, cells), NaN where it is unusable.
        seams: The image's seams and centre lines.

    Returns:
        The sums, with bins for detectors. Bin 0 lies on the centre line.
    """
    if min(cells.shape) < 2:
        return GainSums.empty()
    # Rows of padding at either end are left out, so that they change neither cost nor result.
    alive = ~np.isnan(cells).all(axis=1)
    between = np.logical_or.accumulate(alive) & np.logical_or.accumulate(alive[::-1])[::-1]
    if between.sum() < 2:
        return GainSums.empty()
    cells, heights, _, swath, distance = SwathCells.of(cells, seams, between)
    if not seams.placed.all():
        cells[~seams.is_placed(swath)] = np.nan
    for gap in np.flatnonzero(np.diff(heights) != 1) + 1:  # so that no pair bridges a dropped chunk
        cells[max(gap - LONGEST_PAIR // 2, 0) : gap + LONGEST_PAIR // 2] = np.nan

    reach = swath_reach(seams)
    sums = _sum(
        cells,
        detectors=np.arange(-reach, reach + 1),
        place=swath_places(distance, reach),
        group=swath_groups(swath),
        period=round(seams.spacing),
        spread=BINS_PER_ROW,
    )
    seen = np.flatnonzero(sums.count)
    kept = slice(seen[0], seen[-1] + 1) if len(seen) else slice(0)
    return replace(
        sums, detectors=sums.detectors[kept], count=sums.count[kept], power=sums.power[..., kept]
    )


def swath_reach(seams: Seams) -> int:
    """Count the bins on each side of the centre line.

    Args:
        seams: The image's seams, whose spacing sets the width of a swath.

    Returns:
        The reach, so that the bins are numbered from ``-reach`` to ``reach``.
    """
    return int(REACH * seams.spacing * BINS_PER_ROW)


def swath_places(distance: np.ndarray, reach: int) -> np.ndarray:
    """Sort distances from the centre line into bins.

    Args:
        distance: Signed distances in rows, as floats of any shape.
        reach: The bins on each side of the centre line.

    Returns:
        Indices from 0 to ``2 * reach``, and ``2 * reach + 1`` for a distance beyond the bins.
    """
    bins = distance * BINS_PER_ROW
    np.rint(bins, out=bins)
    np.copyto(bins, reach + 1, where=np.abs(bins) > reach)
    bins += reach
    return bins.astype(np.intp)


def swath_groups(swath: np.ndarray) -> np.ndarray:
    """Assign swaths to jackknife groups, so that all even groups have one scan direction.

    Args:
        swath: Swath numbers, of any shape.

    Returns:
        Each one's group, below ``JACKKNIFE_GROUPS``.
    """
    return swath & (JACKKNIFE_GROUPS - 1)  # the remainder, as the count is a power of two


def scan_groups(position: np.ndarray, rows: int, count: int) -> np.ndarray:
    """Assign rows to jackknife groups, in strips of whole scans.

    The strips are counted from the image's centre, so that a flip keeps the same rows together.

    Args:
        position: Row positions of any shape, which may be fractional.
        rows: The height of the image.
        count: The rows of one scan.

    Returns:
        Each position's group, below ``JACKKNIFE_GROUPS``.
    """
    height = count * -(-_LEAST_GROUP_ROWS // count)
    scans = (position - (rows - 1) / 2) / height
    return np.rint(scans).astype(np.int32) % JACKKNIFE_GROUPS


def stretch_groups(columns: int) -> np.ndarray:
    """Assign columns to jackknife groups: stretches of the scan, symmetric about its centre.

    Args:
        columns: The number of columns.

    Returns:
        The groups (1, columns), below ``JACKKNIFE_GROUPS``.
    """
    count = JACKKNIFE_GROUPS // 2 - 1  # odd, so that one lies in the middle
    stretches = (np.arange(columns) - (columns - 1) / 2) * count / columns
    return np.rint(stretches).astype(np.int32)[None, :] % JACKKNIFE_GROUPS


def _scan_period(place: np.ndarray, count: int) -> int:
    """Count the detectors down a typical column, or give zero if most appear there only once.

    Other columns may have other detectors, as aggregation zones do.

    Examples:
        >>> place = np.arange(9)[:, None] % 3 + [0, 3]
        >>> _scan_period(place, 6), _scan_period(place[:3], 6)
        (3, 0)
    """
    periods = []
    for column in sampled_cells(place).T:
        known = column[column < count]
        arrivals = np.bincount(known[np.diff(known, prepend=-1) != 0])
        if len(known):
            periods.append(np.count_nonzero(arrivals) * (positive_median(arrivals) >= 2))
    return int(sorted(periods)[len(periods) // 2]) if periods else 0


def _sum(
    cells: np.ndarray,
    detectors: np.ndarray,
    place: np.ndarray,
    group: np.ndarray | None,
    *,
    period: int,
    spread: int = 0,
) -> GainSums:
    """Sum cells whose detectors come back every ``period`` rows, or never if that is zero."""
    count, scan_rows = len(detectors), period and max(period, _LEAST_SCAN_ROWS)
    unit = _unit(cells)
    cells = np.divide(cells, unit, order="C")
    dead = np.zeros(count, bool)
    if scan_rows or place.shape[1] > 1:  # or else each is one line, and screened as such
        every = max(
            min(cells.size // (_CELLS_TO_JUDGE * count), cells.shape[1] // _FEWEST_COLUMNS), 1
        )
        dead = dead_detectors(cells[:, ::every], place[:, ::every], count, spread)
    (number,) = add_up(place, count + 1, (cells == cells,))[:, :count]
    unused = np.append(dead, True).take(place) if dead.any() else place == count
    np.copyto(cells, np.nan, where=unused)

    pairing = pair_up(cells == cells, place, count)
    if not scan_rows:
        group = np.broadcast_to(stretch_groups(cells.shape[1]), cells.shape)
    elif group is None:
        row = np.broadcast_to(np.arange(len(cells))[:, None], place.shape)
        group = scan_groups((row + pairing.partners(row)) / 2, len(cells), period)
    moments = sum_pairs(cells, pairing, group, scan_rows, alternating=spread > 0)
    moments *= (unit**POWER_OF_RADIANCE)[:, None, None]

    seen = Moments(*moments).wmm.sum(axis=0) > 0
    return GainSums(
        detectors=detectors,
        count=number * ~dead,
        pairs=detectors[pairing.pairs[seen]],
        moments=moments[..., seen],
        power=np.zeros((2, JACKKNIFE_GROUPS, count)),
        repeats=scan_rows > 0,
    )


def _unit(cells: np.ndarray) -> float:
    """Choose a power of two near the cells. In that unit, squares and inverses fit float32."""
    usual = typical_size(cells) or 1.0
    return float(2.0 ** np.rint(np.log2(usual)))


def diagnose_swaths(differences: SwathDifferences, seams: Seams) -> Diagnostics:
    """Measure the fixed and the total stripe power of a rectified image.

    Each swath is split into two interleaved sets of sections. The power of all stripes is the
    covariance of the two. That of the fixed ones is the covariance of one set with the other set of
    the other swaths of that scan direction.

    Args:
        differences: The scene's second differences, measured from its centre lines.
        seams: Its seams and centre lines.

    Returns:
        The diagnostics, summed over the swaths.
    """
    (weight,) = differences.by_cell((differences.weight,))
    seen = (weight > 0) & seams.placed[:, None]
    swaths = float(np.count_nonzero(seen.any(axis=1)))
    if not swaths:
        return Diagnostics()
    offside = swaths * np.average((seams.shifts @ differences.terms.T) ** 2, weights=seen)

    cells = len(differences.stretch)
    sets = np.arange(cells) * 2 * _SECTIONS_PER_SET // cells % 2  # they share only the stripes
    profiles = differences.profiles_of(sets)[seams.placed].smoothed(SMOOTHING)
    first, second = profiles[:, 0], profiles[:, 1]
    parity = seams.parity[seams.placed]
    others = (parity[:, None] == parity) & ~np.eye(len(parity), dtype=bool)
    elsewhere = Profile(others @ second.weight, others @ second.weighted)
    shared_weight = np.minimum(first.weight, second.weight) * (elsewhere.weight > 0)
    if not shared_weight.any():
        return Diagnostics(swaths, offside)

    def shared_with(other: Profile) -> float:
        power = np.average(first.mean() * other.mean(), weights=shared_weight)
        return swaths * power / STRIPE_GAIN

    return Diagnostics(swaths, offside, stripes=shared_with(second), fixed=shared_with(elsewhere))


def diagnose_rows(cells: np.ndarray, ids: np.ndarray, columns: np.ndarray) -> Diagnostics:
    """Measure the fixed and the total stripe power of an image whose rows are detectors.

    Fixed stripes are the mean over each detector's lines, and transient ones the residual.

    Args:
        cells: Radiance (rows, cells). Only positive values count.
        ids: The detector (rows,) of each row.
        columns: The image column (cells,) of each cell's centre.

    Returns:
        The diagnostics, in which the image counts as one swath, or as none if it is too small.
    """
    (alive,) = np.nonzero((cells > 0).any(axis=1))
    if len(alive) < FEWEST_LINES:
        return Diagnostics()
    differences = Differences.of(np.log(np.where(cells > 0, cells, np.nan))[alive], alive, columns)
    blocks = differences.blocks()
    if not variances.has_significant_stripes(blocks):
        return Diagnostics(swaths=1)
    _, detector = np.unique(ids[alive[1:-1]], return_inverse=True)
    weighted = np.vecdot(blocks.weight, blocks.mean)
    own = ratio(np.bincount(detector, weighted), np.bincount(detector, blocks.line_weight))
    left = replace(blocks, mean=(blocks.mean - own[detector, None]) * (blocks.weight > 0))
    changing = variances.shared_rms(left) ** 2 if variances.has_significant_stripes(left) else 0.0
    power = max(variances.shared_rms(blocks) ** 2, changing)
    return Diagnostics(
        swaths=1,
        stripes=power * differences.unit**2,
        fixed=(power - changing) * differences.unit**2,
    )
