"""Stored coefficients, for gains and spectral matrices alike."""
