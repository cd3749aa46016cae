"""A cube's way from its spectra to its correction."""
