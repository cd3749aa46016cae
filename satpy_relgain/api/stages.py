"""The correction of an image, as a list of stages.

Each stage takes the lazy plan so far, and gives a lazy plan with its own findings. All work on the
same cells.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import dask.array as da
import numpy as np

from satpy_relgain.api.coefficients import gain_entry
from satpy_relgain.api.image import Image
from satpy_relgain.api.log_summary import add_log_summary
from satpy_relgain.api.stored import add_stored_gains, warn_of_dead
from satpy_relgain.api.stripes import add_period, add_stripes
from satpy_relgain.api.sums import measure
from satpy_relgain.api.verify import add_leftover, add_verdict
from satpy_relgain.coefficients.origin import Origin
from satpy_relgain.coefficients.select import Selected
from satpy_relgain.core.lazy import each_block, gather, map_image
from satpy_relgain.core.numerics import usual_range
from satpy_relgain.errors import LOG
from satpy_relgain.gain.accumulate import diagnose_rows, diagnose_swaths
from satpy_relgain.gain.gains import laid_over
from satpy_relgain.gain.solve import can_take_fine_detail, sum_fine, with_fine_detail
from satpy_relgain.gain.sums import GainSums
from satpy_relgain.gain.terms import is_evenly_lit
from satpy_relgain.layout.extremes import Extremes, ValueRange
from satpy_relgain.layout.layouts import ScanLines
from satpy_relgain.layout.plan import Plan, correct_block
from satpy_relgain.layout.seams import Seams
from satpy_relgain.options import DEFAULTS, Options
from satpy_relgain.sensors import sensor_of
from satpy_relgain.stripes.basis import SEEN
from satpy_relgain.stripes.fit import Wanted
from satpy_relgain.swath.centres import find_centres
from satpy_relgain.swath.profiles import SwathDifferences

_HEADROOM = 2  # times the brightest cells, up to which fitted gains hold


def add_centres(image: Image, plan: da.Array) -> da.Array:
    """Move the plan's centre lines to where the stripes have them."""
    return gather(_with_centres, plan, image.screened) if image.origin.layout.binned else plan


def sums_to_keep(image: Image, method: str) -> da.Array:
    """Measure the lazy sums of a fit.

    Those of a scanner have diagnostics of the scan, and those of swaths fine detail too.
    """
    plan = add_centres(image, gather(Plan, image.where))
    sums = measure(image, method, plan)
    if image.origin.layout.periodic:
        return gather(
            partial(_with_row_diagnostics, image.cell_centres), sums, plan, image.screened
        )
    if not image.origin.layout.binned:
        return sums
    if method == "neighbours":
        sums = gather(_with_fine_sums, sums, plan, image.pixels)
    return gather(_with_diagnostics, sums, plan, image.screened)


def _with_centres(plan: Plan, cells: np.ndarray) -> Plan:
    if not isinstance(plan.where, Seams):
        return plan
    differences = SwathDifferences.of(cells, plan.where)
    return (
        plan if differences is None else replace(plan, where=find_centres(differences, plan.where))
    )


def _with_fine_sums(sums: GainSums, plan: Plan, pixels: np.ndarray) -> GainSums:
    if not isinstance(plan.where, Seams):
        return sums
    return replace(sums, fine=sum_fine(pixels, plan.where, sums.detectors))


def _with_diagnostics(sums: GainSums, plan: Plan, cells: np.ndarray) -> GainSums:
    if not isinstance(plan.where, Seams):
        return sums
    differences = SwathDifferences.of(cells, plan.where)
    return (
        sums
        if differences is None
        else replace(sums, diagnostics=np.array(diagnose_swaths(differences, plan.where)))
    )


def _with_row_diagnostics(
    columns: np.ndarray, sums: GainSums, plan: Plan, cells: np.ndarray
) -> GainSums:
    assert isinstance(plan.where, np.ndarray)
    return replace(sums, diagnostics=np.array(diagnose_rows(cells, plan.where.ravel(), columns)))


def add_fitted_gains(image: Image, plan: da.Array, method: str, offset: bool | None) -> da.Array:
    """Measure and solve the gains, and add them to the plan."""
    may_have_detail = image.origin.layout.binned and method == "neighbours"
    pixels = [image.pixels] if may_have_detail else []
    solve = partial(_solved, image.origin, method, offset)
    return gather(solve, plan, measure(image, method, plan), *pixels)


def _solved(
    origin: Origin,
    method: str,
    offset: bool | None,
    plan: Plan,
    sums: GainSums,
    pixels: np.ndarray | None = None,
) -> Plan:
    where = plan.where
    if where is None or (isinstance(origin.layout, ScanLines) and not len(sums.pairs)):
        return plan
    if origin.layout.periodic and is_evenly_lit(sums):
        offset = False  # the model tells them from gains that change along the scan; sums cannot
    entry = gain_entry(origin, method, sums, offset)
    gains = entry.solution
    if pixels is not None and isinstance(where, Seams) and can_take_fine_detail(gains, sums):
        gains = with_fine_detail(gains, sums, sum_fine(pixels, where, sums.detectors))
    if gains.reason:
        log = LOG.info if gains.reason.is_clean else LOG.warning
        log("%s is left as it is by the gains: %s.", origin, gains.reason)
    warn_of_dead(gains, origin)
    return replace(plan, fitted=entry.words, ceiling=gains.reach).adding(laid_over(gains, where))


@dataclass(frozen=True)
class Request:
    """The user's ``options``. Without ``stored`` gains, the scene itself is fitted."""

    options: Options = DEFAULTS
    stored: Selected | None = None

    @property
    def fits_scene(self) -> bool:
        """Whether the detectors are fitted on the scene, with all that the model knows of them."""
        return self.stored is None and self.options.method == "neighbours"

    @property
    def transient(self) -> bool:
        """Whether the stripes of single lines and scans are fitted."""
        return self.fits_scene if self.options.transient is None else self.options.transient

    @property
    def detail(self) -> str:
        """The method, and where the gains come from."""
        return self.stored.detail if self.stored else f"{self.options.method}, fitted on the scene"


def period(image: Image, request: Request, plan: da.Array) -> da.Array:
    """Find the detectors of scan lines whose period is not known."""
    if not isinstance(image.origin.layout, ScanLines):
        return plan
    options = request.options
    needed = not request.transient or bool(options.offset) or options.method == "published"
    return add_period(image, plan, needed=needed)


def centre_lines(image: Image, request: Request, plan: da.Array) -> da.Array:
    """Find the centre lines of a rectified image. Stored gains do that for themselves."""
    return add_centres(image, plan) if request.stored is None else plan


def gains(image: Image, request: Request, plan: da.Array) -> da.Array:
    """Add the detectors' gains."""
    if request.stored is not None:
        return add_stored_gains(image, request.stored, plan)
    return add_fitted_gains(image, plan, request.options.method, request.options.offset)


def verify_given(image: Image, request: Request, plan: da.Array) -> da.Array:
    """Hold stored gains back where they add stripes. The published fit only draws a warning."""
    if request.stored is not None:
        return add_verdict(image, plan, f"The gains in {request.stored.source}")
    if request.options.method == "published":
        return add_verdict(image, plan, "The fitted gains", binding=False)
    return plan


def stripes(image: Image, request: Request, plan: da.Array) -> da.Array:
    """Add the model of all stripes that the gains leave, and check the whole fit."""
    if not (request.transient or request.fits_scene):
        return plan
    wanted = Wanted(request.transient, offset=request.options.offset is not False)
    plan = add_stripes(image, plan, wanted, has_own_gains=request.fits_scene)
    return add_verdict(image, plan, "The fitted corrections")


def leftover(image: Image, request: Request, plan: da.Array) -> da.Array:
    """Warn of the fixed stripes that stay, where the line kind is not there to take them."""
    return plan if request.transient else add_leftover(image, plan)


def extremes(image: Image, request: Request, plan: da.Array) -> da.Array:
    """Keep the values at which the image piles up, and a scene's gains within its range."""
    plan = gather(_keeping_piles, plan, each_block(Extremes.of, image.data))
    return gather(_with_ceiling, plan, image.sample) if request.fits_scene else plan


def _keeping_piles(plan: Plan, blocks: np.ndarray) -> Plan:
    return replace(plan, allowed=ValueRange.of(list(blocks.flat)))


def _with_ceiling(plan: Plan, cells: np.ndarray) -> Plan:
    _, high = usual_range(cells, SEEN)
    return replace(plan, ceiling=min(plan.ceiling, _HEADROOM * high)) if high > 0 else plan


def log_summary(image: Image, request: Request, plan: da.Array) -> da.Array:
    """Say in the log what is removed."""
    return add_log_summary(image, plan, request.detail)


STAGES: list[Callable[[Image, Request, da.Array], da.Array]] = [
    period,
    centre_lines,
    gains,
    verify_given,
    stripes,
    leftover,
    extremes,
    log_summary,
]


def planned(image: Image, request: Request) -> da.Array:
    """Locate the detectors, and run the stages. Give the lazy plan."""
    plan = gather(Plan, image.where)
    for stage in STAGES:
        plan = stage(image, request, plan)
    return plan


def corrected(image: Image, request: Request) -> da.Array:
    """Apply all that the stages find in one pass over the pixels."""
    bits = sensor_of(image.array.attrs).saturation_bits
    has_bits = bits and image.quality is not None and image.quality.dtype.kind in "iu"
    return map_image(
        partial(correct_block, radiometry=image.radiometry, saturation_bits=bits),
        image.data,
        planned(image, request),
        str(image.origin),
        maps=(image.id_map, image.quality if has_bits else None),
    )
