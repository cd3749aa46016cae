"""The ``satpy-relgain`` command."""
