"""The stage that removes transient stripes."""

from dataclasses import dataclass
from functools import partial

import dask.array as da
import numpy as np

from satpy_relgain.api.scan import Scan
from satpy_relgain.bends import typical
from satpy_relgain.errors import LOG
from satpy_relgain.gain.cells import screened, without_flat_runs
from satpy_relgain.layout import grid
from satpy_relgain.layout.seams import Seams
from satpy_relgain.lazy import gather
from satpy_relgain.plan import Plan
from satpy_relgain.transient.fit import Reason
from satpy_relgain.transient.lines import RowStripes, SwathStripes, fit_rows, fit_swaths

_NEGLIGIBLE = 0.04  # of what the gains removed: so little is their own misfit


@dataclass(frozen=True)
class _Cells:
    """The name of an image, the grid number of each row, and the column of each cell."""

    name: str
    rows: np.ndarray
    columns: np.ndarray


def add_transient(scan: Scan, plan: da.Array) -> da.Array:
    """Fit the stripes that the plan leaves along the scan lines."""
    described = _Cells(str(scan.origin), grid.row_numbers(scan.image), scan.cell_centres)
    return gather(partial(_fitted, described), plan, scan.cells)


def _fitted(described: _Cells, plan: Plan, cells: np.ndarray) -> Plan:
    if plan.where is None:
        return plan
    if not isinstance(plan.where, Seams) and np.any(plan.where != plan.where[:, :1]):
        LOG.info("Transient stripes of %s are not fitted: its detectors do not follow the rows.", described.name)
        return plan
    varied = screened(cells)
    flat = np.isnan(without_flat_runs(cells)) & ~np.isnan(cells)
    varied = plan.leaves(varied, described.columns)
    negligible = _NEGLIGIBLE * typical(np.abs(cells - varied))
    found: RowStripes | SwathStripes | Reason
    if isinstance(plan.where, Seams):
        found = fit_swaths(varied, flat, plan.where, described.columns, negligible)
    else:
        found = fit_rows(varied, flat, described.rows, described.columns, negligible)
    if isinstance(found, Reason):
        log = LOG.info if found is Reason.CLEAN else LOG.warning
        log("No transient stripes are removed from %s: %s.", described.name, found.value)
        return plan
    return plan.adding(found)
