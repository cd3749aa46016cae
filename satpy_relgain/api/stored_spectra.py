"""Lay matrices over a cube, and refuse stored ones that do not belong to it."""

from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from satpy_relgain.api.cube import Cube
from satpy_relgain.api.stored import anchored_move, check_known, check_layout, check_whole_scans
from satpy_relgain.coefficients.origin import Origin
from satpy_relgain.coefficients.select import Selected
from satpy_relgain.errors import LOG, HeldBackWarning, warn
from satpy_relgain.layout.base import Layout, Move
from satpy_relgain.layout.detectors import find
from satpy_relgain.lazy import gather
from satpy_relgain.radiometry import Radiometry
from satpy_relgain.srf.apply import Responses
from satpy_relgain.srf.lineup import lined_up

_SAMPLED_PIXELS = 16  # of each line


def stored_correction(scene: Cube, stored: Selected, move: tuple[int, int] | None) -> da.Array:
    """Lay stored matrices over a cube. Where rows or columns are counted, a sample of it confirms the line-up."""
    responses, layout = stored.entry.solution, scene.origin.layout
    if not layout.counted or responses.reason or not scene.array.size:
        return gather(partial(laid_over, responses, layout, move), scene.where)
    data = scene.data if layout.periodic else scene.data.swapaxes(1, 2)
    sample = data[:, :, :: max(data.shape[2] // _SAMPLED_PIXELS, 1)]
    moves = dict.fromkeys([Move(*move or (1, 0)), *layout.other_moves(anchored=move is not None)])
    return gather(partial(_prepare_lined_up, scene.origin, scene.radiometry, stored, list(moves)), scene.where, sample)


def _prepare_lined_up(
    origin: Origin, radiometry: Radiometry, stored: Selected, moves: list[Move], ids: np.ndarray, sample: np.ndarray
) -> Any:
    responses = stored.entry.solution
    place = lined_up(radiometry.linear(sample), ids.ravel(), responses, origin.layout, moves)
    expected = find(responses.detectors, origin.layout.renumber(ids.ravel(), *moves[0]))
    held = (place == len(responses.detectors)) & (place != expected)
    if held.any():
        harm = f"The matrices in {stored.source} would add stripes to {held.mean():.0%} of {origin}"
        warn(f"{harm}, and are held back there.", HeldBackWarning)
    elif np.any(place != expected):
        LOG.info("The stripes of %s show that its spectrometers lie otherwise than in %s.", origin, stored.source)
    log_matrices(origin, responses, f"from {stored.source}")
    return responses, place.reshape(ids.shape)


def check_stored(scene: Cube, stored: Selected) -> tuple[int, int] | None:
    """Refuse matrices for other data. Give the move that the coordinates ask for, if they tell."""
    entry = stored.entry
    check_layout(scene.origin, stored)
    mismatch = entry.bands.mismatch(scene.bands)
    if mismatch:
        raise stored.refuse(mismatch, "Select the bands of the fit, in its order, or fit again.")
    if entry.origin.units and scene.origin.units and entry.origin.units != scene.origin.units:
        raise stored.refuse(
            f"it was fitted in {entry.origin.units!r}, and the data are in {scene.origin.units!r}",
            "Load the calibration that was fitted.",
        )
    if entry.solution.reason:
        LOG.warning("There is no correction for %s in %s: %s.", scene.origin, stored.source, entry.solution.reason)
    move = anchored_move(scene.origin, stored)
    if move is None:
        check_whole_scans(scene.array, scene.origin.layout, stored)
    check_known(scene.seen_by, scene.origin.layout, move, stored)
    return move


def laid_over(responses: Responses, layout: Layout, move: tuple[int, int] | None, ids: np.ndarray) -> Any:
    """Give the matrices with each pixel's place among them, or None if they change nothing."""
    if responses.reason:
        return None
    return responses, find(responses.detectors, layout.renumber(ids, *move) if move else ids)


def log_matrices(origin: Origin, responses: Responses, source: str) -> None:
    """Say in the log how far the matrices are from changing nothing."""
    own = (responses.start - np.arange(len(responses.start)))[:, None] + np.arange(responses.kernels.shape[2]) == 0
    change = np.sqrt(np.mean(np.sum((responses.kernels - own) ** 2, axis=2)))
    LOG.info("Corrected the spectral response of %s by %.2g %% rms (%s).", origin, 100 * change, source)
