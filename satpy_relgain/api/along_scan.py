"""The stage that lets a scanner's gains vary along the scan."""

from functools import partial

import dask.array as da
import numpy as np

from satpy_relgain.api.image import Image, sampled_cells
from satpy_relgain.errors import LOG
from satpy_relgain.gain.along_scan import fit_along_scan, varies_along_scan
from satpy_relgain.lazy import gather
from satpy_relgain.plan import Plan


def add_along_scan(image: Image, plan: da.Array) -> da.Array:
    """Add what the gains of the whole scan leave, if that varies along it."""
    if image.origin.layout.binned or image.turned or image.id_map is not None:
        return plan
    fit = partial(_fitted, str(image.origin), image.cell_centres)
    return gather(fit, plan, image.cells, image.screened)


def _fitted(
    name: str, columns: np.ndarray, plan: Plan, cells: np.ndarray, screened: np.ndarray
) -> Plan:
    if not isinstance(plan.where, np.ndarray):
        return plan
    if not varies_along_scan(sampled_cells(cells), plan.where):
        return plan
    LOG.info("The gains of %s vary along the scan.", name)
    return plan.adding(fit_along_scan(plan.leaves(screened, columns), plan.where, columns))
