"""Apply the matrices to a block of a cube, and check that stored ones smooth it."""

from collections.abc import Iterable

import numpy as np

from satpy_relgain.core.numerics import MINOR, NEIGHBOURS, SHARED_BY, SIGNIFICANT
from satpy_relgain.core.verify import LEAST_STRIP
from satpy_relgain.layout.base import Layout, Move, find
from satpy_relgain.srf.matrices import Matrices

_MOST_MOVES = 16


def is_filled(values: np.ndarray) -> np.ndarray:
    """Mark spectra (band, ...) of one fill value in all bands: zero, negative or large."""
    if len(values) < 3:
        return np.zeros(values.shape[1:], bool)
    first, last = values[0], values[-1]
    filled = (first == last) & ((first <= 0) | (first >= np.iinfo(np.uint8).max))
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
    if taps > NEIGHBOURS and not start.any():  # then a product is faster than a loop over bands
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


def lined_up(
    sample: np.ndarray, ids: np.ndarray, matrices: Matrices, layout: Layout, moves: Iterable[Move]
) -> np.ndarray:
    """Give each line of a sample (band, line, pixel) its matrix, or none if all add stripes.

    The first move is the expected one. Each band of lines takes the one that leaves it clearly
    smoother than that.
    """
    none = len(matrices.detectors)
    numbers = [layout.renumber(ids, *move) for move in list(moves)[:_MOST_MOVES]]
    places = [find(matrices.detectors, own) for own in numbers]
    places.append(np.full(len(ids), none))
    if len(ids) < LEAST_STRIP:
        return places[0]
    corrected = (
        mix(sample, place[:, None], matrices.kernels, matrices.start, sample) for place in places
    )
    roughness = np.stack([_roughness(values) for values in corrected])
    overall = _best(roughness, usual=0)
    chosen = np.empty(len(ids), int)
    for top in range(0, len(ids), LEAST_STRIP):
        lines = slice(top, top + LEAST_STRIP)
        chosen[lines] = _best(roughness[:, lines], usual=overall)
    return np.stack(places)[chosen, np.arange(len(ids))]


def _roughness(values: np.ndarray) -> np.ndarray:
    """Sum by (line, pixel) the squared bends across the lines, of sharp spectral features."""
    bends = np.diff(values.astype(float), 2, axis=1)
    if len(values) > 2:
        bends = np.diff(bends, axis=0)
    known = np.isfinite(bends)
    squares = np.sum(np.where(known, bends, 0) ** 2, axis=0)
    squares[~known.any(axis=0)] = np.nan
    return np.pad(squares, ((1, 1), (0, 0)), constant_values=np.nan)


def _best(roughness: np.ndarray, usual: int) -> int:
    """Keep the ``usual`` choice, unless a sign test shows another to be smoother.

    Of those that are about as good as the best, the earliest wins.
    """
    votes = np.nan_to_num(np.sign(roughness[usual] - roughness))
    lead = votes.sum(axis=(1, 2))
    sigma = np.sqrt(SHARED_BY * np.count_nonzero(votes, axis=(1, 2)))
    clear = lead > SIGNIFICANT * sigma
    if not clear.any():
        return usual
    return int(np.argmax(clear & (lead >= (1 - MINOR) * lead[clear].max())))
