"""Separate instrument from scene with a Wiener filter, in each octave of cosines across the track.

For each cosine, the detectors' mean log spectra are

    means = scene + instrument,    estimate = S inverse(S + N) means

N is the scene's covariance between the bands. It is measured along the track, where one detector
sees it all, and is large in a few directions and tiny in the rest. S is a sum of ``Priors``, whose
variance components are found by maximum likelihood. It is zero unless a likelihood-ratio test finds
it significant. A direction is a combination of bands: one row of ``Separation.rotation``.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.fft import dct, idct

from satpy_relgain.core.numerics import ROUNDING_SINGLE, ratio
from satpy_relgain.pushbroom.components import first_guess, likeliest
from satpy_relgain.pushbroom.means import Means
from satpy_relgain.pushbroom.priors import Priors
from satpy_relgain.pushbroom.response import Response

_PLAIN = 30.0  # log-likelihood ratio, over all octaves, that counts as significant
_PROBABLE = 5.0  # the same for one octave, once the overall test has passed
_OF_SINGLE_SPECTRA = 0.1  # their share in the directions; the rest comes from means over strips
_FEWEST_ORDERS = 3  # along the track; beyond them only those as slow as the octave count
_ENOUGH_SAMPLES = 60  # of a direction's variance; with fewer, the directions beside it help
_LAST_EDGE = 0.75  # of the cosines; a later edge would leave a sliver of an octave
_VIEW_ANGLE = 0.1  # rms change of the log radiance in the first cosine; it falls with the cube
# Times the scene's variance. Real ground is alike along and across the track only to such a factor.
_LEAST_CONTRAST, _PLAIN_CONTRAST = 4.0, 8.0
# The share of the detection limit that is added to the variance of a part that was found. With
# shifts injected into real ground, a share of 0 makes the stated errors up to 1.8 times too small,
# and a share of 1 makes them 2.4 times too large.
_BESIDE_FOUND = 0.4


class Split(NamedTuple):
    """A model of some samples (sample, direction) as the scene plus the instrument.

    Attributes:
        variance: The variance component of each of the instrument's priors, (kind,).
        inverse: The inverse of the covariance S + N, (direction, direction).
        evidence: The log-likelihood ratio against the scene alone.
        contrast: The instrument's variance over the scene's, in the directions where it shows best.
    """

    variance: np.ndarray
    inverse: np.ndarray
    evidence: float = 0.0
    contrast: float = 0.0


def differ_significantly(splits: Sequence[Split]) -> bool:
    """Test whether the detectors differ significantly (likelihood-ratio test).

    Args:
        splits: The models of the octaves, and of any patterns.

    Returns:
        Whether the log-likelihood ratios of those with a high contrast add up to over ``_PLAIN``.
    """
    return sum(split.evidence for split in splits if split.contrast > _PLAIN_CONTRAST) > _PLAIN


@dataclass(frozen=True)
class Separation:
    """The data and the model of a fit, rotated so that the scene's covariance is near diagonal.

    Attributes:
        means: The detectors' mean log spectra, and their scene variability.
        priors: The covariances of the instrument's errors.
        lines: The number of lines behind the means.
    """

    means: Means
    priors: Priors
    lines: float

    @cached_property
    def rotation(self) -> np.ndarray:
        """The matrix (direction, band) of a minimum noise fraction transform."""
        of_strips = self.means.scene_samples.reshape(-1, self.means.scene_samples.shape[2])
        covariance = of_strips.T @ of_strips
        scale = ratio(np.trace(covariance), np.trace(self.means.covariance))
        covariance += _OF_SINGLE_SPECTRA * scale * self.means.covariance
        covariance += ROUNDING_SINGLE**2 * max(np.trace(covariance), 1) * np.eye(len(covariance))
        noise = np.diag(np.linalg.inv(covariance)) ** -0.5
        return np.linalg.eigh(covariance / np.outer(noise, noise)).eigenvectors.T / noise

    @cached_property
    def instrument(self) -> np.ndarray:
        """The priors (kind, direction, direction)."""
        return self.rotation @ self.priors.covariances @ self.rotation.T

    @cached_property
    def rounding(self) -> np.ndarray:
        """The variance of each direction that single precision leaves."""
        return ROUNDING_SINGLE**2 * np.sum(self.rotation**2, axis=1)

    @cached_property
    def octaves(self) -> list[slice]:
        """The cosines of each octave, from the finest. The mean of all detectors is in none."""
        count = len(self.means.log)
        doubling = 2 ** np.arange(2, count.bit_length())
        edges = [1, *doubling[doubling < _LAST_EDGE * count].tolist(), count]
        return [slice(low, high) for low, high in pairwise(edges)][::-1]

    @cached_property
    def _scene_power(self) -> np.ndarray:
        """The scene's power by (order along the track, cosine across it, direction)."""
        return dct(self.means.scene_samples @ self.rotation.T, axis=1, norm="ortho") ** 2

    def transformed(self, log: np.ndarray) -> np.ndarray:
        """Turn log spectra (detector, band) into coefficients (cosine, direction)."""
        return dct(log @ self.rotation.T, axis=0, norm="ortho")

    def by_octave(self, log: np.ndarray) -> list[Split]:
        """Fit the variance components in each octave.

        Args:
            log: Log spectra (detector, band).

        Returns:
            One model for each of the ``octaves``, from the finest.
        """
        seen, splits = self.transformed(log), list[Split]()
        view_angle = self.rotation @ self.priors.view_angle @ self.rotation.T
        lasting = self.transformed(self.means.lasting_scene_edges)
        for cosines in self.octaves:
            scene = self.scene(cosines)
            view_variance = len(log) * (_VIEW_ANGLE / cosines.start**3) ** 2
            noise = np.diag(scene) + view_variance * view_angle
            own = lasting[cosines]
            noise += _LEAST_CONTRAST * own.T @ own / len(own)
            # What is smooth both over the bands and across the track is scene variability.
            most = np.where(self.priors.is_smooth, splits[0].variance, np.inf) if splits else np.inf
            splits.append(self.split(seen[cosines], noise, scene, most, ground=scene))
        return splits

    def split(
        self,
        samples: np.ndarray,
        noise: np.ndarray,
        scene: np.ndarray,
        most: np.ndarray | float,
        ground: np.ndarray,
    ) -> Split:
        """Estimate the instrument's variance components, and keep the significant ones.

        Args:
            samples: Coefficients (sample, direction).
            noise: Their covariance without the instrument, (direction, direction).
            scene: The variance of each direction, against which a prior's contrast is measured.
            most: The largest variance of each prior. Any excess counts as scene variability.
            ground: The ground's share in ``scene``. It may be far larger in the samples.

        Returns:
            The model. Priors of low contrast have zero variance, and all do if the likelihood-ratio
            test fails.
        """
        # What runs along the whole track, as a river may, is variability that the strips miss.
        large = ground**2 / ground.max()
        more_scene = np.array([np.diag(ground), np.diag(large)])
        start = np.append(first_guess(noise, self.instrument), [1, 1])
        fit = likeliest(samples, noise, np.concatenate([self.instrument, more_scene]), start)
        found = fit.variance[: len(self.instrument)]

        whitened = self.instrument / np.sqrt(np.outer(scene, scene))
        contrast = found * np.sum(whitened**2, axis=(1, 2)) / np.trace(whitened, axis1=1, axis2=2)
        variance = np.minimum(found, most) * (contrast > _LEAST_CONTRAST)
        if not variance.any():
            return Split(variance, fit.inverse)
        scene_covariance = noise + np.tensordot(found - variance, self.instrument, 1)
        alone = likeliest(samples, scene_covariance, more_scene, np.ones(len(more_scene)))
        evidence = fit.log_likelihood - alone.log_likelihood
        if evidence < _PROBABLE:
            return Split(np.zeros_like(variance), fit.inverse)
        return Split(variance, fit.inverse, evidence, float(contrast[variance > 0].max()))

    def scene(self, cosines: slice) -> np.ndarray:
        """Estimate the scene's variance in an octave, from its variability along the track.

        Args:
            cosines: The octave's cosine orders across the track.

        Returns:
            The variance (direction,). With few samples, it is raised to its smoothed value and
            doubled.
        """
        as_slow = cosines.stop * self.lines / len(self.means.log) / 2
        power = self._scene_power[: max(int(as_slow), _FEWEST_ORDERS), cosines]
        variance = power.mean(axis=(0, 1)) + self.rounding
        if power[..., 0].size >= _ENOUGH_SAMPLES:
            return variance
        return 2 * np.maximum(variance, np.exp(ndimage.gaussian_filter1d(np.log(variance), 2)))

    def response(self, log: np.ndarray, splits: Sequence[Split]) -> Response:
        """Apply the Wiener filter of each octave.

        Args:
            log: Log spectra (detector, band).
            splits: The model of each octave, from ``by_octave``.

        Returns:
            The instrument's shift, width and gain, each (detector, band).
        """
        seen, parts = self.transformed(log), np.zeros((len(Response._fields), *log.shape))
        for cosines, split in zip(self.octaves, splits, strict=True):
            if split.variance.any():
                weighted = seen[cosines] @ split.inverse @ self.rotation
                parts[:, cosines] = self.priors.response(split.variance, weighted)
        return Response(*idct(parts, axis=1, norm="ortho"))

    def uncertainty(self, splits: Sequence[Split]) -> Response:
        """Compute the posterior standard error of a response.

        A part that was not found may still be as large as the octave's detection limit, so its
        priors get that variance.

        Args:
            splits: The model of each octave, from ``by_octave``.

        Returns:
            The errors of shift, width and gain, each (band,), as an rms over the detectors.
        """
        total = np.zeros((len(Response._fields), len(self.rotation)))
        for cosines, split in zip(self.octaves, splits, strict=True):
            count = cosines.stop - cosines.start
            whitened = split.inverse @ self.instrument
            hidden = np.sqrt(2 / count / np.einsum("kij,kji->k", whitened, whitened))
            parts = np.array([part for part, _ in self.priors.kinds])
            hidden[np.isin(parts, parts[split.variance > 0])] *= _BESIDE_FOUND
            hidden[self.priors.is_smooth] = 0  # those count as scene variability
            covariance = np.linalg.inv(split.inverse) + np.tensordot(hidden, self.instrument, 1)
            precision = self.rotation.T @ np.linalg.solve(covariance, self.rotation)
            total += count * np.array(
                self.priors.posterior_variance(split.variance + hidden, precision)
            )
        return Response(*np.sqrt(total / len(self.means.log)))
