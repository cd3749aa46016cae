"""Which scenes a fit has counted, so that a long one can stop and go on."""

from collections.abc import Collection
from dataclasses import replace

from satpy_relgain.api.coefficients import Coefficients
from satpy_relgain.coefficients.origin import Origin
from satpy_relgain.errors import RelgainError


def origins(fitted: Coefficients) -> list[Origin]:
    """List what each channel was fitted on."""
    return [entry.origin for entry in fitted._entries]


def sources(fitted: Coefficients) -> set[str]:
    """Name the scenes that any channel counts."""
    return {source for origin in origins(fitted) for source in origin.sources}


def counted_as(fitted: Coefficients, source: str) -> Coefficients:
    """Note in each channel that it counts the scene ``source``."""
    entries = (
        replace(entry, origin=replace(entry.origin, sources=(source,))) for entry in fitted._entries
    )
    return Coefficients(tuple(entries))


def without(fitted: Coefficients, channels: Collection[tuple[str, float]]) -> Coefficients:
    """Leave some channels out, each given by its name and resolution."""
    return Coefficients(tuple(e for e in fitted._entries if e.origin.key not in channels))


def check_usable(fitted: Coefficients) -> None:
    """Refuse a fit in which no channel gave a verdict."""
    if not any(entry.usable for entry in fitted._entries):
        entry = fitted._entries[0]
        raise RelgainError(
            f"Nothing was written, because {entry.origin} cannot be fitted: "
            f"{entry.solution.reason}. Give more data, or other data."
        )
