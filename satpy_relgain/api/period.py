"""The stage that finds a period where none is known."""

from dataclasses import replace
from functools import partial

import dask.array as da
import numpy as np

from satpy_relgain.api.scan import Scan
from satpy_relgain.errors import LOG, RelgainError
from satpy_relgain.gain.cells import screened
from satpy_relgain.lazy import compute, gather
from satpy_relgain.plan import Plan
from satpy_relgain.transient.period import Period, find_period

_MOSTLY = 0.5  # share of the stripes that must repeat, for gains to be worth a fit ahead of the transient stage
_ENOUGH_CELLS = 36  # of a row, to show a period that is that strong
_CURE = "Give the rows of one scan with --detectors N (in Python, detectors=N), or x if each column is a detector."


def add_period(scan: Scan, plan: da.Array, *, needed: bool) -> da.Array:
    """Number the rows by the period of their stripes. Unless it is ``needed``, a weak one is passed over."""
    numbered = partial(_numbered, name=str(scan.origin), rows=len(scan.image), needed=needed)
    return gather(numbered, plan, _lazy_period(scan, needed=needed))


def required_period(scan: Scan) -> int:
    """Find the period now, or say what to pass."""
    period = compute(_lazy_period(scan, needed=True)) if scan.image.size else None
    if period is None:
        raise RelgainError(f"No period shows in the stripes of {scan.origin}, so no gains can be fitted. {_CURE}")
    LOG.info("The stripes of %s repeat every %d rows.", scan.origin, period.rows)
    return period.rows


def _lazy_period(scan: Scan, *, needed: bool) -> da.Array:
    every = 1 if needed else max(len(scan.cell_centres) // _ENOUGH_CELLS, 1)
    return gather(partial(_period, columns=scan.cell_centres, every=every), scan.cells)


def _period(cells: np.ndarray, columns: np.ndarray, every: int) -> Period | None:
    return find_period(screened(np.ascontiguousarray(cells[:, ::every])), columns[::every])


def _numbered(plan: Plan, period: Period | None, name: str, rows: int, needed: bool) -> Plan:
    if period is None and needed:
        LOG.warning("%s is left as it is by the gains: no period shows in its stripes. %s", name, _CURE)
    if period is None or not (needed or period.share > _MOSTLY):
        return plan
    LOG.info("The stripes of %s repeat every %d rows.", name, period.rows)
    return replace(plan, where=np.arange(rows)[:, None] % period.rows)
