"""Detail that the quarter-row bins of a rectified image cannot hold.

A tilted line crosses up to half a row within one cell, and bins blur the pattern further. That leaves a few percent
of the stripes, which matters once enough data have averaged the weather away. So single pixels are summed too, in
finer bins, and what they show beyond the solution of the cells is added where both halves of the swaths agree on it.
"""

import numpy as np
from scipy import fft, ndimage

from satpy_relgain.bends import flanks, typical
from satpy_relgain.gain.cells import cell_starts
from satpy_relgain.layout.seams import BINS_PER_ROW, Seams

PARTS = 4  # fine bins in each bin
CLASSES = 4  # of swaths, by their number: two halves for each scan direction
_PER_ROW = PARTS * BINS_PER_ROW
_FLOOR = 0.1  # of the typical variance
_COVERED = 0.05  # of the typical weight; the steps of bins that have less are damped
_MOST_NOISE = 0.15  # of the detail's power; with more, none of it is trusted
_FEWEST_ROWS = 8
_BAND = 0.2  # cycles a row, over which powers are averaged
_SIGNIFICANT = 3.5  # standard errors


def sum_fine(pixels: np.ndarray, seams: Seams, reach: int) -> np.ndarray:
    """Sum the weight and the weighted log step from each row to the next, by (sum, class, part, bin).

    A step counts at the distance of its middle. Its weight comes from other rows, so that it has no bias.
    """
    order = np.argsort(seams.heights)
    order = order[np.count_nonzero(pixels > 0, axis=1)[order] > 0]
    size = (2 * reach + 1) * PARTS
    if len(order) < 2:
        return np.zeros((2, CLASSES, PARTS, 2 * reach + 1))
    swath, distance = seams.located(order, cell_starts(seams.width, 1))
    with np.errstate(all="ignore"):
        step = np.log(pixels[order[1:]] / pixels[order[:-1]]).astype(np.float32, copy=False)
    place = ((distance[1:] - np.float32(0.5)) * _PER_ROW + np.float32(size / 2)).astype(np.intp)
    known = np.isfinite(step) & (swath[1:] == swath[:-1]) & (np.diff(seams.heights[order]) == 1)[:, None]
    known &= seams.placed.take(swath[1:] - seams.first, mode="clip")
    known &= (place > 0) & (place < size)
    step[~known] = 0
    count = flanks(known.view(np.uint8))
    variance = flanks(step * step) / np.maximum(count, 1)
    weight = (known & (count > 2)) / (variance + np.float32(_FLOOR * typical(variance) + 1e-12))
    slot = (place * known + (swath[1:] % CLASSES) * size).ravel()
    sums = [np.bincount(slot, values.ravel(), CLASSES * size) for values in (weight, weight * step)]
    return np.reshape(sums, (2, CLASSES, -1, PARTS)).swapaxes(2, 3)


def fine_distances(detectors: np.ndarray) -> np.ndarray:
    """Give the rows from the centre line to the middle of each fine bin, in order."""
    return ((detectors[:, None] + (np.arange(PARTS) + 0.5) / PARTS - 0.5) / BINS_PER_ROW).ravel()


def solve_fine(sums: np.ndarray, known_steps: np.ndarray) -> np.ndarray:
    """Find the log gain (part, bin) that the steps show beyond the ``known_steps`` (direction, fine bin).

    The steps that are left are added up row by row, and each frequency is kept by S / (S + N). The signal S is what
    two halves of the swaths share, in a band of frequencies. The noise N is what they do not.
    """
    weight, weighted = sums.swapaxes(2, 3).reshape(2, 2, 2, -1)  # by (half, direction, fine bin)
    left, weight = (weighted - weight * known_steps).sum(axis=1), weight.sum(axis=1)
    if np.count_nonzero(weight.all(axis=0)) < _FEWEST_ROWS * _PER_ROW:
        return np.zeros(sums.shape[2:])
    steps = left / np.maximum(weight, _COVERED * typical(weight.ravel()))
    first, second = fft.dct(_added_up(steps, weight.sum(axis=0)), norm="ortho")
    frequency = np.arange(len(first)) * _PER_ROW / (2 * len(first))
    both, apart = (first + second) / 2, (first - second) / 2
    width = int(_BAND / frequency[1])
    noise = _noise(apart, frequency, width)
    excess, trust = (ndimage.uniform_filter1d(values, width) for values in (both**2 / noise - 1, 1 / noise))
    signal = excess / trust * (excess > _SIGNIFICANT * 2 / np.sqrt(width))
    kept = signal / (signal + noise)
    if np.sum((apart * kept) ** 2) > _MOST_NOISE * np.sum((both * kept) ** 2):
        return np.zeros(sums.shape[2:])
    return fft.idct(both * kept, norm="ortho").reshape(-1, PARTS).T


def _noise(apart: np.ndarray, frequency: np.ndarray, width: int) -> np.ndarray:
    """Average the power by which the halves differ.

    Steps a row long see a frequency and its distance from a whole number alike. So slow weather comes back as
    narrow peaks at every whole number, and the noise is averaged over those, as well as over a band.
    """
    folded = np.rint(np.abs(frequency - np.rint(frequency)) / (2 * frequency[1])).astype(int)
    peaks = (np.bincount(folded, apart**2) / np.maximum(np.bincount(folded), 1))[folded] + 1e-30
    return peaks * np.maximum(ndimage.uniform_filter1d(apart**2 / peaks, width), 0.5)


def _added_up(steps: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Turn steps (halves, fine bins) into values. Bins a whole row apart form a chain, whose mean is taken as zero."""
    size = steps.shape[1]
    spare = 2 * _PER_ROW - size % _PER_ROW
    values = np.cumsum(np.pad(steps, ((0, 0), (_PER_ROW, spare))).reshape(2, -1, _PER_ROW), axis=1)
    weight = np.pad(weight, (_PER_ROW, spare)).reshape(-1, _PER_ROW)
    values -= (values * weight).sum(axis=1, keepdims=True) / np.maximum(weight.sum(axis=0), np.finfo(float).tiny)
    # The sum up to a step is the value half a row beyond its middle.
    return values.reshape(2, -1)[:, _PER_ROW // 2 : _PER_ROW // 2 + size]
