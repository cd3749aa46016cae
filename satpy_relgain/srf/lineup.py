"""Check that stored matrices line up with a cube, and that they smooth it."""

from collections.abc import Iterable

import numpy as np

from satpy_relgain.layout.base import Layout, Move
from satpy_relgain.layout.detectors import find
from satpy_relgain.srf.apply import Responses, mix

_BAND = 16  # lines that are judged together
_CLEARLY = 4.0  # standard errors
_MOST_MOVES = 16


def lined_up(
    sample: np.ndarray, ids: np.ndarray, responses: Responses, layout: Layout, moves: Iterable[Move]
) -> np.ndarray:
    """Give each line of a sample (band, line, pixel) its place among the matrices, or none where all add stripes.

    The first move is the expected one. Each band of lines takes the one that leaves it clearly smoother than that.
    """
    none = len(responses.detectors)
    places = [find(responses.detectors, layout.renumber(ids, *move)) for move in list(moves)[:_MOST_MOVES]]
    places.append(np.full(len(ids), none))
    if len(ids) < _BAND:
        return places[0]
    corrected = (mix(sample, place[:, None], responses.kernels, responses.start, sample) for place in places)
    roughness = np.stack([_roughness(values) for values in corrected])
    votes = np.nan_to_num(np.sign(roughness[:1] - roughness))  # one where a choice is smoother than the expected one
    chosen = np.full(len(ids), _best(votes))
    for top in range(0, len(ids), _BAND):
        lines = slice(top, top + _BAND)
        local = np.nan_to_num(np.sign(roughness[chosen[top], lines] - roughness[:, lines]))
        chosen[lines] = _best(local, default=chosen[top])
    return np.stack(places)[chosen, np.arange(len(ids))]


def _roughness(values: np.ndarray) -> np.ndarray:
    """Sum, for each (line, pixel), the squared bends across the lines of what is sharp in the spectrum."""
    bends = np.diff(values.astype(float), 2, axis=1)
    if len(values) > 2:
        bends = np.diff(bends, axis=0)
    known = np.isfinite(bends)
    total = np.where(known.any(axis=0), np.sum(np.where(known, bends, 0) ** 2, axis=0), np.nan)
    return np.pad(total, ((1, 1), (0, 0)), constant_values=np.nan)


def _best(votes: np.ndarray, default: int = 0) -> int:
    """Choose by a sign test. Neighbouring lines share pixels, so two votes count as one."""
    total, count = votes.sum(axis=(1, 2)), np.count_nonzero(votes, axis=(1, 2))
    clear = np.flatnonzero(total > _CLEARLY * np.sqrt(2 * count))
    return int(clear[np.argmax(total[clear] >= 0.9 * total[clear].max())]) if len(clear) else default
