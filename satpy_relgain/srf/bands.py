"""The bands of a spectrum, and the contiguous runs within which a window may slide."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from satpy_relgain.errors import RelgainError

_GAP = 1.6  # times the usual step; one dropped band makes it two
_USUAL_OF = 7  # steps whose median is the usual one
_SAME, _SAME_ALONE = 0.02, 1e-4  # of the step between bands, and of a single band's wavelength


@dataclass(frozen=True)
class Mismatch:
    """How two sets of bands differ, and whether it is ``only_order``."""

    words: str
    only_order: bool = False

    def __str__(self) -> str:
        return self.words


@dataclass(frozen=True)
class Bands:
    """What identifies each band. Unknown wavelengths are NaN, and unknown names are empty."""

    wavelengths: np.ndarray
    names: np.ndarray
    runs: np.ndarray
    units: str = ""

    def __len__(self) -> int:
        return len(self.runs)

    def mismatch(self, scene: "Bands") -> Mismatch | None:
        """Say how a scene's bands differ from these, if they do."""
        if len(scene) != len(self):
            return Mismatch(f"the fit had {len(self)} bands, and the data have {len(scene)}")
        if np.isfinite([self.wavelengths, scene.wavelengths]).all():
            mine, theirs = self.wavelengths, scene.wavelengths
            steps = np.abs(np.diff(mine))
            tolerance = _SAME * np.median(steps) if len(steps) else _SAME_ALONE * abs(mine[0])
            wrong = np.abs(mine - theirs) > tolerance
            only_order = np.allclose(np.sort(mine), np.sort(theirs), rtol=0, atol=tolerance)
        elif all(self.names) and all(scene.names):
            mine, theirs = self.names, scene.names
            wrong = mine != theirs
            only_order = sorted(mine) == sorted(theirs)
        else:
            return None
        if not wrong.any():
            return None
        band = wrong.argmax()
        cause = "the band order differs" if only_order else "the fit was for other wavelengths"
        return Mismatch(
            f"{cause} (band {band} was {mine[band]}, and is {theirs[band]})", only_order
        )


def find_runs(wavelengths: np.ndarray | None, count: int) -> np.ndarray:
    """Number each band's run. A run ends where the wavelengths jump or turn back."""
    if wavelengths is not None and np.shape(wavelengths) != (count,):
        raise RelgainError(
            f"There are {np.size(wavelengths)} wavelengths for {count} bands. Pass one for each."
        )
    if wavelengths is None or count < 3 or not np.isfinite(wavelengths).all():
        return np.zeros(count, int)
    steps = np.diff(np.asarray(wavelengths, float))
    steps *= 1 if np.median(steps) >= 0 else -1
    usual = median_filter(steps, _USUAL_OF, mode="mirror")
    ends = (steps <= 0) | (steps > _GAP * usual)
    return np.concatenate([[0], np.cumsum(ends)])


def run_limits(runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the first and the last band of each band's run."""
    return np.searchsorted(runs, runs, "left"), np.searchsorted(runs, runs, "right") - 1
