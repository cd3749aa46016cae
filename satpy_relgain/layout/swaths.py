"""Rectified images, in which each pixel has the number of its swath."""

from satpy_relgain.layout.base import CELL, Layout


class Swaths(Layout):
    """The detectors are bins of the distance from each swath's centre line."""

    kind = "swaths"
    binned = True

    def cell_size(self, length: int) -> int:
        """Keep cells short, because the scan lines cross the rows."""
        return CELL
