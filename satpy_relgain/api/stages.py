"""The correction of an image, as a list of stages.

Each stage takes the lazy plan so far, and gives a lazy plan with its own findings. All work on the same cells.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import dask.array as da
import numpy as np

from satpy_relgain import extremes
from satpy_relgain.api.account import add_account
from satpy_relgain.api.along_scan import add_along_scan
from satpy_relgain.api.centres import add_centres
from satpy_relgain.api.period import add_period
from satpy_relgain.api.scan import Scan
from satpy_relgain.api.stored import add_stored_gains, warn_of_dead
from satpy_relgain.api.transient import add_transient
from satpy_relgain.api.verify import add_leftover, add_verdict
from satpy_relgain.coefficients.gains import GainEntry
from satpy_relgain.coefficients.origin import Origin
from satpy_relgain.coefficients.select import Selected
from satpy_relgain.errors import LOG
from satpy_relgain.gain.apply import laid_over
from satpy_relgain.gain.sums import GainSums
from satpy_relgain.layout.rows import ScanLines
from satpy_relgain.lazy import gather, map_image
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
        if self.stored is None:
            return f"{self.method}, fitted on the scene"
        return f"{self.stored.entry.method}, from {self.stored.source}"


def period(scan: Scan, request: Request, plan: da.Array) -> da.Array:
    """Find the detectors of scan lines whose period is not known."""
    if not isinstance(scan.origin.layout, ScanLines):
        return plan
    return add_period(scan, plan, needed=not request.transient or bool(request.offset) or request.method == "published")


def centre_lines(scan: Scan, request: Request, plan: da.Array) -> da.Array:
    """Find the centre lines of a rectified image from its stripes. Stored gains do that for themselves."""
    return add_centres(scan, plan) if request.stored is None else plan


def gains(scan: Scan, request: Request, plan: da.Array) -> da.Array:
    """Add the detectors' gains."""
    if request.stored is not None:
        return add_stored_gains(scan, request.stored, plan)
    return gather(
        partial(_add_fitted_gains, origin=scan.origin, request=request), plan, scan.sums(request.method, plan)
    )


def _add_fitted_gains(plan: Plan, sums: GainSums, origin: Origin, request: Request) -> Plan:
    if plan.where is None or (isinstance(origin.layout, ScanLines) and not len(sums.pairs)):
        return plan
    found = GainEntry(origin, request.method, sums, request.offset).solution
    if found.reason:
        clean = np.isfinite(found.checks.dispersion)
        (LOG.info if clean else LOG.warning)("%s is left as it is by the gains: %s.", origin, found.reason)
    warn_of_dead(found, origin)
    return plan.adding(laid_over(found, plan.where))


def along_scan(scan: Scan, request: Request, plan: da.Array) -> da.Array:
    """Let the gains of a fitted scene vary along the scan."""
    return add_along_scan(scan, plan) if request.stored is None and request.method == "neighbours" else plan


def verify_gains(scan: Scan, request: Request, plan: da.Array) -> da.Array:
    """Hold the gains back where they add stripes. The published equation, fitted on the scene, only draws a warning."""
    what = "The fitted gains" if request.stored is None else f"The gains in {request.stored.source}"
    fitted = request.stored is None
    plan = add_verdict(scan, plan, what, binding=not fitted or request.method != "published", fitted=fitted)
    return plan if request.transient else add_leftover(scan, plan)


def transient(scan: Scan, request: Request, plan: da.Array) -> da.Array:
    """Add the stripes that change from one scan line to the next, and check those in turn."""
    return add_verdict(scan, add_transient(scan, plan), "The transient offsets") if request.transient else plan


def saturation(scan: Scan, request: Request, plan: da.Array) -> da.Array:
    """Keep the values at which the image piles up."""
    digests = scan.data.map_blocks(extremes.digest, chunks=(1, 1), meta=np.empty((0, 0), object))
    return gather(_keeping_piles, plan, digests)


def _keeping_piles(plan: Plan, digests: np.ndarray) -> Plan:
    return replace(plan, kept=extremes.piles(digests))


def account(scan: Scan, request: Request, plan: da.Array) -> da.Array:
    """Say in the log what is removed."""
    return add_account(scan, plan, request.detail)


STAGES: list[Callable[[Scan, Request, da.Array], da.Array]] = [
    period,
    centre_lines,
    gains,
    along_scan,
    verify_gains,
    transient,
    saturation,
    account,
]


def planned(scan: Scan, request: Request) -> da.Array:
    """Locate the detectors, and run the stages. Give the lazy plan."""
    plan = gather(Plan, scan.where)
    for stage in STAGES:
        plan = stage(scan, request, plan)
    return plan


def corrected(scan: Scan, request: Request) -> da.Array:
    """Apply all that the stages find in one pass over the pixels."""
    plan = planned(scan, request)
    result = map_image(partial(correct_block, radiometry=scan.radiometry), scan.data, plan, str(scan.origin))
    bits = sensor_of(scan.image.attrs).saturation_bits
    if not bits or scan.quality is None or scan.quality.dtype.kind not in "iu":
        return result
    flags = scan.quality.rechunk(result.chunks)
    return da.map_blocks(partial(_unless_flagged, bits=bits), result, scan.data, flags, meta=result._meta)


def _unless_flagged(result: np.ndarray, values: np.ndarray, flags: np.ndarray, bits: int) -> np.ndarray:
    return np.where(flags & bits, values, result) if flags.any() else result
