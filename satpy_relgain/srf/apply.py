"""Apply the correcting matrices to one block of a cube."""

import numpy as np

_LEAST_HIGH_FILL = 255
_DENSE = 17  # taps from which a matrix product is faster than a loop over bands


def is_filled(values: np.ndarray) -> np.ndarray:
    """Mark spectra (band, ...) of one fill value in all bands: zero, negative or large."""
    if len(values) < 3:
        return np.zeros(values.shape[1:], bool)
    first, last = values[0], values[-1]
    filled = (first == last) & ((first <= 0) | (first >= _LEAST_HIGH_FILL))
    filled[filled] = np.all(values[:, filled] == first[filled], axis=0)
    return filled


def mix(
    values: np.ndarray,
    place: np.ndarray,
    kernels: np.ndarray,
    start: np.ndarray,
    own: np.ndarray | None,
) -> np.ndarray:
    """Apply each pixel's matrix.

    Args:
        values: Input bands (band, y, x), as floats.
        place: Each pixel's place in ``kernels``, or its length if it has none. It broadcasts to (y,
            x).
        kernels: As in ``Matrices``.
        start: As in ``Matrices``.
        own: The uncorrected output bands. They stand in wherever a needed input is missing; without
            them, NaN does.
    """
    missing = ~np.isfinite(values)
    known = np.minimum(place, len(kernels) - 1)
    spoiled = (place == len(kernels)) | is_filled(values)
    if missing.any():
        values = np.where(missing, 0, values)
        missing_inputs = _product(missing.astype(np.float32), known, kernels != 0, start)
        spoiled = spoiled | (missing_inputs > 0)
    result = _product(values, known, kernels, start)
    if own is not None and missing.any():
        spoiled = spoiled | ~np.isfinite(own)
    if spoiled.any():
        np.copyto(result, np.nan if own is None else own, where=spoiled)
    return result


def _product(
    values: np.ndarray, place: np.ndarray, kernels: np.ndarray, start: np.ndarray
) -> np.ndarray:
    bands, taps = kernels.shape[1:]
    result = np.empty((bands, *values.shape[1:]), values.dtype)
    if taps >= _DENSE and not start.any():
        place = np.broadcast_to(place, values.shape[1:])
        for detector in np.unique(place):
            # Such matrices can have large elements that cancel, so they stay in float64.
            own = place == detector
            result[:, own] = kernels[detector].astype(float) @ values[:taps, own]
        return result
    for band in range(bands):
        weights = kernels[:, band].T.astype(values.dtype)[:, place]
        inputs = values[start[band] : start[band] + taps]
        np.einsum("tyx,tyx->yx", weights, inputs, out=result[band])
    return result
