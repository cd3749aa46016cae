"""Find the values at which the bands of a cube saturate."""

from dataclasses import dataclass

import numpy as np

_PILE = 3  # pixels at a band's maximum that mean saturation; an unclipped tail rarely ties so often


@dataclass(frozen=True)
class Maxima:
    """Each band's ``highest`` value, and the ``count`` of the pixels that have it."""

    highest: np.ndarray
    count: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "Maxima":
        """Find the maxima of a block.

        Args:
            values: Radiance (band, y, x), NaN where it is missing.

        Returns:
            The maxima and their counts, each (band,). A band without values has -inf.
        """
        of_lines = np.fmax.reduce(values, axis=2, initial=-np.inf)
        highest = of_lines.max(axis=1, initial=-np.inf)
        band, line = np.nonzero(of_lines == highest[:, None])
        in_line = np.count_nonzero(values[band, line] == highest[band, None], axis=1)
        return cls(highest, np.bincount(band, in_line, len(values)))

    def __add__(self, other: "Maxima") -> "Maxima":
        highest = np.maximum(self.highest, other.highest)
        count = self.count * (self.highest == highest) + other.count * (other.highest == highest)
        return Maxima(highest, count)

    def ceiling(self) -> np.ndarray:
        """Estimate the saturation level of each band.

        Returns:
            Each band's maximum if several pixels share that value, in this band or another one.
            Else NaN.

        Examples:
            >>> Maxima(np.array([9.0, 9.0, 7.0]), np.array([50, 1, 1])).ceiling()
            array([ 9.,  9., nan])
        """
        is_pile = np.isin(self.highest, self.highest[self.count >= _PILE])
        return np.where(is_pile, self.highest, np.nan)
