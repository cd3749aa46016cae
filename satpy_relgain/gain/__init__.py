"""Scalar gains: accumulate sums, solve, apply."""
