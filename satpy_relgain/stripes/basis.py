"""The basis functions of stripes: a response to radiance, times a cosine along the scan.

With the radiance L, and z = (L - pivot) / spread, the responses are

    offset: 1,   gain: L / level,   slope: z,   curve: z**2 - 1

L is clipped to the range that the fit saw, so a bright outlier does not amplify the fit's error.
"""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from satpy_relgain.core.numerics import quantiles, rms, sampled_filled_rows

SEEN = 0.999  # the quantile of the cells at which the range of a fit ends


class Shape(Enum):
    """How a stripe depends on the radiance."""

    OFFSET = auto()
    GAIN = auto()
    SLOPE = auto()
    CURVE = auto()


# The share that a stripe has of each shape.
Mixture = dict[Shape, float]


@dataclass(frozen=True)
class Basis:
    """The functions for one image.

    Attributes:
        span: The first and the last column with data.
        low: The lowest radiance that the fit saw.
        high: The highest.
        pivot: The mean radiance, by the fit's weights.
        spread: Its standard deviation.
    """

    span: tuple[float, float]
    low: float
    high: float
    pivot: float
    spread: float

    @classmethod
    def of(cls, radiance: np.ndarray, weight: np.ndarray, columns: np.ndarray) -> "Basis":
        """Scale the functions to the columns and radiances of the cells that have weight.

        Args:
            radiance: The radiance at each difference (differences, cells).
            weight: The inverse variance of each. Some must be positive.
            columns: The image column of each cell's centre (cells,).

        Returns:
            The basis for this image.
        """
        first, last = columns[weight.any(axis=0)][[0, -1]]
        rows = sampled_filled_rows(weight)
        used = weight[rows] > 0
        radiance, weight = radiance[rows][used].astype(float), weight[rows][used]
        low, high = quantiles(radiance, [1 - SEEN, SEEN]).tolist()
        radiance = np.clip(radiance, low, high)
        pivot = float(np.average(radiance, weights=weight))
        spread = rms(radiance - pivot, weight)
        return cls((first, max(last, first + 1)), low, high, pivot, spread or 1.0)

    @property
    def level(self) -> float:
        """The rms radiance."""
        return float(np.hypot(self.pivot, self.spread))

    def cosines(self, columns: np.ndarray, count: int) -> np.ndarray:
        """Evaluate the first cosine orders along the scan, each with a mean square of one.

        Order 1 is replaced by a straight line, because a few cosines fit a slope badly at the ends.

        Args:
            columns: Image columns (n,). Beyond ``span`` the functions are constant.
            count: The number of orders, including the constant.

        Returns:
            The functions (n, count).
        """
        first, last = self.span
        along = np.clip((columns - first) / (last - first), 0, 1)[:, None]
        functions = np.sqrt(2) * np.cos(np.pi * np.arange(count) * along)
        functions[:, :1] = 1
        functions[:, 1:2] = np.sqrt(3) * (1 - 2 * along)
        return functions

    def response(self, shape: Shape, radiance: np.ndarray) -> np.ndarray:
        """Evaluate one response to radiance.

        Args:
            shape: Which response.
            radiance: Floating-point radiances, of any shape.

        Returns:
            The dimensionless response, shaped like ``radiance``; for an offset, (1, 1).

        Examples:
            >>> basis = Basis((0, 1), low=2, high=6, pivot=4, spread=3)
            >>> basis.response(Shape.GAIN, np.array([0.0, 5.0, 1000.0]))
            array([0. , 1. , 1.2])
        """
        if shape is Shape.OFFSET:
            return np.ones((1, 1), radiance.dtype)
        if shape is Shape.GAIN:
            held = np.clip(radiance, min(self.low, 0), max(self.high, 0))
            held /= self.level
            return held
        z = np.clip(radiance, self.low, self.high)
        z -= self.pivot
        z /= self.spread
        if shape is Shape.CURVE:
            z *= z
            z -= 1
        return z

    def mixed(self, mixture: Mixture, radiance: np.ndarray) -> np.ndarray:
        """Evaluate a weighted sum of responses.

        Args:
            mixture: The share of each response.
            radiance: Floating-point radiances, of any shape.

        Returns:
            The dimensionless response, which broadcasts against ``radiance``.
        """
        parts = [self.response(shape, radiance) for shape in mixture]
        if list(mixture.values()) == [1]:
            return parts[0]
        return np.asarray(sum(map(np.multiply, mixture.values(), parts)))
