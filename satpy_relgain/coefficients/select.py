"""Pick the stored coefficients that belong to a scene, and refuse those that do not."""

import glob
import os
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from dask.base import tokenize

from satpy_relgain.coefficients.entry import Entry
from satpy_relgain.coefficients.file import (
    DamagedCoefficientsError,
    Heading,
    files_in,
    read_entries,
    read_origins,
)
from satpy_relgain.coefficients.origin import Origin
from satpy_relgain.errors import RelgainError, warn

_GIVEN = "the given coefficients"


class Given(NamedTuple):
    """Entries that are in memory."""

    entries: tuple[Entry, ...]


@dataclass(frozen=True)
class Selected:
    """An entry, and the file that it came from."""

    entry: Any
    source: str

    @property
    def detail(self) -> str:
        """The method, and where the coefficients come from."""
        return f"{self.entry.method}, from {self.source}"

    def __dask_tokenize__(self) -> Any:
        """Name the entry by what is applied of it. Its sums may be large, and play no part."""
        return tokenize(self.source, self.entry.origin, self.entry.solution)

    def refuse(
        self, cause: str, cure: str = "Use coefficients that were fitted on this kind of data."
    ) -> RelgainError:
        """Make an error that names the file."""
        return RelgainError(f"Cannot use {self.source} for {self.entry.origin}: {cause}. {cure}")


class _Candidate(NamedTuple):
    source: str
    kind: str
    origin: Origin
    usable: bool
    entry: Entry | None = None


def select(
    coefficients: Given | str | os.PathLike[str], scene: Origin, kind: str, max_age_days: float
) -> Selected:
    """Find the entry for the scene's channel, resolution and platform that is nearest in time.

    ``coefficients`` are entries, a file, a folder of ``.nc`` files or a glob pattern.
    """
    candidates, where = _candidates(coefficients)
    for fits, wanted in (
        (lambda c: c.origin.same_platform(scene), f"platform {scene.platform}"),
        (lambda c: c.kind == kind, kind),
        (
            lambda c: not (c.origin.channel and scene.channel) or c.origin.channel == scene.channel,
            scene.channel,
        ),
        (lambda c: c.origin.same_resolution(scene), f"resolution {scene.resolution:g} m"),
    ):
        if not any(map(fits, candidates)):
            held = sorted(
                {
                    f"{c.kind} of {c.origin} ({c.origin.platform or 'any platform'})"
                    for c in candidates
                }
            )
            raise RelgainError(
                f"Found nothing for {wanted} in {where}, only: "
                f"{'; '.join(held[:20]) or 'no coefficients'}. Fit {scene} of this platform with "
                "'satpy-relgain fit', or point 'coefficients' at another file."
            )
        candidates = list(filter(fits, candidates))
    candidates = [c for c in candidates if c.origin.channel == scene.channel] or candidates
    if (
        len(
            {(c.origin.channel, c.origin.resolution, c.origin.platform.lower()) for c in candidates}
        )
        > 1
    ):
        raise RelgainError(
            f"Several entries in {where} could serve {scene}. "
            "Set the image's 'name', 'resolution' and 'platform_name' attributes."
        )
    ranked = sorted(
        reversed(candidates),
        key=lambda c: (not c.usable, c.origin.days_from(scene), -c.origin.scenes),
    )
    best, entry = _first_readable(ranked)
    if best.origin.days_from(scene) > max_age_days:
        warn(
            f"The coefficients for {scene} in {best.source} were fitted "
            f"{best.origin.days_from(scene):.0f} days from this scene "
            f"(max_age_days={max_age_days:g}). Detectors drift, and a yaw flip reverses their "
            "order: fit again."
        )
    return Selected(entry, best.source)


def _first_readable(ranked: list[_Candidate]) -> tuple[_Candidate, Entry]:
    for candidate in ranked[:-1]:
        try:
            return candidate, candidate.entry or _read_entry(candidate)
        except DamagedCoefficientsError as error:
            warn(f"A coefficient file is passed over. {error}")
    return ranked[-1], ranked[-1].entry or _read_entry(ranked[-1])


def _read_entry(candidate: _Candidate) -> Entry:
    entries = read_entries(Path(candidate.source), lambda other: other.key == candidate.origin.key)
    if not entries:
        raise RelgainError(f"{candidate.source} was replaced while it was read. Try again.")
    return entries[0]


def _candidates(coefficients: Given | str | os.PathLike[str]) -> tuple[list[_Candidate], str]:
    if isinstance(coefficients, Given):
        given = [_Candidate(_GIVEN, e.kind, e.origin, e.usable, e) for e in coefficients.entries]
        return given, _GIVEN
    candidates, damaged = [], []
    for file in list_files(coefficients):
        try:
            candidates += [_Candidate(str(file), *heading) for heading in _origins(file)]
        except DamagedCoefficientsError as error:
            damaged.append(error)
    if damaged and not candidates:
        raise damaged[0]
    for problem in damaged:
        warn(f"A coefficient file is passed over. {problem}")
    return candidates, os.fspath(coefficients)


def list_files(location: Any) -> list[Path]:
    """List the files that a path, folder or pattern stands for."""
    if not isinstance(location, str | os.PathLike) or not os.fspath(location):
        raise RelgainError(
            f"coefficients={location!r} is neither fitted coefficients nor a file, folder or "
            "pattern."
        )
    path = Path(location).expanduser()
    if path.is_dir():
        files = files_in(path)
    else:
        files = (
            [path]
            if path.exists()
            else [Path(match) for match in glob.glob(str(path), recursive=True)]
        )
    if not files:
        raise RelgainError(
            f"Found no coefficient file at {path}. Check the path, or make one with "
            "'satpy-relgain fit'."
        )
    return sorted(files)


def _origins(file: Path) -> tuple[Heading, ...]:
    try:
        status = file.stat()
    except OSError:
        return tuple(read_origins(file))  # which words the error
    return _remembered_origins(file, (status.st_ino, status.st_size, status.st_mtime_ns))


@lru_cache(maxsize=2048)
def _remembered_origins(file: Path, _version: tuple[int, int, int]) -> tuple[Heading, ...]:
    """Spare each channel of each cycle from opening a year of daily files.

    A changed file is read again.
    """
    return tuple(read_origins(file))
