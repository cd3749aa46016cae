"""The stage that finds the centre lines of a rectified image."""

from dataclasses import replace
from functools import partial

import dask.array as da
import numpy as np

from satpy_relgain.api.image import Image
from satpy_relgain.api.sums import measure
from satpy_relgain.core.lazy import gather
from satpy_relgain.gain.solve import sum_fine
from satpy_relgain.gain.sums import GainSums
from satpy_relgain.gain.survey import survey, survey_rows
from satpy_relgain.layout.plan import Plan
from satpy_relgain.layout.seams import Seams
from satpy_relgain.swath.centres import find_centres
from satpy_relgain.swath.profiles import SwathBends


def add_centres(image: Image, plan: da.Array) -> da.Array:
    """Move the plan's centre lines to where the stripes have them."""
    return gather(_with_centres, plan, image.screened) if image.origin.layout.binned else plan


def sums_to_keep(image: Image, method: str) -> da.Array:
    """Measure the lazy sums of a fit.

    Those of a scanner have a survey of the scan, and those of swaths fine detail too.
    """
    plan = add_centres(image, gather(Plan, image.where))
    sums = measure(image, method, plan)
    if image.origin.layout.periodic:
        return gather(partial(_with_row_survey, image.cell_centres), sums, plan, image.screened)
    if not image.origin.layout.binned:
        return sums
    if method == "neighbours":
        sums = gather(_with_fine_sums, sums, plan, image.pixels)
    return gather(_with_survey, sums, plan, image.screened)


def _with_centres(plan: Plan, cells: np.ndarray) -> Plan:
    if not isinstance(plan.where, Seams):
        return plan
    bends = SwathBends.of(cells, plan.where)
    return plan if bends is None else replace(plan, where=find_centres(bends, plan.where))


def _with_fine_sums(sums: GainSums, plan: Plan, pixels: np.ndarray) -> GainSums:
    if not isinstance(plan.where, Seams):
        return sums
    return replace(sums, fine=sum_fine(pixels, plan.where, sums.detectors))


def _with_survey(sums: GainSums, plan: Plan, cells: np.ndarray) -> GainSums:
    if not isinstance(plan.where, Seams):
        return sums
    bends = SwathBends.of(cells, plan.where)
    return sums if bends is None else replace(sums, survey=np.array(survey(bends, plan.where)))


def _with_row_survey(
    columns: np.ndarray, sums: GainSums, plan: Plan, cells: np.ndarray
) -> GainSums:
    assert isinstance(plan.where, np.ndarray)
    return replace(sums, survey=np.array(survey_rows(cells, plan.where.ravel(), columns)))
