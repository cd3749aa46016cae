"""Measure how striped an image is, and how much of that a correction leaves."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from satpy_relgain.api.scan import Scan
from satpy_relgain.api.stages import Request, planned
from satpy_relgain.bends import Bends, Blocks
from satpy_relgain.gain.cells import screened
from satpy_relgain.gain.centres import FINE_SMOOTHING
from satpy_relgain.gain.profiles import SwathBends
from satpy_relgain.gain.survey import survey
from satpy_relgain.layout import grid
from satpy_relgain.layout.seams import Seams
from satpy_relgain.lazy import compute, lazy
from satpy_relgain.plan import Plan, correct_block
from satpy_relgain.transient import evidence
from satpy_relgain.transient.fit import LEAST_WIDTH
from satpy_relgain.transient.lines import swath_lines

_FOLD = 64  # pixels along the scan that are hidden at a time
# Shares of the fixed and the transient stripes that tilted lines leave within one cell, where no measure on cells sees
# them. Both were found on simulated FCI files.
_UNSEEN = 0.035, 0.15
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
    """

    units: str
    fixed: float = 0.0
    transient: float = 0.0
    left: float = 0.0
    judged: bool = True

    @property
    def found(self) -> float:
        """All stripes."""
        return float(np.sqrt(self.fixed**2 + self.transient**2 + self.left**2))


def assess(image: xr.DataArray, swaths: Any, detectors: Any, mirror_sides: int, request: Request) -> Assessment:
    """Fit the whole image for what is found, and each half of its columns for what is left in the other half."""
    scan = Scan.of(image, detectors, swaths, mirror_sides)
    units = "K" if scan.radiometry.wavenumber else "%"
    request = replace(request, transient=request.transient and not scan.turned)
    values, cells = scan.data.compute(), screened(scan.cells.compute())
    plan = compute(planned(scan, request))
    if plan.where is None or np.count_nonzero(np.isfinite(cells).any(axis=1)) < evidence.FEWEST_LINES:
        return Assessment(units, judged=False)

    rows = np.arange(len(values))[:: max(len(values) // _SAMPLED_ROWS, 1) | 1]
    before = np.where(np.isfinite(scan.radiometry.linear(values[rows])), values[rows], np.nan)
    scale = 1.0 if units == "K" else 100 / np.nanmean(np.abs(before))
    gains_alone = compute(planned(scan, replace(request, transient=False))) if request.transient else plan
    halfway, after = (
        correct_block(before, rows, np.arange(before.shape[1]), p, scan.radiometry) for p in (gains_alone, plan)
    )
    fixed, transient = (scale * _rms(change) for change in (before - halfway, halfway - after))
    if not plan.corrections:
        plain = _shown(_blocks(scan, plan, cells))
        level = float(np.nanmean(np.abs(cells)))
        to_units = scan.radiometry.kelvin_per_radiance(level) if units == "K" else 100 / level
        return Assessment(units, left=plain * to_units, judged=values.shape[1] >= LEAST_WIDTH)
    share = _share_left(scan, swaths, detectors, request, plan, cells)
    removed = np.hypot(fixed, transient)
    left = removed * share / np.sqrt(1 - share**2)
    if isinstance(plan.where, Seams):
        left = np.linalg.norm([left, _UNSEEN[0] * fixed, _UNSEEN[1] * transient])
    return Assessment(units, float(fixed), float(transient), float(left))


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(values.astype(float) ** 2)))


def _share_left(scan: Scan, swaths: Any, detectors: Any, request: Request, plan: Plan, cells: np.ndarray) -> float:
    """Measure the share of the fine stripes that stays in columns that the fit did not see.

    Stripes too faint to show there are judged by how far the two half fits differ: twice the error of the whole fit.
    """
    centres, along = scan.cell_centres, "y" if scan.turned else "x"
    fold = np.arange(scan.image.sizes[along]) // _FOLD % 2
    halves = []
    for hidden in (0, 1):
        shown = scan.image.copy(data=lazy(scan.image)).where(xr.DataArray(fold != hidden, dims=along))
        half = Scan.of(shown.assign_attrs(scan.image.attrs), detectors, swaths, scan.origin.layout.sides)
        halves.append(compute(planned(half, request)).leaves(cells, centres, turned=scan.turned))
    held_out = np.where(fold[centres.astype(int)] == 0, *halves)
    removed = cells - plan.leaves(cells, centres, turned=scan.turned)
    disagreement = _rms(np.diff(halves[0] - halves[1], 2, axis=0)) / 2 / max(_rms(np.diff(removed, 2, axis=0)), 1e-30)
    if isinstance(plan.where, Seams):
        before, after = (_along_lines(values, plan.where) for values in (cells, held_out))
        stays = max(after / before if before else 0.0, disagreement)
    else:
        blocks, unit = _blocks(scan, plan, cells)
        size = evidence.shared_rms(blocks) * unit
        stays = (_shown(_blocks(scan, plan, held_out)) / size if size else 0.0) or disagreement
    return float(min(stays, _MOST))


def _along_lines(cells: np.ndarray, seams: Seams) -> float:
    """Measure the relative rms of the stripes of a rectified image, down to a fraction of a row."""
    bends = SwathBends.of(cells, seams)
    swaths, _, power, _ = survey(bends, seams, FINE_SMOOTHING) if bends else np.zeros(4)
    return float(np.sqrt(max(power, 0) / max(swaths, 1)))


def _blocks(scan: Scan, plan: Plan, cells: np.ndarray) -> tuple[Blocks, float]:
    """Give the bends along the scan lines in blocks, and their unit."""
    heights, trust = np.arange(len(cells)) if scan.turned else grid.row_numbers(scan.image), None
    if isinstance(plan.where, Seams):
        lines, _ = swath_lines(cells, np.zeros(cells.shape, bool), plan.where, scan.cell_centres)
        cells, heights, trust = lines.cells, lines.heights, lines.trust
    alive = np.isfinite(cells).any(axis=1)
    bends = Bends.of(cells[alive], heights[alive], scan.cell_centres, None if trust is None else trust[alive])
    return bends.blocks(bends.first_weights()), bends.unit


def _shown(measured: tuple[Blocks, float]) -> float:
    """Give the rms radiance of the stripes, or zero if none show."""
    blocks, unit = measured
    return evidence.shared_rms(blocks) * unit if evidence.stripes_show(blocks) else 0.0
