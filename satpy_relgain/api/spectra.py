"""``harmonize`` and ``fit_srf``."""

import os
import warnings
from collections.abc import Iterable
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from satpy_relgain.api.coefficients import Coefficients, CoefficientsLike, entries_of
from satpy_relgain.coefficients.kinds import SrfEntry
from satpy_relgain.core.lazy import compute
from satpy_relgain.errors import LOG, RelgainError, listed
from satpy_relgain.options import DEFAULTS, Options
from satpy_relgain.pipeline.cubes.cube import Cube, as_cube, measure_cube, measure_reference
from satpy_relgain.pipeline.cubes.dimensions import cube_dimensions
from satpy_relgain.pipeline.cubes.harmonization import plan_harmonization, warn_of_damage
from satpy_relgain.pipeline.entries import srf_entry
from satpy_relgain.pipeline.marks import MARK, check_uncorrected, marked, passed_on, unchanged
from satpy_relgain.srf.matrices import Bands


def harmonize(
    cube: xr.DataArray,
    *,
    detectors: Any = None,
    method: str = DEFAULTS.method,
    coefficients: CoefficientsLike | None = None,
    window: int | None = None,
    max_age_days: float = DEFAULTS.max_age_days,
    state: str | os.PathLike[str] | None = None,
) -> xr.DataArray:
    """Make the spectrometers of an instrument respond alike: X'_i = g'_i X_i (IV.A).

    Nothing is computed until the result is.

    Args:
        cube: Radiance or reflectance (bands, y, x), or with other usual names in any order. A
            ``wavelength`` coordinate shows its gaps, and zeros in a ``bbl`` one its bad bands.
        detectors: Which spectrometer saw each pixel, as for ``destripe``.
        method: "neighbours", which chooses form and window on held-out data, or "published" for
            IV.A2 as printed.
        coefficients: Matrices from ``fit_srf``, or their file, folder or pattern. The default fits
            the cube itself.
        window: The most bands that a kernel may span. For "published", the window of IV.C.
        max_age_days: Warn of stored matrices that are further than this from the cube's time.
        state: A folder with the fits of earlier cubes, which serve as the prior. The cube is
            added to it when the result is computed.

    Returns:
        A lazy cube with the same dtype, mask and metadata, and a ``relgain_corrected`` attribute.
    """
    options = Options.of(
        detectors=detectors,
        method=method,
        coefficients=coefficients,
        window=window,
        max_age_days=max_age_days,
        state=state,
    )
    if MARK in getattr(cube, "attrs", ()):
        return passed_on(cube, coefficients)
    plan = plan_harmonization(cube, options)
    if not cube.size:
        LOG.warning("%s is empty, and is left as it is.", plan.cube.origin)
        return unchanged(cube)
    with warnings.catch_warnings(action="ignore"):  # which the plan has given
        order = list(cube_dimensions(cube))
    like = cube.transpose(*order, ...)
    if plan.target is not None:
        like = _with_bands(like, plan.target)
    data = plan.correct_cube()
    data = data if len(order) == 3 else data[..., 0]
    data = data[(..., *[None] * (cube.ndim - len(order)))]
    return marked(like, data, "spectral response", plan.detail).transpose(*cube.dims)


def _with_bands(cube: xr.DataArray, bands: Bands) -> xr.DataArray:
    """Make a stand-in for ``cube`` that has the bands of the reference."""
    dim = cube.dims[0]
    coords: dict[Any, Any] = {
        name: values for name, values in cube.coords.items() if dim not in values.dims
    }
    if np.isfinite(bands.wavelengths).all():
        name = "wavelength" if "wavelength" in cube.coords else dim
        coords[name] = (dim, bands.wavelengths, {"units": bands.units} if bands.units else {})
    if all(bands.names):
        coords[dim] = bands.names
    data = da.empty((len(bands), *cube.shape[1:]))
    return xr.DataArray(data, coords, cube.dims, cube.name, cube.attrs)


def fit_srf(
    cubes: Iterable[xr.DataArray] | xr.DataArray,
    *,
    detectors: Any = None,
    reference: Iterable[xr.DataArray] | xr.DataArray | None = None,
    method: str = DEFAULTS.method,
    window: int | None = None,
) -> Coefficients:
    """Fit spectral matrices to any number of cubes, one at a time, in constant memory.

    Args:
        cubes: An iterable of cubes (bands, y, x), or one.
        detectors: As for ``harmonize``.
        reference: Instead of ``detectors``, another instrument's collocated spectra for each cube.
            The matrix then makes the cubes like the reference. Both may also be tables (bands,
            samples), which are paired by their ``label`` coordinates if both have one.
        method: As for ``harmonize``.
        window: As for ``harmonize``.

    Returns:
        A matrix for each spectrometer, or one toward the reference, with the sums behind them.
    """
    options = Options.of(detectors=detectors, method=method, window=window)
    detectors, method, window = options.detectors, options.method, options.window
    if reference is not None and detectors is not None:
        raise RelgainError(
            "Both detectors and reference are given. Fit within one instrument, or between two."
        )
    references = iter([reference] if isinstance(reference, xr.DataArray) else reference or ())
    fitted = Coefficients()
    for cube in [cubes] if isinstance(cubes, xr.DataArray) else cubes:
        check_uncorrected(cube)
        scene = Cube.of(cube, detectors, single=reference is not None)
        if reference is None:
            sums = compute(measure_cube(scene, method, window))
            entry = srf_entry(scene.origin, method, sums, scene.bands, window)
        else:
            entry = _against(scene, next(references, None), method, window)
        fitted = fitted.merge(Coefficients((entry,)))
    if not fitted.channels:
        raise RelgainError("There are no cubes to fit. Pass at least one.")
    for entry in entries_of(fitted) if method == "published" else ():
        warn_of_damage(entry.origin, entry.solution)
    return fitted


def _against(
    scene: Cube, reference: xr.DataArray | None, method: str, window: int | None
) -> SrfEntry:
    if reference is None:
        raise RelgainError(
            "There are more cubes than references. Pass one reference for each cube."
        )
    other = Cube.of(_paired(as_cube(reference), scene.array), None, single=True)
    if other.array.shape[1:] != scene.array.shape[1:]:
        raise RelgainError(
            f"The spectra have shape {scene.array.shape}, and the reference {other.array.shape}. "
            "Collocate them first, so that they differ in their bands alone."
        )
    mismatch = other.bands.mismatch(scene.bands)
    if mismatch and mismatch.only_order:
        raise RelgainError(f"The reference cannot be used: {mismatch}. Sort both in the same way.")
    sums = compute(measure_reference(scene, other))
    return srf_entry(scene.origin, method, sums, scene.bands, window, other.bands)


def _paired(reference: xr.DataArray, spectra: xr.DataArray) -> xr.DataArray:
    """Put the reference's samples in the order of the spectra's labels, if both have labels."""
    labels = [cube.coords.get("label") for cube in (spectra, reference)]
    if any(label is None or label.dims != ("y",) for label in labels):
        return reference
    own, theirs = (pd.Index(np.asarray(label)) for label in labels)
    if own.equals(theirs):
        return reference
    unmatched = [*own.difference(theirs), *theirs.difference(own)]
    repeated = [*own[own.duplicated()], *theirs[theirs.duplicated()]]
    if unmatched or repeated:
        named = listed(repr(str(label)) for label in unmatched or repeated)
        fault = "only one of them has" if unmatched else "several rows have"
        raise RelgainError(
            f"The spectra and the reference cannot be paired by label: {fault} {named}. Give each "
            "sample one label in both, or delete the labels to pair the rows in their order."
        )
    return reference.isel(y=theirs.get_indexer(own))
