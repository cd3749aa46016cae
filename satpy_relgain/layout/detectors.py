"""Arrays of detector numbers."""

import numpy as np

from satpy_relgain.errors import RelgainError
from satpy_relgain.limits import check_detectors

NO_DETECTOR = -(2**31)


def as_ids(values: np.ndarray) -> np.ndarray:
    """Make whole-number ids, with ``NO_DETECTOR`` for NaN and negative values."""
    known = values >= 0
    ids = np.where(known, values, 0)
    if (values.dtype.kind == "f" and np.any(ids != np.rint(ids))) or ids.max(initial=0) >= 2**31:
        raise RelgainError("Detector ids must be whole numbers under 2**31. Use NaN or -1 where there is none.")
    return np.where(known, ids.astype(np.int32), np.int32(NO_DETECTOR))


def known_ids(ids: np.ndarray) -> np.ndarray:
    """List the distinct detectors, in order."""
    detectors = np.unique(ids)
    check_detectors(len(detectors))
    return detectors[detectors != NO_DETECTOR]


def find(detectors: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """Give each id's place in the sorted ``detectors``, and ``len(detectors)`` where it is not among them."""
    if not len(detectors):
        return np.zeros(ids.shape, np.intp)
    place = np.searchsorted(detectors, ids)
    return np.where(detectors[np.minimum(place, len(detectors) - 1)] == ids, place, len(detectors))


def runs_down_columns(ids: np.ndarray) -> bool:
    """Tell whether a detector's pixels follow each other down the columns, as a pushbroom's do."""
    return bool(np.count_nonzero(ids[:, 1:] != ids[:, :-1]) > np.count_nonzero(ids[1:] != ids[:-1]))


def crop(ids: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Take rising rows and columns from ids that may be broadcast along either axis."""
    if not (len(rows) and len(columns)):
        return np.empty((len(rows), len(columns)), ids.dtype)
    return ids[_index(rows, ids.shape[0])][:, _index(columns, ids.shape[1])]


def _index(wanted: np.ndarray, size: int) -> slice | np.ndarray:
    """Index an axis, by a slice where that spares a copy."""
    if size == 1:
        return slice(None)
    return slice(wanted[0], wanted[-1] + 1) if wanted[-1] - wanted[0] == len(wanted) - 1 else wanted
