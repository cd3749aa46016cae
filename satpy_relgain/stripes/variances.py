"""Measure how much of each kind of stripe there is: what different parts of the data share.

A stripe runs the length of its line, and weather does not. A detector's stripe also comes back in
every scan. So one part of the data predicts another, and a kind that predicts nothing drops out.

What stripes of that size cannot explain is kept out of the fit: garbage, shores and contrails.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse, special
from scipy.optimize import nnls

from satpy_relgain.core.differences import STRIPE_GAIN, Blocks, three_cells
from satpy_relgain.core.numerics import (
    CHANCE,
    FLOOR,
    LIKELY,
    LIKELY_CHANCE,
    MAD_TO_SIGMA,
    MINOR,
    SHARED_BY,
    SIGNIFICANT,
    STRONGEST,
    beyond_chance,
    medians_by,
    positive_median,
    quantiles,
    ratio,
    robust_sigma,
    typical,
    winsorised,
)
from satpy_relgain.core.shrinkage import chance_excess
from satpy_relgain.stripes.ties import NOBODY, Tie

SCENERY_SHARE = 1 / 3  # of a line's length: a shore or a contrail may follow a line for less
WEATHER_REACH = 96  # pixels along the scan, beyond which the differences of weather are unrelated
_VOTES_SHARED_BY = 924 / 400  # neighbouring votes that count as one, as they share their cells
_FEWEST_SEAMS = 4  # fewer steps may be the edges of one misplaced block
_GAIN_SHARES = 0.0, 0.5, 1.0
_FAR_BRIGHTER = 5.0  # times; a half share would there be three times the offset that it stands for
_TRIED_VARIANCES = 2.0 ** np.arange(-4, 8, 0.5)[:, None]  # times a first guess
_SLOW_LINES = 6
_SLOW_WINDOW = 2 * _SLOW_LINES + 1, 9  # rows and blocks, which hold about 15 independent values

_FAR_OFF = 25.0  # times the usual stripe; the strongest real lines of GOES-17 reach 17
_BROADLY_OFF = 12.0  # the same once they are smoothed; the seams of its swaths reach 10
_UNSPOILT = 0.2  # of the differences; a bad line spoils three, so a quarter of bad lines leave more
_LEEWAY = 1.5  # times the usual drift, as some lines have more
_TRAIL_SHARE = 0.27  # of a line; the window that finds trails of a fifth to a third of it


def distant_pairs(blocks: Blocks) -> np.ndarray:
    """Mark the pairs (blocks, blocks) that lie over a third of a typical line's data apart."""
    index = np.arange(len(blocks.columns))
    return np.abs(index[:, None] - index) > SCENERY_SHARE * positive_median(blocks.count)


def testable_lines(blocks: Blocks) -> int:
    """Count the lines that have usable blocks far apart."""
    usable = (blocks.weight > 0).astype(np.float32)
    return int(np.count_nonzero(np.vecdot(usable @ distant_pairs(blocks), usable)))


def stripes_show(blocks: Blocks) -> bool:
    """Test whether distant blocks agree, in many lines, on a pattern that is rough across the scan.

    With z = mean * sqrt(weight), differenced across the scan once more, line r casts the vote

        t[r] = sum of z[r, i] * z[r, j] over the distant pairs,

    with z scaled to a norm of one in each line, so that no few lines decide. Without stripes,
    sum(t) / sqrt(n * sum(t**2)) is standard normal, if n neighbouring lines count as one.
    """
    score = winsorised(np.diff(blocks.mean * np.sqrt(blocks.weight), axis=0))
    weight = np.minimum(blocks.weight[1:], blocks.weight[:-1])
    of_quiet_half = np.sort(weight, axis=1)[np.arange(len(weight)), -1 - blocks.count[1:] // 4]
    score *= np.sqrt(np.minimum(ratio(weight, of_quiet_half[:, None]), 1))
    score = ratio(score, np.linalg.norm(score, axis=1, keepdims=True))
    predicted = score @ distant_pairs(blocks).astype(np.float32)
    votes = np.vecdot(predicted, score).astype(float)
    # From line to line, the scores of stripes have a correlation under -0.5, and scenery's near 1.
    with_the_next = np.vecdot(predicted[1:], score[:-1])
    is_rough = with_the_next.sum() <= -MINOR * votes[:-1] @ score[1:].any(axis=1)
    return bool(is_rough and votes.sum() > SIGNIFICANT * np.sqrt(_VOTES_SHARED_BY * votes @ votes))


def shared_variances(blocks: Blocks, cosines: np.ndarray) -> np.ndarray:
    """Find the variance S[k] that the rows of ``blocks`` have in each cosine along the scan.

    For blocks i and j beyond the weather's reach, the mean over the rows of mean[i] * mean[j] is

        sum over k of S[k] * cosine[k, i] * cosine[k, j].

    This is solved by least squares, with S never negative and never rising with k.

    Examples:
        >>> means = np.repeat([[6.0], [-6.0]], 4, axis=1)
        >>> blocks = Blocks(means, np.ones((2, 4)), columns=100.0 * np.arange(4))
        >>> shared_variances(blocks, np.ones((4, 1))).round(9)
        array([36.])
    """
    root = np.sqrt(blocks.weight).astype(float)
    score = root * blocks.mean
    usable = (root > 0).astype(float)
    rows = usable.T @ usable
    beyond_weather = np.abs(blocks.columns - blocks.columns[:, None]) > WEATHER_REACH
    i, j = np.nonzero(np.triu(beyond_weather | distant_pairs(blocks)) & (rows > 0))
    if not len(i):
        return np.zeros(cosines.shape[1])
    scatter = np.sqrt(rows[i, j])
    measured = (score.T @ score)[i, j] / scatter
    weight = (root.T @ root)[i, j] / scatter
    design = cosines[i] * cosines[j] * weight[:, None]
    # The unknowns are the drops from each variance to the next.
    drops, _ = nnls(np.cumsum(design, axis=1), measured, maxiter=100 * design.shape[1])
    return np.cumsum(drops[::-1])[::-1]


def worthwhile(variances: np.ndarray, blocks: Blocks) -> np.ndarray:
    """Drop the last cosines, while their variance is far below the noise of a row of blocks."""
    signal_to_noise = variances * typical(blocks.line_weight)
    return variances[: max(np.count_nonzero(signal_to_noise > MINOR), 1)]


def shared_rms(blocks: Blocks) -> float:
    """Measure the rms of the stripes that whole lines have."""
    level = np.ones((len(blocks.columns), 1))
    return float(np.sqrt(shared_variances(blocks, level)[0] / STRIPE_GAIN))


def steps_between(blocks: Blocks) -> Blocks:
    """Give the step between the middle two of every four lines, less half of those beside it."""
    below, above = blocks.weight[:-1], blocks.weight[1:]
    weight = ratio(4 * below * above, below + above)
    return Blocks(np.diff(blocks.mean, axis=0) * (weight > 0) / -2, weight, blocks.columns)


def first_place(blocks: Blocks, place: np.ndarray) -> int | None:
    """Find the place in the scan before which the steps stand out, if there is banding.

    Without it, the votes of all places scatter alike, about as a chi-square with one degree of
    freedom does. So the other places say what chance can give.
    """
    steps = steps_between(blocks)
    usable = (steps.weight > 0).astype(np.float32)
    tested = np.vecdot(usable @ distant_pairs(steps), usable) > 0
    label = place[2:-1][tested] - NOBODY
    count = np.bincount(label)
    if np.count_nonzero(count) < 2 or count[1:].max() < _FEWEST_SEAMS:
        return None
    votes = _step_votes(steps.of_rows(tested), label)
    means = ratio(np.bincount(label, votes), count)
    eligible = np.where(count >= _FEWEST_SEAMS, means, -np.inf)
    best = int(np.argmax(eligible[1:])) + 1
    others = votes[label != best]
    # Overlapping scans turn the weather's gradients into steps, which scatter more than others.
    chance, caution = (LIKELY_CHANCE, 1) if stripes_show(blocks) else (CHANCE, SHARED_BY)
    excess = special.chdtri(count[best], chance / len(count)) / count[best] - 1
    by_chance = caution * excess / np.sqrt(2)
    return best + NOBODY if means[best] - others.mean() > by_chance * others.std() else None


def _step_votes(steps: Blocks, label: np.ndarray) -> np.ndarray:
    """Give what each step's distant blocks share, over the noise of the steps with its label.

    What all steps with a label share belongs to the detectors, and is taken out.
    """
    members = _members(label, label.max() + 1)
    weight = steps.weight / (1 + typical(steps.quartiles.median**2) * steps.weight)
    mean = steps.mean - ratio(members @ (weight * steps.mean), members @ weight)[label]
    distant = distant_pairs(steps).astype(np.float32)
    score, usable = mean * np.sqrt(weight), (weight > 0).astype(np.float32)
    pairs, products = (np.vecdot(part @ distant, part) for part in (usable, weight))
    votes = ratio(np.vecdot(score @ distant, score), np.sqrt(pairs * products))

    left, right = steps.weight[:, :-1], steps.weight[:, 1:]
    joint = ratio(left * right, left + right)
    noise = ratio(np.vecdot(joint, np.diff(mean, axis=1) ** 2), np.count_nonzero(joint, axis=1))
    votes = ratio(votes, np.maximum(medians_by(noise, label)[label], np.median(noise)))
    limit = SIGNIFICANT * MAD_TO_SIGMA * medians_by(np.abs(votes), label)[label]
    return np.clip(votes, -limit, limit)


def _members(label: np.ndarray, count: int) -> sparse.csc_array:
    """Make the matrix that adds up the rows with each label."""
    starts = np.arange(len(label) + 1)
    return sparse.csc_array((np.ones(len(label)), label, starts), (count, len(label)))


def repeating(blocks: Blocks, tie: Tie, cosines: np.ndarray) -> np.ndarray:
    """Find the variance of each cosine's coefficient that comes back in every line of a unit.

    Each difference gives an estimate of its own. An analysis of variance compares how these scatter
    between the units with how they scatter within each, and an F test keeps what stands out.
    """
    score = (blocks.weight * blocks.mean) @ cosines
    information = blocks.weight @ cosines**2
    unit = tie.unit[1:-1]
    used = (unit != NOBODY) & tie.exact & information.all(axis=1)
    score, information, unit = score[used], information[used], unit[used]
    units = len(np.unique(unit))
    if not 2 <= units < len(unit):
        return np.zeros(cosines.shape[1])

    # Lines have stripes of their own, so no line's estimate is better than those allow.
    members = _members(unit, tie.units)
    estimate = score / information
    plain = ratio(members @ score, members @ information)
    excess = np.sort(((estimate - plain[unit]) ** 2 - 1 / information).T)
    middle = (len(unit) - 1) // 2, len(unit) // 2
    scatter = excess[:, middle].mean(axis=1)
    weight = 1 / (1 / information + MAD_TO_SIGMA**2 * np.maximum(scatter, 0))

    total = members @ weight
    mean = ratio(members @ (weight * estimate), total)
    within = np.sum(weight * (estimate - mean[unit]) ** 2, axis=0) / (len(unit) - units)
    between = np.sum(total * mean**2, axis=0) / units
    # A few lit lines may hold all the weight, so each unit's lines are counted by Kish's formula.
    lines = ratio(total**2, members @ weight**2)[:, 0]
    freedom = max(float(np.average(lines, weights=total[:, 0])) - 1, FLOOR)
    by_chance = chance_excess(max(units / SHARED_BY, 1), freedom, CHANCE / len(within))
    shows = between > SHARED_BY * by_chance * within  # real lines have far longer tails than F has
    variances = (between - within) * units / total.sum(axis=0) / STRIPE_GAIN
    return variances * shows


def explained(blocks: Blocks, tie: Tie, response: np.ndarray, cosines: np.ndarray) -> np.ndarray:
    """Fit each unit with multiples of ``response * cosines``. Give each row's fall in misfit."""
    unit = tie.unit[1:-1] - NOBODY
    members = _members(unit, tie.units + 1)
    weighted = blocks.weight * response
    score = (members @ (weighted * blocks.mean)) @ cosines
    gram = cosines.T * (members @ (weighted * response))[:, None] @ cosines
    coefficients = np.matvec(np.linalg.pinv(gram, hermitian=True), score)
    coefficients[0] = 0  # the lines that belong to nobody
    fitted = (coefficients @ cosines.T).astype(np.float32)[unit] * response
    return np.vecdot(blocks.weight * fitted, 2 * blocks.mean - fitted)


def is_likelier(surplus: np.ndarray) -> bool:
    """Test whether the rows agree that one model has a ``surplus`` over another (Vuong's test)."""
    return bool(surplus.sum() > LIKELY * np.sqrt(SHARED_BY * len(surplus) * surplus.var()))


def gain_share(blocks: Blocks, brightness: np.ndarray, brightest: float = 1.0) -> float:
    """Find how far the stripes grow with the radiance: 0 for offsets, and 1 for gains.

    Each row of blocks is a random multiple of 1 - s + s * brightness. The share s is chosen by
    maximum likelihood, together with the variance S of those multiples. For a row with the
    information I and the squared score z**2, twice the log-likelihood is

        z**2 * S * I / (1 + S * I) - log(1 + S * I).

    Offsets are kept unless the rows agree that another share is likelier. A share between 0 and 1
    is a compromise for where the two look alike. It would carry the stripes of the dark into the
    light, and so is not tried where the ``brightest`` pixels are far above the usual brightness.
    """
    drift = typical((blocks.mean - blocks.quartiles.median[:, None]) ** 2)
    weight = blocks.weight / (1 + drift * blocks.weight)
    likelihoods = []
    shares = _GAIN_SHARES if brightest < _FAR_BRIGHTER else (0.0, 1.0)
    for share in shares:
        shape = 1 - share + share * brightness
        weighted = weight * shape
        information = np.vecdot(weighted, shape).astype(float)
        squares = ratio(np.vecdot(weighted, blocks.mean) ** 2, information)
        signal = _TRIED_VARIANCES * ratio(squares.sum(), information.sum()) * information
        by_row = squares * signal / (1 + signal) - np.log1p(signal)
        likelihoods.append(by_row[by_row.sum(axis=1).argmax()])
    surpluses = np.array(likelihoods) - likelihoods[0]
    return shares[np.argmax([surplus.sum() * is_likelier(surplus) for surplus in surpluses])]


def slow_noise(residual: Blocks) -> float:
    """Measure the slow power of what a fit leaves, relative to what the weights say.

    That decides how broad a stripe can be told from weather. Sensor noise, and tilted lines that
    pass between the cells, scatter the differences a great deal, but hardly at the slow end.
    """
    root = np.sqrt(residual.weight)
    score = residual.mean * root
    unfitted_stripes = ratio(np.vecdot(score, root), residual.line_weight)
    score -= root * unfitted_stripes[:, None]
    power = _slow_power(score).sum() / max(residual.count.sum(), 1)
    return float(np.clip(power, FLOOR, SHARED_BY))


def local_slow_noise(residual: Blocks) -> np.ndarray:
    """Measure the same around each block, with what whole lines leave.

    It is large where the scene bends along the lines, as at a terminator. The weights miss that,
    because nothing changes along the scan.
    """
    power = _slow_power(residual.mean * np.sqrt(residual.weight))
    known = ndimage.uniform_filter((residual.weight > 0).astype(power.dtype), _SLOW_WINDOW)
    return ndimage.uniform_filter(power, _SLOW_WINDOW) / np.maximum(known, FLOOR)


def _slow_power(score: np.ndarray) -> np.ndarray:
    """Smooth normalised residuals (rows, blocks) across the scan, and square them."""
    running_mean = np.full(_SLOW_LINES, 1 / _SLOW_LINES)
    slow = ndimage.correlate1d(score, np.convolve(running_mean, running_mean), axis=0)
    white_loss = 3 * _SLOW_LINES / 2  # by which two running means lower the power of white noise
    return SHARED_BY * white_loss * slow**2


class Usual(NamedTuple):
    """The standard deviations (rows, 1) that stripes have: of a line's median, and about it."""

    level: np.ndarray
    drift: np.ndarray

    @classmethod
    def of(cls, blocks: Blocks, at_seam: np.ndarray, brightness: np.ndarray) -> "Usual":
        """Measure them robustly, as offsets and as gains, and give each row the larger.

        Args:
            blocks: The differences.
            at_seam: The rows that join two scans. They are judged among themselves.
            brightness: The size of each row's radiance, in any unit.
        """
        median = blocks.quartiles.median
        deviation = (blocks.mean - median[:, None]) * (blocks.weight > 0)
        level, drift = np.zeros((2, len(median), 1), np.float32)
        for rows in (at_seam, ~at_seam):
            as_gains = _sigma_of_good_lines(ratio(median, brightness)[rows]) * brightness[rows]
            level[rows, 0] = np.maximum(_sigma_of_good_lines(median[rows]), as_gains)
            drift[rows] = robust_sigma(deviation[rows])
        return cls(level, drift)

    def of_rows(self, rows: np.ndarray) -> "Usual":
        """Take some rows."""
        return Usual(self.level[rows], self.drift[rows])


def _sigma_of_good_lines(differences: np.ndarray) -> float:
    """Estimate a standard deviation that a quarter of bad lines cannot move far.

    They spoil over half of the differences. So the median is taken without those that a low
    quantile shows to be far off.
    """
    sizes = np.abs(differences[differences != 0])
    if not sizes.size:
        return 0.0
    rough = quantiles(sizes, [_UNSPOILT])[0] / special.ndtri((1 + _UNSPOILT) / 2)
    return robust_sigma(sizes[sizes < STRONGEST * rough])


def ordinary(blocks: Blocks, at_seam: np.ndarray, brightness: np.ndarray) -> np.ndarray:
    """Mark the blocks that stripes and noise can explain. The arguments are those of ``Usual.of``.

    A line is expected at its median, unless that is beyond the strongest stripes. A block may stray
    from there by its noise, and by as much as lines usually drift.

    The differences are judged as they are, and smoothed across the scan, because scenery is wider
    than a line. With an outlier go the blocks and the differences beside it.
    """
    smooth = ndimage.correlate1d(blocks.mean, [0.5, 1, 0.5], axis=0, mode="constant")
    usual = Usual.of(blocks, at_seam, brightness)
    beyond = np.abs(blocks.quartiles.median[:, None]) - _FAR_OFF * usual.level
    is_far_off = np.maximum(beyond, 0) ** 2 * blocks.weight > SIGNIFICANT**2

    blocks = Blocks(smooth, blocks.weight, blocks.columns)
    usual = Usual.of(blocks, ndimage.binary_dilation(at_seam), brightness)
    median = blocks.quartiles.median[:, None]
    expected = np.clip(median, -_BROADLY_OFF * usual.level, _BROADLY_OFF * usual.level)
    weight = blocks.weight / (1 + (_LEEWAY * usual.drift) ** 2 * blocks.weight)
    stray = three_cells(is_far_off | ((blocks.mean - expected) ** 2 * weight > SIGNIFICANT**2))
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
    inside, score = (
        ndimage.correlate1d(values, np.ones(window), axis=1, mode="constant")
        for values in (blocks.weight, weighted)
    )
    squares = ratio(score**2 * total, inside * (total - inside))
    by_chance = beyond_chance(typical(blocks.count), LIKELY) * MAD_TO_SIGMA
    least = np.maximum(by_chance**2 * typical(squares), np.vecdot(weighted, centred) / 2)
    is_trail = (squares == squares.max(axis=1, keepdims=True)) & (squares > least[:, None])
    return ndimage.maximum_filter1d(is_trail, window, axis=1)
