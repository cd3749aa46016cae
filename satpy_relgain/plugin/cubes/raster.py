"""ENVI and GeoTIFF cubes, through rasterio."""

import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from satpy_relgain.errors import RelgainError, UnreadableFileError
from satpy_relgain.pipeline.marks import MARKS
from satpy_relgain.plugin.cubes.base import (
    CubeFile,
    Description,
    Packing,
    WriteRows,
    as_time,
    starts_with,
)

_DATA_SUFFIXES = "", ".img", ".dat", ".raw", ".bil", ".bip", ".bsq"
_TIFF = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"
_MOST_COLOURS = 4  # of a picture, with its transparency
# No side files, and no cache of blocks that are read or written only once.
_GDAL = {"GDAL_PAM_ENABLED": "NO", "GDAL_CACHEMAX": 2**25}
_NUMBER_AND_UNIT = re.compile(r"(\d+\.?\d*)\s*(nm|nanometers?|[uµ]m|micrometers?)\b", re.IGNORECASE)


@contextmanager
def _opened(path: Path, named: Path, mode: str = "r", **profile: Any) -> Iterator[Any]:
    """Open a raster. Errors in reading it have the file ``named`` as their cause."""
    try:
        import rasterio
    except ImportError:
        raise RelgainError(
            f"{named} is read through rasterio, which is missing. Install the extra 'cubes', or "
            "run: pip install rasterio"
        ) from None
    # A filter that each thread set and took back would undo the others'.
    warnings.filterwarnings("ignore", category=rasterio.errors.NotGeoreferencedWarning)
    try:
        with rasterio.Env(**_GDAL), rasterio.open(path, mode, **profile) as raster:
            yield raster
    except rasterio.errors.RasterioIOError as error:
        if mode != "r":
            raise
        raise UnreadableFileError(named, error.__cause__ or error) from error


def _window(rows: slice, raster: Any) -> tuple[tuple[int, int], tuple[int, int]]:
    return (rows.start, rows.stop), (0, raster.width)


def _lower(tags: Mapping[str, str]) -> dict[str, str]:
    return {key.lower().replace(" ", "_"): value for key, value in tags.items()}


def _described(raster: Any, tags: dict[str, str], named: Path) -> Description:
    """Describe a raster from ENVI's keys, which stand among its own ``tags`` or its bands'."""
    of_bands = [_lower(raster.tags(band)) for band in raster.indexes]

    def listed(key: str) -> np.ndarray | None:
        words = re.findall(r"[^\s,{}\[\]()]+", tags.get(key, ""))
        words = words or [own[key] for own in of_bands if key in own]
        try:
            return np.array(words, float) if words else None
        except ValueError as error:
            raise RelgainError(
                f"{named} has no list of numbers as {key} ({error}). Mend it."
            ) from None

    wavelength = listed("wavelength")
    units = tags.get("wavelength_units") or of_bands[0].get("wavelength_units", "")
    in_names = [_NUMBER_AND_UNIT.search(name or "") for name in raster.descriptions]
    if wavelength is None and all(in_names):
        found = list(filter(None, in_names))
        wavelength, units = np.array([one[1] for one in found], float), found[0][2]
    (divisor,) = listed("reflectance_scale_factor") if "reflectance_scale_factor" in tags else [1]  # type: ignore[misc]
    scale, offset = np.divide([raster.scales, raster.offsets], divisor or 1)
    fills = () if raster.nodata is None else (raster.nodata,)
    start = as_time(tags.get("acquisition_time"))
    return Description(
        shape=(raster.count, raster.height, raster.width),
        packing=Packing(np.dtype(raster.dtypes[0].replace("_int16", "64")), scale, offset, fills),
        rows_together=raster.block_shapes[0][0],
        wavelength=wavelength,
        fwhm=listed("fwhm"),
        wavelength_units=units,
        good_bands=listed("bbl"),
        on_a_map=bool(raster.crs and (raster.crs.is_projected or raster.crs.is_geographic)),
        attrs={"start_time": start, "end_time": start} | {key: tags.get(key) for key in MARKS},
    )


def _tidied(header: bytes) -> str:
    """Space a header as GDAL needs it, which otherwise passes over such keys in silence."""
    text = header.decode("utf-8-sig", errors="replace").replace("\ufffd", "u")  # for Windows's µ
    lines = (" ".join(line.split()) for line in text.splitlines())
    text = "\n".join(line for line in lines if line and not line.startswith(";"))
    text = re.sub(r"=\s+\{", "= {", text)
    text = re.sub(r"(?<=\d) ?, ?(?=[-\d])", ",\n", text)  # as it reads no line over 10 000 letters
    return text[:4].upper() + text[4:] + "\n"


@dataclass(frozen=True)
class Envi(CubeFile):
    """A flat file with its ``header``."""

    title = "ENVI"

    header: Path

    @classmethod
    def at(cls, path: Path) -> "Envi | None":
        """Give the cube of a header or of a data file, and refuse a header without its data.

        Args:
            path: A local file.

        Returns:
            The data file with its header, or None if there is no ENVI header.
        """
        header: Path | None
        data: Path | None
        if path.suffix.lower() == ".hdr":
            header, data = path, _beside(path, [path.stem + end for end in _DATA_SUFFIXES])
        else:
            stems = [path.name, path.stem] if path.suffix.lower() in _DATA_SUFFIXES else [path.name]
            header, data = _beside(path, [f"{stem}.hdr" for stem in stems]), path
        if header is None or not header.is_file():
            return None
        if not _tidied(header.read_bytes()).startswith("ENVI"):
            return None
        if data is None or not data.is_file():
            raise RelgainError(
                f"The header {header} has no data file beside it. Put that there, with the same "
                f"name and no suffix, or one of {', '.join(_DATA_SUFFIXES[1:])}."
            )
        return cls(data, header)

    @property
    def files(self) -> tuple[Path, ...]:
        """The data file and the header."""
        return self.path, self.header

    @contextmanager
    def _opened(self, mode: str = "r") -> Iterator[Any]:
        """Open the data through a link, beside which the tidied header lies."""
        with tempfile.TemporaryDirectory(prefix="relgain-") as folder:
            link = Path(folder, "cube.img")
            link.with_suffix(".hdr").write_text(_tidied(self.header.read_bytes()), "utf-8")
            link.symlink_to(self.path.absolute())
            with _opened(link, self.path, mode, driver="ENVI") as raster:
                yield raster

    def describe(self) -> Description:
        """Read the header, and refuse data that are shorter than it says.

        Returns:
            The cube's shape, packing, wavelengths and attributes.
        """
        with self._opened() as raster:
            tags = _lower(raster.tags(ns="ENVI"))
            described = _described(raster, tags, self.header)
        if tags.get("file_compression", "0") != "0":
            raise RelgainError(f"{self.path} is compressed. Unpack it, and mend its header.")
        values = int(np.prod(described.shape)) * described.packing.dtype.itemsize
        expected, size = int(tags.get("header_offset", 0)) + values, self.path.stat().st_size
        if size < expected:
            raise UnreadableFileError(
                self.path, f"it has {size} bytes, and its header says {expected}"
            )
        return described

    def read_rows(self, rows: slice) -> np.ndarray:
        """Read some lines as they are stored.

        Args:
            rows: The lines, with an explicit start and stop.

        Returns:
            The values (bands, rows, x), without scale and offset applied.
        """
        with self._opened() as raster:
            return raster.read(window=_window(rows, raster))

    @contextmanager
    def copied(self, folder: Path, marks: Mapping[str, str]) -> Iterator[WriteRows]:
        """Copy both files, and write into the copy. The header gains only the marks.

        Args:
            folder: An existing folder for the copy.
            marks: The attributes that record the correction.

        Yields:
            A function that writes packed values (bands, rows, x), given their slice of lines first.
        """
        copy = replace(self, path=folder / self.path.name, header=folder / self.header.name)
        shutil.copyfile(self.path, copy.path)
        header = self.header.read_bytes()
        end = next((one for one in (b"\r\n", b"\r") if one in header), b"\n")
        header += b"" if header.endswith((b"\r", b"\n")) else end
        for key, value in marks.items():
            if key not in self.describe().attrs or not self.describe().attrs[key]:
                line = f"{key.replace('_', ' ')} = {re.sub(r'[{}=]|[^ -~]', '_', value)}"
                header += line.encode() + end
        copy.header.write_bytes(header)

        def write_rows(rows: slice, stored: np.ndarray) -> None:
            with copy._opened("r+") as raster:
                raster.write(stored, window=_window(rows, raster))

        yield write_rows


def _beside(path: Path, names: list[str]) -> Path | None:
    """Find the first of some names in a file's folder, with its suffix in either case."""
    for name in map(Path, names):
        for suffix in (name.suffix, name.suffix.upper(), name.suffix.title()):
            with suppress(OSError):
                if (found := path.with_name(name.stem + suffix)).is_file():
                    return found
    return None


class GeoTiff(CubeFile):
    """A TIFF of more bands than a picture has."""

    title = "GeoTIFF"

    @classmethod
    def at(cls, path: Path) -> "GeoTiff | None":
        """Give the cube of a TIFF, unless that is a picture.

        Args:
            path: A local file.

        Returns:
            The cube's file, or None unless it is a TIFF of more than four bands.
        """
        if not starts_with(path, *_TIFF):
            return None
        with _opened(path, path) as raster:
            return cls(path) if raster.count > _MOST_COLOURS else None

    def describe(self) -> Description:
        """Read the tags.

        Returns:
            The cube's shape, packing, wavelengths and attributes.
        """
        with _opened(self.path, self.path) as raster:
            return _described(raster, _lower(raster.tags()), self.path)

    def read_rows(self, rows: slice) -> np.ndarray:
        """Read some lines as they are stored.

        Args:
            rows: The lines, with an explicit start and stop.

        Returns:
            The values (bands, rows, x), without scale and offset applied.
        """
        with _opened(self.path, self.path) as raster:
            return raster.read(window=_window(rows, raster))

    @contextmanager
    def copied(self, folder: Path, marks: Mapping[str, str]) -> Iterator[WriteRows]:
        """Make a file with the same layout, compression and tags.

        Args:
            folder: An existing folder for the copy.
            marks: The attributes that record the correction.

        Yields:
            A function that writes packed values (bands, rows, x), given their slice of lines first.
        """
        with _opened(self.path, self.path) as source:
            profile = source.profile | {"BIGTIFF": "IF_SAFER"}
            if predictor := source.tags(ns="IMAGE_STRUCTURE").get("PREDICTOR"):
                profile["predictor"] = int(predictor)
            if source.transform.is_identity:
                del profile["transform"]
            tags = [source.tags(band) for band in (0, *source.indexes)]
            kept = {
                key: getattr(source, key) for key in ("descriptions", "scales", "offsets", "units")
            }
            kept |= {"gcps": source.gcps} if source.gcps[0] else {}
            kept |= {"rpcs": source.rpcs} if source.rpcs else {}
        with _opened(folder / self.path.name, self.path, "w", **profile) as copy:
            for key, value in kept.items():
                setattr(copy, key, value)
            for band, own in enumerate(tags):
                copy.update_tags(band, **own)
            copy.update_tags(**marks)
            yield lambda rows, stored: copy.write(stored, window=_window(rows, copy))
