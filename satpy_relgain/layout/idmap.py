"""What is kept of a map with a detector id for each pixel, which is as large as the image."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import dask.array as da
import numpy as np

from satpy_relgain.layout.detectors import as_ids, known_ids
from satpy_relgain.lazy import each_block, gather, whole_rows


@dataclass(frozen=True)
class IdMap:
    """A map of ids that do not follow the rows. Each block of the image brings its own part of it.

    Attributes:
        detectors: The ids that it has, sorted.
        runs_down: Whether a detector's pixels follow each other down the columns.
        columns: The columns that the stages look at.
        sample: The ids in those columns.
    """

    detectors: np.ndarray
    runs_down: bool
    columns: np.ndarray
    sample: np.ndarray

    def at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Give the ids in some rows, and in some of the sampled columns."""
        return self.sample[rows][:, np.searchsorted(self.columns, columns.astype(np.intp))]


class _Digest(NamedTuple):
    """Some whole rows of the map, with how often the id changes along and down them."""

    detectors: np.ndarray
    changes_along: int
    changes_down: int
    first_row: np.ndarray
    last_row: np.ndarray
    sample: np.ndarray


def survey_ids(ids: da.Array, columns: np.ndarray) -> da.Array:
    """Reduce a lazy map to one id a row (rows, 1) if that is all it holds, or else to an IdMap."""
    columns = np.union1d(columns, [0]).astype(np.intp)
    digests = each_block(partial(_digest, columns=columns), whole_rows(ids))
    return gather(partial(_joined, columns=columns), digests)


def _digest(ids: np.ndarray, columns: np.ndarray) -> _Digest:
    ids = as_ids(ids)
    return _Digest(
        detectors=known_ids(ids),
        changes_along=int(np.count_nonzero(ids[:, 1:] != ids[:, :-1])),
        changes_down=int(np.count_nonzero(ids[1:] != ids[:-1])),
        first_row=ids[:1].copy(),
        last_row=ids[-1:].copy(),
        sample=ids[:, columns],
    )


def _joined(digests: np.ndarray, columns: np.ndarray) -> np.ndarray | IdMap:
    parts = digests.ravel()
    sample = np.concatenate([part.sample for part in parts])
    along = sum(part.changes_along for part in parts)
    if not along:
        return sample[:, :1]
    first_rows = np.concatenate([part.first_row for part in parts])
    last_rows = np.concatenate([part.last_row for part in parts])
    down = sum(part.changes_down for part in parts)
    down += np.count_nonzero(first_rows[1:] != last_rows[:-1])
    detectors = known_ids(np.concatenate([part.detectors for part in parts]))
    return IdMap(detectors, bool(along > down), columns, sample)
