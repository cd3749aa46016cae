"""The one code path behind the four routes."""

from collections.abc import Callable
from typing import Any

import xarray as xr

from satpy_relgain.api.arrays import MARK, companion
from satpy_relgain.api.gains import destripe, fit_gains
from satpy_relgain.coefficients.store import Coefficients
from satpy_relgain.errors import RelgainError, warn
from satpy_relgain.plugin import sensors
from satpy_relgain.plugin.options import Options


def guarded(correct: Callable[[], xr.DataArray], data: xr.DataArray, options: Options) -> xr.DataArray:
    """Run a correction. With ``on_error: pass``, data that cannot be corrected go on as they are, with a warning."""
    try:
        return correct()
    except RelgainError as error:
        if options.on_error == "raise":
            raise
        warn(f"{data.attrs.get('name', 'The image')} is passed on uncorrected. {error}")
        return data.copy(deep=False)


def correct_image(image: xr.DataArray, options: Options, swaths: xr.DataArray | None = None) -> xr.DataArray:
    """Destripe one channel."""

    def correct() -> xr.DataArray:
        if MARK in image.attrs:
            return destripe(image)
        stored = {"coefficients": options.coefficients, "max_age_days": options.max_age_days}
        return destripe(image, **_arguments(image, options, swaths), **stored)

    return guarded(correct, image, options)


def fit_image(image: xr.DataArray, options: Options, swaths: xr.DataArray | None = None) -> Coefficients:
    """Fit one channel, with the layout that ``correct_image`` would use."""
    return fit_gains(image, **_arguments(image, options, swaths))


def _arguments(image: xr.DataArray, options: Options, swaths: xr.DataArray | None) -> dict[str, Any]:
    """Choose the layout. A swath map wins over ``detectors``, so one configuration can serve FCI and ABI alike."""
    swaths = companion(image, "swath_number") if swaths is None else swaths
    if swaths is None and sensors.sensor_of(image.attrs) == "fci":
        raise RelgainError(
            f"FCI's rows are not detectors, and {image.attrs.get('name', 'this image')} comes without its swath "
            "numbers. Use reader='relgain', the 'destriped' modifier or a composite such as 'ir_105_destriped', "
            "on Level-1c files."
        )
    return {
        "swaths": swaths,
        "detectors": options.detectors if swaths is None else None,
        "mirror_sides": options.mirror_sides or (sensors.mirror_sides(image.attrs) if options.detectors is None else 1),
        "method": options.method,
        "offset": options.offset,
    }
