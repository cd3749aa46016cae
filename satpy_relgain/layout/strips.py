"""Walk over an image in strips that stay in the processor's cache."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from satpy_relgain.layout.seams import Seams

Where = np.ndarray | Seams  # detector ids that broadcast to the image, or the seams of a rectified image
_STRIP = 2**16  # pixels


class Strip(NamedTuple):
    """A few rows of a block.

    Attributes:
        part: Their place in the block.
        rows: Their indices in the image.
        columns: The block's column indices in the image.
        swath: In a rectified image, each pixel's swath number.
        distance: In a rectified image, each pixel's rows from its swath's centre line.
    """

    part: slice
    rows: np.ndarray
    columns: np.ndarray
    swath: Any = None
    distance: Any = None


def strips(where: Where, rows: np.ndarray, columns: np.ndarray) -> Iterator[Strip]:
    """Cut the block with the given row and column indices into strips."""
    if isinstance(where, Seams):
        for part, swath, distance in where.locate(rows, columns):
            yield Strip(part, rows[part], columns, swath, distance)
        return
    height = max(1, _STRIP // len(columns))
    for top in range(0, len(rows), height):
        part = slice(top, top + height)
        yield Strip(part, rows[part], columns)
