"""The paper's equation IV.B2 as printed: ratios of rms values, with no weights or shrinkage."""

from dataclasses import replace

import numpy as np

from satpy_relgain.core.checks import Checks, Code, Reason
from satpy_relgain.core.numerics import ROUNDING, add_up
from satpy_relgain.gain.accumulate import (
    find_noisy,
    scan_groups,
    stretch_groups,
    swath_groups,
    swath_places,
    swath_reach,
)
from satpy_relgain.gain.gains import Gains
from satpy_relgain.gain.sums import JACKKNIFE_GROUPS, GainSums
from satpy_relgain.geometry.ids import find
from satpy_relgain.geometry.seams import Seams

_NO_SIGNAL = Reason(Code.TOO_FEW, "fewer than two detectors have any signal")
_CONSTANT = Reason(Code.UNIFORM, "all detectors have the same variance, as in a constant scene")


def row_power(
    linear: np.ndarray, rows: np.ndarray, ids: np.ndarray, detectors: np.ndarray, height: int | None
) -> np.ndarray:
    """Count each detector's pixels in some whole rows, and sum their squares.

    Args:
        linear: The rows' radiance.
        rows: Their indices.
        ids: Their detector ids, for each row or each pixel.
        detectors: All detectors of the image.
        height: The image's rows if the detectors come back scan after scan, else None.

    Returns:
        The counts and the sums of squares, (2, groups, detectors).
    """
    if height is None:
        group = stretch_groups(linear.shape[1])
    else:
        group = scan_groups(rows, height, max(len(detectors), 1))[:, None]
    return _power(linear, find(detectors, ids), group, len(detectors))


def swath_power(linear: np.ndarray, rows: np.ndarray, seams: Seams, bins: np.ndarray) -> np.ndarray:
    """Count each bin's pixels in some whole rows of a rectified image, and sum their squares.

    Args:
        linear: The radiance (rows, width).
        rows: The row indices in the image.
        seams: The image's seams and centre lines.
        bins: The numbers of the bins to return.

    Returns:
        The counts and the sums of squares, (2, groups, bins).
    """
    reach = swath_reach(seams)
    swath, distance = seams.locate(rows, np.arange(seams.width))
    power = _power(linear, swath_places(distance, reach), swath_groups(swath), 2 * reach + 1)
    return power[..., bins + reach]


def _power(linear: np.ndarray, place: np.ndarray, group: np.ndarray, count: int) -> np.ndarray:
    usable = np.isfinite(linear)
    values = np.where(usable, linear, 0).astype(float)
    bin_index = group * (count + 1) + place
    sums = add_up(bin_index, JACKKNIFE_GROUPS * (count + 1), (usable,), (values, values))
    return sums.reshape(2, JACKKNIFE_GROUPS, count + 1)[..., :-1]


def with_power(sums: GainSums, detectors: np.ndarray, power: np.ndarray) -> GainSums:
    """Add the power of some detectors to the sums of pairs.

    Args:
        sums: The sums so far.
        detectors: The detector numbers (detectors,).
        power: Their counts and sums of squares, (2, groups, detectors).

    Returns:
        The sums, over the detectors of both.
    """
    no_cells = np.zeros(len(detectors))
    return sums + replace(GainSums.empty(), detectors=detectors, count=no_cells, power=power)


def published_gains(rms: np.ndarray) -> np.ndarray:
    """Compute the gain 1 / g' of each detector from its rms (IV.B2).

        g'[i] = 1 / (N - 1) * sum over j != i of rms[j] / rms[i]

    Examples:
        >>> published_gains(np.array([1.0, 2.0, 3.0]))
        array([0.4, 1. , 2. ])
    """
    mean_of_others = (rms.sum() - rms) / (len(rms) - 1)
    return rms / mean_of_others


def solve_published(sums: GainSums) -> Gains:
    """Solve by ``published_gains`` (IV.B2), with errors from each group's linearised influence.

    Args:
        sums: Sums that have their ``power``.

    Returns:
        The gains, without offsets. They are one, with a reason, if under two detectors have a
        signal or all have the same.
    """
    number, squares = sums.power.sum(axis=1)
    alive = squares > 0
    if sums.count.any():
        alive &= sums.count > 0
    if alive.sum() < 2:
        return Gains.unity(sums.detectors, _NO_SIGNAL)
    rms = np.sqrt(squares[alive] / number[alive])
    if np.ptp(rms) <= ROUNDING * rms.max():
        return Gains.unity(sums.detectors, _CONSTANT)

    # log(rms) = (log(squares) - log(number)) / 2, on which each group acts by its shares of both.
    group_number, group_squares = sums.power[..., alive]
    influence = (group_squares / squares[alive] - group_number / number[alive]) / 2
    influence -= influence.mean(axis=1, keepdims=True)
    gain = np.ones(len(alive))
    gain[alive] = published_gains(rms)
    sigma = np.full(len(alive), np.nan)
    sigma[alive] = np.linalg.norm(influence, axis=0)
    return Gains(
        detectors=sums.detectors,
        gain=gain,
        sigma=sigma,
        offset=np.zeros(len(alive)),
        offset_sigma=np.zeros(len(alive)),
        dead=~alive,
        noisy=find_noisy(sums),
        checks=Checks.from_influence(sums.residual(), influence),
    )
