"""Blank the cells that no fit should see."""

from typing import NamedTuple

import numpy as np

from satpy_relgain.numerics import blanked, quantiles, sampled_lines, typical_size

_SPIKE = 12.0  # typical steps from cell to cell
_TAIL = 0.03  # of the cells, that may be anything
_WIDE_TAIL = 0.1  # of the cells, that as many scattered pixels spoil
_BRIGHTEST = 20  # times the rest


def screened(cells: np.ndarray) -> np.ndarray:
    """Blank spikes, far values and flat runs. The result may be the input itself."""
    cells = without_far_values(_without_spikes(cells))
    flat = flat_runs(cells)
    return blanked(cells, flat) if flat.any() else cells


def _without_spikes(cells: np.ndarray) -> np.ndarray:
    """Blank single cells far above or below both neighbours, as one wild pixel makes them."""
    if cells.shape[1] < 3:
        return cells
    rises = np.diff(cells, axis=1)
    limit = _SPIKE * typical_size(sampled_lines(rises))
    up, down = rises > limit, rises < -limit
    peaks = up[:, :-1] & down[:, 1:]
    pits = down[:, :-1] & up[:, 1:]
    spikes = np.empty(cells.shape, bool)
    spikes[:, 1:-1] = peaks | pits
    spikes[:, [0, -1]] = up[:, [0, -1]] | down[:, [0, -1]]
    return blanked(cells, spikes) if limit and spikes.any() else cells


class Limits(NamedTuple):
    """The values beyond which a pixel is far below zero, or many times brighter than the rest."""

    low: float = -np.inf
    high: float = np.inf

    @classmethod
    def of(cls, sample: np.ndarray) -> "Limits":
        """Set the limits from a sample of an image."""
        sample = sample[np.isfinite(sample)]
        if not sample.size:
            return cls()
        shares = [_TAIL, _WIDE_TAIL, 1 - _WIDE_TAIL, 1 - _TAIL]
        low, bulk_low, bulk_high, high = quantiles(sample, shares).tolist()
        bulk = max(bulk_high, -bulk_low)
        scale = min(max(high, -low), _BRIGHTEST * bulk or np.inf)
        if not scale:
            return cls()
        lowest_usual = min(max(low, -scale), 0)
        return cls(_BRIGHTEST * lowest_usual - scale / 2, _BRIGHTEST * scale)

    @np.errstate(over="ignore")
    def applied(self, values: np.ndarray) -> np.ndarray:
        """Blank the values beyond the limits."""
        far = (values < self.low) | (values > self.high)
        return blanked(values, far) if far.any() else values


def without_far_values(values: np.ndarray) -> np.ndarray:
    """Blank what lies beyond the image's own ``Limits``."""
    return Limits.of(sampled_lines(values)).applied(values)


def flat_runs(cells: np.ndarray) -> np.ndarray:
    """Mark runs of three or more equal cells: saturation, fill values and stuck detectors.

    An image that has nothing else, such as a flat field, has no marks.

    Examples:
        >>> flat_runs(np.array([[1.0, 1, 2, 2, 2, 3]])).astype(int)
        array([[0, 0, 1, 1, 1, 0]])
    """
    equal = cells[:, 1:] == cells[:, :-1]
    middle = equal[:, 1:] & equal[:, :-1]
    flat = np.zeros(cells.shape, bool)
    if not middle.any():
        return flat
    for part in (flat[:, :-2], flat[:, 1:-1], flat[:, 2:]):
        part |= middle
    is_all = np.all(flat | np.isnan(cells))
    return np.zeros_like(flat) if is_all else flat
