"""The package's exceptions, helpers that word its messages, and the sizes that it refuses."""

import difflib
import logging
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

LOG = logging.getLogger("satpy_relgain")
# Packages that Satpy's readers and writers import under another name.
_PACKAGES = {
    "geotiepoints": "python-geotiepoints",
    "PIL": "pillow",
    "skimage": "scikit-image",
    "osgeo": "gdal",
    "cf_units": "cf-units",
}

_SPELLINGS: list[Callable[[str, object], str]] = []
_MOST_LISTED = 20  # names in a message, which then fits a few lines
MAX_DETECTORS = 50_000  # more than a wide pushbroom has
MAX_BANDS = 20_000  # more than IASI's 8461
MAX_NUMBERS = 2**28  # in one set of sums or coefficients: 2 GiB of float64


class RelgainError(ValueError):
    """Data, options or coefficients that cannot be used. The message names the cause and the cure.

    It is neither a ``KeyError`` nor an ``OSError``, because Satpy hides those while it builds a
    reader.
    """


class StepError(RelgainError):
    """The failure of a resampler or a writer. As those read the files, damage may be its cause."""


class UnreadableFileError(RelgainError):
    """An input file that is missing, empty, truncated or damaged.

    Args:
        filename: Its path or file object.
        cause: The error of the library that tried to read it, or a few words.
    """

    def __init__(self, filename: object, cause: object) -> None:
        super().__init__(filename, str(cause))
        self.filename = filename

    def __str__(self) -> str:
        return (
            f"Cannot read {self.filename}: it is missing, empty, truncated or damaged "
            f"({self.args[1]}). Fetch it again, or leave it out."
        )


class ChangedFileError(UnreadableFileError):
    """An input file that was replaced between loading and computing."""

    def __str__(self) -> str:
        return (
            f"{self.filename} has changed since it was loaded ({self.args[1]}). Make the Scene "
            "again, and compute or persist it before its files are replaced."
        )


class HeldBackWarning(UserWarning):
    """A correction would have added stripes, and was not applied."""


@contextmanager
def silenced() -> Iterator[None]:
    """Keep trial fits out of the log, and out of the warnings.

    Yields:
        Nothing.
    """
    level = LOG.level
    LOG.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        LOG.setLevel(level)


@contextmanager
def as_step_error(failure: str, cure: str) -> Iterator[None]:
    """Turn any unexpected error of a resampler or a writer into a ``StepError``.

    Args:
        failure: What could not be done, as a clause without a full stop.
        cure: What the user can do, as a sentence.

    Yields:
        Nothing. ``RelgainError`` and ``MemoryError`` pass through unchanged.
    """
    try:
        yield
    except (RelgainError, MemoryError):
        raise
    except Exception as error:
        raise StepError(f"{failure} ({error!r}). {cure}") from error


@contextmanager
def spelling_options(spell: Callable[[str, object], str]) -> Iterator[None]:
    """Have messages name the options in another way than Python does, such as by their flags.

    Args:
        spell: Words an option, given its name and its value, or ``...`` for no value.

    Yields:
        Nothing. The spelling holds for all threads until the context ends.
    """
    _SPELLINGS.append(spell)
    try:
        yield
    finally:
        _SPELLINGS.pop()


def option(name: str, value: object = ...) -> str:
    """Word an option for a message, perhaps with a value, as the user would type it.

    Args:
        name: The option's name in ``Options``.
        value: Its value, or ``...`` to give the name alone.

    Returns:
        A Python keyword, or the spelling that ``spelling_options`` has set.

    Examples:
        >>> option("method", "published"), option("state")
        ("method='published'", "'state'")
    """
    if _SPELLINGS:
        return _SPELLINGS[-1](name, value)
    return repr(name) if value is ... else f"{name}={value!r}"


def closest(word: object, choices: Iterable[str], cutoff: float = 0.6) -> str | None:
    """Find the choice that ``word`` is probably a misspelling of.

    Args:
        word: What was typed. Case is ignored.
        choices: The valid words.
        cutoff: The least ``difflib`` similarity that counts, from 0 to 1.

    Returns:
        The most similar choice, or None if none reaches the cutoff.
    """
    by_lower_case = {choice.lower(): choice for choice in choices}
    matches = difflib.get_close_matches(str(word).lower(), by_lower_case, n=1, cutoff=cutoff)
    return by_lower_case[matches[0]] if matches else None


def listed(names: Iterable[object], mark: str = ", ") -> str:
    """Join names for a message, and only count those of a long list's end.

    Args:
        names: The items.
        mark: The separator.

    Returns:
        The first 20 items, followed by "and N more" if there are others.
    """
    names = list(names)
    more = len(names) - _MOST_LISTED
    return mark.join(map(str, names[:_MOST_LISTED])) + (f" and {more} more" if more > 0 else "")


def suggest(word: object, choices: Iterable[str]) -> str:
    """Word the cure for a ``word`` that is not among ``choices``.

    Args:
        word: What was typed.
        choices: The valid words.

    Returns:
        Sentences that name the closest choice, if one is close, and list the choices.
    """
    choices = sorted(choices)
    if not choices:
        return "There are none to choose from."
    match = closest(word, choices)
    return (f"Did you mean {match!r}? " if match else "") + f"Choose from: {listed(choices)}."


def check_choice(name: str, value: object, choices: Iterable[str]) -> str:
    """Return ``value`` in lower case if it is one of ``choices``, else raise.

    Args:
        name: The option's name, for the error.
        value: What was given.
        choices: The valid words, in lower case.

    Returns:
        The word, without surrounding white space.
    """
    word = value.strip().lower() if isinstance(value, str) else None
    if word is None or word not in choices:
        raise RelgainError(f"{option(name, value)} is not known. {suggest(value, choices)}")
    return word


def explained(error: Exception) -> str:
    """Word any error for the user.

    Args:
        error: The exception.

    Returns:
        The message of a ``RelgainError`` or ``OSError``; else the package to install, or the
        error's ``repr`` with a hint at ``--verbose``.
    """
    if isinstance(error, RelgainError | OSError):
        return str(error)
    return missing_package(error) or f"{error!r}. Run with --verbose to see where."


def missing_package(error: BaseException) -> str | None:
    """Say what to install, if a package is the cause of an error.

    Args:
        error: The exception, whose chain of causes is searched too.

    Returns:
        The advice, or None if no module is missing.

    Examples:
        >>> missing_package(ModuleNotFoundError(name="pyhdf.error"))
        'The package pyhdf is missing. Install it: pip install pyhdf'
    """
    cause: BaseException | None = error
    while cause is not None and not (isinstance(cause, ModuleNotFoundError) and cause.name):
        cause = cause.__cause__ or cause.__context__
    if cause is None:
        return None
    module = str(cause.name).partition(".")[0]
    package = _PACKAGES.get(module, module)
    return f"The package {package} is missing. Install it: pip install {package}"


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn both the operator, who reads the log, and the programmer, who can filter warnings.

    Args:
        message: The text, which is both logged and issued as a warning.
        category: The warning's class.
    """
    LOG.warning(message)
    warnings.warn(message, category, stacklevel=2)


def check_detectors(count: int) -> None:
    """Refuse more detectors than any instrument has.

    Args:
        count: The number of detectors, which may be up to ``MAX_DETECTORS``.
    """
    if count > MAX_DETECTORS:
        raise RelgainError(
            f"{count} detectors are over the limit of {MAX_DETECTORS}. Check {option('detectors')}."
        )


def check_bands(count: int) -> None:
    """Refuse more bands than any instrument has.

    Args:
        count: The number of bands, which may be up to ``MAX_BANDS``.
    """
    if count > MAX_BANDS:
        raise RelgainError(
            f"{count} bands are over the limit of {MAX_BANDS}. Check that bands are the first "
            "axis, or split the spectrum."
        )


def check_numbers(count: int, what: str, cure: str) -> None:
    """Refuse sums or coefficients that would fill the memory.

    Args:
        count: The number of array elements, which may be up to ``MAX_NUMBERS``.
        what: What would hold them, as the subject of the message.
        cure: The sentence that tells the user what to do.
    """
    if count > MAX_NUMBERS:
        raise RelgainError(
            f"{what} would hold {count:,} numbers, over the limit of {MAX_NUMBERS:,}. {cure}"
        )
