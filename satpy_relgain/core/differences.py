"""Second differences across the scan lines, and their weights.

    difference[r] = a * cell[r - 1] - 2 * cell[r] + b * cell[r + 1],  with a + b = 2

They are large for a stripe, small for scene variability, and zero for a linear gradient. Where the
code on scan lines says "difference", it means these.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from satpy_relgain.core.numerics import CACHED, ROUNDING_SINGLE, ratio, typical, typical_size

STRIPE_GAIN = 6  # variance of the differences of independent stripes, over their own: 1 + 4 + 1
LONGEST_BRIDGE = 4  # rows from one usable line to the next
CHANGE_GAIN = 1.5  # variance of a cell's change along the scan, over its own: 1/4 + 1 + 1/4
LINES_SHARED_BY = 2  # lines for each independent one, as their second differences share cells
_FLANK_REACH = 5  # lines
_CELLS_PER_BLOCK = 4  # few, so that a block resolves the changes along a line
_FEWEST_BLOCKS, _MOST_BLOCKS = 12, 32  # in a typical line
# Share of the typical variance that is added to each local one. It keeps a patch that is smooth by
# chance from weighing more than about 20 typical ones.
_VARIANCE_FLOOR = 0.05


class Quartiles(NamedTuple):
    """The unweighted quartiles of each line's block means."""

    lower: np.ndarray
    median: np.ndarray
    upper: np.ndarray


@dataclass(frozen=True)
class Blocks:
    """Differences averaged over a few cells along the scan. Arrays are (differences, blocks).

    Attributes:
        mean: The weighted mean; zero where there is no weight.
        weight: Its inverse variance.
        columns: The image column of each block's centre.
    """

    mean: np.ndarray
    weight: np.ndarray
    columns: np.ndarray

    def weighted(self, factor: np.ndarray | float) -> "Blocks":
        """Scale the weights.

        Args:
            factor: Broadcasts to (differences, blocks). Zero or False drops a block.

        Returns:
            The same means with the new weights.
        """
        return Blocks(self.mean, self.weight * factor, self.columns)

    def of_rows(self, rows: np.ndarray) -> "Blocks":
        """Select rows.

        Args:
            rows: Indices or a mask along the first axis.

        Returns:
            The blocks of those rows.
        """
        return Blocks(self.mean[rows], self.weight[rows], self.columns)

    @cached_property
    def count(self) -> np.ndarray:
        """The usable blocks of each line."""
        return np.count_nonzero(self.weight, axis=1)

    @cached_property
    def line_weight(self) -> np.ndarray:
        """The weight of each whole line."""
        return self.weight.sum(axis=1)

    @cached_property
    def quartiles(self) -> Quartiles:
        """The quartiles of each line; zero if it has no usable block."""
        ordered = np.sort(np.where(self.weight > 0, self.mean, np.nan), axis=1)
        last = np.maximum(self.count - 1, 0)
        ranks = np.stack([last // 4, last // 2, last - last // 2, last - last // 4])
        lower, below, above, upper = np.nan_to_num(ordered[np.arange(len(ordered)), ranks])
        return Quartiles(lower, (below + above) / 2, upper)


@dataclass(frozen=True)
class Differences:
    """The differences of all lines but the first and the last. Arrays are (differences, cells).

    Attributes:
        value: The difference, in ``unit``; zero where it is not known.
        trust: One where it is known and zero where not. In between, the cell lies beside its line.
        stencil: The factors (3, differences) a, -2 and b.
        columns: The image column of each cell's centre.
        unit: The radiance of a typical difference.
    """

    value: np.ndarray
    trust: np.ndarray
    stencil: np.ndarray
    columns: np.ndarray
    unit: float

    @classmethod
    def of(
        cls,
        cells: np.ndarray,
        heights: np.ndarray,
        columns: np.ndarray,
        trust: np.ndarray | None = None,
    ) -> "Differences":
        """Take the second differences of three or more lines.

        Args:
            cells: Radiance (lines, cells), NaN where it is missing.
            heights: The position (lines,) of each line, in rows, increasing.
            columns: The image column (cells,) of each cell's centre.
            trust: A factor (lines, cells) from 0 to 1 on each cell's weight; one if None.

        Returns:
            The differences (lines - 2, cells). Those over a gap beyond ``LONGEST_BRIDGE`` are
            unknown.

        Examples:
            An even gradient has no differences, also across a missing line.

            >>> heights = np.array([0, 1, 3, 4])
            >>> Differences.of(3.0 * heights[:, None], heights, np.zeros(1)).value.ravel()
            array([0., 0.], dtype=float32)
        """
        gaps = np.diff(heights)
        below, above = gaps[:-1], gaps[1:]
        span = below + above
        stencil = (np.stack([2 * above, -2 * span, 2 * below]) / span).astype(np.float32)

        rises = np.diff(cells, axis=0)
        value = rises[1:] - rises[:-1]
        uneven = np.flatnonzero(below != above)
        a, _, b = stencil[:, uneven, None]
        value[uneven] = b * rises[uneven + 1] - a * rises[uneven]
        value[np.maximum(below, above) > LONGEST_BRIDGE] = np.nan

        known = np.isfinite(value)
        np.copyto(value, 0, where=~known)
        unit = typical_size(value) or 1.0
        value /= unit
        largest = 1 / ROUNDING_SINGLE  # so that its square fits float32
        value = np.clip(value, -largest, largest, out=value).astype(np.float32, copy=False)
        trust = known.astype(np.float32) if trust is None else known * trust[1:-1]
        return cls(value, trust, stencil, columns, unit)

    def made_by(self, offsets: np.ndarray) -> np.ndarray:
        """Apply the second-difference stencil to a pattern of stripes.

        Args:
            offsets: The pattern, (lines, cells) or (lines, 1).

        Returns:
            Its differences, with two lines fewer and in the units of ``offsets``.
        """
        below, middle, above = self.stencil[..., None]
        differences = below * offsets[:-2]
        differences += middle * offsets[1:-1]
        differences += above * offsets[2:]
        return differences

    def without(self, differences: np.ndarray) -> "Differences":
        """Subtract fitted differences.

        Args:
            differences: The fit, in ``unit``. It broadcasts to (differences, cells).

        Returns:
            The residual, which stays zero where the difference is unknown.
        """
        rest = replace(self, value=(self.value - differences) * self._known)
        vars(rest).update(_known=self._known, _membership=self._membership)  # these stay the same
        return rest

    @cached_property
    def _known(self) -> np.ndarray:
        return self.trust > 0

    @cached_property
    def _change(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's variance estimate from its change along the scan, and 1 where it has one.

        A stripe does not enter that change.
        """
        if self._known.all():
            return change_along_scan(self.value) ** 2 / CHANGE_GAIN, self._known.view(np.uint8)
        # With n known neighbours, the change n * value - their sum has the gain n * (n + 1).
        known = self._known.view(np.uint8)
        neighbours = with_both_sides(np.add, known) * known
        change = self.value * neighbours
        change -= with_both_sides(np.add, self.value)
        change *= change
        has_any = neighbours > 0
        change *= has_any
        change /= neighbours * (neighbours + 1) + ~has_any
        return change, has_any.view(np.uint8)

    def first_weights(self) -> np.ndarray:
        """Estimate weights before any fit, from the change along the scan in nine lines.

        Returns:
            Inverse variances (differences, cells), in 1 / ``unit``**2.
        """
        squares, count = self._change
        return self._weights(nine_lines(squares), nine_lines(count))

    def outside_weights(self) -> np.ndarray:
        """Estimate weights from the change along the scan in the ``flanks``.

        A line's own jumps do not reach those lines, so they do not lower its weight.

        Returns:
            Inverse variances (differences, cells), in 1 / ``unit``**2.
        """
        squares, count = self._change
        return self._weights(flanks(squares), flanks(count))

    def residual_weights(self, fitted: np.ndarray) -> np.ndarray:
        """Estimate weights from the residuals of a fit, over nine lines.

        Args:
            fitted: The fitted differences, in ``unit``. They broadcast to (differences, cells).

        Returns:
            Inverse variances (differences, cells), in 1 / ``unit``**2.
        """
        squares = self.value - fitted
        squares *= self._known
        squares *= squares
        return self._weights(nine_lines(squares), nine_lines(self._known.view(np.uint8)))

    def _weights(self, squares: np.ndarray, count: np.ndarray) -> np.ndarray:
        return inverse_variance(squares, count, self.trust, ROUNDING_SINGLE)

    @cached_property
    def _membership(self) -> np.ndarray:
        """One where a cell (first axis) belongs to a block, laid out alike from either side.

        All blocks have as many known differences, and a typical line has the same number of blocks
        however ragged the image is.
        """
        known = np.count_nonzero(self._known, axis=0)
        in_a_line = typical(np.count_nonzero(self._known, axis=1))
        blocks = np.clip(in_a_line / _CELLS_PER_BLOCK, _FEWEST_BLOCKS, _MOST_BLOCKS)
        blocks *= np.count_nonzero(known) / max(in_a_line, 1)
        middle = 2 * np.cumsum(known) - known
        from_centre = (middle - known.sum()) / max(2 * known.sum(), 1)
        label = np.rint(from_centre * (int(blocks) - 1 | 1))
        return (label[:, None] == np.unique(label)).astype(np.float32)

    def block_sums(self, values: np.ndarray) -> np.ndarray:
        """Sum over the cells of each block.

        Args:
            values: Any quantity (..., cells).

        Returns:
            Its sums (..., blocks).
        """
        return values @ self._membership

    def blocks(self, weight: np.ndarray | None = None) -> Blocks:
        """Average the differences into blocks along the scan.

        Args:
            weight: Inverse variances (differences, cells); ``first_weights`` if None.

        Returns:
            The weighted means and their summed weights.
        """
        weight = self.first_weights() if weight is None else weight
        total = self.block_sums(weight)
        mean = ratio(self.block_sums(weight * self.value), total)
        columns = self.block_sums(self.columns) / self._membership.sum(axis=0)
        return Blocks(mean, total, columns)


def inverse_variance(
    squares: np.ndarray, count: np.ndarray, trust: np.ndarray, least: float
) -> np.ndarray:
    """Turn local sums of squares into inverse-variance weights.

        weight = trust / (squares / count + _VARIANCE_FLOOR * the typical variance + least)

    Args:
        squares: The sums of squares (lines, cells). The array is overwritten.
        count: The number of terms in each sum.
        trust: A factor from 0 to 1 on each weight.
        least: An absolute floor on the variance, against rounding.

    Returns:
        The weights (lines, cells); zero where the variance rests on fewer than two terms.
    """
    variance = np.divide(squares, count + (count == 0), out=squares)
    variance += np.float32(_VARIANCE_FLOOR * typical(variance) + least)
    weight = np.divide(trust, variance, out=variance)
    weight *= count > 1
    return weight


def with_both_sides(operation: np.ufunc, values: np.ndarray) -> np.ndarray:
    """Combine each cell's two neighbours in its row. At either end, the only one counts twice.

    Args:
        operation: A binary ufunc, such as ``np.add``.
        values: An array (lines, cells).

    Returns:
        ``operation(left, right)``, with the shape and dtype of ``values``.
    """
    result = np.empty(values.shape, values.dtype)
    flat = values.ravel()  # one long loop is faster; it is wrong only at the ends of the rows
    operation(flat[:-2], flat[2:], out=result.ravel()[1:-1])
    inner = values[:, [1, -2]] if values.shape[1] > 1 else values
    result[:, [0, -1]] = operation(inner, inner)
    return result


def change_along_scan(values: np.ndarray) -> np.ndarray:
    """High-pass filter along the scan, which removes the level of each line.

    Args:
        values: Floats (lines, cells).

    Returns:
        Each value minus the mean of its two neighbours in the row.
    """
    change = with_both_sides(np.add, values)
    change *= -0.5
    change += values
    return change


def three_cells(values: np.ndarray) -> np.ndarray:
    """Sum each cell with its neighbours in the row.

    Args:
        values: An array (lines, cells).

    Returns:
        The sums, of the same shape. At either end of a row they have two terms.
    """
    total = with_both_sides(np.add, values)
    has_neighbours = values.shape[1] > 1
    total[:, [0, -1]] = values[:, [1, -2]] if has_neighbours else 0
    total += values
    return total


def _three_lines(values: np.ndarray, margin: int) -> np.ndarray:
    """Sum each line with its neighbours, also for ``margin`` lines of zeros at either end."""
    total = np.zeros((len(values) + 2 * margin, *values.shape[1:]), values.dtype)
    total[margin + 1 :][: len(values)] = values
    total[margin:][: len(values)] += values
    total[margin - 1 :][: len(values)] += values
    return total


def flanks(values: np.ndarray) -> np.ndarray:
    """Sum three cells in each of the lines that lie three to five away, on both sides.

    Args:
        values: An array (lines, cells).

    Returns:
        The sums, of the same shape. Each has 18 terms, or fewer near an edge.
    """
    threes = _three_lines(values, margin=4)
    return three_cells(threes[:-8] + threes[8:])


def mean_of_flanks(cells: np.ndarray) -> np.ndarray:
    """Estimate each cell's radiance from its ``flanks``, which do not share its stripe.

    Args:
        cells: Radiance (lines, cells), NaN where it is missing.

    Returns:
        The mean (lines, cells) of the known flanks. A cell with none keeps its value, or gets zero.
    """
    means, height = np.empty_like(cells), max(CACHED // cells.shape[1], 8 * _FLANK_REACH)
    for top in range(0, len(cells), height):  # in strips that stay in the processor's cache
        start = max(top - _FLANK_REACH, 0)
        strip = cells[start : top + height + _FLANK_REACH]
        known = ~np.isnan(strip)
        values, count = np.where(known, strip, 0), flanks(known.view(np.uint8))
        np.divide(flanks(values), count, out=values, where=count > 0)
        means[top : top + height] = values[top - start :][:height]
    return means


def nine_lines(values: np.ndarray) -> np.ndarray:
    """Sum each line with the four on either side.

    Examples:
        >>> nine_lines(np.ones(10, int))
        array([5, 6, 7, 8, 9, 9, 8, 7, 6, 5])
    """
    threes = _three_lines(values, margin=3)
    total = threes[:-6] + threes[3:-3]
    total += threes[6:]
    return total
