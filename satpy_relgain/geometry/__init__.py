"""Which detector saw each pixel, and which pixels a fit can use."""
