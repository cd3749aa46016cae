"""The correcting matrices, and their application to one block of a cube."""

from dataclasses import dataclass, field

import numpy as np

from satpy_relgain.checks import Checks

_LEAST_HIGH_FILL = 255
_DENSE = 17  # taps from which a matrix product is faster than a loop over bands


@dataclass(frozen=True)
class Responses:
    """One matrix g' per spectrometer: ``corrected[b] = sum over t of kernels[n, b, t] * observed[start[b] + t]``.

    Attributes:
        detectors: The spectrometers' numbers, sorted.
        kernels: The matrices' rows, (spectrometer, band, tap).
        start: The input band of each row's first tap.
        form: "nothing", "gain", "kernel", "sliding" or "full".
        window: The bands that a row spans.
        checks: The checks of IV.D.
        reason: Why the data are left as they are; empty if they are corrected.
    """

    detectors: np.ndarray
    kernels: np.ndarray
    start: np.ndarray
    form: str
    window: int
    checks: Checks = field(default_factory=Checks)
    reason: str = ""

    @classmethod
    def identity(cls, detectors: np.ndarray, bands: int, reason: str, residual: float = np.nan) -> "Responses":
        """Make matrices that change nothing."""
        return cls(
            detectors, np.ones((len(detectors), bands, 1)), np.arange(bands), "nothing", 1, Checks(residual), reason
        )

    def needs(self, band: int) -> slice:
        """Give the input bands on which an output band depends."""
        used = np.flatnonzero(self.kernels[:, band].any(axis=0)) + self.start[band]
        return slice(min([*used, band]), max([*used, band]) + 1)

    def rows(self, band: int, inputs: slice) -> np.ndarray:
        """Give each spectrometer's weights (spectrometer, input) for one output band."""
        tap = np.arange(inputs.start, inputs.stop) - self.start[band]
        inside = (tap >= 0) & (tap < self.kernels.shape[2])
        return self.kernels[:, band, np.where(inside, tap, 0)] * inside

    def shift_and_width(self) -> tuple[np.ndarray, np.ndarray]:
        """Give each spectrometer's implied shift in channels, and change of its response's variance in channels².

        They are minus the first moment and the second central moment of the row that undoes them.
        """
        distance = (self.start - np.arange(len(self.start)))[:, None] + np.arange(self.kernels.shape[2])
        with np.errstate(all="ignore"):
            first, second = (np.sum(self.kernels * distance**n, axis=2) / self.kernels.sum(axis=2) for n in (1, 2))
        return -first, first**2 - second


def banded(matrices: np.ndarray, window: int) -> tuple[np.ndarray, np.ndarray]:
    """Keep, of square matrices (spectrometer, band, band), the narrowest band that holds rows of ``window`` taps."""
    bands = matrices.shape[1]
    window = min(window, bands)
    start = np.minimum(np.argmax(matrices.any(axis=0) | np.eye(bands, dtype=bool), axis=1), bands - window)
    return matrices[:, np.arange(bands)[:, None], start[:, None] + np.arange(window)], start


def is_filled(values: np.ndarray) -> np.ndarray:
    """Mark the spectra (band, ...) that hold a fill value: the same in every band, and zero, negative or large."""
    if len(values) < 3:
        return np.zeros(values.shape[1:], bool)
    filled = (values[0] == values[-1]) & ((values[0] <= 0) | (values[0] >= _LEAST_HIGH_FILL))
    filled[filled] = np.all(values[:, filled] == values[0][filled], axis=0)
    return filled


def mix(
    values: np.ndarray, place: np.ndarray, kernels: np.ndarray, start: np.ndarray, own: np.ndarray | None
) -> np.ndarray:
    """Apply each pixel's matrix.

    Args:
        values: Input bands (band, y, x), as floats.
        place: Each pixel's place in ``kernels``, or its length if it has none. It broadcasts to (y, x).
        kernels: As in ``Responses``.
        start: As in ``Responses``.
        own: The uncorrected output bands. They stand in wherever a needed input is missing; without them, NaN does.
    """
    missing = ~np.isfinite(values)
    known = np.minimum(place, len(kernels) - 1)
    spoiled = (place == len(kernels)) | is_filled(values)
    if missing.any():
        values = np.where(missing, 0, values)
        spoiled = spoiled | (_product(missing.astype(np.float32), known, kernels != 0, start) > 0)
    result = _product(values, known, kernels, start)
    if own is not None and missing.any():
        spoiled = spoiled | ~np.isfinite(own)
    if spoiled.any():
        np.copyto(result, np.nan if own is None else own, where=spoiled)
    return result


def _product(values: np.ndarray, place: np.ndarray, kernels: np.ndarray, start: np.ndarray) -> np.ndarray:
    bands, taps = kernels.shape[1:]
    result = np.empty((bands, *values.shape[1:]), values.dtype)
    if taps >= _DENSE and not start.any():
        place = np.broadcast_to(place, values.shape[1:])
        for detector in np.unique(place):
            # Such matrices can have large elements that cancel, so they stay in float64.
            result[:, place == detector] = kernels[detector].astype(float) @ values[:taps, place == detector]
        return result
    for band in range(bands):
        weights = kernels[:, band].T.astype(values.dtype)[:, place]
        np.einsum("tyx,tyx->yx", weights, values[start[band] : start[band] + taps], out=result[band])
    return result
