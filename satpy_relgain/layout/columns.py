"""Pushbrooms: each column is a detector."""

from satpy_relgain.layout.base import CELL, Layout, Move


class Columns(Layout):
    """Column i is detector i."""

    kind = "columns"
    counted = True

    def __str__(self) -> str:
        return f"{self.size} columns"

    def as_argument(self) -> str:
        """Give "x"."""
        return "x"

    def cell_size(self, length: int) -> int:
        """Keep cells long. They check each other, and must see different weather."""
        return max(super().cell_size(length), CELL)

    def takes_from(self, fitted: Layout) -> bool:
        """Take a fit of as many columns, or of any number if coordinates place them."""
        return self == fitted or bool(isinstance(fitted, Columns) and self.anchor and fitted.anchor)

    def other_moves(self, *, anchored: bool) -> list[Move]:
        """List the flip, unless coordinates rule it out."""
        return [] if anchored else [Move(-1, self.size - 1)]
