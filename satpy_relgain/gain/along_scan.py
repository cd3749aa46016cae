"""Gains that vary smoothly along the scan, as those of two mirror sides do with the scan angle."""

from dataclasses import dataclass

import numpy as np

from satpy_relgain.gain.accumulate import sum_rows
from satpy_relgain.gain.solve import solve_neighbours
from satpy_relgain.layout.detectors import find, known_ids
from satpy_relgain.layout.strips import Strip
from satpy_relgain.plan import Response

_SECTIONS = 6
_LEAST_CELLS = 8  # in a section
_FEWEST_SCANS = 6
_EXCESS = 4.0  # times the power that chance gives
_LEAST = 1e-4  # rms of a relative step that is worth a fit


@dataclass(frozen=True)
class AlongScan:
    """Log gains (detector, section) at the sections' middle ``columns``, and each row's place among the detectors."""

    log_gain: np.ndarray
    columns: np.ndarray
    places: np.ndarray

    def at(self, strip: Strip, dtype: np.dtype) -> Response:
        """Interpolate along the rows, in straight lines that go on to the edges."""
        log_gain = self.log_gain[self.places[strip.rows]].astype(dtype)
        left = np.searchsorted(self.columns[1:-1], strip.columns)
        share = ((strip.columns - self.columns[left]) / np.diff(self.columns)[left]).astype(dtype)
        return Response(np.exp(log_gain[:, left] + np.diff(log_gain, axis=1)[:, left] * share))


def varies_along_scan(cells: np.ndarray, ids: np.ndarray) -> bool:
    """Test whether the steps that each detector has in every scan differ between sections of the scan."""
    detectors = known_ids(ids)
    width = cells.shape[1] // _SECTIONS
    if width < 2 or not 2 <= len(detectors) <= len(cells) / _FEWEST_SCANS:
        return False
    with np.errstate(all="ignore"):
        bends = np.diff(cells, 2, axis=0) / cells[1:-1]
    ordered = np.sort(bends[:, : width * _SECTIONS].reshape(len(bends), _SECTIONS, width), axis=2)
    middle = np.maximum(np.count_nonzero(~np.isnan(ordered), axis=2, keepdims=True) - 1, 0)
    medians = sum(np.take_along_axis(ordered, index, axis=2)[..., 0] for index in (middle // 2, (middle + 1) // 2)) / 2
    medians = np.nan_to_num(medians, posinf=0, neginf=0)
    medians = np.clip(medians - medians.mean(axis=1, keepdims=True), *np.quantile(medians, [0.01, 0.99]) * 2)
    place = find(detectors, ids[1:-1, 0])
    count = np.maximum(np.bincount(place), 1)[:, None]
    mean = np.stack([np.bincount(place, section) for section in medians.T], axis=1) / count
    by_chance = np.mean((medians - mean[place]) ** 2) / count
    return bool(np.mean(mean**2) > max(_EXCESS * by_chance.mean(), _LEAST**2))


def fit_along_scan(cells: np.ndarray, ids: np.ndarray, columns: np.ndarray) -> AlongScan | None:
    """Fit each section of the scan by itself, to cells from which the gains of the whole scan are gone."""
    detectors = known_ids(ids)
    sections = np.array_split(np.arange(len(columns)), int(np.clip(len(columns) // _LEAST_CELLS, 2, _SECTIONS)))
    log_gain = np.zeros((len(detectors) + 1, len(sections)))
    for index, section in enumerate(sections):
        gains = solve_neighbours(sum_rows(cells[:, section], ids, periodic=True), smooth=False, offset=False)
        log_gain[find(detectors, gains.detectors), index] = np.log(gains.gain)
    middles = np.array([columns[section].mean() for section in sections])
    return AlongScan(log_gain, middles, find(detectors, ids[:, 0])) if log_gain.any() else None
