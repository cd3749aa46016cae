"""Sample a scene along FCI's swaths with known gains, and resample it to the Level-1c grid.

This is a forward model with geometry of its own: it shares no code with the estimator. Rows run
from south to north.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import map_coordinates

from satpy_relgain.simulate.scenes import banding, line_jumps, line_offsets

GRID_2KM = 5568
RADIANS_PER_PIXEL = 5.58871526031607e-5  # at 2 km
_EQUATOR = 40  # the number of the swath nearest to it
_REACH = 3400  # 2 km rows from the equator to which swaths are laid
_DRIFT_STEP = 16  # columns over which a transient offset stays the same
_STRIP = 16  # rows that are resampled at a time, which bounds the memory


@dataclass(frozen=True)
class ScanPattern:
    """Where the swaths lie.

    Apart from what is uneven, the centre line of swath k is at

        Yk * (1 + taper * x * RADIANS_PER_PIXEL + bow * (x / 2784)**2) + tilt * x

    Attributes:
        taper: Relative change of the spacing per radian of scan angle; about ±0.5.
        tilt: Slope of all swaths, in rows per column; +0.012 in September and -0.019 in winter.
        bow: Relative change of the spacing from the centre to both limbs.
        shift: Y of the swath nearest to the equator, in 2 km rows.
        spacing: Distance between swaths, in 2 km rows.
        span: Width of the detector array, in 2 km rows.
        seam: Where seams lie in the overlap, from -1 at its southern edge to 1 at its northern.
        seam_scatter: The most that each seam lies from there, on the same scale.
        direction_tilt: Rows at the limb by which eastward and westward swaths are tilted against
            each other.
        uneven_step: The most rows that each swath is off.
        uneven_tilt: The most rows at the limb that each swath is tilted by.
        blend: Rows over which one swath is faded into the next.
        misregistration: The most pixels by which each swath sees the ground off, along and across.
        seed: The seed of the uneven steps, tilts, seams and misregistration.
    """

    taper: float = 0.5
    tilt: float = 0.012
    bow: float = 0.0
    shift: float = 17.3
    spacing: float = 82.6
    span: float = 105.0
    seam: float = 0.0
    seam_scatter: float = 0.0
    direction_tilt: float = 0.0
    uneven_step: float = 0.0
    uneven_tilt: float = 0.0
    blend: float = 0.0
    misregistration: float = 0.0
    seed: int = 0

    @property
    def numbers(self) -> np.ndarray:
        """The swaths, counted from the equator. The first is an even one."""
        half = 2 * int(_REACH / self.spacing / 2 + 1)
        return np.arange(-half, half + 1)

    def lines(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Compute where the swaths lie.

        Args:
            x: Columns (n,), in 2 km pixels from the disc's centre.

        Returns:
            Each swath's centre line and its northern seam, both (swaths, n), in 2 km rows north of
            the disc's centre.
        """
        number = self.numbers[:, None]
        step, tilt, scatter = np.random.default_rng(self.seed).uniform(-1, 1, (3, *number.shape))
        to_limb = 2 * x / GRID_2KM
        stretch = 1 + self.taper * x * RADIANS_PER_PIXEL + self.bow * to_limb**2
        centres = (self.shift + number * self.spacing) * stretch + self.tilt * x
        centres += self.uneven_step * step
        centres += (self.uneven_tilt * tilt + self.direction_tilt * (number % 2 - 0.5)) * to_limb
        gaps = np.diff(centres, axis=0, append=centres[-1:] + self.span)
        # The outermost detectors lie half a pitch inside.
        room = np.maximum(self.span - gaps - self.blend - 2, 0)
        place = np.clip(self.seam + self.seam_scatter * scatter, -1, 1)
        return centres, centres + (gaps + room * place) / 2


@dataclass(frozen=True)
class Faults:
    """What the detectors do beyond their gains. Sizes are rms, relative to the mean radiance.

    Attributes:
        banding: A level for each swath, with a slope along the scan that is half as large.
        curvature: Responses that are parabolas in the radiance.
        along_scan: The change of the gains from the middle of the scan to its ends.
        jump: The size by which one detector jumps back and forth.
    """

    banding: float = 0.0
    curvature: float = 0.0
    along_scan: float = 0.0
    jump: float = 0.0


class Observed(NamedTuple):
    """A rectified image, the same image from perfect detectors, and each pixel's swath number."""

    image: np.ndarray
    truth: np.ndarray
    swaths: np.ndarray


def observe(
    scene: np.ndarray,
    gains: np.ndarray,
    pattern: ScanPattern,
    *,
    top: int = 0,
    grid: int = GRID_2KM,
    offsets: np.ndarray | None = None,
    transient: float = 0.0,
    faults: Faults | None = None,
    seed: int | None = None,
) -> Observed:
    """Scan ``scene`` with one detector for each of the ``gains``.

    Each detector samples the scene where its line crosses a column. Each grid pixel is then
    interpolated between the two nearest detectors of its swath.

    Args:
        scene: Rows of the true scene, NaN in space. Fewer columns than ``grid`` are the disc's
            central ones.
        gains: The detectors' gains, from south to north; or two rows of them, for even and for odd
            swaths.
        pattern: Where the swaths lie.
        top: The grid row of the scene's first row.
        grid: Rows in the full disc: 5568, 11136 or 22272.
        offsets: The detectors' offsets in radiance, laid out like the gains.
        transient: The rms, in radiance, of an offset that differs in every swath and drifts along
            it.
        faults: Further kinds of stripe.
        seed: The seed of the transient offsets and the faults, if not the pattern's.

    Returns:
        The striped image, the truth and the swath numbers: float32, shaped like ``scene``, and NaN
        in space.
    """
    seed = pattern.seed if seed is None else seed
    scanner = _Scanner(scene, pattern, top, grid)
    shape = len(pattern.numbers), np.shape(gains)[-1]
    offsets = np.zeros(1) if offsets is None else offsets
    response = _Response(np.resize(gains, shape), np.resize(offsets, shape))
    if transient:
        positions = scene.shape[1] // _DRIFT_STEP + 1
        drift = line_offsets(shape[0] * shape[1], positions, transient, seed)
        response = response._replace(drift=drift.reshape(*shape, -1))
    if faults is not None:
        response = _with_faults(response, faults, scene, seed)
    result = Observed(*np.empty((3, *scene.shape), np.float32))
    for start in range(0, len(scene), _STRIP):
        rows = slice(start, start + _STRIP)
        for whole, strip in zip(result, scanner.rectify(rows, response), strict=True):
            whole[rows] = strip
    result.swaths[...] += pattern.numbers[0] + _EQUATOR
    for array in result:
        array[np.isnan(scene)] = np.nan
    return result


class _Response(NamedTuple):
    """Gains and offsets by (swath, detector), and drifts by (swath, detector, position).

    Each detector may have a ``slope`` of its gain along the scan, and a ``curve``: the coefficients
    (3, detector) of a parabola in the radiance.
    """

    gain: np.ndarray
    offset: np.ndarray
    drift: np.ndarray | None = None
    slope: np.ndarray | None = None
    curve: np.ndarray | None = None

    def reading(self, radiance: np.ndarray, swath: np.ndarray, detector: np.ndarray) -> np.ndarray:
        """Give what detectors report of the radiance that they see."""
        line = swath * self.gain.shape[1] + detector
        reading = radiance * self.gain.take(line) + self.offset.take(line)
        if self.drift is not None:
            position = np.arange(radiance.shape[1]) // _DRIFT_STEP
            reading += self.drift.take(line * self.drift.shape[2] + position)
        if self.slope is not None:
            reading += radiance * self.slope.take(detector) * np.linspace(-1, 1, radiance.shape[1])
        if self.curve is not None:
            square, linear, constant = self.curve[:, detector]
            reading += (square * radiance + linear) * radiance + constant
        return reading


def _with_faults(response: _Response, faults: Faults, scene: np.ndarray, seed: int) -> _Response:
    swaths, detectors = response.gain.shape
    sample = scene[::7, ::7]
    sample = sample[np.isfinite(sample)].astype(float)
    mean, positions = sample.mean(), scene.shape[1] // _DRIFT_STEP + 1
    slope, curve = np.random.default_rng([seed, 1]).standard_normal((2, detectors))

    drift = np.zeros((swaths, detectors, positions), np.float32)
    drift += banding(swaths, positions, 1, faults.banding * mean, seed + 1)[:, None]
    drift[:, (detectors // 2 + seed % 9) % detectors] += line_jumps(
        swaths, positions, faults.jump * mean, 1, seed
    )
    response = response._replace(drift=drift if response.drift is None else drift + response.drift)
    if faults.along_scan:
        response = response._replace(slope=faults.along_scan * (slope - slope.mean()))
    if faults.curvature:
        parabola = np.array([1, -2 * mean, mean**2 - sample.var()])
        parabola = parabola / np.std((sample - mean) ** 2)
        sizes = faults.curvature * mean * (curve - curve.mean())
        response = response._replace(curve=np.outer(parabola, sizes))
    return response


class _Scanner:
    """A scene, with the swaths' lines in its own rows."""

    def __init__(self, scene: np.ndarray, pattern: ScanPattern, top: int, grid: int) -> None:
        zoom = grid / GRID_2KM
        x = (np.arange(scene.shape[1]) - (scene.shape[1] - 1) / 2) / zoom
        self.scene, self.span, self.blend = scene, pattern.span * zoom, pattern.blend * zoom
        self.centres, self.seams = (line * zoom + (grid - 1) / 2 - top for line in pattern.lines(x))
        off = np.random.default_rng([pattern.seed, 2]).uniform(-1, 1, (2, len(self.centres)))
        self.off = pattern.misregistration * off if pattern.misregistration else None

    def rectify(
        self, rows: slice, response: _Response
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give some rows of the image, of the truth and of the swath numbers."""
        row = np.arange(len(self.scene))[rows, None]
        lowest = np.count_nonzero(self.seams.max(axis=1) < row[0])
        crossed = self.seams[lowest:][self.seams[lowest:].min(axis=1) < row[-1]]
        seams_passed = np.sum(crossed[:, None] < row, axis=0)
        swath = np.minimum(lowest + seams_passed, len(self.seams) - 1)
        seen = self._interpolate(rows, swath, response)
        if self.blend:
            south = np.take_along_axis(self.seams, swath - 1, axis=0)
            north = np.take_along_axis(self.seams, swath, axis=0)
            other = swath + np.where(north - row < row - south, 1, -1)
            share = np.maximum(0.5 - np.minimum(north - row, row - south) / self.blend, 0)
            seen += share * (self._interpolate(rows, other, response) - seen)
        return seen[0], seen[1], swath

    def _interpolate(self, rows: slice, swath: np.ndarray, response: _Response) -> np.ndarray:
        """Interpolate the readings and the truth between the two nearest detectors."""
        count = response.gain.shape[1]
        pitch, middle = self.span / count, (count - 1) / 2
        row = np.arange(len(self.scene))[rows, None]
        centre = np.take_along_axis(self.centres, swath, axis=0)
        detector = np.clip((row - centre) / pitch + middle, 0, count - 1.000001)
        south = detector.astype(np.intp)
        part = (detector - south).astype(np.float32)
        total = np.zeros((2, *swath.shape))
        for number, weight in ((south, 1 - part), (south + 1, part)):
            radiance = self._ground(centre + (number - middle) * pitch, swath, self.scene[rows])
            total[0] += weight * response.reading(radiance, swath, number)
            total[1] += weight * radiance
        return total

    def _ground(self, row: np.ndarray, swath: np.ndarray, fallback: np.ndarray) -> np.ndarray:
        """Sample the scene where each swath really looks."""
        if self.off is None:
            return _sample(self.scene, row, fallback)
        across, along = self.off[:, swath]
        column = np.arange(row.shape[1]) + along
        values = map_coordinates(self.scene, [row + across, column], order=1, mode="nearest")
        return np.where(np.isnan(values), fallback, values)


def _sample(scene: np.ndarray, row: np.ndarray, fallback: np.ndarray) -> np.ndarray:
    """Interpolate each column at ``row``. At the limb, take the grid pixel itself."""
    row = np.clip(row, 0, len(scene) - 1.000001)
    below = row.astype(np.intp)
    part = (row - below).astype(np.float32)
    flat = below * scene.shape[1] + np.arange(scene.shape[1])
    values = (1 - part) * scene.take(flat) + part * scene.take(flat + scene.shape[1])
    return np.where(np.isnan(values), fallback, values)


def on_disc(top: int, rows: int, grid: int = GRID_2KM) -> np.ndarray:
    """Mark the pixels that see the Earth.

    Args:
        top: The first grid row.
        rows: The number of rows.
        grid: Rows and columns in the full disc.

    Returns:
        A mask (rows, grid).
    """
    x = (np.arange(grid, dtype=np.float32) - (grid - 1) / 2) / (0.4885 * grid)
    y = (np.arange(top, top + rows, dtype=np.float32) - (grid - 1) / 2) / (0.4869 * grid)
    return y[:, None] ** 2 + x**2 <= 1
