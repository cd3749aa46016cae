"""The model on an image whose rows are scan lines."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from satpy_relgain.layout.plan import Response, Tile
from satpy_relgain.stripes.result import Stripes


@dataclass(frozen=True)
class RowStripes:
    """The ``stripes`` of the rows, and the ``flat`` cells, which hold none."""

    stripes: Stripes
    flat: np.ndarray

    def at(self, tile: Tile, dtype: np.dtype) -> Response:
        """Give the response of a tile's pixels."""
        amplitudes = self.stripes.amplitudes(tile.rows, tile.columns, dtype)
        flat = self.flat[tile.rows]
        if flat.any():
            spared = flat[:, self.stripes.cell_of(tile.columns)]
            amplitudes = {shape: values * ~spared for shape, values in amplitudes.items()}
        return Response(stripes=partial(self.stripes.removed, amplitudes))
