"""An image's way from its pixels to its correction."""
