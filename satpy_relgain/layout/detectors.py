"""The kinds of detector layout, and how the detectors of one scene map to those of another."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from satpy_relgain.errors import RelgainError
from satpy_relgain.limits import check_detectors

NO_DETECTOR = -(2**31)
PERIOD_CURE = (
    "Give the rows of one scan with --detectors N (in Python, detectors=N), or x if each column is a detector."
)
LAYOUT_CURE = (
    "Pass detectors=N (row i is detector i mod N), detectors='x' (one per column), an array of ids per row or "
    "per pixel, or swaths= with a swath-number map."
)


class Anchor(NamedTuple):
    """The coordinate of detector 0, and the signed step to detector 1."""

    origin: float
    step: float


@dataclass(frozen=True)
class Layout:
    """How detectors are laid over an image. Two layouts are equal whatever their anchors.

    Attributes:
        kind: "rows" (a period), "lines" (rows that are scan lines, with a period still to be found),
            "columns" (a pushbroom), "ids" (given by the user), "swaths" (a rectified image),
            or "reference" (one instrument, to be made like another).
        size: Rows per scan, or the number of columns.
        sides: Mirror sides. Each pair of a row in the scan and a side counts as one detector.
        anchor: Where the layout lies on the image's grid, if the image has coordinates.
    """

    kind: str
    size: int = 0
    sides: int = 1
    anchor: Anchor | None = field(default=None, compare=False)

    @property
    def period(self) -> int:
        """The number of detectors of a "rows" or "columns" layout."""
        return self.size * self.sides

    def __str__(self) -> str:
        if self.kind == "rows":
            return f"{self.size} rows per scan" + (f" and {self.sides} mirror sides" if self.sides > 1 else "")
        names = {"columns": f"{self.size} columns", "ids": "detector ids", "reference": "a reference instrument"}
        return names.get(self.kind, self.kind)

    def as_argument(self) -> int | str | None:
        """Give the ``detectors`` argument that stands for this layout, if one does."""
        return self.size if self.kind == "rows" else "x" if self.kind == "columns" else None

    def renumber(self, detectors: np.ndarray, sign: int, shift: int) -> np.ndarray:
        """Turn each detector number i into ``sign * i + shift``, around the ring if the layout is periodic."""
        moved = sign * detectors + shift
        return moved % self.period if self.kind == "rows" else moved

    def move_to(self, other: "Layout") -> tuple[int, int] | None:
        """Find the sign and shift that turn these detector numbers into those of ``other``, if anchors tell."""
        if self.anchor is None or other.anchor is None:
            return None
        scale = self.anchor.step / other.anchor.step
        shift = (self.anchor.origin - other.anchor.origin) / other.anchor.step
        if abs(abs(scale) - 1) > 1e-3 or abs(shift - round(shift)) > 0.1:
            raise RelgainError(
                f"The grids cannot be lined up: one starts at {self.anchor.origin:g} in steps of "
                f"{self.anchor.step:g}, the other at {other.anchor.origin:g} in steps of {other.anchor.step:g}. "
                "Use coefficients that were fitted on this grid, or pass detector ids."
            )
        return round(scale), round(shift)

    def accepts(self, scene: "Layout") -> bool:
        """Tell whether coefficients with this layout can serve a scene with the layout ``scene``."""
        if scene.kind == "ids":
            return self.kind in ("rows", "columns", "ids")
        if self.kind == scene.kind == "columns" and self.anchor and scene.anchor:
            return True
        return self == scene


def parse_detectors(detectors: Any, shape: tuple[int, int], sides: int = 1) -> tuple[Layout, Any]:
    """Turn the ``detectors`` argument into a layout and a 2-D array of ids that broadcasts to ``shape``."""
    if isinstance(detectors, str) and detectors == "x":
        check_detectors(shape[1])
        return Layout("columns", shape[1]), np.arange(shape[1])[None, :]
    if isinstance(detectors, int | np.integer) and not isinstance(detectors, bool):
        if detectors < 1:
            raise RelgainError(f"detectors={detectors} is not a positive number. {LAYOUT_CURE}")
        layout = Layout("rows", int(detectors), sides)
        check_detectors(layout.period)
        return layout, (np.arange(shape[0]) % layout.period)[:, None]
    ids = detectors if hasattr(detectors, "dask") else np.asarray(detectors)
    if ids.ndim == 0 or ids.dtype.kind not in "iuf":
        raise RelgainError(f"detectors={detectors!r} is an unknown layout. {LAYOUT_CURE}")
    if ids.shape not in (shape[:1], shape, (shape[0], 1), (1, shape[1])):
        raise RelgainError(
            f"The detector ids have shape {ids.shape}, but the image has shape {shape}. "
            f"Pass one id per row, {shape[:1]}, or one per pixel."
        )
    if isinstance(ids, np.ndarray):
        known_ids(as_ids(ids))
    return Layout("ids"), ids[:, None] if ids.ndim == 1 else ids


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
