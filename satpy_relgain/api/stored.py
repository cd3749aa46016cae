"""Lay stored gains over a scene, so that the same pixel gets the same gain however the scene was cut or flipped."""

from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from satpy_relgain.api.scan import Scan
from satpy_relgain.coefficients.origin import Origin
from satpy_relgain.coefficients.select import Selected
from satpy_relgain.errors import LOG, RelgainError, warn
from satpy_relgain.gain.apply import GainTable
from satpy_relgain.gain.lineup import line_up
from satpy_relgain.gain.sums import GainSums
from satpy_relgain.layout.base import Layout
from satpy_relgain.layout.detectors import as_ids, known_ids
from satpy_relgain.layout.seams import BINS_PER_ROW, Seams
from satpy_relgain.lazy import gather
from satpy_relgain.plan import Plan


def check_layout(scene: Origin, stored: Selected) -> None:
    """Refuse coefficients for another layout."""
    layout = stored.entry.origin.layout
    if not layout.accepts(scene.layout):
        raise stored.refuse(f"the fit had the layout '{layout}', but this scene has '{scene.layout}'")


def anchored_move(scene: Origin, stored: Selected) -> tuple[int, int] | None:
    """Find from their coordinates how the scene's detector numbers turn into the stored ones."""
    try:
        return scene.layout.move_to(stored.entry.origin.layout)
    except RelgainError as error:
        raise RelgainError(f"Cannot use {stored.source} for {scene}. {error}") from None


def check_known(ids: Any, layout: Layout, move: tuple[int, int] | None, stored: Selected) -> None:
    """Refuse a scene of which the coefficients know too few detectors, and log any that they lack."""
    if layout.binned or not isinstance(ids, np.ndarray) or stored.entry.solution.reason:
        return
    ids = known_ids(as_ids(ids))
    fitted = stored.entry.origin.layout
    if not layout.counted and fitted.sides > 1 and len(ids) > 1 and ids.max() < fitted.size:
        raise stored.refuse(
            "it has two mirror sides, and these ids have one", f"Pass side * {fitted.size} + row as ids."
        )
    unknown = ~np.isin(layout.renumber(ids, *move) if move else ids, stored.entry.solution.detectors)
    if unknown.size and unknown.mean() > 0.5:
        raise stored.refuse(f"{unknown.sum()} of the scene's {unknown.size} detectors were not in the fit")
    if unknown.any():
        LOG.warning("%d detectors are not in %s, and are left as they are.", unknown.sum(), stored.source)


def add_stored_gains(scan: Scan, stored: Selected, plan: da.Array) -> da.Array:
    """Add stored gains to a plan. Where rows or columns are detectors, its own stripes confirm the line-up."""
    check_layout(scan.origin, stored)
    gains, layout = stored.entry.solution, scan.origin.layout
    if gains.offset.any() and stored.entry.origin.units != scan.origin.units:
        raise stored.refuse(
            f"its offsets are in {stored.entry.origin.units!r}, and the scene is in {scan.origin.units!r}",
            "Load the calibration that was fitted.",
        )
    if gains.reason:
        LOG.warning("There is no correction for %s in %s: %s.", scan.origin, stored.source, gains.reason)
    move = anchored_move(scan.origin, stored)
    check_known(scan.seen_by, layout, move, stored)
    if not layout.counted:
        return gather(lambda plan: plan.adding(_prepare(plan.where, stored)), plan)
    if move is None:
        check_whole_scans(scan.image, layout, stored)
    prepare = partial(_prepare_lined_up, origin=scan.origin, stored=stored, move=move)
    return gather(prepare, plan, scan.sums("neighbours", plan))


def check_whole_scans(image: xr.DataArray, layout: Layout, stored: Selected) -> None:
    """Refuse a scanner's image that was plainly cut inside a scan."""
    rows, rows_per_scan = image.sizes["y"], image.attrs.get("rows_per_scan")
    if layout.cut_inside_a_scan(image):
        raise stored.refuse(
            f"{rows} rows are not whole scans of {rows_per_scan}, so the coefficients cannot be lined up",
            "Correct before slicing, or pass the detector id of each row.",
        )


def _prepare(where: Any, stored: Selected) -> GainTable | None:
    gains = stored.entry.solution
    if where is None or gains.reason:
        return None
    if isinstance(where, Seams):
        fitted = np.ptp(gains.detectors) / BINS_PER_ROW
        if not 0.75 < fitted / where.spacing < 1.6:
            raise stored.refuse(f"its swaths are up to {fitted:.0f} rows wide, and this scene's {where.spacing:.0f}")
    return GainTable.prepare(gains, where)


def _prepare_lined_up(
    plan: Any, sums: GainSums, origin: Origin, stored: Selected, move: tuple[int, int] | None
) -> Plan:
    sign, shift, left = line_up(sums, stored.entry.solution, origin.layout, move)
    if (sign, shift) != move and (sign < 0 or shift % origin.layout.size):
        LOG.info("The stripes of %s show that its row or column 0 is detector %d of %s.", origin, shift, stored.source)
    if left > 1.5:
        warn(f"The gains in {stored.source} add stripes to {origin}. Fit again.")
    return plan.adding(_prepare(origin.layout.renumber(plan.where, sign, shift), stored))
