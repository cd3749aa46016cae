"""The one parser of options, for every route."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import satpy

from satpy_relgain.errors import RelgainError, check_choice, closest, suggest

_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


@dataclass(frozen=True)
class Options:
    """The options of all routes. None leaves the choice to the sensor or to the data."""

    channels: tuple[str, ...] | None = None
    coefficients: Any = None
    detectors: Any = None
    max_age_days: float = 30.0
    method: str = "neighbours"
    mirror_sides: int | None = None
    offset: bool = False
    on_error: str = "raise"
    window: int | None = None


def parse_options(given: Mapping[str, Any]) -> Options:
    """Check a route's own options, and fill in the rest from the ``relgain`` section of Satpy's configuration."""
    for key in satpy.config.config:
        if key != "relgain" and closest(key, ["relgain"], cutoff=0.8):
            raise RelgainError(f"Satpy's configuration has a section {key!r}. Did you mean 'relgain'?")
    section = satpy.config.get("relgain", None) or {}
    if not isinstance(section, Mapping):
        raise RelgainError(f"The 'relgain' section of Satpy's configuration is {section!r}. Write it as key: value.")
    return Options(**_parse(section, " in the 'relgain' section of Satpy's configuration") | _parse(given, ""))


def split_options(given: Mapping[str, Any], *extra: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """Part this package's keys from those meant for Satpy, and refuse a key that is nearly one of the former."""
    known = [*_PARSERS, *extra]
    others = {key: value for key, value in given.items() if key not in known}
    for key in others:
        if closest(key, known, cutoff=0.7):
            raise RelgainError(f"The option {key!r} is not known. {suggest(key, known)}")
    return {key: value for key, value in given.items() if key in known}, others


def _parse(given: Mapping[str, Any], where: str) -> dict[str, Any]:
    for key in given:
        if key not in _PARSERS:
            raise RelgainError(f"The option {key!r}{where} is not known. {suggest(key, _PARSERS)}")
    return {key: None if value is None else _PARSERS[key](key, value) for key, value in given.items()
            if value is not None or getattr(Options, key) is None}  # fmt: skip


def _wrong(key: str, value: Any, expected: str) -> RelgainError:
    return RelgainError(f"{key}={value!r} is not valid. Give {expected}.")


def _channels(key: str, value: Any) -> tuple[str, ...]:
    names = value.replace(",", " ").split() if isinstance(value, str) else [value] if type(value) is int else value
    if not isinstance(names, list | tuple | set) or not all(isinstance(name, str | int) for name in names):
        raise _wrong(key, value, "a list of channel names, or 'all'")
    return tuple(str(name).strip() for name in names)


def _coefficients(key: str, value: Any) -> Any:
    if not (isinstance(value, str | os.PathLike) or hasattr(value, "save")):
        raise _wrong(key, value, "the path of a file or folder, or a pattern")
    return value


def _detectors(key: str, value: Any) -> Any:
    if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0:
        return value
    if isinstance(value, str) and value.strip().lower() == "x":
        return "x"
    return _whole(key, value, lambda number: number > 0, "the rows per scan, 'x', or a list of ids")


def _whole(key: str, value: Any, valid: Callable[[int], bool], expected: str) -> int:
    text = str(value).strip().removesuffix(".0")
    if not (text.isascii() and text.isdigit() and valid(int(text))):
        raise _wrong(key, value, expected)
    return int(text)


def _days(key: str, value: Any) -> float:
    try:
        days = float(value)
    except (TypeError, ValueError):
        days = np.nan
    if isinstance(value, bool) or not days >= 0:
        raise _wrong(key, value, "a number of days")
    return days


_PARSERS: dict[str, Callable[[str, Any], Any]] = {
    "channels": _channels,
    "coefficients": _coefficients,
    "detectors": _detectors,
    "max_age_days": _days,
    "method": lambda key, value: check_choice(key, value, ("neighbours", "published")),
    "mirror_sides": lambda key, value: _whole(key, value, lambda number: number in (1, 2), "1 or 2"),
    "offset": lambda key, value: _FLAGS[check_choice(key, str(value), _FLAGS)],
    "on_error": lambda key, value: check_choice(key, value, ("raise", "pass")),
    "window": lambda key, value: _whole(key, value, lambda number: number % 2 == 1, "an odd number of bands"),
}
