"""The source ``spectral_cube``: files that hold one cube of spectra, which Satpy cannot read."""

NAME = "spectral_cube"
