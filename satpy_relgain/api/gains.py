"""``destripe`` and ``fit_gains``."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from satpy_relgain.api.arrays import MARK, TRANSIENT, check_uncorrected, companion, marked, passed_on, unchanged
from satpy_relgain.api.centres import surveyed_sums
from satpy_relgain.api.period import required_period
from satpy_relgain.api.scan import Scan, as_image
from satpy_relgain.api.stages import Request, corrected
from satpy_relgain.coefficients.gains import GainEntry
from satpy_relgain.coefficients.origin import Origin
from satpy_relgain.coefficients.select import CoefficientsLike, select
from satpy_relgain.coefficients.store import Coefficients
from satpy_relgain.errors import LOG, RelgainError, check_choice
from satpy_relgain.gain.sums import GainSums
from satpy_relgain.layout.base import Layout
from satpy_relgain.layout.choose import is_turned
from satpy_relgain.layout.ids import SidedIds
from satpy_relgain.layout.rows import ScanLines
from satpy_relgain.lazy import compute
from satpy_relgain.options import DEFAULTS, METHODS
from satpy_relgain.values import switch


def destripe(
    image: xr.DataArray,
    *,
    detectors: Any = None,
    swaths: Any = None,
    method: str = DEFAULTS.method,
    coefficients: CoefficientsLike | None = None,
    offset: bool | None = DEFAULTS.offset,
    mirror_sides: int = 1,
    max_age_days: float = DEFAULTS.max_age_days,
    transient: bool | None = DEFAULTS.transient,
) -> xr.DataArray:
    """Remove the stripes from an image: first the detectors' gains, then what changes from line to line.

    Nothing is computed until the result is.

    Args:
        image: Radiance, reflectance, or kelvin with a ``wavelength`` attribute.
        detectors: Who saw each pixel: N (row i is detector i mod N), "x" (each column is a detector), or ids per
            row or per pixel. The default is the ``rows_per_scan`` attribute. Without that, rows are scan lines, and
            their period is sought in the data.
        swaths: Instead of ``detectors``, the swath number of each pixel of a rectified image.
        method: "neighbours", or "published" for equation IV.B2 as printed.
        coefficients: Gains from ``fit_gains``, or their file, folder or pattern. The default fits the image itself.
        offset: Whether to fit an offset per detector as well. By default one is fitted where the data bear it out.
        mirror_sides: 2 if alternate scans use the two sides of a mirror.
        max_age_days: Warn of stored gains that are further than this from the image's time.
        transient: Whether to remove transient stripes too. By default they are, unless the gains are stored
            or the method is "published".

    Returns:
        A lazy image with the same dtype, mask and metadata, and a ``relgain_corrected`` attribute.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> truth = xr.DataArray(100 + rng.normal(0, 0.1, (400, 400)), dims=("y", "x"))
        >>> striped = truth * np.tile([1.01, 0.99], 200)[:, None]
        >>> round(float(abs(destripe(striped, detectors=2) - truth).max()), 1)
        0.0
    """
    method = _check_method(method, offset)
    view = as_image(image)
    if MARK in image.attrs:
        return passed_on(image, coefficients)
    stored = None
    if coefficients is not None:
        stored = select(coefficients, Origin.of_scene(view.attrs, Layout(), ""), GainEntry.kind, max_age_days)
        layout = stored.entry.origin.layout
        if detectors is None and swaths is None and companion(view, "swath_number") is None:
            detectors = None if view.attrs.get("rows_per_scan") else layout.as_argument()
        mirror_sides = layout.sides if np.ndim(detectors) == 0 or isinstance(layout, SidedIds) else 1
    scan = Scan.of(view, detectors, swaths, mirror_sides)
    if not image.size:
        LOG.warning("%s is empty, and is left as it is.", scan.origin)
        return unchanged(image)
    transient = _wants_transient(transient, scan, by_default=stored is None and method == "neighbours")
    request = Request(method, offset, stored, transient)
    data = corrected(scan, request)
    result = marked(image, data.T if is_turned(image) else data, "gains", request.detail)
    return result.assign_attrs({TRANSIENT: "fitted on the scene"}) if transient else result


def _wants_transient(transient: bool | None, scan: Scan, *, by_default: bool) -> bool:
    wanted = by_default if transient is None else switch("transient", transient)
    if wanted and transient and scan.turned:
        LOG.warning("Transient stripes of %s are not fitted: its detectors do not follow the rows.", scan.origin)
    return wanted and not scan.turned


def fit_gains(
    images: Iterable[xr.DataArray] | xr.DataArray,
    *,
    detectors: Any = None,
    swaths: Any = None,
    method: str = DEFAULTS.method,
    offset: bool | None = DEFAULTS.offset,
    mirror_sides: int = 1,
) -> Coefficients:
    """Fit gains to any number of images, one at a time, in constant memory.

    Images with different ``name`` or ``resolution`` attributes get gains of their own. To continue a fit, ``merge``
    the result with the earlier one.

    Args:
        images: An iterable of images, or one.
        detectors: As for ``destripe``. A period that must be found is taken from the first image of each channel.
        swaths: One swath-number map for all images, or an iterable with one for each.
        method: As for ``destripe``.
        offset: As for ``destripe``.
        mirror_sides: As for ``destripe``.
    """
    method = _check_method(method, offset)
    maps = _each(swaths)
    fitted = Coefficients()
    periods: dict[str, int] = {}
    for image in [images] if isinstance(images, xr.DataArray) else images:
        check_uncorrected(image)
        scan = Scan.of(image, detectors, next(maps), mirror_sides)
        if isinstance(scan.origin.layout, ScanLines):
            channel = str(scan.origin)
            periods[channel] = periods.get(channel) or required_period(scan)
            scan = Scan.of(image, periods[channel], None, 1)
        sums = compute(surveyed_sums(scan, method)) if image.size else GainSums.empty()
        fitted = fitted.merge(Coefficients((GainEntry(scan.origin, method, sums, offset),)))
    if not fitted.channels:
        raise RelgainError("There are no images to fit. Pass at least one.")
    return fitted


def _each(swaths: Any) -> Iterator[Any]:
    """Give one swath map for each image."""
    if swaths is None or (isinstance(swaths, xr.DataArray | np.ndarray | da.Array) and swaths.ndim < 3):
        yield from itertools.repeat(swaths)
    yield from swaths
    raise RelgainError("There are more images than swath maps. Pass one map for each image, or one for all.")


def _check_method(method: str, offset: bool | None) -> str:
    method = check_choice("method", method, METHODS)
    if offset and method == "published":
        raise RelgainError("The published method has no offsets. Use method='neighbours', or leave offset off.")
    return method
