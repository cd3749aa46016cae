"""Measure what a correction leaves, on replicas of the scene whose stripes are known.

Broad stripes look like clouds, so no measure on the image itself can see them. But they can be
made. A replica is the corrected scene with new stripes of the kinds and sizes that were found. It
goes through the same stages, and its error stands for that of the scene: a parametric bootstrap.

That assumes that each detector, line or scan has its stripe independently of its neighbours, that
there is no kind but those found, and that the clouds are as rough when turned a little.
Jumps that the fit has missed are not counted.
On swaths it assumes about one detector a row, and linear interpolation between them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from satpy_relgain.core.lazy import compute
from satpy_relgain.core.numerics import rms, sampled_cells
from satpy_relgain.correction.plan import GAINS
from satpy_relgain.errors import silenced
from satpy_relgain.geometry.cells import gauss_points
from satpy_relgain.geometry.screening import screened
from satpy_relgain.geometry.seams import Seams
from satpy_relgain.pipeline.images.fitted import FittedPlan
from satpy_relgain.pipeline.images.image import Image
from satpy_relgain.pipeline.images.stages import Request, planned
from satpy_relgain.stripes.result import JUMPS, Part, Stripes
from satpy_relgain.stripes.ties import Kind
from satpy_relgain.swath.lines import SwathStripes

_ALL_CELLS = 2_000_000  # in the replicas after the first, unless the fewest of them hold more
_FEWEST_MORE, _MOST_MORE = 2, 9  # replicas after the first; a median of more gains little
_SHEAR = 0.1, 0.5  # rows a column; the steepest is for narrow swaths
_REACH = 32  # rows by which the shear moves a column, at most
_MOST_RESCALED = 2.0  # times; a larger factor from the first replica is mostly chance


@dataclass(frozen=True)
class Units:
    """Who saw the pixels of some columns, as numbers for each kind of stripe.

    A number that is not whole lies between two units.
    """

    of: dict[Kind, np.ndarray]

    @classmethod
    def at(cls, plan: FittedPlan, rows: int, columns: np.ndarray, phase: float = 0.0) -> "Units":
        """Number the scan line, the scan and the detector of each pixel in some columns.

        Args:
            plan: The image's fitted plan, which locates the detectors.
            rows: The number of image rows.
            columns: The positions along the scan, in pixels, (columns,).
            phase: On swaths, the detectors' offset from whole distances to the centre line, in
                rows.

        Returns:
            The numbers for each kind of stripe, which broadcast to (rows, columns).
        """
        if not isinstance(plan.where, Seams):
            row = np.arange(rows)[:, None]
            _, detector = np.unique(np.asarray(plan.where), return_inverse=True)
            parts = plan.model.stripes.parts if plan.model else ()
            scan = next((part.unit[:, None] for part in parts if part.kind is Kind.SCAN), row)
            return cls({Kind.LINE: row, Kind.SCAN: scan, Kind.DETECTOR: detector})
        swath, distance = plan.where.locate(np.arange(rows), columns)
        reach = int(plan.where.spacing)
        detector = np.clip(distance + np.float32(reach + phase), 0, 2 * reach)
        line = _swath_line(plan.where, swath, detector.astype(float))
        return cls({Kind.LINE: line, Kind.SCAN: swath - plan.where.first, Kind.DETECTOR: detector})

    def count(self, kind: Kind) -> int:
        """Count the units of one kind.

        Args:
            kind: Whether lines, scans or detectors are counted.

        Returns:
            The highest number, rounded up, plus one: the rows that a table of their stripes needs.
        """
        return int(np.ceil(self.of[kind].max())) + 1


def _swath_line(seams: Seams, swath: np.ndarray, detector: np.ndarray) -> np.ndarray:
    """Number the lines of all swaths, whose detectors lie up to a spacing from the centre."""
    return (2 * int(seams.spacing) + 1) * (swath - seams.first) + detector


class Drawn(NamedTuple):
    """New stripes of one ``kind``: a ``table`` (units, cells) times a ``response`` to radiance."""

    name: str
    kind: Kind
    table: np.ndarray
    response: Callable[[np.ndarray], np.ndarray]

    def at(self, units: Units, cell: np.ndarray) -> np.ndarray:
        """Look up the simulated stripes' amplitudes, interpolating linearly between units.

        Args:
            units: The line, scan and detector of each pixel.
            cell: The table's column for each image column, (columns,).

        Returns:
            The amplitudes, which broadcast to (rows, columns). Times ``response``, they are
            radiance.
        """
        position, cell = units.of[self.kind], np.minimum(cell, self.table.shape[1] - 1)
        unit = position.astype(np.intp)
        below = self.table.take(unit * self.table.shape[1] + cell, mode="clip")
        if position.dtype.kind == "i":
            return below
        above = self.table.take((unit + 1) * self.table.shape[1] + cell, mode="clip")
        return below + (position - unit).astype(np.float32) * (above - below)


def white(units: int, cosines: int, rng: np.random.Generator) -> np.ndarray:
    """Draw Gaussian white noise, standardised to zero mean and unit variance over the units.

    Args:
        units: The number of lines, scans or detectors. At least two are drawn.
        cosines: The number of cosine orders along the scan.
        rng: The random generator.

    Returns:
        The coefficients (units, cosines), as float32. What all units share is no stripe, hence the
        zero mean.
    """
    values = rng.standard_normal((max(units, 2), cosines), np.float32)
    values -= values.mean(axis=0)
    return values / values.std(axis=0)


def error_left(image: Image, request: Request, plan: FittedPlan) -> float:
    """Estimate the residual stripes of a correction, by a parametric bootstrap.

    The stages measure only a part of each kind, as they did in the scene. So the first replica
    shows how much larger the others must be drawn, for the stages to find as much as they did.

    Args:
        image: The uncorrected image.
        request: The options and earlier gains with which it was fitted.
        plan: The computed result of that fit.

    Returns:
        The median over the replicas of their rms error after correction, in kelvin or percent.
    """
    scene = _Scene.of(image, plan)
    rng = np.random.default_rng(0)
    count = int(np.clip(_ALL_CELLS // scene.cells.size, _FEWEST_MORE, _MOST_MORE))
    with silenced():
        found, first = scene.replica(request, {}, rng)
        factors = {
            name: np.clip(size / found[name], 1 / _MOST_RESCALED, _MOST_RESCALED)
            for name, size in plan.found.items()
            if found.get(name)
        }
        others = [scene.replica(request, factors, rng).error for _ in range(count)]
    # On a full disc, whose replicas are slow, the first makes up the three that a median needs.
    return float(np.median(others if count > _FEWEST_MORE else [first, *others]))


class _Replica(NamedTuple):
    """The stripes ``found`` in a replica, as in ``Plan``, and the rms ``error`` that stays."""

    found: dict[str, float]
    error: float


@dataclass(frozen=True)
class _Scene:
    """An image with its plan, and its corrected ``cells`` and sample of ``pixels``."""

    image: Image
    plan: FittedPlan
    cells: np.ndarray
    pixels: np.ndarray

    @classmethod
    def of(cls, image: Image, plan: FittedPlan) -> "_Scene":
        cells = plan.leaves(compute(image.screened), image.cell_centres)
        pixels = plan.leaves(screened(image.pixels.compute()), image.pixel_columns)
        return cls(image, plan, cells, pixels)

    def replica(
        self, request: Request, factors: dict[str, float], rng: np.random.Generator
    ) -> _Replica:
        """Draw one, with the stripes of each name times its factor, and fit it."""
        image, phase = self.image, rng.random()
        units = partial(Units.at, self.plan, len(self.cells), phase=phase)
        drawn = [
            one._replace(table=one.table * np.float32(factors.get(one.name, 1)))
            for one in self._drawn(units(image.cell_centres), rng)
        ]

        def striped(truth: np.ndarray, columns: np.ndarray) -> np.ndarray:
            seen_by = units(columns)
            cell = np.searchsorted(image.cell_centres[:-1] + image.cell_size / 2, columns)
            return truth + sum(one.at(seen_by, cell) * one.response(truth) for one in drawn)

        shear = _Shear.drawn(image.path_length, len(self.cells), rng)
        cells = shear.of(self.cells, image.cell_centres)
        sides = gauss_points(image.cell_centres, image.cell_size)
        left, right = (striped(cells, side) for side in sides)
        truth = shear.of(self.pixels, image.pixel_columns)
        seen = striped(truth, image.pixel_columns)
        plan = compute(planned(image.holding((left + right) / 2, seen), request))
        columns, truth, seen = map(sampled_cells, (image.pixel_columns, truth, seen))
        result = plan.leaves(seen, columns)
        error = np.where(np.isnan(result), seen, result) - truth  # a dead detector keeps its error
        known = np.isfinite(error)
        stated = image.radiometry.stated(error[known] - error[known].mean(), truth[known])
        return _Replica(plan.found, stated)

    def _drawn(self, units: Units, rng: np.random.Generator) -> Iterator[Drawn]:
        if gains := self.plan.found.get(GAINS):
            size = gains / rms(self.cells[np.isfinite(self.cells)])
            table = size * white(units.count(Kind.DETECTOR), 1, rng)
            yield Drawn(GAINS, Kind.DETECTOR, table, np.asarray)
        if model := self.plan.model:
            stripes = model.stripes
            yield from (_redrawn(stripes, part, units, rng) for part in stripes.parts)
            yield from _moved_jumps(self.plan, stripes, units.count(Kind.LINE), rng)


def _redrawn(model: Stripes, part: Part, units: Units, rng: np.random.Generator) -> Drawn:
    deviation = np.sqrt(part.variance)
    deviation[0] *= not part.has_gains  # which are drawn already
    coefficients = deviation * white(units.count(part.kind), len(deviation), rng)
    table = coefficients @ model.basis.cosines(model.columns, len(deviation)).T
    response = partial(model.basis.mixed, part.response)
    return Drawn(part.name, part.kind, table.astype(np.float32), response)


def _moved_jumps(
    plan: FittedPlan, model: Stripes, lines: int, rng: np.random.Generator
) -> Iterator[Drawn]:
    """Give the jumps that were found to other lines, as far apart as theirs were."""
    if isinstance(plan.model, SwathStripes) and isinstance(plan.where, Seams):
        swath, distance, found = plan.model.jumps()
        mirrored = int(plan.where.spacing) - distance  # which keeps them within their swath
        moved = _swath_line(plan.where, swath, mirrored)
    else:
        moved, found = model.mended + rng.integers(lines), model.jumps
    for shape, jumps in found.items():
        table = np.zeros((lines, jumps.shape[1]), np.float32)
        table[moved % lines] = jumps
        yield Drawn(JUMPS, Kind.LINE, table, partial(model.basis.response, shape))


class _Shear(NamedTuple):
    """A zigzag by which the columns are moved up and down.

    The fit has taken out the clouds that ran along the lines. A shear puts others there.
    """

    slope: float
    reach: int
    start: float
    offset: int

    @classmethod
    def drawn(cls, width: int, height: int, rng: np.random.Generator) -> "_Shear":
        reach = int(np.clip(height // 8, 1, _REACH))
        slope = float(np.clip(2 * reach / width, *_SHEAR))
        return cls(slope, reach, 4 * reach * rng.random(), int(rng.integers(-reach, reach)))

    def of(self, values: np.ndarray, columns: np.ndarray) -> np.ndarray:
        along = (self.start + self.slope * columns) % (4 * self.reach)
        zigzag = np.rint(np.abs(along - 2 * self.reach)).astype(np.intp)
        shift = zigzag - self.reach + self.offset
        last = len(values) - 1
        rows = np.arange(len(values))[:, None] + shift
        mirrored = last - np.abs(last - np.abs(rows))
        return np.take_along_axis(values, mirrored, axis=0)
