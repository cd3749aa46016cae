"""Read and decompress an HDF5 variable without HDF5, whose lock lets only one core work.

Only deflate, shuffle and JPEG-LS are undone here. Whatever else a file has is left to HDF5.
"""

import math
from itertools import product
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import h5py
import imagecodecs
import numpy as np

_SHUFFLE = h5py.h5z.FILTER_SHUFFLE
_DEFLATE = h5py.h5z.FILTER_DEFLATE
_JPEG_LS = 32018
_PIPELINES = ([_DEFLATE], [_SHUFFLE, _DEFLATE], [_JPEG_LS])


class Compressed(NamedTuple):
    """A variable as it lies in its file.

    Attributes:
        shape: Of the variable.
        dtype: Of its values.
        tile: The shape of each piece that was compressed by itself: HDF5's chunk.
        filters: What was done to each piece, in order.
        pieces: The first byte and the length of each piece, by its first row and column.
    """

    shape: tuple[int, int]
    dtype: np.dtype
    tile: tuple[int, int]
    filters: list[int]
    pieces: dict[tuple[int, int], tuple[int, int]]

    @classmethod
    def of(cls, file: h5py.File, variable: h5py.h5d.DatasetID) -> "Compressed | None":
        """Locate the pieces, or return None unless all exist and all can be undone here."""
        settings = variable.get_create_plist()
        filters = [settings.get_filter(index)[0] for index in range(settings.get_nfilters())]
        # HDF5's releases disagree on whether places in the file count a user block.
        if filters not in _PIPELINES or variable.rank != 2 or file.userblock_size:
            return None
        shape, tile = variable.shape, settings.get_chunk()
        found: list[Any] = []
        try:
            variable.chunk_iter(found.append)
        except (AttributeError, RuntimeError, OSError):  # an old HDF5, or a damaged file
            return None
        pieces = {
            piece.chunk_offset: (piece.byte_offset, piece.size)
            for piece in found
            if not piece.filter_mask
        }
        corners = product(range(0, shape[0], tile[0]), range(0, shape[1], tile[1]))
        if pieces.keys() != set(corners):
            return None
        return cls(shape, variable.dtype, tile, filters, pieces)

    def read(self, path: str | Path) -> np.ndarray | None:
        """Give the values, or None if a piece is not what it should be."""
        try:
            with open(path, "rb") as stream:
                return self._values(stream)
        except (OSError, RuntimeError, ValueError):
            return None

    def _values(self, stream: BinaryIO) -> np.ndarray:
        values = np.empty(self.shape, self.dtype)
        height, width = self.tile
        for (top, left), (start, length) in self.pieces.items():
            stream.seek(start)
            tile = self._decode(stream.read(length))
            if tile.shape == self.shape:
                return tile
            part = values[top : top + height, left : left + width]
            part[:] = tile[: part.shape[0], : part.shape[1]]
        return values

    def _decode(self, piece: bytes) -> np.ndarray:
        if self.filters == [_JPEG_LS]:
            content = imagecodecs.jpegls_decode(piece).ravel().view(np.uint8)
        else:
            room = np.empty(math.prod(self.tile) * self.dtype.itemsize, np.uint8)
            content = np.frombuffer(imagecodecs.deflate_decode(piece, out=room.data), np.uint8)
        if _SHUFFLE in self.filters:
            content = _unshuffled(content, self.dtype.itemsize)
        return content.view(self.dtype).reshape(self.tile)


def _unshuffled(content: np.ndarray, size: int) -> np.ndarray:
    """Join the first bytes of all values, the second bytes and so on, into values of ``size``."""
    first, *later = content.reshape(size, -1)
    if not later:
        return content
    values = later.pop().astype(f"<u{size}")
    for plane in (*later[::-1], first):
        values <<= 8
        values |= plane
    return values.view(np.uint8)
