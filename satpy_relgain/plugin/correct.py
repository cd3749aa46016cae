"""The one code path behind the four routes, for a channel, a cube or a picture.

Pictures (bands, y, x) come from the ``generic_image`` reader, and their lines may run either way.
"""

import os
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from satpy_relgain.api.coefficients import Coefficients
from satpy_relgain.api.gains import destripe, fit_gains, mirror_sides_of
from satpy_relgain.api.spectra import fit_srf, harmonize
from satpy_relgain.coefficients.origin import Origin
from satpy_relgain.core.differences import Differences
from satpy_relgain.core.lazy import passing_errors
from satpy_relgain.core.radiometry import Radiometry
from satpy_relgain.errors import RelgainError, warn
from satpy_relgain.geometry.cells import cell_centres, cell_means
from satpy_relgain.geometry.layouts import Layout, check_needs_no_swaths
from satpy_relgain.geometry.screening import screened
from satpy_relgain.options import Options
from satpy_relgain.pipeline.images.image import companion
from satpy_relgain.pipeline.marks import MARK, MARKS
from satpy_relgain.pipeline.record import note_failure

_PLAINLY = 1.5  # times the stripes along the rows


def guarded(run: Callable[[], xr.DataArray], data: xr.DataArray, options: Options) -> xr.DataArray:
    """Run a correction.

    With ``on_error: pass``, data that cannot be corrected go on as they are, with a warning.

    Args:
        run: Makes the corrected data.
        data: The uncorrected data.
        options: For ``on_error``, and for ``state``, in which a failure is recorded.

    Returns:
        The result of ``run``, or a shallow copy of ``data`` if an error is passed.
    """
    try:
        with passing_errors() if options.on_error == "pass" else nullcontext():
            return run()
    except RelgainError as error:
        if options.state and os.path.isdir(options.state):
            note_failure(options.state, Origin.of_scene(data.attrs, Layout(), ""), str(error))
        if options.on_error == "raise":
            raise
        warn(f"{data.attrs.get('name', 'The image')} is passed on uncorrected. {error}")
        return data.copy(deep=False)


def is_cube(data: xr.DataArray) -> bool:
    """Tell a cube of spectra from an image, coloured or not.

    Args:
        data: Any dataset.

    Returns:
        Whether it has three dimensions, one of them "bands" that are not colours.
    """
    return data.ndim == 3 and "bands" in data.dims and not is_picture(data)


def correct(
    data: xr.DataArray, options: Options, swaths: xr.DataArray | None = None
) -> xr.DataArray:
    """Destripe one channel or picture, or harmonize one cube.

    Args:
        data: A channel (y, x), or a picture or spectral cube (bands, y, x).
        options: The parsed options.
        swaths: Each pixel's swath number (y, x), or None to use any that the channel carries.

    Returns:
        The corrected data, in the shape and units of ``data``.
    """

    def run() -> xr.DataArray:
        if is_picture(data):
            return _correct_picture(data, options)
        function = harmonize if is_cube(data) else destripe
        if MARK in data.attrs:
            return function(data)
        return function(data, **_arguments(data, options, swaths, applying=True))

    return guarded(run, data, options)


def with_own_flags(data: xr.DataArray, load: Callable[[], xr.DataArray | None]) -> xr.DataArray:
    """Replace flags of another resolution, which Satpy attaches if a channel has several.

    Args:
        data: A channel (y, x).
        load: Loads its ``pixel_quality`` at its own resolution, or gives None.

    Returns:
        The channel, with those flags in ``ancillary_variables`` if the attached ones had another
        shape.
    """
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
    """Fit one channel or cube, with the layout that ``correct`` would use.

    Args:
        data: A channel (y, x), or a picture or spectral cube (bands, y, x).
        options: The parsed options.
        swaths: Each pixel's swath number (y, x), or None to use any that the channel carries.

    Returns:
        Detector gains for a channel or picture, or spectral response coefficients for a cube.
    """
    data = as_fitted(data, options)
    function = fit_srf if is_cube(data) else fit_gains
    return function(data, **_arguments(data, options, swaths, applying=False))


def as_fitted(data: xr.DataArray, options: Options) -> xr.DataArray:
    """Give a picture's first colour, with its scan lines as rows.

    Other data are fitted as they are.

    Args:
        data: A channel (y, x), or a picture or spectral cube (bands, y, x).
        options: A picture may be transposed only if ``detectors`` is a number or None.

    Returns:
        One band (y, x) of a picture, or else ``data`` itself.
    """
    if not is_picture(data):
        return data
    data = turned(data) if _turns(data, options) else data
    return first_colour(data)


def _turns(picture: xr.DataArray, options: Options) -> bool:
    return isinstance(options.detectors, int | None) and needs_turning(picture)


def _correct_picture(picture: xr.DataArray, options: Options) -> xr.DataArray:
    if "P" in picture["bands"].values:
        raise RelgainError(
            "The picture has a palette, so its values are no brightness. Save it as grey or RGB."
        )
    turn = MARK not in picture.attrs and _turns(picture, options)
    strict = replace(options, on_error="raise")
    picture = turned(picture) if turn else picture
    result = each_colour(
        picture, lambda place, band: correct(own_name(band, picture, place, options), strict)
    )
    return turned(result) if turn else result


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

    Args:
        image: A channel (y, x).
        options: The parsed options.
        swaths: Each pixel's swath number (y, x), or None to use any that the channel carries.

    Returns:
        The keywords ``swaths``, ``detectors`` and ``mirror_sides``.
    """
    swaths = companion(image, "swath_number") if swaths is None else swaths
    if swaths is None:
        check_needs_no_swaths(image)
    return {
        "swaths": swaths,
        "detectors": options.detectors if swaths is None else None,
        "mirror_sides": mirror_sides_of(image, options),
    }


def is_picture(data: xr.DataArray) -> bool:
    """Tell whether the bands of an array are colours.

    Args:
        data: Any dataset.

    Returns:
        Whether it has three dimensions, and "bands" labelled only R, G, B, A, L or P.
    """
    return (
        data.ndim == 3
        and "bands" in data.dims
        and set(map(str, data["bands"].values)) <= set("RGBALP")
    )


def colours(picture: xr.DataArray) -> list[int]:
    """List the bands that are not transparency.

    Args:
        picture: An image (bands, y, x) whose bands are colours.

    Returns:
        Their indices along "bands".
    """
    return [index for index, band in enumerate(picture["bands"].values) if band != "A"]


def first_colour(picture: xr.DataArray) -> xr.DataArray:
    """Take the first band that is not transparency."""
    return picture.isel(bands=colours(picture)[0], drop=True)


def own_name(
    band: xr.DataArray, picture: xr.DataArray, place: int, options: Options
) -> xr.DataArray:
    """Name one of several colours after its place, so that a state learns each apart.

    Args:
        band: One colour (y, x).
        picture: The picture (bands, y, x) that it is from.
        place: Its index among the colours, from 0.
        options: The parsed options.

    Returns:
        The band, named as in "image band 1"; unchanged without a state or with one colour.
    """
    if options.state is None or len(colours(picture)) == 1:
        return band
    return band.assign_attrs(name=f"{picture.attrs.get('name', 'image')} band {place + 1}")


def each_colour(
    picture: xr.DataArray, correct: Callable[[int, xr.DataArray], xr.DataArray]
) -> xr.DataArray:
    """Correct each colour of a picture, given its place among the colours and its band.

    Args:
        picture: An image (bands, y, x) whose bands are colours.
        correct: Takes a colour's index, from 0, and its band (y, x); gives the corrected band.

    Returns:
        The picture in its own shape, with the attributes that record the correction. An alpha band
        is unchanged.
    """
    bands = [picture.isel(bands=index, drop=True) for index in range(picture.sizes["bands"])]
    for place, index in enumerate(colours(picture)):
        bands[index] = correct(place, bands[index])
    joined = xr.Variable.concat([band.variable for band in bands], "bands").transpose(*picture.dims)
    result = picture.copy(deep=False, data=joined.data)
    result.attrs = picture.attrs | {
        key: band.attrs[key] for band in bands for key in MARKS if key in band.attrs
    }
    return result


def stripes_run_down(image: xr.DataArray) -> bool:
    """Tell at once whether an image has stronger stripes down its columns than along its rows."""
    radiometry = Radiometry(fill=image.attrs.get("_FillValue"))
    values = radiometry.linear(image.transpose("y", "x").values)
    return _stripe_size(values.T) > _PLAINLY * _stripe_size(values)


def _stripe_size(lines: np.ndarray) -> float:
    cells = screened(cell_means(np.ascontiguousarray(lines), radiometry=Radiometry()))
    if min(cells.shape) < 3:
        return 0.0
    differences = Differences.of(cells, np.arange(len(cells)), cell_centres(lines.shape[1]))
    return differences.unit * float(differences.blocks().quartiles.median.std())


def needs_turning(picture: xr.DataArray) -> bool:
    """Tell whether the stripes run down the columns. No file says so, so this reads pixels."""
    return "area" not in picture.attrs and stripes_run_down(first_colour(picture))


def turned(picture: xr.DataArray) -> xr.DataArray:
    """Make the columns the rows.

    Args:
        picture: An image (bands, y, x) whose bands are colours.

    Returns:
        The picture with rows and columns swapped, under the same dimension names.
    """
    return picture.rename(y="x", x="y").transpose(*picture.dims)
