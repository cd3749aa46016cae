"""The stage that finds a period where none is known."""

from dataclasses import replace
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from satpy_relgain.api.image import Image
from satpy_relgain.core.bends import Bends
from satpy_relgain.core.lazy import compute, gather
from satpy_relgain.core.numerics import MINOR, sampled_cells
from satpy_relgain.core.radiometry import Radiometry
from satpy_relgain.errors import LOG, RelgainError
from satpy_relgain.layout.cells import cell_centres, cell_means, screened
from satpy_relgain.layout.plan import Plan
from satpy_relgain.stripes.period import Period, find_period

_SHORT = 128  # rows; a longer period comes back too seldom to be told from weather unasked
_PLAINLY = 1.5
_CURE = (
    "Give the rows of one scan with --detectors N (in Python, detectors=N), "
    "or x if each column is a detector."
)


def add_period(image: Image, plan: da.Array, *, needed: bool) -> da.Array:
    """Number the rows by the period of their stripes.

    Unless it is ``needed``, a long one is passed over, and so is one that under half
    of the stripes keep to.
    """
    numbered = partial(_numbered, name=str(image.origin), rows=len(image.array), needed=needed)
    return gather(numbered, plan, _lazy_period(image, needed=needed))


def required_period(image: Image) -> int:
    """Find the period now, or say what to pass."""
    period = compute(_lazy_period(image, needed=True)) if image.array.size else None
    if period is None:
        raise RelgainError(
            f"No period shows in the stripes of {image.origin}, so no gains can be fitted. {_CURE} "
            "Stripes that do not repeat need no fit: correct each scene without coefficients."
        )
    LOG.info("The stripes of %s repeat every %d rows.", image.origin, period.rows)
    return period.rows


def stripes_run_down(image: xr.DataArray) -> bool:
    """Tell at once whether an image has stronger stripes down its columns than along its rows."""
    radiometry = Radiometry(fill=image.attrs.get("_FillValue"))
    values = radiometry.linear(image.transpose("y", "x").values)
    return _stripe_size(values.T) > _PLAINLY * _stripe_size(values)


def _stripe_size(lines: np.ndarray) -> float:
    cells = screened(cell_means(np.ascontiguousarray(lines), radiometry=Radiometry()))
    if min(cells.shape) < 3:
        return 0.0
    bends = Bends.of(cells, np.arange(len(cells)), cell_centres(lines.shape[1]))
    return bends.unit * float(bends.blocks().quartiles.median.std())


def _lazy_period(image: Image, *, needed: bool) -> da.Array:
    return gather(partial(_period, image.cell_centres, needed), image.cells)


def _period(columns: np.ndarray, needed: bool, cells: np.ndarray) -> Period | None:
    """A sample shows a strong period, unless gaps leave few of its cells side by side."""
    sample = sampled_cells(cells)
    if needed or np.isnan(sample).mean() > MINOR:
        return find_period(screened(cells), columns)
    return find_period(screened(sample), sampled_cells(columns))


def _numbered(plan: Plan, period: Period | None, name: str, rows: int, needed: bool) -> Plan:
    if period is None and needed:
        LOG.warning(
            "%s is left as it is by the gains: no period shows in its stripes. %s", name, _CURE
        )
    if period is None or not (needed or (period.share > 1 / 2 and period.rows <= _SHORT)):
        return plan
    LOG.info("The stripes of %s repeat every %d rows.", name, period.rows)
    return replace(plan, where=np.arange(rows)[:, None] % period.rows)
