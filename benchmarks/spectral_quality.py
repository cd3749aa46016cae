"""Spectral matrices on real spectra: with injected errors, and on real instruments."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import satpy_relgain as rg
from benchmarks import real
from benchmarks.tools import table
from satpy_relgain.simulate.spectra import shifted, spectral_error

Transfer = Callable[[xr.DataArray, xr.DataArray, xr.DataArray], np.ndarray]


def _harmonize(values: np.ndarray, detectors: Any, **options: Any) -> np.ndarray:
    return rg.harmonize(
        xr.DataArray(values, dims=("bands", "y", "x")), detectors=detectors, **options
    ).values


def shift_errors(truth: np.ndarray, detectors: int | str, **options: Any) -> tuple[float, float]:
    """Shift alternate rows by ±0.05 channel, or each column by 0.05 rms.

    Give the error before and after.
    """
    if detectors == "x":
        ids, shifts = (
            np.arange(truth.shape[2])[None],
            np.random.default_rng(0).normal(0, 0.05, truth.shape[2]),
        )
    else:
        ids, shifts = np.arange(truth.shape[1])[:, None] % 2, np.array([0.05, -0.05])
    observed = shifted(truth, ids, shifts - shifts.mean())
    return spectral_error(observed, truth), spectral_error(
        _harmonize(observed, detectors, **options), truth
    )


def _long_scene(lines: int, columns: int) -> np.ndarray:
    """Tile the AVIRIS cube, turned and moved at random, so that each column sees new ground."""
    cube, rng, strips = real.aviris(), np.random.default_rng(0), []
    for _ in range(-(-lines // cube.shape[1])):
        turned = np.rot90(cube, rng.integers(4), (1, 2))
        left = rng.integers(2 * cube.shape[2])
        strips.append(
            np.concatenate([turned, turned[..., ::-1]] * 4, axis=2)[..., left : left + columns]
        )
    return np.concatenate(strips, axis=1)[:, :lines]


def hypso_errors(lines: int) -> tuple[float, float]:
    """Inject HYPSO-1's smile and gains, less their means over the columns.

    Give the error before and after.
    """
    measured, bands = np.load(real.path("spectral/hypso1.npz")), slice(8, 111)
    centres, gains = measured["centre_nm"][:, bands], measured["gain"][:, bands]
    smile = (centres - centres.mean(axis=0)) / np.gradient(measured["reference_nm"])[bands]
    truth = _long_scene(lines, len(smile))
    observed = (
        shifted(truth, np.arange(len(smile))[None], smile) * (gains / gains.mean(axis=0)).T[:, None]
    )
    return spectral_error(observed, truth), spectral_error(_harmonize(observed, "x"), truth)


def transfer(own: xr.DataArray, reference: xr.DataArray, test: xr.DataArray) -> np.ndarray:
    """Transfer spectra with this package's defaults."""
    return rg.harmonize(test, coefficients=rg.fit_srf(own, reference=reference)).values


def _equation(
    own: xr.DataArray, reference: xr.DataArray, test: xr.DataArray, **options: Any
) -> np.ndarray:
    return rg.relative_srf(own.values, reference.values, **options) @ test.values


def _chemotools(
    own: xr.DataArray, reference: xr.DataArray, test: xr.DataArray, name: str, **options: Any
) -> np.ndarray:
    from chemotools import adaptation

    return (
        getattr(adaptation, name)(**options)
        .fit(own.values.T, X_source=reference.values.T)
        .transform(test.values.T)
        .T
    )


def tablet_fall(method: Transfer, own: str, reference: str) -> float:
    """Fit on the 400 calibration tablets.

    Give the fall of the rms difference on the 212 test tablets.
    """
    test, exact = real.tablets(f"Xtest{own}"), real.tablets(f"Xtest{reference}").values
    result = method(real.tablets(f"Xcal{own}"), real.tablets(f"Xcal{reference}"), test)
    return 1 - spectral_error(result, exact) / spectral_error(test, exact)


def _injected() -> Iterator[list[str]]:
    cube = real.aviris()
    cases = {
        "AVIRIS, alternate rows ±0.05 channel": partial(shift_errors, cube, 2),
        "the same, `published`": partial(shift_errors, cube, 2, method="published"),
        "the same, with sharp edges every 4 pixels": partial(
            shift_errors, real.with_sharp_edges(cube, 4), 2
        ),
        "the same, with sharp edges every 7 pixels": partial(
            shift_errors, real.with_sharp_edges(cube, 7), 2
        ),
        "AVIRIS, each column 0.05 channel rms": partial(shift_errors, cube, "x"),
        **{
            f"HYPSO-1's smile and gains, {lines} lines": partial(hypso_errors, lines)
            for lines in (145, 290, 580, 1160)
        },
    }
    for name, case in cases.items():
        before, after = case()
        yield [name, f"{100 * before:.3f}", f"{100 * after:.3f}", f"{before / after:.1f}"]
    change = max(spectral_error(_harmonize(cube, detectors), cube) for detectors in (2, "x"))
    yield ["AVIRIS, clean, either layout", "0", f"{100 * change:.3f}", ""]


def _tablets() -> Iterator[list[str]]:
    piecewise = [
        partial(
            _chemotools,
            name="PiecewiseDirectStandardization",
            window_length=window,
            n_components=components,
        )
        for window in (3, 10, 25)
        for components in (1, 2, 4)
    ]
    for name, methods in {
        "`fit_srf`, default": [transfer],
        "II.B3, sliding window of 9": [partial(_equation, window=9, sliding=True)],
        "II.B3, one kernel of 9": [partial(_equation, window=9)],
        "chemotools, direct standardisation": [partial(_chemotools, name="DirectStandardization")],
        "chemotools, piecewise; best of 9 settings on the test set": piecewise,
    }.items():
        yield [
            name,
            *(
                f"{100 * max(tablet_fall(method, *way) for method in methods):.0f} %"
                for way in ("21", "12")
            ),
        ]


def _olci() -> str:
    """Follow Oa14 / Oa12, which the known centre wavelength of Oa14 explains."""
    with xr.open_dataset(real.path("spectral/olci_crop.nc")) as crop:
        values = np.stack([crop[f"Oa{band:02d}_radiance"].values for band in range(1, 22)])
        ids, centre = crop["detector_index"].values, crop["lambda0_band_14"].values.mean(axis=0)
    runs = [0, 0, 1, 2, 3, 4, 5, 6, 6, 6, 7, 8, 9, 9, 9, 10, 11, 12, 13, 14, 15]
    cube = xr.DataArray(values, {"run": ("bands", runs)}, ("bands", "y", "x"))
    fit = rg.fit_srf(cube, detectors=ids)
    parts = []
    for result in (values, rg.harmonize(cube, detectors=ids, coefficients=fit).values):
        ratio = np.nanmedian(result[13] / result[11], axis=0)
        slope = np.polyfit(centre, ratio / ratio.mean(), 1)[0]
        parts.append(f"{100 * slope:.2f} % per nm (r = {np.corrcoef(centre, ratio)[0, 1]:.2f})")
    attrs = fit.to_dataset().attrs
    return (
        f"OLCI crop: Oa14 / Oa12 follows the smile by {parts[0]} before, and {parts[1]} after. "
        f"Form: {attrs['form']}. " + attrs.get("not_corrected_because", "")
    )


def run(_: Path) -> None:
    """Print the tables."""
    table(["case", "error before, %", "after, %", "cut, times"], _injected())
    table(["fall of the tablets' difference, held out", "instrument 2 to 1", "1 to 2"], _tablets())
    print(_olci())
