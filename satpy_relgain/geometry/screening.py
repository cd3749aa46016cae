"""Blank the cells that no fit should see: spikes, far values, flat runs, stray light, bad lines."""

from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from satpy_relgain.core.numerics import (
    blanked,
    median_sizes,
    positive_median,
    quantiles,
    sampled_filled_rows,
    sampled_lines,
    typical_size,
)
from satpy_relgain.geometry.usable import unusable_lines

_SPIKE = 12.0  # typical steps from cell to cell
_BRIGHTEST = 20  # times the rest
_STRAY = 0.15  # of the radiance: the median second difference of gains of 9 % rms
_ROUGHER = 2.0  # times the usual column, so that the noise of the dark is no stray light
_STAIRS = 0.2  # of the cells in runs; saturation that alternates with a floor has fewer
_RANGE_QUANTILE = 0.95  # sets an image's scale, and leaves 5 % at either end for outliers
_BULK_TAIL = 0.2  # share at either end outside the bulk, which caps that scale if more are outliers


def screened(cells: np.ndarray) -> np.ndarray:
    """Blank spikes, far values and all ``faults``.

    Args:
        cells: Radiance (lines, cells).

    Returns:
        The cells, with NaN where no fit should use them. This may be the input itself.
    """
    # Faults are found before spikes are removed, as its spikes reveal a line of pure noise.
    unused = reduce(np.logical_or, faults(without_far_values(cells)).values())
    cells = without_far_values(_without_spikes(cells))
    return blanked(cells, unused) if unused.any() else cells


def faults(cells: np.ndarray) -> dict[str, np.ndarray]:
    """Mark the cells that are no measurement of the scene.

    Args:
        cells: Radiance (lines, cells).

    Returns:
        A mask that broadcasts to the cells for each cause, by its name in reports.
    """
    return {
        "saturated or constant": flat_runs(cells),
        "bad lines": unusable_lines(cells)[:, None],
        "stray light": _stray_light(cells),
    }


def _without_spikes(cells: np.ndarray) -> np.ndarray:
    """Blank single cells far above or below both neighbours, as one wild pixel makes them."""
    if cells.shape[1] < 3:
        return cells
    rises = np.diff(cells, axis=1)
    limit = _SPIKE * typical_size(rises)
    up, down = rises > limit, rises < -limit
    peaks = up[:, :-1] & down[:, 1:]
    pits = down[:, :-1] & up[:, 1:]
    spikes = np.empty(cells.shape, bool)
    spikes[:, 1:-1] = peaks | pits
    ends = np.s_[:, [0, -1]]
    spikes[ends] = up[ends] | down[ends]
    return blanked(cells, spikes) if limit and spikes.any() else cells


def _stray_light(cells: np.ndarray) -> np.ndarray:
    """Flag the columns of cells that are striped far beyond any gains, and beyond the others.

    A detector's error holds along its whole line. This does not, and must not be carried there.
    """
    rows = sampled_filled_rows(cells[1:-1]) + 1
    if not len(rows):
        return np.zeros(cells.shape[1], bool)
    size = median_sizes((cells[rows - 1] - 2 * cells[rows] + cells[rows + 1]).T)
    level = median_sizes(cells[rows].T)
    is_stray = (size > _ROUGHER * positive_median(size)) & (size > _STRAY * level)
    return ndimage.binary_dilation(is_stray, iterations=2)


class Limits(NamedTuple):
    """The values beyond which a pixel is far below zero, or many times brighter than the rest."""

    low: float = -np.inf
    high: float = np.inf

    @classmethod
    def of(cls, sample: np.ndarray) -> "Limits":
        """Set the limits from the quantiles of an image.

        Args:
            sample: Some of its values, of any shape. Only finite ones count.

        Returns:
            The limits, in the same units; infinite if the sample is empty or nearly all zero.
        """
        sample = sample[np.isfinite(sample)]
        if not sample.size:
            return cls()
        shares = [1 - _RANGE_QUANTILE, _BULK_TAIL, 1 - _BULK_TAIL, _RANGE_QUANTILE]
        low, bulk_low, bulk_high, high = quantiles(sample, shares).tolist()
        bulk = max(bulk_high, -bulk_low)
        scale = min(max(high, -low), _BRIGHTEST * bulk or np.inf)
        if not scale:
            return cls()
        lowest_usual = min(max(low, -scale), 0)
        return cls(_BRIGHTEST * lowest_usual - scale / 2, _BRIGHTEST * scale)

    @np.errstate(over="ignore")
    def applied(self, values: np.ndarray) -> np.ndarray:
        """Blank the values beyond the limits.

        Args:
            values: Floats of any shape.

        Returns:
            A copy with NaN for them, or the input itself if there are none.
        """
        far = (values < self.low) | (values > self.high)
        return blanked(values, far) if far.any() else values


def without_far_values(values: np.ndarray) -> np.ndarray:
    """Blank what lies beyond the image's own ``Limits``.

    Args:
        values: The image (lines, ...), as floats.

    Returns:
        A copy with NaN for such values, or the input itself if there are none.
    """
    return Limits.of(sampled_lines(values)).applied(values)


def flat_runs(cells: np.ndarray) -> np.ndarray:
    """Mark runs of three or more equal cells: saturation, fill values and stuck detectors.

    A coarsely quantised image has such runs at every grey level, and they are measurements. There
    only those at its highest and lowest value are marked. An image that has nothing but runs, such
    as a flat field, has no marks.

    Args:
        cells: Radiance (lines, cells).

    Returns:
        A mask of the same shape.

    Examples:
        >>> flat_runs(np.array([[1.0, 1, 2, 2, 2, 3]])).astype(int)
        array([[0, 0, 1, 1, 1, 0]])
        >>> flat_runs(np.array([[1.0, 2, 2, 2, 3, 3, 3, 4, 4, 4, 9, 9, 9]])).astype(int)
        array([[0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 1]])
    """
    equal = cells[:, 1:] == cells[:, :-1]
    middle = equal[:, 1:] & equal[:, :-1]
    flat = np.zeros(cells.shape, bool)
    if not middle.any():
        return flat
    for part in (flat[:, :-2], flat[:, 1:-1], flat[:, 2:]):
        part |= middle
    if np.all(flat | np.isnan(cells)):
        return np.zeros_like(flat)
    low, high = np.nanmin(cells), np.nanmax(cells)
    is_extreme = (cells == low) | (cells == high)
    return flat & is_extreme if _are_stairs(cells, flat & ~is_extreme) else flat


def _are_stairs(cells: np.ndarray, in_run: np.ndarray) -> bool:
    """Tell whether the runs of a line step from value to value, as grey levels do.

    Those of a line that saturates or is stuck all have one value.
    """
    line, _ = np.nonzero(in_run)
    values = cells[in_run]
    is_new_line = np.diff(line, prepend=-1) != 0
    first_of_line = values[is_new_line][np.cumsum(is_new_line) - 1]
    return bool(np.mean(values != first_of_line) > _STAIRS) if len(values) else False
