"""Pick the stored coefficients that belong to a scene, and refuse those that do not."""

import glob
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple, Protocol, runtime_checkable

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
from satpy_relgain.errors import RelgainError, listed, option, warn

_GIVEN = "the given coefficients"


class NoCoefficientsError(RelgainError):
    """The coefficients are readable, but none fits the platform, channel and resolution."""


@runtime_checkable
class InMemory(Protocol):
    """Fitted or loaded coefficients."""

    @property
    def _entries(self) -> tuple[Entry, ...]: ...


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
        """Make an error that says why this entry cannot be used, and names its file.

        Args:
            cause: What does not match, as a clause without a full stop.
            cure: What the user can do, as a sentence.

        Returns:
            The error, for the caller to raise.
        """
        return RelgainError(f"Cannot use {self.source} for {self.entry.origin}: {cause}. {cure}")


class _Candidate(NamedTuple):
    source: str
    kind: str
    origin: Origin
    usable: bool
    entry: Entry | None = None

    def __str__(self) -> str:
        return f"{self.kind} of {self.origin} ({self.origin.platform or 'any platform'})"


def select(
    coefficients: InMemory | str | os.PathLike[str], scene: Origin, kind: str, max_age_days: float
) -> Selected:
    """Find the entry for the scene's channel, resolution and platform that is nearest in time.

    An inconclusive fit never wins over a conclusive one. Ties go to the fit with more scenes.

    Args:
        coefficients: Entries in memory, a file, a folder of ``.nc`` files or a glob pattern.
        scene: The data to correct.
        kind: "gains" or "matrices".
        max_age_days: The days between fit and scene beyond which a warning is given.

    Returns:
        The entry, and where it came from.

    Raises:
        NoCoefficientsError: If no entry matches.
        RelgainError: If nothing can be read, or the scene's attributes leave the choice open.
    """
    candidates, where = _candidates(coefficients)
    candidates = _matching(candidates, scene, kind, where)

    def rank(candidate: _Candidate) -> tuple[bool, float, int]:
        return not candidate.usable, candidate.origin.days_from(scene), -candidate.origin.scenes

    ranked = sorted(reversed(candidates), key=rank)
    best, entry = _first_readable(ranked)
    days = best.origin.days_from(scene)
    if days > max_age_days:
        warn(
            f"The coefficients for {scene} in {best.source} were fitted "
            f"{days:.0f} days from this scene "
            f"({option('max_age_days', round(max_age_days))}). Detectors drift, and a yaw flip "
            "reverses their order: fit again."
        )
    return Selected(entry, best.source)


def _matching(
    candidates: list[_Candidate], scene: Origin, kind: str, where: str
) -> list[_Candidate]:
    """Keep the candidates that could serve the scene, or name the first thing that none has."""
    needs: list[tuple[str, Callable[[_Candidate], bool]]] = [
        (f"platform {scene.platform}", lambda c: c.origin.same_platform(scene)),
        (kind, lambda c: c.kind == kind),
        (scene.channel, lambda c: c.origin.same_channel(scene)),
        (f"resolution {scene.resolution:g} m", lambda c: c.origin.same_resolution(scene)),
    ]
    for wanted, has_it in needs:
        if not any(map(has_it, candidates)):
            held = listed(sorted(set(map(str, candidates))), "; ")
            raise NoCoefficientsError(
                f"Found nothing for {wanted} in {where}, only: {held or 'no coefficients'}. "
                f"Fit {scene} of this platform with 'satpy-relgain fit', or point "
                f"{option('coefficients')} at another file."
            )
        candidates = list(filter(has_it, candidates))
    candidates = [c for c in candidates if c.origin.channel == scene.channel] or candidates
    distinct = {(c.origin.key, c.origin.platform.lower()) for c in candidates}
    if len(distinct) > 1:
        raise RelgainError(
            f"Several entries in {where} could serve {scene}. "
            "Set the image's 'name', 'resolution' and 'platform_name' attributes."
        )
    return candidates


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


def _candidates(coefficients: InMemory | str | os.PathLike[str]) -> tuple[list[_Candidate], str]:
    if isinstance(coefficients, InMemory):
        given = [_Candidate(_GIVEN, e.kind, e.origin, e.usable, e) for e in coefficients._entries]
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
    """List the files that a path, folder or pattern stands for.

    Args:
        location: A file, a folder of ``.nc`` files or a glob pattern. ``~`` is expanded.

    Returns:
        The files, sorted.

    Raises:
        RelgainError: If ``location`` is not a path, or names no file.
    """
    if not isinstance(location, str | os.PathLike) or not os.fspath(location):
        raise RelgainError(
            f"coefficients={location!r} is neither fitted coefficients nor a file, folder or "
            "pattern."
        )
    path = Path(location).expanduser()
    if path.is_dir():
        files = files_in(path)
    elif path.exists():
        files = [path]
    else:
        files = [Path(match) for match in glob.glob(str(path), recursive=True)]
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
        return tuple(read_origins(file))  # which raises an error that names the file
    return _remembered_origins(file, (status.st_ino, status.st_size, status.st_mtime_ns))


@lru_cache(maxsize=2048)
def _remembered_origins(file: Path, _version: tuple[int, int, int]) -> tuple[Heading, ...]:
    """Cache a file's headings, so that not every channel of every cycle opens all files.

    ``_version`` is only part of the cache's key, so that a changed file is read again.
    """
    return tuple(read_origins(file))
