"""The stage that lets a scanner's gains vary along the scan."""

from functools import partial

import dask.array as da
import numpy as np

from satpy_relgain.api.scan import Scan
from satpy_relgain.errors import LOG
from satpy_relgain.gain.along_scan import fit_along_scan, varies_along_scan
from satpy_relgain.gain.cells import screened
from satpy_relgain.lazy import gather
from satpy_relgain.plan import Plan

_ENOUGH_CELLS = 48  # of each row, for the test


def add_along_scan(scan: Scan, plan: da.Array) -> da.Array:
    """Add what the gains of the whole scan leave, if that varies along it."""
    if scan.origin.layout.binned or scan.turned or scan.has_id_map:
        return plan
    return gather(partial(_fitted, str(scan.origin), scan.cell_centres), plan, scan.cells)


def _fitted(name: str, columns: np.ndarray, plan: Plan, cells: np.ndarray) -> Plan:
    every = max(len(columns) // _ENOUGH_CELLS, 1)
    if not isinstance(plan.where, np.ndarray) or not varies_along_scan(cells[:, ::every], plan.where):
        return plan
    LOG.info("The gains of %s vary along the scan.", name)
    return plan.adding(fit_along_scan(plan.leaves(screened(cells), columns), plan.where, columns))
