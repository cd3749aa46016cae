"""Gains that vary smoothly along the scan, as those of two mirror sides do with the scan angle."""

from dataclasses import dataclass

import numpy as np

from satpy_relgain.gain.accumulate import sum_rows
from satpy_relgain.gain.screen import screened
from satpy_relgain.gain.solve import solve_neighbours
from satpy_relgain.layout.detectors import find, known_ids
from satpy_relgain.layout.tiles import Tile
from satpy_relgain.numerics import quantiles
from satpy_relgain.plan import Response

_SECTIONS = 6
_LEAST_CELLS = 8  # in a section
_FEWEST_SCANS = 6
_USUAL = 0.01, 0.99  # quantiles; a bend is held to twice these
_EXCESS = 4.0  # times the power that chance gives
_LEAST = 1e-4  # rms of a relative step that is worth a fit


@dataclass(frozen=True)
class AlongScan:
    """Gains in sections of the scan.

    Attributes:
        log_gain: By (detector, section).
        columns: The middle of each section.
        places: Each row's place among the detectors.
    """

    log_gain: np.ndarray
    columns: np.ndarray
    places: np.ndarray

    def at(self, tile: Tile, dtype: np.dtype) -> Response:
        """Interpolate along the rows, in straight lines that go on to the edges."""
        log_gain = self.log_gain[self.places[tile.rows]].astype(dtype)
        left = np.searchsorted(self.columns[1:-1], tile.columns)
        share = (tile.columns - self.columns[left]) / np.diff(self.columns)[left]
        rise = np.diff(log_gain, axis=1)[:, left] * share.astype(dtype)
        return Response(np.exp(log_gain[:, left] + rise))


def varies_along_scan(cells: np.ndarray, ids: np.ndarray) -> bool:
    """Test whether the bends that a detector has in every scan differ between sections."""
    detectors = known_ids(ids)
    if cells.shape[1] < 2 * _SECTIONS or not 2 <= len(detectors) <= len(cells) / _FEWEST_SCANS:
        return False
    medians = _section_medians(cells)
    low, high = 2 * quantiles(medians, _USUAL)
    variation = np.clip(medians - medians.mean(axis=1, keepdims=True), low, high)

    place = find(detectors, ids[1:-1, 0])
    count = np.maximum(np.bincount(place), 1)[:, None]
    fixed = np.stack([np.bincount(place, section) for section in variation.T], axis=1) / count
    by_chance = np.mean((variation - fixed[place]) ** 2) * np.mean(1 / count)
    return bool(np.mean(fixed**2) > max(_EXCESS * by_chance, _LEAST**2))


def _section_medians(cells: np.ndarray) -> np.ndarray:
    """Give the median relative bend by (line, section), or zero."""
    width = cells.shape[1] // _SECTIONS
    cells = np.ascontiguousarray(cells[:, : width * _SECTIONS])
    with np.errstate(all="ignore"):
        bends = np.diff(cells, 2, axis=0) / cells[1:-1]
        ordered = np.sort(bends.reshape(-1, width), axis=1)  # NaN sorts last
        last = np.maximum(np.count_nonzero(ordered == ordered, axis=1) - 1, 0)
        start = np.arange(len(ordered)) * width
        medians = (ordered.take(start + last // 2) + ordered.take(start + (last + 1) // 2)) / 2
    medians[~np.isfinite(medians)] = 0
    return medians.reshape(-1, _SECTIONS)


def fit_along_scan(cells: np.ndarray, ids: np.ndarray, columns: np.ndarray) -> AlongScan | None:
    """Fit each section by itself, to cells from which the gains of the whole scan are gone."""
    detectors = known_ids(ids)
    count = int(np.clip(len(columns) // _LEAST_CELLS, 2, _SECTIONS))
    sections = np.array_split(np.arange(len(columns)), count)
    log_gain = np.zeros((len(detectors) + 1, count))
    for index, section in enumerate(sections):
        sums = sum_rows(screened(cells[:, section]), ids, periodic=True)
        gains = solve_neighbours(sums, smooth=False, offset=False)
        log_gain[find(detectors, gains.detectors), index] = np.log(gains.gain)
    if not log_gain.any():
        return None
    middles = np.array([columns[section].mean() for section in sections])
    return AlongScan(log_gain, middles, find(detectors, ids[:, 0]))
