"""Measure how striped an image is, and how much of that a correction leaves."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from satpy_relgain.assess.replica import Drawn, Units, error_left, white
from satpy_relgain.assess.screened_out import ScreenedOut
from satpy_relgain.core.differences import Blocks, Differences
from satpy_relgain.core.lazy import compute
from satpy_relgain.core.numerics import rms, sampled_rows
from satpy_relgain.core.radiometry import Radiometry
from satpy_relgain.errors import silenced
from satpy_relgain.geometry.ids import IdMap
from satpy_relgain.geometry.seams import Seams
from satpy_relgain.pipeline.images.fitted import FittedPlan
from satpy_relgain.pipeline.images.image import Image
from satpy_relgain.pipeline.images.log_summary import LogSummary
from satpy_relgain.pipeline.images.stages import Request, planned
from satpy_relgain.stripes import variances
from satpy_relgain.stripes.fit import FEWEST_LINES, GAPPY, LEAST_WIDTH, NARROW
from satpy_relgain.stripes.ties import Kind, Lines
from satpy_relgain.swath.lines import swath_lines

_TELLING = 0.003  # of the radiance: a scene that could hide such stripes is not called clean
_TRIED = 2.0 ** np.arange(-10, 10, 0.5)  # sizes of stripes, in typical differences
_DRAWS = 5  # of random stripes, all of which must show at the detection limit
_NOISE_PATCH = 64  # pixels; short enough to lie between clouds
_FEWEST_KNOWN = 9  # pixels of a patch; the power of fewer would often be low by chance
_QUIET = 0.1  # the quantile of the patches' power that holds noise alone


@dataclass(frozen=True)
class Assessment:
    """An image's stripes, as rms in ``units``: kelvin, or percent of the mean value.

    Attributes:
        units: "K" or "%".
        summary: What the correction removes.
        fixed: The part of it that comes back with the detectors.
        left: All stripes that stay, broad ones too.
        noise: That of a pixel.
        limit: If none were found, the smallest line stripes that would have been.
        across: The stripes that run across the lines, which the correction leaves alone.
        obstacle: Why the image has too little data to tell, if it has.
        is_rough: Whether its scene variability could hide plain stripes.
        dead_lines: The lines of dead detectors.
        screened_out: What the fit has not seen. The stripes in it count as left.
        follows_columns: Whether the lines are the image's columns.
        before: All stripes along the lines, if the correction is not the scene's own fit.
    """

    units: str
    summary: LogSummary = field(default_factory=LogSummary)
    fixed: float = 0.0
    left: float = 0.0
    noise: float | None = None
    limit: float | None = None
    across: float = 0.0
    obstacle: str = ""
    is_rough: bool = False
    dead_lines: int = 0
    screened_out: ScreenedOut = field(default_factory=lambda: ScreenedOut({}))
    follows_columns: bool = False
    before: float | None = None

    @property
    def found(self) -> float:
        """All stripes along the lines."""
        return math.hypot(self.summary.removed, self.left) if self.before is None else self.before

    def with_stored(self, after: "Assessment", removed: float) -> "Assessment":
        """Assess stored gains instead of the scene's own fit.

        Args:
            after: The assessment of the image that they give. Its stripes are what they leave.
            removed: The rms of what they remove.

        Returns:
            A copy in which the stored gains account for all that is removed.
        """
        summary = LogSummary(self.units, removed, {"stored gains": 1.0} if removed else {})
        return replace(self, summary=summary, fixed=removed, left=after.found, before=self.found)

    @property
    def transient(self) -> float:
        """What is removed beyond the fixed stripes."""
        return math.sqrt(max(self.summary.removed**2 - self.fixed**2, 0))


def assess(
    array: xr.DataArray, swaths: Any, detectors: Any, mirror_sides: int, request: Request
) -> Assessment:
    """Measure an image's stripes, what a correction removes, and its residual.

    Args:
        array: The image (y, x). It is read at once.
        swaths: As for ``destripe``.
        detectors: As for ``destripe``.
        mirror_sides: The sides of the scan mirror that are fitted apart, 1 or 2.
        request: The options and earlier gains for the fit.

    Returns:
        The rms figures in kelvin or percent, or the reason why the image cannot be assessed.
    """
    image = Image.of(array.persist(), detectors, swaths, mirror_sides)
    nothing = Assessment(image.radiometry.stated_in, obstacle="no pixel has a usable value")
    if not array.size:
        return nothing
    image = image.persisted()
    plan, cells = compute(planned(image, request)), compute(image.screened)
    sizes = _Sizes(image.radiometry, cells[np.isfinite(cells)])
    if not sizes.radiance.any():
        return nothing
    noise, across = _noise(image, sizes), sizes.of(_across(image))
    found = Assessment(sizes.units, noise=noise, across=across, follows_columns=image.turned)
    if plan.where is None or isinstance(plan.where, IdMap):
        return replace(found, obstacle="the scan lines cannot be located")

    unseen = ScreenedOut.of(image, plan, sizes.level)
    found = replace(found, dead_lines=_dead_lines(image, plan), screened_out=unseen)
    differences = _along_lines(image, plan, plan.leaves(cells, image.cell_centres))
    shown = sizes.of(_shown(differences))
    summary = _summary(image, plan)
    if summary.removed:
        left = math.hypot(max(shown, error_left(image, request, plan)), unseen.left)
        return replace(found, summary=summary, fixed=_fixed(image, request), left=left)
    if shown or unseen.left:
        return replace(found, left=math.hypot(shown, unseen.left))
    if image.path_length < LEAST_WIDTH:
        return replace(found, obstacle=str(NARROW))
    if differences is None or variances.testable_lines(differences.blocks()) < FEWEST_LINES:
        return replace(found, obstacle=str(GAPPY))
    limit = _limit(image, plan, cells, differences)
    return replace(found, limit=sizes.of(limit), is_rough=limit > _TELLING * sizes.level)


def removed_between(before: xr.DataArray, after: xr.DataArray) -> float:
    """Measure the rms change from one image to another, in kelvin or percent.

    Args:
        before: The original image (y, x).
        after: The corrected one, of the same shape and calibration.

    Returns:
        The rms difference in a sample of rows; zero if no pixel there is valid in both.
    """
    radiometry = Radiometry.from_attrs(before.attrs, before.dtype)
    rows = np.unique(sampled_rows(len(before)))
    old, new = (radiometry.linear(image[rows].values) for image in (before, after))
    known = np.isfinite(old - new)
    return radiometry.stated((old - new)[known], old[known]) if known.any() else 0.0


@dataclass(frozen=True)
class _Sizes:
    """States offsets in the user's units, given a sample of the image's ``radiance``."""

    radiometry: Radiometry
    radiance: np.ndarray

    @property
    def level(self) -> float:
        return float(np.abs(self.radiance).mean(dtype=float))

    @property
    def units(self) -> str:
        return self.radiometry.stated_in

    def of(self, offset: float) -> float:
        return offset and offset * self.radiometry.stated(np.ones(1), self.radiance)


def _summary(image: Image, plan: FittedPlan) -> LogSummary:
    return LogSummary.of(plan, image.cells.compute(), image.cell_centres, image.radiometry)


def _dead_lines(image: Image, plan: FittedPlan) -> int:
    cells = image.cells.compute()
    is_dead = np.isfinite(cells) & np.isnan(plan.leaves(cells, image.cell_centres))
    return int(is_dead.sum(axis=0).max())


def _fixed(image: Image, request: Request) -> float:
    options = replace(request.options, transient=False)
    with silenced():
        plan = compute(planned(image, replace(request, options=options)))
    return _summary(image, plan).removed


def _along_lines(image: Image, plan: FittedPlan, cells: np.ndarray) -> Differences | None:
    """Give the differences along the scan lines, if there are enough lines."""
    lines = Lines(cells, image.heights, image.cell_centres)
    if isinstance(plan.where, Seams) and lines.alive.any():
        lines, _ = swath_lines(cells, np.zeros(cells.shape, bool), plan.where, image.cell_centres)
    return lines.differences(lines.alive) if lines.alive.sum() >= FEWEST_LINES else None


def _shown(differences: Differences | None) -> float:
    """Give the rms radiance of the stripes, or zero if none show."""
    if differences is None or not differences.trust.any():
        return 0.0
    blocks = differences.blocks()
    return (
        variances.shared_rms(blocks) * differences.unit
        if variances.has_significant_stripes(blocks)
        else 0.0
    )


def _across(image: Image) -> float:
    """Look for stripes the other way."""
    turned = replace(image, array=image.array.T, turned=not image.turned)
    if turned.path_length < LEAST_WIDTH:
        return 0.0
    lines = Lines(compute(turned.screened), np.arange(image.path_length), turned.cell_centres)
    return _shown(lines.differences(lines.alive)) if lines.alive.sum() >= FEWEST_LINES else 0.0


def _limit(image: Image, plan: FittedPlan, cells: np.ndarray, differences: Differences) -> float:
    """Find the rms radiance from which line offsets show, in each of a few draws."""
    units = Units.at(plan, len(cells), image.cell_centres)
    rng, weight, limit = np.random.default_rng(0), differences.first_weights(), 0
    blocks = differences.blocks(weight)
    for _ in range(_DRAWS):
        drawn = Drawn("", Kind.LINE, white(units.count(Kind.LINE), 1, rng), np.asarray)
        offsets = drawn.at(units, np.zeros(1, int)) + 0 * cells
        added = _along_lines(image, plan, offsets / rms(offsets[np.isfinite(offsets)]))
        assert added is not None
        means = added.unit * replace(differences, value=added.value).blocks(weight).mean
        while limit < len(_TRIED) - 1 and not _shows(blocks, _TRIED[limit] * means):
            limit += 1
    return float(_TRIED[limit] * differences.unit)


def _shows(blocks: Blocks, means: np.ndarray) -> bool:
    return variances.has_significant_stripes(
        replace(blocks, mean=blocks.mean + means.astype(np.float32))
    )


def _noise(image: Image, sizes: _Sizes) -> float | None:
    """Measure the pixel noise in the quietest tenth of the image. Fine clouds add to it.

    The second difference both ways (Immerkær's) holds no stripes, few clouds, and six times
    the rms of white noise.
    """
    height, width = image.array.shape
    if min(height, width) < 3:
        return None
    middle = np.unique(sampled_rows(height - 2)) + 1
    rows = image.data[(middle[:, None] + [-1, 0, 1]).ravel()].compute()
    radiance = image.radiometry.linear(rows).astype(float).reshape(-1, 3, width)
    with np.errstate(all="ignore"):
        squares = (np.diff(np.diff(radiance, 2, axis=1), 2)[:, 0] / 6) ** 2
        squares *= image.radiometry.per_radiance(radiance[:, 1, 1:-1], sizes.level) ** 2
        starts = np.arange(0, max(width - 1 - _NOISE_PATCH, 1), _NOISE_PATCH)
        known = np.isfinite(squares)
        count = np.add.reduceat(known, starts, axis=1, dtype=int)
        power = np.add.reduceat(np.where(known, squares, 0), starts, axis=1) / count
    power = power[(power > 0) & (count >= _FEWEST_KNOWN)]
    return float(np.sqrt(np.quantile(power, _QUIET))) if power.size else None


def assess_spectra(entry: Any) -> Assessment:
    """Assess a cube by its own fit: what that does to the mean spectrum, and how surely.

    Args:
        entry: The fit of a cube.

    Returns:
        The rms change of the mean spectrum as what is removed, and the fit's dispersion as the
        residual, both in percent.
    """
    matrices = entry.solution
    if matrices.reason:
        return Assessment("%", obstacle="" if entry.usable else str(matrices.reason))
    removed = 100 * rms(matrices.effect(entry.sums.mean_spectrum))
    left = 100 * float(np.nan_to_num(matrices.checks.dispersion))
    summary = LogSummary("%", removed, {"spectral response": 1.0})
    return Assessment("%", summary, fixed=removed, left=left)
