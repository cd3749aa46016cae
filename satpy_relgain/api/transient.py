"""The stage that removes transient stripes."""

from functools import partial

import dask.array as da
import numpy as np

from satpy_relgain.api.image import Image
from satpy_relgain.errors import LOG
from satpy_relgain.gain.screen import flat_runs
from satpy_relgain.layout import grid
from satpy_relgain.layout.idmap import IdMap
from satpy_relgain.layout.seams import Seams
from satpy_relgain.lazy import gather
from satpy_relgain.numerics import positive_median, sampled_lines
from satpy_relgain.plan import Correction, Plan
from satpy_relgain.reasons import Reason
from satpy_relgain.transient.fit import Lines
from satpy_relgain.transient.lines import fit_rows, fit_swaths

_NEGLIGIBLE = 0.04  # of what the gains removed: so little is their own misfit


def add_transient(image: Image, plan: da.Array) -> da.Array:
    """Fit the stripes that the plan leaves along the scan lines."""
    fit = partial(_fitted, str(image.origin), grid.row_numbers(image.array), image.cell_centres)
    return gather(fit, plan, image.cells, image.screened)


def _fitted(
    name: str,
    heights: np.ndarray,
    columns: np.ndarray,
    plan: Plan,
    cells: np.ndarray,
    screened: np.ndarray,
) -> Plan:
    if plan.where is None:
        return plan
    if isinstance(plan.where, IdMap):
        LOG.info(
            "Transient stripes of %s are not fitted: its detectors do not follow the rows.", name
        )
        return plan
    left = plan.leaves(screened, columns)
    removed = np.abs(sampled_lines(cells) - sampled_lines(left))
    negligible = _NEGLIGIBLE * positive_median(removed)
    found: Correction | Reason
    if isinstance(plan.where, Seams):
        found = fit_swaths(left, flat_runs(cells), plan.where, columns, negligible)
    else:
        found = fit_rows(Lines(left, heights, columns), flat_runs(cells), negligible)
    if isinstance(found, Reason):
        log = LOG.info if found.is_clean else LOG.warning
        log("No transient stripes are removed from %s: %s.", name, found)
        return plan
    return plan.adding(found)
