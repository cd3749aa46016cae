"""A state's record: one JSON line for each scene and channel, with what was done to it."""

import datetime as dt
import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from satpy_relgain.coefficients.origin import Origin
from satpy_relgain.core.atomic import write_atomically
from satpy_relgain.errors import RelgainError, warn
from satpy_relgain.pipeline.state import SceneFit, changing, channel_words, file_stem

SUFFIX = ".jsonl"
_MOST_BYTES = 2**21  # of a channel's record: about a month of FCI. The older half goes beyond it.


@dataclass(frozen=True)
class Line:
    """What was done to one channel of one scene. docs/operations.md describes the keys.

    Detectors are given by their numbers; on swaths, by their rows from the centre line.
    """

    time: str | None
    computed: str
    platform: str
    channel: str
    resolution: float
    units: str = ""
    removed: float = 0.0
    kinds: dict[str, float] = field(default_factory=dict)
    gains_from: str = "none"
    earlier_scenes: int = 0
    not_fitted: str | None = None
    held_back: list[str] = field(default_factory=list)
    failed: str | None = None
    dead: list[float] = field(default_factory=list)
    noisy: list[float] = field(default_factory=list)
    changed: list[dict[str, Any]] = field(default_factory=list)

    @classmethod
    def of(cls, scene: Origin, **findings: Any) -> "Line":
        """Make the record's line for a scene that is being computed.

        Args:
            scene: The scene's metadata and detector layout.
            findings: Values for the fields from ``units`` on.

        Returns:
            The line, with the present time in UTC as ``computed``.
        """
        now = dt.datetime.now(dt.UTC).replace(tzinfo=None).isoformat(timespec="seconds")
        start = scene.start_time.isoformat() if scene.start_time else None
        return cls(start, now, scene.platform, scene.channel, scene.resolution, **findings)

    @property
    def when(self) -> dt.datetime:
        """The scene's start, or else the time at which it was computed."""
        return dt.datetime.fromisoformat(self.time or self.computed)

    @property
    def alarms(self) -> list[str]:
        """What an operator should look into, in words."""
        failed = [f"failed: {self.failed}"] if self.failed else []
        held_back = [f"held back: {words}" for words in self.held_back]
        return [*failed, *held_back, *(change["words"] for change in self.changed)]


def append(folder: str | Path, scene: Origin, **findings: Any) -> None:
    """Record a scene, unless its latest line says the same about whether it failed.

    Args:
        folder: The state.
        scene: The scene's description.
        findings: Keys of ``Line``.
    """
    line, stem = Line.of(scene, **findings), file_stem(*channel_words(scene))
    path = Path(folder) / f"{stem}{SUFFIX}"
    with changing(Path(folder), stem, f"The record of {scene}, in {path.name},"):
        earlier = path.read_bytes() if path.exists() else b""
        if _has(earlier, line):
            return
        new = json.dumps(asdict(line)).encode() + b"\n"
        if len(earlier) > _MOST_BYTES:
            earlier = earlier[len(earlier) // 2 :].partition(b"\n")[2]
        elif earlier.endswith(b"\n"):
            with path.open("ab") as stream:
                stream.write(new)
            return
        whole_lines = earlier[: earlier.rfind(b"\n") + 1]  # a kill or a full disk may have cut one
        write_atomically(path, whole_lines + new)


def _has(record: bytes, line: Line) -> bool:
    start = record.rfind(json.dumps({"time": line.time})[:-1].encode())
    earlier = _parsed(record[start:].partition(b"\n")[0]) if line.time and start >= 0 else None
    return earlier is not None and bool(earlier.failed) == bool(line.failed)


def _parsed(text: bytes) -> Line | None:
    """Read a line, or give None if it is damaged. Keys of later releases are ignored."""
    try:
        given = json.loads(text)
        line = Line(**{key.name: given[key.name] for key in fields(Line) if key.name in given})
        _ = line.when, line.alarms, float(line.removed)
    except (ValueError, TypeError, KeyError):
        return None
    return line


def note_failure(folder: str | Path, scene: Origin, error: str) -> None:
    """Record that a scene could not be corrected.

    Args:
        folder: The state folder.
        scene: The scene's metadata and detector layout.
        error: The error message.
    """
    append(folder, scene, failed=error)


def records(folder: Path) -> Iterator[list[Line]]:
    """Read the records of a state, and skip damaged lines with a warning.

    Args:
        folder: The state folder.

    Yields:
        One channel's lines: the last one written for each scene, oldest scene first.
    """
    paths = sorted(folder.glob(f"*{SUFFIX}"))
    if not paths:
        raise RelgainError(
            f"{folder} holds no record of any scene. Give the folder that a chain has as its "
            "state, once a scene has been computed."
        )
    for path in paths:
        parsed = [_parsed(text) for text in path.read_bytes().splitlines() if text.strip()]
        if None in parsed:
            warn(f"{parsed.count(None)} damaged line(s) of {path} are passed over.")
        lines = {line.time or place: line for place, line in enumerate(parsed) if line}
        if lines:
            yield sorted(lines.values(), key=lambda line: line.when)


def fit_findings(scene_fit: SceneFit) -> dict[str, Any]:
    """Give the keys of a record's line that say where the coefficients came from.

    Args:
        scene_fit: The scene's own fit, with its prior and update if it had any.

    Returns:
        Values for the ``Line`` fields ``gains_from`` and ``not_fitted``, and for ``earlier_scenes``
        if a prior was updated.
    """
    scene, prior, update = scene_fit
    not_fitted = None if scene.usable else str(scene.solution.reason)
    if not (prior and update):
        return {"gains_from": "scene" if scene.usable else "none", "not_fitted": not_fitted}
    return {
        "gains_from": "state" if update.posterior is prior.entry else "state and scene",
        "earlier_scenes": prior.entry.origin.scenes,
        "not_fitted": not_fitted,
    }
