"""The correction of an image, as a list of stages.

Each stage takes the lazy plan so far, and gives a lazy plan with its own findings. All work on the
same cells.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import dask.array as da
import numpy as np

from satpy_relgain.api.account import add_account
from satpy_relgain.api.along_scan import add_along_scan
from satpy_relgain.api.centres import add_centres
from satpy_relgain.api.fitted import add_fitted_gains
from satpy_relgain.api.image import Image
from satpy_relgain.api.period import add_period
from satpy_relgain.api.stored_gains import add_stored_gains
from satpy_relgain.api.transient import add_transient
from satpy_relgain.api.verify import add_leftover, add_verdict
from satpy_relgain.coefficients.select import Selected
from satpy_relgain.extremes import Extremes, piles
from satpy_relgain.layout.rows import ScanLines
from satpy_relgain.lazy import each_block, gather, map_image
from satpy_relgain.plan import Plan, correct_block
from satpy_relgain.sensors import sensor_of


@dataclass(frozen=True)
class Request:
    """What the user asked for. Without ``stored`` gains, the scene itself is fitted."""

    method: str
    offset: bool | None
    stored: Selected | None
    transient: bool

    @property
    def detail(self) -> str:
        """The method, and where the gains come from."""
        return f"{self.method}, fitted on the scene" if self.stored is None else self.stored.detail


def period(image: Image, request: Request, plan: da.Array) -> da.Array:
    """Find the detectors of scan lines whose period is not known."""
    if not isinstance(image.origin.layout, ScanLines):
        return plan
    needed = not request.transient or bool(request.offset) or request.method == "published"
    return add_period(image, plan, needed=needed)


def centre_lines(image: Image, request: Request, plan: da.Array) -> da.Array:
    """Find the centre lines of a rectified image. Stored gains do that for themselves."""
    return add_centres(image, plan) if request.stored is None else plan


def gains(image: Image, request: Request, plan: da.Array) -> da.Array:
    """Add the detectors' gains."""
    if request.stored is None:
        return add_fitted_gains(image, plan, request.method, request.offset)
    return add_stored_gains(image, request.stored, plan)


def along_scan(image: Image, request: Request, plan: da.Array) -> da.Array:
    """Let the gains of a fitted scene vary along the scan."""
    applies = request.stored is None and request.method == "neighbours"
    return add_along_scan(image, plan) if applies else plan


def verify_gains(image: Image, request: Request, plan: da.Array) -> da.Array:
    """Hold the gains back where they add stripes. The published fit only draws a warning."""
    if request.stored is None:
        plan = add_verdict(image, plan, "The fitted gains", binding=request.method != "published")
    else:
        plan = add_verdict(image, plan, f"The gains in {request.stored.source}", fitted=False)
    return plan if request.transient else add_leftover(image, plan)


def transient(image: Image, request: Request, plan: da.Array) -> da.Array:
    """Add the stripes that change from one scan line to the next, and check those in turn."""
    if not request.transient:
        return plan
    return add_verdict(image, add_transient(image, plan), "The transient offsets")


def saturation(image: Image, request: Request, plan: da.Array) -> da.Array:
    """Keep the values at which the image piles up."""
    return gather(_keeping_piles, plan, each_block(Extremes.of, image.data))


def _keeping_piles(plan: Plan, blocks: np.ndarray) -> Plan:
    return replace(plan, kept=piles(list(blocks.flat)))


def account(image: Image, request: Request, plan: da.Array) -> da.Array:
    """Say in the log what is removed."""
    return add_account(image, plan, request.detail)


STAGES: list[Callable[[Image, Request, da.Array], da.Array]] = [
    period,
    centre_lines,
    gains,
    along_scan,
    verify_gains,
    transient,
    saturation,
    account,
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
