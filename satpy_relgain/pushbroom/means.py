"""From the sums to each detector's mean log spectrum, and to the scene variability in it."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.fft import dct

from satpy_relgain.core.numerics import (
    MAD_TO_SIGMA,
    ROUNDING,
    SIGNIFICANT,
    ratio,
)
from satpy_relgain.pushbroom.sums import RUNNING_REACH, PushbroomSums, interpolated

_AROUND = 7, 5  # detectors and bands, whose median stands for an element; three bad ones may touch
_FAR_OFF = 10.0  # robust standard deviations; the gains of sound elements reach about 6
_LEAST_FAULT = 0.03  # of the signal; a smaller one spoils no neighbour, and is fitted as a gain
_GROSS_FAULT = 0.33  # in the logarithm; no sound element is so far off, so less evidence will do
_HIGHEST_STEP = 0.04  # in the median band; calibrated detectors and cameras differ by less
_RIDGE = 1e-5  # of a band's variance, so that fewer samples than bands will do
_MENDING_PASSES = 3  # one first guess, then two refinements, as adjacent bad elements interact
_WEAKEST = 0.2  # of the usual signal, or its inverse; beyond it an element counts as dead
_PECULIAR = 7.0  # robust standard deviations; steps between working detectors have long tails


@dataclass(frozen=True)
class Means:
    """What the detectors saw, as logarithms. Arrays are (detector, band) unless it says otherwise.

    Attributes:
        log: The mean spectra. Bad elements have those of their neighbours.
        scene_samples: Samples of the scene variability: the cosine coefficients of orders 1 and up
            along the track, by (order, detector, band). They hold as much of the scene and the
            noise as ``log``, and nothing of the instrument.
        covariance: The covariance (band, band) of single spectra along the track, in any unit.
        dead: The elements that have no signal, or a constant one.
        far_off: The log gain of weak and hot elements, and zero for all others.
    """

    log: np.ndarray
    scene_samples: np.ndarray
    covariance: np.ndarray
    dead: np.ndarray
    far_off: np.ndarray

    @classmethod
    def of(cls, sums: PushbroomSums, detectors: np.ndarray, bands: np.ndarray) -> "Means":
        """Compute the mean log spectra, and replace dead elements and outliers.

        Args:
            sums: The sums of one or more scenes.
            detectors: A mask of the detectors to use, over ``sums.detectors``.
            bands: The indices of the bands to use.

        Returns:
            The means of those detectors and bands.
        """
        channels = np.append(bands, -1)
        total = sums.total[:, :, detectors][..., channels]
        mean, contrasts = _mean_and_contrasts(sums.weight[:, :, detectors], total)
        shape = mean[:, :-1]
        dead = (sums.changes[detectors][:, bands] == 0) | (shape <= 0)
        shape = np.where(dead, 1, shape)
        log = np.log(shape) + mean[:, -1:]
        scene_samples = contrasts[..., :-1] / shape + contrasts[..., -1:]

        orders = np.concatenate([log[None], scene_samples])
        bad = dead | _outliers(_imputed(orders, dead))
        mended = _imputed(orders, bad)
        # On a slope across the track, a bad element also makes its neighbours look like outliers.
        bad &= dead | (np.abs(log - mended[0]) > _LEAST_FAULT)
        mended = _imputed(orders, bad)
        far_off = (log - mended[0]) * bad
        dead |= np.abs(far_off) > -np.log(_WEAKEST)

        usual = ratio(np.sum(shape * ~dead, axis=0), np.sum(~dead, axis=0))
        # The Jacobian of the log spectrum, by the shape in each band and by the log brightness.
        ones = np.ones(len(usual))
        to_log = np.column_stack([np.diag(ratio(ones, usual)), ones])
        covariance = to_log @ sums.products[np.ix_(channels, channels)] @ to_log.T
        return cls(mended[0], mended[1:], covariance, dead, far_off * ~dead)

    @property
    def lasting_scene_edges(self) -> np.ndarray:
        """The sum (detector, band) of the steps that are too high to be the instrument's.

        A river or a shore may run along the whole track, so that no detector sees it change.
        """
        steps = np.diff(self.log, axis=0, prepend=self.log[:1])
        height = np.median(np.abs(steps), axis=1)
        is_edge = height > max(_HIGHEST_STEP, SIGNIFICANT * np.median(height))
        changes = np.median(np.abs(np.diff(self.scene_samples, axis=1, prepend=0)), axis=2)
        # An edge that changes along the track is already counted as scene variability.
        is_edge &= height > SIGNIFICANT * np.sqrt(np.mean(changes**2, axis=0))
        if not is_edge.any():
            return np.zeros_like(steps)
        is_edge = ndimage.binary_dilation(is_edge, iterations=RUNNING_REACH)
        # Keep the principal components that are peculiar to the edges; the rest is instrumental.
        colours = np.linalg.svd(steps[is_edge], full_matrices=False).Vh
        amounts = steps @ colours.T
        usual = MAD_TO_SIGMA * np.median(np.abs(amounts), axis=0)
        is_own = np.abs(amounts[is_edge]).max(axis=0) > _PECULIAR * usual
        return np.cumsum(amounts * is_edge[:, None] * is_own @ colours, axis=0)

    @property
    def unevenness(self) -> np.ndarray:
        """Each band's variance from one detector to the next, beyond twice that of the scene."""
        of_means = np.mean(_both_ways(self.log) ** 2, axis=0)
        of_scene = np.mean(_both_ways(self.scene_samples) ** 2, axis=(0, 1))
        return np.maximum(of_means - 2 * of_scene, 0) + ROUNDING**2


def _both_ways(log: np.ndarray) -> np.ndarray:
    """Give the steps between detectors (..., detector, band), less their mean over a few bands."""
    steps = np.diff(log, axis=-2)
    return steps - ndimage.uniform_filter1d(steps, _AROUND[1], axis=-1)


def _mean_and_contrasts(weight: np.ndarray, total: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the mean (detector, channel) and its cosines along the track, with both scales added.

    A detector that appears in few strips gets the running mean alone. Its own share of the scene
    could not be measured.
    """
    used = weight[0].any(axis=1)
    weight, total, strips = weight[:, used], total[:, used], int(np.count_nonzero(used))
    is_covered = np.count_nonzero(weight, axis=1) > strips / 2
    is_covered[0] = True
    per_weight = ratio(is_covered.astype(float), weight.sum(axis=1))[..., None]
    mean = total.sum(axis=1, dtype=float) * per_weight
    deviation = sum(
        (total[scale] - weight[scale, ..., None] * mean[scale]) * per_weight[scale]
        for scale in range(len(total))
    )
    # The faster half of the cosines shows less of a smooth scene than the mean has.
    cosines = np.sqrt(strips) * dct(np.eye(strips), axis=0, norm="ortho")[1 : strips // 2 + 1]
    return mean.sum(axis=0), np.tensordot(cosines, deviation, 1)


def _imputed(values: np.ndarray, bad: np.ndarray) -> np.ndarray:
    """Impute the ``bad`` elements (detector, band) of values (order, detector, band).

    Each is interpolated across the track, plus the deviation that its detector's other bands
    predict: the conditional mean of a normal distribution, with the sample covariance of all
    detectors' deviations.
    """
    (rows,) = np.nonzero(bad.any(axis=1))
    if not len(rows):
        return values
    mended = interpolated(values.swapaxes(1, 2), bad.T).swapaxes(1, 2)
    for turn in range(_MENDING_PASSES):
        distance = ndimage.correlate1d(mended, [-0.5, 1, -0.5], axis=1, mode="mirror")
        if not turn:  # a first guess, from the next bands
            mended[:, rows] += interpolated(distance[:, rows], bad[rows]) - distance[:, rows]
            continue
        samples = distance.reshape(-1, bad.shape[1])
        covariance = samples.T @ samples
        precision = np.linalg.inv(covariance + np.diag(_RIDGE * np.diag(covariance) + ROUNDING))
        for row in rows:
            own = bad[row]
            pull = distance[:, row] @ precision[:, own]
            mended[:, row, own] -= np.linalg.solve(precision[np.ix_(own, own)], pull.T).T
    return mended


def _outliers(orders: np.ndarray) -> np.ndarray:
    """Mark the elements whose mean, the first of the ``orders``, is far from the local median.

    The distance must also be significant against the element's scatter along the track, and against
    its detector's other bands. That rules out a narrow river, which changes all bands.
    """
    (detectors, bands), log, scene_samples = _AROUND, orders[0], orders[1:]
    distance = log - ndimage.median_filter(log, (detectors, 1), mode="mirror")
    of_detector = np.median(np.abs(distance), axis=1, keepdims=True)
    distance -= ndimage.median_filter(distance, (1, bands), mode="mirror")
    usual = MAD_TO_SIGMA * np.median(np.abs(_both_ways(log)), axis=0) / np.sqrt(2)
    rough = scene_samples - ndimage.uniform_filter1d(scene_samples, detectors, axis=1)
    rough -= ndimage.uniform_filter1d(rough, bands, axis=2)
    scatter = np.maximum(usual, np.sqrt(np.mean(rough**2, axis=0)))
    scatter = np.maximum(scatter, of_detector)
    is_gross = np.abs(distance) > np.maximum(SIGNIFICANT * scatter, _GROSS_FAULT)
    return is_gross | (np.abs(distance) > np.maximum(_FAR_OFF * scatter, _LEAST_FAULT))
