"""Scenes with known errors and files in real formats, for the demo, tests and benchmarks."""
