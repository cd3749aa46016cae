"""The stages that hold a correction back wherever it would add stripes, and say what is left."""

import math
from dataclasses import dataclass, replace
from functools import partial

import dask.array as da
import numpy as np

from satpy_relgain.core.differences import STRIPE_GAIN, Blocks, Differences
from satpy_relgain.core.lazy import gather
from satpy_relgain.core.numerics import bonferroni_threshold, robust_sigma
from satpy_relgain.correction.harm import Regions, harmed_regions
from satpy_relgain.correction.plan import Response, Tile
from satpy_relgain.errors import LOG, HeldBackWarning, listed, warn
from satpy_relgain.geometry.seams import Seams
from satpy_relgain.pipeline.images.fitted import FittedPlan
from satpy_relgain.pipeline.images.image import Image
from satpy_relgain.stripes import variances
from satpy_relgain.stripes.fit import FEWEST_LINES

_MUCH = 1 / 3  # of the stripes that there were
_NOTICEABLE = 3e-4  # of the radiance


def _describe_leftover(
    before: np.ndarray, after: np.ndarray, columns: np.ndarray, ids: np.ndarray, *, turned: bool
) -> list[str]:
    """Describe the residual stripes that follow the detectors ``ids``, if there are any."""
    alive = np.flatnonzero(~np.isnan(after).all(axis=1))
    if len(alive) < FEWEST_LINES or len(columns) < 2:
        return []
    level = np.mean(np.abs(after), where=after == after)
    differences = Differences.of(after[alive], alive, columns)
    blocks = differences.blocks()
    lines = alive[1:-1]
    found = []
    far_off = lines[_far_off(blocks, _NOTICEABLE * level / differences.unit)] if turned else []
    if len(far_off):
        found.append(f"the columns {listed(far_off)} are far off")
    if not variances.has_significant_stripes(blocks):
        return found
    left = _fixed_rms(blocks, ids[lines]) * differences.unit / level
    if not left > _NOTICEABLE:
        return found
    earlier = Differences.of(before[alive], alive, columns)
    was = _fixed_rms(earlier.blocks(), ids[lines]) * earlier.unit / level
    if left > _MUCH * was:
        found.append(f"{left:.2%} rms of the radiance, of {was:.2%} before")
    return found


def _far_off(blocks: Blocks, least: float) -> np.ndarray:
    """Mark the sharpest difference of each line that is far off."""
    lower, median, upper = blocks.quartiles
    size = np.maximum(np.maximum(lower, -upper), 0)  # that three quarters of the line reach
    least = max(least, bonferroni_threshold(len(median)) * robust_sigma(median))
    beside = np.maximum(np.roll(size, 1), np.roll(size, -1))
    return size > np.maximum(beside, least)


def _fixed_rms(blocks: Blocks, ids: np.ndarray) -> float:
    """Measure the stripes that one detector's lines share, or whole lines have if none has two."""
    _, place, count = np.unique(ids, return_inverse=True, return_counts=True)
    pairs = np.sum(count * (count - 1))
    if not pairs:
        return variances.shared_rms(blocks)
    median = blocks.quartiles.median.astype(float)
    products = np.sum(np.bincount(place, median) ** 2) - median @ median
    return float(np.sqrt(max(products / pairs, 0) / STRIPE_GAIN))


@dataclass(frozen=True)
class _HeldBack:
    """The corrections of a plan, within their bound, and switched off in some regions."""

    plan: FittedPlan
    regions: Regions

    def at(self, tile: Tile, dtype: np.dtype) -> Response:
        """Give the response of a tile's pixels."""
        response = self.plan.response(tile, dtype)

        def stripes(radiance: np.ndarray) -> np.ndarray:
            most = self.regions.allowed(tile.rows, tile.columns, radiance)
            return np.clip(radiance - self.plan.corrected(radiance, response), -most, most)

        return Response(stripes=stripes, dead=response.dead)


@dataclass(frozen=True)
class _Sample:
    """The name of an image, where its sampled cells lie, and the rows of a scan."""

    name: str
    columns: np.ndarray
    turned: bool
    scan_rows: int

    @classmethod
    def of(cls, image: Image) -> "_Sample":
        layout = image.origin.layout
        scan_rows = max(layout.size, 1) if layout.periodic else 1
        return cls(str(image.origin), image.sample_centres, image.turned, scan_rows)

    def left_by(self, plan: FittedPlan, cells: np.ndarray) -> np.ndarray:
        return plan.leaves(cells, self.columns)


def add_verdict(image: Image, plan: da.Array, what: str, *, binding: bool = True) -> da.Array:
    """Check the corrections that were added since the safety check.

    Args:
        image: What they are for.
        plan: The lazy plan that has them.
        what: Their name in a warning.
        binding: Whether they are held back where they harm, or only warned of.

    Returns:
        The lazy plan. If the check is binding, the new corrections are off where they add stripes.
    """
    check = partial(_checked, _Sample.of(image), what=what, binding=binding)
    return gather(check, plan, image.sample)


def _checked(
    sample: _Sample, plan: FittedPlan, cells: np.ndarray, *, what: str, binding: bool
) -> FittedPlan:
    earlier = replace(plan, corrections=plan.corrections[: plan.checked])
    new = replace(plan, corrections=plan.corrections[plan.checked :])
    if not new.corrections:
        return plan
    before = sample.left_by(earlier, cells)
    after = sample.left_by(new, before)
    scan_rows = round(plan.where.spacing) if isinstance(plan.where, Seams) else sample.scan_rows
    regions = harmed_regions(before, after, sample.columns, scan_rows)
    if regions is not None and regions.flags.any():
        harm = f"{what} would add stripes to {_extent(regions, sample.turned)} {sample.name}"
        if binding:
            warn(f"{harm}, and are held back there.", HeldBackWarning)
            earlier = replace(earlier, held_back=(*earlier.held_back, harm))
        else:
            warn(f"{harm}. Use method 'neighbours', or fit more scenes.")
    if regions is not None and binding:
        plan = earlier.adding(None if regions.flags.all() else _HeldBack(new, regions))
    return replace(plan, checked=len(plan.corrections))


def _extent(regions: Regions, turned: bool) -> str:
    if regions.flags.all():
        return "all of"
    strips = np.flatnonzero(regions.flags.any(axis=(0, 2)))
    first, last = strips[0] * regions.strip, (strips[-1] + 1) * regions.strip - 1
    percent = math.ceil(100 * regions.area[regions.flags].sum())
    return f"{percent}%, within {'columns' if turned else 'rows'} {first} to {last}, of"


def add_leftover(image: Image, plan: da.Array) -> da.Array:
    """Warn of residual fixed stripes, for use when no transient stripes are fitted.

    Args:
        image: The image with its detector layout.
        plan: The lazy ``FittedPlan`` so far.

    Returns:
        The same lazy plan, which logs the warning when computed. Swaths and maps of ids are not
        tested.
    """
    if image.id_map is not None or image.origin.layout.binned:
        return plan
    return gather(partial(_left, _Sample.of(image)), plan, image.sample)


def _left(sample: _Sample, plan: FittedPlan, cells: np.ndarray) -> FittedPlan:
    assert isinstance(plan.where, np.ndarray)
    after = sample.left_by(plan, cells)
    left = _describe_leftover(
        cells, after, sample.columns, plan.where.ravel(), turned=sample.turned
    )
    if left:
        LOG.warning(
            "Stripes stay in %s: %s. Fit this kind of scene, with offsets if it is dark.",
            sample.name,
            "; ".join(left),
        )
    return plan
