"""Second differences across the scan lines, and their weights.

    bend[r] = a * cell[r - 1] - 2 * cell[r] + b * cell[r + 1],  with a + b = 2

A stripe bends the image sharply. Weather hardly does, and an even gradient not at all.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

STRIPE_GAIN = 6  # variance of the bends of independent stripes, over that of the stripes: 1 + 4 + 1
LONGEST_BRIDGE = 4  # rows from one usable line to the next
_FLOOR = 0.05  # of the typical variance, so that no cell gets an unbounded weight
_FINEST = 1e-3  # of the typical bend: the least scatter that is believed, even in a scene without noise
_LARGEST = 1e6  # typical bends; anything larger is cut down, so that its square fits float32
_CELLS_PER_BLOCK = 4
_FEWEST_BLOCKS, _MOST_BLOCKS = 12, 40
_SAMPLED_LINES = 128


@dataclass(frozen=True)
class Blocks:
    """Bends averaged over a few cells along the scan. Arrays are (bends, blocks).

    Attributes:
        mean: The weighted mean; zero where there is no weight.
        weight: Its inverse variance.
        columns: The image column of each block's centre.
    """

    mean: np.ndarray
    weight: np.ndarray
    columns: np.ndarray

    @cached_property
    def count(self) -> np.ndarray:
        """The usable blocks of each line."""
        return np.count_nonzero(self.weight, axis=1)

    @cached_property
    def quartiles(self) -> np.ndarray:
        """The lower quartile, median and upper quartile of each line's means. No weight can sway them."""
        ordered = np.sort(np.where(self.weight > 0, self.mean, np.nan), axis=1)
        last = np.maximum(self.count - 1, 0)
        places = np.stack([last // 4, last // 2, last - last // 2, last - last // 4])
        lower, below, above, upper = np.nan_to_num(ordered[np.arange(len(ordered)), places])
        return np.stack([lower, (below + above) / 2, upper])


@dataclass(frozen=True)
class Bends:
    """The bends of all lines but the first and the last. Arrays are (bends, cells).

    Attributes:
        value: The bend, in ``unit``; zero where it is not known.
        trust: One where it is known and zero where not. In between, the cell lies beside its line.
        stencil: The factors (3, bends) a, -2 and b.
        columns: The image column of each cell's centre.
        unit: The radiance of a typical bend.
    """

    value: np.ndarray
    trust: np.ndarray
    stencil: np.ndarray
    columns: np.ndarray
    unit: float

    @classmethod
    def of(cls, cells: np.ndarray, heights: np.ndarray, columns: np.ndarray, trust: np.ndarray | None) -> "Bends":
        """Difference the cells of three or more lines, which lie at the rising ``heights``."""
        steps = np.diff(heights)
        below, above = steps[:-1], steps[1:]
        stencil = np.stack([2 * above, -2 * (below + above), 2 * below]) / (below + above)
        stencil = stencil.astype(np.float32)
        rises = np.diff(cells, axis=0)
        value = stencil[2, :, None] * rises[1:] - stencil[0, :, None] * rises[:-1]
        value[np.maximum(below, above) > LONGEST_BRIDGE] = np.nan
        known = np.isfinite(value)
        value[~known] = 0
        unit = typical(np.abs(value)) or 1.0
        value = np.clip(value / unit, -_LARGEST, _LARGEST).astype(np.float32, copy=False)
        trust = known.astype(np.float32) if trust is None else known * trust[1:-1]
        return cls(value, trust, stencil, columns, unit)

    def made_by(self, offsets: np.ndarray) -> np.ndarray:
        """Compute the bends of offsets that are given for each line."""
        below, middle, above = self.stencil[..., None]
        return below * offsets[:-2] + middle * offsets[1:-1] + above * offsets[2:]

    def without(self, bends: np.ndarray) -> "Bends":
        """Subtract the bends that are accounted for."""
        return replace(self, value=(self.value - bends) * (self.trust > 0))

    @cached_property
    def _change(self) -> tuple[np.ndarray, np.ndarray]:
        """The variance that each cell's change along the scan shows, which a stripe does not enter, and where."""
        value = np.pad(self.value, ((0, 0), (1, 1)), mode="reflect")
        known = np.pad(self.trust > 0, ((0, 0), (1, 1)), mode="reflect")
        flanked = known[:, :-2] & known[:, 1:-1] & known[:, 2:]
        change = self.value - (value[:, :-2] + value[:, 2:]) / 2
        change *= flanked
        return change * change / 1.5, flanked.view(np.uint8)  # the change has 1.5 times a cell's variance

    def first_weights(self) -> np.ndarray:
        """Weigh by the change along the scan."""
        return self._weights(*map(nine_lines, self._change))

    def outside_weights(self) -> np.ndarray:
        """Weigh by the change along the scan in the lines that a line's own jumps do not reach."""
        return self._weights(*map(flanks, self._change))

    def residual_weights(self, fitted: np.ndarray) -> np.ndarray:
        """Weigh by what the bends ``fitted`` leave."""
        known = self.trust > 0
        left = self.value - fitted
        left *= known
        return self._weights(nine_lines(left * left), nine_lines(known.view(np.uint8)))

    def _weights(self, squares: np.ndarray, count: np.ndarray) -> np.ndarray:
        """Invert the mean of ``count`` squares."""
        variance = squares / np.maximum(count, 1)
        variance += np.float32(_FLOOR * typical(variance) + _FINEST**2)
        return self.trust * (count > 1) / variance

    @cached_property
    def _membership(self) -> np.ndarray:
        """One where a cell (first axis) belongs to a block, laid out in the same way from either side."""
        cells = len(self.columns)
        half = int(np.clip(cells // _CELLS_PER_BLOCK, min(_FEWEST_BLOCKS, cells), _MOST_BLOCKS)) // 2
        left = np.arange(cells // 2) * half // (cells // 2)
        return np.eye(2 * half, dtype=np.float32)[
            np.concatenate([left, left[-1:][: cells % 2], 2 * half - 1 - left[::-1]])
        ]

    def block_means(self, values: np.ndarray, weight: np.ndarray) -> Blocks:
        """Average values that are given for each bend."""
        total = weight @ self._membership
        mean = np.divide((weight * values) @ self._membership, total, out=np.zeros_like(total), where=total > 0)
        return Blocks(mean, total, self.columns @ self._membership / self._membership.sum(axis=0))

    def blocks(self, weight: np.ndarray) -> Blocks:
        """Average the bends."""
        return self.block_means(self.value, weight)


def sampled_lines(values: np.ndarray) -> np.ndarray:
    """Take a few hundred of the lines at most, the same ones from either end."""
    half = np.arange(0, (len(values) + 1) // 2, max(len(values) // _SAMPLED_LINES, 1) | 1)
    return values[np.concatenate([half, len(values) - 1 - half])]


def typical(values: np.ndarray) -> float:
    """Take the median of the positive values in a sample of the lines."""
    sample = sampled_lines(values)
    sample = sample[sample > 0]
    return float(np.median(sample)) if sample.size else 0.0


def flanks(values: np.ndarray) -> np.ndarray:
    """Sum three cells in each of the lines that lie three to five away, on both sides."""
    padded = np.pad(values, ((5, 5), (1, 1)))
    threes = padded[:-2] + padded[1:-1] + padded[2:]
    sides = threes[:-8] + threes[8:]
    return sides[:, :-2] + sides[:, 1:-1] + sides[:, 2:]


def nine_lines(values: np.ndarray) -> np.ndarray:
    """Sum each line with the four on either side."""
    padded = np.pad(values, [(4, 4)] + [(0, 0)] * (values.ndim - 1))
    threes = padded[:-2] + padded[1:-1] + padded[2:]
    return threes[:-6] + threes[3:-3] + threes[6:]
