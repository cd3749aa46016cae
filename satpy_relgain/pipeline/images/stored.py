"""Register stored gains with an image, however it was cut or flipped."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import dask.array as da
import numpy as np

from satpy_relgain.coefficients.origin import Origin
from satpy_relgain.coefficients.select import Selected
from satpy_relgain.core.lazy import gather
from satpy_relgain.errors import LOG, HeldBackWarning, warn
from satpy_relgain.gain.accumulate import sum_swaths
from satpy_relgain.gain.changes import Change, innovation
from satpy_relgain.gain.gains import Gains, laid_over
from satpy_relgain.gain.register import Orientation, register, register_scene, with_level_swap
from satpy_relgain.gain.sums import GainSums
from satpy_relgain.geometry.layouts import Move
from satpy_relgain.geometry.seams import BINS_PER_ROW, Seams
from satpy_relgain.pipeline.images.fitted import FittedPlan
from satpy_relgain.pipeline.images.image import Image
from satpy_relgain.pipeline.images.sums import measure
from satpy_relgain.pipeline.stored import check_stored
from satpy_relgain.pipeline.update import describe
from satpy_relgain.swath.centres import find_centres
from satpy_relgain.swath.profiles import SwathDifferences

# The widest swath of a fit, over the spacing in a scene that it can serve.
_NARROWEST, _WIDEST = 0.75, 1.75
_TESTED_SWATHS = 12  # show a change of 0.2 %, at a sixth of the cost of a full disc


class _StoredGains(NamedTuple):
    """The ``gains`` in the units of a ``scene``, and where they were ``stored``."""

    gains: Gains
    scene: Origin
    stored: Selected


def warn_of_dead(gains: Gains, origin: Origin) -> None:
    """Log a warning that names the dead detectors, which are not corrected.

    Args:
        gains: The solution, which flags them.
        origin: The scene's metadata and detector layout.
    """
    dead = gains.detectors[gains.dead]
    if not len(dead):
        return
    rows = f"{np.unique(dead // BINS_PER_ROW)} rows from the centre line"
    named = rows if origin.layout.binned else dead
    LOG.warning("Dead detectors of %s are left as they are: %s.", origin, named)


def add_stored_gains(image: Image, stored: Selected, plan: da.Array) -> da.Array:
    """Add stored gains to a plan. Unless ids name the detectors, the stripes register them.

    Args:
        image: The image with its detector layout.
        stored: The stored fit, with the name of its source.
        plan: The lazy ``FittedPlan`` so far.

    Returns:
        The lazy plan with the gains. On swaths they are left out if they would add stripes.
    """
    move = check_stored(stored, image.origin, image.array, image.seen_by)
    laying = _StoredGains(in_units_of(image.origin, stored), image.origin, stored)
    warn_of_dead(laying.gains, image.origin)
    if image.origin.layout.binned:
        return gather(partial(_on_swaths, laying), plan, image.cells, image.screened)
    lay = (
        partial(_on_lines, laying, move)
        if image.origin.layout.counted
        else partial(_on_ids, laying)
    )
    return gather(lay, plan, measure(image, "neighbours", plan))


def in_units_of(scene: Origin, stored: Selected) -> Gains:
    """Give stored gains for a scene's units, or refuse offsets that were asked for in others.

    Args:
        scene: The scene's metadata and detector layout.
        stored: The stored fit, with the name of its source.

    Returns:
        The gains. If the units differ, offsets that the fit chose by itself are folded into them.
    """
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


def _on_ids(laying: _StoredGains, plan: FittedPlan, sums: GainSums) -> FittedPlan:
    assert plan.where is not None
    _test_for_changes(laying, sums)
    return plan.adding(laid_over(laying.gains, plan.where))


def _on_lines(
    laying: _StoredGains, expected: Move | None, plan: FittedPlan, sums: GainSums
) -> FittedPlan:
    gains, scene, stored = laying
    move = register(sums, gains, scene.layout, expected)
    is_usual = move == expected or (move.sign > 0 and move.shift % scene.layout.size == 0)
    if not is_usual:
        LOG.info(
            "The stripes of %s show that its row or column 0 is detector %d of %s.",
            scene,
            move.shift,
            stored.source,
        )
    assert isinstance(plan.where, np.ndarray)
    plan = replace(plan, where=scene.layout.renumber(plan.where, *move))
    return _on_ids(laying, plan, sums.renumbered(scene.layout.renumber(sums.detectors, *move)))


def _on_swaths(
    laying: _StoredGains, plan: FittedPlan, cells: np.ndarray, screened: np.ndarray
) -> FittedPlan:
    """Register the gains with the scene's centre lines, or switch them off."""
    gains, scene, stored = laying
    midway = plan.where
    if not isinstance(midway, Seams):
        return plan
    differences = SwathDifferences.of(screened, midway)
    if gains.reason:
        return (
            plan if differences is None else replace(plan, where=find_centres(differences, midway))
        )
    check_swath_width(stored, midway)
    if differences is None:
        return plan.adding(laid_over(gains, midway))

    seams, orientation, adds_stripes = register_scene(differences, midway, gains)
    if adds_stripes:
        harm = f"The gains in {stored.source} would add stripes to {scene}"
        warn(f"{harm}, and are held back. Fit again.", HeldBackWarning)
        return replace(plan, where=find_centres(differences, midway), held_back=(harm,))
    log_orientation(orientation, scene, stored)
    orientation = with_level_swap(orientation, cells, seams, gains)
    _test_for_changes(laying, orientation.of_sums(sum_swaths(_middle(screened, seams), seams)))
    return replace(plan, where=seams).adding(laid_over(orientation.of(gains), seams))


def _middle(cells: np.ndarray, seams: Seams) -> np.ndarray:
    """Keep as many swaths from the middle of the data as the test for changes needs."""
    (filled,) = np.nonzero(~np.isnan(cells).all(axis=1))
    surplus = max(len(filled) - int(_TESTED_SWATHS * seams.spacing), 0) // 2
    kept = np.full_like(cells, np.nan)
    rows = filled[surplus : len(filled) - surplus]
    kept[rows] = cells[rows]
    return kept


def check_swath_width(stored: Selected, seams: Seams) -> None:
    """Refuse stored gains whose swaths are much wider or narrower than a scene's.

    Args:
        stored: The stored fit, with the name of its source.
        seams: The scene's swath boundaries. The stored width must be 0.75 to 1.75 times their
            spacing.
    """
    width = np.ptp(stored.entry.solution.detectors) / BINS_PER_ROW
    if not _NARROWEST < width / seams.spacing < _WIDEST:
        raise stored.refuse(
            f"its swaths are up to {width:.0f} rows wide, and this scene's {seams.spacing:.0f}"
        )


def log_orientation(orientation: Orientation, scene: Origin, stored: Selected) -> None:
    """Say so if stored gains lie on a scene in reverse.

    Args:
        orientation: How the gains were registered with the scene.
        scene: The scene's metadata and detector layout.
        stored: The stored fit, with the name of its source.
    """
    if orientation.reversed:
        LOG.info(
            "The stripes of %s show the gains of %s reversed, as after a yaw flip.",
            scene,
            stored.source,
        )


def _test_for_changes(laying: _StoredGains, sums: GainSums) -> None:
    """Warn of detectors that differ between a scene's ``sums`` and the gains that it gets."""
    gains, scene, stored = laying
    if len(sums.pairs) and stored.entry.usable and stored.entry.method == "neighbours":
        changes, _ = innovation(sums, stored.entry.sums, gains, binned=scene.layout.binned)
        cure = "The stored gain is applied all the same: set transient to true, or use a state."
        warn_of_changes(changes, scene, stored, cure)


def warn_of_changes(changes: Sequence[Change], scene: Origin, stored: Selected, cure: str) -> None:
    """Name the detectors of a scene that have changed since a fit, and say what follows.

    Args:
        changes: The changed detectors. Each draws one warning.
        scene: The scene's metadata and detector layout.
        stored: The stored fit, with the name of its source.
        cure: The sentence that ends each warning.
    """
    for change in changes:
        words = describe(change, scene.layout)
        warn(f"In {scene}, {words} against {stored.source}. {cure}")
