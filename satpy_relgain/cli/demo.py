"""``satpy-relgain demo``."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
from matplotlib.figure import Figure
from satpy import Scene

from satpy_relgain.atomic import write_atomically
from satpy_relgain.report.pictures import as_png, side_by_side, triptych
from satpy_relgain.simulate import oci_files
from satpy_relgain.simulate.fci_cycle import simulate_channel
from satpy_relgain.simulate.fci_files import Cycle, full_scale, write_cycle
from satpy_relgain.simulate.fci_scan import ScanPattern
from satpy_relgain.simulate.scenes import gain_error, random_gains
from satpy_relgain.simulate.spectra import landscape, shifted, spectral_error

_CHUNKS = range(27, 37)
_GAINS, _TRANSIENT = 0.005, 0.001  # rms
# Radiance, relative to a window channel's.
_AIRMASS = {"wv_63": 0.15, "wv_73": 0.4, "ir_97": 0.55, "ir_105": 1.0}
_SHIFT = 0.05  # channels


def run(args: argparse.Namespace) -> None:
    """Simulate files, and compare them with the truth before and after the correction."""
    folder = Path(args.output).expanduser()
    figure, errors = (_oci if args.spectrometer else _fci)(folder / "files")
    picture = folder / ("spectrometer.png" if args.spectrometer else "fci.png")
    write_atomically(picture, as_png(figure))
    print(f"Error before: {errors[0]:.4%} rms")
    if len(errors) > 2:
        print(f"With gains alone, {errors[1] / errors[0]:.0%} of it is left.")
    print(f"Error after:  {errors[-1]:.4%} rms ({errors[0] / errors[-1]:.1f} times less)")
    print(f"Picture: {picture}")


def _read(
    files: list[str], source: str, names: list[str], calibration: str, **options: Any
) -> np.ndarray:
    """Read channels with ``options`` alone, whatever the user's configuration says."""
    plain = {"channels": names, "coefficients": None, "detectors": None, "method": "neighbours"}
    options = plain | options
    scene = Scene(reader="relgain", filenames=files, reader_kwargs={"source": source, **options})
    unpadded = {"pad_data": False} if source == "fci_l1c_nc" else {}
    scene.load(names, calibration=calibration, **unpadded)
    return np.stack(dask.compute(*(scene[name].data for name in names)))


def _fci(folder: Path) -> tuple[Figure, list[float]]:
    print(
        f"Simulating {len(_CHUNKS)} FCI Level-1c chunks in {folder}, with gain errors of "
        f"{_GAINS:.1%} and transient offsets of {_TRANSIENT:.1%} ...",
        flush=True,
    )
    gains = random_gains(112, _GAINS)
    striped, truth = simulate_channel("ir_105", _CHUNKS, gains, ScanPattern(), transient=_TRANSIENT)
    scales = {
        name: share * full_scale(name) / full_scale("ir_105") for name, share in _AIRMASS.items()
    }
    channels = {
        name: striped._replace(radiance=striped.radiance * scale) for name, scale in scales.items()
    }
    files = write_cycle(folder, channels, _CHUNKS, Cycle(compression="jls"))
    print("Reading them through Scene(reader='relgain') ...", flush=True)
    read = partial(_read, files, "fci_l1c_nc", ["ir_105"], "radiance")
    images = {
        "Before": read(channels=[])[0],
        "Gains removed": read(transient=False)[0],
        "Transient stripes removed too": read(transient=True)[0],
    }
    # The files' own rounding to counts is no stripe, so the truth is rounded with them.
    exact = images["Before"] * truth.radiance / striped.radiance
    errors = [gain_error(image, exact) for image in images.values()]
    upright = {name: image[::-1] for name, image in images.items()}
    return side_by_side(upright, "Simulated FCI ir_105", "mW m-2 sr-1 (cm-1)-1"), errors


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
    before, after = (
        _read(files, "pace_oci_l1b_nc", names, "reflectance", channels=chosen)
        for chosen in ([], names)
    )
    errors = [spectral_error(cube, truth) for cube in (before, after)]
    return triptych(before, after, "Simulated OCI", "%"), errors
