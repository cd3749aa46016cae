"""``destripe`` and ``fit_gains``."""

import itertools
import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from satpy_relgain.api.coefficients import Coefficients, CoefficientsLike
from satpy_relgain.coefficients.kinds import GainEntry
from satpy_relgain.coefficients.select import Selected
from satpy_relgain.core.lazy import compute
from satpy_relgain.errors import LOG, RelgainError, option
from satpy_relgain.gain.sums import GainSums
from satpy_relgain.geometry.layouts import ScanLines, SidedIds, is_turned
from satpy_relgain.options import DEFAULTS, Options
from satpy_relgain.pipeline.entries import gain_entry
from satpy_relgain.pipeline.images.image import Image, as_image, companion
from satpy_relgain.pipeline.images.stages import Request, corrected, sums_to_keep
from satpy_relgain.pipeline.images.stored import in_units_of
from satpy_relgain.pipeline.images.stripes import required_period
from satpy_relgain.pipeline.marks import (
    MARK,
    TRANSIENT,
    check_uncorrected,
    marked,
    passed_on,
    unchanged,
)
from satpy_relgain.pipeline.stored import (
    check_stored,
    choose_prior,
    choose_stored,
    detectors_for,
    open_state,
)
from satpy_relgain.sensors import sensor_of


def destripe(
    image: xr.DataArray,
    *,
    detectors: Any = None,
    swaths: Any = None,
    method: str = DEFAULTS.method,
    coefficients: CoefficientsLike | None = None,
    offset: bool | None = DEFAULTS.offset,
    mirror_sides: int | None = DEFAULTS.mirror_sides,
    max_age_days: float = DEFAULTS.max_age_days,
    transient: bool | None = DEFAULTS.transient,
    state: str | os.PathLike[str] | None = None,
) -> xr.DataArray:
    """Remove an image's stripes: first the gains, then what changes from line to line.

    Nothing is computed until the result is.

    Args:
        image: Radiance, reflectance, or kelvin with a ``wavelength`` attribute.
        detectors: The detector of each pixel: N (row i is detector i mod N), "x" (each column is a
            detector), or ids per row or per pixel. The default is the ``rows_per_scan`` attribute.
            Without that, rows are scan lines, and their period is estimated from the data.
        swaths: Instead of ``detectors``, the swath number of each pixel of a rectified image.
        method: "neighbours", or "published" for equation IV.B2 as printed.
        coefficients: Gains from ``fit_gains``, or their file, folder or pattern. The default fits
            the image itself.
        offset: Whether to fit an offset per detector as well. By default that is done only if the
            fit finds significant offsets.
        mirror_sides: 2 if alternate scans use the two sides of a mirror. Unless ``detectors`` are
            given, the default is that of the sensor.
        max_age_days: Warn of stored gains that are further than this from the image's time.
        transient: Whether to remove transient stripes too. By default they are, unless the gains
            are stored or the method is "published". If set, stored gains are a prior that the image
            updates.
        state: A folder with the fits of earlier images, which serve as the prior. The image is
            added to it when the result is computed.

    Returns:
        A lazy image with the same dtype, mask and metadata, and a ``relgain_corrected`` attribute.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> truth = xr.DataArray(100 + rng.normal(0, 0.1, (400, 400)), dims=("y", "x"))
        >>> striped = truth * np.tile([1.01, 0.99], 200)[:, None]
        >>> round(float(abs(destripe(striped, detectors=2) - truth).max()), 1)
        0.0
    """
    options = _checked(
        detectors=detectors,
        method=method,
        coefficients=coefficients,
        offset=offset,
        mirror_sides=mirror_sides,
        max_age_days=max_age_days,
        transient=transient,
        state=state,
    )
    view = as_image(image)
    detectors, mirror_sides = options.detectors, mirror_sides_of(view, options)
    if MARK in image.attrs:
        return passed_on(image, coefficients)
    stored = _stored(options, view.attrs)
    if stored is not None:
        if swaths is None and companion(view, "swath_number") is None:
            detectors = detectors_for(stored, detectors, view.attrs)
        layout = stored.entry.origin.layout
        counts_sides = np.ndim(detectors) == 0 or isinstance(layout, SidedIds)
        mirror_sides = layout.sides if counts_sides else 1
    located = Image.of(view, detectors, swaths, mirror_sides)
    if stored is not None or options.state:
        located.radiometry.check_storable()
    if not image.size:
        LOG.warning("%s is empty, and is left as it is.", located.origin)
        return unchanged(image)
    request = request_for(located, options, stored)
    data = corrected(located, request)
    data = data.T if is_turned(image) != located.turned else data
    result = marked(image, data, "gains", request.detail)
    return result.assign_attrs({TRANSIENT: "fitted on the scene"}) if request.transient else result


def _stored(options: Options, attrs: dict[Any, Any]) -> Selected | None:
    if options.coefficients is None:
        return None
    if options.transient or options.state:
        return choose_prior(options, attrs, GainEntry.kind)
    return choose_stored(options.coefficients, attrs, GainEntry.kind, options.max_age_days)


def request_for(image: Image, options: Options, stored: Selected | None) -> Request:
    """Decide whether stored gains are applied as they are, or are a prior, and read the state."""
    state = open_state(options, image.origin)
    is_updated = bool(options.transient or options.state)
    if stored and not (is_updated and stored.entry.method == "neighbours"):
        return Request(options, stored, state=state)
    priors = state.priors if state else ()
    if stored and not priors:
        check_stored(stored, image.origin, image.array, image.seen_by)
        in_units_of(image.origin, stored)
        options, priors = replace(options, method="neighbours"), (stored,)
    return Request(options, None, priors, state)


def fit_gains(
    images: Iterable[xr.DataArray] | xr.DataArray,
    *,
    detectors: Any = None,
    swaths: Any = None,
    method: str = DEFAULTS.method,
    offset: bool | None = DEFAULTS.offset,
    mirror_sides: int | None = DEFAULTS.mirror_sides,
) -> Coefficients:
    """Fit gains to any number of images, one at a time, in constant memory.

    Images with different ``name`` or ``resolution`` attributes get gains of their own. To continue
    a fit, ``merge`` the result with the earlier one.

    Args:
        images: An iterable of images, or one.
        detectors: As for ``destripe``. A period that must be found is taken from the first image of
            each channel.
        swaths: One swath-number map for all images, or an iterable with one for each.
        method: As for ``destripe``.
        offset: As for ``destripe``.
        mirror_sides: As for ``destripe``.

    Returns:
        The gains of each channel, with the sums that they are solved from.
    """
    options = _checked(detectors=detectors, method=method, offset=offset, mirror_sides=mirror_sides)
    maps = _each(swaths)
    fitted = Coefficients()
    periods: dict[str, int] = {}
    for image in [images] if isinstance(images, xr.DataArray) else images:
        check_uncorrected(image)
        sides = mirror_sides_of(as_image(image), options)
        located = Image.of(image, options.detectors, next(maps), sides)
        located.radiometry.check_storable()
        if isinstance(located.origin.layout, ScanLines):
            channel = str(located.origin)
            periods[channel] = periods.get(channel) or required_period(located)
            located = Image.of(image, periods[channel], None, 1)
        sums = compute(sums_to_keep(located, options.method)) if image.size else GainSums.empty()
        origin = located.origin if sums.count.any() else located.origin.uncounted()
        entry = gain_entry(origin, options.method, sums, options.offset)
        fitted = fitted.merge(Coefficients((entry,)))
    if not fitted.channels:
        raise RelgainError("There are no images to fit. Pass at least one.")
    return fitted


def mirror_sides_of(image: xr.DataArray, options: Options) -> int:
    """Decide how many sides of the scan mirror are fitted apart.

    Args:
        image: The image, whose attributes name its sensor.
        options: The user's options.

    Returns:
        ``options.mirror_sides`` if it is set. Otherwise the sensor's number, or 1 if ``detectors``
        are given.
    """
    usual = sensor_of(image.attrs).mirror_sides if options.detectors is None else 1
    return options.mirror_sides or usual


def _each(swaths: Any) -> Iterator[Any]:
    """Give one swath map for each image."""
    is_one_map = isinstance(swaths, xr.DataArray | np.ndarray | da.Array) and swaths.ndim < 3
    if swaths is None or is_one_map:
        yield from itertools.repeat(swaths)
    yield from swaths
    raise RelgainError(
        "There are more images than swath maps. Pass one map for each image, or one for all."
    )


def _checked(**given: Any) -> Options:
    options = Options.of(**given)
    if options.offset and options.method == "published":
        raise RelgainError(
            f"The published method has no offsets. Use {option('method', 'neighbours')}, or leave "
            "offset off."
        )
    return options
