"""Recover the scan geometry of a rectified image: its seams, centre lines and tilted scan lines."""
