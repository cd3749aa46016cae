"""The one code path behind the four routes."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import xarray as xr

from satpy_relgain.api.coefficients import Coefficients
from satpy_relgain.api.gains import destripe, fit_gains
from satpy_relgain.api.image import MARK, companion
from satpy_relgain.api.spectra import fit_srf, harmonize
from satpy_relgain.core.lazy import passing_errors
from satpy_relgain.errors import RelgainError, warn
from satpy_relgain.layout.layouts import check_needs_no_swaths
from satpy_relgain.options import Options
from satpy_relgain.plugin import pictures
from satpy_relgain.sensors import sensor_of


def guarded(run: Callable[[], xr.DataArray], data: xr.DataArray, options: Options) -> xr.DataArray:
    """Run a correction.

    With ``on_error: pass``, data that cannot be corrected go on as they are, with a warning.
    """
    try:
        with passing_errors() if options.on_error == "pass" else nullcontext():
            return run()
    except RelgainError as error:
        if options.on_error == "raise":
            raise
        warn(f"{data.attrs.get('name', 'The image')} is passed on uncorrected. {error}")
        return data.copy(deep=False)


def is_cube(data: xr.DataArray) -> bool:
    """Tell a cube of spectra from an image, coloured or not."""
    return data.ndim == 3 and "bands" in data.dims and not pictures.is_picture(data)


def correct(
    data: xr.DataArray, options: Options, swaths: xr.DataArray | None = None
) -> xr.DataArray:
    """Destripe one channel or picture, or harmonize one cube."""

    def run() -> xr.DataArray:
        if pictures.is_picture(data):
            return _correct_picture(data, options)
        function = harmonize if is_cube(data) else destripe
        if MARK in data.attrs:
            return function(data)
        return function(data, **_arguments(data, options, swaths, applying=True))

    return guarded(run, data, options)


def with_own_flags(data: xr.DataArray, load: Callable[[], xr.DataArray | None]) -> xr.DataArray:
    """Replace flags of another resolution, which Satpy attaches if a channel has several."""
    attached = companion(data, "pixel_quality")
    own = load() if attached is not None and attached.shape != data.shape else None
    if own is None:
        return data
    ancillary = [
        own if variable is attached else variable
        for variable in data.attrs.get("ancillary_variables", ())
    ]
    return data.assign_attrs(ancillary_variables=ancillary)


def fit(data: xr.DataArray, options: Options, swaths: xr.DataArray | None = None) -> Coefficients:
    """Fit one channel or cube, with the layout that ``correct`` would use."""
    data = as_fitted(data, options)
    function = fit_srf if is_cube(data) else fit_gains
    return function(data, **_arguments(data, options, swaths, applying=False))


def as_fitted(data: xr.DataArray, options: Options) -> xr.DataArray:
    """Give a picture's first colour, with its scan lines as rows.

    Other data are fitted as they are.
    """
    if not pictures.is_picture(data):
        return data
    data = pictures.turned(data) if _turns(data, options) else data
    return pictures.first_colour(data)


def _turns(picture: xr.DataArray, options: Options) -> bool:
    return isinstance(options.detectors, int | None) and pictures.needs_turning(picture)


def _correct_picture(picture: xr.DataArray, options: Options) -> xr.DataArray:
    if "P" in picture["bands"].values:
        raise RelgainError(
            "The picture has a palette, so its values are no brightness. Save it as grey or RGB."
        )
    turn = MARK not in picture.attrs and _turns(picture, options)
    strict = replace(options, on_error="raise")
    picture = pictures.turned(picture) if turn else picture
    result = pictures.each_colour(picture, lambda _, band: correct(band, strict))
    return pictures.turned(result) if turn else result


def _arguments(
    image: xr.DataArray, options: Options, swaths: xr.DataArray | None, *, applying: bool
) -> dict[str, Any]:
    arguments = options.arguments(cube=is_cube(image), applying=applying)
    return arguments if is_cube(image) else arguments | layout_arguments(image, options, swaths)


def layout_arguments(
    image: xr.DataArray, options: Options, swaths: xr.DataArray | None
) -> dict[str, Any]:
    """Choose the layout.

    A swath map wins over ``detectors``, so one configuration can serve FCI and ABI alike.
    """
    swaths = companion(image, "swath_number") if swaths is None else swaths
    usual_sides = sensor_of(image.attrs).mirror_sides if options.detectors is None else 1
    if swaths is None:
        check_needs_no_swaths(image)
    return {
        "swaths": swaths,
        "detectors": options.detectors if swaths is None else None,
        "mirror_sides": options.mirror_sides or usual_sides,
    }
