"""A pushbroom's smile, gains and cameras: injected into real ground, and on real MERIS and OLCI."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage

import satpy_relgain as rg
from benchmarks import real
from benchmarks.gain_quality import destripe
from benchmarks.tools import table
from satpy_relgain.simulate.spectra import FINE, MARGIN, observed, shifted, spectral_error

BANDS, FIRST_NM = 100, 430  # they are FINE nm apart
GROUNDS = "fields", "bridge", "coast"
_MERIS_CAMERA, _OXYGEN = 185, 10


def harmonize(values: np.ndarray, detectors: Any = "x", **attrs: Any) -> np.ndarray:
    """Correct a cube with no options but the detectors."""
    cube = xr.DataArray(values, dims=("bands", "y", "x"), attrs=attrs)
    return rg.harmonize(cube, detectors=detectors).values


@cache
def ground(name: str) -> np.ndarray:
    """Load a real cube."""
    if name == "fields":
        return real.aviris()[:BANDS].astype(float)
    return np.load(real.path("spectral/grounds.npz"))[name][:BANDS].astype(float)


def seen(cube: np.ndarray, shifts: np.ndarray | float = 0.0) -> np.ndarray:
    """See a ground in real sunlight, with ``shifts`` by (column, band), and noise."""
    sun, columns = np.load(real.path("spectral/sunlight.npz")), cube.shape[2]
    nm = FIRST_NM + np.arange(-MARGIN * FINE, (BANDS - 1 + MARGIN) * FINE + 1)
    light = np.interp(nm, sun["wavelength_nm"], sun["below"])
    shifts = np.broadcast_to(shifts, (columns, BANDS))
    noise = np.random.default_rng(0).normal(0, 0.002, cube.shape)
    return observed(cube, np.arange(columns), shifts, light) + noise


def hypso(columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Give HYPSO-1's measured smile in channels, and its gains, by (column, band)."""
    measured, bands = np.load(real.path("spectral/hypso1.npz")), slice(8, 8 + BANDS)
    chosen = np.linspace(0, len(measured["gain"]) - 1, columns).astype(int)
    centres, gains = measured["centre_nm"][chosen, bands], measured["gain"][chosen, bands]
    step = np.gradient(measured["reference_nm"])[bands]
    return (centres - centres.mean(axis=0)) / step, gains / gains.mean(axis=0)


def cut(before: np.ndarray, truth: np.ndarray) -> float:
    """Correct, and give the error cut. Two bands at either end shift out of the spectrum."""
    return float(np.std((before - truth)[2:-2]) / np.std((harmonize(before) - truth)[2:-2]))


def _view_angle_kept(smiling: np.ndarray, truth: np.ndarray) -> float:
    """Brighten the swath's edges and deepen their lines. Give the share of that which stays."""
    across, log = np.linspace(-1, 1, truth.shape[2]), np.log(truth.mean(axis=(1, 2)))[:, None, None]
    depth = log - ndimage.gaussian_filter1d(ndimage.grey_closing(log, (15, 1, 1)), 3, axis=0)
    view = np.exp(0.1 * (across + across**2) + 0.06 * depth * across**2)
    effect = (truth * (view - 1)).mean(axis=1)
    effect -= effect.mean(axis=1, keepdims=True)
    left = (harmonize(smiling * view) - truth).mean(axis=1)
    return float(np.sum(left * effect) / np.sum(effect**2))


def _beside_bad_elements(before: np.ndarray, truth: np.ndarray) -> float:
    """Kill, weaken or heat 1 % of the elements. Give the growth of the error in the next bands."""
    rng = np.random.default_rng(0)
    bad = rng.random((BANDS, 1, truth.shape[2])) < 0.01
    spoilt = np.where(bad, before * rng.choice([0, 0.5, 2], bad.shape), before)
    beside = (ndimage.maximum_filter1d(bad, 5, axis=0) & ~bad)[:, 0]
    errors = ((harmonize(cube) - truth).swapaxes(1, 2)[beside].std() for cube in (spoilt, before))
    return float(next(errors) / next(errors))


def _over_uncertainty(seen: np.ndarray, part: str, true: np.ndarray, detectors: Any = "x") -> float:
    """Give the rms error of a ``part`` of the fitted response, over its stated uncertainty."""
    cube = xr.DataArray(seen, dims=("bands", "y", "x"))
    response = rg.fit_srf(cube, detectors=detectors).spectral_response()
    error, stated = response[part] - true, response[f"{part}_uncertainty"]
    return float(np.sqrt((error**2).mean() / (stated**2).mean()))


def _figures(name: str) -> dict[str, float]:
    cube, rng = ground(name), np.random.default_rng(1)
    columns = cube.shape[2]
    (smile, gains), truth = hypso(columns), seen(cube)
    smiling, shifts = seen(cube, smile), rng.normal(0, 0.05, (columns, 1))
    elements = rng.normal(1, 0.01, (BANDS, 1, columns))
    elements /= elements.mean(axis=2, keepdims=True)
    shifts -= shifts.mean()
    jagged, uneven = seen(cube, shifts), truth * elements
    sides = np.array([[0.05], [-0.05]])
    by_side = shifted(cube, np.arange(cube.shape[1])[:, None] % 2, sides.ravel())
    changes = [spectral_error(harmonize(one), one) for one in (truth, truth.swapaxes(1, 2), cube)]
    return {
        "HYPSO-1's smile: error cut": cut(smiling, truth),
        "the same with its gains": cut(smiling * gains.T[:, None], truth),
        "each column's shift of 0.05 channel": cut(jagged, truth),
        "each element's gain of 1 %": cut(uneven, truth),
        "kept of the view angle's effect, under the smile": _view_angle_kept(smiling, truth),
        "error beside bad elements, over that without": _beside_bad_elements(smiling, truth),
        "change to the clean cube, also turned, %": 100 * max(changes),
        "error over stated uncertainty: smile": _over_uncertainty(smiling, "shift", smile),
        "the same: each column's shift": _over_uncertainty(jagged, "shift", shifts),
        "the same: each element's gain": _over_uncertainty(uneven, "gain", elements[:, 0].T),
        "the same: two mirror sides' shift": _over_uncertainty(by_side, "shift", sides, 2),
    }


def gains_left(before: np.ndarray, after: np.ndarray, ids: np.ndarray, gains: np.ndarray) -> float:
    """Give the median band's share left of known ``gains``, on scales under 21 detectors."""
    known = np.isfinite(before).all(axis=0)
    count = np.bincount(ids[known])
    (used,) = np.nonzero(count > 50)
    removed = np.array(
        [np.bincount(ids[known], band[known])[used] for band in np.log(before / after)]
    )
    inner = np.abs((used + 20) % _MERIS_CAMERA - 20) > 15  # away from the cameras' borders

    def fine(values: np.ndarray) -> np.ndarray:
        return (values - ndimage.uniform_filter1d(values, 21))[:, inner].std(axis=1)

    table = np.log(gains[:, used])
    left, whole = fine(removed / count[used] - table), fine(table)
    return float(np.median(left[whole > 0] / whole[whole > 0]))


def camera_steps(cube: np.ndarray, ids: np.ndarray) -> float:
    """Give the rms step of MERIS's oxygen band over its neighbour, at the cameras' borders."""
    ratio, camera = np.log(cube[_OXYGEN] / cube[_OXYGEN - 1]), ids // _MERIS_CAMERA
    steps = []
    for lower in range(4):
        y, x = np.nonzero((camera[:, :-1] == lower + 1) & (camera[:, 1:] == lower))
        if len(y) > 50:
            steps.append(np.nanmedian(ratio[y, x + 2] - ratio[y, x - 1]))
    return float(np.sqrt(np.mean(np.square(steps))))


def meris(name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Load a scene's radiance, its detector ids, and ESA's gains."""
    with xr.open_dataset(real.path(f"spectral/meris_{name}.nc")) as file:
        return tuple(
            file[key].values for key in ("radiance", "detector_index", "equalization_gain")
        )


def _real() -> Iterator[list[str]]:
    cube, ids, gains = meris("snow")
    by_band = np.array([destripe(band, detectors=ids) for band in cube])
    left = (gains_left(cube, result, ids, gains) for result in (harmonize(cube, ids), by_band))
    yield ["MERIS, snow: ESA's gains; band by band with `destripe`", "{:.2f}; {:.2f}".format(*left)]
    for name in ("snow", "alps"):
        cube, ids, _ = meris(name)
        share = camera_steps(harmonize(cube, ids), ids) / camera_steps(cube, ids)
        yield [f"MERIS, {name}: steps between cameras", f"{share:.2f}"]

    with xr.open_dataset(real.path("spectral/olci_crop.nc")) as crop:
        cube = np.stack([crop[f"Oa{band:02d}_radiance"].values for band in range(1, 22)])
        ids, centre = crop["detector_index"].values, crop["lambda0_band_14"].values.mean(axis=0)
    ratios = (np.nanmedian(one[13] / one[11], axis=0) for one in (cube, harmonize(cube, ids)))
    before, after = (np.polyfit(centre, ratio, 1)[0] for ratio in ratios)
    yield ["OLCI crop, within one camera: smile in Oa14 / Oa12", f"{after / before:.2f}"]


def run(_: Path) -> None:
    """Print the tables."""
    figures = [_figures(name) for name in GROUNDS]
    rows = ([name, *(f"{one[name]:.2f}" for one in figures)] for name in figures[0])
    table(["injected", *GROUNDS], rows)
    table(["real", "share left"], _real())
