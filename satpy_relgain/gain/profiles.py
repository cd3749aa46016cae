"""The stripes of a rectified image, as each swath's bends against the distance from its centre line."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.ndimage import gaussian_filter1d

from satpy_relgain.bends import Bends
from satpy_relgain.gain.cells import cell_centres, screened, without_seams
from satpy_relgain.layout.seams import LINE_TERMS, Seams, scaled

STEPS_PER_ROW = 8
_CELLS_PER_TILE = 8  # where swaths are 83 rows apart; fewer on finer grids, where lines drift by more rows
_USUAL_SPACING = 100  # rows
_LEAST_VARIANCE = 0.05  # typical bends squared, so that no few cells hold all the weight
_LARGEST = 15.0  # typical bends; larger ones are cloud edges or dead detectors
_REACH = 0.85  # swath spacings on either side of the centre line


@dataclass(frozen=True)
class Profile:
    """Sums of the weight and the weighted bends, with the distance in steps along the last axis."""

    weight: np.ndarray
    weighted: np.ndarray

    def __getitem__(self, key: object) -> "Profile":
        return Profile(self.weight[key], self.weighted[key])  # type: ignore[call-overload]

    def total(self, axis: int = 0) -> "Profile":
        """Add up along an axis."""
        return Profile(self.weight.sum(axis=axis), self.weighted.sum(axis=axis))

    def smoothed(self, rows: float) -> "Profile":
        """Smooth along the distance, which also fills the steps that no cell fell into."""
        return Profile(*(gaussian_filter1d(sums, rows * STEPS_PER_ROW) for sums in (self.weight, self.weighted)))

    def mean(self) -> np.ndarray:
        """Give the mean bend, which fades to zero where there is next to no weight."""
        floor = 0.01 * self.weight.max(axis=-1, keepdims=True) + np.finfo(float).tiny
        return self.weighted / np.maximum(self.weight, floor)


@dataclass(frozen=True)
class SwathBends:
    """The usable bends of a rectified image, relative to the radiance, as flat arrays.

    Attributes:
        value: The bend.
        weight: Its inverse variance.
        distance: Its rows from the centre line.
        slot: ``swath * cells + cell``, with swaths counted as in the seams.
        terms: The Legendre polynomials (cells, ``LINE_TERMS``) at each cell.
        tile: The tile along the scan that each cell belongs to.
        swaths: The number of swaths.
        reach: The steps on either side of the centre line.
    """

    value: np.ndarray
    weight: np.ndarray
    distance: np.ndarray
    slot: np.ndarray
    terms: np.ndarray
    tile: np.ndarray
    swaths: int
    reach: int

    @classmethod
    def of(cls, cells: np.ndarray, seams: Seams) -> "SwathBends | None":
        """Difference an image's cells, or return None if they show nothing."""
        order, columns = np.argsort(seams.heights), cell_centres(seams.width)
        cells = without_seams(screened(cells), seams)[order]
        alive = (cells > 0).any(axis=1)
        if alive.sum() < 3 or len(columns) < 2:
            return None
        order, cells = order[alive], cells[alive]
        bends = Bends.of(cells, seams.heights[order], columns, None)
        swath, distance = seams.located(order, columns)
        weight = bends.first_weights()
        level = cells[1:-1]
        usable = (weight > 0) & (swath[2:] == swath[:-2]) & (level > 0) & (np.abs(bends.value) < _LARGEST)
        if not bends.value[usable].any():
            return None
        weight, level = weight[usable], (level[usable] / bends.unit).astype(np.float32)
        weight /= 1 + _LEAST_VARIANCE * weight
        slot = ((swath[1:-1] - seams.first) * len(columns) + np.arange(len(columns), dtype=np.int32))[usable]
        per_tile = _CELLS_PER_TILE * min(_USUAL_SPACING / seams.spacing, 1)
        half = (np.arange(len(columns) // 2) // max(per_tile, 2)).astype(int)
        return cls(
            bends.value[usable] / level,
            weight * np.minimum(level, 3 * np.median(level[::37])) ** 2,
            distance[1:-1][usable],
            slot.astype(np.intp),
            legvander(scaled(columns, seams.width), LINE_TERMS - 1),
            np.concatenate([half, 2 * half[-1] + 1 - half[::-1]]),
            len(seams.shifts),
            int(_REACH * seams.spacing * STEPS_PER_ROW),
        )

    def moved(self, shifts: np.ndarray) -> "SwathBends":
        """Measure the distances from centre lines that lie higher by the Legendre series ``shifts``."""
        if not shifts.any():
            return self
        return replace(self, distance=self.distance - self.spread(shifts @ self.terms.T))

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Give each bend its value from an array that broadcasts to (swaths, cells)."""
        values = values.astype(np.float32) if values.dtype.kind == "f" else values
        return np.broadcast_to(values, (self.swaths, len(self.tile))).ravel().take(self.slot)

    def add_up(self, values: np.ndarray) -> np.ndarray:
        """Sum values into an array (swaths, cells)."""
        return np.bincount(self.slot, values, self.swaths * len(self.tile)).reshape(self.swaths, -1)

    def profiles(self, part: np.ndarray | None = None, coarse: int = 1) -> Profile:
        """Sum by (swath, part, step), given the part of each cell; or by (swath, step). Steps may be ``coarse``."""
        parts, reach = 1 if part is None else int(part.max()) + 1, self.reach // coarse
        steps = 2 * reach + 1
        step = self.distance * np.float32(STEPS_PER_ROW / coarse)
        step += reach + 0.5
        place = np.clip(step, 0, steps - 1, out=step).astype(np.intp)
        place += self.spread((np.arange(self.swaths)[:, None] * parts + (0 if part is None else part)) * steps)
        shape = (self.swaths, steps) if part is None else (self.swaths, parts, steps)
        sums = (np.bincount(place, values, np.prod(shape)) for values in (self.weight, self.weight * self.value))
        return Profile(*(values.reshape(shape) for values in sums))
