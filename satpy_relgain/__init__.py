"""Measure the relative response of detectors on Earth scenes, and remove their stripes.

Satpy imports this package for every one of its users, so the public names load on first use.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from satpy_relgain.api.coefficients import Coefficients, load_coefficients
    from satpy_relgain.api.gains import destripe, fit_gains
    from satpy_relgain.api.spectra import fit_srf, harmonize
    from satpy_relgain.errors import RelgainError
    from satpy_relgain.srf.equations import Covariances, first_guess, relative_srf

_HOMES = {
    "Coefficients": "api.coefficients",
    "Covariances": "srf.equations",
    "RelgainError": "errors",
    "destripe": "api.gains",
    "first_guess": "srf.equations",
    "fit_gains": "api.gains",
    "fit_srf": "api.spectra",
    "harmonize": "api.spectra",
    "load_coefficients": "api.coefficients",
    "relative_srf": "srf.equations",
}

__all__ = [
    "Coefficients",
    "Covariances",
    "RelgainError",
    "destripe",
    "first_guess",
    "fit_gains",
    "fit_srf",
    "harmonize",
    "load_coefficients",
    "relative_srf",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
