"""Who saw each pixel."""
