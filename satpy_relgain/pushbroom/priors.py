"""Prior covariances between the bands, of an instrument's errors and of a scene's view angle."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from satpy_relgain.core.numerics import ROUNDING
from satpy_relgain.pushbroom.response import TAPS, Response, Stencils
from satpy_relgain.srf.matrices import run_limits

_SMOOTH_REACHES = 3, 15, np.inf  # bands over which a gain may be alike
_BESIDE_A_LINE = 0.1  # of its variance, that the bands within a kernel's reach have at least
_LINE_WIDTH = 15  # bands; a wider dip in the spectrum belongs to the ground
# Contiguous bands. In fewer, a deeper line cannot be told from a shifted one, and bands without
# wavelengths may well lie far apart, as MERIS's 15 and OLCI's 21 do. Those get gains alone.
_RESOLVED = 24


def resolved(runs: np.ndarray) -> np.ndarray:
    """Mark the bands whose run is long enough to be resampled.

    Args:
        runs: The number of each band's contiguous run, (band,).

    Returns:
        A mask (band,). The other bands get gains alone.
    """
    first, last = run_limits(runs)
    return last - first + 1 >= _RESOLVED


@dataclass(frozen=True)
class Priors:
    """Covariances (band, band) of log spectra.

    Attributes:
        spectrum: The mean of all spectra.
        stencils: Its finite differences.
        is_resolved: The bands that may be shifted and widened.
        unevenness: How much each band's elements differ, as a variance in any unit.
    """

    spectrum: np.ndarray
    stencils: Stencils
    is_resolved: np.ndarray
    unevenness: np.ndarray

    @cached_property
    def effects(self) -> Response:
        """What one unit of each part of a response does to the log spectrum."""
        _, slope, curvature = self.stencils.applied(self.stencils.derivatives, self.spectrum)
        relative = self.is_resolved / self.spectrum
        return Response(slope * relative, curvature * relative / 2, np.ones(len(slope)))

    @cached_property
    def kinds(self) -> list[tuple[str, np.ndarray]]:
        """Each kind of error: the part of a response that it is, and its covariance in that part.

        A new kind of error is one more line here. The smooth gains come last.
        """
        count = len(self.spectrum)
        # A shift may drift with wavelength, but no term of that polynomial exceeds a lower one.
        drifts = np.polynomial.legendre.legvander(np.linspace(-1, 1, count), 2)
        sharpness = ndimage.convolve1d(np.log(self.spectrum), [1, -4, 6, -4, 1], mode="nearest")
        at_lines = ndimage.uniform_filter1d(sharpness**2, 3) + ROUNDING
        # Beside a line, a band that happens to show little must not pin the shift down.
        beside = ndimage.maximum_filter1d(self.unevenness, TAPS)
        uneven = self.unevenness + _BESIDE_A_LINE * beside * self.is_resolved
        kinds = [
            *(("shift", drifts[:, :terms] @ drifts[:, :terms].T) for terms in (1, 2, 3)),
            ("width", np.ones((count, count))),
            ("gain", np.diag(at_lines / at_lines.mean())),  # which undersampled bands leave
            ("gain", np.eye(count)),
            ("gain", np.diag(uneven / uneven.mean())),
            *(("gain", self._smooth(reach)) for reach in _SMOOTH_REACHES),
        ]
        return [kind for kind in kinds if np.abs(getattr(self.effects, kind[0])).max() > ROUNDING]

    @property
    def is_smooth(self) -> np.ndarray:
        """A mask of the kinds that are spectrally smooth gains, and so resemble the scene."""
        return np.arange(len(self.kinds)) >= len(self.kinds) - len(_SMOOTH_REACHES)

    @property
    def covariances(self) -> np.ndarray:
        """The covariance that each kind gives the log spectrum, by (kind, band, band)."""
        effects = [getattr(self.effects, part) for part, _ in self.kinds]
        return np.array([np.outer(e, e) * k for e, (_, k) in zip(effects, self.kinds, strict=True)])

    @property
    def view_angle(self) -> np.ndarray:
        """The covariance of a longer air path, which brightens smoothly and deepens the lines."""
        log = np.log(self.spectrum)
        depth = log - ndimage.gaussian_filter1d(ndimage.grey_closing(log, _LINE_WIDTH), 3)
        return self._smooth(_LINE_WIDTH) + np.outer(depth, depth) + np.diag(~self.is_resolved)

    def response(self, variance: np.ndarray, weighted: np.ndarray) -> Response:
        """Compute the Wiener estimate S u of each part of a response.

        Args:
            variance: The variance component of each kind, (kind,).
            weighted: u = inverse(C) y, (sample, band), for log spectra y with the covariance C.

        Returns:
            The shift, width and gain, each (sample, band).
        """
        parts = {part: np.zeros(weighted.shape) for part in Response._fields}
        for size, (part, covariance) in zip(variance, self.kinds, strict=True):
            if size:
                parts[part] += size * (weighted * getattr(self.effects, part)) @ covariance
        return Response(
            parts["shift"] * self.is_resolved, parts["width"] * self.is_resolved, parts["gain"]
        )

    def posterior_variance(self, variance: np.ndarray, precision: np.ndarray) -> Response:
        """Give each part's variance by band after the Wiener filter: S - S H inverse(C) H S.

        Args:
            variance: The variance component of each kind, (kind,).
            precision: The inverse of the covariance C of the log spectra, by (band, band).

        Returns:
            The variances of shift, width and gain, each (band,).
        """
        parts = []
        for name, effect in zip(Response._fields, self.effects, strict=True):
            prior = np.zeros_like(precision)
            for size, (part, covariance) in zip(variance, self.kinds, strict=True):
                prior += size * covariance if part == name else 0
            seen = prior * effect
            parts.append(np.maximum(np.diag(prior) - np.vecdot(seen @ precision, seen), 0))
        return Response(*parts)

    def effect(self, response: Response) -> np.ndarray:
        """Compute what a response does to the mean log spectrum, to first order.

        Args:
            response: The shift, width and gain, each (detector, band).

        Returns:
            The change of log radiance, (detector, band).
        """
        return np.sum(list(map(np.multiply, response, self.effects)), axis=0)

    def _smooth(self, reach: float) -> np.ndarray:
        band = np.arange(len(self.spectrum))
        return np.exp(-0.5 * ((band[:, None] - band) / reach) ** 2)
