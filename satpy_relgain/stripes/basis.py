"""The functions of which stripes are made: a response to radiance, times a cosine along the scan.

With the radiance L, and z = (L - pivot) / spread, the responses are

    offset: 1,   gain: L / level,   slope: z,   curve: z**2 - 1

None grows beyond the range of radiance that the fit saw, so no bright point scales its error.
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
        """Fit the functions to the cells that have weight."""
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
        """Give the first cosines (columns, count), each with a mean square of one.

        The second is straightened into a slope, which no sum of cosines follows to the ends.
        """
        first, last = self.span
        along = np.clip((columns - first) / (last - first), 0, 1)[:, None]
        functions = np.sqrt(2) * np.cos(np.pi * np.arange(count) * along)
        functions[:, :1] = 1
        functions[:, 1:2] = np.sqrt(3) * (1 - 2 * along)
        return functions

    def response(self, shape: Shape, radiance: np.ndarray) -> np.ndarray:
        """Evaluate one shape.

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
        """Evaluate a mixture of shapes."""
        parts = [self.response(shape, radiance) for shape in mixture]
        if list(mixture.values()) == [1]:
            return parts[0]
        return np.asarray(sum(map(np.multiply, mixture.values(), parts)))
