"""The correction of an image, as a list of stages.

Each stage takes the lazy plan so far, and gives a lazy plan with its own findings. All work on the
same cells.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import dask.array as da
import numpy as np

from satpy_relgain.coefficients.origin import Origin
from satpy_relgain.coefficients.select import Selected
from satpy_relgain.core.lazy import each_block, gather, map_image, watched
from satpy_relgain.core.numerics import usual_range
from satpy_relgain.correction.extremes import Extremes, ValueRange
from satpy_relgain.correction.plan import correct_block
from satpy_relgain.gain.accumulate import diagnose_rows, diagnose_swaths
from satpy_relgain.gain.solve import sum_fine
from satpy_relgain.gain.sums import GainSums
from satpy_relgain.geometry.layouts import ScanLines
from satpy_relgain.geometry.seams import Seams
from satpy_relgain.options import DEFAULTS, Options
from satpy_relgain.pipeline.entries import gain_entry
from satpy_relgain.pipeline.images.fitted import FittedPlan
from satpy_relgain.pipeline.images.gains import (
    add_fitted_gains,
    add_known_period,
    add_to_state,
    with_gains,
)
from satpy_relgain.pipeline.images.image import Image
from satpy_relgain.pipeline.images.log_summary import add_log_summary
from satpy_relgain.pipeline.images.safety_check import add_leftover, add_verdict
from satpy_relgain.pipeline.images.stored import add_stored_gains
from satpy_relgain.pipeline.images.stripes import add_period, add_stripes
from satpy_relgain.pipeline.images.sums import measure
from satpy_relgain.pipeline.record import note_failure
from satpy_relgain.pipeline.state import State
from satpy_relgain.sensors import sensor_of
from satpy_relgain.stripes.basis import SEEN
from satpy_relgain.stripes.fit import StripeSelection
from satpy_relgain.swath.centres import find_centres
from satpy_relgain.swath.profiles import SwathDifferences

_HEADROOM = 2  # times the brightest cells, up to which fitted gains hold


def add_centres(image: Image, plan: da.Array) -> da.Array:
    """Move the plan's centre lines to where the stripes have them."""
    return gather(_with_centres, plan, image.screened) if image.origin.layout.binned else plan


def sums_to_keep(image: Image, method: str) -> da.Array:
    """Measure the lazy sums of a fit.

    Those of a scanner have diagnostics of the scan, and those of swaths fine detail too.

    Args:
        image: The image with its detector layout.
        method: "neighbours" or "published".

    Returns:
        A dask array that holds one ``GainSums``.
    """
    plan = add_centres(image, gather(FittedPlan, image.where))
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


def _with_centres(plan: FittedPlan, cells: np.ndarray) -> FittedPlan:
    if not isinstance(plan.where, Seams):
        return plan
    differences = SwathDifferences.of(cells, plan.where)
    return (
        plan if differences is None else replace(plan, where=find_centres(differences, plan.where))
    )


def _with_fine_sums(sums: GainSums, plan: FittedPlan, pixels: np.ndarray) -> GainSums:
    if not isinstance(plan.where, Seams):
        return sums
    return replace(sums, fine=sum_fine(pixels, plan.where, sums.detectors))


def _with_diagnostics(sums: GainSums, plan: FittedPlan, cells: np.ndarray) -> GainSums:
    if not isinstance(plan.where, Seams):
        return sums
    differences = SwathDifferences.of(cells, plan.where)
    return (
        sums
        if differences is None
        else replace(sums, diagnostics=np.array(diagnose_swaths(differences, plan.where)))
    )


def _with_row_diagnostics(
    columns: np.ndarray, sums: GainSums, plan: FittedPlan, cells: np.ndarray
) -> GainSums:
    assert isinstance(plan.where, np.ndarray)
    return replace(sums, diagnostics=np.array(diagnose_rows(cells, plan.where.ravel(), columns)))


def _with_published_gains(origin: Origin, plan: FittedPlan, sums: GainSums) -> FittedPlan:
    if plan.where is None or (isinstance(origin.layout, ScanLines) and not len(sums.pairs)):
        return plan
    entry = gain_entry(origin, "published", sums, offset=None)
    return with_gains(plan, origin, entry, entry.solution)


@dataclass(frozen=True)
class Request:
    """What is asked for an image.

    Attributes:
        options: The user's options.
        stored: Gains that are applied as they are. Without them, the scene is fitted.
        priors: Earlier gains that this fit starts from, the most trusted first.
        state: The state that the scene is added to.
    """

    options: Options = DEFAULTS
    stored: Selected | None = None
    priors: tuple[Selected, ...] = ()
    state: State | None = None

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
        source = self.stored or next(iter(self.priors), None)
        return source.detail if source else f"{self.options.method}, fitted on the scene"


def period(image: Image, request: Request, plan: da.Array) -> da.Array:
    """Find the detectors of scan lines whose period is not known.

    Args:
        image: The image with its detector layout.
        request: The options, with any stored gains, priors and state.
        plan: The lazy ``FittedPlan`` so far.

    Returns:
        The lazy plan, with the rows numbered by the period if one is found or a prior has one.
    """
    if not isinstance(image.origin.layout, ScanLines):
        return plan
    options = request.options
    needed = not request.transient or bool(options.offset) or options.method == "published"
    return add_known_period(add_period(image, plan, needed=needed), request.priors)


def gains(image: Image, request: Request, plan: da.Array) -> da.Array:
    """Add the detectors' gains, and on a rectified image the centre lines that they lie on.

    Args:
        image: The image with its detector layout.
        request: The options, with any stored gains, priors and state.
        plan: The lazy ``FittedPlan`` so far.

    Returns:
        The lazy plan with the stored gains, or else with those fitted on the scene.
    """
    if request.stored is not None:
        return add_stored_gains(image, request.stored, plan)
    if request.fits_scene:
        learns = request.state is not None
        return add_fitted_gains(image, plan, request.options.offset, request.priors, learns)
    plan = add_centres(image, plan)
    sums = measure(image, "published", plan)
    return gather(partial(_with_published_gains, image.origin), plan, sums)


def verify_given(image: Image, request: Request, plan: da.Array) -> da.Array:
    """Hold stored gains back where they add stripes. The published fit only draws a warning."""
    if request.stored is not None:
        return add_verdict(image, plan, f"The gains in {request.stored.source}")
    if request.options.method == "published":
        return add_verdict(image, plan, "The fitted gains", binding=False)
    return plan


def stripes(image: Image, request: Request, plan: da.Array) -> da.Array:
    """Fit the stripes that remain after the gains, and check the whole fit.

    Args:
        image: The image with its detector layout.
        request: The options, with any stored gains, priors and state.
        plan: The lazy ``FittedPlan`` so far.

    Returns:
        The lazy plan with the model of stripes. After stored or published gains, it is unchanged
        unless transient stripes are asked for.
    """
    if not (request.transient or request.fits_scene):
        return plan
    wanted = StripeSelection(request.transient, offset=request.options.offset is not False)
    plan = add_stripes(image, plan, wanted)
    return add_verdict(image, plan, "The fitted corrections")


def leftover(image: Image, request: Request, plan: da.Array) -> da.Array:
    """Warn of the fixed stripes that stay, where the line kind is not there to take them."""
    return plan if request.transient else add_leftover(image, plan)


def extremes(image: Image, request: Request, plan: da.Array) -> da.Array:
    """Protect values at which the histogram piles up, and limit the range of fitted gains.

    Args:
        image: The image with its detector layout.
        request: The options, with any stored gains, priors and state.
        plan: The lazy ``FittedPlan`` so far.

    Returns:
        The lazy plan with its ``allowed`` values. If the scene is fitted by the default method, its
        ``ceiling`` is at most twice the top of the scene's usual radiance range.
    """
    plan = gather(_keeping_piles, plan, each_block(Extremes.of, image.data))
    return gather(_with_ceiling, plan, image.sample) if request.fits_scene else plan


def _keeping_piles(plan: FittedPlan, blocks: np.ndarray) -> FittedPlan:
    return replace(plan, allowed=ValueRange.of(list(blocks.flat)))


def _with_ceiling(plan: FittedPlan, cells: np.ndarray) -> FittedPlan:
    _, high = usual_range(cells, SEEN)
    return replace(plan, ceiling=min(plan.ceiling, _HEADROOM * high)) if high > 0 else plan


def log_summary(image: Image, request: Request, plan: da.Array) -> da.Array:
    """Say in the log what is removed.

    Args:
        image: The image with its detector layout.
        request: The options, with any stored gains, priors and state.
        plan: The lazy ``FittedPlan`` so far.

    Returns:
        The same lazy plan, which logs when it is computed.
    """
    return add_log_summary(image, plan, request.detail)


def learn(image: Image, request: Request, plan: da.Array) -> da.Array:
    """Add the scene to the state, and record what is done to it.

    Args:
        image: The image with its detector layout.
        request: The options, with any stored gains, priors and state.
        plan: The lazy ``FittedPlan`` so far.

    Returns:
        The lazy plan, which writes to the state when computed. Without a state it is unchanged.
    """
    return plan if request.state is None else add_to_state(image, plan, request.state)


STAGES: list[Callable[[Image, Request, da.Array], da.Array]] = [
    period,
    gains,
    verify_given,
    stripes,
    leftover,
    extremes,
    log_summary,
    learn,
]


def planned(image: Image, request: Request) -> da.Array:
    """Locate the detectors, and run all ``STAGES``.

    Args:
        image: The image with its detector layout.
        request: The options, with any stored gains, priors and state.

    Returns:
        A dask array that holds the one complete ``FittedPlan``.
    """
    plan = gather(FittedPlan, image.where)
    for stage in STAGES:
        plan = stage(image, request, plan)
    return plan


def corrected(image: Image, request: Request) -> da.Array:
    """Apply all that the stages find in one pass over the pixels.

    Args:
        image: The image with its detector layout.
        request: The options, with any stored gains, priors and state.

    Returns:
        The lazy corrected values, in the shape and units of ``image.array``.
    """
    bits = sensor_of(image.array.attrs).saturation_bits
    build = partial(planned, image, request)
    if request.state is None:
        plan = build()
    else:
        plan = watched(build, partial(note_failure, request.state.folder, image.origin))
    has_bits = bits and image.quality is not None and image.quality.dtype.kind in "iu"
    return map_image(
        partial(correct_block, radiometry=image.radiometry, saturation_bits=bits),
        image.data,
        plan,
        str(image.origin),
        maps=(image.id_map, image.quality if has_bits else None),
    )
