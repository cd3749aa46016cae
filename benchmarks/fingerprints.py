"""A checksum of the result on real and simulated scenes, to show that a change alters none.

Run it before and after a refactoring, on one machine, and compare the tables.
"""

import hashlib
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

import satpy_relgain as rg
from benchmarks import pushbroom_quality, real
from benchmarks.gain_quality import destripe
from benchmarks.never_worse import drawn
from benchmarks.tools import table
from satpy_relgain.simulate.fci_cycle import with_every_kind
from satpy_relgain.simulate.spectra import shifted


def _images() -> Iterator[tuple[str, np.ndarray]]:
    for layout, count in {"rows": 12, "columns": 4, "swaths": 4}.items():
        for seed in range(count):
            yield f"{layout}, draw {seed}", drawn(layout, seed).corrected()
    for name in ("meso/C12", "terra"):
        yield name, destripe(real.scene(name))
    yield "MODIS", destripe(real.scene("modis"), detectors=10, mirror_sides=2)
    yield "MODIS, published", destripe(real.scene("modis"), detectors=10, method="published")

    clouds = real.scene("wv_073")[1200:2100, 1200:2400]
    with tempfile.TemporaryDirectory() as state:
        for flip in (1, -1):
            seen = with_every_kind(clouds[::flip], float(clouds.mean()), top=3000, seed=0)
            yield f"FCI with a state, {flip}", destripe(seen.image, swaths=seen.swaths, state=state)
        stored = Path(state, "current")
        yield "FCI, stored", destripe(seen.image, swaths=seen.swaths, coefficients=stored)


def _cubes() -> Iterator[tuple[str, np.ndarray]]:
    cube, ids, _ = pushbroom_quality.meris("snow")
    yield "MERIS", pushbroom_quality.harmonize(cube, ids)
    yield "one MERIS band", destripe(cube[3], detectors=ids)
    ground = pushbroom_quality.ground("coast")
    smile, _ = pushbroom_quality.hypso(ground.shape[2])
    yield "smile", pushbroom_quality.harmonize(pushbroom_quality.seen(ground, smile))
    sides = shifted(ground, np.arange(ground.shape[1])[:, None] % 2, np.array([0.05, -0.05]))
    yield "mirror sides", pushbroom_quality.harmonize(sides, 2)
    own, other = (real.tablets(name)[::4] for name in ("Xcal1", "Xcal2"))
    matched: xr.DataArray = rg.harmonize(own, coefficients=rg.fit_srf(own, reference=other))
    yield "tablets", matched.values


def run(_: Path) -> None:
    """Print the table."""
    results = (*_images(), *_cubes())
    rows = ([name, hashlib.sha256(values.tobytes()).hexdigest()[:16]] for name, values in results)
    table(["scene", "checksum"], rows)
