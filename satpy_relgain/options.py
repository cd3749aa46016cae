"""The table of options, and the parsers of their values as people type them.

The parser, the command's flags, the defaults and the manual's table all come from it.

Nothing heavy is imported, so that ``--help`` is quick.
"""

import array
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from satpy_relgain import errors
from satpy_relgain.errors import RelgainError, check_choice, suggest

Parser = Callable[[str, Any], Any]
_ON, _OFF = ("true", "yes", "on", "1"), ("false", "no", "off", "0")

METHODS = ("neighbours", "published")
_READING = ("check", "fit", "apply", "report")
_FITTING = ("fit", "apply")


def _wrong(key: str, value: Any, expected: str) -> RelgainError:
    return RelgainError(f"{errors.option(key, value)} is not valid. Give {expected}.")


def _one_of(*choices: str) -> Parser:
    """Make a parser of one word among ``choices``."""
    return lambda key, value: check_choice(key, value, choices)


def _whole(valid: Callable[[int], bool], expected: str) -> Parser:
    """Make a parser of the whole numbers that are ``valid``."""

    def parse(key: str, value: Any) -> int:
        text = str(value).strip().removesuffix(".0")
        if not (text.isascii() and text.isdigit() and valid(int(text))):
            raise _wrong(key, value, expected)
        return int(text)

    return parse


def _switch(key: str, value: Any) -> bool:
    """Read true or false."""
    return check_choice(key, str(value), _ON + _OFF) in _ON


def _names(key: str, value: Any) -> tuple[str, ...]:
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


def _location(key: str, value: Any) -> Any:
    """Accept fitted coefficients, or where to find them."""
    if not (isinstance(value, str | os.PathLike) or hasattr(value, "save")):
        raise _wrong(key, value, "the path of a file or folder, or a pattern")
    return value


def _folder(key: str, value: Any) -> str:
    """Read the path of a folder."""
    if not (isinstance(value, str | os.PathLike) and os.fspath(value).strip()):
        raise _wrong(key, value, "the path of a folder")
    return os.path.abspath(os.path.expanduser(value))


def _layout(key: str, value: Any) -> Any:
    """Read a period, "x" or ids."""
    if isinstance(value, list | tuple | range | array.array) or getattr(value, "ndim", 0) > 0:
        return value
    if isinstance(value, str) and value.strip().lower() == "x":
        return "x"
    return _whole(lambda number: number > 0, "the rows per scan, 'x', or a list of ids")(key, value)


def _days(key: str, value: Any) -> float:
    """Read a length of time."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if isinstance(value, bool) or not number >= 0:
        raise _wrong(key, value, "a number of days")
    return number


@dataclass(frozen=True)
class Option:
    """One row of the table.

    Attributes:
        parse: Checks a value, given the option's name and the value.
        meaning: For the manual and for ``--help``.
        commands: The sub-commands that have a flag for it.
        metavar: How ``--help`` names its value. A switch has none.
        unset: What a default of None stands for.
        repeated: The flag's name, if it takes one item of a list at a time.
        image: Whether ``destripe`` takes it.
        cube: Whether ``harmonize`` takes it.
        applying: Whether it plays no part in a fit.
    """

    parse: Parser
    meaning: str
    commands: tuple[str, ...]
    metavar: str = ""
    unset: str = ""
    repeated: str = ""
    image: bool = False
    cube: bool = False
    applying: bool = False


def _option(default: Any, *described: Any, **more: Any) -> Any:
    return field(default=default, metadata={"option": Option(*described, **more)})


@dataclass(frozen=True)
class Options:
    """The options of all routes. None leaves the choice to the sensor or to the data."""

    channels: tuple[str, ...] | None = _option(
        None,
        _names,
        "the channels that the reader corrects, or `all`",
        _READING,
        "NAME",
        unset="by sensor",
        repeated="channel",
    )
    coefficients: Any = _option(  # noqa: RUF009
        None,
        _location,
        "stored gains or matrices: a coefficient file, a folder of them, or a glob pattern",
        ("check", "apply"),
        "PATH",
        unset="fit each scene",
        image=True,
        cube=True,
        applying=True,
    )
    state: str | None = _option(
        None,
        _folder,
        "a folder that accumulates the fits of successive scenes, and records each correction",
        ("apply",),
        "FOLDER",
        unset="none",
        image=True,
        cube=True,
        applying=True,
    )
    detectors: Any = _option(  # noqa: RUF009
        None,
        _layout,
        "the rows per scan, or `x` if each column is a detector; in Python also each row's or "
        "pixel's detector number. It is ignored for FCI",
        _READING,
        "N|x",
        unset="from the reader, or else estimated from the data",
        image=True,
        cube=True,
    )
    mirror_sides: int | None = _option(
        None,
        _whole(lambda number: number in (1, 2), "1 or 2"),
        "the sides of the scan mirror that are fitted separately, 1 or 2",
        _READING,
        "1|2",
        unset="by sensor",
        image=True,
    )
    method: str = _option(
        "neighbours",
        _one_of(*METHODS),
        "`neighbours` compares adjacent pixels; `published` uses Dussarrat and Deschamps's "
        "equations as printed, and needs days of data",
        _FITTING,
        "|".join(METHODS),
        image=True,
        cube=True,
    )
    offset: bool | None = _option(
        None,
        _switch,
        "fit an offset per detector as well as a gain",
        _FITTING,
        unset="only if the fit finds significant offsets",
        image=True,
    )
    transient: bool | None = _option(
        None,
        _switch,
        "also remove line stripes, banding and telegraph noise, which change from scan to scan",
        ("apply",),
        unset="on, except with `published` or with `coefficients` alone",
        image=True,
        applying=True,
    )
    window: int | None = _option(
        None,
        _whole(lambda number: number % 2 == 1, "an odd number of bands"),
        "spectrometers: the most adjacent bands (odd) that are combined to correct one",
        _FITTING,
        "BANDS",
        unset="chosen from the data",
        cube=True,
    )
    max_age_days: float = _option(
        30.0,
        _days,
        "warn if the coefficients were fitted more than this many days from the scene",
        ("apply", "check"),
        "DAYS",
        image=True,
        cube=True,
        applying=True,
    )
    on_error: str = _option(
        "raise",
        _one_of("raise", "pass"),
        "`raise` an error if data cannot be corrected, or `pass` them on with a warning",
        ("apply",),
        "raise|pass",
    )

    @classmethod
    def of(cls, **given: Any) -> "Options":
        """Check the keywords of a function.

        Args:
            given: Values by option name.

        Returns:
            The parsed options, with defaults for the rest. Satpy's configuration is not read.
        """
        return cls(**parse(given))

    def arguments(self, *, cube: bool, applying: bool) -> dict[str, Any]:
        """Give the keywords for the function that fits, or also applies, on an image or a cube.

        Args:
            cube: Whether the data are a spectral cube rather than an image.
            applying: Whether to include the options that play no part in a fit.

        Returns:
            The values by option name.
        """
        return {
            name: getattr(self, name)
            for name, option in TABLE.items()
            if (option.cube if cube else option.image) and (applying or not option.applying)
        }


TABLE: dict[str, Option] = {column.name: column.metadata["option"] for column in fields(Options)}
DEFAULTS = Options()


def parse(given: Mapping[str, Any], where: str = "") -> dict[str, Any]:
    """Check options and give their values, in the same way for YAML, flags and keywords.

    Args:
        given: Values by option name. An unknown name is refused.
        where: Words that follow an unknown name in the error, to say where it was found.

    Returns:
        The parsed values by name. None is dropped unless it is the option's default.
    """
    parsed = {}
    for key, value in given.items():
        if key not in TABLE:
            raise RelgainError(f"The option {key!r}{where} is not known. {suggest(key, TABLE)}")
        if value is not None:
            parsed[key] = TABLE[key].parse(key, value)
        elif getattr(DEFAULTS, key) is None:
            parsed[key] = None
    return parsed


def default_text(name: str) -> str:
    """Word an option's default.

    Args:
        name: The option's name in ``Options``.

    Returns:
        The default in Markdown backticks, or the words for what None stands for.
    """
    default = getattr(DEFAULTS, name)
    if default is None:
        return TABLE[name].unset
    return f"`{default:g}`" if isinstance(default, float) else f"`{str(default).lower()}`"


def manual_table() -> str:
    """Write the table for docs/configuration.md.

    Returns:
        A Markdown table of each option's name, default and meaning.
    """
    rows = [
        f"| `{name}` | {default_text(name)} | {option.meaning} |" for name, option in TABLE.items()
    ]
    return "\n".join(["| option | default | meaning |", "|---|---|---|", *rows])


if __name__ == "__main__":
    print(manual_table())
