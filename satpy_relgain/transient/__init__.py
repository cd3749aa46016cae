"""Stripes that change from one scan line to the next."""
