"""What distant parts of a scan line say of each other.

A stripe runs the length of its line, and weather does not. So the part of a block's bend that
blocks far from it predict is stripe, and each block serves as held-out data for the others.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.optimize import nnls

from satpy_relgain.bends import STRIPE_GAIN, Blocks, nine_lines
from satpy_relgain.numerics import ratio, typical, typical_size

WEATHER_REACH = 96  # pixels along the scan, beyond which the bends of weather are unrelated
SCENERY_SHARE = 1 / 3  # of a line's length: a shore or a contrail may follow a line for less
FEWEST_LINES = 48
_SIGNIFICANT = 4.0  # standard errors
_SHARED_BY = 2.35  # neighbouring bends that count as one, because they are made of the same cells
_ROUGH = -0.1  # correlation of neighbouring bends; stripes give -0.5 to -0.8, and scenery near 1
_SCORE_CLIP, _VOTE_CLIP = 3.0, 8.0  # times their typical size
_MOST_ITERATIONS = 1000
_GAIN_SHARES = (0.0, 0.5, 1.0)
_GAIN_MARGIN = 1.005  # of the explained power; offsets win a tie
_SMOOTHING = 5  # lines
_SLOW_LINES = 6
_WHITE_LOSS = 1.5 * _SLOW_LINES  # by which two running means lower the power of white noise
_CAUTION = 2.0  # the weather of neighbouring blocks is related, so they average out less
_SLOW_NOISE_RANGE = 0.02, 2.0


def distant_pairs(blocks: Blocks) -> np.ndarray:
    """Mark the pairs (blocks, blocks) that no weather and no level edge joins."""
    used = blocks.columns[blocks.weight.any(axis=0)]
    length = np.ptp(used) + np.diff(blocks.columns).mean() if len(used) else 0
    apart = np.abs(blocks.columns[:, None] - blocks.columns)
    return apart > max(SCENERY_SHARE * length, WEATHER_REACH)


def testable_lines(blocks: Blocks) -> np.ndarray:
    """Mark the lines that have usable blocks far apart."""
    usable = (blocks.weight > 0).astype(np.float32)
    return np.vecdot(usable @ distant_pairs(blocks), usable) > 0


def stripes_show(blocks: Blocks) -> bool:
    """Test whether distant blocks agree, in many lines, on a pattern that is rough across the scan.

    With z = mean * sqrt(weight), differenced across the scan once more, line r casts the vote

        t[r] = sum of z[r, i] * z[r, j] over the distant pairs.

    Scores and votes are clipped, so that no few lines decide. Without stripes,
    sum(t) / sqrt(n * sum(t**2)) is standard normal, if n neighbouring lines count as one.
    """
    score = np.diff(blocks.mean * np.sqrt(blocks.weight), axis=0)
    score = _clipped(score, _SCORE_CLIP)
    predicted = score @ distant_pairs(blocks).astype(np.float32)
    votes = np.vecdot(predicted, score).astype(float)
    with_the_next = np.vecdot(predicted[1:], score[:-1]).sum()
    is_rough = with_the_next < _ROUGH * votes.sum()
    votes = _clipped(votes, _VOTE_CLIP)
    sigma = np.sqrt(_SHARED_BY * votes @ votes)
    return bool(is_rough and votes.sum() > _SIGNIFICANT * sigma)


def _clipped(values: np.ndarray, typical_sizes: float) -> np.ndarray:
    limit = typical_sizes * typical_size(values)
    return np.clip(values, -limit, limit)


def cosine_variances(blocks: Blocks, cosines: np.ndarray) -> np.ndarray:
    """Find the variance S[k] that the stripes have in each cosine along the scan.

    For blocks i and j beyond the weather's reach, the mean over the lines of bend[i] * bend[j] is

        6 * sum over k of S[k] * cosine[k, i] * cosine[k, j].

    This is solved by least squares, with S never negative and never rising with k.

    Examples:
        Lines whose bends are ±6 all along them have stripes of the variance 6.

        >>> bends = np.repeat([[6.0], [-6.0]], 4, axis=1)
        >>> blocks = Blocks(bends, np.ones((2, 4)), columns=100.0 * np.arange(4))
        >>> cosine_variances(blocks, np.ones((4, 1))).round(9)
        array([6.])
    """
    root = np.sqrt(blocks.weight).astype(float)
    score = root * blocks.mean
    usable = (root > 0).astype(float)
    lines = usable.T @ usable
    beyond_weather = blocks.columns - blocks.columns[:, None] > WEATHER_REACH
    i, j = np.nonzero(beyond_weather & (lines > 0))
    if not len(i):
        return np.zeros(cosines.shape[1])
    scatter = np.sqrt(lines[i, j])
    measured = (score.T @ score)[i, j] / scatter
    weight = (root.T @ root)[i, j] / scatter
    design = cosines[i] * cosines[j] * weight[:, None]
    # The unknowns are the drops from each variance to the next.
    drops, _ = nnls(np.cumsum(design, axis=1), measured, maxiter=_MOST_ITERATIONS)
    return np.cumsum(drops[::-1])[::-1] / STRIPE_GAIN


def shared_rms(blocks: Blocks) -> float:
    """Measure the rms of the stripes that whole lines have."""
    level = np.ones((len(blocks.columns), 1))
    return float(np.sqrt(cosine_variances(blocks, level)[0]))


def gain_share(blocks: Blocks, brightness: np.ndarray) -> float:
    """Find how far the stripes grow with the radiance: 0 for offsets, and 1 for gains.

    Each line's bends are fitted with a multiple of 1 - s + s * brightness, and the share s that
    explains most is chosen.
    """
    wander = typical((blocks.mean - blocks.quartiles.median[:, None]) ** 2)
    weight = blocks.weight / (1 + wander * blocks.weight)
    explained = []
    for share in _GAIN_SHARES:
        shape = 1 - share + share * brightness
        weighted = weight * shape
        power = ratio(np.vecdot(weighted, blocks.mean) ** 2, np.vecdot(weighted, shape))
        explained.append(power.sum(dtype=float) / (_GAIN_MARGIN if share else 1))
    return _GAIN_SHARES[int(np.argmax(explained))]


def slow_noise(blocks: Blocks, fitted: np.ndarray) -> float:
    """Measure the slow power of what the ``fitted`` bends leave, relative to what the weights say.

    That decides how broad a stripe can be told from weather. Sensor noise, and tilted lines that
    pass between the cells, scatter the bends a great deal, but hardly at the slow end.
    """
    root = np.sqrt(blocks.weight)
    score = (blocks.mean - fitted) * root
    unfitted_stripes = ratio(np.vecdot(score, root), blocks.line_weight)
    score -= root * unfitted_stripes[:, None]
    slow = _smoothed(score, _SLOW_LINES)
    power = _WHITE_LOSS * np.sum(slow**2) / max(blocks.count.sum(), 1)
    return float(np.clip(_CAUTION * power, *_SLOW_NOISE_RANGE))


def level_scenery(blocks: Blocks, variance: float) -> np.ndarray:
    """Measure, as a variance for each line, the smooth structure that follows whole lines.

    Two running means over n lines leave stripes of the given variance 6 / n**4 of it in their
    bends. What the lines' medians hold far beyond that is scenery, such as waves or the limb,
    which no comparison along the scan reveals.
    """
    smooth = _smoothed(blocks.quartiles.median.astype(float), _SMOOTHING)
    power = nine_lines(smooth**2) / 9
    by_chance = STRIPE_GAIN * variance / _SMOOTHING**4 if variance else _SMOOTHING * typical(power)
    noise = ratio(1.0, blocks.line_weight.astype(float))
    return _SMOOTHING * np.maximum(power - _SIGNIFICANT * (by_chance + noise), 0)


def _smoothed(values: np.ndarray, lines: int) -> np.ndarray:
    """Take two running means across the scan."""
    return uniform_filter1d(uniform_filter1d(values, lines, axis=0), lines, axis=0)
