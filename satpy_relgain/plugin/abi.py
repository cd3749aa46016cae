"""The quality flags in ABI's files, which Satpy's reader does not load."""

from typing import Any

import xarray as xr

from satpy_relgain.plugin.files import FileRules

_FLAGS = "DQF"


class ABIRules(FileRules):
    """Satpy's own ways, and each channel's ``DQF``."""

    def flags(self, reader: Any, key: Any) -> xr.Variable | None:
        """Read the flags lazily, and join several files as the reader joins their channel.

        Args:
            reader: The Satpy reader.
            key: The channel's ``DataID``.

        Returns:
            The ``DQF`` (y, x), or None if the files lack it or the reader is not ``abi_l1b``.
        """
        if reader.name != "abi_l1b":
            return None
        handlers = reader.file_handlers.get(reader.all_ids[key]["file_type"], ())
        parts = [handler.nc[_FLAGS].variable for handler in handlers if _FLAGS in handler.nc]
        return xr.Variable.concat(parts, "y") if parts else None


RULES = ABIRules()
