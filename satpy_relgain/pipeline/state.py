"""The state: a folder that accumulates the fits of successive scenes.

    NAME_TIME.nc            a scene's own fit; older ones are thinned out
    current/NAME.nc         all scenes so far, which is the next scene's prior
    current/.NAME.candidate a scene that contradicted those, until another one confirms it
    NAME.jsonl              the record

A fault of the folder never stops a correction: it draws a warning, and the scene goes on with what
could be read.
"""

import contextlib
import datetime as dt
import errno
import hashlib
import os
import re
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from dask.base import tokenize
from filelock import FileLock

from satpy_relgain.coefficients.file import DamagedCoefficientsError, read_entries, write_entries
from satpy_relgain.coefficients.origin import Origin
from satpy_relgain.coefficients.select import Selected
from satpy_relgain.core.atomic import PARTIAL_FILES, write_cure
from satpy_relgain.errors import RelgainError, option, warn
from satpy_relgain.pipeline.trend import Series
from satpy_relgain.pipeline.update import Update, first_agreeing, is_counted, is_late

CURRENT = "current"
_MOST_FITS = 64  # of a channel; about the latest twenty are all kept
_MOST_BYTES = 2**28  # of those fits, which for a pushbroom are large
_LONGEST_WAIT = 60.0  # seconds for another process, which needs under one
_ABANDONED = 3600.0  # seconds after which a half-written file has no writer any more
_TIME = "%Y%m%dT%H%M%S.%f"
_NO_ROOM = errno.ENOSPC, errno.EDQUOT


def check_state(folder: str) -> None:
    """Make the folder of a state, or refuse a path that cannot be one.

    Args:
        folder: The path. Missing parents are made too, and a full disk is not an error here.
    """
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        if error.errno not in _NO_ROOM:  # which passes, and draws a warning with each scene
            cause = "it is a file" if os.path.isfile(folder) else error.strerror
            raise RelgainError(
                f"Cannot keep a state in {folder}: {cause}. Give {option('state')} a folder of "
                "its own."
            ) from error


def file_stem(*parts: str) -> str:
    """Join words into a file's name. Other words give another name, even where case is ignored.

    Args:
        parts: The words. Empty ones are left out of the readable part.

    Returns:
        Up to 100 letters, digits, hyphens and underscores, and then four hex digits of a hash.
    """
    joined = "_".join(filter(None, parts))
    safe = re.sub(r"[^A-Za-z0-9_-]", "-", joined)[:100]
    return f"{safe}-{hashlib.sha256(repr(parts).encode()).hexdigest()[:4]}".lstrip("-")


def channel_words(scene: Origin) -> tuple[str, ...]:
    """Give the words that tell one channel of a state from the others.

    Args:
        scene: The scene's metadata and detector layout.

    Returns:
        The platform, the channel or else "image", and the resolution as in "1000m" or else "".
    """
    resolution = f"{scene.resolution:g}m" if scene.resolution else ""
    return scene.platform, scene.channel or "image", resolution


@contextlib.contextmanager
def changing(folder: Path, stem: str, what: str) -> Iterator[None]:
    """Hold a channel's files against other processes, and turn any fault into a warning.

    Args:
        folder: The state.
        stem: How the names of the channel's files start.
        what: What is lost if the change fails, as the subject of a sentence.

    Yields:
        Nothing. The file lock is held inside the ``with`` block.
    """
    try:
        with FileLock(folder / f".{stem}.lock", timeout=_LONGEST_WAIT):
            yield
    except (OSError, RelgainError) as error:
        cure = "" if isinstance(error, RelgainError | TimeoutError) else f". {write_cure(error)}"
        warn(f"{what} is not added to the state {folder}. {error}{cure}")


class SceneFit(NamedTuple):
    """What a scene has to add to a state.

    Attributes:
        scene: Its own entry, numbered as the prior that it agrees with.
        prior: That prior, or None if there is none.
        update: That prior's update.
    """

    scene: Any
    prior: Selected | None = None
    update: Update | None = None


@dataclass(frozen=True)
class State:
    """One channel's files in a state, as they were when its scene was loaded.

    Attributes:
        folder: The state.
        stem: How the names of these files start.
        priors: The current coefficients and then the candidate, as far as there are any.
        version: What identifies the files that those were read from; None if one was unreadable.
    """

    folder: Path
    stem: str
    priors: tuple[Selected, ...] = ()
    version: tuple[Any, ...] | None = None

    @classmethod
    def open(cls, folder: str, scene: Origin, *variant: str) -> "State":
        """Read what a state knows of a scene's channel.

        Args:
            folder: The state.
            scene: The scene's description.
            variant: Further words for what cannot be added up with other fits of the channel.

        Returns:
            The channel's state. It has no priors if the channel is new or its files are unreadable.
        """
        layout = scene.layout
        layout_word = layout.kind + (str(layout.period) if layout.period else "")
        return cls(Path(folder), file_stem(*channel_words(scene), layout_word, *variant))._read()

    @property
    def _paths(self) -> tuple[Path, Path]:
        """The files of the current coefficients and of the candidate."""
        folder = self.folder / CURRENT
        return folder / f"{self.stem}.nc", folder / f".{self.stem}.candidate"

    def _version(self) -> tuple[Any, ...]:
        found = [path.stat() for path in self._paths if path.exists()]
        return tuple((one.st_ino, one.st_size, one.st_mtime_ns) for one in found)

    def _read(self) -> "State":
        try:
            version, priors = self._version(), []
            for path in filter(Path.exists, self._paths):
                priors += [Selected(entry, str(path)) for entry in self._entries(path)]
            return replace(self, priors=tuple(priors), version=version)
        except (OSError, RelgainError) as error:
            warn(f"The state {self.folder} is not used for this scene. {error}")
            return replace(self, priors=(), version=None)

    def _entries(self, path: Path) -> tuple[Any, ...]:
        """Read a prior. Damaged current coefficients are made again from the scenes' fits."""
        try:
            return read_entries(path)
        except DamagedCoefficientsError as error:
            warn(f"A file of the state is passed over. {error}")
        if path != self._paths[0]:
            return ()
        current = Series.of(readable_entries(list(self._fits()))).current
        return (current,) if current else ()

    def _fits(self) -> dict[Path, dt.datetime]:
        """List the scenes' own fits with their times, oldest first."""
        fits = {}
        for path in sorted(self.folder.glob(f"{self.stem}_*.nc")):
            with contextlib.suppress(ValueError):  # someone else's file
                fits[path] = dt.datetime.strptime(path.stem[len(self.stem) + 1 :], _TIME)
        return fits

    def add(self, scene_fit: SceneFit) -> None:
        """Write a scene's fit to the state, unless it is there already or is unusable.

        Args:
            scene_fit: The fit and its update of the prior. If another scene was added since the
                state was read, the update is made again.
        """
        if self.version is None or not scene_fit.scene.usable:
            return
        with changing(self.folder, self.stem, str(scene_fit.scene.origin)):
            if self._version() == self.version:
                self._write(scene_fit)
                return
            fresh = self._read()  # another scene has been added since this one was loaded
            place, scene, update = first_agreeing(
                [one.entry for one in fresh.priors], scene_fit.scene
            )
            if fresh.version is not None:
                fresh._write(SceneFit(scene, fresh.priors[place] if update else None, update))

    def _write(self, scene_fit: SceneFit) -> None:
        scene, _, update = scene_fit
        if any(is_counted(scene.origin, one.entry.origin) for one in self.priors):
            return
        current, candidate = self._paths
        start = scene.origin.start_time or dt.datetime.now(dt.UTC)
        write_entries(self.folder / f"{self.stem}_{start:{_TIME}}.nc", (scene,))
        if update or not self.priors:
            write_entries(current, (update.kept if update else scene,))
            if not is_late(
                scene.origin, self.priors[-1].entry.origin if self.priors else scene.origin
            ):
                candidate.unlink(missing_ok=True)
        elif not is_late(scene.origin, self.priors[0].entry.origin):
            write_entries(candidate, (scene,))
        self._tidy()

    def _tidy(self) -> None:
        """Set damaged fits aside, thin out the older ones, and remove what a kill has left."""
        fits = self._fits()
        for path in list(fits):
            try:
                with path.open("rb") as stream:
                    h5py.File(stream).close()
            except OSError as error:
                aside = path.replace(self.folder / f".{self.stem}.damaged")
                warn(f"{path} is truncated or damaged ({error}), and is moved to {aside}.")
                del fits[path]
        size = max((path.stat().st_size for path in fits), default=1)
        for path in _surplus(fits, int(np.clip(_MOST_BYTES // size, 2, _MOST_FITS))):
            path.unlink()
        for folder in (self.folder, self.folder / CURRENT):
            for path in folder.glob(PARTIAL_FILES):
                with contextlib.suppress(FileNotFoundError):  # another channel's, and now complete
                    if time.time() - path.stat().st_mtime > _ABANDONED:
                        path.unlink()


def _surplus(fits: dict[Path, dt.datetime], most: int) -> Iterator[Path]:
    """Choose the fits to delete, so that the gaps between the others grow with their age."""
    paths = list(fits)
    while len(paths) > most:
        age = np.array([(fits[paths[-1]] - fits[path]).total_seconds() for path in paths])
        relative_gap = (age[:-2] - age[2:]) / age[1:-1]
        yield paths.pop(1 + int(np.argmin(relative_gap)))


def readable_entries(paths: list[Path]) -> list[Any]:
    """Read the entries of some files, and warn of those that cannot be read.

    Args:
        paths: Coefficient files.

    Returns:
        The entries of all readable files, in the order of the files.
    """
    entries: list[Any] = []
    for path in paths:
        try:
            entries += read_entries(path)
        except RelgainError as error:
            warn(f"A file of the state is passed over. {error}")
    return entries


def named(scene: Origin, sums: Any) -> Origin:
    """Give a scene the name by which a state counts it: its start, or else a hash of its sums.

    Args:
        scene: The scene's metadata and detector layout.
        sums: The scene's sums, which are hashed if it has no start time.

    Returns:
        A copy of ``scene`` with that name as its only source.
    """
    name = scene.start_time.isoformat() if scene.start_time else f"undated {tokenize(sums)}"
    return replace(scene, sources=(name,))
