"""Matrices from collocated spectra within one instrument, as the paper prints them.

In IV.A2 the k-th spectrum of every spectrometer counts as one collocation. Each spectrometer i gets
the mean of the matrices g'[j, i] that make it like each other one, by II.B3:

    g'[i] = 1 / (N - 1) * sum over j != i of g'[j, i]

With a window, the spectra are cut into all slices of that length, which share one matrix (IV.C).
"""

from dataclasses import dataclass, replace

import numpy as np

from satpy_relgain.core.checks import Code, Reason
from satpy_relgain.core.numerics import TINY, ratio
from satpy_relgain.srf import equations
from satpy_relgain.srf.equations import gram_of_finite
from satpy_relgain.srf.matrices import Matrices, run_limits
from satpy_relgain.srf.sums import FOLDS, Grams, check_grams, fold_checks, folds

_ONE_SHAPE = Reason(Code.UNIFORM, "the spectra are too uniform: they all have one shape")

# Times the relative change of the mean spectrum. Departures from the mean may have sharper features
# and so change more, but beyond this factor the matrix counts as overfitted.
_MORE_THAN_THE_MEAN = 3.0
_HARMLESS_CHANGE = 0.002  # relative rms; less is lost in the noise of a single spectrum


@dataclass(frozen=True)
class Collocator:
    """Sums a cube as its rows come, and keeps only the spectra that still lack their partners.

    Attributes:
        sums: The sums so far.
        starts: The first band of each slice.
        size: The bands of a slice.
        samples: The collocations of the whole cube.
        done: The collocations summed so far.
        waiting: Each spectrometer's spectra (band, sample) beyond those.
    """

    sums: Grams
    starts: np.ndarray
    size: int
    samples: int
    done: int
    waiting: tuple[np.ndarray, ...]

    @classmethod
    def start(
        cls, detectors: np.ndarray, pixels: np.ndarray, runs: np.ndarray, window: int | None
    ) -> "Collocator":
        """Begin the sums of a cube.

        Args:
            detectors: The spectrometers' numbers, sorted.
            pixels: The number of pixels that each has in the whole cube.
            runs: The number of each band's contiguous run, (band,).
            window: The bands of a slice (IV.C), or None for the whole spectrum.

        Returns:
            A collocator whose sums are zero.
        """
        size = window or len(runs)
        check_grams(len(detectors) * size)
        length = len(detectors) * size + 1
        sums = Grams(detectors, np.zeros((FOLDS, length, length)))
        _, last = run_limits(runs)
        has_room = last - np.arange(len(runs)) >= size - 1
        starts = np.flatnonzero(has_room) if window else np.zeros(1, int)
        waiting = (np.zeros((len(runs), 0), np.float32),) * len(detectors)
        return cls(sums, starts, size, int(min(pixels, default=0)), 0, waiting)

    def adding(self, values: np.ndarray, ids: np.ndarray) -> "Collocator":
        """Add the next rows of the cube.

        Args:
            values: Radiance (band, y, x).
            ids: Each pixel's spectrometer. They broadcast to (y, x).

        Returns:
            A collocator that includes these rows. This one is not changed.
        """
        wanted = self.samples - self.done
        if not wanted:
            return self
        ids = np.broadcast_to(ids, values.shape[1:])
        spectra = [
            np.hstack([earlier, values[:, ids == detector]])[:, :wanted]
            for detector, earlier in zip(self.sums.detectors, self.waiting, strict=True)
        ]
        ready = min(own.shape[1] for own in spectra)
        collocated = np.stack([own[:, :ready] for own in spectra])
        grams = self.sums.grams.copy()
        for gram, fold in zip(grams, folds(self.samples), strict=True):
            inside = slice(max(fold.start - self.done, 0), max(fold.stop - self.done, 0))
            self._add_slices(gram, collocated[..., inside])
        waiting = tuple(own[:, ready:].copy() for own in spectra)
        sums = Grams(self.sums.detectors, grams)
        return replace(self, sums=sums, done=self.done + ready, waiting=waiting)

    def _add_slices(self, gram: np.ndarray, collocated: np.ndarray) -> None:
        samples = collocated.shape[2]
        for start in self.starts if samples else ():
            sliced = collocated[:, start : start + self.size].reshape(-1, samples)
            gram += gram_of_finite(sliced)


def solve_published(sums: Grams, runs: np.ndarray, window: int | None) -> Matrices:
    """Solve IV.A2: average the matrices II.B3 from each spectrometer to all others.

    Args:
        sums: The sums of a ``Collocator``.
        runs: The number of each band's contiguous run, (band,).
        window: The window with which the sums were made, or None for full matrices.

    Returns:
        One matrix for each spectrometer, or identities with a reason if the spectra are too few or
        too uniform.

    Examples:
        One spectrometer reads twice as high as the other, and each is made like the other.

        >>> x = np.random.default_rng(0).normal(size=(2, 1, 40))
        >>> runs, ids = np.zeros(2, int), np.array([[0], [1]])
        >>> empty = Collocator.start(np.arange(2), np.array([40, 40]), runs, None)
        >>> sums = empty.adding(np.concatenate([x, 2 * x], axis=1), ids).sums
        >>> solve_published(sums, runs, None).kernels[:, 0, 0].round(9)
        array([2. , 0.5])
    """
    count, size = len(sums.detectors), window or len(runs)
    total = sums.grams.sum(axis=0)
    samples = total[-1, -1]
    if count < 2 or samples < size:
        words = (
            f"there are too few spectra: {samples:.0f} for each of {count} spectrometers; "
            f"{size} are needed"
        )
        return Matrices.identity(sums.detectors, len(runs), Reason(Code.TOO_FEW, words))
    if equations.has_one_shape(total[:size, :size]):
        return Matrices.identity(sums.detectors, len(runs), _ONE_SHAPE)

    matrices, residual = _mean_of_pairs(total, count)
    mean = total[-1, :-1].reshape(count, size, 1)
    without_each = [_mean_of_pairs(total - gram, count)[0] for gram in sums.grams]
    checks = fold_checks(residual, [(matrices - rest) @ mean for rest in without_each], mean)
    if window is None:
        checks = replace(checks, damage=_overfitting_rms(total, matrices))
        return Matrices(sums.detectors, matrices, np.zeros(size, int), "full", size, checks)
    kernels, start = _along_the_spectrum(matrices, runs)
    return Matrices(sums.detectors, kernels, start, "kernel", size, checks)


def _overfitting_rms(gram: np.ndarray, matrices: np.ndarray) -> float:
    """Measure the relative rms change of single spectra that is due to overfitting, or give zero.

    A gain, a shift or a ghost changes each spectrum's departure from the mean about as much, in
    proportion, as it changes the mean. A matrix that was fitted to the scene changes it far more.
    """
    count, size, _ = matrices.shape
    own = np.arange(count)
    samples = gram[-1, -1]
    blocks = gram[:-1, :-1].reshape(count, size, count, size)
    squares = blocks[own, :, own] / samples  # of each spectrometer with itself
    mean = gram[-1, :-1].reshape(count, size) / samples
    covariance = squares - mean[:, :, None] * mean[:, None]
    change = matrices - np.eye(size)

    of_departures = np.sum((change @ covariance) * change)
    share_of_mean = ratio(np.sum(np.matvec(change, mean) ** 2), np.sum(mean**2))
    expected = share_of_mean * np.trace(covariance.sum(axis=0))
    excess = max(of_departures - expected, 0)
    damage = float(np.sqrt(excess / np.trace(squares.sum(axis=0))))
    is_overfitted = of_departures > _MORE_THAN_THE_MEAN**2 * expected
    return damage if is_overfitted and damage > _HARMLESS_CHANGE else 0.0


def _mean_of_pairs(gram: np.ndarray, count: int) -> tuple[np.ndarray, float]:
    """Give each g'[i], and the residual of all pairs together (IV.D)."""
    size = (len(gram) - 1) // count
    products = gram[:-1, :-1]
    covariances = products.reshape(count, size, count, size).swapaxes(1, 2)
    variances = covariances[np.arange(count), np.arange(count)]
    matrices = np.empty((count, size, size))
    explained = 0.0
    for own in range(count):
        others = np.arange(count) != own
        to_others = equations.robust(variances[own], variances[others], covariances[others, own])
        matrices[own] = to_others.mean(axis=0)
        explained += np.sum((2 * covariances[others, own] - to_others @ variances[own]) * to_others)
    power = max((count - 1) * np.trace(products), TINY)
    return matrices, max(1 - explained / power, 0)


def _along_the_spectrum(matrices: np.ndarray, runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each band the middle row of a slice's matrix, or another row near the end of its run."""
    size = matrices.shape[1]
    band = np.arange(len(runs))
    first, last = run_limits(runs)
    start = np.clip(band - size // 2, first, np.maximum(last - size + 1, first))
    start = np.clip(start, 0, len(runs) - size)
    run_is_long = last - first >= size - 1
    row = band - start
    kernels = np.where(run_is_long[:, None], matrices[:, row], np.eye(size)[row])
    return kernels, start
