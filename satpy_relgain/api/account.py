"""The stage that says in the log what was removed."""

import logging
from collections.abc import Mapping
from functools import partial

import dask.array as da
import numpy as np

from satpy_relgain.api.image import Image, sampled_cells
from satpy_relgain.errors import LOG
from satpy_relgain.gain.screen import without_far_values
from satpy_relgain.lazy import gather
from satpy_relgain.numerics import rms
from satpy_relgain.plan import Plan
from satpy_relgain.radiometry import Radiometry

_ENOUGH_CELLS = 24  # of each line


def add_account(image: Image, plan: da.Array, source: str) -> da.Array:
    """Log it once the plan is made."""
    account = partial(
        _logged,
        name=str(image.origin),
        source=source,
        radiometry=image.radiometry,
        centres=image.cell_centres,
    )
    return gather(account, plan, image.cells)


def _logged(
    plan: Plan,
    cells: np.ndarray,
    *,
    name: str,
    source: str,
    radiometry: Radiometry,
    centres: np.ndarray,
) -> Plan:
    if not (plan.corrections and LOG.isEnabledFor(logging.INFO)):
        return plan
    before = without_far_values(sampled_cells(cells, _ENOUGH_CELLS))
    removed = before - plan.leaves(before, sampled_cells(centres, _ENOUGH_CELLS))
    known = np.isfinite(removed)
    if not known.any():
        return plan
    before, removed = before[known], removed[known]
    units, scale = radiometry.sizes(before, float(np.abs(before).mean()))
    size = f"{rms(removed * scale):.2g} {units}"
    LOG.info("Removed stripes of %s rms from %s (%s).", size, name, source)
    if plan.found:
        kinds = {kind: rms(np.atleast_1d(value * scale)) for kind, value in plan.found.items()}
        LOG.info("Kinds of stripe in %s: %s.", name, in_words(kinds, units))
    return plan


def in_words(kinds: Mapping[str, float], units: str) -> str:
    """List the rms of each kind of stripe.

    Examples:
        >>> in_words({"gains": 0.123, "banding": 0.05}, "K")
        'gains 0.12 K, banding 0.05 K'
    """
    return ", ".join(f"{kind} {size:.2g} {units}" for kind, size in kinds.items())
