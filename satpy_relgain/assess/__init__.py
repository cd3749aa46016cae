"""What ``check`` and a notebook are told of an image's stripes and a cube's spectrometers."""
