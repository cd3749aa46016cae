"""Pictures (bands, y, x) from the ``generic_image`` reader, whose lines may run either way."""

from collections.abc import Callable

import xarray as xr

from satpy_relgain.api.image import MARKS
from satpy_relgain.api.period import stripes_run_down


def is_picture(data: xr.DataArray) -> bool:
    """Tell whether the bands of an array are colours."""
    return (
        data.ndim == 3
        and "bands" in data.dims
        and set(map(str, data["bands"].values)) <= set("RGBALP")
    )


def colours(picture: xr.DataArray) -> list[int]:
    """List the bands that are not transparency."""
    return [index for index, band in enumerate(picture["bands"].values) if band != "A"]


def first_colour(picture: xr.DataArray) -> xr.DataArray:
    """Take the first band that is not transparency."""
    return picture.isel(bands=colours(picture)[0], drop=True)


def each_colour(
    picture: xr.DataArray, correct: Callable[[int, xr.DataArray], xr.DataArray]
) -> xr.DataArray:
    """Correct each colour of a picture, given its place among the colours and its band."""
    bands = [picture.isel(bands=index, drop=True) for index in range(picture.sizes["bands"])]
    for place, index in enumerate(colours(picture)):
        bands[index] = correct(place, bands[index])
    joined = xr.Variable.concat([band.variable for band in bands], "bands").transpose(*picture.dims)
    result = picture.copy(deep=False, data=joined.data)
    result.attrs = picture.attrs | {
        key: band.attrs[key] for band in bands for key in MARKS if key in band.attrs
    }
    return result


def needs_turning(picture: xr.DataArray) -> bool:
    """Tell whether the stripes run down the columns. No file says so, so this reads pixels."""
    return "area" not in picture.attrs and stripes_run_down(first_colour(picture))


def turned(picture: xr.DataArray) -> xr.DataArray:
    """Make the columns the rows."""
    return picture.rename(y="x", x="y").transpose(*picture.dims)
