"""The stage that finds the centre lines of a rectified image."""

from dataclasses import replace

import dask.array as da
import numpy as np

from satpy_relgain.api.scan import Scan
from satpy_relgain.gain.centres import find_centres
from satpy_relgain.gain.profiles import SwathBends
from satpy_relgain.gain.sums import GainSums
from satpy_relgain.gain.survey import survey
from satpy_relgain.layout.seams import Seams
from satpy_relgain.lazy import gather
from satpy_relgain.plan import Plan


def add_centres(scan: Scan, plan: da.Array) -> da.Array:
    """Move the plan's centre lines to where the stripes have them."""
    return gather(_with_centres, plan, scan.cells) if scan.origin.layout.binned else plan


def surveyed_sums(scan: Scan, method: str) -> da.Array:
    """Measure the lazy sums of a fit, with what it finds of the scan."""
    plan = add_centres(scan, gather(Plan, scan.where))
    sums = scan.sums(method, plan)
    return gather(_with_survey, sums, plan, scan.cells) if scan.origin.layout.binned else sums


def _with_centres(plan: Plan, cells: np.ndarray) -> Plan:
    if not isinstance(plan.where, Seams):
        return plan
    bends = SwathBends.of(cells, plan.where)
    return plan if bends is None else replace(plan, where=find_centres(bends, plan.where))


def _with_survey(sums: GainSums, plan: Plan, cells: np.ndarray) -> GainSums:
    if not isinstance(plan.where, Seams):
        return sums
    bends = SwathBends.of(cells, plan.where)
    return sums if bends is None else replace(sums, scan=survey(bends, plan.where))
