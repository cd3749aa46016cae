"""Detector ids: their look-up, and the digest and cells of a map in which each pixel has one."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import dask.array as da
import numpy as np

from satpy_relgain.core.lazy import Digests, digested, gather
from satpy_relgain.core.radiometry import Radiometry
from satpy_relgain.errors import RelgainError, check_detectors
from satpy_relgain.geometry.cells import CELL, cell_means, cell_pixels

NO_DETECTOR = -(2**31)
FEWEST_SIDE_BY_SIDE = 12  # detectors of a pushbroom; fewer have no octaves across the track
# Share of the cells that must have a single detector. Mixed cells are discarded, so with fewer too
# little of the image would remain, and single pixels are used instead.
_LEAST_PURE = 0.2


def as_ids(values: np.ndarray) -> np.ndarray:
    """Validate detector ids, and convert them to integers.

    Args:
        values: Whole numbers of any shape; NaN or negative where there is no detector.

    Returns:
        The ids as int32, with ``NO_DETECTOR`` where there is none.
    """
    known = values >= 0
    ids = np.where(known, values, 0)
    has_fractions = values.dtype.kind == "f" and np.any(ids != np.rint(ids))
    if has_fractions or ids.max(initial=0) >= -NO_DETECTOR:
        raise RelgainError(
            "Detector ids must be whole numbers under 2**31. Use NaN or -1 where there is none."
        )
    return np.where(known, ids.astype(np.int32), np.int32(NO_DETECTOR))


def known_ids(ids: np.ndarray) -> np.ndarray:
    """List the distinct detectors, and refuse too many.

    Args:
        ids: Ids of any shape, from ``as_ids``.

    Returns:
        The sorted ids (detectors,), without ``NO_DETECTOR``.
    """
    detectors = np.unique(ids)
    check_detectors(len(detectors))
    return detectors[detectors != NO_DETECTOR]


def find(detectors: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """Look up the index, or "place", of each id.

    Args:
        detectors: The sorted, distinct ids (detectors,).
        ids: The ids to look up, of any shape.

    Returns:
        Indices in the shape of ``ids``; ``len(detectors)`` for an id that is not among them.
    """
    if not len(detectors):
        return np.zeros(ids.shape, np.intp)
    if detectors[-1] - detectors[0] == len(detectors) - 1:  # no number is left out
        place = np.subtract(ids, detectors[0], dtype=np.intp)
        known = (place >= 0) & (place < len(detectors))
    else:
        place = np.searchsorted(detectors, ids)
        known = detectors.take(place, mode="clip") == ids
    return np.where(known, place, len(detectors))


def lie_in_order(ids: np.ndarray) -> bool:
    """Tell whether ids rise or fall along the rows, as those of a pushbroom do.

    Args:
        ids: Ids (rows, columns), from ``as_ids``.

    Returns:
        Whether the first row with enough detectors is monotonic; False if there is none.

    Examples:
        >>> lie_in_order(np.arange(40)[None] // 2), lie_in_order(np.arange(40)[None] % 20)
        (True, False)
    """
    for row in ids:
        steps = np.diff(row[row != NO_DETECTOR])
        rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
        if max(rises, falls) + 1 >= FEWEST_SIDE_BY_SIDE:
            return not min(rises, falls)
    return False


def crop(ids: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Select rows and columns from ids that may be broadcast along either axis.

    Args:
        ids: Ids (y, x), (y, 1) or (1, x).
        rows: Increasing row indices.
        columns: Increasing column indices.

    Returns:
        Ids that broadcast to (rows, columns). This may be a view.
    """
    if not (len(rows) and len(columns)):
        return np.empty((len(rows), len(columns)), ids.dtype)
    return ids[_index(rows, ids.shape[0])][:, _index(columns, ids.shape[1])]


def _index(wanted: np.ndarray, size: int) -> slice | np.ndarray:
    """Index an axis, by a slice where that spares a copy."""
    if size == 1:
        return slice(None)
    first, last = wanted[[0, -1]]
    return slice(first, last + 1) if last - first == len(wanted) - 1 else wanted


@dataclass(frozen=True)
class IdMap:
    """A map of ids that do not follow the rows. Each block of the image brings its own part of it.

    Attributes:
        detectors: The ids that it has, sorted.
        runs_down: Whether a detector's pixels follow each other down the columns.
        is_pushbroom: Whether many detectors also lie side by side, in the order of their ids.
        columns: The columns that the stages look at.
        sample: The ids in those columns.
    """

    detectors: np.ndarray
    runs_down: bool
    is_pushbroom: bool
    columns: np.ndarray
    sample: np.ndarray

    def at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Look up ids in the sampled columns.

        Args:
            rows: Row indices in the image.
            columns: Image columns that, rounded down, are among the sampled ones.

        Returns:
            The ids (rows, columns).
        """
        return self.sample[rows][:, np.searchsorted(self.columns, columns.astype(np.intp))]


class _Digest(NamedTuple):
    """Some whole rows of the map, with how often the id changes along and down them."""

    detectors: np.ndarray
    changes_along: int
    changes_down: int
    in_order: bool
    sample: np.ndarray


def digest_ids(ids: da.Array, columns: np.ndarray) -> da.Array:
    """Summarise a map of ids, without holding all of it in memory.

    Args:
        ids: The lazy map (rows, columns).
        columns: The image columns whose ids are kept.

    Returns:
        A lazy scalar: the ids (rows, 1) if each row has one detector, and else an ``IdMap``.
    """
    columns = np.union1d(columns, [0]).astype(np.intp)
    digests = digested(partial(_digest, columns=columns), ids)
    return gather(partial(_joined, columns=columns), digests)


def _digest(ids: np.ndarray, columns: np.ndarray) -> _Digest:
    ids = as_ids(ids)
    return _Digest(
        detectors=known_ids(ids),
        changes_along=int(np.count_nonzero(ids[:, 1:] != ids[:, :-1])),
        changes_down=int(np.count_nonzero(ids[1:] != ids[:-1])),
        in_order=lie_in_order(ids),
        sample=ids[:, columns],
    )


def _joined(digests: Digests, columns: np.ndarray) -> np.ndarray | IdMap:
    parts = [part for _, part in digests.blocks]
    sample = np.concatenate([part.sample for part in parts])
    along = sum(part.changes_along for part in parts)
    if not along:
        return sample[:, :1]
    down = sum(part.changes_down for _, part in digests.blocks + digests.joints)
    detectors = known_ids(np.concatenate([part.detectors for part in parts]))
    runs_down = bool(along > down)
    is_pushbroom = runs_down and any(part.in_order for part in parts)
    return IdMap(detectors, runs_down, is_pushbroom, columns, sample)


class Purity(NamedTuple):
    """How many ``cells`` some rows have, how many of them have one detector, and if all rows do."""

    cells: int
    pure: int
    whole_rows: bool

    @classmethod
    def of(cls, ids: np.ndarray) -> "Purity":
        """Count the cells of ``CELL`` pixels that have a single detector.

        Args:
            ids: Whole rows (rows, width) of a map of ids.

        Returns:
            The counts for those rows.
        """
        ids = as_ids(ids)
        pure = _is_pure(cell_pixels(ids, CELL))
        whole_rows = bool(np.all(ids == ids[:, :1]))
        return cls(pure.size, int(pure.sum()), whole_rows)


class Cut(NamedTuple):
    """The pixels of a cell, and whether each row has one detector."""

    size: int
    whole_rows: bool

    @classmethod
    def of(cls, parts: list[Purity], row_cell: int) -> "Cut":
        """Choose the cell size for a map of ids.

        Args:
            parts: The counts for each block of the map.
            row_cell: The pixels of a cell if each row has one detector.

        Returns:
            That size if it applies, else ``CELL`` if enough cells are pure, and else single pixels.
        """
        if all(part.whole_rows for part in parts):
            return cls(row_cell, whole_rows=True)
        cells = sum(part.cells for part in parts)
        pure = sum(part.pure for part in parts)
        return cls(CELL if pure > _LEAST_PURE * cells else 1, whole_rows=False)

    def cells(self, linear: np.ndarray, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Average whole rows into cells, and give each its detector.

        Args:
            linear: The radiance (rows, width).
            ids: The ids (rows, width).

        Returns:
            The cells (rows, cells), and their ids: (rows, 1) with ``whole_rows``, and else (rows,
            cells). A cell that mixes detectors has ``NO_DETECTOR``.
        """
        cells = cell_means(linear, radiometry=Radiometry(), size=self.size)
        if self.whole_rows:
            return cells, as_ids(ids[:, :1])
        pixels = cell_pixels(as_ids(ids), self.size)
        return cells, np.where(_is_pure(pixels), pixels[..., 0], NO_DETECTOR)


def _is_pure(pixels: np.ndarray) -> np.ndarray:
    return np.all(pixels == pixels[..., :1], axis=2)
