"""The doors from Satpy: reader, modifier, compositor and enhancement.

Satpy imports this package whenever it reads its composite configuration. The doors therefore import
``correct``, and with it the numerical code, only when they are used.
"""

from satpy_relgain.plugin.routes import DestripeCompositor, DestripeModifier, destripe

__all__ = ["DestripeCompositor", "DestripeModifier", "destripe"]
