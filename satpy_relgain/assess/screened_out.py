"""Name the cells that no fit has seen, and measure the stripes that stay in them."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from satpy_relgain.core.lazy import compute
from satpy_relgain.correction.plan import Plan
from satpy_relgain.geometry.screening import faults, without_far_values
from satpy_relgain.pipeline.images.image import Image

_WINDOW = 9  # lines, whose median stands for the scene
_LAG = 3  # cells; a stripe reaches further along the scan, and noise or a small cloud does not
_CLEARLY = 6.0  # standard errors; neighbouring products share their clouds
_WORTH_NAMING = 5e-4  # of the cells


class ScreenedOut(NamedTuple):
    """The ``shares`` of the cells that are kept out of the fit, by cause, and the rms ``left``."""

    shares: dict[str, float]
    left: float = 0.0

    @classmethod
    def of(cls, image: Image, plan: Plan, level: float) -> "ScreenedOut":
        """Measure how much of an image is excluded from the fit, and the stripes in that part.

        Args:
            image: The uncorrected image.
            plan: Its computed correction.
            level: Its mean absolute radiance.

        Returns:
            The fraction of the valid cells for each cause that excludes over 0.05 %. Also the
            residual stripes in the excluded cells, as an rms over all valid ones, in kelvin or
            percent.
        """
        raw, cells = image.cells_with_flagged.compute(), image.cells.compute()
        known = np.isfinite(raw)
        corrected = plan.leaves(raw, image.cell_centres)
        causes = {
            "flagged as saturated or bad": cells != raw,
            "dead detectors": np.isnan(corrected),
            **faults(without_far_values(cells)),
            "spikes": np.isnan(compute(image.screened)),
        }
        shares, usable, count = {}, known, int(np.count_nonzero(known))
        for cause, marked in causes.items():
            share = int(np.count_nonzero(usable & marked)) / count
            usable = usable & ~marked
            if share > _WORTH_NAMING:
                shares[cause] = share

        values = without_far_values(np.where(np.isnan(corrected), raw, corrected))
        unseen = np.isfinite(values) & ~usable
        scene = _scene_at(values, unseen)
        error = np.zeros(values.shape)
        with np.errstate(all="ignore"):
            error[unseen] = (values[unseen] - scene) * image.radiometry.per_radiance(scene, level)
        return cls(shares, _coherent_rms(np.nan_to_num(error), count))

    def __str__(self) -> str:
        return ", ".join(f"{100 * share:.2g} % {cause}" for cause, share in self.shares.items())


def _scene_at(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Give the median across the scan around each ``chosen`` cell."""
    padded = np.pad(values, ((_WINDOW // 2,) * 2, (0, 0)), constant_values=np.nan)
    around = np.sort(sliding_window_view(padded, _WINDOW, axis=0)[chosen], axis=1)
    middle = np.count_nonzero(around == around, axis=1) // 2
    return around[np.arange(len(around)), middle]


def _coherent_rms(error: np.ndarray, count: int) -> float:
    """Give the rms over ``count`` cells of what persists along the scan, if that is significant.

    Its power is the autocovariance of the ``error`` (lines, cells) at a small lag.
    """
    products = error[:, _LAG:] * error[:, :-_LAG]
    if products.sum() <= _CLEARLY * np.linalg.norm(products):
        return 0.0
    return float(np.sqrt(products.sum() / count))
