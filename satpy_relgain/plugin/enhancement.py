"""The enhancement, for use ahead of a stretch."""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from satpy_relgain.errors import RelgainError
from satpy_relgain.options import Options
from satpy_relgain.plugin.options import parse_options

_OTHER_ROUTES = (
    "Use reader='relgain', the 'destriped' modifier or the compositor, which correct each channel."
)


def destripe(img: Any, wavelengths: Sequence[float | None] | None = None, **given: Any) -> None:
    """Destripe each band of a trollimage ``XRImage``.

    Like every enhancement, it replaces ``img.data``.

    Args:
        img: The image, not yet stretched.
        wavelengths: For an RGB, the wavelength in µm of each band that is in kelvin, and None for
            the others.
        **given: Any of the options. For an RGB with stored gains, ``channels`` names the channel of
            each band.
    """
    from satpy_relgain.plugin.correct import guarded

    options = parse_options(given)
    names = options.channels if given.get("channels") else None
    img.data = guarded(
        lambda: _destripe_bands(img.data, options, names, wavelengths), img.data, options
    )


def _destripe_bands(
    data: xr.DataArray,
    options: Options,
    names: Sequence[str] | None,
    wavelengths: Sequence[float | None] | None,
) -> xr.DataArray:
    from satpy_relgain.api.image import MARK
    from satpy_relgain.plugin import pictures
    from satpy_relgain.plugin.correct import correct

    if MARK in data.attrs:
        return data
    if data.attrs.get("enhancement_history") or "P" in data["bands"].values:
        raise RelgainError(
            "The image is already stretched or paletted. Put the destripe operation first."
        )
    colours = pictures.colours(data)
    for key, values in (("channels", names), ("wavelengths", wavelengths)):
        one_each = isinstance(values, list | tuple) and len(values) == len(colours)
        if values is not None and not one_each:
            raise RelgainError(
                f"{key}={values!r} does not fit an image of {len(colours)} bands. "
                "List one for each."
            )
    if len(colours) > 1 and options.coefficients is not None and names is None:
        raise RelgainError(
            f"Stored gains need 'channels' to name the channel of each band. {_OTHER_ROUTES}"
        )

    def corrected(place: int, band: xr.DataArray) -> xr.DataArray:
        described: dict[str, Any] = {"name": names[place]} if names else {}
        if wavelengths and wavelengths[place]:
            described |= {"units": "K", "wavelength": wavelengths[place]}
        return correct(band.assign_attrs(described), options)

    return pictures.each_colour(data, corrected)
