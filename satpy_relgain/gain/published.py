"""The ``published`` method: equation IV.B2 to the letter, without weights or shrinkage."""

from dataclasses import replace
from typing import Any

import numpy as np

from satpy_relgain.checks import Checks
from satpy_relgain.gain.accumulate import scan_groups, swath_places, swath_reach, tile_groups
from satpy_relgain.gain.health import find_noisy
from satpy_relgain.gain.solve import Gains, pair_residual
from satpy_relgain.gain.sums import GROUPS, GainSums
from satpy_relgain.layout.detectors import find, known_ids
from satpy_relgain.layout.seams import Seams

_STRIP = 64  # rows


def add_row_power(sums: GainSums, linear: np.ndarray, ids: np.ndarray) -> GainSums:
    """Add each detector's sum of squares to the pair sums of an image whose detectors follow the rows."""
    detectors = known_ids(ids)
    place = find(detectors, ids)
    if sums.repeats:
        group = scan_groups(np.arange(len(linear)), len(linear), max(len(detectors), 1))[:, None]
    else:
        group = np.broadcast_to(tile_groups(linear.shape[1]), linear.shape)
    strips = [slice(top, top + _STRIP) for top in range(0, len(linear), _STRIP)]
    return _with_power(sums, detectors, sum(_power(linear[s], place[s], group[s], len(detectors)) for s in strips))


def add_swath_power(sums: GainSums, linear: np.ndarray, seams: Seams) -> GainSums:
    """Add each bin's sum of squares to the pair sums of a rectified image."""
    reach = swath_reach(seams)
    power = sum(
        _power(linear[rows], swath_places(distance, reach), swath % GROUPS, 2 * reach + 1)
        for rows, swath, distance in seams.locate(np.arange(len(linear)), np.arange(seams.width))
    )
    return _with_power(sums, sums.detectors, np.asarray(power)[..., sums.detectors + reach])


def _power(linear: np.ndarray, place: np.ndarray, group: np.ndarray, count: int) -> np.ndarray:
    usable = np.isfinite(linear)
    slot = np.broadcast_to(group * (count + 1) + place, linear.shape)[usable]
    parts = [np.bincount(slot, values, GROUPS * (count + 1)) for values in (None, linear[usable].astype(float) ** 2)]
    return np.reshape(parts, (2, GROUPS, count + 1))[..., :-1]


def _with_power(sums: GainSums, detectors: np.ndarray, power: Any) -> GainSums:
    return sums + replace(GainSums.empty(), detectors=detectors, count=np.zeros(len(detectors)), power=power)


def solve_published(sums: GainSums) -> Gains:
    """Compute g'_i = 1 / (N - 1) * sum over j != i of sqrt(var X_j / var X_i) (IV.B2). The gain is 1 / g'."""
    number, squares = sums.power.sum(axis=1)
    alive = squares > 0
    if sums.count.any():
        alive &= sums.count > 0
    if alive.sum() < 2:
        return Gains.unity(sums.detectors, "fewer than two detectors have any signal")
    rms = np.sqrt(squares[alive] / number[alive])
    if np.ptp(rms) <= 1e-13 * rms.max():
        return Gains.unity(sums.detectors, "all detectors have the same variance, as in a constant scene")
    gain, sigma = np.ones(len(alive)), np.full(len(alive), np.nan)
    gain[alive] = rms * (len(rms) - 1) / (rms.sum() - rms)
    influence = (sums.power[1][:, alive] / squares[alive] - sums.power[0][:, alive] / number[alive]) / 2
    influence -= influence.mean(axis=1, keepdims=True)
    sigma[alive] = np.sqrt(np.sum(influence**2, axis=0))
    checks = Checks.from_influence(pair_residual(sums), influence)
    zero = np.zeros(len(alive))
    return Gains(sums.detectors, gain, sigma, zero, zero, ~alive, find_noisy(sums), checks)
