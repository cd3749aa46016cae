"""Detectors that the user or the files name, for each row or each pixel."""

from satpy_relgain.layout.base import Layout


class Ids(Layout):
    """Each pixel carries its detector's number, which no crop or flip changes."""

    kind = "ids"

    def __str__(self) -> str:
        return "detector ids"

    def takes_from(self, fitted: Layout) -> bool:
        """Take any fit of numbered detectors."""
        return fitted.counted or isinstance(fitted, Ids)
