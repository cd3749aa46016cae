"""A made-up FCI channel, from weather to stripes."""

import numpy as np

from satpy_relgain.simulate.fci_files import Channel, chunk_rows, full_scale
from satpy_relgain.simulate.fci_scan import GRID_2KM, ScanPattern, observe, on_disc
from satpy_relgain.simulate.scenes import weather


def simulate_channel(
    name: str,
    chunks: range,
    gains: np.ndarray,
    pattern: ScanPattern,
    *,
    seed: int = 0,
    grid: int = GRID_2KM,
    transient: float = 0.0,
) -> tuple[Channel, Channel]:
    """Make consecutive ``chunks``, as detectors with ``gains`` and as perfect ones see them.

    ``transient`` is the rms of transient offsets, relative to the mean radiance.
    """
    rows = chunk_rows(chunks[0], chunks[-1], grid)
    scene = 0.6 * float(full_scale(name)) * weather((rows.stop - rows.start, grid), seed)
    scene[~on_disc(rows.start, len(scene), grid)] = np.nan
    seen = observe(
        scene,
        gains,
        pattern,
        top=rows.start,
        grid=grid,
        transient=transient * float(np.nanmean(scene)),
    )
    return Channel(seen.image, seen.swaths, rows.start), Channel(
        seen.truth, seen.swaths, rows.start
    )
