"""Lay stored gains over an image, so that a pixel gets its gain however that was cut or flipped."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import dask.array as da
import numpy as np

from satpy_relgain.api.image import Image
from satpy_relgain.api.stored import check_stored
from satpy_relgain.api.sums import measure
from satpy_relgain.coefficients.origin import Origin
from satpy_relgain.coefficients.select import Selected
from satpy_relgain.core.lazy import gather
from satpy_relgain.errors import LOG, HeldBackWarning, warn
from satpy_relgain.gain.apply import laid_over
from satpy_relgain.gain.gains import Gains
from satpy_relgain.gain.register import line_up
from satpy_relgain.gain.register_swaths import Way, level_is_swapped, line_up_scene
from satpy_relgain.gain.sums import GainSums
from satpy_relgain.layout.base import Move
from satpy_relgain.layout.plan import Plan
from satpy_relgain.layout.seams import BINS_PER_ROW, Seams
from satpy_relgain.swath.centres import find_centres
from satpy_relgain.swath.profiles import SwathBends

# The widest swath of a fit, over the spacing in a scene that it can serve.
_NARROWEST, _WIDEST = 0.75, 1.75


class _Laying(NamedTuple):
    """The ``gains`` in the units of a ``scene``, and where they were ``stored``."""

    gains: Gains
    scene: Origin
    stored: Selected


def warn_of_dead(gains: Gains, origin: Origin) -> None:
    """Name the detectors that stay as they are."""
    dead = gains.detectors[gains.dead]
    if not len(dead):
        return
    rows = f"{np.unique(dead // BINS_PER_ROW)} rows from the centre line"
    named = rows if origin.layout.binned else dead
    LOG.warning("Dead detectors of %s are left as they are: %s.", origin, named)


def add_stored_gains(image: Image, stored: Selected, plan: da.Array) -> da.Array:
    """Add stored gains to a plan. Unless ids name the detectors, the stripes line them up."""
    move = check_stored(stored, image.origin, image.array, image.seen_by)
    laying = _Laying(_in_units_of(image.origin, stored), image.origin, stored)
    warn_of_dead(laying.gains, image.origin)
    if image.origin.layout.binned:
        return gather(partial(_on_swaths, laying), plan, image.cells, image.screened)
    if image.origin.layout.counted:
        return gather(partial(_on_lines, laying, move), plan, measure(image, "neighbours", plan))
    return gather(partial(_on_ids, laying.gains), plan)


def _in_units_of(scene: Origin, stored: Selected) -> Gains:
    gains, units = stored.entry.solution, stored.entry.origin.units
    if units == scene.units or not gains.offset.any():
        return gains
    if stored.entry.offset:
        raise stored.refuse(
            f"its offsets are in {units!r}, and the scene is in {scene.units!r}",
            "Load the calibration that was fitted.",
        )
    LOG.info(
        "The offsets in %s are in other units than %s, and act as gains.", stored.source, scene
    )
    return gains.without_offsets()


def _on_ids(gains: Gains, plan: Plan) -> Plan:
    assert plan.where is not None
    return plan.adding(laid_over(gains, plan.where))


def _on_lines(laying: _Laying, expected: Move | None, plan: Plan, sums: GainSums) -> Plan:
    gains, scene, stored = laying
    move = line_up(sums, gains, scene.layout, expected)
    is_usual = move == expected or (move.sign > 0 and move.shift % scene.layout.size == 0)
    if not is_usual:
        LOG.info(
            "The stripes of %s show that its row or column 0 is detector %d of %s.",
            scene,
            move.shift,
            stored.source,
        )
    assert isinstance(plan.where, np.ndarray)
    return _on_ids(gains, replace(plan, where=scene.layout.renumber(plan.where, *move)))


def _on_swaths(laying: _Laying, plan: Plan, cells: np.ndarray, screened: np.ndarray) -> Plan:
    """Lay the gains on the centre lines where the scene shows them, or hold them back."""
    gains, scene, stored = laying
    midway = plan.where
    if not isinstance(midway, Seams):
        return plan
    bends = SwathBends.of(screened, midway)
    if gains.reason:
        return plan if bends is None else replace(plan, where=find_centres(bends, midway))
    width = np.ptp(gains.detectors) / BINS_PER_ROW
    if not _NARROWEST < width / midway.spacing < _WIDEST:
        raise stored.refuse(
            f"its swaths are up to {width:.0f} rows wide, and this scene's {midway.spacing:.0f}"
        )
    if bends is None:
        return plan.adding(laid_over(gains, midway))

    seams, way, adds_stripes = line_up_scene(bends, midway, gains)
    if adds_stripes:
        harm = f"The gains in {stored.source} would add stripes to {scene}"
        warn(f"{harm}, and are held back. Fit again.", HeldBackWarning)
        return replace(plan, where=find_centres(bends, midway))
    if way.reversed:
        LOG.info(
            "The stripes of %s show the gains of %s reversed, as after a yaw flip.",
            scene,
            stored.source,
        )
    gains = way.of(gains)
    gains = Way(swapped=level_is_swapped(cells, seams, gains)).of(gains)
    return replace(plan, where=seams).adding(laid_over(gains, seams))
