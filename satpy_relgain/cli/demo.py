"""``satpy-relgain demo``."""

import argparse
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
from matplotlib.figure import Figure
from satpy import Scene
from satpy.enhancements.enhancer import get_enhanced_image

from satpy_relgain.cli.outputs import check_folder
from satpy_relgain.core.atomic import write_atomically
from satpy_relgain.core.radiometry import planck_radiance
from satpy_relgain.report.pictures import as_png, composites, triptych
from satpy_relgain.simulate import oci_files
from satpy_relgain.simulate.fci_cycle import CLEAR_SKY, striped_channel
from satpy_relgain.simulate.fci_files import Cycle, chunk_rows, write_cycle
from satpy_relgain.simulate.fci_scan import GRID_2KM
from satpy_relgain.simulate.scenes import gain_error, weather
from satpy_relgain.simulate.spectra import landscape, shifted, spectral_error

_COMPOSITES = "airmass", "dust"
_MEASURED = "ir_105"
_CHUNKS = range(35, 39)  # the band of the disc that holds Europe
_SHIFT = 0.05  # channels


def run(args: argparse.Namespace) -> None:
    """Simulate files, and compare them with the truth before and after the correction.

    Args:
        args: The parsed command line.
    """
    folder = Path(args.output).expanduser()
    check_folder(folder)
    figure, (before, after) = (_oci if args.spectrometer else _fci)(folder / "files")
    picture = folder / ("spectrometer.png" if args.spectrometer else "fci.png")
    write_atomically(picture, as_png(figure))
    print(f"Error before: {before:.4%} rms")
    print(f"Error after:  {after:.4%} rms ({before / after:.1f} times less)")
    print(f"Picture: {picture}")


def _scene(files: list[str], source: str, channels: list[str]) -> Scene:
    """Correct some channels by the defaults, whatever the user's configuration says."""
    plain = dict.fromkeys(["coefficients", "state", "detectors", "transient"]) | {
        "method": "neighbours"
    }
    options: dict[str, Any] = {"source": source, "channels": channels, **plain}
    return Scene(reader="relgain", filenames=files, reader_kwargs=options)


def _fci(folder: Path) -> tuple[Figure, list[float]]:
    print(f"Simulating a part of an FCI disc with every kind of stripe in {folder} ...", flush=True)
    files, true_share = _write_disc(folder)
    print("Reading it through Scene(reader='relgain') ...", flush=True)
    (before, old), (after, new) = (_read_disc(files, names) for names in ([], list(CLEAR_SKY)))
    # The files' own rounding to counts is no stripe, so the truth is rounded with them.
    errors = [gain_error(radiance, before * true_share) for radiance in (before, after)]
    pairs = {name: (old[name], new[name]) for name in _COMPOSITES}
    return composites(pairs, "Simulated FCI"), errors


def _write_disc(folder: Path) -> tuple[list[str], np.ndarray]:
    """Give the files, and the true radiance over the striped one in the measured channel."""
    rows = chunk_rows(_CHUNKS[0], _CHUNKS[-1])
    clouds = weather((rows.stop - rows.start, GRID_2KM))
    scan = partial(striped_channel, clouds=clouds, top=rows.start)
    with ThreadPoolExecutor(2) as pool:
        seen = dict(zip(CLEAR_SKY, pool.map(scan, CLEAR_SKY), strict=True))
    channels = {name: channel for name, (channel, _) in seen.items()}
    striped, truth = seen[_MEASURED]
    files = write_cycle(folder, channels, _CHUNKS, Cycle(compression="jls"))
    return files, truth / striped.radiance


def _read_disc(files: list[str], channels: list[str]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Give the radiance of the measured channel, and the composites with north up."""
    scene = _scene(files, "fci_l1c_nc", channels)
    scene.load([_MEASURED, *_COMPOSITES], pad_data=False)
    lazy = {
        name: get_enhanced_image(scene[name]).finalize(fill_value=0)[0].data for name in _COMPOSITES
    }
    kelvin, pictures = dask.compute(scene[_MEASURED].data, lazy)
    radiance = planck_radiance(kelvin, 1e4 / scene[_MEASURED].attrs["wavelength"].central)
    return radiance, {name: np.moveaxis(rgb, 0, -1)[::-1] for name, rgb in pictures.items()}


def _oci(folder: Path) -> tuple[Figure, list[float]]:
    print(
        f"Simulating a PACE OCI granule whose mirror sides are shifted by ±{_SHIFT} channel in "
        f"{folder} ...",
        flush=True,
    )
    truth, sides = landscape(60, (300, 400), noise=0.001) / 4, np.arange(300) % 2
    observed = shifted(truth, sides[:, None], np.array([_SHIFT, -_SHIFT])) / 100
    files = [oci_files.write_granule(folder, observed, observed[:8], sides)]
    print("Reading it through Scene(reader='relgain') ...", flush=True)
    scene = Scene(reader="pace_oci_l1b_nc", filenames=files)
    names = sorted(name for name in scene.available_dataset_names() if name.startswith("chan_blue"))
    before, after = (_read_cube(files, names, chosen) for chosen in ([], names))
    errors = [spectral_error(cube, truth) for cube in (before, after)]
    return triptych(before, after, "Simulated OCI", "%"), errors


def _read_cube(files: list[str], names: list[str], channels: list[str]) -> np.ndarray:
    scene = _scene(files, "pace_oci_l1b_nc", channels)
    scene.load(names, calibration="reflectance")
    return np.stack(dask.compute(*(scene[name].data for name in names)))
