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


def side_errors(truth: np.ndarray, **options: Any) -> tuple[float, float]:
    """Shift alternate rows by ±0.05 channel, on a spline. Give the error before and after."""
    seen = shifted(truth, np.arange(truth.shape[1])[:, None] % 2, np.array([0.05, -0.05]))
    return spectral_error(seen, truth), spectral_error(_harmonize(seen, 2, **options), truth)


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
        "AVIRIS, alternate rows ±0.05 channel": partial(side_errors, cube),
        "the same, `published`": partial(side_errors, cube, method="published"),
        "the same, with sharp edges every 4 pixels": partial(
            side_errors, real.with_sharp_edges(cube, 4)
        ),
        "the same, with sharp edges every 7 pixels": partial(
            side_errors, real.with_sharp_edges(cube, 7)
        ),
    }
    for name, case in cases.items():
        before, after = case()
        yield [name, f"{100 * before:.3f}", f"{100 * after:.3f}", f"{before / after:.1f}"]
    change = spectral_error(_harmonize(cube, 2), cube)
    yield ["AVIRIS, clean", "0", f"{100 * change:.3f}", ""]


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


def run(_: Path) -> None:
    """Print the tables."""
    table(["case", "error before, %", "after, %", "cut, times"], _injected())
    table(["fall of the tablets' difference, held out", "instrument 2 to 1", "1 to 2"], _tablets())
