"""The attributes that say how data were corrected, and keep them from being corrected twice."""

from typing import Any

import xarray as xr

from satpy_relgain.core.lazy import lazy
from satpy_relgain.errors import LOG, RelgainError

MARK = "relgain_corrected"
DETAIL = "relgain_coefficients"
TRANSIENT = "relgain_transient"
MARKS = MARK, DETAIL, TRANSIENT


def marked(image: xr.DataArray, data: Any, correction: str, detail: str) -> xr.DataArray:
    """Copy ``image`` with new data, and attributes that say what was done.

    Args:
        image: The array whose coordinates and attributes are kept.
        data: The corrected values, of the same shape.
        correction: What was corrected, for the ``relgain_corrected`` attribute.
        detail: The method and the coefficients' source, for ``relgain_coefficients``.

    Returns:
        A shallow copy with the new data and those two attributes.
    """
    result = image.copy(deep=False, data=data)
    result.attrs = {**image.attrs, MARK: correction, DETAIL: detail}
    return result


def unchanged(image: xr.DataArray) -> xr.DataArray:
    """Copy ``image`` lazily.

    Args:
        image: An image or a cube.

    Returns:
        A shallow copy with the same values, as a dask array unless it is empty.
    """
    return image.copy(deep=False, data=lazy(image) if image.size else image.data)


def passed_on(data: xr.DataArray, coefficients: Any) -> xr.DataArray:
    """Hand on data that are corrected already, and say so if coefficients go unused.

    Args:
        data: An image or a cube that has the ``relgain_corrected`` attribute.
        coefficients: The ``coefficients`` option. Unless it is None, the log message is a warning.

    Returns:
        A lazy copy with the same values.
    """
    name = data.attrs.get("name", "The array")
    message = f"{name} has a {MARK!r} attribute, and is not corrected again."
    if coefficients is None:
        LOG.info(message)
    else:
        LOG.warning("%s Apply stored coefficients to the original data.", message)
    return unchanged(data)


def check_uncorrected(data: Any) -> None:
    """Refuse to fit data whose stripes are gone, which would pull the fit toward no correction.

    Args:
        data: An image or a cube. It is refused if it has the ``relgain_corrected`` attribute.
    """
    if MARK in getattr(data, "attrs", ()):
        raise RelgainError(
            f"{data.attrs.get('name', 'The array')} is corrected already: it has a {MARK!r} "
            "attribute. Fit the original data, as the stock reader or the relgain reader with "
            "'channels: []' gives them."
        )
