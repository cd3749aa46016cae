"""The stage that says in the log what was removed."""

import logging
from functools import partial

import dask.array as da
import numpy as np

from satpy_relgain.api.scan import Scan
from satpy_relgain.errors import LOG
from satpy_relgain.gain.cells import without_far_values
from satpy_relgain.lazy import gather
from satpy_relgain.plan import Plan
from satpy_relgain.radiometry import Radiometry

_ENOUGH_CELLS = 24  # of each line


def add_account(scan: Scan, plan: da.Array, source: str) -> da.Array:
    """Log one line once the plan is made."""
    account = partial(_logged, str(scan.origin), source, scan.radiometry, scan.cell_centres, scan.turned)
    return gather(account, plan, scan.cells)


def _logged(
    name: str, source: str, radiometry: Radiometry, centres: np.ndarray, turned: bool, plan: Plan, cells: np.ndarray
) -> Plan:
    if not (plan.corrections and LOG.isEnabledFor(logging.INFO)):
        return plan
    every = max(len(centres) // _ENOUGH_CELLS, 1)
    before = without_far_values(np.ascontiguousarray(cells[:, ::every]))
    removed = before - plan.leaves(before, centres[::every], turned=turned)
    known = np.isfinite(removed) & (before > 0)
    if not known.any():
        return plan
    if radiometry.wavenumber:
        size = f"{np.sqrt(np.mean((removed[known] * radiometry.kelvin_per_radiance(before[known])) ** 2)):.2g} K"
    else:
        size = f"{100 * np.sqrt(np.mean(removed[known] ** 2)) / before[known].mean():.2g} %"
    LOG.info("Removed stripes of %s rms from %s (%s).", size, name, source)
    return plan
