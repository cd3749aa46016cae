"""Measure how striped an image is, and how much of that a correction leaves."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from satpy_relgain.api.image import Image
from satpy_relgain.api.stages import Request, planned
from satpy_relgain.bends import Blocks
from satpy_relgain.gain.screen import screened
from satpy_relgain.gain.survey import survey
from satpy_relgain.layout.seams import Seams
from satpy_relgain.lazy import compute
from satpy_relgain.numerics import TINY_SINGLE
from satpy_relgain.plan import Plan, correct_block
from satpy_relgain.radiometry import KELVIN
from satpy_relgain.stripes import variances
from satpy_relgain.stripes.fit import FEWEST_LINES, LEAST_WIDTH
from satpy_relgain.stripes.lines import Lines
from satpy_relgain.swath.lines import swath_lines
from satpy_relgain.swath.matching import FINE_SMOOTHING
from satpy_relgain.swath.profiles import SwathBends

_FOLD = 64  # pixels along the scan that are hidden at a time
# Shares of the fixed and the transient stripes that tilted lines leave within one cell, where no
# measure on cells sees them. Both were found on simulated FCI files.
_UNSEEN_FIXED, _UNSEEN_TRANSIENT = 0.035, 0.15
_MOST = 0.95  # share left
_SAMPLED_ROWS = 1500


@dataclass(frozen=True)
class Assessment:
    """An image's stripes, as rms in ``units``: kelvin, or percent of the mean value.

    Attributes:
        units: "K" or "%".
        fixed: What the gains remove.
        transient: What the transient stage removes.
        left: The fine stripes that stay.
        judged: Whether the image had enough data to tell.
        kinds: What the fit measured of each kind of stripe, by its name.
    """

    units: str
    fixed: float = 0.0
    transient: float = 0.0
    left: float = 0.0
    judged: bool = True
    kinds: dict[str, float] = field(default_factory=dict)

    @property
    def found(self) -> float:
        """All stripes."""
        return float(np.sqrt(self.fixed**2 + self.transient**2 + self.left**2))


def assess(
    array: xr.DataArray, swaths: Any, detectors: Any, mirror_sides: int, request: Request
) -> Assessment:
    """Fit the whole image for what is found, and each half for what is left in the other half."""
    image = Image.of(array.persist(), detectors, _persisted(swaths), mirror_sides)
    cells = compute(image.screened)
    plan = compute(planned(image, request))
    lines = np.count_nonzero(np.isfinite(cells).any(axis=1))
    level = float(np.nanmean(np.abs(cells))) if lines else 0.0
    units, to_units = image.radiometry.sizes(level or 1.0, level)
    if plan.where is None or lines < FEWEST_LINES or not level:
        return Assessment(units, judged=False)
    if not plan.corrections:
        left = _shown(*_blocks(image, plan, cells)) * to_units
        return Assessment(units, left=left, judged=image.array.shape[1] >= LEAST_WIDTH)

    gains_alone = plan
    if request.transient:
        gains_alone = compute(planned(image, replace(request, transient=False)))
    fixed, transient = _removed(image, gains_alone, plan)
    share = _share_left(image, request, plan, cells)
    left = np.hypot(fixed, transient) * share / np.sqrt(1 - share**2)
    if isinstance(plan.where, Seams):
        left = math.hypot(left, _UNSEEN_FIXED * fixed, _UNSEEN_TRANSIENT * transient)
    kinds = {kind: float(size * to_units) for kind, size in plan.found.items()}
    return Assessment(units, fixed, transient, float(left), kinds=kinds)


def _persisted(swaths: Any) -> Any:
    """Read a swath map once for all fits."""
    return swaths.persist() if isinstance(swaths, xr.DataArray) else swaths


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(values.astype(float) ** 2)))


def _removed(image: Image, gains_alone: Plan, plan: Plan) -> tuple[float, float]:
    """Measure in a sample of the rows what the gains remove, and what the rest of the plan does."""
    height, width = image.array.shape
    sampled = slice(None, None, max(height // _SAMPLED_ROWS, 1) | 1)
    values = image.data[sampled].compute()
    ids = None if image.id_map is None else image.id_map[sampled].compute()
    before = np.where(np.isfinite(image.radiometry.linear(values)), values, np.nan)
    rows, columns = np.arange(height)[sampled], np.arange(width)
    halfway = correct_block(before, rows, columns, gains_alone, ids, radiometry=image.radiometry)
    after = correct_block(before, rows, columns, plan, ids, radiometry=image.radiometry)
    units, scale = image.radiometry.sizes(1.0, float(np.nanmean(np.abs(before))))
    scale = 1.0 if units == KELVIN else scale  # these values are kelvin already
    return scale * _rms(before - halfway), scale * _rms(halfway - after)


def _share_left(image: Image, request: Request, plan: Plan, cells: np.ndarray) -> float:
    """Measure the share of the fine stripes that stays in columns that the fit did not see.

    Stripes too faint to show there are judged by how far the two half fits differ, which is twice
    the error of the whole fit.
    """

    def left_by(plan: Plan) -> np.ndarray:
        return plan.leaves(cells, image.cell_centres)

    fold = xr.DataArray(np.arange(image.path_length) // _FOLD % 2, dims=image.array.dims[1:])
    halves = []
    for hidden in (0, 1):
        shown = image.array.copy(deep=False, data=image.data).where(fold != hidden)
        half = replace(image, array=shown.assign_attrs(image.array.attrs))
        halves.append(left_by(compute(planned(half, request))))
    first, second = halves
    held_out = np.where(fold.values[image.cell_centres.astype(int)] == 0, first, second)
    error = _rms(np.diff(first - second, 2, axis=0)) / 2
    removed = _rms(np.diff(cells - left_by(plan), 2, axis=0))
    disagreement = error / max(removed, TINY_SINGLE)

    if isinstance(plan.where, Seams):
        before = _along_lines(cells, plan.where)
        after = _along_lines(held_out, plan.where)
        stays = max(after / before if before else 0.0, disagreement)
    else:
        blocks, unit = _blocks(image, plan, cells)
        before = variances.shared_rms(blocks) * unit
        after = _shown(*_blocks(image, plan, held_out))
        stays = after / before if before and after else disagreement
    return float(min(stays, _MOST))


def _along_lines(cells: np.ndarray, seams: Seams) -> float:
    """Measure the relative rms of a rectified image's stripes, down to a fraction of a row."""
    bends = SwathBends.of(screened(cells), seams)
    if bends is None:
        return 0.0
    found = survey(bends, seams, FINE_SMOOTHING)
    return float(np.sqrt(max(found.stripes, 0) / max(found.swaths, 1)))


def _blocks(image: Image, plan: Plan, cells: np.ndarray) -> tuple[Blocks, float]:
    """Give the bends along the scan lines in blocks, and their unit."""
    if isinstance(plan.where, Seams):
        lines, _ = swath_lines(cells, np.zeros(cells.shape, bool), plan.where, image.cell_centres)
    else:
        lines = Lines(cells, image.heights, image.cell_centres)
    bends = lines.bends(lines.alive)
    return bends.blocks(), bends.unit


def _shown(blocks: Blocks, unit: float) -> float:
    """Give the rms radiance of the stripes, or zero if none show."""
    return variances.shared_rms(blocks) * unit if variances.stripes_show(blocks) else 0.0
