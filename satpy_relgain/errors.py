"""The package's exceptions, and helpers that word its messages."""

import difflib
import logging
import warnings
from collections.abc import Iterable

LOG = logging.getLogger("satpy_relgain")


class RelgainError(ValueError):
    """Data, options or coefficients that cannot be used. The message names the cause and the cure.

    It is neither a ``KeyError`` nor an ``OSError``, because Satpy hides those while it builds a
    reader.
    """


class UnreadableFileError(RelgainError):
    """An input file that is missing, empty, truncated or damaged."""

    def __init__(self, filename: object, cause: object) -> None:
        super().__init__(filename, str(cause))
        self.filename = filename

    def __str__(self) -> str:
        return (
            f"Cannot read {self.filename}: it is missing, empty, truncated or damaged "
            f"({self.args[1]}). Fetch it again, or leave it out."
        )


class HeldBackWarning(UserWarning):
    """A correction would have added stripes, and was not applied."""


def closest(word: object, choices: Iterable[str], cutoff: float = 0.6) -> str | None:
    """Find the choice that ``word`` is probably a misspelling of."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    matches = difflib.get_close_matches(str(word).lower(), by_lower_case, n=1, cutoff=cutoff)
    return by_lower_case[matches[0]] if matches else None


def suggest(word: object, choices: Iterable[str]) -> str:
    """Word the cure for a ``word`` that is not among ``choices``."""
    choices = sorted(choices)
    match = closest(word, choices)
    listed = ", ".join(choices[:30]) + (", ..." if len(choices) > 30 else "")
    return (f"Did you mean {match!r}? " if match else "") + f"Choose from: {listed}."


def check_choice(name: str, value: object, choices: Iterable[str]) -> str:
    """Return ``value`` in lower case if it is one of ``choices``, else raise."""
    word = value.strip().lower() if isinstance(value, str) else None
    if word is None or word not in choices:
        raise RelgainError(f"{name}={value!r} is not known. {suggest(value, choices)}")
    return word


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn both the operator, who reads the log, and the programmer, who can filter warnings."""
    LOG.warning(message)
    warnings.warn(message, category, stacklevel=2)
