"""Correct the few lines that are far off: an unstable detector's telegraph noise, or one bad line.

A suspect is a line that scatters far more than those beside it. Its second differences are fitted
with a piecewise-constant function (a Potts model, solved by the Viterbi algorithm), as offsets or
as gains. The jumps count only if they cover more of the line than a shore or a contrail may.

A suspect is measured against ordinary lines on both sides, which are held fixed, so a good line
takes nothing from corrupt lines beside it. Start at ``find_telegraph``.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage
from scipy.ndimage import median_filter

from satpy_relgain.core.differences import CHANGE_GAIN, Blocks, Differences, change_along_scan
from satpy_relgain.core.numerics import (
    MAD_TO_SIGMA,
    SIGNIFICANT,
    TINY_SINGLE,
    cheapest_path,
    medians_by,
    ratio,
    robust_sigma,
    sampled_cells,
    sampled_lines,
    typical,
)
from satpy_relgain.stripes.basis import Shape
from satpy_relgain.stripes.ties import NOBODY
from satpy_relgain.stripes.variances import (
    SCENE_FEATURE_SHARE,
    StripeSigmas,
    has_significant_stripes,
)

MOST_PER_CELL = 4.0  # log-likelihood that one cell can cost, so that a small cloud makes no stretch
_JUMP_COST = 3.0  # log-likelihood that a jump must gain, which is about 2.5 standard deviations
_GAIN_MARGIN = MOST_PER_CELL  # by which gains must beat offsets, so that no one cell decides
_RARE = 1.2  # log-likelihood that a level without support costs in each cell
_RARE_SUPPORT = 0.2  # of the commonest level's support; below it, that cost rises from zero
_LEVELS = 24  # candidate levels of a line, evenly spaced over its range
_UNTRUSTED_SHARE = 0.2  # of a line's cells: the noisiest, which do not set that range

_REACH = 2  # lines on either side to which resampling may have spread a jump
_MOVED = np.arange(-_REACH, _REACH + 1)
# The differences of those lines, and of the lines beyond.
_AROUND = np.arange(-_REACH - 2, _REACH + 3)
_PLACES = np.linspace(-1, 1, 21, dtype=np.float32)  # rows from a tilted line to its detector
_TILTED_MISFIT = 0.1  # the cells' blur leaves less, and a bad row of the grid far more
_USUAL_SHARE = 0.1  # of a line: the least that its usual level covers
_LEAST_EVIDENCE = 7 * MOST_PER_CELL  # log-likelihood; twice that for one line in a clean scene
_LEAST_SHARE = 0.1  # of the largest share; smaller ones are put down to scene variability
# A share of the peak. A good line between two bad ones has differences of a half beside them.
_INVOLVED = 1 / 3
_EDGE_PRECISION = 12  # the inverse variance of a jump's place in its cell, which is uniform
_STEP_SCATTER = 3.7  # of the step over ``_AROUND``, in differences: sqrt(2 * (16 + 25) / 6)
_STEP_EXCEPTIONS = 0.2  # share of a suspect's jumps that need not lie at a step, as under clouds
_OWN_CELLS = 7  # window of the running median that gives a line's own noise
_MOST_SUSPECTS = 0.2  # of all lines; each needs ordinary lines beside it
_FEWEST_SUSPECTS = 4  # lines; two or three may share a detector by chance
_ECHO = 4.0  # times the size that other stretches of the line confirm
_TRIED_SIZES = 0.7 ** np.arange(1, 12, dtype=np.float32)  # of a line's largest jump
_ROUGH = 7.0  # times the usual change along a line; cloud reaches that in far under half of it


def misfit(deviation: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Give each cell's negative log-likelihood under a truncated quadratic loss.

    Args:
        deviation: The residuals.
        weight: Their inverse variance. It broadcasts to ``deviation``.

    Returns:
        min(weight * deviation**2 / 2, ``MOST_PER_CELL``), shaped like ``deviation``.
    """
    cost = deviation * deviation
    cost *= weight
    cost /= 2
    return np.minimum(cost, MOST_PER_CELL, out=cost)


def level_stretches(values: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit each row with constant stretches that minimise sum(misfit) + ``_JUMP_COST`` * jumps.

    Args:
        values: The data (rows, cells).
        weight: Their inverse variance.

    Returns:
        The level of each cell (rows, cells), and each row's total cost (rows,).

    Examples:
        >>> values = np.array([[0.0, 0, 0, 9, 0, 0, 5, 5, 5, 5]])
        >>> level_stretches(values, np.ones_like(values))[0].round(1)
        array([[0., 0., 0., 0., 0., 0., 5., 5., 5., 5.]])
    """
    smooth = median_filter(values, (1, 3))
    rank = -1 - (1 - _UNTRUSTED_SHARE) * np.maximum(np.count_nonzero(weight, axis=1) - 1, 0)
    least_weight = np.take_along_axis(np.sort(weight, axis=1), rank.astype(int)[:, None], axis=1)
    trusted = np.where(weight >= least_weight, smooth, np.nan)
    lowest, highest = np.nanmin(trusted, axis=1), np.nanmax(trusted, axis=1)
    choices = np.linspace(lowest, highest, _LEVELS, axis=1)

    cost = misfit(values.T[:, :, None] - choices, weight.T[:, :, None])
    cost += _rarity(cost, weight)
    chosen, total = cheapest_path(cost, _JUMP_COST)
    return np.take_along_axis(choices, chosen.T, axis=1), total


def _rarity(cost: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Charge for rare levels, so that under clouds a row keeps to those it has elsewhere."""
    trust = np.minimum(weight, weight.mean(axis=1, keepdims=True))
    support = np.einsum("crl,rc->rl", np.exp(-cost), trust)
    share = ratio(support, support.max(axis=1, keepdims=True))
    return _RARE * np.maximum(1 - share / _RARE_SUPPORT, 0)


class Telegraph(NamedTuple):
    """The ``lines`` that are mended, their ``sizes`` (lines, cells) by shape, and differences."""

    lines: np.ndarray
    sizes: dict[Shape, np.ndarray]
    differences: np.ndarray


class Tilted(NamedTuple):
    """Suspects among lines whose cells lie ``beside`` them, because the image was resampled.

    A cell that lies u rows from a detector has the share max(1 - abs(u), 0) of its jumps.

    Attributes:
        beside: The rows by which each suspect's cells lie above their line.
        place: The rows by which its detector does.
        values: The differences that it would have if its cells lay on the detector.
        misfit: The share of the power around it that no such detector explains, beyond noise.
    """

    beside: np.ndarray
    place: np.ndarray
    values: np.ndarray
    misfit: np.ndarray

    @classmethod
    def of(
        cls, differences: Differences, peaks: np.ndarray, weight: np.ndarray, beside: np.ndarray
    ) -> Self:
        """Locate each suspect's detector between the lines, by a matched filter.

        Args:
            differences: Those of all lines.
            peaks: The index of each suspect's difference (suspects,).
            weight: The inverse variance there (suspects, cells).
            beside: The rows by which the suspects' cells lie above their line (suspects, cells).

        Returns:
            The suspects, each with the one of ``_PLACES`` that explains most.
        """
        around = peaks[:, None] + _MOVED
        values, known = differences.value[around], differences.trust[around] > 0
        tried = sampled_cells(beside) - _PLACES[:, None, None]
        score, size = _matched(sampled_cells(values), sampled_cells(known), tried)
        explained = np.log1p(score * size * sampled_cells(weight) / SIGNIFICANT**2)
        place = _PLACES[explained.sum(axis=2).argmax(axis=0)]
        score, size = _matched(values, known, beside - place[:, None])
        power = np.sum(values**2, axis=1) * weight
        beyond_noise = np.maximum(power - score * size * weight - SIGNIFICANT**2, 0)
        influence = np.log1p(power / SIGNIFICANT**2)  # so that no few clouds decide
        misfit = ratio(np.vecdot(ratio(beyond_noise, power), influence), influence.sum(axis=1))
        return cls(beside, place, -2 * size, misfit)

    def shares(self) -> tuple[np.ndarray, np.ndarray]:
        """Spread each detector's jumps over the lines within reach.

        Returns:
            The factors that turn ``values`` into jumps: on the lines (suspects, lines, 1), and in
            the cells that lie beside them (suspects, lines, cells).
        """
        rows = _MOVED[:, None] - self.place[:, None, None]
        return _share(rows) / -2, _share(rows + self.beside[:, None]) / -2


def _matched(values: np.ndarray, known: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """Regress values (suspects, lines, cells) on those of a detector that lies ``rows`` below."""
    lines = _AROUND[1:-1, None].astype(np.float32)
    kernel = np.diff(_share(lines + rows[..., None, :]), 2, axis=-2) * known
    score = np.sum(kernel * values, axis=-2)
    return score, ratio(score, np.sum(kernel**2, axis=-2))


def _share(rows: np.ndarray) -> np.ndarray:
    return np.maximum(1 - np.abs(rows), 0, dtype=np.float32)


def find_telegraph(
    differences: Differences,
    blocks: Blocks,
    brightness: np.ndarray,
    ordinary: StripeSigmas,
    beside: np.ndarray | None,
    detector: np.ndarray | None,
) -> Telegraph | None:
    """Find the lines with telegraph noise, and fit their jumps.

    Args:
        differences: Those of the lines, less the detectors' fixed responses.
        blocks: The same in blocks.
        brightness: The response of a gain in each cell (lines, cells).
        ordinary: The size of ordinary stripes.
        beside: The rows by which each cell lies above its line (lines, cells), if any do.
        detector: Each line's detector, if it is known. An unstable one is so in every scan.

    Returns:
        The jumps, in the unit of the differences, or None if none is significant.
    """
    weight = differences.outside_weights()
    median = blocks.quartiles.median[:, None]
    scatter = _scatter(differences.value, median, weight, ordinary)
    is_outlier = _scatter_outliers(scatter)
    peaks = _peaks(scatter, is_outlier)
    if not len(peaks):
        return None
    peaks, family = _with_unstable_detectors(peaks, scatter > 0, detector)

    longest = int(SCENE_FEATURE_SHARE * typical(np.count_nonzero(weight, axis=1)))
    tilted = (
        None if beside is None else Tilted.of(differences, peaks, weight[peaks], beside[peaks + 1])
    )
    values = differences.value[peaks] if tilted is None else tilted.values
    weight = np.minimum(weight[peaks], _own_weights(values, weight[peaks] > 0))
    levels, is_gain = _levels(values, weight, brightness[peaks + 1])
    response = np.where(is_gain[:, None], brightness[peaks + 1], 1)
    profiles, evidence, trusted = _profiles(
        values, weight, levels, response, ordinary.of_rows(peaks), longest, family
    )
    evidence = _pooled(evidence, family)
    is_known = np.count_nonzero(evidence > 2 * _LEAST_EVIDENCE) > 1 or has_significant_stripes(
        blocks
    )
    credible = evidence > (1 if is_known else 2) * _LEAST_EVIDENCE
    if not credible.any():
        return None
    peaks, profiles, is_gain = peaks[credible], profiles[credible], is_gain[credible]
    made = profiles * response[credible]
    slopes = _slopes(differences, trusted[credible], peaks, made, ordinary.level[peaks, 0])
    around = peaks[:, None] + _AROUND
    unsettled = _is_rough(differences, around) | (is_outlier[around] & (np.abs(slopes) > _INVOLVED))
    shares = _shares(differences.stencil, peaks, slopes, unsettled)
    has_shares = shares.any(axis=1)
    for row in shares.T:
        row += medians_by(row, family[credible])[family[credible]] * ~has_shares
    shares[_lies_at_step(differences.value[around], made, ordinary.level[peaks])] = 0
    if tilted is not None:
        shares[tilted.misfit[credible] > _TILTED_MISFIT] = 0
    if not shares.any():
        return None
    profiles += _edge_cells(values, weight, levels, response)[credible] * (trusted[credible] > 0)
    sizes = seen = shares[..., None] * profiles[:, None]
    if tilted is not None:
        profiles *= shares.any(axis=1, keepdims=True)
        sizes, seen = (part[credible] * profiles[:, None] for part in tilted.shares())
    lines, tables = _by_line(peaks, sizes, is_gain)
    return Telegraph(
        lines, tables, _differences_of(differences, brightness, *_by_line(peaks, seen, is_gain))
    )


def _lies_at_step(around: np.ndarray, jumps: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Tell which suspects have other levels on their two sides, as at a coast that crosses them.

    Args:
        around: The differences (suspects, rows, cells). Their first moment is the step.
        jumps: The suspects' jumps (suspects, cells). Most of their cells must show the step.
        level: The standard deviation that ordinary stripes give a difference.
    """
    step = np.vecmat(_AROUND, around)
    size = np.abs(jumps)
    least = size / 2 + SIGNIFICANT * _STEP_SCATTER * level
    agreeing = np.maximum(np.vecdot(step > least, size), np.vecdot(step < -least, size))
    return agreeing > (1 - _STEP_EXCEPTIONS) * size.sum(axis=1)


def _edge_cells(
    values: np.ndarray, weight: np.ndarray, levels: np.ndarray, response: np.ndarray
) -> np.ndarray:
    """Give the part of each jump that the cell in which it happens has, beyond its own level.

    That is the cell on either side of the change that is nearer to the other's level.
    """
    step = np.diff(levels, axis=1)
    deviation = (values - levels * response) * response * weight
    information = response**2 * weight
    prior = _EDGE_PRECISION * ratio(1, step**2)
    before, after = (
        np.clip(ratio(sign * step * deviation[part], step**2 * (information[part] + prior)), 0, 1)
        for sign, part in ((1, np.s_[:, :-1]), (-1, np.s_[:, 1:]))
    )
    beyond = np.zeros_like(levels)
    beyond[:, :-1] += step * before * (before > after)
    beyond[:, 1:] -= step * after * (before <= after)
    return beyond


def _scatter(
    values: np.ndarray, median: np.ndarray, weight: np.ndarray, ordinary: StripeSigmas
) -> np.ndarray:
    """Measure how far each line's differences are from those of an ordinary stripe.

    scatter = mean of log(1 + deviation**2 / (1 / weight + drift**2))
    """
    limit = SIGNIFICANT * ordinary.level
    score = values - np.clip(median, -limit, limit)
    score *= score
    score *= weight
    score /= 1 + ordinary.drift**2 * weight
    score += 1
    used = np.count_nonzero(weight > 0, axis=1)
    return np.log(score, out=score).sum(axis=1) / np.maximum(used, typical(used) / 2 or 1)


def _scatter_outliers(scatter: np.ndarray) -> np.ndarray:
    """Mark the differences that scatter far more than the others."""
    usual = typical(scatter)
    return scatter > usual + SIGNIFICANT * robust_sigma((scatter - usual) * (scatter > 0))


def _peaks(scatter: np.ndarray, is_outlier: np.ndarray) -> np.ndarray:
    """List the outlying differences that are local maxima of the scatter, the worst first."""
    is_peak = scatter == ndimage.maximum_filter1d(scatter, 2 * _REACH + 1)
    is_peak[: _REACH + 2] = is_peak[-_REACH - 2 :] = False
    suspects = np.flatnonzero(is_peak & is_outlier)
    worst_first = suspects[np.argsort(-scatter[suspects])]
    return worst_first[: int(_MOST_SUSPECTS * len(scatter))]


def _with_unstable_detectors(
    peaks: np.ndarray, has_data: np.ndarray, detector: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Add all lines of the detectors of which a third are suspects.

    Give the suspects, and a family for each: its unstable detector, or itself alone.
    """
    if detector is None:
        return peaks, np.arange(len(peaks))
    label = detector[1:-1] - NOBODY  # label 0 holds the lines that belong to nobody
    lines = np.bincount(label, has_data)
    suspects = np.bincount(label[peaks], minlength=len(lines))
    is_unstable = (suspects > lines / 3) & (suspects >= _FEWEST_SUSPECTS)
    is_unstable[0] = False
    is_theirs = is_unstable[label] & has_data
    is_theirs[: _REACH + 2] = is_theirs[-_REACH - 2 :] = False
    others = peaks[~ndimage.maximum_filter1d(is_theirs, 2 * _REACH + 1)[peaks]]
    family = np.append(label[is_theirs], len(lines) + np.arange(len(others)))
    return np.append(np.flatnonzero(is_theirs), others), family


def _pooled(values: np.ndarray, family: np.ndarray) -> np.ndarray:
    """Raise each suspect's value to the median of its family."""
    return np.maximum(values, medians_by(values, family)[family])


def _own_weights(values: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Weigh by a line's own change along the scan. A running median passes over its jumps.

    So scene variability that only this line has, as where scans overlap, is no evidence.
    """
    change = np.abs(change_along_scan(values)) * usable
    sigma = MAD_TO_SIGMA * ndimage.median_filter(change, (1, _OWN_CELLS), mode="mirror")
    return CHANGE_GAIN / (sigma**2 + TINY_SINGLE)


def _levels(
    values: np.ndarray, weight: np.ndarray, brightness: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit each line with stretches of offsets, or of gains if those fit it clearly better."""
    relative = np.divide(values, brightness, out=np.zeros_like(values), where=brightness != 0)
    levels, cost = level_stretches(
        np.concatenate([values, relative]), np.concatenate([weight, weight * brightness**2])
    )
    (as_offsets, as_gains), (offset_cost, gain_cost) = np.split(levels, 2), np.split(cost, 2)
    is_gain = gain_cost < offset_cost - _GAIN_MARGIN
    return np.where(is_gain[:, None], as_gains, as_offsets), is_gain


def _profiles(
    values: np.ndarray,
    weight: np.ndarray,
    levels: np.ndarray,
    response: np.ndarray,
    ordinary: StripeSigmas,
    longest: int,
    family: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Measure the jumps from each line's usual level, if that is an ordinary stripe, else from 0.

    Returns:
        The jumps (suspects, cells), their log-likelihood ratio (suspects,), and the weights
        (suspects, cells), which are zero on stretches that belong to the scene.
    """
    usable = weight > 0
    usual = _usual_levels(levels, usable)
    largest_stripe = 3 * ordinary.level
    base = usual * (np.abs(usual) < largest_stripe)
    size = np.abs(levels - base)
    evidence = misfit(values - base * response, weight) - misfit(values - levels * response, weight)
    evidence *= (size > 3 * ordinary.drift) & (np.abs(levels) > largest_stripe)

    # A jump that is far larger than any that the line shows elsewhere belongs to the scene.
    packed = np.argsort(~usable, axis=1, kind="stable")
    tried = size.max(axis=1, keepdims=True) * _TRIED_SIZES
    as_large = evidence[:, None] * (size[:, None] >= tried[..., None])
    echoes = _sum_without_best_window(np.take_along_axis(as_large, packed[:, None], -1), longest)
    confirmed = np.max(tried * (echoes > _LEAST_EVIDENCE / 2), axis=1)
    is_scene = size > _ECHO * _pooled(confirmed, family)[:, None]
    total = _sum_without_best_window(np.take_along_axis(evidence * ~is_scene, packed, -1), longest)
    return np.where(is_scene, usual, levels) - base, total, weight * ~is_scene


def _usual_levels(levels: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Find each line's level nearest to zero, apart from those that only a few cells have."""
    order = np.argsort(np.where(usable, np.abs(levels), np.inf), axis=1)
    rank = (_USUAL_SHARE * usable.sum(axis=1, keepdims=True)).astype(int)
    cell = np.take_along_axis(order, rank, axis=1)
    return np.take_along_axis(levels, cell, axis=1)


def _sum_without_best_window(evidence: np.ndarray, longest: int) -> np.ndarray:
    """Sum each line's evidence, without the ``longest`` cells in a row that have most of it."""
    total = np.cumsum(evidence, axis=-1)
    cells = evidence.shape[-1]
    ends = np.minimum(np.arange(cells) + longest, cells - 1)
    from_each_cell = total[..., ends] - total + evidence
    return total[..., -1] - from_each_cell.max(axis=-1)


def _is_rough(differences: Differences, rows: np.ndarray) -> np.ndarray:
    """Mark the corrupt rows by their roughness. Among others like them they are no outliers."""
    usual = robust_sigma(change_along_scan(sampled_lines(differences.value)))
    change = np.abs(change_along_scan(differences.value[rows.ravel()]))
    known = np.count_nonzero(differences.trust[rows.ravel()], axis=1)
    return (np.count_nonzero(change > _ROUGH * usual, axis=1) > known / 2).reshape(rows.shape)


def _slopes(
    differences: Differences,
    weight: np.ndarray,
    peaks: np.ndarray,
    profiles: np.ndarray,
    level: np.ndarray,
) -> np.ndarray:
    """Regress the rows around each peak on its profile, and on an ordinary stripe's ``level``."""
    around = peaks[:, None] + _AROUND
    known = differences.trust[around] > 0
    exists = known.any(axis=2)
    weight = weight * np.all(known | ~exists[..., None], axis=1)
    total = weight.sum(axis=1) + 1 / (level**2 + TINY_SINGLE)
    mean = np.vecdot(weight, profiles) / total
    centred = weight * (profiles - mean[:, None].astype(float))
    slopes = ratio(
        np.matvec(differences.value[around], centred), np.vecdot(centred, profiles)[:, None]
    )
    return np.where(exists, slopes, np.nan)


def _shares(
    stencil: np.ndarray, peaks: np.ndarray, slopes: np.ndarray, unsettled: np.ndarray
) -> np.ndarray:
    """Find how much of each peak's profile the lines within its reach have.

    Three lines whose difference is ordinary are "settled", and serve as a reference. One such set
    is taken on each side: the pair with the least doubt, which is the sum of the step and the kink
    from one set to the other, and of their own differences. With the stencils K, and the regression
    slopes s of the differences, the lines between them have the shares

        K shares = s.

    A share counts only if it exceeds that doubt, and the largest must be twice as large. So at a
    shore none does.

    Examples:
        >>> stencil = np.tile([[1.0], [-2.0], [1.0]], 9)
        >>> slopes = np.array([[0.0, 0, 0, 1, -2, 1, 0, 0, 0], [0, 0, 0, 0, -2, 2, 0, 0, 0]])
        >>> _shares(stencil, np.array([4, 4]), slopes, slopes != 0).round(9) + 0
        array([[0., 0., 1., 0., 0.],
               [0., 0., 0., 0., 0.]])
    """
    # The settled lines nearest to the peak, for each choice of the two sets.
    below, above = np.indices((_REACH + 1, _REACH + 1)).reshape(2, -1, 1) + 1
    entered = (-below <= _AROUND) & (above >= _AROUND)
    settled = (-below - 1 == _AROUND) | (above + 1 == _AROUND)
    known = np.nan_to_num(slopes)
    step = np.abs(known @ (entered * (_AROUND - (above - below) / 2)).T)
    kink = np.abs(known @ entered.T) * (above + below).T / 4
    is_barred = (unsettled @ settled.T) | (np.isnan(slopes) @ (entered | settled).T)
    cost = np.where(is_barred, np.inf, step + kink + np.abs(known) @ settled.T)
    best = cost.argmin(axis=1)

    inner = ((-below < _MOVED) & (above > _MOVED))[best]
    rows, identity = peaks[:, None] + _MOVED, np.eye(len(_MOVED))
    diagonals = {k: stencil[k + 1, rows, None] for k in (-1, 0, 1)}
    stencils = sum(factors * np.eye(len(_MOVED), k=k) for k, factors in diagonals.items())
    stencils = np.where(inner[:, None] & inner[..., None], stencils, identity)
    right = known[:, 2:-2] * inner
    shares = np.linalg.solve(stencils, right[..., None])[..., 0]
    doubt = cost.min(axis=1, keepdims=True)
    largest = np.abs(shares).max(axis=1, keepdims=True)
    counts = np.abs(shares) > np.maximum(doubt, _LEAST_SHARE * largest)
    return shares * counts * (largest > 2 * doubt)


def _by_line(
    peaks: np.ndarray, sizes: np.ndarray, is_gain: np.ndarray
) -> tuple[np.ndarray, dict[Shape, np.ndarray]]:
    """Add up the sizes (peaks, lines within reach, cells) of each line that moves, by shape."""
    moved = sizes.any(axis=2)
    lines, index = np.unique((peaks[:, None] + 1 + _MOVED)[moved], return_inverse=True)
    as_gain = np.broadcast_to(is_gain[:, None], moved.shape)[moved]
    tables = {}
    for shape, chosen in ((Shape.OFFSET, ~as_gain), (Shape.GAIN, as_gain)):
        if chosen.any():
            tables[shape] = np.zeros((len(lines), sizes.shape[2]), np.float32)
            np.add.at(tables[shape], index[chosen], sizes[moved][chosen])
    return lines, tables


def _differences_of(
    differences: Differences,
    brightness: np.ndarray,
    lines: np.ndarray,
    tables: dict[Shape, np.ndarray],
) -> np.ndarray:
    """Work out the differences that the jumps of some lines make."""
    made = np.zeros_like(differences.value)
    for shape, table in tables.items():
        response = brightness[lines] if shape is Shape.GAIN else 1
        for back, factors in enumerate(differences.stencil):
            made[lines - back] += factors[lines - back, None] * table * response
    return made
