"""Estimate the variance component of each kind of stripe, test its significance, and find outliers.

A stripe runs the length of its line, while scene variability is correlated only over a short
distance. So the covariance of distant blocks measures the stripes alone (method of moments). A
detector's stripe also repeats in every scan, which an analysis of variance measures.

Blocks that stripes of the measured size cannot explain are outliers: corrupt data, shores and
contrails. All sizes are in the unit of the differences.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse, special
from scipy.optimize import nnls

from satpy_relgain.core.differences import LINES_SHARED_BY, STRIPE_GAIN, Blocks, three_cells
from satpy_relgain.core.numerics import (
    CHANCE,
    LIKELY,
    LIKELY_CHANCE,
    MAD_TO_SIGMA,
    SIGNIFICANT,
    bonferroni_threshold,
    medians_by,
    positive_median,
    quantiles,
    ratio,
    robust_sigma,
    typical,
    winsorised,
)
from satpy_relgain.core.shrinkage import ModePower
from satpy_relgain.stripes.ties import NOBODY, Tie

SCENE_FEATURE_SHARE = 1 / 3  # of a line's length: a shore or a contrail may follow a line for less
_SCENE_CORRELATION_LENGTH = 96  # pixels along the scan, over which differences decorrelate
# Variance inflation of a sum of votes: the summed squared autocorrelation of third differences.
_VOTES_SHARED_BY = 924 / 400
_LONG_TAILS = 2  # factor on the noise in the F test, as real lines have far longer tails than F
# Factor on the threshold for banding alone: overlapping scans turn the scene's gradients into
# steps, which scatter more than others.
_OVERLAP_CAUTION = 2
# From line to line, the scores of stripes have a correlation under -0.5, and the scene's near 1.
_LEAST_ANTICORRELATION = 0.2
_LEAST_SNR = 0.2  # of a cosine order in one line; the solver would shrink a weaker one to little
_LEAST_FREEDOM = 0.05  # keeps the F test defined where one line holds all of a unit's weight
_FEWEST_SEAMS = 4  # fewer steps may be the edges of one misplaced block
_GAIN_SHARES = 0.0, 0.5, 1.0  # offsets, half of each, and gains
_FAR_BRIGHTER = 5.0  # times; a half share would there be three times the offset that it stands for
_TRIED_VARIANCES = 2.0 ** np.arange(-4, 8, 0.5)[:, None]  # times a first guess
_SLOW_LINES = 6  # length of the running means that pass the low frequencies across the scan
_SLOW_WINDOW = 2 * _SLOW_LINES + 1, 9  # rows and blocks, which hold about 15 independent values
_SLOW_CAUTION = 2  # factor on their power, as too little noise would make stripes of the scene
_LEAST_SLOW_NOISE = 0.05  # the weights are divided by the noise, so they grow 20 times at most
_MOST_SLOW_NOISE = 2  # and fall to a half at most; ``local_slow_noise`` deals with worse places
_LEAST_COVERAGE = 0.05  # usable share of a window; keeps the mean of an empty window finite

_FAR_OFF = 25.0  # times the usual stripe; the strongest real lines of GOES-17 reach 17
_BROADLY_OFF = 12.0  # the same once they are smoothed; the seams of its swaths reach 10
_UNSPOILT = 0.2  # of the differences; a bad line spoils three, so a quarter of bad lines leave more
_SPOILT = 7.0  # times the usual difference; real detectors have a few lines that strong
_LEEWAY = 1.5  # times the usual drift, as some lines have more
_TRAIL_SHARE = 0.27  # of a line; the window that finds trails of a fifth to a third of it


def distant_pairs(blocks: Blocks) -> np.ndarray:
    """Mark the pairs (blocks, blocks) that lie over a third of a typical line's data apart."""
    index = np.arange(len(blocks.columns))
    return np.abs(index[:, None] - index) > SCENE_FEATURE_SHARE * positive_median(blocks.count)


def testable_lines(blocks: Blocks) -> int:
    """Count the lines that have usable blocks far apart, which ``has_significant_stripes`` needs.

    Args:
        blocks: The second differences (lines, blocks).

    Returns:
        The number of lines with at least one distant pair.
    """
    usable = (blocks.weight > 0).astype(np.float32)
    return int(np.count_nonzero(np.vecdot(usable @ distant_pairs(blocks), usable)))


def has_significant_stripes(blocks: Blocks) -> bool:
    """Test whether line stripes are significant: distant blocks must be correlated in many lines.

    With z = mean * sqrt(weight), differenced across the scan once more, line r casts the vote

        t[r] = sum of z[r, i] * z[r, j] over the distant pairs,

    with z scaled to a norm of one in each line, so that no few lines decide. Without stripes, the
    self-normalised sum(t) / sqrt(n * sum(t**2)) is standard normal, where n allows for the
    correlation of neighbouring votes. Neighbouring lines must also be anticorrelated, which rules
    out broad features of the scene.

    Args:
        blocks: The second differences (lines, blocks).

    Returns:
        Whether the statistic exceeds ``SIGNIFICANT``, and the lines are anticorrelated.
    """
    score = winsorised(np.diff(blocks.mean * np.sqrt(blocks.weight), axis=0))
    weight = np.minimum(blocks.weight[1:], blocks.weight[:-1])
    upper_quartile = -1 - blocks.count[1:] // 4  # of each line's usable blocks
    full_weight = np.sort(weight, axis=1)[np.arange(len(weight)), upper_quartile]
    score *= np.sqrt(np.minimum(ratio(weight, full_weight[:, None]), 1))
    score = ratio(score, np.linalg.norm(score, axis=1, keepdims=True))
    predicted = score @ distant_pairs(blocks).astype(np.float32)
    votes = np.vecdot(predicted, score).astype(float)
    with_the_next = np.vecdot(predicted[1:], score[:-1])
    has_next = score[1:].any(axis=1)
    is_rough = with_the_next.sum() <= -_LEAST_ANTICORRELATION * votes[:-1] @ has_next
    standard_error = np.sqrt(_VOTES_SHARED_BY * votes @ votes)
    return bool(is_rough and votes.sum() > SIGNIFICANT * standard_error)


def shared_variances(blocks: Blocks, cosines: np.ndarray) -> np.ndarray:
    """Estimate a variance component S[k] for each cosine, from the covariance of distant blocks.

    For blocks i and j in which the scene is uncorrelated, the mean over the rows of mean[i] *
    mean[j] is

        sum over k of S[k] * cosine[k, i] * cosine[k, j].

    This is solved by non-negative least squares, with S never rising with k.

    Args:
        blocks: Second differences or steps (rows, blocks).
        cosines: The functions along the scan (blocks, orders).

    Returns:
        S (orders,), in the squared unit of the blocks; zeros if no blocks are far enough apart.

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
    uncorrelated = np.abs(blocks.columns - blocks.columns[:, None]) > _SCENE_CORRELATION_LENGTH
    i, j = np.nonzero(np.triu(uncorrelated | distant_pairs(blocks)) & (rows > 0))
    if not len(i):
        return np.zeros(cosines.shape[1])
    scatter = np.sqrt(rows[i, j])
    measured = (score.T @ score)[i, j] / scatter
    weight = (root.T @ root)[i, j] / scatter
    design = cosines[i] * cosines[j] * weight[:, None]
    # The unknowns are the drops from each variance to the next.
    drops, _ = nnls(np.cumsum(design, axis=1), measured, maxiter=100 * design.shape[1])
    return np.cumsum(drops[::-1])[::-1]


def truncate_by_snr(variances: np.ndarray, blocks: Blocks) -> np.ndarray:
    """Drop the cosine orders that one scan line cannot resolve.

    Args:
        variances: The variance of each order (orders,), which never rises.
        blocks: The data. The weight of a typical row gives the noise.

    Returns:
        The leading variances whose signal-to-noise ratio exceeds ``_LEAST_SNR``; at least one.
    """
    signal_to_noise = variances * typical(blocks.line_weight)
    return variances[: max(np.count_nonzero(signal_to_noise > _LEAST_SNR), 1)]


def shared_rms(blocks: Blocks) -> float:
    """Estimate the size of the line stripes that are constant along the scan.

    Args:
        blocks: The second differences (lines, blocks).

    Returns:
        The rms of the stripes themselves, in the unit of the differences.
    """
    level = np.ones((len(blocks.columns), 1))
    return float(np.sqrt(shared_variances(blocks, level)[0] / STRIPE_GAIN))


def steps_between(blocks: Blocks) -> Blocks:
    """Estimate the step between the middle two of every four lines, free of the scene's gradient.

    It is their difference, less the mean of the differences on either side.

    Args:
        blocks: The second differences (rows, blocks).

    Returns:
        The steps (rows - 1, blocks). Step r lies between the lines r + 1 and r + 2.
    """
    below, above = blocks.weight[:-1], blocks.weight[1:]
    weight = ratio(4 * below * above, below + above)
    return Blocks(np.diff(blocks.mean, axis=0) * (weight > 0) / -2, weight, blocks.columns)


def find_scan_start(blocks: Blocks, place: np.ndarray) -> int | None:
    """Find where scans start, as the place in the scan with significantly larger steps.

    Without banding, the votes of all places scatter alike, about as a chi-square with one degree of
    freedom. So the other places give the null distribution, and a Bonferroni correction allows for
    taking the best. If line stripes are significant too, p < 0.006 is enough.

    Args:
        blocks: The second differences (lines - 2, blocks).
        place: Each line's place in its scan (lines,), or ``NOBODY``.

    Returns:
        The place of a scan's first line, or None if banding is not significant.
    """
    steps = steps_between(blocks)
    usable = (steps.weight > 0).astype(np.float32)
    tested = np.vecdot(usable @ distant_pairs(steps), usable) > 0
    label = place[2:-1][tested] - NOBODY  # label 0 holds the lines that belong to nobody
    count = np.bincount(label)
    if np.count_nonzero(count) < 2 or count[1:].max() < _FEWEST_SEAMS:
        return None
    votes = _step_votes(steps.of_rows(tested), label)
    means = ratio(np.bincount(label, votes), count)
    eligible = np.where(count >= _FEWEST_SEAMS, means, -np.inf)
    best = int(np.argmax(eligible[1:])) + 1
    others = votes[label != best]
    is_striped = has_significant_stripes(blocks)
    chance, caution = (LIKELY_CHANCE, 1) if is_striped else (CHANCE, _OVERLAP_CAUTION)
    excess = special.chdtri(count[best], chance / len(count)) / count[best] - 1
    by_chance = caution * excess / np.sqrt(2)
    return best + NOBODY if means[best] - others.mean() > by_chance * others.std() else None


def _step_votes(steps: Blocks, label: np.ndarray) -> np.ndarray:
    """Give the covariance of each step's distant blocks, over the noise of steps with its label.

    The mean of the steps with one label belongs to the detectors, and is subtracted first.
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
    """Estimate the variance components between units, by a weighted one-way analysis of variance.

    Each difference gives its own estimate of each cosine's coefficient. An F test compares the
    scatter of these between the units with that within them.

    Args:
        blocks: The second differences (rows, blocks).
        tie: The unit of each line.
        cosines: The functions along the scan (blocks, orders).

    Returns:
        The variance (orders,) of the stripes' coefficients; zero where it is not significant.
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
    freedom = max(float(np.average(lines, weights=total[:, 0])) - 1, _LEAST_FREEDOM)
    independent = max(units / LINES_SHARED_BY, 1)
    units_power = ModePower(between, _LONG_TAILS * within, independent, freedom)
    variances = (between - within) * units / total.sum(axis=0) / STRIPE_GAIN
    return variances * units_power.is_significant(CHANCE / len(within))


def explained_squares(
    blocks: Blocks, tie: Tie, response: np.ndarray, cosines: np.ndarray
) -> np.ndarray:
    """Fit each unit by weighted least squares, and give the sum of squares that this explains.

    Args:
        blocks: The second differences (rows, blocks).
        tie: The unit of each line.
        response: The response to radiance. It broadcasts to (rows, blocks).
        cosines: The functions along the scan (blocks, orders), which multiply the response.

    Returns:
        The fall of chi-square in each row (rows,).
    """
    unit = tie.unit[1:-1] - NOBODY  # unit 0 holds the lines that belong to nobody
    members = _members(unit, tie.units + 1)
    weighted = blocks.weight * response
    score = (members @ (weighted * blocks.mean)) @ cosines
    gram = cosines.T * (members @ (weighted * response))[:, None] @ cosines
    coefficients = np.matvec(np.linalg.pinv(gram, hermitian=True), score)
    coefficients[0] = 0
    fitted = (coefficients @ cosines.T).astype(np.float32)[unit] * response
    return np.vecdot(blocks.weight * fitted, 2 * blocks.mean - fitted)


def passes_vuong_test(surplus: np.ndarray) -> bool:
    """Test whether one model fits better than another (Vuong's test).

    Args:
        surplus: Each row's log-likelihood ratio of the two (rows,), or a multiple of it.

    Returns:
        Whether the sum exceeds ``LIKELY`` standard errors.
    """
    return bool(surplus.sum() > LIKELY * np.sqrt(LINES_SHARED_BY * len(surplus) * surplus.var()))


def gain_share(blocks: Blocks, brightness: np.ndarray, brightest: float = 1.0) -> float:
    """Find how far the stripes grow with the radiance: 0 for offsets, and 1 for gains.

    Each row of blocks is a random multiple of 1 - s + s * brightness. The share s is chosen by
    maximum likelihood, together with the variance S of those multiples. For a row with the
    information I and the squared score z**2, twice the log-likelihood is

        z**2 * S * I / (1 + S * I) - log(1 + S * I).

    Offsets are kept unless the rows agree that another share is likelier. A share between 0 and 1
    is a compromise for where the two look alike. It would carry the stripes of the dark into the
    light, and so is not tried where the ``brightest`` pixels are far above the usual brightness.

    Args:
        blocks: Second differences or steps (rows, blocks).
        brightness: The radiance of each block, over the image's rms radiance.
        brightest: The highest radiance, on the same scale.

    Returns:
        The share s: 0, 0.5 or 1.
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
    return shares[np.argmax([surplus.sum() * passes_vuong_test(surplus) for surplus in surpluses])]


def slow_noise(residual: Blocks) -> float:
    """Measure the residual power at low frequencies across the scan, relative to the weights.

    That decides how broad a stripe can be told from scene variability. Sensor noise, and tilted
    lines that pass between the cells, scatter the differences a great deal, but mostly at high
    frequencies.

    Args:
        residual: The residual of a fit (rows, blocks). Each row's mean is left out.

    Returns:
        The factor on the variance 1 / weight, from ``_LEAST_SLOW_NOISE`` to ``_MOST_SLOW_NOISE``.
    """
    root = np.sqrt(residual.weight)
    score = residual.mean * root
    unfitted_stripes = ratio(np.vecdot(score, root), residual.line_weight)
    score -= root * unfitted_stripes[:, None]
    power = _slow_power(score).sum() / max(residual.count.sum(), 1)
    return float(np.clip(power, _LEAST_SLOW_NOISE, _MOST_SLOW_NOISE))


def local_slow_noise(residual: Blocks) -> np.ndarray:
    """Measure the low-frequency residual power around each block, including the rows' means.

    It is large where the scene curves across the scan all along the lines, as at a terminator. The
    weights miss that, because nothing changes along the scan.

    Args:
        residual: The residual of a fit (rows, blocks).

    Returns:
        The factor (rows, blocks) on the variance 1 / weight.
    """
    power = _slow_power(residual.mean * np.sqrt(residual.weight))
    known = ndimage.uniform_filter((residual.weight > 0).astype(power.dtype), _SLOW_WINDOW)
    return ndimage.uniform_filter(power, _SLOW_WINDOW) / np.maximum(known, _LEAST_COVERAGE)


def _slow_power(score: np.ndarray) -> np.ndarray:
    """Smooth normalised residuals (rows, blocks) across the scan, and square them."""
    running_mean = np.full(_SLOW_LINES, 1 / _SLOW_LINES)
    slow = ndimage.correlate1d(score, np.convolve(running_mean, running_mean), axis=0)
    white_loss = 3 * _SLOW_LINES / 2  # by which two running means lower the power of white noise
    return _SLOW_CAUTION * white_loss * slow**2


class StripeSigmas(NamedTuple):
    """The standard deviations (rows, 1) that stripes have: of a line's median, and about it."""

    level: np.ndarray
    drift: np.ndarray

    @classmethod
    def of(cls, blocks: Blocks, at_seam: np.ndarray, brightness: np.ndarray) -> "StripeSigmas":
        """Measure them robustly, as offsets and as gains, and give each row the larger.

        Args:
            blocks: The differences.
            at_seam: The rows that join two scans. They are judged among themselves.
            brightness: The size of each row's radiance, in any unit.

        Returns:
            The standard deviations for each row, in the unit of the differences.
        """
        median = blocks.quartiles.median
        deviation = (blocks.mean - median[:, None]) * (blocks.weight > 0)
        level, drift = np.zeros((2, len(median), 1), np.float32)
        for rows in (at_seam, ~at_seam):
            as_gains = _sigma_of_good_lines(ratio(median, brightness)[rows]) * brightness[rows]
            level[rows, 0] = np.maximum(_sigma_of_good_lines(median[rows]), as_gains)
            drift[rows] = robust_sigma(deviation[rows])
        return cls(level, drift)

    def of_rows(self, rows: np.ndarray) -> "StripeSigmas":
        """Take some rows.

        Args:
            rows: Their indices, or a mask.

        Returns:
            The standard deviations of those rows.
        """
        return StripeSigmas(self.level[rows], self.drift[rows])


def _sigma_of_good_lines(differences: np.ndarray) -> float:
    """Estimate a standard deviation that a quarter of bad lines cannot move far.

    They spoil over half of the differences. So the median is taken without those that a low
    quantile shows to be far off.
    """
    sizes = np.abs(differences[differences != 0])
    if not sizes.size:
        return 0.0
    rough = quantiles(sizes, [_UNSPOILT])[0] / special.ndtri((1 + _UNSPOILT) / 2)
    return robust_sigma(sizes[sizes < _SPOILT * rough])


def inlier_blocks(blocks: Blocks, at_seam: np.ndarray, brightness: np.ndarray) -> np.ndarray:
    """Mark the blocks that stripes and noise can explain.

    A line is expected at its median, unless that is beyond the strongest stripes. A block may
    deviate from there by its noise, and by as much as lines usually drift.

    The differences are tested as they are, and smoothed across the scan, because features of the
    scene are wider than a line. The neighbours of an outlier are dropped with it.

    Args:
        blocks: The second differences (rows, blocks).
        at_seam: The rows that join two scans (rows,). They are judged among themselves.
        brightness: The size of each row's radiance (rows,), in any unit.

    Returns:
        A mask (rows, blocks) that is false for outliers.
    """
    smooth = ndimage.correlate1d(blocks.mean, [0.5, 1, 0.5], axis=0, mode="constant")
    usual = StripeSigmas.of(blocks, at_seam, brightness)
    beyond = np.abs(blocks.quartiles.median[:, None]) - _FAR_OFF * usual.level
    is_far_off = np.maximum(beyond, 0) ** 2 * blocks.weight > SIGNIFICANT**2

    blocks = Blocks(smooth, blocks.weight, blocks.columns)
    usual = StripeSigmas.of(blocks, ndimage.binary_dilation(at_seam), brightness)
    median = blocks.quartiles.median[:, None]
    expected = np.clip(median, -_BROADLY_OFF * usual.level, _BROADLY_OFF * usual.level)
    weight = blocks.weight / (1 + (_LEEWAY * usual.drift) ** 2 * blocks.weight)
    stray = three_cells(is_far_off | ((blocks.mean - expected) ** 2 * weight > SIGNIFICANT**2))
    stray |= _trails(Blocks(blocks.mean, weight, blocks.columns))
    return ~ndimage.maximum_filter1d(stray, 3, axis=0)


def _trails(blocks: Blocks) -> np.ndarray:
    """Mark one faint but significant stretch in each otherwise quiet line, such as a contrail.

    This is a scan statistic. A window with the weight w and the mean m differs from the rest of its
    line, w' and m', by

        z**2 = (m - m')**2 * w * w' / (w + w').

    The line is otherwise quiet if that is over half of its sum of squares.
    """
    if len(blocks.columns) < 2:
        return np.zeros(blocks.mean.shape, bool)
    longest = 2 * _SCENE_CORRELATION_LENGTH / np.median(np.diff(blocks.columns))
    window = int(min(_TRAIL_SHARE * typical(blocks.count), longest)) | 1
    total = blocks.line_weight[:, None]
    centred = blocks.mean - ratio(np.vecdot(blocks.weight, blocks.mean)[:, None], total)
    weighted = blocks.weight * centred
    inside, score = (
        ndimage.correlate1d(values, np.ones(window), axis=1, mode="constant")
        for values in (blocks.weight, weighted)
    )
    squares = ratio(score**2 * total, inside * (total - inside))
    by_chance = bonferroni_threshold(typical(blocks.count), LIKELY) * MAD_TO_SIGMA
    least = np.maximum(by_chance**2 * typical(squares), np.vecdot(weighted, centred) / 2)
    is_trail = (squares == squares.max(axis=1, keepdims=True)) & (squares > least[:, None])
    return ndimage.maximum_filter1d(is_trail, window, axis=1)
