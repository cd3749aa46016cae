"""``harmonize`` and ``fit_srf``."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from satpy_relgain.api.arrays import MARK, check_uncorrected, marked, passed_on, unchanged
from satpy_relgain.api.cube import Cube, as_cube, cube_order
from satpy_relgain.api.stored_spectra import check_stored, laid_over, log_matrices, stored_correction
from satpy_relgain.checks import residual_reason
from satpy_relgain.coefficients.origin import Origin
from satpy_relgain.coefficients.select import CoefficientsLike, select
from satpy_relgain.coefficients.spectra import SrfEntry
from satpy_relgain.coefficients.store import Coefficients
from satpy_relgain.errors import LOG, RelgainError, check_choice, warn
from satpy_relgain.layout.base import Layout, Reference
from satpy_relgain.layout.detectors import crop
from satpy_relgain.lazy import Failure, announced, compute, gather, map_image
from satpy_relgain.options import DEFAULTS, METHODS
from satpy_relgain.radiometry import Radiometry
from satpy_relgain.srf.apply import Responses, mix
from satpy_relgain.srf.bands import Bands, check_window
from satpy_relgain.srf.collocated import check_grams, sum_reference


def harmonize(
    cube: xr.DataArray,
    *,
    detectors: Any = None,
    method: str = DEFAULTS.method,
    coefficients: CoefficientsLike | None = None,
    window: int | None = None,
    max_age_days: float = DEFAULTS.max_age_days,
) -> xr.DataArray:
    """Make the spectrometers of an instrument respond alike: X'_i = g'_i X_i (IV.A).

    Nothing is computed until the result is.

    Args:
        cube: Radiance or reflectance (bands, y, x). A ``wavelength`` or ``bands`` coordinate shows its gaps.
        detectors: Which spectrometer saw each pixel, as for ``destripe``.
        method: "neighbours", which chooses form and window on held-out data, or "published" for IV.A2 as printed.
        coefficients: Matrices from ``fit_srf``, or their file, folder or pattern. The default fits the cube itself.
        window: The most bands that a kernel may span. For "published", the window of IV.C.
        max_age_days: Warn of stored matrices that are further than this from the cube's time.

    Returns:
        A lazy cube with the same dtype, mask and metadata, and a ``relgain_corrected`` attribute.
    """
    if MARK in getattr(cube, "attrs", ()):
        return passed_on(cube, coefficients)
    plan = plan_harmonization(cube, detectors, method, coefficients, window, max_age_days)
    if not cube.size:
        LOG.warning("%s is empty, and is left as it is.", plan.cube.origin)
        return unchanged(cube)
    order = cube_order(cube)
    like = cube.transpose(*order)
    if plan.target is not None:
        like = _with_bands(like, plan.target)
    correct = partial(_correct_block, radiometry=plan.cube.radiometry)
    data = map_image(correct, plan.cube.data.rechunk({0: -1}), plan.correction, str(plan.cube.origin), len(like))
    return marked(like, data if cube.ndim == 3 else data[..., 0], "spectral response", plan.detail).transpose(
        *cube.dims
    )


@dataclass(frozen=True)
class Harmonization:
    """A cube's lazy correction, before it is applied.

    Attributes:
        cube: The cube.
        correction: The lazy matrices and each pixel's place in them, or None for no change.
        detail: Where the matrices come from.
        stored: The matrices, if they are known already.
        target: The bands that come out, if they are not the cube's.
    """

    cube: Cube
    correction: da.Array
    detail: str
    stored: Responses | None = None
    target: Bands | None = None

    def correct_band(self, band: int, inputs: slice, arrays: list[da.Array]) -> da.Array:
        """Correct one band from the arrays of the bands ``inputs``, and from no others."""
        correct = partial(_correct_band, radiometry=self.cube.radiometry, band=band, inputs=inputs)
        name = str(self.cube.origin)
        return map_image(correct, da.stack(arrays).rechunk({0: -1}), announced(name, self.correction), name, 1)[0]


def plan_harmonization(
    cube: xr.DataArray, detectors: Any, method: str, coefficients: Any, window: int | None, max_age_days: float
) -> Harmonization:
    """Check everything that ``harmonize`` is given, and prepare its correction."""
    method = check_choice("method", method, METHODS)
    check_window(window)
    if coefficients is None:
        scene = Cube.of(cube, detectors)
        prepare = partial(_prepare_fitted, scene.origin, method, scene.bands, window)
        return Harmonization(
            scene, gather(prepare, scene.sums(method, window), scene.where), f"{method}, fitted on the scene"
        )
    stored = select(coefficients, Origin.of_scene(as_cube(cube).attrs, Layout(), ""), SrfEntry.kind, max_age_days)
    entry, layout = stored.entry, stored.entry.origin.layout
    if detectors is None and not cube.attrs.get("rows_per_scan"):
        detectors = layout.as_argument()
    scene = Cube.of(cube, detectors, single=isinstance(layout, Reference))
    move = check_stored(scene, stored)
    target = entry.target if entry.target and entry.target.mismatch(scene.bands) and not entry.solution.reason else None
    return Harmonization(
        scene, stored_correction(scene, stored, move), f"{entry.method}, from {stored.source}", entry.solution, target
    )


def _prepare_fitted(origin: Origin, method: str, bands: Bands, window: int | None, sums: Any, ids: np.ndarray) -> Any:
    entry = SrfEntry(origin, method, sums, bands, window and min(window, len(bands)))
    _report(entry)
    return laid_over(entry.solution, origin.layout, None, ids)


def _report(entry: SrfEntry) -> None:
    """Say what stands against a fit."""
    solution = entry.solution
    doubt = residual_reason(solution.checks.residual)
    if solution.reason:
        clean = np.isfinite(solution.checks.residual) and not doubt and "held-out" in solution.reason
        (LOG.info if clean else LOG.warning)("%s is left as it is: %s.", entry.origin, solution.reason)
    elif doubt:
        warn(f"The matrices of {entry.origin} cannot be trusted: {doubt}.")
    else:
        log_matrices(entry.origin, solution, f"{entry.method}, fitted on the scene")


def _correct_block(
    values: np.ndarray, rows: np.ndarray, columns: np.ndarray, correction: Any, radiometry: Radiometry
) -> np.ndarray:
    if isinstance(correction, Failure):  # no cube with other bands can stand in
        raise RelgainError(correction.error)
    if correction is None or not values.size:
        return values
    responses, place = correction
    linear = radiometry.linear(values)
    if len(responses.start) != len(values):
        return mix(linear, crop(place, rows, columns), responses.kernels, responses.start, None).astype(values.dtype)
    return radiometry.restore(
        mix(linear, crop(place, rows, columns), responses.kernels, responses.start, linear), values
    )


def _correct_band(
    values: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    correction: Any,
    radiometry: Radiometry,
    band: int,
    inputs: slice,
) -> np.ndarray:
    own = slice(band - inputs.start, band - inputs.start + 1)
    if correction is None or isinstance(correction, Failure) or not values.size:
        return values[own]
    responses, place = correction
    linear, kernels = radiometry.linear(values), responses.rows(band, inputs)[:, None]
    return radiometry.restore(
        mix(linear, crop(place, rows, columns), kernels, np.zeros(1, int), linear[own]), values[own]
    )


def _with_bands(cube: xr.DataArray, bands: Bands) -> xr.DataArray:
    """Make a stand-in for ``cube`` that has the bands of the reference."""
    dim = cube.dims[0]
    coords: dict[Any, Any] = {name: values for name, values in cube.coords.items() if dim not in values.dims}
    if np.isfinite(bands.wavelengths).all():
        name = "wavelength" if "wavelength" in cube.coords else dim
        coords[name] = (dim, bands.wavelengths, {"units": bands.units} if bands.units else {})
    if all(bands.names):
        coords[dim] = bands.names
    return xr.DataArray(da.empty((len(bands), *cube.shape[1:])), coords, cube.dims, cube.name, cube.attrs)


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
        reference: Instead of ``detectors``, another instrument's collocated spectra for each cube. The matrix then
            makes the cubes like the reference. Both may also be tables (bands, samples).
        method: As for ``harmonize``.
        window: As for ``harmonize``.
    """
    method = check_choice("method", method, METHODS)
    check_window(window)
    if reference is not None and detectors is not None:
        raise RelgainError("Both detectors and reference are given. Fit within one instrument, or between two.")
    references = iter([reference] if isinstance(reference, xr.DataArray) else reference or ())
    fitted = Coefficients()
    for cube in [cubes] if isinstance(cubes, xr.DataArray) else cubes:
        check_uncorrected(cube)
        scene = Cube.of(cube, detectors, single=reference is not None)
        limit = window and min(window, len(scene.bands))
        if reference is None:
            entry = SrfEntry(scene.origin, method, compute(scene.sums(method, window)), scene.bands, limit)
        else:
            entry = replace(_against(scene, next(references, None), method), window=limit)
        fitted = fitted.merge(Coefficients((entry,)))
    if not fitted.channels:
        raise RelgainError("There are no cubes to fit. Pass at least one.")
    return fitted


def _against(scene: Cube, reference: xr.DataArray | None, method: str) -> SrfEntry:
    if reference is None:
        raise RelgainError("There are more cubes than references. Pass one reference for each cube.")
    other = Cube.of(reference, None, single=True)
    if other.array.shape[1:] != scene.array.shape[1:]:
        raise RelgainError(
            f"The spectra have shape {scene.array.shape}, and the reference {other.array.shape}. "
            "Collocate them first, so that they differ in their bands alone."
        )
    mismatch = other.bands.mismatch(scene.bands)
    if "order" in mismatch:
        raise RelgainError(f"The reference cannot be used: {mismatch}. Sort both in the same way.")
    check_grams(len(scene.bands) + len(other.bands))
    x, y = (cube.radiometry.linear(cube.array.values) for cube in (scene, other))
    return SrfEntry(scene.origin, method, sum_reference(x, y), scene.bands, target=other.bands)
