"""Tell a reader's datasets apart by their whole ``DataID``, and name them after it."""

import re
from collections.abc import Iterable
from typing import Any

from satpy.dataset import DataQuery

# The keys in which two datasets of the same pixels differ, or that follow from the name.
_SAME_PIXELS = "calibration", "modifiers", "wavelength"
# Satpy has two names for one reflectance, of which each version may lack one.
_REFLECTANCES = ["reflectance", "unnormalized_reflectance"]
_TRIED: dict[str | None, list[Any]] = {
    None: ["*"],
    "reflectance": _REFLECTANCES,
    "unnormalized_reflectance": _REFLECTANCES[::-1],
}


def identity(key: Any) -> dict[str, Any]:
    """Give the keys of a ``DataID`` that say which pixels it has: name, resolution, view, ...

    Args:
        key: The ``DataID``.

    Returns:
        Its items, without calibration, modifiers, wavelength and frequencies.
    """
    of_pixels = {name: value for name, value in key.items() if name not in _SAME_PIXELS}
    return {name: value for name, value in of_pixels.items() if not name.startswith("frequency")}


def one_of_each(keys: Iterable[Any], calibration: str | None) -> list[Any]:
    """Keep one dataset of each identity: in that ``calibration``, or else as Satpy prefers it.

    Args:
        keys: The ``DataID`` of each dataset.
        calibration: A calibration's name, or None for Satpy's preference. Either name for
            reflectance falls back on the other.

    Returns:
        The chosen keys, by name and resolution. A dataset without that calibration is dropped.
    """
    alike: dict[str, list[Any]] = {}
    for key in sorted(keys, key=lambda key: (key["name"], key.get("resolution") or 0, key)):
        alike.setdefault(repr(identity(key)), []).append(key)
    chosen: list[Any] = []
    for own in alike.values():
        queries = [
            DataQuery(**identity(own[0]), calibration=one)
            for one in _TRIED.get(calibration, [calibration])
        ]
        matches = (query.sort_dataids(query.filter_dataids(own))[0] for query in queries)
        chosen += next((found[:1] for found in matches if len(found)), [])
    return chosen


def qualifiers(key: Any, others: Iterable[Any], *, with_resolution: bool) -> list[str]:
    """Word how a dataset differs from the one that Satpy would load for its name alone.

    Args:
        key: Its ``DataID``.
        others: Those to choose from.
        with_resolution: Whether other resolutions count. If not, it is compared within its own.

    Returns:
        Words such as "oblique" or "2000m"; none for Satpy's own choice.
    """
    rivals = [other for other in (key, *others) if other["name"] == key["name"]]
    if not with_resolution:
        rivals = [other for other in rivals if other.get("resolution") == key.get("resolution")]
    usual = identity(DataQuery(name=key["name"]).sort_dataids(rivals)[0][0])
    differing = {name: value for name, value in identity(key).items() if value != usual.get(name)}
    words = [
        f"{value:g}m" if name == "resolution" else str(getattr(value, "name", value))
        for name, value in differing.items()
    ]
    return [re.sub(r"\W", "_", word) for word in words]
