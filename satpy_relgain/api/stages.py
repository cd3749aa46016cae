"""The correction of an image, as a list of stages.

Each stage takes the lazy plan so far, and gives a lazy plan with its own findings. All work on the same cells.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import dask.array as da
import numpy as np

from satpy_relgain.api.centres import add_centres
from satpy_relgain.api.period import add_period
from satpy_relgain.api.scan import Scan
from satpy_relgain.api.stored import add_stored_gains
from satpy_relgain.api.transient import add_transient
from satpy_relgain.coefficients.gains import GainEntry
from satpy_relgain.coefficients.origin import Origin
from satpy_relgain.coefficients.select import Selected
from satpy_relgain.errors import LOG
from satpy_relgain.gain.apply import laid_over
from satpy_relgain.gain.sums import GainSums
from satpy_relgain.layout.rows import ScanLines
from satpy_relgain.lazy import gather, map_image
from satpy_relgain.plan import Plan, correct_block


@dataclass(frozen=True)
class Request:
    """What the user asked for. Without ``stored`` gains, the scene itself is fitted."""

    method: str
    offset: bool | None
    stored: Selected | None
    transient: bool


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
    elif found.dead.any():
        LOG.info("Dead detectors of %s are left as they are: %s.", origin, found.detectors[found.dead].tolist())
    return plan.adding(laid_over(found, plan.where))


def transient(scan: Scan, request: Request, plan: da.Array) -> da.Array:
    """Add the stripes that change from one scan line to the next."""
    return add_transient(scan, plan) if request.transient else plan


STAGES: list[Callable[[Scan, Request, da.Array], da.Array]] = [period, centre_lines, gains, transient]


def corrected(scan: Scan, request: Request) -> da.Array:
    """Locate the detectors, run the stages, and apply all that they find in one pass over the pixels."""
    plan = gather(Plan, scan.where)
    for stage in STAGES:
        plan = stage(scan, request, plan)
    return map_image(partial(correct_block, radiometry=scan.radiometry), scan.data, plan)
