"""Each swath's stripes, as second differences against the distance from its centre line."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.ndimage import gaussian_filter1d

from satpy_relgain.core.differences import Differences
from satpy_relgain.core.numerics import LIKELY, TINY, add_up
from satpy_relgain.geometry.cells import CELL, cell_centres, cell_starts
from satpy_relgain.geometry.seams import LINE_TERMS, REACH, Seams, scaled

SAMPLES_PER_ROW = 8  # finer than the bins of the gains, so that shifts are resolved
_CELLS_PER_STRETCH = 8  # at the usual spacing; fewer on finer grids, where lines drift by more rows
_USUAL_SPACING = 100  # rows
_LARGEST = 100.0  # typical differences; larger ones are dead detectors
_FADING_WEIGHT = 0.05  # of a profile's largest; a mean with less is noisy, and fades to zero
_ADDED_VARIANCE = 0.05  # squared typical differences; caps the weight of very smooth regions


class SwathCells(NamedTuple):
    """Rows of cells in the order of the swaths. Those that mix two swaths are NaN.

    Attributes:
        cells: Their radiance.
        heights: Each row's height.
        columns: The image column of each cell's centre.
        swath: Each cell's swath number.
        distance: Its rows from that swath's centre line.
    """

    cells: np.ndarray
    heights: np.ndarray
    columns: np.ndarray
    swath: np.ndarray
    distance: np.ndarray

    @classmethod
    def of(cls, cells: np.ndarray, seams: Seams, rows: np.ndarray | None = None) -> "SwathCells":
        """Copy an image's cells in the order of the swaths, and locate each in its swath.

        Args:
            cells: The radiance (rows, cells).
            seams: The seams and centre lines.
            rows: A mask of the rows to take (rows,); by default all.

        Returns:
            The cells of those rows, by rising height.
        """
        order = np.argsort(seams.heights)
        if rows is not None:
            order = order[rows[order]]
        place = np.full(len(cells), -1)
        place[order] = np.arange(len(order))
        row, cell = seams.straddling(cell_starts(seams.width), CELL)
        taken = place[row] >= 0
        cells = cells[order]
        cells[place[row[taken]], cell[taken]] = np.nan
        columns = cell_centres(seams.width)
        return cls(cells, seams.heights[order], columns, *seams.locate(order, columns))


@dataclass(frozen=True)
class Profile:
    """Sums of the weight and the weighted differences. The last axis samples the distance."""

    weight: np.ndarray
    weighted: np.ndarray

    def __getitem__(self, key: Any) -> "Profile":
        return Profile(self.weight[key], self.weighted[key])

    def total(self) -> "Profile":
        """Pool the profiles along the first axis.

        Returns:
            The sums, without that axis.
        """
        return Profile(self.weight.sum(axis=0), self.weighted.sum(axis=0))

    def smoothed(self, rows: float) -> "Profile":
        """Smooth along the distance, which also fills the samples that no cell fell into.

        Args:
            rows: The standard deviation of the Gaussian, in rows.

        Returns:
            The smoothed sums. Their ``mean`` is a normalised convolution.
        """
        return Profile(blurred(self.weight, rows), blurred(self.weighted, rows))

    def mean(self) -> np.ndarray:
        """Give the mean difference, which fades to zero where there is next to no weight.

        Returns:
            The weighted means, shaped like ``weight``.
        """
        floor = _FADING_WEIGHT * self.weight.max(axis=-1, keepdims=True) + TINY
        return self.weighted / np.maximum(self.weight, floor)


def blurred(samples: np.ndarray, rows: float) -> np.ndarray:
    """Smooth along the last axis with a Gaussian.

    Args:
        samples: Values (..., samples), at ``SAMPLES_PER_ROW`` to a row.
        rows: The standard deviation, in rows.

    Returns:
        The smoothed values, in the same shape.
    """
    return gaussian_filter1d(samples, rows * SAMPLES_PER_ROW)


@dataclass(frozen=True)
class SwathDifferences:
    """The usable differences of a rectified image, relative to the radiance, as flat arrays.

    Attributes:
        value: The difference.
        weight: Its inverse variance.
        distance: Its rows from the centre line.
        bin_index: ``swath * cells + cell``, with swaths counted as in the seams.
        terms: The Legendre polynomials (cells, ``LINE_TERMS``) at each cell.
        stretch: The stretch of the scan that each cell belongs to.
        swaths: The number of swaths.
        reach: The samples on either side of the centre line.
    """

    value: np.ndarray
    weight: np.ndarray
    distance: np.ndarray
    bin_index: np.ndarray
    terms: np.ndarray
    stretch: np.ndarray
    swaths: int
    reach: int

    @classmethod
    def of(cls, cells: np.ndarray, seams: Seams) -> "SwathDifferences | None":
        """Take the second differences within each swath, relative to the radiance.

        Args:
            cells: The screened radiance (rows, cells); NaN where it is unusable.
            seams: The seams, and the centre lines from which distances count.

        Returns:
            The differences, or None if there are too few cells or all differences are zero.
        """
        alive = np.asarray((cells > 0).any(axis=1))
        if alive.sum() < 3 or cells.shape[1] < 2:
            return None
        cells, heights, columns, swath, distance = SwathCells.of(cells, seams, alive)
        differences = Differences.of(cells, heights, columns)
        # A strong stripe on a tilted line would weigh itself down.
        weight = differences.outside_weights()
        usable = (weight > 0) & (cells[1:-1] > 0)
        usable &= swath[2:] == swath[:-2]
        usable &= np.abs(differences.value) < _LARGEST
        value = differences.value[usable]
        if not value.any():
            return None

        level = (cells[1:-1][usable] / differences.unit).astype(np.float32, copy=False)
        value /= level
        weight = weight[usable]
        weight /= 1 + _ADDED_VARIANCE * weight
        weight *= np.square(level, out=level)
        bin_index = swath[1:-1]
        bin_index *= len(columns)
        bin_index += np.arange(len(columns), dtype=np.int32) - seams.first * len(columns)
        return cls(
            value=value,
            weight=weight,
            distance=distance[1:-1][usable],
            bin_index=bin_index[usable].astype(np.intp),
            terms=legvander(scaled(columns, seams.width), LINE_TERMS - 1),
            stretch=_stretches(len(columns), seams.spacing),
            swaths=len(seams.shifts),
            reach=int(REACH * seams.spacing * SAMPLES_PER_ROW),
        )

    def within(self, limit: float) -> "SwathDifferences":
        """Give no weight to the differences that are probably larger than ``limit``.

        A detector that has changed much would otherwise pull the lines away from known gains.

        Args:
            limit: The largest expected difference, relative to the radiance.

        Returns:
            A copy with no weight where the excess reaches ``LIKELY`` standard deviations.
        """
        excess = np.maximum(np.abs(self.value) - np.float32(limit), 0)
        return replace(self, weight=self.weight * (excess**2 * self.weight < LIKELY**2))

    def moved(self, shifts: np.ndarray) -> "SwathDifferences":
        """Measure the distances from other centre lines.

        Args:
            shifts: Legendre coefficients (swaths, ``LINE_TERMS``) of the rows by which they lie
                above the present ones.

        Returns:
            The same differences, with the new distances.
        """
        if not shifts.any():
            return self
        rise = self.spread((shifts @ self.terms.T).astype(np.float32))
        return replace(self, distance=np.subtract(self.distance, rise, out=rise))

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Look up a value for each difference, by its swath and cell.

        Args:
            values: A table that broadcasts to (swaths, cells).

        Returns:
            A new flat array, shaped like ``value``.
        """
        table = np.broadcast_to(values, (self.swaths, len(self.stretch))).ravel()
        return table.take(self.bin_index, mode="clip")

    def by_cell(self, *products: tuple[np.ndarray, ...]) -> np.ndarray:
        """Sum over the differences of each swath and cell.

        Args:
            *products: For each sum, one or two factors shaped like ``value``.

        Returns:
            The sums (products, swaths, cells).
        """
        sums = add_up(self.bin_index, self.swaths * len(self.stretch), *products)
        return sums.reshape(len(products), self.swaths, -1)

    @cached_property
    def profiles(self) -> Profile:
        """The sums by (swath, sample)."""
        return self.profiles_of(np.zeros(1, int))[:, 0]

    def profiles_of(self, part: np.ndarray) -> Profile:
        """Make a profile for each part of each swath.

        Args:
            part: The part of the scan, from zero, of each cell. It broadcasts to (swaths, cells).

        Returns:
            The profiles (swaths, parts, samples).
        """
        return Profile(*self.by_sample(part, 1, (self.weight,), (self.weight, self.value)))

    def by_sample(
        self, part: np.ndarray, coarse: int, *products: tuple[np.ndarray, ...]
    ) -> np.ndarray:
        """Sum over the differences in bins of the distance from the centre line.

        Args:
            part: The part of the scan, from zero, of each cell. It broadcasts to (swaths, cells).
            coarse: The number of samples that make one bin.
            *products: For each sum, one or two factors shaped like ``value``.

        Returns:
            The sums (products, swaths, parts, bins). The middle bin lies on the centre line.
        """
        reach = self.reach // coarse
        shape = self.swaths, int(part.max()) + 1, 2 * reach + 1
        _, parts, samples = shape
        position = self.distance * np.float32(SAMPLES_PER_ROW / coarse)
        position += reach + 0.5
        place = np.clip(position, 0, samples - 1, out=position).astype(np.int32)
        profile = np.arange(self.swaths)[:, None] * parts + part
        place += self.spread((profile * samples).astype(np.int32))
        return add_up(place, int(np.prod(shape)), *products).reshape(len(products), *shape)


def _stretches(cells: int, spacing: float) -> np.ndarray:
    """Number the stretches of the scan, in the same way from either side."""
    length = _CELLS_PER_STRETCH * min(_USUAL_SPACING / spacing, 1)
    left = (np.arange(cells // 2) // max(length, 2)).astype(int)
    right = 2 * left[-1] + 1 - left[::-1]
    return np.concatenate([left, right])
