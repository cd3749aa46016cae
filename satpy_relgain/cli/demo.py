"""``satpy-relgain demo``."""

import argparse
from pathlib import Path

import dask
import numpy as np
from satpy import Scene

from satpy_relgain.atomic import write_atomically
from satpy_relgain.report.pictures import as_png, triptych
from satpy_relgain.simulate import oci_files
from satpy_relgain.simulate.fci_cycle import simulate_channel
from satpy_relgain.simulate.fci_files import Cycle, write_cycle
from satpy_relgain.simulate.fci_scan import ScanPattern
from satpy_relgain.simulate.scenes import gain_error, random_gains
from satpy_relgain.simulate.spectra import landscape, shifted, spectral_error

_CHUNKS = range(27, 37)
_SHIFT = 0.05  # channels


def run(args: argparse.Namespace) -> None:
    """Simulate files, read them with and without the correction, and compare both with the truth."""
    folder = Path(args.output).expanduser()
    before, after, errors, title, units = (_oci if args.spectrometer else _fci)(folder / "files")
    picture = folder / ("spectrometer.png" if args.spectrometer else "fci.png")
    write_atomically(picture, as_png(triptych(before, after, title, units)))
    print(f"Error before: {errors[0]:.4%} rms")
    print(f"Error after:  {errors[1]:.4%} rms ({errors[0] / errors[1]:.1f} times less)")
    print(f"Picture: {picture}")


def _read(files: list[str], source: str, channels: list[str], calibration: str, *, corrected: bool) -> np.ndarray:
    options = {
        "source": source,
        "channels": channels if corrected else [],
        "coefficients": None,
        "detectors": None,
        "method": "neighbours",
    }
    scene = Scene(reader="relgain", filenames=files, reader_kwargs=options)
    scene.load(channels, calibration=calibration, **({"pad_data": False} if source == "fci_l1c_nc" else {}))
    return np.stack(dask.compute(*(scene[name].data for name in channels)))


def _fci(folder: Path) -> tuple[np.ndarray, np.ndarray, list[float], str, str]:
    print(f"Simulating {len(_CHUNKS)} FCI Level-1c chunks with gain errors of 0.3 % rms in {folder} ...", flush=True)
    striped, truth = simulate_channel("ir_105", _CHUNKS, random_gains(112), ScanPattern())
    files = write_cycle(folder, {"ir_105": striped}, _CHUNKS, Cycle(compression="jls"))
    print("Reading them through Scene(reader='relgain') ...", flush=True)
    before, after = (_read(files, "fci_l1c_nc", ["ir_105"], "radiance", corrected=on)[0] for on in (False, True))
    # The files' own rounding to counts is no stripe, so the truth is rounded with them.
    exact = before * truth.radiance / striped.radiance
    errors = [gain_error(image, exact) for image in (before, after)]
    return before[::-1], after[::-1], errors, "Simulated FCI ir_105", "mW m-2 sr-1 (cm-1)-1"


def _oci(folder: Path) -> tuple[np.ndarray, np.ndarray, list[float], str, str]:
    print(
        f"Simulating a PACE OCI granule whose mirror sides are shifted by ±{_SHIFT} channel in {folder} ...", flush=True
    )
    truth, sides = landscape(60, (300, 400), noise=0.001) / 4, np.arange(300) % 2
    observed = shifted(truth, sides[:, None], np.array([_SHIFT, -_SHIFT])) / 100
    files = [oci_files.write_granule(folder, observed, observed[:8], sides)]
    print("Reading it through Scene(reader='relgain') ...", flush=True)
    scene = Scene(reader="pace_oci_l1b_nc", filenames=files)
    names = sorted(name for name in scene.available_dataset_names() if name.startswith("chan_blue"))
    before, after = (_read(files, "pace_oci_l1b_nc", names, "reflectance", corrected=on) for on in (False, True))
    return before, after, [spectral_error(cube, truth) for cube in (before, after)], "Simulated OCI", "%"
