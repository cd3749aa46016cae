"""How a sensor's files are selected, grouped and opened. Most sensors need nothing but what Satpy does."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from satpy_relgain.sensors import sensor_of


class FileRules:
    """Satpy's own ways. A sensor's record may name a module whose ``RULES`` replace them."""

    def adapt(self, config: dict[str, Any]) -> None:
        """Change a reader's own copy of its configuration."""

    def is_extra(self, filename: Any) -> bool:
        """Tell whether a file belongs to the product, although it is never read."""
        return False

    def group_name(self, info: dict[str, Any]) -> str | None:
        """Name a file's scene from the fields of its name, or leave that to its start time."""
        return None

    def screen(self, reader: Any, filenames: list[Any]) -> list[Any]:
        """Choose the files that make one scene."""
        return filenames

    def fit_keywords(self, reader: Any) -> dict[str, Any]:
        """Give the keywords with which data are best loaded for a fit."""
        return {}


def rules_for(reader_info: Mapping[str, Any]) -> FileRules:
    """Find the rules for the sensor of a reader."""
    module = sensor_of({"sensor": reader_info.get("sensors")}).files
    return import_module(module).RULES if module else FileRules()
