"""Sample a scene along FCI's tapered, tilted swaths with known gains, and resample it to the Level-1c grid.

This is a forward model with geometry of its own: it shares no code with the estimator. Rows run from south to north.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

GRID_2KM = 5568
RADIANS_PER_PIXEL = 5.58871526031607e-5  # at 2 km


@dataclass(frozen=True)
class ScanPattern:
    """The centre line of swath k lies at ``Yk * (1 + taper * x * RADIANS_PER_PIXEL + bow * (x / 2784)**2) + tilt * x``.

    Attributes:
        taper: The b of the scan model; about ±0.5.
        tilt: The a of the scan model; +0.012 in September and -0.019 in winter.
        bow: Relative change of the spacing from the centre to both limbs.
        shift: Y of the swath nearest to the equator, in 2 km rows.
        spacing: Distance between swaths, in 2 km rows.
        span: Width of the detector array, in 2 km rows.
    """

    taper: float = 0.5
    tilt: float = 0.012
    bow: float = 0.0
    shift: float = 17.3
    spacing: float = 82.6
    span: float = 105.0


class Observed(NamedTuple):
    """A rectified image, the same image from perfect detectors, and each pixel's swath number."""

    image: np.ndarray
    truth: np.ndarray
    swaths: np.ndarray


def observe(
    scene: np.ndarray, gains: np.ndarray, pattern: ScanPattern, *, top: int = 0, grid: int = GRID_2KM
) -> Observed:
    """Scan ``scene`` with one detector for each of the ``gains``.

    Each detector samples the scene where its line crosses a column. Each grid pixel is then interpolated between
    the two nearest detectors of the nearest swath.

    Args:
        scene: Rows of the true scene, NaN in space. Fewer columns than ``grid`` are the disc's central ones.
        gains: The detectors' gains, from south to north.
        pattern: Where the swaths lie.
        top: The grid row of the scene's first row.
        grid: Rows in the full disc: 5568, 11136 or 22272.
    """
    zoom = grid / GRID_2KM
    x = (np.arange(scene.shape[1]) - (scene.shape[1] - 1) / 2) / zoom
    stretch = 1 + pattern.taper * x * RADIANS_PER_PIXEL + pattern.bow * (2 * x / GRID_2KM) ** 2
    equator = (pattern.shift * stretch + pattern.tilt * x) * zoom + (grid - 1) / 2 - top
    spacing, pitch = pattern.spacing * stretch * zoom, pattern.span * zoom / len(gains)
    middle = (len(gains) - 1) / 2
    result = Observed(*np.empty((3, *scene.shape), np.float32))
    for start in range(0, len(scene), 16):
        rows = slice(start, start + 16)
        row = np.arange(len(scene))[rows, None]
        swath = np.rint((row - equator) / spacing)
        centre = equator + swath * spacing
        detector = np.clip((row - centre) / pitch + middle, 0, len(gains) - 1.000001)
        south = detector.astype(np.intp)
        position = centre + (south - middle) * pitch
        part = (detector - south).astype(np.float32)
        here = scene[rows]
        a, b = (1 - part) * _sample(scene, position, here), part * _sample(scene, position + pitch, here)
        result.truth[rows], result.image[rows] = a + b, a * gains[south] + b * gains[south + 1]
        result.swaths[rows] = swath + 40
    for array in result:
        array[np.isnan(scene)] = np.nan
    return result


def _sample(scene: np.ndarray, row: np.ndarray, fallback: np.ndarray) -> np.ndarray:
    """Interpolate each column at ``row``. At the limb, take the grid pixel itself."""
    row = np.clip(row, 0, len(scene) - 1.000001)
    below = row.astype(np.intp)
    part = (row - below).astype(np.float32)
    flat = below * scene.shape[1] + np.arange(scene.shape[1])
    values = (1 - part) * scene.take(flat) + part * scene.take(flat + scene.shape[1])
    return np.where(np.isnan(values), fallback, values)


def on_disc(top: int, rows: int, grid: int = GRID_2KM) -> np.ndarray:
    """Mark the pixels of full-width rows that see the Earth."""
    x = (np.arange(grid, dtype=np.float32) - (grid - 1) / 2) / (0.4885 * grid)
    y = (np.arange(top, top + rows, dtype=np.float32) - (grid - 1) / 2) / (0.4869 * grid)
    return y[:, None] ** 2 + x**2 <= 1
