"""The table of options.

The parser, the command's flags, the defaults and the manual's table all come from it.

Nothing heavy is imported, so that ``--help`` is quick.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from satpy_relgain import values
from satpy_relgain.errors import RelgainError, suggest

METHODS = ("neighbours", "published")
_READING = ("check", "fit", "apply", "report")
_FITTING = ("fit", "apply")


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

    parse: values.Parser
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
        values.names,
        "the reader's channels to correct, or `all`",
        _READING,
        "NAME",
        unset="by sensor",
        repeated="channel",
    )
    coefficients: Any = _option(  # noqa: RUF009
        None,
        values.location,
        "a coefficient file, a folder of them, or a glob pattern",
        ("apply",),
        "PATH",
        unset="fit each scene",
        image=True,
        cube=True,
        applying=True,
    )
    detectors: Any = _option(  # noqa: RUF009
        None,
        values.layout,
        "the rows per scan, `x` for one detector a column, or ids; a swath map wins over it",
        _READING,
        "N|x",
        unset="from the reader, or else the data",
        image=True,
        cube=True,
    )
    mirror_sides: int | None = _option(
        None,
        values.whole(lambda number: number in (1, 2), "1 or 2"),
        "sides of the scan mirror, 1 or 2",
        _READING,
        "1|2",
        unset="by sensor",
        image=True,
    )
    method: str = _option(
        "neighbours",
        values.one_of(*METHODS),
        "`neighbours`, or `published` for the paper's equation as printed",
        _FITTING,
        "|".join(METHODS),
        image=True,
        cube=True,
    )
    offset: bool | None = _option(
        None,
        values.switch,
        "fit an offset per detector as well as a gain",
        _FITTING,
        unset="where the data bear offsets out",
        image=True,
    )
    transient: bool | None = _option(
        None,
        values.switch,
        "also remove the stripes that change from one scan line to the next",
        ("apply",),
        unset="on, but off with stored coefficients or `published`",
        image=True,
        applying=True,
    )
    window: int | None = _option(
        None,
        values.whole(lambda number: number % 2 == 1, "an odd number of bands"),
        "spectrometers: the most bands that a kernel may span",
        _FITTING,
        "BANDS",
        unset="from the data",
        cube=True,
    )
    max_age_days: float = _option(
        30.0,
        values.days,
        "warn of coefficients that are further than this from the scene",
        ("apply",),
        "DAYS",
        image=True,
        cube=True,
        applying=True,
    )
    on_error: str = _option(
        "raise",
        values.one_of("raise", "pass"),
        "`pass` hands on data that cannot be corrected, with a warning",
        ("apply",),
        "raise|pass",
    )

    @classmethod
    def of(cls, **given: Any) -> "Options":
        """Check the keywords of a function."""
        return cls(**parse(given))

    def arguments(self, *, cube: bool, applying: bool) -> dict[str, Any]:
        """Give the keywords for the function that fits, or also applies, on an image or a cube."""
        return {
            name: getattr(self, name)
            for name, option in TABLE.items()
            if (option.cube if cube else option.image) and (applying or not option.applying)
        }


TABLE: dict[str, Option] = {column.name: column.metadata["option"] for column in fields(Options)}
DEFAULTS = Options()


def parse(given: Mapping[str, Any], where: str = "") -> dict[str, Any]:
    """Check options and give their values, in the same way for YAML, flags and keywords."""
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
    """Word an option's default."""
    default = getattr(DEFAULTS, name)
    if default is None:
        return TABLE[name].unset
    return f"`{default:g}`" if isinstance(default, float) else f"`{str(default).lower()}`"


def manual_table() -> str:
    """Write the table for docs/configuration.md."""
    rows = [
        f"| `{name}` | {default_text(name)} | {option.meaning} |" for name, option in TABLE.items()
    ]
    return "\n".join(["| option | default | meaning |", "|---|---|---|", *rows])


if __name__ == "__main__":
    print(manual_table())
