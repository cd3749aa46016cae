"""Simulate FCI channels, from a synthetic scene to the striped Level-1c image."""

import numpy as np

from satpy_relgain.simulate.fci_files import Channel, chunk_rows, full_scale, radiance_at
from satpy_relgain.simulate.fci_scan import (
    GRID_2KM,
    Faults,
    Observed,
    ScanPattern,
    observe,
    on_disc,
)
from satpy_relgain.simulate.scenes import random_gains, weather

# Kelvin under a clear sky, in the channels of the airmass and dust RGBs.
CLEAR_SKY = {"wv_63": 238, "wv_73": 254, "ir_87": 279, "ir_97": 263, "ir_105": 282, "ir_123": 281}
_CLOUD_TOP, _CLOUDY = 222.0, 0.4  # kelvin, and the value of ``weather`` there
_GAINS, _OFFSETS, _TRANSIENT = 0.005, 0.001, 0.001  # rms, of the mean radiance
_FAULTS = Faults(banding=0.002, curvature=0.001, along_scan=0.002, jump=0.02)
_UNEVEN = ScanPattern(uneven_step=2, uneven_tilt=2, seam_scatter=1, misregistration=0.3)


def simulate_channel(
    name: str,
    chunks: range,
    gains: np.ndarray,
    pattern: ScanPattern,
    *,
    seed: int = 0,
    grid: int = GRID_2KM,
) -> tuple[Channel, Channel]:
    """Simulate consecutive chunks of one channel, with and without stripes.

    Args:
        name: The channel, such as "ir_105".
        chunks: The chunk numbers, from 1 in the south.
        gains: The detectors' gains, as ``observe`` takes them.
        pattern: Where the swaths lie.
        seed: The seed of the scene.
        grid: Rows in the full disc.

    Returns:
        The channel as these detectors see it, and as perfect ones do.
    """
    rows = chunk_rows(chunks[0], chunks[-1], grid)
    scene = 0.6 * float(full_scale(name)) * weather((rows.stop - rows.start, grid), seed)
    scene[~on_disc(rows.start, len(scene), grid)] = np.nan
    seen = observe(scene, gains, pattern, top=rows.start, grid=grid)
    striped = Channel(seen.image, seen.swaths, rows.start)
    return striped, Channel(seen.truth, seen.swaths, rows.start)


def with_every_kind(scene: np.ndarray, level: float, top: int, seed: int) -> Observed:
    """Scan a scene in uneven swaths, with every kind of stripe.

    Args:
        scene: Its radiance, NaN in space.
        level: The radiance to which the offsets are relative.
        top: The disc's row at which it starts.
        seed: The seed of the stripes.

    Returns:
        The striped image, the truth and the swath numbers, each shaped like ``scene``.
    """
    return observe(
        scene,
        random_gains(112, _GAINS, seed),
        _UNEVEN,
        top=top,
        offsets=level * (random_gains(112, _OFFSETS, seed + len(CLEAR_SKY)) - 1),
        transient=level * _TRANSIENT,
        faults=_FAULTS,
        seed=seed,
    )


def striped_channel(name: str, clouds: np.ndarray, top: int) -> tuple[Channel, np.ndarray]:
    """Simulate an infrared channel with every kind of stripe.

    Args:
        name: A channel of ``CLEAR_SKY``.
        clouds: Full-width rows (rows, ``GRID_2KM``) from ``weather``; one is a clear sky.
        top: The grid row of the first of them.

    Returns:
        The channel, and the radiance that perfect detectors would see.
    """
    clear, cloudy = radiance_at(name, CLEAR_SKY[name]), radiance_at(name, _CLOUD_TOP)
    scene = clear * clouds ** float(np.log(cloudy / clear) / np.log(_CLOUDY))
    scene[~on_disc(top, len(scene))] = np.nan
    seen = with_every_kind(scene, clear, top, seed=list(CLEAR_SKY).index(name))
    return Channel(seen.image, seen.swaths, top), seen.truth
