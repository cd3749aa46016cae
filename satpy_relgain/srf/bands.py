"""The bands of a spectrum, and the contiguous runs within which a window may slide."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from satpy_relgain.errors import RelgainError

_GAP = 1.6  # times the usual step; one dropped band makes it two


@dataclass(frozen=True)
class Bands:
    """What identifies each band. Unknown wavelengths are NaN, and unknown names are empty."""

    wavelengths: np.ndarray
    names: np.ndarray
    runs: np.ndarray
    units: str = ""

    def __len__(self) -> int:
        return len(self.runs)

    def mismatch(self, scene: "Bands") -> str:
        """Say how a scene's bands differ from these, or return nothing."""
        if len(scene) != len(self):
            return f"the fit had {len(self)} bands, and the data have {len(scene)}"
        if np.isfinite([self.wavelengths, scene.wavelengths]).all():
            mine, theirs = self.wavelengths, scene.wavelengths
            tolerance = 0.02 * np.median(np.abs(np.diff(mine))) if len(self) > 1 else 1e-4 * abs(mine[0])
            wrong, permuted = (
                np.abs(mine - theirs) > tolerance,
                np.allclose(np.sort(mine), np.sort(theirs), 0, tolerance),
            )
        elif all(self.names) and all(scene.names):
            mine, theirs = self.names, scene.names
            wrong, permuted = mine != theirs, sorted(mine) == sorted(theirs)
        else:
            return ""
        if not wrong.any():
            return ""
        cause = "the band order differs" if permuted else "the fit was for other wavelengths"
        return f"{cause} (band {wrong.argmax()} was {mine[wrong.argmax()]}, and is {theirs[wrong.argmax()]})"


def find_runs(wavelengths: np.ndarray | None, count: int) -> np.ndarray:
    """Number each band's run. A run ends where the wavelengths jump or turn back."""
    if wavelengths is not None and np.shape(wavelengths) != (count,):
        raise RelgainError(f"There are {np.size(wavelengths)} wavelengths for {count} bands. Pass one for each.")
    if wavelengths is None or count < 3 or not np.isfinite(wavelengths).all():
        return np.zeros(count, int)
    steps = np.diff(np.asarray(wavelengths, float))
    steps *= 1 if np.median(steps) >= 0 else -1
    ends = (steps <= 0) | (steps > _GAP * median_filter(steps, 7, mode="mirror"))
    return np.concatenate([[0], np.cumsum(ends)])


def run_limits(runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the first and the last band of each band's run."""
    return np.searchsorted(runs, runs, "left"), np.searchsorted(runs, runs, "right") - 1


def check_window(window: int | None) -> None:
    """Refuse a window without a central band."""
    if window is not None and (not isinstance(window, int | np.integer) or window < 1 or window % 2 == 0):
        raise RelgainError(f"window={window!r} has no central band. Pass an odd number, such as 9.")
