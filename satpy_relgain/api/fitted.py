"""The stage that fits the detectors' gains on the scene itself."""

from dataclasses import replace
from functools import partial

import dask.array as da
import numpy as np

from satpy_relgain.api.entries import gain_entry
from satpy_relgain.api.image import Image
from satpy_relgain.api.stored_gains import warn_of_dead
from satpy_relgain.api.sums import measure
from satpy_relgain.coefficients.origin import Origin
from satpy_relgain.core.lazy import gather
from satpy_relgain.errors import LOG
from satpy_relgain.gain.apply import laid_over
from satpy_relgain.gain.solve import can_take_fine_detail, sum_fine, with_fine_detail
from satpy_relgain.gain.sums import GainSums
from satpy_relgain.layout.layouts import ScanLines
from satpy_relgain.layout.plan import Plan
from satpy_relgain.layout.seams import Seams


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
    entry = gain_entry(origin, method, sums, offset)
    gains = entry.solution
    if pixels is not None and isinstance(where, Seams) and can_take_fine_detail(gains, sums):
        gains = with_fine_detail(gains, sums, sum_fine(pixels, where, sums.detectors))
    if gains.reason:
        log = LOG.info if gains.reason.is_clean else LOG.warning
        log("%s is left as it is by the gains: %s.", origin, gains.reason)
    warn_of_dead(gains, origin)
    return replace(plan, fitted=entry.words).adding(laid_over(gains, where))
