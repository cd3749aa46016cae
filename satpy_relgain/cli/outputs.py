"""The files that the command writes: their paths before the work, their names, and their check."""

import os
import re
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5py
from PIL import Image
from PIL.PngImagePlugin import PngInfo
from pyresample.geometry import AreaDefinition
from satpy import Scene
from satpy.writers.core.config import load_writer

from satpy_relgain.api.image import MARKS
from satpy_relgain.core.atomic import write_cure
from satpy_relgain.errors import LOG, RelgainError

_OF_FILES = ".nc", ".nc4", ".h5", ".png", ".jpg", ".jpeg", ".tif", ".tiff", ".csv", ".html"

_HDF5, _TIFF = (b"\x89HDF",), (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_PICTURES = (".png", ".jpg", ".jpeg", ".gif", ".webp")


class Format(NamedTuple):
    """A kind of file: its ``name``, its ``suffixes``, and an ``example`` of a file's name."""

    name: str
    suffixes: tuple[str, ...]
    example: str


PAGE = Format("an HTML page", (".html", ".htm"), "page.html")
COEFFICIENTS = Format("a NetCDF file", (".nc", ".nc4"), "gains.nc")


def check_file(target: str | Path, kind: Format, inputs: Iterable[str]) -> None:
    """Refuse a file that cannot be written, and warn of a suffix that misleads."""
    path = Path(target).expanduser()
    check_not_input(path, inputs)
    if os.path.isdir(path):
        raise RelgainError(
            f"{path} is a folder. Give --output the name of a file, such as {path / kind.example}."
        )
    _probe(path, "Cannot write")
    if path.suffix and path.suffix.lower() not in kind.suffixes:
        LOG.warning(
            "%s will be %s, whatever its name says. End it in %s.",
            path,
            kind.name,
            kind.suffixes[0],
        )


def check_folder(folder: Path) -> None:
    """Refuse a folder that cannot be written to, and warn of one that is named like a file."""
    _probe(folder / "output", "Cannot write to", named=folder)
    if folder.suffix.lower() in _OF_FILES and not folder.is_dir():
        LOG.warning("%s will be a folder, with files that are named after the scenes.", folder)


def _probe(path: Path, words: str, named: Path | None = None) -> None:
    """Write a byte in the nearest folder that exists, and leave nothing behind."""
    try:
        path.exists()  # which fails for a name that is too long
        nearest = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
        with tempfile.TemporaryFile(dir=nearest, buffering=0) as stream:
            stream.write(b"0")
    except OSError as error:
        raise RelgainError(
            f"{words} {named or path}: {error.strerror}. {write_cure(error)}"
        ) from error


def check_not_input(target: str | Path, inputs: Iterable[str]) -> None:
    """Refuse to write over an input file, under whatever name."""
    existing = filter(os.path.exists, inputs)
    if os.path.exists(target) and any(os.path.samefile(name, target) for name in existing):
        raise RelgainError(
            f"{target} is one of the input files, which are never replaced. Choose another "
            "--output."
        )


class Output(NamedTuple):
    """One file: its name, its datasets, and the writer's settings for it."""

    name: str
    keys: list[Any]
    settings: dict[str, Any]


def list_outputs(
    scene: Scene, writer: str, reader: str, stem: str, area_name: str | None
) -> Iterator[Output]:
    """List the files to write: one for each grid in CF, and else one for each dataset.

    An area that was asked for is in their names.
    """
    mark = re.sub(r"\W", "_", area_name or "")
    for area, keys in scene.iter_by_area():
        keys = [key for key in keys if key in scene.wishlist]
        if not keys:
            continue
        attrs = scene[keys[0]].attrs
        if not attrs.get("start_time"):
            own = f"{stem}_{mark}" if mark else stem
            settings = _without_a_time(scene, keys, writer, own) | _tags(attrs, writer)
            yield Output(settings["filename"].format(), keys, settings)
        elif writer == "cf":
            name = _cf_name(attrs, "_".join(sorted(scene.sensor_names)) or reader, mark)
            settings = {
                "filename": name,
                "include_lonlats": not isinstance(area, AreaDefinition),
                "encoding": {key["name"]: {"zlib": True, "complevel": 1} for key in keys},
            }
            yield Output(name, keys, settings)
        else:
            named = load_writer(writer)[0]
            for key in keys:
                attrs = scene[key].attrs
                name, settings = named.get_filename(**attrs), _tags(attrs, writer)
                if mark:
                    name = Path(name).with_stem(f"{Path(name).stem}_{mark}").name
                    settings["filename"] = name.replace("{", "{{").replace("}", "}}")
                yield Output(name, [key], settings)


def _cf_name(attrs: dict[str, Any], sensor: str, area: str) -> str:
    """Name a file so that the ``satpy_cf_nc`` reader opens it."""
    platform = attrs.get("platform_name") or "satellite"
    source = re.sub(r"[^\w-]", "_", f"{platform}-{sensor}")
    grid = f"{attrs['resolution']:.0f}m" if attrs.get("resolution") else "native"
    start, end = attrs["start_time"], attrs["end_time"]
    return f"{source}-{area or grid}-{start:%Y%m%d%H%M%S}-{end:%Y%m%d%H%M%S}.nc"


def _tags(attrs: dict[str, Any], writer: str) -> dict[str, Any]:
    """Have a picture or GeoTIFF say what was done to it."""
    tags = {name: attrs[name] for name in MARKS if name in attrs}
    if writer != "simple_image":
        return {"tags": tags} if tags and writer == "geotiff" else {}
    text = PngInfo()
    for name, value in tags.items():
        text.add_text(name, value)
    return {"pnginfo": text}


def _without_a_time(scene: Scene, keys: list[Any], writer: str, stem: str) -> dict[str, Any]:
    """Name the output of a plain picture after its file, and keep its values as they are."""
    for key in keys:
        scene[key].attrs = {
            name: value for name, value in scene[key].attrs.items() if value is not None
        }
    name = stem.replace("{", "{{").replace("}", "}}")
    if writer == "cf":
        return {"filename": f"{name}.nc", "include_lonlats": False}
    return {"filename": f"{name}.{'png' if writer == 'simple_image' else 'tif'}", "enhance": False}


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
