"""Drive Satpy's writers: a name of its own for each output, and a record of its inputs in it."""

import contextlib
import datetime as dt
import itertools
import os
import re
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import h5py
import xarray as xr
from PIL import Image
from PIL.PngImagePlugin import PngImageFile, PngInfo
from pyresample import create_area_def
from pyresample.geometry import AreaDefinition
from satpy import Scene
from satpy.writers.core.config import load_writer

from satpy_relgain.errors import RelgainError
from satpy_relgain.pipeline.marks import MARKS
from satpy_relgain.plugin.identity import qualifiers

_INPUTS = "relgain_input_files"  # how many files an output was made of
_KNOWN_WRITERS = "cf", "simple_image", "geotiff"
_HDF5, _TIFF = (b"\x89HDF",), (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_PICTURES = (".png", ".jpg", ".jpeg", ".gif", ".webp")


class Output(NamedTuple):
    """One file's ``name``, the ``keys`` of its datasets, and the writer's ``settings``."""

    name: str
    keys: list[Any]
    settings: dict[str, Any]


def check_writer(name: str) -> None:
    """Refuse a writer that is missing, or that needs settings which the command cannot give.

    Args:
        name: Satpy's name for the writer. Any but cf, simple_image and geotiff is tried on a small
            image in a temporary folder.
    """
    time, shape = dt.datetime(2025, 1, 1), (8, 8)
    area = create_area_def("trial", "EPSG:3413", shape=shape, area_extent=(0, 0, 8e3, 8e3))
    attrs = {"name": "1", "start_time": time, "end_time": time, "area": area, "units": "K"}
    attrs |= {"platform_name": "trial", "sensor": "trial", "calibration": "brightness_temperature"}
    try:
        load_writer(name, enhance=False)
        if name not in _KNOWN_WRITERS:
            trial = xr.DataArray(da.full(shape, 280.0), dims=("y", "x"), attrs=attrs)
            with tempfile.TemporaryDirectory() as folder:
                writer = load_writer(name, base_dir=folder)[0]
                writer.save_datasets([trial])
    except Exception as error:
        raise RelgainError(
            f"Cannot use the writer {name!r}, which is missing or needs settings of its own "
            f"({' '.join(str(error).split())}). Try cf or simple_image; geotiff needs rasterio."
        ) from error


def grouped_by_file(
    keys: list[Any], grids: dict[Any, Any], *, one_each: bool, on_map: bool
) -> list[tuple[list[str], list[Any]]]:
    """Sort datasets into files.

    Args:
        keys: Their ``DataID``.
        grids: The grid of each.
        one_each: Whether each has a file of its own. If not, those of one grid share one.
        on_map: Whether they were resampled.

    Returns:
        For each file, the words that tell it from Satpy's own choice of datasets, and its keys.
    """
    files = defaultdict(list)
    for key in sorted(keys):
        words = qualifiers(key, keys, with_resolution=one_each or on_map)
        files[tuple(words), key if one_each else grids[key]].append(key)
    return [(list(words), own) for (words, _), own in files.items()]


def claim(name: str, owner: str, taken: dict[str, str], *words: str) -> str:
    """Give an output a name that no other has, and note it as ``taken``.

    Args:
        name: What it would be called, with ``{}`` where words can be added.
        owner: What identifies the output.
        taken: The owner of each name so far, by the name in lower case.
        words: Those that are added one after the other while the name is another's; then a number.
    """
    added = ""
    for word in itertools.chain(words, map(str, itertools.count(2))):
        if taken.setdefault(name.replace("{}", added).lower(), owner) == owner:
            break
        added += "_" + re.sub(r"\W+", "_", word)
    return name.replace("{}", added)


def list_outputs(
    scene: Scene,
    writer: str,
    reader: str,
    files: list[str],
    area: str | None,
    scene_name: str,
    taken: dict[str, str],
) -> Iterator[Output]:
    """List the files to write: one for each grid in CF, and else one for each dataset.

    Args:
        scene: What to write.
        writer: Satpy's name for the writer.
        reader: That of the reader.
        files: The scene's files.
        area: The name of the area that it was put on, if any. It is in the files' names.
        scene_name: What tells this scene from the others of the run.
        taken: As for ``claim``.

    Yields:
        Each file's name, datasets and keywords for ``save_datasets``.
    """
    grids = {key: place for place, (_, keys) in enumerate(scene.iter_by_area()) for key in keys}
    wanted = [key for key in grids if key in scene.wishlist]
    mark = [re.sub(r"\W", "_", area)] if area else []
    for words, keys in grouped_by_file(wanted, grids, one_each=writer != "cf", on_map=bool(area)):
        attrs = scene[keys[0]].attrs
        settings: dict[str, Any] = {}
        if not attrs.get("start_time"):
            suffix = {"cf": "nc", "simple_image": "png"}.get(writer, "tif")
            name = "_".join([Path(files[0]).stem, *words, *mark]) + "{}." + suffix
            settings = {"include_lonlats": False} if writer == "cf" else {"enhance": False}
        elif writer == "cf":
            name = _cf_name(attrs, "_".join(sorted(scene.sensor_names)) or reader, mark, words)
            settings = {
                "include_lonlats": not isinstance(attrs.get("area"), AreaDefinition),
                "encoding": {key["name"]: {"zlib": True, "complevel": 1} for key in keys},
            }
        else:
            usual = Path(load_writer(writer, enhance=False)[0].get_filename(**attrs))
            name = "_".join([usual.stem, *words, *mark]) + "{}" + usual.suffix
        others = (scene_name,) * (
            not taken.get(name.replace("{}", "").lower(), "").startswith(scene_name)
        )
        name = claim(name, f"{scene_name} {area} {keys}", taken, *others, keys[0]["name"])
        settings["filename"] = name.replace("{", "{{").replace("}", "}}")
        yield Output(name, keys, settings | _tags(attrs, writer, len(files)))


def _cf_name(attrs: dict[str, Any], sensor: str, area: list[str], words: list[str]) -> str:
    """Name a file so that the ``satpy_cf_nc`` reader opens it."""
    platform = attrs.get("platform_name") or "satellite"
    source = re.sub(r"[^\w-]", "_", f"{platform}-{sensor}")
    grid = f"{attrs['resolution']:.0f}m" if attrs.get("resolution") else "native"
    start, end = attrs["start_time"], attrs["end_time"]
    described = "_".join([*(area or [grid]), *words])
    return f"{source}-{described}{{}}-{start:%Y%m%d%H%M%S}-{end:%Y%m%d%H%M%S}.nc"


def _tags(attrs: dict[str, Any], writer: str, inputs: int) -> dict[str, Any]:
    """Have a file say what was done to it, and of how many files it was made."""
    if writer == "cf":
        return {"header_attrs": {_INPUTS: str(inputs)}}
    tags = {name: attrs[name] for name in MARKS if name in attrs} | {_INPUTS: str(inputs)}
    if writer != "simple_image":
        return {"tags": tags} if writer == "geotiff" else {}
    text = PngInfo()
    for name, value in tags.items():
        text.add_text(name, value)
    return {"pnginfo": text}


def is_complete(path: Path, output: Output, files: list[str]) -> bool:
    """Tell whether an earlier output was made of as many ``files`` as its scene has now.

    One that does not say is complete unless a file has arrived since. One that lacks a dataset is
    refused, as it may hold others.

    Args:
        path: The existing output file.
        output: What it should hold.
        files: The scene's input files.

    Returns:
        True if it need not be written again.
    """
    absent = _absent_from(path, [key["name"] for key in output.keys])
    if absent:
        raise RelgainError(
            f"{path} exists, but lacks {', '.join(absent)}. Choose another --output, or ask for "
            "all that it should hold, with --overwrite."
        )
    with contextlib.suppress(OSError, KeyError, ValueError, ImportError):
        return int(_tags_of(path)[_INPUTS]) >= len(files)
    unpacked = tempfile.gettempdir() + os.sep + "relgain-"  # whose times are those of the copy
    return all(
        name.startswith(unpacked) or os.stat(name).st_ctime <= path.stat().st_mtime
        for name in files
    )


def _absent_from(path: Path, names: list[str]) -> list[str]:
    if path.suffix != ".nc":
        return []
    if not h5py.is_hdf5(path):
        return names
    with h5py.File(path) as file:
        return [name for name in names if name not in file and f"CHANNEL_{name}" not in file]


def _tags_of(path: Path) -> Any:
    if path.suffix == ".nc":
        with h5py.File(path) as file:
            return dict(file.attrs)
    if path.suffix == ".png":
        with PngImageFile(path) as picture:
            return picture.info
    import rasterio

    with rasterio.open(path) as file:
        return file.tags()


class IncompleteFileError(Exception):
    """A file that cannot be read back whole."""


def check_written(path: Path) -> None:
    """Flush a file to the disk, and read it back.

    Args:
        path: The file. One that is empty, or a damaged HDF5, TIFF or picture, raises
            ``IncompleteFileError``.
    """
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
