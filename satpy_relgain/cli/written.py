"""Check what a writer wrote. GDAL, for one, reports a full disk only in its log."""

import os
from pathlib import Path

import h5py
from PIL import Image

_HDF5, _TIFF = (b"\x89HDF",), (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_PICTURES = (".png", ".jpg", ".jpeg", ".gif", ".webp")


class IncompleteFileError(Exception):
    """A file that cannot be read back whole."""


def check_written(path: Path) -> None:
    """Flush a file to the disk, and read it back."""
    try:
        with path.open("r+b") as stream:
            os.fsync(stream.fileno())
            start = stream.read(4)
        if not start:
            raise OSError("it is empty")
        if start in _HDF5:
            h5py.File(path).close()  # which compares the file's size with the one that it records
        elif start in _TIFF or path.suffix.lower() in (".tif", ".tiff"):
            _check_tiff(path)
        elif path.suffix.lower() in _PICTURES:
            _check_picture(path)
    except (OSError, SyntaxError) as error:
        raise IncompleteFileError(f"{path.name} came out incomplete ({error})") from error


def absent_from(path: Path, names: list[str]) -> list[str]:
    """List the datasets that an earlier NetCDF file lacks. Other files hold one dataset each."""
    if path.suffix != ".nc":
        return []
    if not h5py.is_hdf5(path):
        return names
    with h5py.File(path) as file:
        return [name for name in names if name not in file and f"CHANNEL_{name}" not in file]


def _check_picture(path: Path) -> None:
    limit = Image.MAX_IMAGE_PIXELS
    Image.MAX_IMAGE_PIXELS = None  # a full disc is larger than Pillow expects
    try:
        with Image.open(path) as picture:
            picture.load()
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def _check_tiff(path: Path) -> None:
    try:
        import rasterio
    except ImportError:
        _check_picture(path)
        return
    with rasterio.open(path) as file:
        for (row, column), window in file.block_windows():
            if not file.get_tag_item(f"BLOCK_OFFSET_{column}_{row}", "TIFF", bidx=1):
                raise OSError("a block is missing")
            file.read(window=window)
