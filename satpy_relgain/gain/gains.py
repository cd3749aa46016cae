"""The solution of a fit."""

from dataclasses import dataclass, field, replace

import numpy as np

from satpy_relgain.core.checks import Checks, Reason
from satpy_relgain.gain.curves import curve, fine_distances

_MINOR = 0.2  # of the stripes
_FINE_BLUR = 1 / 8  # of the second difference: that of the bins, and of straight lines between them


@dataclass(frozen=True)
class Gains:
    """Each detector's response, relative to the mean of all: ``observed = gain * true + offset``.

    Attributes:
        detectors: Detector numbers, sorted.
        gain: Relative gain; one for a dead detector.
        sigma: Its standard error.
        offset: Offset in the units of radiance; zero unless the data bear it out.
        offset_sigma: Its standard error.
        dead: Detectors that gave no usable data.
        noisy: Detectors with far more noise than the others.
        checks: The checks of IV.D.
        reason: Why the data are left as they are; None if they are corrected.
        pivot: The radiance at which the gains were measured best; zero if it is not known.
        offset_share: How far the stripes are offsets, from 0 to 1. It parts the next two.
        alternation: For a rectified image, what even swaths have more, and odd ones less.
        fine: For a rectified image, relative detail within the bins, by (part, detector).
    """

    detectors: np.ndarray
    gain: np.ndarray
    sigma: np.ndarray
    offset: np.ndarray
    offset_sigma: np.ndarray
    dead: np.ndarray
    noisy: np.ndarray
    checks: Checks = field(default_factory=Checks)
    reason: Reason | None = None
    pivot: float = 0.0
    offset_share: float = 0.0
    alternation: np.ndarray | None = None
    fine: np.ndarray | None = None

    @classmethod
    def unity(cls, detectors: np.ndarray, reason: Reason, residual: float = np.nan) -> "Gains":
        """Make gains that change nothing."""
        count = len(detectors)
        return cls(
            detectors=detectors,
            gain=np.ones(count),
            sigma=np.full(count, np.nan),
            offset=np.zeros(count),
            offset_sigma=np.full(count, np.nan),
            dead=np.zeros(count, bool),
            noisy=np.zeros(count, bool),
            checks=Checks(residual),
            reason=reason,
        )

    @property
    def level(self) -> np.ndarray:
        """The response at the pivot: the gain that stands for gain and offset together."""
        return self.gain + self.offset / self.pivot if self.pivot else self.gain

    @property
    def nature(self) -> str:
        """Whether the stripes are "gains", "offsets", "gains and offsets" or "none"."""
        if self.reason:
            return "none"
        if not self.offset.any():
            return "gains"
        mostly_offsets = np.std(self.gain) < _MINOR * np.std(self.level)
        return "offsets" if mostly_offsets else "gains and offsets"

    def without_offsets(self) -> "Gains":
        """Turn the offsets into gains, which need no units."""
        return replace(self, gain=self.level, offset=0 * self.offset, offset_share=0.0)

    def detail(self, distance: np.ndarray) -> np.ndarray:
        """Give the alternation and fine detail at some distances, for even and for odd swaths."""
        detail = np.zeros((2, len(distance)))
        if self.alternation is not None:
            alternation = curve(self.detectors, self.alternation, distance)
            detail += [alternation, -alternation]
        if self.fine is not None:
            means = self.fine.T.ravel()
            central = means - _FINE_BLUR * np.pad(np.diff(means, 2), 1)
            detail += np.interp(distance, fine_distances(self.detectors), central, 0, 0)
        return detail

    def swath_levels(self, distance: np.ndarray) -> np.ndarray:
        """Give the level, less one, at some distances, for even and for odd swaths."""
        return curve(self.detectors, self.level - 1, distance) + self.detail(distance)
