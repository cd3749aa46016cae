"""Gather a route's options from its own keys and from Satpy's configuration."""

from collections.abc import Mapping
from typing import Any

import satpy

from satpy_relgain.errors import RelgainError, closest, suggest
from satpy_relgain.options import TABLE, Options, parse

ALIKE = 0.7  # likeness from which a key counts as a misspelt option
_SECTION_ALIKE = 0.8  # the same for the section; stricter, as Satpy's own keys lie beside it


def parse_options(given: Mapping[str, Any]) -> Options:
    """Check a route's options, and fill in the rest from Satpy's ``relgain`` configuration.

    Args:
        given: Values by option name, which win over the configuration.

    Returns:
        The options, with defaults for those that neither sets.
    """
    for key in satpy.config.config:
        if key != "relgain" and closest(key, ["relgain"], cutoff=_SECTION_ALIKE):
            raise RelgainError(
                f"Satpy's configuration has a section {key!r}. Did you mean 'relgain'?"
            )
    section = satpy.config.get("relgain", None) or {}
    if not isinstance(section, Mapping):
        raise RelgainError(
            f"The 'relgain' section of Satpy's configuration is {section!r}. Write it as key: "
            "value."
        )
    configured = parse(section, " in the 'relgain' section of Satpy's configuration")
    return Options(**configured | parse(given))


def split_options(given: Mapping[str, Any], *extra: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """Part this package's keys from Satpy's, and refuse a key that is nearly one of ours.

    Args:
        given: Keywords meant for this package or for Satpy.
        extra: Further keys that count as this package's.

    Returns:
        This package's keywords, and the others. No value is checked.
    """
    known = [*TABLE, *extra]
    others = {key: value for key, value in given.items() if key not in known}
    endings = tuple(f"_{name}" for name in known)  # Satpy's merge_channels is no misspelling
    for key in others:
        if closest(key, known, cutoff=ALIKE) and not key.endswith(endings):
            raise RelgainError(f"The option {key!r} is not known. {suggest(key, known)}")
    return {key: value for key, value in given.items() if key in known}, others
