"""The coefficient file: CF NetCDF-4, with one group for each channel and resolution."""

import datetime as dt
import io
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import h5py
import numpy as np
import xarray as xr

from satpy_relgain.coefficients.entry import Entry, gave_a_verdict, read_verdict
from satpy_relgain.coefficients.kinds import GainEntry, SrfEntry
from satpy_relgain.coefficients.netcdf import read_attrs, read_group, write_attrs, write_group
from satpy_relgain.coefficients.origin import Origin
from satpy_relgain.core.atomic import write_atomically
from satpy_relgain.errors import RelgainError, check_numbers

FORMAT_VERSION = 3
_VERSION = "relgain_format_version"
_KINDS: dict[str, type[Entry]] = {entry.kind: entry for entry in (GainEntry, SrfEntry)}


class DamagedCoefficientsError(RelgainError):
    """A coefficient file that cannot be read, perhaps because it is still being copied."""


def files_in(folder: Path) -> list[Path]:
    """List the files of a folder that may hold coefficients.

    Args:
        folder: The folder. Its subfolders are not searched.

    Returns:
        Its ``.nc`` files, sorted. Hidden ones are left out, as they may be half written.
    """
    return sorted(
        file
        for file in folder.iterdir()
        if file.suffix.lower() == ".nc" and not file.name.startswith(".")
    )


def write_entries(path: Path, entries: tuple[Entry, ...]) -> None:
    """Write a coefficient file atomically.

    Args:
        path: The file to create or replace.
        entries: The entries. Each becomes a group, named after its channel and resolution.
    """
    groups: dict[str, xr.Dataset] = {}
    for entry in entries:
        origin = entry.origin
        name = re.sub(r"\W", "_", origin.channel or "image", flags=re.ASCII)
        name += f"_{origin.resolution:.0f}m" if origin.resolution else ""
        while name in groups:
            name += "_"
        groups[name] = entry.to_dataset()
    content = io.BytesIO()
    with h5py.File(content, "w", track_order=True) as file:
        write_attrs(file, _global_attrs(list(groups.values())))
        for name, dataset in groups.items():
            write_group(file.create_group(name, track_order=True), dataset)
    write_atomically(path, content.getbuffer())


def _global_attrs(groups: list[xr.Dataset]) -> dict[str, Any]:
    attrs: dict[str, Any] = {
        "Conventions": "CF-1.8",
        "title": "Relative detector responses, measured on Earth scenes",
        "source": "satpy-relgain",
        "references": "Dussarrat and Deschamps, Relative Spectral Response Function Retrieval "
        "of Hyperspectral Instruments in Atmospheric Spectrometry",
        "history": f"{dt.datetime.now(dt.UTC):%Y-%m-%dT%H:%M:%SZ} written by satpy-relgain",
        _VERSION: np.int32(FORMAT_VERSION),
    }
    for name, choose in (
        ("platform", min),
        ("time_coverage_start", min),
        ("time_coverage_end", max),
    ):
        values = [group.attrs[name] for group in groups if name in group.attrs]
        attrs |= {name: choose(values)} if values else {}
    return attrs


class Heading(NamedTuple):
    """An entry's kind and origin, and whether its fit was conclusive: enough to select it."""

    kind: str
    origin: Origin
    usable: bool


def read_origins(path: Path) -> list[Heading]:
    """Read the heading of each entry, without its arrays.

    Args:
        path: A coefficient file.

    Returns:
        One heading for each group, or none for a readable HDF5 file of another product.

    Raises:
        DamagedCoefficientsError: If the file is truncated or of another format.
    """
    with _opened(path) as stream, h5py.File(stream) as file:
        return [_heading(read_attrs(group)) for group in _groups(file, path)]


def _heading(attrs: dict[str, Any]) -> Heading:
    usable = gave_a_verdict(read_verdict(attrs)["reason"])
    return Heading(attrs["kind"], Origin.from_attrs(attrs), usable)


def read_entries(
    path: Path, wanted: Callable[[Origin], bool] = lambda _: True
) -> tuple[Entry, ...]:
    """Read entries with their sums and solutions.

    Args:
        path: A coefficient file.
        wanted: Tells from an entry's origin, without its sources, whether to read it.

    Returns:
        The wanted entries, in the file's order.

    Raises:
        DamagedCoefficientsError: If the file is truncated or of another format.
        RelgainError: If it cannot be opened, holds no coefficients, or has a newer version.
    """
    with _opened(path) as stream, h5py.File(stream) as file:
        if _VERSION not in file.attrs:
            raise RelgainError(
                f"{path} is not a coefficient file. Make one with 'satpy-relgain fit'."
            )
        groups = [one for one in _groups(file, path) if wanted(Origin.from_attrs(read_attrs(one)))]
        for group in groups:
            check_numbers(
                sum(variable.size for variable in group.values()),
                f"Group {group.name} of {path}",
                "The file is damaged, or was not written by this package.",
            )
        datasets = map(read_group, groups)
        return tuple(_KINDS[dataset.attrs["kind"]].from_dataset(dataset) for dataset in datasets)


def _groups(file: h5py.File, path: Path) -> list[h5py.Group]:
    if _VERSION not in file.attrs:
        return []
    version = int(file.attrs[_VERSION].item())
    if version > FORMAT_VERSION:
        raise RelgainError(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} that this "
            "release reads. Upgrade satpy-relgain."
        )
    return [group for group in file.values() if isinstance(group, h5py.Group)]


@contextmanager
def _opened(path: Path) -> Iterator[BinaryIO]:
    """Open the file, and turn errors while it is read into a ``RelgainError`` that names it."""
    try:
        with path.open("rb") as stream:
            yield stream
    except RelgainError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise RelgainError(
            f"Cannot open the coefficient file {path}: {error.strerror}. "
            "Check the path, or make the file with 'satpy-relgain fit'."
        ) from error
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise DamagedCoefficientsError(
            f"The coefficient file {path} is truncated, damaged or of another format ({error}). "
            "Copy it again, or fit again."
        ) from error
