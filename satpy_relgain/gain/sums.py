"""The sums from which gains are solved. They add up over scenes, and their size does not grow."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from satpy_relgain.core.numerics import ROUNDING_SINGLE, TINY
from satpy_relgain.core.pairs import distinct_pairs
from satpy_relgain.geometry.ids import find

JACKKNIFE_GROUPS = 32  # they give a standard error to 13 %; even, for the scan directions


class Moments(NamedTuple):
    """Sums over pairs of neighbouring cells a and b, each named after the product that it sums.

    The factors are the weight w, the mean m = (a + b) / 2, the difference d = b - a, and the
    distance l in rows. Here m is the part of the mean that the cells beside the pair predict
    (two-stage least squares), so that it does not share the noise of d.
    """

    w: Any
    wm: Any
    wmm: Any
    wd: Any
    wmd: Any
    wdd: Any
    wmml: Any


POWER_OF_D = np.array([name.count("d") for name in Moments._fields])
# The weight is an inverse square of the radiance.
POWER_OF_RADIANCE = np.array([name.count("m") - 2.0 for name in Moments._fields]) + POWER_OF_D


def second_swath_sign(across_seam: np.ndarray) -> np.ndarray:
    """Give +1 where a pair's second cell lies in an even swath, and -1 in an odd one.

    Args:
        across_seam: A mask (pairs,) of the pairs whose second cell lies in the next swath.

    Returns:
        The signs (group, pair). Even groups hold the pairs that start in even swaths.
    """
    own_swath = (-1.0) ** np.arange(JACKKNIFE_GROUPS)[:, None]
    return np.where(across_seam, -own_swath, own_swath)


def alternating_steps(first: np.ndarray, second: np.ndarray, across_seam: np.ndarray) -> np.ndarray:
    """Give the differences that a term makes which is added in even swaths and taken off in odd.

    Args:
        first: The term's value for each pair's first detector, (pairs,).
        second: That for its second detector.
        across_seam: A mask (pairs,) of the pairs whose two cells have opposite signs.

    Returns:
        The second cell's value less the first's, by (group, pair).
    """
    return second_swath_sign(across_seam) * np.where(across_seam, second + first, second - first)


class Diagnostics(NamedTuple):
    """What an image shows of the scan, each summed over its swaths.

    Attributes:
        swaths: Their number.
        offside: The mean square distance of their centre lines from midway.
        stripes: The relative power of all stripes.
        fixed: That of the stripes which every swath has.
    """

    swaths: float = 0.0
    offside: float = 0.0
    stripes: float = 0.0
    fixed: float = 0.0


@dataclass(frozen=True)
class GainSums:
    """The sums of one or more scenes.

    The paper's variances follow from the moments:

        sum(w * a**2) = wmm - wmd + wdd / 4,  sum(w * b**2) = wmm + wmd + wdd / 4

    Attributes:
        detectors: Detector numbers, sorted.
        count: Cells that each detector contributed.
        pairs: Detector numbers (pairs, 2) of a and b.
        moments: ``Moments`` by (moment, group, pair). Groups hold different parts of the scene, so
            their spread gives the noise.
        power: For the published method, pixels and their sum of squares by (2, group, detector).
        repeats: Whether the detectors come back scan after scan, or each sees its own strip.
        fine: For a rectified image, the sums of single pixels. See ``solve.sum_fine``.
        diagnostics: For a scanner, the ``Diagnostics``.
    """

    detectors: np.ndarray
    count: np.ndarray
    pairs: np.ndarray
    moments: np.ndarray
    power: np.ndarray
    repeats: bool = True
    fine: np.ndarray | None = None
    diagnostics: np.ndarray = field(default_factory=lambda: np.array(Diagnostics()))

    @classmethod
    def empty(cls) -> "GainSums":
        """Make the sums of no data.

        Returns:
            Sums with no detectors, the identity of addition.
        """
        return cls(
            detectors=np.zeros(0, int),
            count=np.zeros(0),
            pairs=np.zeros((0, 2), int),
            moments=np.zeros((len(Moments._fields), JACKKNIFE_GROUPS, 0)),
            power=np.zeros((2, JACKKNIFE_GROUPS, 0)),
        )

    def __add__(self, other: "GainSums") -> "GainSums":
        both_detectors = np.concatenate([self.detectors, other.detectors])
        both_pairs = np.concatenate([self.pairs, other.pairs])
        detectors, place = np.unique(both_detectors, return_inverse=True)
        first, second = np.searchsorted(detectors, both_pairs.T)
        places, pair_index = distinct_pairs(first, second, len(detectors))
        pairs = detectors[places]
        return GainSums(
            detectors=detectors,
            count=_add_at(place, len(detectors), self.count, other.count),
            pairs=pairs,
            moments=_add_at(pair_index, len(pairs), self.moments, other.moments),
            power=_add_at(place, len(detectors), self.power, other.power),
            repeats=self.repeats and other.repeats,
            fine=_added_fine(self, other, place, len(detectors)),
            diagnostics=self.diagnostics + other.diagnostics,
        )

    def renumbered(self, numbers: np.ndarray) -> "GainSums":
        """Renumber the detectors.

        Args:
            numbers: The new number (detectors,) of each of ``detectors``.

        Returns:
            The sums, sorted again. Detectors that get the same number are added up.
        """
        unsorted = replace(self, detectors=numbers, pairs=numbers[self.places])
        return unsorted + GainSums.empty()

    def scaled(self, factor: float) -> "GainSums":
        """Multiply all weights by a factor, as for a fading memory.

        Args:
            factor: A positive number.

        Returns:
            The sums that so many copies of the data would give.
        """
        return replace(
            self,
            count=self.count * factor,
            moments=self.moments * factor,
            power=self.power * factor,
            fine=None if self.fine is None else self.fine * factor,
            diagnostics=self.diagnostics * factor,
        )

    def in_other_units(self, factor: float) -> "GainSums":
        """Convert the sums to other units of radiance.

        Args:
            factor: The new radiance over the old.

        Returns:
            The sums that the scenes would have given in those units.
        """
        moments = self.moments * (factor**POWER_OF_RADIANCE)[:, None, None]
        pixels, squares = self.power
        return replace(self, moments=moments, power=np.stack([pixels, squares * factor**2]))

    def without(self, detectors: np.ndarray) -> "GainSums":
        """Discard the data of some detectors.

        Args:
            detectors: Their numbers.

        Returns:
            Sums that still list those detectors, but with no cells and in no pair.
        """
        is_kept = ~np.isin(self.detectors, detectors)
        pairs = is_kept[self.places].all(axis=1)
        return replace(
            self,
            count=self.count * is_kept,
            pairs=self.pairs[pairs],
            moments=self.moments[..., pairs],
            power=self.power * is_kept,
            fine=None if self.fine is None else self.fine * is_kept,
        )

    def with_steps(self, gain: np.ndarray, offset: np.ndarray) -> "GainSums":
        """Add ``gain * m + offset`` to each difference d.

        Args:
            gain: The relative step, which broadcasts to (group, pair).
            offset: The step in radiance, which broadcasts likewise.

        Returns:
            The sums that the changed differences would have given.
        """
        old = self.by_group
        wd = gain * old.wm + offset * old.w
        wmd = gain * old.wmm + offset * old.wm
        wdd = gain * (2 * old.wmd + wmd) + offset * (2 * old.wd + wd)
        new = old._replace(wd=old.wd + wd, wmd=old.wmd + wmd, wdd=old.wdd + wdd)
        return replace(self, moments=np.stack(new))

    @property
    def by_group(self) -> Moments:
        """The moments by (group, pair)."""
        return Moments(*self.moments)

    @cached_property
    def by_pair(self) -> Moments:
        """The moments of each pair, over all groups."""
        return Moments(*self.moments.sum(axis=1))

    @property
    def places(self) -> np.ndarray:
        """The places (pairs, 2) of each pair's detectors in ``detectors``."""
        return find(self.detectors, self.pairs)

    @property
    def across_seam(self) -> np.ndarray:
        """For a rectified image, whether each pair's second cell lies in the next swath."""
        first, second = self.pairs.T
        return second < first

    @property
    def has_both_directions(self) -> bool:
        """For a rectified image, whether two groups or more have data in each scan direction."""
        used = self.by_group.w.any(axis=1)
        return bool(used[::2].sum() >= 2 and used[1::2].sum() >= 2)

    def log_ratios(self) -> np.ndarray:
        """Compute each pair's log relative gain: II.B3 for one channel.

            log(sqrt(sum(w * b**2) / sum(w * a**2))) = arctanh(wmd / (wmm + wdd / 4))

        Returns:
            The log gain (pairs,) of the second detector over the first.
        """
        sums = self.by_pair
        contrast = sums.wmd / (sums.wmm + sums.wdd / 4)
        return np.arctanh(np.clip(contrast, ROUNDING_SINGLE - 1, 1 - ROUNDING_SINGLE))

    def residual(self) -> float:
        """Compute var[Y - g'X] / var[Y] (IV.D) over all pairs.

        For one channel that is 2 * (1 - r), with the uncentred correlation r of a and b.

        Returns:
            The residual as a fraction, or NaN if there are no pairs.
        """
        if not len(self.pairs):
            return np.nan
        sums = self.by_pair
        var_x = sums.wmm - sums.wmd + sums.wdd / 4
        var_y = sums.wmm + sums.wmd + sums.wdd / 4
        covariance = sums.wmm - sums.wdd / 4
        correlation = covariance / np.sqrt(np.maximum(var_x * var_y, TINY))
        return float(max(np.average(2 * (1 - correlation), weights=var_y), 0))


def _added_fine(
    first: GainSums, second: GainSums, place: np.ndarray, size: int
) -> np.ndarray | None:
    if first.fine is None:
        theirs = place[len(first.detectors) :]
        return None if second.fine is None else _add_at(theirs, size, second.fine)
    if second.fine is None:
        return _add_at(place[: len(first.detectors)], size, first.fine)
    return _add_at(place, size, first.fine, second.fine)


def _add_at(places: np.ndarray, size: int, *parts: np.ndarray) -> np.ndarray:
    """Join ``parts`` along their last axis, and add each element into its place."""
    values = np.concatenate(parts, axis=-1)
    total = np.zeros((*values.shape[:-1], size))
    np.add.at(total.T, places, values.T)
    return total
