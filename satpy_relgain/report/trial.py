"""What stored coefficients do to one scene."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from satpy_relgain.gain.sums import GainSums
from satpy_relgain.numerics import TINY
from satpy_relgain.report.pictures import as_png, band_ratios, triptych

_WORSE = 1.05


@dataclass(frozen=True)
class Trial:
    """A picture, and stripe measures as (name, before, after).

    The first measure decides whether it got worse.
    """

    scene: str
    source: str
    picture: bytes
    measures: list[tuple[str, float, float]]
    held_back: bool = False

    @classmethod
    def of(
        cls, scene: str, source: str, before: xr.DataArray, after: xr.DataArray, *fits: Any
    ) -> "Trial":
        """Compare an image or cube before and after, given the fit of each."""
        arrays = [data.transpose(..., "y", "x").values for data in (before, after)]
        images = band_ratios(*arrays)[1:] if before.ndim == 3 else arrays
        measures = (
            [("Step between neighbouring detectors", *(detector_step(fit.sums) for fit in fits))]
            if all(fits)
            else []
        )
        if not (
            all(fits) and fits[0].origin.layout.binned
        ):  # tilted stripes average out along a row
            measures.append(
                ("Step between neighbouring rows, weather included", *map(row_step, images))
            )
        picture = as_png(
            triptych(
                arrays[0],
                arrays[1],
                str(before.attrs.get("name", "")),
                str(before.attrs.get("units", "")),
            )
        )
        return cls(scene, source, picture, measures)  # type: ignore[arg-type]

    @property
    def worse(self) -> bool:
        """Whether the coefficients add stripes, or would have."""
        return self.held_back or self.measures[0][2] > _WORSE * self.measures[0][1]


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
    steps = np.diff(image[:, :: max(1, image.shape[1] // 1500)].astype(float), axis=0)
    steps = steps[np.isfinite(steps).any(axis=1)]
    if len(steps) < 3:
        return np.nan
    return float(
        np.diff(np.nanmean(steps, axis=1)).std() / np.sqrt(2) / abs(np.nanmean(image, dtype=float))
    )
