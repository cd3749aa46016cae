"""From sums to matrices: the default method, which chooses form and window on held-out data."""

import numpy as np

from satpy_relgain.checks import Checks, residual_reason
from satpy_relgain.srf.apply import Responses
from satpy_relgain.srf.choose import HALVES, choose_form, explained
from satpy_relgain.srf.sums import SpectralSums
from satpy_relgain.srf.terms import Fit, dense

_LEAST_SPECTRA = 32  # for a typical spectrometer


def solve_spectrometers(sums: SpectralSums, runs: np.ndarray) -> Responses:
    """Fit every form on each half of the groups, score it on the other, and refit the best on all."""
    bands = len(runs)
    power, squares = sums.mm[..., 0].sum(axis=(0, 1)), sums.dd.sum(axis=(0, 1, 3))
    reason = _obstacle(sums, power, squares)
    if reason:
        return Responses.identity(sums.detectors, bands, reason)
    alive = (sums.valid > 0.5 * sums.valid.max()) & (power > 0)
    runs = np.cumsum((np.diff(runs, prepend=0) != 0) | ~alive | ~np.roll(alive, 1))
    weight = alive / (squares + 1e-8 * power + 1e-4 * np.median(squares[alive]) + 1e-300)

    chosen = choose_form(sums, runs, weight)
    form, window, recipe = chosen.form, chosen.window, chosen.recipe
    del chosen  # its fits are as large as the sums
    fit = Fit(sums, runs, weight)
    for step in recipe:
        fit = step(fit)
    residual = max(float(squares.sum() - explained(sums, fit).sum()), 0) / float(power.sum() + squares.sum() / 4)
    reason = residual_reason(residual) or ("" if fit.spread else "no correction improves held-out data")
    if reason:
        return Responses.identity(sums.detectors, bands, reason, residual)
    kernels, start = _correcting(fit, window)
    return Responses(sums.detectors, kernels, start, form, window, _together(fit.spread, residual))


def _obstacle(sums: SpectralSums, power: np.ndarray, squares: np.ndarray) -> str:
    count = np.bincount(sums.places.ravel(), np.repeat(sums.count.sum(axis=0), 2), len(sums.detectors))
    thin = any(np.count_nonzero(sums.count[half].any(axis=1)) < 2 for half in HALVES)
    if thin or np.median(count[count > 0]) < _LEAST_SPECTRA:
        return (
            f"there are too few spectra: each spectrometer needs {_LEAST_SPECTRA} with a neighbour from another, "
            "spread over the scene"
        )
    if not squares.sum() > 1e-20 * power.sum():
        return "the spectra are too uniform: neighbours do not differ at all"
    return ""


def _correcting(fit: Fit, window: int) -> tuple[np.ndarray, np.ndarray]:
    """Compute exp(-E), which undoes a response: exactly for the gains, and to second order for the rest."""
    bands, size = fit.taps.shape[1:]
    band = np.arange(bands)
    own = np.arange(size) == size // 2
    shape = fit.taps - own * fit.gain[..., None]
    centred = (own - shape + _squared(shape, min(window, size) // 2) / 2) * np.exp(-fit.gain[..., None])
    if fit.beyond is not None:
        return dense(centred) - fit.beyond, np.zeros(bands, int)
    width = min(window, bands)
    start = np.clip(band - window // 2, 0, bands - width)
    tap = (start - band + size // 2)[:, None] + np.arange(width)
    inside = (tap >= 0) & (tap < size)
    return centred[:, band[:, None], np.where(inside, tap, 0)] * inside, start


def _squared(taps: np.ndarray, reach: int) -> np.ndarray:
    """Square banded matrices. What falls beyond ``reach`` is added to the outermost taps, so rows keep their sums."""
    bands, size = taps.shape[1:]
    padded = np.pad(taps, ((0, 0), (size // 2, size // 2), (0, 0)))
    square = np.zeros_like(taps)
    for first, second in np.ndindex(size, size):
        tap = size // 2 + np.clip(first + second - (size - 1), -reach, reach)
        square[..., tap] += taps[..., first] * padded[:, first : first + bands, second]
    return square


def _together(terms: tuple[Checks, ...], residual: float) -> Checks:
    """Add up the checks of independent terms."""
    squares = np.nansum(np.array([(term.dispersion, term.split_half) for term in terms]) ** 2, axis=0)
    return Checks(residual, *np.sqrt(squares).tolist())
