"""Register stored matrices with a cube that may have been cropped or flipped."""

from collections.abc import Iterable

import numpy as np

from satpy_relgain.core.numerics import SIGNIFICANT, ratio
from satpy_relgain.geometry.ids import find
from satpy_relgain.geometry.layouts import Layout, Move
from satpy_relgain.srf.matrices import Matrices, mix

_MOST_MOVES = 16  # bounds the cost, as each move corrects the sample once
_CLEARLY = 0.15  # of the uncorrected cube's unevenness; resampling alone changes its noise by less
_TIE_MARGIN = 0.2  # of the best lead in the sign test; within it, the earlier move is preferred
_STRIP_LINES = 16  # that vote together; fewer give too few votes for a significant lead
_VOTES_SHARED_BY = 2  # votes for each independent one, as neighbouring lines share a spectrum


def registered_places(
    sample: np.ndarray, ids: np.ndarray, matrices: Matrices, layout: Layout, moves: Iterable[Move]
) -> np.ndarray:
    """Choose the matrix of each line of a cube, or none where all moves would add stripes.

    A sign test on the roughness across the lines compares the moves: first over the whole sample,
    then in each strip of ``_STRIP_LINES`` lines.

    Args:
        sample: Radiance (band, line, pixel): a few pixels of each row, or of each column.
        ids: The spectrometer of each line as the cube numbers it, (line,).
        matrices: The stored solution.
        layout: The detector layout, which renumbers ``ids`` for a move.
        moves: The shifts and flips to try. The first is kept unless another is significantly
            smoother.

    Returns:
        Each line's index into ``matrices.detectors``, (line,), or their count for no correction.
    """
    places = _candidates(ids, matrices, layout, moves)
    if len(ids) < _STRIP_LINES:
        return places[0]
    corrected = (
        mix(sample, place[:, None], matrices.kernels, matrices.start, sample) for place in places
    )
    roughness = np.stack([_roughness(values) for values in corrected])
    overall = _best(roughness, usual=0)
    chosen = np.empty(len(ids), int)
    for top in range(0, len(ids), _STRIP_LINES):
        lines = slice(top, top + _STRIP_LINES)
        chosen[lines] = _best(roughness[:, lines], usual=overall)
    return np.stack(places)[chosen, np.arange(len(ids))]


def pushbroom_places(
    sample: np.ndarray, ids: np.ndarray, matrices: Matrices, layout: Layout, moves: Iterable[Move]
) -> np.ndarray:
    """Choose one move for a whole pushbroom, or no correction at all.

    A smile is smooth, so its correction need not make a cube smoother. But it makes the sharp
    features of the columns' mean spectra more alike. Both count.

    Args:
        sample: Radiance (band, line, pixel). A line holds a few pixels of one detector.
        ids: The detector of each line as the cube numbers it, (line,).
        matrices: The stored solution.
        layout: The detector layout, which renumbers ``ids`` for a move.
        moves: The shifts and flips to try, with the expected one first.

    Returns:
        Each line's index into ``matrices.detectors``, (line,), or their count for no correction.
    """
    places = _candidates(ids, matrices, layout, moves)
    corrected = (
        mix(sample, place[:, None], matrices.kernels, matrices.start, sample) for place in places
    )
    unevenness = np.array([_unevenness(values) for values in corrected])
    score = ratio(unevenness, unevenness[-1]).sum(axis=1)
    return places[int(np.argmin(score)) if score.min() < score[0] - _CLEARLY else 0]


def _candidates(
    ids: np.ndarray, matrices: Matrices, layout: Layout, moves: Iterable[Move]
) -> list[np.ndarray]:
    """List each line's place among the matrices after each move, and last with no matrix."""
    numbers = [layout.renumber(ids, *move) for move in list(moves)[:_MOST_MOVES]]
    places = [find(matrices.detectors, own) for own in numbers]
    return [*places, np.full(len(ids), len(matrices.detectors))]


def _unevenness(values: np.ndarray) -> tuple[float, float]:
    """Measure how the lines' mean spectra differ in sharp features: from all, and from the next."""
    known = np.isfinite(values)
    mean = ratio(np.sum(values, axis=2, where=known, dtype=float), known.sum(axis=2))
    log = np.log(np.where(mean > 0, mean, np.nan))
    sharp = np.ma.masked_invalid(np.diff(log, 2, axis=0))
    from_all, from_next = sharp - sharp.mean(axis=1, keepdims=True), np.ma.diff(sharp, 2, axis=1)
    return float(np.abs(from_all).filled(0).sum()), float(np.abs(from_next).filled(0).sum())


def _roughness(values: np.ndarray) -> np.ndarray:
    """Sum by (line, pixel) the squared differences across the lines, of sharp spectral features."""
    differences = np.diff(values.astype(float), 2, axis=1)
    if len(values) > 2:
        differences = np.diff(differences, axis=0)
    known = np.isfinite(differences)
    squares = np.sum(np.where(known, differences, 0) ** 2, axis=0)
    squares[~known.any(axis=0)] = np.nan
    return np.pad(squares, ((1, 1), (0, 0)), constant_values=np.nan)


def _best(roughness: np.ndarray, usual: int) -> int:
    """Keep the ``usual`` choice, unless a sign test shows another to be smoother.

    Of those that are about as good as the best, the earliest wins.
    """
    votes = np.nan_to_num(np.sign(roughness[usual] - roughness))
    lead = votes.sum(axis=(1, 2))
    sigma = np.sqrt(_VOTES_SHARED_BY * np.count_nonzero(votes, axis=(1, 2)))
    clear = lead > SIGNIFICANT * sigma
    if not clear.any():
        return usual
    return int(np.argmax(clear & (lead >= (1 - _TIE_MARGIN) * lead[clear].max())))
