"""Decompress an HDF5 variable outside HDF5's lock, so that every core can work on a file.

Only deflate, shuffle and JPEG-LS are undone here. Whatever else a file has is left to HDF5.
"""

import math
from typing import NamedTuple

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
        pieces: The bytes of each piece, by its first row and column.
    """

    shape: tuple[int, int]
    dtype: np.dtype
    tile: tuple[int, int]
    filters: list[int]
    pieces: dict[tuple[int, int], bytes]

    @classmethod
    def of(cls, variable: h5py.Dataset) -> "Compressed | None":
        """Fetch the pieces, or return None unless all exist and all can be undone here."""
        settings = variable.id.get_create_plist()
        filters = [settings.get_filter(index)[0] for index in range(settings.get_nfilters())]
        if filters not in _PIPELINES:
            return None
        shape, tile = variable.shape, variable.chunks
        tops = range(0, shape[0], tile[0])
        lefts = range(0, shape[1], tile[1])
        corners = [(top, left) for top in tops for left in lefts]
        pieces = {}
        try:
            if variable.id.get_num_chunks() != len(corners):
                return None
            for corner in corners:
                skipped_filters, pieces[corner] = variable.id.read_direct_chunk(corner)
                if skipped_filters:
                    return None
        except RuntimeError:
            return None
        return cls(shape, variable.dtype, tile, filters, pieces)

    def decode(self) -> np.ndarray | None:
        """Give the values, or None if a piece is not what it should be."""
        values = np.empty(self.shape, self.dtype)
        height, width = self.tile
        for (top, left), piece in self.pieces.items():
            try:
                tile = self._decode(piece)
            except (RuntimeError, ValueError):
                return None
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
