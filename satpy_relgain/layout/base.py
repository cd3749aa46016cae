"""What every layout can say: who saw a pixel, and how two scenes' detectors correspond."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from satpy_relgain.core.lazy import gather, lazy
from satpy_relgain.errors import RelgainError, check_detectors
from satpy_relgain.layout.grid import Anchor

NO_DETECTOR = -(2**31)

CELL = 8  # pixels; a tilted seam moves by under half a row over this length
_SHORT_ROW, _LONG_ROW = 192, 2048  # pixels
_SAME_SCALE, _WHOLE_SHIFT = 1e-3, 0.1  # tolerances: relative, and in steps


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


class Move(NamedTuple):
    """Turns each detector number i into ``sign * i + shift``."""

    sign: int
    shift: int


@dataclass(frozen=True)
class Layout:
    """How detectors are laid over an image.

    Two layouts of a class are equal whatever their anchors.

    Attributes:
        size: Rows per scan, or the number of columns.
        sides: Mirror sides. Each pair of a row in the scan and a side counts as one detector.
        anchor: Where the layout lies on the image's grid, if the image has coordinates.
        kind: The class's name in a coefficient file.
        counted: Whether detectors are numbered from the image's first row or column, so that a crop
            renumbers them.
        periodic: Whether they are known to come back scan after scan.
        binned: Whether they are bins of a smooth function.
    """

    size: int = 0
    sides: int = 1
    anchor: Anchor | None = field(default=None, compare=False)

    kind: ClassVar[str] = ""
    counted: ClassVar[bool] = False
    periodic: ClassVar[bool] = False
    binned: ClassVar[bool] = False

    def __str__(self) -> str:
        return self.kind

    @property
    def period(self) -> int:
        """The number of detectors, if they are ``counted``."""
        return self.size * self.sides

    def as_argument(self) -> int | str | None:
        """Give the ``detectors`` argument that stands for this layout, if one does."""
        return None

    def cell_size(self, length: int) -> int:
        """Choose the pixels of a cell.

        Long paths afford longer cells, which are cheaper. Short ones need more cells.
        """
        if length < _SHORT_ROW:
            return CELL // 2
        return CELL if length < _LONG_ROW else 2 * CELL

    def locate(self, image: xr.DataArray, seen_by: Any, cells: Callable[[], da.Array]) -> da.Array:
        """Find lazily who saw each pixel, as ids that broadcast to the image."""
        return gather(as_ids, lazy(seen_by))

    def accepts(self, scene: "Layout") -> bool:
        """Tell whether coefficients with this layout can serve a ``scene``'s layout."""
        return scene.takes_from(self)

    def takes_from(self, fitted: "Layout") -> bool:
        """Tell whether a scene with this layout can use coefficients with the layout ``fitted``."""
        return self == fitted

    def renumber(self, detectors: np.ndarray, sign: int, shift: int) -> np.ndarray:
        """Apply a move to detector numbers."""
        return sign * detectors + shift

    def other_moves(self, *, anchored: bool) -> list[Move]:
        """List the ways in which a scene may have been cut or flipped unseen."""
        return []

    def cut_inside_a_scan(self, image: xr.DataArray) -> bool:
        """Tell whether the image plainly does not start where the detector numbers do."""
        return False

    def move_to(self, other: "Layout") -> Move | None:
        """Find the move from these detector numbers to those of ``other``, if anchors tell."""
        if self.anchor is None or other.anchor is None:
            return None
        scale = self.anchor.step / other.anchor.step
        shift = (self.anchor.origin - other.anchor.origin) / other.anchor.step
        if abs(abs(scale) - 1) > _SAME_SCALE or abs(shift - round(shift)) > _WHOLE_SHIFT:
            raise RelgainError(
                f"The grids cannot be lined up: one starts at {self.anchor.origin:g} in steps of "
                f"{self.anchor.step:g}, the other at {other.anchor.origin:g} in steps of "
                f"{other.anchor.step:g}. Use coefficients that were fitted on this grid, or pass "
                "detector ids."
            )
        return Move(round(scale), round(shift))


class Reference(Layout):
    """One instrument, to be made like another."""

    kind = "reference"

    def __str__(self) -> str:
        return "a reference instrument"
