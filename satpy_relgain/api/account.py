"""The stage that says in the log what was removed."""

import logging
from functools import partial

import dask.array as da
import numpy as np

from satpy_relgain import planck
from satpy_relgain.api.image import Image, sampled_cells
from satpy_relgain.errors import LOG
from satpy_relgain.gain.screen import without_far_values
from satpy_relgain.lazy import gather
from satpy_relgain.numerics import rms
from satpy_relgain.plan import Plan

_ENOUGH_CELLS = 24  # of each line


def add_account(image: Image, plan: da.Array, source: str) -> da.Array:
    """Log one line once the plan is made."""
    account = partial(
        _logged,
        name=str(image.origin),
        source=source,
        wavenumber=image.radiometry.wavenumber,
        centres=image.cell_centres,
    )
    return gather(account, plan, image.cells)


def _logged(
    plan: Plan,
    cells: np.ndarray,
    *,
    name: str,
    source: str,
    wavenumber: float | None,
    centres: np.ndarray,
) -> Plan:
    if not (plan.corrections and LOG.isEnabledFor(logging.INFO)):
        return plan
    before = without_far_values(sampled_cells(cells, _ENOUGH_CELLS))
    removed = before - plan.leaves(before, sampled_cells(centres, _ENOUGH_CELLS))
    known = np.isfinite(removed) & (before > 0)
    if not known.any():
        return plan
    before, removed = before[known], removed[known]
    if wavenumber:
        size = f"{rms(removed * planck.kelvin_per_radiance(before, wavenumber)):.2g} K"
    else:
        size = f"{100 * rms(removed) / before.mean():.2g} %"
    LOG.info("Removed stripes of %s rms from %s (%s).", size, name, source)
    return plan
