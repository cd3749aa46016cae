"""The stages that find the period of the stripes, and fit their model on what the gains leave."""

from dataclasses import dataclass, replace
from functools import partial

import dask.array as da
import numpy as np

from satpy_relgain.core.checks import Reason
from satpy_relgain.core.lazy import compute, gather
from satpy_relgain.core.numerics import (
    blanked,
    rms,
    robust_sigma,
    sampled_cells,
    sampled_filled_rows,
)
from satpy_relgain.correction.plan import GAINS
from satpy_relgain.errors import LOG, RelgainError, listed
from satpy_relgain.geometry.cells import BLUR, gauss_points
from satpy_relgain.geometry.ids import IdMap, find, known_ids
from satpy_relgain.geometry.layouts import Layout
from satpy_relgain.geometry.screening import flat_runs
from satpy_relgain.geometry.seams import Seams
from satpy_relgain.pipeline.images.fitted import FittedPlan
from satpy_relgain.pipeline.images.image import Image
from satpy_relgain.pipeline.images.tracks import add_track_stripes
from satpy_relgain.stripes.fit import StripeSelection, fit_stripes
from satpy_relgain.stripes.period import Period, find_period
from satpy_relgain.stripes.result import RowStripes, Stripes
from satpy_relgain.stripes.ties import NOBODY, Lines
from satpy_relgain.swath.lines import SwathStripes, fit_swaths

_MANY_GAPS = 0.2  # of the sampled values; with more, the sample says too little of a period
_SHORT = 128  # rows; a longer period comes back too seldom to be told from clouds unasked
_CURE = (
    "Give the rows of one scan with --detectors N (detectors=N as an option), "
    "or x if each column is a detector."
)


def add_period(image: Image, plan: da.Array, *, needed: bool) -> da.Array:
    """Number the rows by the period of their stripes.

    Unless it is ``needed``, a long one is passed over, and so is one that under half
    of the stripes keep to.

    Args:
        image: The image with its detector layout.
        plan: The lazy ``FittedPlan`` so far.
        needed: Whether the correction depends on a period. If so, finding none logs a warning.

    Returns:
        The lazy plan with row i as detector i mod period, or unchanged if no period is accepted.
    """
    numbered = partial(_numbered, name=str(image.origin), rows=len(image.array), needed=needed)
    return gather(numbered, plan, _lazy_period(image, needed=needed))


def required_period(image: Image) -> int:
    """Compute the period of the stripes at once, or raise ``RelgainError`` if none shows.

    Args:
        image: An image whose rows are scan lines of unknown detectors.

    Returns:
        The period, in rows.
    """
    period = compute(_lazy_period(image, needed=True)) if image.array.size else None
    if period is None:
        raise RelgainError(
            f"No period shows in the stripes of {image.origin}, so no gains can be fitted. "
            f"{_CURE} Stripes that do not repeat need no fit: correct each scene without "
            "coefficients."
        )
    LOG.info("The stripes of %s repeat every %d rows.", image.origin, period.rows)
    return period.rows


def _lazy_period(image: Image, *, needed: bool) -> da.Array:
    return gather(partial(_period, image.cell_centres, needed), image.screened)


def _period(columns: np.ndarray, needed: bool, cells: np.ndarray) -> Period | None:
    """A sample shows a strong period, unless gaps leave few of its cells side by side."""
    sample = sampled_cells(cells)
    if needed or np.isnan(sample).sum() > _MANY_GAPS * sample.size:
        return find_period(cells, columns)
    return find_period(sample, sampled_cells(columns))


def _numbered(
    plan: FittedPlan, period: Period | None, name: str, rows: int, needed: bool
) -> FittedPlan:
    if period is None and needed:
        LOG.warning(
            "%s is left as it is by the gains: no period shows in its stripes. %s", name, _CURE
        )
    if period is None or not (needed or (period.share > 1 / 2 and period.rows <= _SHORT)):
        return plan
    LOG.info("The stripes of %s repeat every %d rows.", name, period.rows)
    return replace(plan, where=np.arange(rows)[:, None] % period.rows)


def add_stripes(image: Image, plan: da.Array, wanted: StripeSelection) -> da.Array:
    """Fit the stripes that the plan leaves. Its gains may be the scene's own, or stored ones.

    Args:
        image: The image with its detector layout.
        plan: The lazy ``FittedPlan`` so far.
        wanted: The kinds of stripe to fit.

    Returns:
        The lazy plan with the model of stripes, if one could be fitted.
    """
    stage = _Stage(
        name=str(image.origin),
        line_word="columns" if image.turned else "rows",
        layout=image.origin.layout,
        heights=image.heights,
        columns=image.cell_centres,
        wanted=wanted,
    )
    plan = gather(stage, plan, image.cells, image.screened)
    return plan if image.id_map is None else add_track_stripes(image, plan, wanted)


@dataclass(frozen=True)
class _Stage:
    """What is known of an image before its pixels are read."""

    name: str
    line_word: str
    layout: Layout
    heights: np.ndarray
    columns: np.ndarray
    wanted: StripeSelection

    def __call__(self, plan: FittedPlan, cells: np.ndarray, screened: np.ndarray) -> FittedPlan:
        where = plan.where
        if where is None or isinstance(where, IdMap):
            return plan
        left = self._left(plan, screened)
        rows = sampled_filled_rows(screened)
        removed = np.abs(screened[rows] - left[rows])
        if plan.corrections and np.isfinite(removed).any():
            plan = replace(plan, found={GAINS: rms(removed[np.isfinite(removed)].astype(float))})
        resolution, flat = BLUR * robust_sigma(removed), flat_runs(cells)
        if isinstance(where, Seams):
            found = fit_swaths(left, flat, where, self.columns, self.wanted, resolution)
            return self._declined(plan, found) if isinstance(found, Reason) else _with(plan, found)
        if not (self.wanted.transient or np.ptp(where)):  # one detector, and nothing to fit
            return plan
        lines = self._lines(left, where.ravel())._replace(resolution=resolution)
        return self._on_rows(plan, lines, screened, flat)

    def _left(self, plan: FittedPlan, cells: np.ndarray) -> np.ndarray:
        """Take the gains out. Tilted lines pass through a cell, so they are averaged over it."""
        if not (isinstance(plan.where, Seams) and plan.corrections):
            return plan.leaves(cells, self.columns)
        left, right = (plan.leaves(cells, side) for side in gauss_points(self.columns))
        return (left + right) / 2

    def _on_rows(
        self, plan: FittedPlan, lines: Lines, screened: np.ndarray, flat: np.ndarray
    ) -> FittedPlan:
        earlier = plan
        # A pushbroom's gains are the levels of its lines, so the model measures them once more.
        if lines.is_pushbroom and plan.has_own_gains:
            lines = lines._replace(cells=blanked(screened, np.isnan(lines.cells)))
            earlier = plan.without_own_gains()
        stripes = fit_stripes(lines, self.wanted)
        if isinstance(stripes, Reason):
            return self._declined(plan, stripes)
        self._warn_of_lone_lines(stripes, earlier)
        return _with(earlier, RowStripes(stripes, flat))

    def _lines(self, cells: np.ndarray, ids: np.ndarray) -> Lines:
        """Label the rows with their detectors, and with their places in the scan."""
        detectors = known_ids(ids)
        index = find(detectors, ids)
        known = index < len(detectors)
        place = ids % self.layout.size if self.layout.sides > 1 else index
        lines = Lines(cells, self.heights, self.columns, detector=np.where(known, index, NOBODY))
        return lines if lines.is_pushbroom else lines._replace(place=np.where(known, place, NOBODY))

    def _declined(self, plan: FittedPlan, reason: Reason) -> FittedPlan:
        log = LOG.info if reason.is_clean else LOG.warning
        log("No stripes beyond the gains are removed from %s: %s.", self.name, reason)
        return plan

    def _warn_of_lone_lines(self, stripes: Stripes, plan: FittedPlan) -> None:
        if stripes.parts or plan.corrections:
            return
        LOG.warning(
            "The %s %s of %s are far off in an otherwise clean image, and are mended. If they "
            "are drawn lines, such as a graticule, set transient to false.",
            self.line_word,
            listed(stripes.mended),
            self.name,
        )


def _with(plan: FittedPlan, correction: RowStripes | SwathStripes) -> FittedPlan:
    found = correction.stripes.found(plan.found)
    return replace(plan, found=found, model=correction).adding(correction)
