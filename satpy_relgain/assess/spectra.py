"""Spectral matrices in an instrument's own terms: shifts and widths in nm, and gains."""

from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from scipy import ndimage

from satpy_relgain.coefficients.kinds import SrfEntry
from satpy_relgain.core.numerics import BLOCK, ratio
from satpy_relgain.pipeline.entries import with_sums
from satpy_relgain.pushbroom.sums import PushbroomSums
from satpy_relgain.srf.matrices import Bands, Matrices, run_limits
from satpy_relgain.srf.sums import SpectralSums

_FWHM_SQUARED = 8 * np.log(2)  # of a Gaussian, over its variance
# The taps that give a spectrum's value, slope and curvature.
_DERIVATIVES = np.array([[0, 0, 12, 0, 0], [1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / 12
_POOLED_BANDS = 21  # so that most bands have an absorption line in reach
_KERNEL_BIAS = 0.1  # of an injected shift, by which a few taps miss it however many data there are
_DESCRIPTIONS = {
    "shift": "band centre, less that of the mean spectrometer or of the reference",
    "width_change": "the same for the full width at half maximum",
    "gain": "relative gain, apart from what the shift and the width do",
}


def _parts(entry: SrfEntry) -> np.ndarray:
    """Give the shift, the change of variance and the log gain, by (part, spectrometer, band)."""
    matrices = entry.solution
    if matrices.response is not None:
        return matrices.response
    if isinstance(entry.sums, SpectralSums) and matrices.form in ("kernel", "sliding", "full"):
        return _projected(matrices, entry.sums, entry.bands.runs)
    with np.errstate(all="ignore"):
        return np.array([*matrices.shift_and_width(), -np.log(matrices.kernels.sum(axis=2))])


def _projected(matrices: Matrices, sums: SpectralSums, runs: np.ndarray) -> np.ndarray:
    """Find the shift, width and gain that do to the fitted spectra what the matrices do.

    A row's own moments are mostly noise, because real spectra fix only a few of its directions. So
    its effect is regressed on the spectra's value, slope and curvature. Each band has its own gain,
    and shares the other two with the bands around it.
    """
    if sums.reach < _DERIVATIVES.shape[1] // 2:
        return np.full((3, *matrices.kernels.shape[:2]), np.nan)
    covariance = sums.windows.sum(axis=(0, 1))  # (band, tap, tap)
    basis = np.pad(_DERIVATIVES, ((0, 0), (sums.reach - 2,) * 2))
    band, tap = np.nonzero(np.abs(matrices.distance) <= sums.reach)
    change = np.zeros((len(matrices.kernels), *covariance.shape[:2]))
    change[:, band, matrices.distance[band, tap] + sums.reach] = matrices.kernels[:, band, tap]
    normal = basis @ covariance @ basis.T
    right = np.matvec(basis @ covariance, change - basis[0])

    first, last = run_limits(runs)
    is_inner = (np.arange(len(runs)) - 2 >= first) & (np.arange(len(runs)) + 2 <= last)
    of_gain = ratio(normal[:, 1:, 0], normal[:, :1, 0])  # what a gain mimics of the other two
    reduced = (normal[:, 1:, 1:] - of_gain[..., None] * normal[:, :1, 1:]) * is_inner[:, None, None]
    left = (right[..., 1:] - of_gain * right[..., :1]) * is_inner[:, None]
    pooled = partial(ndimage.uniform_filter1d, size=_POOLED_BANDS, mode="constant")
    both = np.matvec(np.linalg.pinv(pooled(reduced, axis=0)), pooled(left, axis=1))
    gain = ratio(right[..., 0], normal[:, 0, 0]) - np.vecdot(of_gain, both) * is_inner
    shift = -both[..., 0]
    return np.array([shift, shift**2 - 2 * both[..., 1], -np.log1p(gain)])


def _uncertainties(entry: Any) -> np.ndarray:
    """Give their standard errors: a pushbroom's posterior ones, and else by the jackknife."""
    matrices = entry.solution
    if matrices.response_sigma is not None:
        return matrices.response_sigma
    if isinstance(entry.sums, PushbroomSums) or matrices.reason:
        return np.full((3, *matrices.kernels.shape[:2]), np.nan)
    resampled = np.array([_parts(with_sums(entry, one)) for one in entry.sums.without_each_group()])
    variance = (len(resampled) - 1) * resampled.var(axis=0)
    variance[:2] += (_KERNEL_BIAS * _parts(entry)[:2]) ** 2
    return np.sqrt(variance)


def _coordinates(bands: Bands, dim: str, name: str) -> dict[str, Any]:
    if not np.isfinite(bands.wavelengths).all():
        return {}
    return {name: (dim, bands.wavelengths, {"units": bands.units} if bands.units else {})}


def spectral_response(entry: SrfEntry, *, with_uncertainty: bool = True) -> xr.Dataset:
    """Give each spectrometer's shift, change of width and gain, by (detector, band).

    Args:
        entry: Matrices between equal numbers of bands.
        with_uncertainty: Whether to add each one's standard error, which may take more solving.

    Returns:
        Shifts and widths in nm, or in channels if the wavelengths are not known.
    """
    bands = entry.bands
    step, units = (bands.steps, bands.units) if bands.has_wavelengths else (1.0, "channels")
    fwhm = np.abs(step) if bands.fwhm is None or not bands.has_wavelengths else bands.fwhm
    factors = np.broadcast_arrays(step, _FWHM_SQUARED * step**2 / (2 * fwhm), np.ones(len(bands)))
    shift, width, log_gain = _parts(entry) * np.array(factors)[:, None]
    values = dict(zip(_DESCRIPTIONS, (shift, width, np.exp(log_gain)), strict=True))
    sigmas = _uncertainties(entry) * np.abs(factors)[:, None] if with_uncertainty else ()

    variables = {}
    for place, (name, meaning) in enumerate(_DESCRIPTIONS.items()):
        attrs = {"long_name": meaning, "units": "1" if name == "gain" else units}
        variables[name] = ("detector", "band"), values[name], attrs
        if with_uncertainty:
            attrs = attrs | {"long_name": f"standard error of {name}"}
            variables[f"{name}_uncertainty"] = ("detector", "band"), sigmas[place], attrs
    coords = {"detector": entry.solution.detectors} | _coordinates(bands, "band", "wavelength")
    return xr.Dataset(variables, coords)


def smile_nm(entry: SrfEntry) -> float | None:
    """Give the range of the shift over the spectrometers in nm, as the median over the bands.

    Bands that are too few to be resampled have the smile that their files declare. It is None if
    neither tells.

    Args:
        entry: The fit of a cube.

    Returns:
        The spectral smile in nm, peak to peak, or None.
    """
    shift = np.full((1, 1), np.nan)
    if entry.usable and entry.bands.has_wavelengths and entry.bands.units == "nm":
        shift = spectral_response(entry, with_uncertainty=False)["shift"].values
    declared = getattr(entry.sums, "centres", None)
    if np.isnan(shift).all() and declared is not None:
        shift = np.where(declared > 0, declared, np.nan)
    ranges = np.ma.masked_invalid(shift).ptp(axis=0).compressed()
    return float(np.median(ranges)) if ranges.size else None


def dense_matrices(entry: SrfEntry) -> xr.DataArray:
    """Expand the banded spectral matrices to dense ones.

    Args:
        entry: The fit of a cube.

    Returns:
        An array (detector, output_band, band), with the wavelengths if known. A large one is lazy.
    """
    matrices = entry.solution
    shape = len(matrices.start), len(entry.bands)
    held = dask.delayed(matrices, traverse=False)
    blocks = [
        da.from_delayed(dask.delayed(_dense)(held, place, shape[1]), shape, float)
        for place in range(len(matrices.detectors))
    ]
    coords = {"detector": matrices.detectors} | _coordinates(entry.bands, "band", "wavelength")
    output = entry.target if entry.target and not matrices.reason else entry.bands
    coords |= _coordinates(output, "output_band", "output_wavelength")
    dense = xr.DataArray(da.stack(blocks), coords, ("detector", "output_band", "band"), "matrix")
    return dense.compute() if dense.size <= BLOCK else dense


def _dense(matrices: Matrices, place: int, bands: int) -> np.ndarray:
    return matrices.sparse(place, bands).toarray()
