"""Scenes with known errors, and files in real formats, for the demo, the tests and the benchmarks."""
