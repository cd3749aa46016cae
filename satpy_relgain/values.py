"""Read the values of options as people type them, in YAML or as flags."""

import array
import math
import os
from collections.abc import Callable
from typing import Any

from satpy_relgain.errors import RelgainError, check_choice

Parser = Callable[[str, Any], Any]
_ON, _OFF = ("true", "yes", "on", "1"), ("false", "no", "off", "0")


def _wrong(key: str, value: Any, expected: str) -> RelgainError:
    return RelgainError(f"{key}={value!r} is not valid. Give {expected}.")


def one_of(*choices: str) -> Parser:
    """Make a parser of one word among ``choices``."""
    return lambda key, value: check_choice(key, value, choices)


def whole(valid: Callable[[int], bool], expected: str) -> Parser:
    """Make a parser of the whole numbers that are ``valid``."""

    def parse(key: str, value: Any) -> int:
        text = str(value).strip().removesuffix(".0")
        if not (text.isascii() and text.isdigit() and valid(int(text))):
            raise _wrong(key, value, expected)
        return int(text)

    return parse


def switch(key: str, value: Any) -> bool:
    """Read true or false."""
    return check_choice(key, str(value), _ON + _OFF) in _ON


def names(key: str, value: Any) -> tuple[str, ...]:
    """Read a list of channel names."""
    if isinstance(value, str):
        value = value.replace(",", " ").split()
    elif type(value) is int:
        value = [value]
    is_list = isinstance(value, list | tuple | set)
    if not (is_list and all(isinstance(name, str | int) for name in value)):
        raise _wrong(key, value, "a list of channel names, or 'all'")
    parts = (part.strip() for name in value for part in str(name).split(","))
    return tuple(filter(None, parts))


def location(key: str, value: Any) -> Any:
    """Accept fitted coefficients, or where to find them."""
    if not (isinstance(value, str | os.PathLike) or hasattr(value, "save")):
        raise _wrong(key, value, "the path of a file or folder, or a pattern")
    return value


def layout(key: str, value: Any) -> Any:
    """Read a period, "x" or ids."""
    if isinstance(value, list | tuple | range | array.array) or getattr(value, "ndim", 0) > 0:
        return value
    if isinstance(value, str) and value.strip().lower() == "x":
        return "x"
    return whole(lambda number: number > 0, "the rows per scan, 'x', or a list of ids")(key, value)


def days(key: str, value: Any) -> float:
    """Read a length of time."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if isinstance(value, bool) or not number >= 0:
        raise _wrong(key, value, "a number of days")
    return number
