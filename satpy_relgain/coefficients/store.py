"""The result of a fit: coefficients for any number of channels of one platform."""

import os
from dataclasses import dataclass
from pathlib import Path

import xarray as xr

from satpy_relgain.coefficients.entry import Entry
from satpy_relgain.coefficients.file import read_entries, write_entries
from satpy_relgain.errors import RelgainError


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Fitted gains or spectral matrices, with the sums behind them. The object never changes.

    Get one from ``fit_gains``, ``fit_srf`` or ``load_coefficients``.
    """

    _entries: tuple[Entry, ...] = ()

    def __repr__(self) -> str:
        listed = "; ".join(f"{e.kind} of {e.origin} from {e.origin.scenes} scene(s)" for e in self._entries)
        return f"<Coefficients: {listed or 'none'}>"

    @property
    def channels(self) -> list[tuple[str, float]]:
        """The name and resolution of each channel; empty or zero where the data had none."""
        return [(entry.origin.channel, entry.origin.resolution) for entry in self._entries]

    def to_dataset(self, channel: str | None = None, resolution: float | None = None) -> xr.Dataset:
        """Give one channel's coefficients, uncertainty, checks and sums, as they stand in a file."""
        found = [
            entry
            for entry in self._entries
            if channel in (None, entry.origin.channel) and resolution in (None, entry.origin.resolution)
        ]
        if len(found) != 1:
            raise RelgainError(f"{len(found)} entries match. Pass a channel and a resolution from {self.channels}.")
        return found[0].to_dataset()

    def merge(self, *others: "Coefficients") -> "Coefficients":
        """Add the sums of other fits, channel by channel, as if all their scenes had been fitted together."""
        merged: dict[tuple[str, float], Entry] = {}
        for entry in (entry for fit in (self, *others) for entry in fit._entries):
            for earlier in merged.values():
                if not earlier.origin.same_platform(entry.origin):
                    raise RelgainError(
                        f"Cannot merge data from {earlier.origin.platform} and {entry.origin.platform}. "
                        "Fit each platform apart."
                    )
            key = entry.origin.channel, entry.origin.resolution
            merged[key] = merged[key].merge(entry) if key in merged else entry
        return Coefficients(tuple(merged.values()))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a CF NetCDF file. An earlier file is replaced only once the new one is complete."""
        write_entries(Path(path), self._entries)


def load_coefficients(path: str | os.PathLike[str]) -> Coefficients:
    """Read a coefficient file whole."""
    return Coefficients(read_entries(Path(path).expanduser()))
