"""Chain the steps between pairs of spectrometers into one value each, and keep what the data support."""

import numpy as np
from scipy import sparse, special
from scipy.fft import dct, idct
from scipy.sparse.linalg import splu

_FALSE_ALARM = 0.003  # for each bin of modes; held-out data judge the result once more
_FALSE_SMILE = 1e-5  # for slow modes across many spectrometers, where a mistake is large and neighbours hide it
_OPEN = 16  # spectrometers beyond which slow patterns across them may be scenery


def octaves(count: int) -> np.ndarray:
    """Bin the numbers from 0 to ``count`` ever more coarsely, about two bins to an octave."""
    return np.unique(np.floor(2 * np.log2(np.arange(count) + 1)), return_inverse=True)[1]


class Chain:
    """Least squares over all pairs. Its mean over the spectrometers is zero, as in the average of IV.A."""

    def __init__(self, places: np.ndarray, count: int, weight: np.ndarray) -> None:
        rows = np.repeat(np.arange(len(places)), 2)
        self._count = count
        self.steps = sparse.csr_array((np.tile([-1.0, 1.0], len(places)), (rows, places.ravel())), (len(places), count))
        self._weighted = (self.steps * (weight / weight.max() + 1e-9)[:, None]).T.tocsr()
        self._solver = splu((self._weighted @ self.steps + 1e-11 * sparse.eye_array(count)).tocsc())
        self._seen = (abs(self.steps).T @ weight > 0)[:, None]

    def solve(
        self, moment: np.ndarray, weight: np.ndarray, bins: np.ndarray, *, smooth: bool = False, slow: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve for several quantities, each measured as ``moment / weight`` by (group, pair, quantity).

        Args:
            moment: Weighted steps.
            weight: Their weights.
            bins: Quantities with the same number share their levels of signal and noise.
            smooth: Whether the quantities are a spectrum, to be split into modes like the spectrometers.
            slow: Whether a slow pattern across many spectrometers, such as a smile, can be told from scenery.

        Returns:
            The values (spectrometer, quantity), and each group's pull on them.
        """
        total = weight.sum(axis=0)
        total = total + 1e-3 * np.median(total, axis=0) + 1e-300
        step = moment.sum(axis=0) / total
        pull = (moment - weight * step) / total / np.sqrt(np.maximum(1 - weight / total, 0.05))
        noise = np.sqrt(np.mean(np.sum(pull**2, axis=0), axis=0))
        scale = (
            np.maximum(noise, np.median(noise) if smooth else 1e-6 * noise.max()) + 1e-12 * np.abs(step).max() + 1e-100
        )
        axes = (1, 2) if smooth else (1,)
        modes = np.stack([self._solver.solve(self._weighted @ (part / scale)) for part in (step, *pull)])
        for axis in axes:
            modes = dct(modes, axis=axis, norm="ortho", overwrite_x=True)
        modes[:, 0] = 0
        modes[:, 1:] *= self._damping(modes[:, 1:], bins, slow)
        for axis in axes:
            modes = idct(modes, axis=axis, norm="ortho", overwrite_x=True)
        modes *= scale * self._seen
        return modes[0], modes[1:]

    def _damping(self, modes: np.ndarray, bins: np.ndarray, slow: bool) -> np.ndarray:
        """Compute signal / (signal + noise) in bins of modes and quantities; zero where signal does not stand out."""
        across = octaves(modes.shape[1])
        shape = across[-1] + 1, bins.max() + 1
        cell = (across[:, None] * shape[1] + bins).ravel()

        def total(values: np.ndarray) -> np.ndarray:
            return np.bincount(cell, values.ravel(), shape[0] * shape[1]).reshape(shape)

        pulls = modes[1:][modes[1:].any(axis=(1, 2))]
        size, power = np.maximum(total(np.ones(cell.shape)), 1), total(modes[0] ** 2) + 1e-300
        noise, dof = total(np.sum(pulls**2, axis=0)), max(len(pulls) - 1, 1)
        # Modes that err together count as one. How many are independent shows in how alike the groups' pulls are.
        alike = sum(
            total(a * b) ** 2 * (1 if i == 0 else 2) for n, a in enumerate(pulls) for i, b in enumerate(pulls[n:])
        )
        excess = np.maximum(dof * alike / (noise**2 + 1e-300) - 1, 1e-3)
        independent = np.clip(max(dof - 1, 0) / excess, 1, size)

        def signal(chance: float) -> np.ndarray:
            stands_out = power > noise * special.fdtri(independent, independent * dof, 1 - chance)
            return np.where(stands_out, power - noise, 0) / size

        kept = signal(_FALSE_ALARM)
        if self._count > _OPEN:
            # Independent detectors have the same power in every mode, and the fastest modes show it best.
            white = np.average(kept[-2:], axis=0, weights=size[-2:])
            kept = np.maximum(np.minimum(white, (power - noise / 2) / size), slow * signal(_FALSE_SMILE)).clip(0)
            power = np.maximum(power, kept * size + noise * (kept <= white))
        return (kept * size / power)[across[:, None], bins]
