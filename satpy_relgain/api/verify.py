"""The stage that holds a correction back wherever it would add stripes, and says what is left."""

from dataclasses import dataclass, replace
from functools import partial

import dask.array as da
import numpy as np

from satpy_relgain.api.scan import Scan
from satpy_relgain.errors import LOG, HeldBackWarning, warn
from satpy_relgain.gain.cells import cell_centres, screened
from satpy_relgain.layout.seams import Seams
from satpy_relgain.layout.strips import Strip
from satpy_relgain.lazy import gather
from satpy_relgain.plan import Plan, Response
from satpy_relgain.transient.leftover import describe_leftover
from satpy_relgain.verify import Regions, harmed_regions

_MOST_FACTOR = 1.5
_ENOUGH_CELLS = 48  # of each line


@dataclass(frozen=True)
class _HeldBack:
    """The corrections of a plan, switched off in some regions. In a ``turned`` image, the lines are its columns.

    Elsewhere they are scaled by ``factor``, which makes up for the regions that watered a fit down.
    """

    plan: Plan
    regions: Regions
    turned: bool
    factor: float

    def at(self, strip: Strip, dtype: np.dtype) -> Response:
        """Give the response of a strip's pixels."""
        gain, offset, drift, dead = self.plan.response(strip, dtype)
        held = (
            self.regions.at(strip.columns, strip.rows).T if self.turned else self.regions.at(strip.rows, strip.columns)
        )
        parts = ((gain, 1), (offset, 0), (drift, 0))
        gain, offset, drift = (
            None if part is None else np.where(held, neutral, self._scaled(part, neutral)) for part, neutral in parts
        )
        return Response(gain, offset, drift, dead)

    def _scaled(self, part: np.ndarray, neutral: int) -> np.ndarray:
        return part if self.factor == 1 else neutral + self.factor * (part - neutral)


@dataclass(frozen=True)
class _Check:
    """What is checked, on which image, and how its cells lie. Only if ``binding`` is anything held back."""

    what: str
    name: str
    columns: np.ndarray
    turned: bool
    scan: int
    binding: bool
    fitted: bool = False


def add_verdict(scan: Scan, plan: da.Array, what: str, *, binding: bool = True, fitted: bool = True) -> da.Array:
    """Check the corrections that were added since the last check."""
    cells, columns = scan.cells, scan.cell_centres
    if scan.has_id_map:  # a cell may mix detectors, and a pixel cannot
        cells, columns = scan.pixels, cell_centres(scan.image.shape[1], 1)
    rows_per_scan = scan.origin.layout.size if scan.origin.layout.periodic else 1
    check = _Check(what, str(scan.origin), columns, scan.turned, max(rows_per_scan, 1), binding, fitted)
    return gather(partial(_checked, check), plan, cells)


def _checked(check: _Check, plan: Plan, cells: np.ndarray) -> Plan:
    earlier, new = plan.corrections[: plan.checked], plan.corrections[plan.checked :]
    if not new:
        return plan
    every = max(cells.shape[1] // _ENOUGH_CELLS, 1)
    columns = check.columns[::every]
    cells = screened(np.ascontiguousarray(cells[:, ::every]))
    before = replace(plan, corrections=earlier).leaves(cells, columns, turned=check.turned)
    added = replace(plan, corrections=new)
    scan = round(plan.where.spacing) if isinstance(plan.where, Seams) else check.scan
    regions = harmed_regions(before, added.leaves(before, columns, turned=check.turned), columns, scan)
    if regions is not None:
        harm = f"{check.what} would add stripes to {_extent(regions, check.turned)} {check.name}"
        if not check.binding:
            warn(f"{harm}. Use method 'neighbours', or fit more scenes.")
        else:
            warn(f"{harm}, and are held back there.", HeldBackWarning)
            factor = float(np.clip(regions.elsewhere, 1, _MOST_FACTOR)) if check.fitted else 1.0
            new = () if regions.flags.all() else (_HeldBack(added, regions, check.turned, factor),)
    return replace(plan, corrections=earlier + new, checked=len(earlier + new))


def _extent(regions: Regions, turned: bool) -> str:
    if regions.flags.all():
        return "all of"
    bands = np.flatnonzero(regions.flags.any(axis=1))
    lines = f"{'columns' if turned else 'rows'} {bands[0] * regions.band} to {(bands[-1] + 1) * regions.band - 1}"
    return f"{max(regions.flags.mean(), 0.01):.0%}, within {lines}, of"


def add_leftover(scan: Scan, plan: da.Array) -> da.Array:
    """Warn of the fixed stripes that stay, where no transient stage follows to take them."""
    check = _Check("", str(scan.origin), scan.cell_centres, scan.turned, 1, binding=False)
    return plan if scan.has_id_map or scan.origin.layout.binned else gather(partial(_left, check), plan, scan.cells)


def _left(check: _Check, plan: Plan, cells: np.ndarray) -> Plan:
    every = max(cells.shape[1] // _ENOUGH_CELLS, 1)
    before, columns = screened(np.ascontiguousarray(cells[:, ::every])), check.columns[::every]
    after = plan.leaves(before, columns, turned=check.turned)
    left = describe_leftover(before, after, columns, np.ravel(plan.where), "columns" if check.turned else "rows")  # type: ignore[arg-type]
    if left:
        LOG.warning("Stripes stay in %s: %s. Fit this kind of scene, with offsets if it is dark.", check.name, left)
    return plan
