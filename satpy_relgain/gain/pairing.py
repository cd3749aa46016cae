"""Pair each cell with the next usable one across the scan."""

from dataclasses import dataclass

import numpy as np

_LONGEST_PAIR = 8  # rows; pairs longer than one row bridge dead detectors
_DENSE = 4  # possible keys for each given one, up to which a table is cheaper than a sort


@dataclass(frozen=True)
class Pairing:
    """Which cells are paired. Its arrays have one column if a whole row belongs to one detector.

    Attributes:
        pair: Each cell's place in ``pairs``, or ``len(pairs)`` if it has no partner.
        pairs: The distinct pairs of detectors, by their places.
        length: The mean distance in rows within each of them.
        bridges: The row, the column and the partner's row of each cell that skips the next row.
    """

    pair: np.ndarray
    pairs: np.ndarray
    length: np.ndarray
    bridges: tuple[np.ndarray, np.ndarray, np.ndarray]

    def partners(self, values: np.ndarray) -> np.ndarray:
        """Give each cell its partner's value. Without a partner, it gets that of the next row."""
        below = np.concatenate([values[1:], values[-1:]])
        row, column, partner = self.bridges
        if self.pair.shape[1] == 1:
            below[row] = values[partner]
        else:
            below[row, column] = values[partner, column]
        return below


def pair_up(usable: np.ndarray, place: np.ndarray, count: int) -> Pairing:
    """Pair each usable cell with the next usable one below, if that is another detector's.

    Args:
        usable: A flag for each cell.
        place: The detector of each cell or of each row, from 0 to ``count``.
        count: The number of detectors.

    Examples:
        >>> usable = np.array([[True], [True], [False], [True]])
        >>> pairing = pair_up(usable, np.arange(4)[:, None], 4)
        >>> pairing.pairs.tolist(), pairing.length.tolist()
        ([[0, 1], [1, 3]], [1.0, 2.0])
    """
    if place.shape[1] == 1:
        usable = np.asarray(usable.any(axis=1, keepdims=True))
    paired = np.zeros_like(usable)
    paired[:-1] = usable[:-1] & usable[1:]
    row, column, partner = _bridges(usable, usable & ~paired)
    other = np.concatenate([place[1:], place[-1:]])
    other[row, column] = place[partner, column]
    paired[row, column] = True
    paired &= other != place

    none = count * count
    key = np.multiply(place, count, dtype=np.int64)
    key += other
    np.copyto(key, none, where=~paired)
    keys, pair = _factorise(key, none + 1)
    real = keys != none

    skipped = np.bincount(pair[row, column], partner - row - 1, len(keys))[real]
    length = np.ones(len(skipped))
    if skipped.any():
        length += skipped / np.bincount(pair.ravel())[real]
    pairs = np.stack(np.divmod(keys[real], count), axis=1)
    return Pairing(pair, pairs, length, (row, column, partner))


def _bridges(usable: np.ndarray, lone: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the nearest usable row below each ``lone`` cell, for those that have one in reach."""
    row, column = np.divmod(np.flatnonzero(lone), lone.shape[1])
    tried = row[:, None] + np.arange(2, _LONGEST_PAIR + 1)
    inside = tried < len(usable)
    works = inside & usable[tried * inside, column[:, None]]
    found = works.any(axis=1)
    partner = row + 2 + works.argmax(axis=1)
    return row[found], column[found], partner[found]


def _factorise(keys: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Do what ``np.unique(keys, return_inverse=True)`` does, for keys below ``size``."""
    if size > _DENSE * keys.size:
        distinct, inverse = np.unique(keys, return_inverse=True)
        return distinct, inverse.reshape(keys.shape)
    present = np.zeros(size, bool)
    present[keys.ravel()] = True
    rank = np.cumsum(present) - 1
    return np.flatnonzero(present), rank.take(keys, mode="clip")
