"""What a file of spectra offers, whatever its format: a lazy cube, and a corrected copy."""

import contextlib
import datetime as dt
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.base import tokenize

from satpy_relgain.core.numerics import BLOCK
from satpy_relgain.core.radiometry import NANOMETRES, float_type, unit_name
from satpy_relgain.errors import RelgainError
from satpy_relgain.geometry.grid import ON_A_MAP
from satpy_relgain.pipeline.marks import MARKS
from satpy_relgain.plugin.cubes import NAME

DATASET = "cube"
_LONGEST_IN_MICROMETRES = 100  # without a unit, smaller wavelengths are in µm and larger in nm
WriteRows = Callable[[slice, np.ndarray], None]


@dataclass(frozen=True)
class Packing:
    """How values are stored: ``value = stored * scale + offset``, by band or for all alike.

    Attributes:
        dtype: The stored type.
        scale: As above.
        offset: As above.
        fills: The stored values that stand for no data.
        valid: The lowest and highest stored value that may be written.
    """

    dtype: np.dtype
    scale: Any = 1.0
    offset: Any = 0.0
    fills: tuple[float, ...] = ()
    valid: tuple[float, float] = (-np.inf, np.inf)

    def _by_band(self) -> tuple[np.ndarray, np.ndarray]:
        scale, offset = (np.reshape(part, (-1, 1, 1)) for part in (self.scale, self.offset))
        return scale, offset

    def _is_fill(self, stored: np.ndarray) -> np.ndarray:
        fills = np.array(self.fills, self.dtype if self.dtype.kind == "f" else float)
        return np.logical_or.reduce([stored == fill for fill in fills] or [stored != stored])

    def unpacked(self, stored: np.ndarray) -> np.ndarray:
        """Turn a stored block (band, y, x) into floats, with NaN for no data."""
        values = stored.astype(float_type(self.dtype))
        scale, offset = self._by_band()
        if np.any(scale != 1) or offset.any():
            values *= scale
            values += offset
        np.copyto(values, np.nan, where=self._is_fill(stored))
        return values

    def packed(self, values: np.ndarray, stored: np.ndarray) -> np.ndarray:
        """Store the corrected ``values`` of a ``stored`` block.

        Integers are rounded, and stop at the ends of their range. A value that has not changed,
        or that would come to mean no data, keeps its bytes.
        """
        scale, offset = self._by_band()
        new, (low, high) = values, self.valid
        if np.any(scale != 1) or offset.any():
            new = (values - offset.astype(values.dtype)) / scale.astype(values.dtype)
        if self.dtype.kind in "iu":
            limits = np.iinfo(self.dtype)
            largest = limits.max if limits.bits < 64 else np.nextafter(float(limits.max), 0)
            new, low, high = np.rint(new), max(low, limits.min), min(high, largest)
        is_outside = (stored < low) | (stored > high)
        new = np.clip(new, low, high)
        is_kept = np.isnan(new) | (values == self.unpacked(stored)) | self._is_fill(new)
        result = stored.copy(order="K")
        np.copyto(result, new, casting="unsafe", where=~(is_kept | is_outside))
        return result


@dataclass(frozen=True)
class Description:
    """What a file says of its cube.

    Attributes:
        shape: Its bands, lines and columns.
        packing: How its values are stored.
        rows_together: The lines that are best read at a time.
        wavelength: That of each band, if known.
        fwhm: The full width of each band at half maximum, if known.
        wavelength_units: The unit of both.
        good_bands: The bad-band list, in which zero marks a bad band, if there is one.
        on_a_map: Whether its pixels were resampled to a map.
        attrs: Further attributes for the dataset, and any of ``MARKS``.
    """

    shape: tuple[int, int, int]
    packing: Packing
    rows_together: int = 1
    wavelength: np.ndarray | None = None
    fwhm: np.ndarray | None = None
    wavelength_units: str = ""
    good_bands: np.ndarray | None = None
    on_a_map: bool = False
    attrs: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class CubeFile(ABC):
    """A cube's ``path``. A format is a subclass, listed in ``reader.FORMATS``.

    No file stays open, so the lazy cube can go to a cluster. ``title`` names the format.
    """

    title: ClassVar[str]
    path: Path

    @classmethod
    @abstractmethod
    def at(cls, path: Path) -> "CubeFile | None":
        """Give the cube that a file belongs to, or None if it is not of this format.

        Args:
            path: A local file.

        Returns:
            The cube's file, or None.
        """

    @property
    def files(self) -> tuple[Path, ...]:
        """All its files."""
        return (self.path,)

    @abstractmethod
    def describe(self) -> Description:
        """Read the metadata, or refuse the file by its name.

        Returns:
            The cube's shape, packing, wavelengths and attributes.
        """

    @abstractmethod
    def read_rows(self, rows: slice) -> np.ndarray:
        """Read some lines as they are stored, by (band, y, x)."""

    @abstractmethod
    def copied(self, folder: Path, marks: Mapping[str, str]) -> contextlib.AbstractContextManager:
        """Make files of the same names and form in a folder, with the ``marks`` as metadata.

        The context gives a ``WriteRows``, which stores some lines (band, y, x).
        """

    def load(self) -> xr.DataArray:
        """Give the lazy cube (bands, y, x), with NaN for no data.

        Returns:
            Floats with the file's scale and offset applied, chunked along y only. Where known,
            "wavelength", "fwhm" (in nm if the unit converts) and "bbl" are coordinates.
        """
        described = self.describe()
        (bands, lines, columns), packing = described.shape, described.packing
        if packing.dtype.kind not in "iuf":
            raise RelgainError(
                f"{self.path} holds values of the type {packing.dtype}. Give radiance or "
                "reflectance as real numbers."
            )
        together = described.rows_together
        rows = together * max(BLOCK // max(bands * columns * together, 1), 1)
        versions = [(path, path.stat().st_size, path.stat().st_mtime_ns) for path in self.files]
        name = f"{NAME}-{tokenize(versions)}"
        tops = range(0, lines, rows)
        graph = {
            (name, 0, place, 0): (_read_block, self, packing, slice(top, min(top + rows, lines)))
            for place, top in enumerate(tops)
        }
        chunks = (bands,), tuple(min(rows, lines - top) for top in tops), (columns,)
        data = da.Array(graph, name, chunks, float_type(packing.dtype))
        attrs = {"name": DATASET, "file_name": self.path.name, "sensor": NAME}
        attrs |= {ON_A_MAP: str(self.path)} if described.on_a_map else {}
        attrs |= {key: value for key, value in described.attrs.items() if value}
        return xr.DataArray(data, self._coordinates(described), ("bands", "y", "x"), attrs=attrs)

    def _coordinates(self, described: Description) -> dict[str, Any]:
        lists = {"wavelength": described.wavelength, "fwhm": described.fwhm}
        lists |= {"bbl": described.good_bands}
        for name, values in lists.items():
            if values is not None and len(values) != described.shape[0]:
                raise RelgainError(
                    f"{self.files[-1]} lists {len(values)} values of {name} for "
                    f"{described.shape[0]} bands. Give it one for each."
                )
        units, factor = described.wavelength_units, 1.0
        if unit_name(units) in NANOMETRES:
            units, factor = "nm", NANOMETRES[unit_name(units)]
        elif unit_name(units) in ("", "unknown") and described.wavelength is not None:
            is_micrometres = described.wavelength.max() < _LONGEST_IN_MICROMETRES
            units, factor = "nm", NANOMETRES["um" if is_micrometres else "nm"]
        return {
            name: ("bands", values)
            if name == "bbl"
            else ("bands", factor * values, {"units": units})
            for name, values in lists.items()
            if values is not None
        }

    def write(self, cube: xr.DataArray, folder: Path) -> None:
        """Write the corrected ``cube`` (bands, y, x) into a folder, in this file's own form.

        Args:
            cube: The values, backed by dask and in the units that ``load`` gives.
            folder: An existing folder. The files keep their names.
        """
        marks = {name: str(cube.attrs[name]) for name in MARKS if name in cube.attrs}
        with self.copied(folder, marks) as write_rows:
            da.store(cube.data, _Target(self, self.describe().packing, write_rows), lock=False)


def _read_block(file: CubeFile, packing: Packing, rows: slice) -> np.ndarray:
    return packing.unpacked(file.read_rows(rows))


class _Target:
    """Packs the blocks that dask stores, and writes one at a time."""

    def __init__(self, file: CubeFile, packing: Packing, write_rows: WriteRows) -> None:
        self._file, self._packing, self._write_rows = file, packing, write_rows
        self._lock = threading.Lock()

    def __dask_tokenize__(self) -> int:
        return id(self)

    def __setitem__(self, index: tuple[slice, ...], values: np.ndarray) -> None:
        packed = self._packing.packed(values, self._file.read_rows(index[1]))
        with self._lock:
            self._write_rows(index[1], packed)


def as_time(text: Any) -> dt.datetime | None:
    """Read a time in UTC, or give None if there is none.

    Args:
        text: A time that pandas can parse, perhaps in ENVI's braces.

    Returns:
        A naive datetime in UTC, or None.
    """
    time = pd.to_datetime(str(text).strip("{} "), errors="coerce", utc=True)
    return None if pd.isna(time) else time.tz_localize(None).to_pydatetime()


def starts_with(path: Path, *signatures: bytes) -> bool:
    """Tell whether a file can be read, and begins with one of some byte strings.

    Args:
        path: A local file.
        signatures: The magic numbers to accept.

    Returns:
        True if one matches; False otherwise, or if the file is unreadable.
    """
    with contextlib.suppress(OSError), path.open("rb") as stream:
        return stream.read(max(map(len, signatures))).startswith(signatures)
    return False
