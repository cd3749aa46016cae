"""Arrays of detector numbers."""

import numpy as np

from satpy_relgain.errors import RelgainError
from satpy_relgain.limits import check_detectors

NO_DETECTOR = -(2**31)


def as_ids(values: np.ndarray) -> np.ndarray:
    """Make whole-number ids, with ``NO_DETECTOR`` for NaN and negative values."""
    known = values >= 0
    ids = np.where(known, values, 0)
    has_fractions = values.dtype.kind == "f" and np.any(ids != np.rint(ids))
    if has_fractions or ids.max(initial=0) >= -NO_DETECTOR:
        raise RelgainError(
            "Detector ids must be whole numbers under 2**31. Use NaN or -1 where there is none."
        )
    return np.where(known, ids.astype(np.int32), np.int32(NO_DETECTOR))


def known_ids(ids: np.ndarray) -> np.ndarray:
    """List the distinct detectors, in order."""
    detectors = np.unique(ids)
    check_detectors(len(detectors))
    return detectors[detectors != NO_DETECTOR]


def find(detectors: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """Give each id's place in the sorted ``detectors``, or their count if it has none."""
    if not len(detectors):
        return np.zeros(ids.shape, np.intp)
    if detectors[-1] - detectors[0] == len(detectors) - 1:  # no number is left out
        place = np.subtract(ids, detectors[0], dtype=np.intp)
        known = (place >= 0) & (place < len(detectors))
    else:
        place = np.searchsorted(detectors, ids)
        known = detectors.take(place, mode="clip") == ids
    return np.where(known, place, len(detectors))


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
