"""Fit an image's gains with earlier ones as the prior, and add the fit to a state folder."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from satpy_relgain.coefficients.kinds import GainEntry
from satpy_relgain.coefficients.origin import Origin
from satpy_relgain.coefficients.select import Selected
from satpy_relgain.core.lazy import gather
from satpy_relgain.core.radiometry import Radiometry
from satpy_relgain.errors import LOG, HeldBackWarning, RelgainError, warn
from satpy_relgain.gain.accumulate import sum_swaths
from satpy_relgain.gain.gains import Gains, laid_over
from satpy_relgain.gain.register import (
    Orientation,
    move_by_stripes,
    register,
    register_scene,
    with_level_swap,
)
from satpy_relgain.gain.solve import can_take_fine_detail, sum_fine, with_fine_detail
from satpy_relgain.gain.sums import GainSums
from satpy_relgain.gain.terms import is_evenly_lit
from satpy_relgain.geometry import grid
from satpy_relgain.geometry.grid import Anchor
from satpy_relgain.geometry.layouts import NO_MOVE, Rows, ScanLines
from satpy_relgain.geometry.seams import BINS_PER_ROW, Seams
from satpy_relgain.pipeline import record
from satpy_relgain.pipeline.entries import gain_entry
from satpy_relgain.pipeline.images.fitted import FittedPlan
from satpy_relgain.pipeline.images.image import Image
from satpy_relgain.pipeline.images.log_summary import LogSummary
from satpy_relgain.pipeline.images.stored import (
    check_swath_width,
    log_orientation,
    warn_of_changes,
    warn_of_dead,
)
from satpy_relgain.pipeline.images.sums import measure
from satpy_relgain.pipeline.state import SceneFit, State, named
from satpy_relgain.pipeline.update import Update, describe, is_counted, is_late, updated
from satpy_relgain.swath.centres import find_centres
from satpy_relgain.swath.profiles import SwathDifferences


class _Measured(NamedTuple):
    """A scene as it is registered with a prior.

    Attributes:
        sums: Its sums, with the detectors numbered as in the prior.
        where: Who saw each pixel.
        orientation: On swaths, how the prior's gains lie on the scene.
    """

    sums: GainSums
    where: Any
    orientation: Orientation = Orientation()


@dataclass(frozen=True)
class _Fit:
    """What is known of a fit of gains before the pixels are read.

    Attributes:
        scene: The scene's description.
        offset: The ``offset`` option.
        priors: Earlier gains, the most trusted first.
        learns: Whether a state will keep the sums.
    """

    scene: Origin
    offset: bool | None
    priors: tuple[Selected, ...]
    learns: bool

    def on_swaths(
        self, plan: FittedPlan, cells: np.ndarray, screened: np.ndarray, pixels: np.ndarray
    ) -> FittedPlan:
        """Add the gains of a rectified image, on the centre lines that match the prior's."""
        midway = plan.where
        if not isinstance(midway, Seams):
            return plan
        differences = SwathDifferences.of(screened, midway)

        def measured(prior: Selected | None) -> _Measured | None:
            seams, orientation = midway, Orientation()
            known = prior.entry.solution if prior else None
            if prior and known and not known.reason:
                check_swath_width(prior, midway)
            if differences is not None and (known is None or known.reason):
                seams = find_centres(differences, midway)
            elif differences is not None and prior and known:
                seams, orientation, adds_stripes = register_scene(differences, midway, known)
                if adds_stripes:
                    return None
                log_orientation(orientation, self.scene, prior)
                orientation = with_level_swap(orientation, cells, seams, known)
            sums = sum_swaths(screened, seams)
            if prior or self.learns:
                sums = replace(sums, fine=sum_fine(pixels, seams, sums.detectors))
            return _Measured(orientation.of_sums(sums), seams, orientation)

        return self._fitted(plan, measured, pixels)

    def on_lines(self, anchor: Anchor | None, plan: FittedPlan, sums: GainSums) -> FittedPlan:
        """Add the gains of an image whose detectors have numbers."""
        fit = self
        if isinstance(self.scene.layout, ScanLines):
            if not len(sums.pairs):
                return plan
            rows = Rows(int(sums.detectors[-1]) + 1, 1, anchor)
            fit = replace(self, scene=replace(self.scene, layout=rows))
        return fit._fitted(plan, partial(fit._renumbered, sums, plan.where))

    def _renumbered(self, sums: GainSums, where: Any, prior: Selected | None) -> _Measured | None:
        layout = self.scene.layout
        if prior and not prior.entry.origin.layout.accepts(layout):
            return None
        if not (prior and layout.counted):
            return _Measured(sums, where)
        known, expected = prior.entry.solution, layout.move_to(prior.entry.origin.layout)
        move = (
            register(sums, known, layout, expected)
            if expected
            else move_by_stripes(sums, known, layout)
        )
        if move != NO_MOVE:
            sums = sums.renumbered(layout.renumber(sums.detectors, *move))
        return _Measured(sums, layout.renumber(where, *move))

    def _entry(self, sums: GainSums, prior: Selected | None) -> GainEntry:
        layout = (prior.entry.origin if prior else self.scene).layout
        origin = replace(self.scene, layout=layout)
        # In even light the sums cannot tell offsets from gains that change along the scan.
        offset = False if layout.periodic and is_evenly_lit(sums) else self.offset
        return gain_entry(
            named(origin, sums) if self.learns else origin, "neighbours", sums, offset
        )

    def _updating(
        self, prior: Selected, measured: Callable[[Selected | None], _Measured | None]
    ) -> tuple[_Measured, GainEntry, Update] | None:
        """Measure the scene against a prior, and update that, unless the scene contradicts it."""
        agreed, pattern = None, prior
        for _ in range(2 if self.scene.layout.binned else 1):
            found = measured(pattern)
            entry = found and self._entry(found.sums, prior)
            update = entry and updated(prior.entry, entry)
            if not (found and entry and update):
                break
            agreed = found, entry, update
            if not update.changes:
                break
            # The centre lines are found better from a pattern that has the changed detectors.
            pattern = replace(prior, entry=update.posterior)
        return agreed

    def _fitted(
        self,
        plan: FittedPlan,
        measured: Callable[[Selected | None], _Measured | None],
        pixels: np.ndarray | None = None,
    ) -> FittedPlan:
        """Update the first prior that the scene agrees with, or else fit the scene alone."""
        for prior in self.priors:
            try:
                agreed = self._updating(prior, measured)
            except RelgainError:  # the prior is for another grid
                if not self.learns:
                    raise
                continue
            if agreed:
                found, entry, update = agreed
                warn_of_changes(update.changes, self.scene, prior, "Its past is dropped.")
                plan = replace(plan, where=found.where, scene_fit=SceneFit(entry, prior, update))
                gains = found.orientation.of(update.posterior.solution)
                return with_gains(plan, self.scene, update.posterior, gains)

        if self.priors:
            harm = f"The gains in {self.priors[0].source} would add stripes to {self.scene}"
            warn(f"{harm}, and are held back. The scene is fitted alone.", HeldBackWarning)
            plan = replace(plan, held_back=(*plan.held_back, harm))
        alone = measured(None)
        assert alone is not None
        entry = self._entry(alone.sums, None)
        gains, sums = entry.solution, alone.sums
        if pixels is not None and sums.fine is None and can_take_fine_detail(gains, sums):
            gains = with_fine_detail(gains, sums, sum_fine(pixels, alone.where, sums.detectors))
        plan = replace(plan, where=alone.where, scene_fit=SceneFit(entry))
        return with_gains(plan, self.scene, entry, gains)


def with_gains(plan: FittedPlan, scene: Origin, entry: GainEntry, gains: Gains) -> FittedPlan:
    """Add gains to a plan, and log dead detectors and any reason for not correcting.

    Args:
        plan: The computed plan, which locates the detectors.
        scene: The scene's metadata and detector layout.
        entry: The fit that the gains come from.
        gains: Its solution, numbered and oriented as the plan has the detectors.

    Returns:
        The plan with the gains as its last correction.
    """
    if gains.reason:
        log = LOG.info if gains.reason.is_clean else LOG.warning
        log("%s is left as it is by the gains: %s.", scene, gains.reason)
    warn_of_dead(gains, scene)
    assert plan.where is not None
    return replace(plan, fitted=entry.words, ceiling=gains.reach).adding(
        laid_over(gains, plan.where)
    )


def add_fitted_gains(
    image: Image, plan: da.Array, offset: bool | None, priors: tuple[Selected, ...], learns: bool
) -> da.Array:
    """Fit the gains of an image by the default method, starting from earlier ones if any.

    Args:
        image: The image.
        plan: Its lazy plan so far.
        offset: The ``offset`` option.
        priors: Earlier gains, the most trusted first.
        learns: Whether a state will keep the sums.

    Returns:
        The lazy plan with the gains, and with the ``scene_fit`` that a state will add.
    """
    fit = _Fit(image.origin, offset, priors, learns)
    if image.origin.layout.binned:
        return gather(fit.on_swaths, plan, image.cells, image.screened, image.pixels)
    on_lines = partial(fit.on_lines, grid.anchor(image.array, "y"))
    return gather(on_lines, plan, measure(image, "neighbours", plan))


def add_known_period(plan: da.Array, priors: tuple[Selected, ...]) -> da.Array:
    """Number the rows by the period of earlier scenes, unless this one shows another.

    Args:
        plan: The lazy ``FittedPlan`` so far.
        priors: Earlier gains, the most trusted first.

    Returns:
        The lazy plan, with the first prior's period if that is a multiple of the scene's own or the
        scene shows none.
    """
    if not priors:
        return plan
    return gather(partial(_with_period, priors[0].entry.origin.layout.period), plan)


def _with_period(period: int, plan: FittedPlan) -> FittedPlan:
    assert isinstance(plan.where, np.ndarray)
    if period % (plan.where.max() + 1):
        return plan
    return replace(plan, where=np.arange(len(plan.where))[:, None] % period)


def add_to_state(image: Image, plan: da.Array, state: State) -> da.Array:
    """Once the plan is made, add the scene to a state and to its record.

    Args:
        image: The image with its detector layout.
        plan: The lazy ``FittedPlan`` with all corrections.
        state: The channel's state.

    Returns:
        The lazy plan without its ``scene_fit``. Computing it writes the files.
    """
    add = partial(_added, state, image.origin, image.cell_centres, image.radiometry)
    return gather(add, plan, image.cells)


def _added(
    state: State,
    scene: Origin,
    centres: np.ndarray,
    radiometry: Radiometry,
    plan: FittedPlan,
    cells: np.ndarray,
) -> FittedPlan:
    summary = LogSummary.of(plan, cells, centres, radiometry)
    findings = {"units": radiometry.stated_in, "removed": summary.removed, "kinds": summary.kinds}
    if plan.scene_fit:
        state.add(plan.scene_fit)
        findings |= record.fit_findings(plan.scene_fit) | _detector_findings(plan.scene_fit)
    record.append(state.folder, scene, held_back=list(plan.held_back), **findings)
    return replace(plan, scene_fit=None)  # the blocks have no use for its sums


def _detector_findings(scene_fit: SceneFit) -> dict[str, Any]:
    scene, prior, update = scene_fit
    gains, layout = scene.solution, scene.origin.layout
    per_detector = BINS_PER_ROW if layout.binned else 1
    findings: dict[str, Any] = {
        name: np.unique(gains.detectors[flags] // per_detector).tolist()
        for name, flags in (("dead", gains.dead), ("noisy", gains.noisy))
    }
    if not (prior and update) or is_late(scene.origin, prior.entry.origin):
        return findings
    if is_counted(scene.origin, prior.entry.origin):
        return findings
    findings["changed"] = [
        {
            "detector": change.detector / per_detector if layout.binned else change.detector,
            "change": change.size if np.isfinite(change.size) else None,
            "words": describe(change, layout),
        }
        for change in update.changes
    ]
    return findings
