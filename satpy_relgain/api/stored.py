"""Lay stored gains over a scene, so that the same pixel gets the same gain however the scene was cut or flipped."""

from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from satpy_relgain.api.scan import Scan
from satpy_relgain.coefficients.origin import Origin
from satpy_relgain.coefficients.select import Selected
from satpy_relgain.errors import LOG, HeldBackWarning, RelgainError, warn
from satpy_relgain.gain.apply import laid_over
from satpy_relgain.gain.centres import find_centres
from satpy_relgain.gain.lineup import line_up
from satpy_relgain.gain.profiles import SwathBends
from satpy_relgain.gain.solve import Gains
from satpy_relgain.gain.sums import GainSums
from satpy_relgain.gain.swath_lineup import Way, level_is_swapped, line_up_scene
from satpy_relgain.layout.base import Layout
from satpy_relgain.layout.detectors import as_ids, known_ids
from satpy_relgain.layout.seams import BINS_PER_ROW, Seams
from satpy_relgain.lazy import gather
from satpy_relgain.plan import Plan

_WIDTHS = 0.75, 1.75  # of the widest swath in a fit, over the spacing in a scene that it can serve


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


def warn_of_dead(gains: Gains, origin: Origin) -> None:
    """Name the detectors that stay as they are."""
    dead = gains.detectors[gains.dead]
    if len(dead):
        named = f"{np.unique(dead // BINS_PER_ROW)} rows from the centre line" if origin.layout.binned else dead
        LOG.warning("Dead detectors of %s are left as they are: %s.", origin, named)


def add_stored_gains(scan: Scan, stored: Selected, plan: da.Array) -> da.Array:
    """Add stored gains to a plan. Where rows or columns are detectors, its own stripes confirm the line-up."""
    check_layout(scan.origin, stored)
    gains, layout = stored.entry.solution, scan.origin.layout
    if gains.offset.any() and stored.entry.origin.units != scan.origin.units:
        if stored.entry.offset:
            raise stored.refuse(
                f"its offsets are in {stored.entry.origin.units!r}, and the scene is in {scan.origin.units!r}",
                "Load the calibration that was fitted.",
            )
        LOG.info("The offsets in %s are in other units than %s, and act as gains.", stored.source, scan.origin)
        stored = stored._replace(entry=replace(stored.entry, stored=gains.without_offsets()))
    if gains.reason:
        LOG.warning("There is no correction for %s in %s: %s.", scan.origin, stored.source, gains.reason)
    warn_of_dead(gains, scan.origin)
    move = anchored_move(scan.origin, stored)
    check_known(scan.seen_by, layout, move, stored)
    if layout.binned:
        return gather(partial(_add_to_swaths, origin=scan.origin, stored=stored), plan, scan.cells)
    if not layout.counted:
        return gather(partial(_add_by_ids, stored.entry.solution), plan)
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


def _add_by_ids(gains: Gains, plan: Any) -> Plan:
    return plan.adding(laid_over(gains, plan.where))


def _add_to_swaths(plan: Plan, cells: np.ndarray, origin: Origin, stored: Selected) -> Plan:
    """Lay the gains on the centre lines where the scene shows them, or hold them back."""
    gains, seams = stored.entry.solution, plan.where
    if not isinstance(seams, Seams):
        return plan
    bends = SwathBends.of(cells, seams)
    if gains.reason:
        return plan if bends is None else replace(plan, where=find_centres(bends, seams))
    fitted = np.ptp(gains.detectors) / BINS_PER_ROW
    if not _WIDTHS[0] < fitted / seams.spacing < _WIDTHS[1]:
        raise stored.refuse(f"its swaths are up to {fitted:.0f} rows wide, and this scene's {seams.spacing:.0f}")
    if bends is None:
        return plan.adding(laid_over(gains, seams))
    midway = seams
    seams, way, adds_stripes = line_up_scene(bends, seams, gains)
    if adds_stripes:
        warn(
            f"The gains in {stored.source} would add stripes to {origin}, and are held back. Fit again.",
            HeldBackWarning,
        )
        return replace(plan, where=find_centres(bends, midway))
    if way.reversed:
        LOG.info("The stripes of %s show the gains of %s reversed, as after a yaw flip.", origin, stored.source)
    gains = way.of(gains)
    gains = Way(swapped=level_is_swapped(cells, seams, gains)).of(gains)
    return replace(plan, where=seams).adding(laid_over(gains, seams))


def _prepare_lined_up(
    plan: Any, sums: GainSums, origin: Origin, stored: Selected, move: tuple[int, int] | None
) -> Plan:
    sign, shift, _ = line_up(sums, stored.entry.solution, origin.layout, move)
    if (sign, shift) != move and (sign < 0 or shift % origin.layout.size):
        LOG.info("The stripes of %s show that its row or column 0 is detector %d of %s.", origin, shift, stored.source)
    return plan.adding(laid_over(stored.entry.solution, origin.layout.renumber(plan.where, sign, shift)))
