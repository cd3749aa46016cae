"""Sizes beyond which the package refuses to work, before it allocates anything."""

from satpy_relgain.errors import RelgainError

MAX_DETECTORS = 50_000
MAX_BANDS = 20_000
MAX_NUMBERS = 2**28  # in one set of sums or coefficients: 2 GiB of float64


def check_detectors(count: int) -> None:
    """Refuse more detectors than any instrument has."""
    if count > MAX_DETECTORS:
        raise RelgainError(
            f"{count} detectors are over the limit of {MAX_DETECTORS}. Check the 'detectors' "
            "option."
        )


def check_bands(count: int) -> None:
    """Refuse more bands than any instrument has."""
    if count > MAX_BANDS:
        raise RelgainError(
            f"{count} bands are over the limit of {MAX_BANDS}. Check that bands are the first "
            "axis, or split the spectrum."
        )


def check_numbers(count: int, what: str, cure: str) -> None:
    """Refuse sums or coefficients that would fill the memory."""
    if count > MAX_NUMBERS:
        raise RelgainError(
            f"{what} would hold {count:,} numbers, over the limit of {MAX_NUMBERS:,}. {cure}"
        )
