"""The real scenes, which are not in the repository. docs/benchmarks.md has their sources."""

import os
from functools import cache
from pathlib import Path

import numpy as np
import xarray as xr
from PIL import Image
from scipy import io, ndimage

INFRARED = ["C07", "C08", "C09", "C16", "wv_073"]
GOES_17 = ["conus/C08", "conus/C09", *(f"meso/C{number:02d}" for number in range(7, 17))]
FOLDER = Path(os.environ.get("RELGAIN_DATA", Path(__file__).parents[2] / "shared" / "data"))


def path(pattern: str) -> Path:
    """Find one of the files."""
    for found in FOLDER.glob(pattern):
        return found
    raise FileNotFoundError(
        f"the real data file {pattern} is absent; set RELGAIN_DATA to its folder"
    )


@cache
def scene(name: str) -> np.ndarray:
    """Load an ABI or SEVIRI radiance, a polar product, or MODIS with its scans along the rows."""
    if name == "modis":
        return np.array(Image.open(path("modis_band28.tif")), np.float32).T
    if name == "terra":
        return xr.load_dataarray(path("polar/terra_sst.nc")).values
    if name == "tropomi":
        with xr.open_dataset(
            path("polar/S5P*.nc"), group="PRODUCT", decode_timedelta=False
        ) as orbit:
            return orbit["methane_mixing_ratio"].values[0]
    is_abi = name.startswith("C") or name in GOES_17
    with xr.open_dataset(_abi_file(name) if is_abi else path("seviri_full_disc.nc")) as dataset:
        return dataset["Rad" if is_abi else name].values.astype(np.float32)


def _abi_file(name: str) -> Path:
    sector, _, channel = name.rpartition("/")
    return path(f"abi17/{sector}/*M6{channel}_*.nc" if sector else f"abi/*M6{channel}_*.nc")


@cache
def temperatures(name: str) -> np.ndarray:
    """Load an ABI scene as brightness temperatures."""
    with xr.open_dataset(_abi_file(name)) as dataset:
        first, second, offset, scale = (
            float(dataset[f"planck_{part}"]) for part in ("fk1", "fk2", "bc1", "bc2")
        )
    return (second / np.log(first / scene(name) + 1) - offset) / scale


def turned(name: str) -> np.ndarray:
    """Turn a scene on its side, so that it has no stripes along its rows."""
    return np.ascontiguousarray(scene(name).T)


def fci_truth() -> np.ndarray:
    """Zoom the SEVIRI water-vapour disc to FCI's 2 km grid, and add noise of about one count."""
    zoomed = ndimage.zoom(scene("wv_073"), 1.5, order=1)
    return zoomed + 0.03 * np.random.default_rng(0).standard_normal(zoomed.shape, np.float32)


def fci_window() -> np.ndarray:
    """Fill that disc with mirror images of ABI's 3.9 µm window channel, turned on its side."""
    disc, tile = fci_truth(), turned("C07")
    tiled = np.pad(tile, [(0, len(disc) - length) for length in tile.shape], "symmetric")
    return np.where(np.isnan(disc), disc, tiled)


def aviris() -> np.ndarray:
    """Load the contiguous bands of the AVIRIS cube, as (bands, y, x)."""
    return (
        np.load(path("spectral/indian_pines.npz"))["cube"][..., :103]
        .transpose(2, 0, 1)
        .astype(np.float32)
        - 1000
    )


def with_sharp_edges(cube: np.ndarray, size: int, seed: int = 0) -> np.ndarray:
    """Turn random squares into dark water and bright roofs."""
    kinds = np.random.default_rng(seed).integers(0, 3, [n // size + 1 for n in cube.shape[1:]])
    kinds = np.kron(kinds, np.ones((size, size), int))[: cube.shape[1], : cube.shape[2]]
    position = np.linspace(0, 1, len(cube), dtype=np.float32)[:, None, None]
    return cube * np.where(
        kinds == 0, 1, np.where(kinds == 1, 0.5 * np.exp(-4 * position), 1.2 + position)
    )


def tablets(name: str) -> xr.DataArray:
    """Load one set of the tablet spectra, in their usable range, as (bands, samples)."""
    content = io.loadmat(path("spectral/tablets.mat"))
    table = xr.DataArray(
        content[name].T, {"bands": content["wv"][0].astype(float)}, ("bands", "samples")
    )
    return table.sel(bands=slice(800, 1650))


def periodic_step(image: np.ndarray, period: int) -> float:
    """Measure the rms of the part of the row-to-row step that repeats with ``period``."""
    steps = np.diff(image, axis=0).mean(axis=1)
    phase = np.arange(len(steps)) % period
    return float(np.std(np.bincount(phase, steps) / np.bincount(phase)))


def row_steps(image: np.ndarray) -> float:
    """Measure the rms of the rows' mean relative step, less the weather over nine rows.

    Steps are clipped at 1.5 %, against cloud edges. A median would stick at zero in data that are
    whole counts.
    """
    steps = np.nanmean(np.clip(np.diff(np.log(image), axis=0), -0.015, 0.015), axis=1)
    return float(np.std(steps - ndimage.uniform_filter1d(steps, 9)))
