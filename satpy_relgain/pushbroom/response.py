"""Each detector's shift, change of width and gains, and the banded matrix that undoes them."""

from dataclasses import dataclass
from functools import cached_property
from math import factorial
from typing import NamedTuple

import numpy as np

from satpy_relgain.pushbroom.sums import interpolated
from satpy_relgain.srf.matrices import run_limits

TAPS = 5  # of a kernel; a parabola through three leaves twice the error at sharp lines
_MOST_SCALED = 3.0  # largest factor by which a dark band, and so its noise, enters a brighter one


class Response(NamedTuple):
    """How the detectors differ from their mean. Arrays are (detector, band).

    Attributes:
        shift: Of the band's centre, in channels.
        width: The change of the variance of its response function, in channels squared.
        gain: The logarithm of its gain.
    """

    shift: np.ndarray
    width: np.ndarray
    gain: np.ndarray

    def plus(self, other: "Response") -> "Response":
        """Add another response.

        Args:
            other: A response of the same shape.

        Returns:
            The sum, part by part.
        """
        return Response(*map(np.add, self, other))


@dataclass(frozen=True)
class Stencils:
    """Finite differences along the spectrum, which never cross from one of the ``runs`` to another.

    Each band has a window of ``taps`` bands, or as many as its run allows.

    Examples:
        >>> Stencils(np.zeros(3), 3).derivatives[:, 1].round(9) + 0
        array([[ 0. ,  1. ,  0. ],
               [-0.5,  0. ,  0.5],
               [ 1. , -2. ,  1. ]])
    """

    runs: np.ndarray
    taps: int

    @cached_property
    def start(self) -> np.ndarray:
        """The first input band of each band's window."""
        first, last = run_limits(self.runs)
        centred = np.arange(len(self.runs)) - self.taps // 2
        inside = np.clip(centred, first, np.maximum(last - self.taps + 1, first))
        return np.minimum(inside, len(self.runs) - self.taps)

    @cached_property
    def inputs(self) -> np.ndarray:
        """The input band of each (band, tap)."""
        return self.start[:, None] + np.arange(self.taps)

    @cached_property
    def derivatives(self) -> np.ndarray:
        """The weights (order, band, tap) of the value itself, and of its first two derivatives.

        They are those of the polynomial through the window. At a run's end the window is that of a
        parabola or a line, because higher orders would amplify the noise there.
        """
        first, last = run_limits(self.runs)
        weights = np.zeros((3, len(self.runs), self.taps))
        for band, inputs in enumerate(self.inputs):
            reach = max(min(band - first[band], last[band] - band), 1)
            used = (self.runs[inputs] == self.runs[band]) & (np.abs(inputs - band) <= reach)
            polynomial = np.linalg.inv(np.vander(inputs[used] - band, increasing=True))
            for order, coefficients in enumerate(polynomial[:3]):
                weights[order, band, used] = factorial(order) * coefficients
        weights[0] = self.inputs == np.arange(len(self.runs))[:, None]
        return weights

    def applied(self, kernels: np.ndarray, spectra: np.ndarray) -> np.ndarray:
        """Multiply spectra by banded matrices.

        Args:
            kernels: The matrices' rows (..., band, tap), on the bands ``inputs``.
            spectra: The spectra (..., band).

        Returns:
            The products (..., band), with the leading axes broadcast.
        """
        return np.vecdot(kernels, spectra[..., self.inputs])

    def resampling(self, response: Response, spectrum: np.ndarray) -> np.ndarray:
        """Make the kernels that undo shifts and widths, by a second-order Taylor expansion.

            kernel = M (1 - shift * d/db + (shift**2 - width) / 2 * d2/db2) / M

        The bands undersample solar and atmospheric lines, so no kernel could interpolate those.
        They are in the mean spectrum M, and only the far smoother ratio to M is resampled.

        Args:
            response: The shifts and widths (detector, band). Its gains are not used.
            spectrum: The mean spectrum M, (band,), positive and in any unit.

        Returns:
            Kernels (detector, band, tap), which leave M itself unchanged.
        """
        value, slope, curvature = self.derivatives
        shift, width = response.shift[..., None], response.width[..., None]
        kernels = value - shift * slope + (shift**2 - width) / 2 * curvature
        kernels *= np.minimum(spectrum[:, None] / spectrum[self.inputs], _MOST_SCALED)
        # What that limit cuts off goes to the band itself, so that M stays as it is.
        return kernels + value * (1 - self.applied(kernels, spectrum) / spectrum)[..., None]

    def avoiding(self, bad: np.ndarray, kernels: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
        """Move the kernels' weights off bad elements, by linear interpolation between good ones.

        Args:
            bad: A mask (detector, band) of the elements that no kernel may use.
            kernels: The kernels (detector, band, tap).
            spectrum: The mean spectrum (band,), relative to which values are interpolated.

        Returns:
            New kernels of the same shape. A bad element's own kernel is the identity.
        """
        detector, band = np.nonzero(bad[:, self.inputs].any(axis=2))
        inputs = self.inputs[band]
        unknown = bad[detector[:, None], inputs] | (self.runs[inputs] != self.runs[band, None])
        identities = np.broadcast_to(np.eye(self.taps), (len(band), self.taps, self.taps))
        sources = interpolated(identities, unknown[:, None])  # by (row, good tap, any tap)
        kernels = kernels.copy()
        relative = np.matvec(sources, kernels[detector, band] * spectrum[inputs])
        kernels[detector, band] = relative / spectrum[inputs]
        return np.where(bad[..., None], self.derivatives[0], kernels)
