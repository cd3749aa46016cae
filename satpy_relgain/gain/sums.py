"""The sums from which gains are solved. They add up over scenes and machines, and their size does not grow."""

from dataclasses import dataclass, field, replace

import numpy as np

from satpy_relgain.layout.detectors import find

GROUPS = 32
MOMENTS = ("w", "wm", "wmm", "wd", "wmd", "wdd", "wmml")
# Swaths, their lines' mean square distance from midway, and the relative power of all stripes and of the fixed ones.
SCAN_SUMS = ("swaths", "offside", "stripes", "fixed")


@dataclass(frozen=True)
class GainSums:
    """Weighted moments of pairs of neighbouring cells a and b, as their mean m, difference d = b - a and distance l.

    The paper's variances follow from them: sum(w a²) = wmm - wmd + wdd / 4, and sum(w b²) with + wmd.

    Attributes:
        detectors: Detector numbers, sorted.
        count: Cells that each detector contributed.
        pairs: Detector numbers (pairs, 2) of a and b.
        moments: ``MOMENTS`` by (moment, group, pair). Groups hold different swaths, so their spread gives the noise.
        power: For the published method, pixels and their sum of squares by (2, group, detector). Else zero.
        repeats: Whether the detectors come back scan after scan. If not, each sees its own strip of the Earth.
        fine: For a rectified image, the sums of single pixels by (sum, class of swaths, part of a bin, detector).
        scan: For a rectified image, the ``SCAN_SUMS``.
    """

    detectors: np.ndarray
    count: np.ndarray
    pairs: np.ndarray
    moments: np.ndarray
    power: np.ndarray
    repeats: bool = True
    fine: np.ndarray | None = None
    scan: np.ndarray = field(default_factory=lambda: np.zeros(len(SCAN_SUMS)))

    @classmethod
    def empty(cls) -> "GainSums":
        """Make the sums of no data."""
        none = np.zeros(0, int)
        return cls(none, np.zeros(0), none.reshape(0, 2), np.zeros((len(MOMENTS), GROUPS, 0)), np.zeros((2, GROUPS, 0)))

    def __add__(self, other: "GainSums") -> "GainSums":
        detectors, place = np.unique(np.concatenate([self.detectors, other.detectors]), return_inverse=True)
        pairs, slot = np.unique(np.concatenate([self.pairs, other.pairs]), axis=0, return_inverse=True)
        return GainSums(
            detectors,
            add_at(place, len(detectors), self.count, other.count),
            pairs,
            add_at(slot.ravel(), len(pairs), self.moments, other.moments),
            add_at(place, len(detectors), self.power, other.power),
            self.repeats and other.repeats,
            _added_fine(self, other, place, len(detectors)),
            self.scan + other.scan,
        )

    def renumbered(self, numbers: np.ndarray) -> "GainSums":
        """Give each detector the new number that stands at its place in ``numbers``."""
        return replace(self, detectors=numbers, pairs=numbers[self.places]) + GainSums.empty()

    @property
    def places(self) -> np.ndarray:
        """The places (pairs, 2) of each pair's detectors in ``detectors``."""
        return find(self.detectors, self.pairs)

    @property
    def across_seam(self) -> np.ndarray:
        """For a rectified image, whether each pair's second cell lies in the next swath."""
        return self.pairs[:, 1] < self.pairs[:, 0]

    @property
    def has_both_directions(self) -> bool:
        """For a rectified image, whether two groups or more have data in each scan direction."""
        return bool(self.moments[0].any(axis=1).reshape(-1, 2).sum(axis=0).min() >= 2)

    def log_ratios(self) -> np.ndarray:
        """Compute each pair's log relative gain, sqrt(var b / var a): II.B3 for one channel."""
        _, _, wmm, _, wmd, wdd, _ = self.moments.sum(axis=1)
        return np.arctanh(np.clip(wmd / (wmm + wdd / 4), -0.999, 0.999))


def _added_fine(first: GainSums, second: GainSums, place: np.ndarray, size: int) -> np.ndarray | None:
    known = first.fine if first.fine is not None else second.fine
    if known is None:
        return None
    parts = [
        np.zeros((*known.shape[:-1], len(sums.detectors))) if sums.fine is None else sums.fine
        for sums in (first, second)
    ]
    return add_at(place, size, *parts)


def add_at(places: np.ndarray, size: int, *parts: np.ndarray) -> np.ndarray:
    """Join ``parts`` along their last axis, and add each element into its place."""
    values = np.concatenate(parts, axis=-1)
    total = np.zeros((*values.shape[:-1], size))
    np.add.at(total.T, places, values.T)
    return total
