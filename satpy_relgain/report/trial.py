"""What stored coefficients do to one scene."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from satpy_relgain.core.numerics import TINY
from satpy_relgain.gain.sums import GainSums
from satpy_relgain.report.pictures import as_png, band_ratios, triptych


@dataclass(frozen=True)
class Trial:
    """A picture, stripe measures as (name, before, after), and the log's ``account``.

    Whether the scene would get ``worse`` is for the last check to say. Matrices for detector ids
    have none, so for a cube the first measure counts too.
    """

    scene: str
    source: str
    picture: bytes
    measures: list[tuple[str, float, float]]
    worse: bool = False
    account: Sequence[str] = ()

    @classmethod
    def of(
        cls, scene: str, source: str, before: xr.DataArray, after: xr.DataArray, *fits: Any
    ) -> "Trial":
        """Compare an image or cube before and after, given the fit of each."""
        arrays = [data.transpose(..., "y", "x").values for data in (before, after)]
        images = band_ratios(*arrays)[1:] if before.ndim == 3 else arrays
        measures = []
        if all(fits):
            old, new = (detector_step(fit.sums) for fit in fits)
            measures.append(("Step between neighbouring detectors", old, new))
        is_tilted = all(fits) and fits[0].origin.layout.binned
        if not is_tilted:  # such stripes average out along a row
            old, new = map(row_step, images)
            measures.append(("Step between neighbouring rows, weather included", old, new))
        name, units = (str(before.attrs.get(key, "")) for key in ("name", "units"))
        picture = as_png(triptych(arrays[0], arrays[1], name, units))
        worse = before.ndim == 3 and all(fits) and measures[0][2] > measures[0][1]
        return cls(scene, source, picture, measures, worse)


def detector_step(sums: Any) -> float:
    """Measure the rms relative step from one detector to the next, over flat parts of the scene."""
    if not len(sums.pairs):
        return np.nan
    if isinstance(sums, GainSums):
        weight, step = sums.by_pair.wmm, sums.log_ratios()
        step = step - np.average(step, weights=weight)
    else:
        weight = sums.power.sum(axis=0) + TINY
        step = sums.dm[..., sums.reach].sum(axis=0) / weight
    return float(np.sqrt(np.average(step**2, weights=weight)))


def row_step(image: np.ndarray) -> float:
    """Measure the relative rms change of the rows' mean step from one row to the next."""
    steps = np.diff(image.astype(float, copy=False), axis=0)
    steps = steps[np.isfinite(steps).any(axis=1)]
    if len(steps) < 3:
        return np.nan
    changes = np.diff(np.nanmean(steps, axis=1))
    level = abs(np.nanmean(image, dtype=float))
    return float(changes.std() / np.sqrt(2) / level)
