"""Spectral response matrices: accumulate sums, solve, apply."""
