"""The solution of a fit: its curves, what it says of the scan, and how it lies on an image."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from satpy_relgain.core.checks import Checks, Reason
from satpy_relgain.core.numerics import rms
from satpy_relgain.correction.plan import Response, Tile, Where
from satpy_relgain.gain.sums import Diagnostics, GainSums
from satpy_relgain.geometry.ids import find
from satpy_relgain.geometry.seams import BINS_PER_ROW, RIPPLE, Seams

# Bins over which a curve holds its outermost value, since pixels lie further out than cells. As
# many bins of zero follow.
MARGIN = 3
PARTS = 4  # fine bins in each bin
_BIN_BLUR = 1 / 24  # of the second difference, by which a bin's mean exceeds its central value

_FINE_BLUR = 1 / 8  # of the second difference: that of the bins, and of straight lines between them

_PER_ROW = 256  # entries of a swath's table

# Stripes are reported as offsets alone if the gains have under this share of their rms, which is
# 4 % of their power.
_NEGLIGIBLE_GAINS = 0.2


def curve(detectors: np.ndarray, values: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """Interpolate the bins' mean values with a cubic spline.

    Args:
        detectors: The sorted bin numbers (bins,).
        values: The mean (bins,) over each bin.
        distance: Signed distances from the centre line in rows, of any shape.

    Returns:
        The curve in the shape of ``distance``. It falls to zero beyond the bins and their
        ``MARGIN``.

    Examples:
        >>> bins = np.arange(-40, 41)
        >>> curve(bins, bins / BINS_PER_ROW, np.array([0.1, -2.3, 99.0])).round(6) + 0
        array([ 0.1, -2.3,  0. ])
    """
    if not values.any():
        return np.zeros(distance.shape)
    reach = int(np.abs(detectors).max()) + 2 * MARGIN
    bins = np.arange(-reach, reach + 1)
    inside = (bins >= detectors[0] - MARGIN) & (bins <= detectors[-1] + MARGIN)
    central = np.interp(bins, detectors, values) * inside
    central[1:-1] -= _BIN_BLUR * np.diff(central, 2)
    position = np.clip(distance * BINS_PER_ROW, -reach, reach)
    return CubicSpline(bins, central)(position) * (np.abs(position) < reach)


def fine_distances(detectors: np.ndarray) -> np.ndarray:
    """Locate the middle of each fine bin.

    Args:
        detectors: The sorted bin numbers (bins,).

    Returns:
        Increasing distances (bins * PARTS,) from the centre line, in rows.
    """
    within = (np.arange(PARTS) + 0.5) / PARTS - 0.5
    return (detectors[:, None] + within).ravel() / BINS_PER_ROW


@dataclass(frozen=True)
class Gains:
    """Each detector's response, relative to the mean of all: ``observed = gain * true + offset``.

    Attributes:
        detectors: Detector numbers, sorted.
        gain: Relative gain; one for a dead detector.
        sigma: Its standard error.
        offset: Offset in the units of radiance; zero unless it is significant.
        offset_sigma: Its standard error.
        dead: Detectors that gave no usable data.
        noisy: Detectors with far more noise than the others.
        checks: The checks of IV.D.
        reason: Why the data are not corrected; None if they are.
        pivot: The radiance at which the gains were measured best; zero if it is not known.
        offset_share: How far the stripes are offsets, from 0 to 1. It splits ``alternation`` and
            ``fine`` into gain and offset.
        alternation: For a rectified image, the relative response that is added in even swaths and
            subtracted in odd ones.
        fine: For a rectified image, relative detail within the bins, by (part, detector).
        reach: The radiance up to which the fit's own data confirm the gains. It is not stored.
    """

    detectors: np.ndarray
    gain: np.ndarray
    sigma: np.ndarray
    offset: np.ndarray
    offset_sigma: np.ndarray
    dead: np.ndarray
    noisy: np.ndarray
    checks: Checks = field(default_factory=Checks)
    reason: Reason | None = None
    pivot: float = 0.0
    offset_share: float = 0.0
    alternation: np.ndarray | None = None
    fine: np.ndarray | None = None
    reach: float = np.inf

    @classmethod
    def unity(cls, detectors: np.ndarray, reason: Reason, residual: float = np.nan) -> "Gains":
        """Make gains that change nothing.

        Args:
            detectors: The sorted detector numbers.
            reason: Why nothing is corrected.
            residual: The residual check of IV.D, if it was computed.

        Returns:
            Gains of one and offsets of zero, with unknown errors.
        """
        count = len(detectors)
        return cls(
            detectors=detectors,
            gain=np.ones(count),
            sigma=np.full(count, np.nan),
            offset=np.zeros(count),
            offset_sigma=np.full(count, np.nan),
            dead=np.zeros(count, bool),
            noisy=np.zeros(count, bool),
            checks=Checks(residual),
            reason=reason,
        )

    @property
    def level(self) -> np.ndarray:
        """The response at the pivot: the gain that stands for gain and offset together."""
        return self.gain + self.offset / self.pivot if self.pivot else self.gain

    @property
    def nature(self) -> str:
        """Whether the stripes are "gains", "offsets", "gains and offsets" or "none"."""
        if self.reason:
            return "none"
        if not self.offset.any():
            return "gains"
        mostly_offsets = np.std(self.gain) < _NEGLIGIBLE_GAINS * np.std(self.level)
        return "offsets" if mostly_offsets else "gains and offsets"

    def without_offsets(self) -> "Gains":
        """Turn the offsets into gains, which need no units.

        Returns:
            Gains with the same response at the ``pivot``, and offsets of zero.
        """
        return replace(self, gain=self.level, offset=0 * self.offset, offset_share=0.0)

    def detail(self, distance: np.ndarray) -> np.ndarray:
        """Evaluate the sum of the alternation and the fine detail.

        Args:
            distance: Signed distances (n,) from the centre line, in rows.

        Returns:
            The relative response (2, n), for even and for odd swaths.
        """
        detail = np.zeros((2, len(distance)))
        if self.alternation is not None:
            alternation = curve(self.detectors, self.alternation, distance)
            detail += [alternation, -alternation]
        if self.fine is not None:
            means = self.fine.T.ravel()
            central = means - _FINE_BLUR * np.pad(np.diff(means, 2), 1)
            detail += np.interp(distance, fine_distances(self.detectors), central, 0, 0)
        return detail

    def swath_levels(self, distance: np.ndarray) -> np.ndarray:
        """Evaluate the whole response at the pivot, with its detail.

        Args:
            distance: Signed distances (n,) from the centre line, in rows.

        Returns:
            The relative response minus one (2, n), for even and for odd swaths.
        """
        return curve(self.detectors, self.level - 1, distance) + self.detail(distance)


class Findings(NamedTuple):
    """What the sums and the gains say of the scan. What was not measured is NaN.

    Attributes:
        rows_from_midway: The rms distance of the centre lines from midway between the seams.
        direction_difference: The rms relative difference of the scan directions; zero if none.
        stripes: "gains", "offsets", "gains and offsets" or "none".
        transient_share: The part of the fine stripes' power that differs from swath to swath.
    """

    rows_from_midway: float
    direction_difference: float
    stripes: str
    transient_share: float


def findings_of(sums: GainSums, gains: Gains) -> Findings:
    """Summarise a fit of a rectified image for reports.

    Args:
        sums: Its sums, with their diagnostics.
        gains: Their solution.

    Returns:
        The findings.
    """
    diagnostics = Diagnostics(*sums.diagnostics)
    difference = 0.0 if sums.has_both_directions else np.nan
    if gains.alternation is not None:
        difference = 2 * rms(gains.alternation, sums.count)
    offside = transient = np.nan
    if diagnostics.swaths:
        offside = float(np.sqrt(diagnostics.offside / diagnostics.swaths))
    if diagnostics.swaths and diagnostics.stripes / diagnostics.swaths > RIPPLE**2:
        transient = float(np.clip(1 - diagnostics.fixed / diagnostics.stripes, 0, 1))
    return Findings(offside, difference, gains.nature, transient)


@dataclass(frozen=True)
class _Tables:
    """Gains, offsets if any is not zero, and dead detectors if there are any."""

    gain: np.ndarray
    offset: np.ndarray | None
    dead: np.ndarray | None

    @classmethod
    def of(cls, gain: np.ndarray, offset: np.ndarray, dead: np.ndarray) -> "_Tables":
        return cls(gain, offset if offset.any() else None, dead if dead.any() else None)

    def take(self, place: np.ndarray, dtype: np.dtype) -> Response:
        return Response(
            gain=_take(self.gain, place, dtype),
            offset=_take(self.offset, place, dtype),
            dead=_take(self.dead, place, np.dtype(bool)),
        )


def _take(table: np.ndarray | None, place: np.ndarray, dtype: np.dtype) -> np.ndarray | None:
    if table is None:
        return None
    return table.take(place, mode="clip").astype(dtype, copy=False)


@dataclass(frozen=True)
class DetectorGains:
    """The tables' entries for the sorted ``detectors``, and a last one for any other."""

    tables: _Tables
    detectors: np.ndarray

    def at(self, tile: Tile, dtype: np.dtype) -> Response:
        """Look up each pixel's response by its detector id.

        Args:
            tile: The pixels, with their ``ids``.
            dtype: The floating-point type of the result.

        Returns:
            The response, with arrays in the shape of the ids.
        """
        return self.tables.take(find(self.detectors, tile.ids), dtype)


@dataclass(frozen=True)
class SwathGains:
    """Gains against the distance from the centre line.

    Attributes:
        tables: End to end: that of even swaths, that of odd ones, and one that changes nothing.
        middles: For each swath, the place of its centre line in them.
        first: The number of the first swath.
        reach: The rows from the centre line beyond which nothing changes.
        margin: The rows of a strip, by which each table goes on beyond the reach.
    """

    tables: _Tables
    middles: np.ndarray
    first: int
    reach: int
    margin: int

    def at(self, tile: Tile, dtype: np.dtype) -> Response:
        """Look up each pixel's nearest entry: ``middle + (height - centre) * _PER_ROW``.

        Args:
            tile: The pixels, with their ``strip``.
            dtype: The floating-point type of the result.

        Returns:
            The response, with arrays (rows, columns).
        """
        strip = tile.strip
        centre = np.minimum(np.maximum(strip.centre, -self.reach), self.reach + self.margin)
        lowest_row = np.floor(0.5 - centre * _PER_ROW).astype(np.intp)
        lowest_row += self.middles.take(strip.swath - self.first, mode="clip")
        (place,) = strip.pick(lowest_row)
        place += strip.height.astype(np.intp) * _PER_ROW
        return self.tables.take(place, dtype)


def laid_over(gains: Gains, where: Where) -> DetectorGains | SwathGains | None:
    """Build the look-up tables that apply gains to an image.

    Args:
        gains: The gains, registered with the image.
        where: Which detector saw each pixel.

    Returns:
        A ``Correction``, or None if the gains correct nothing and no detector is dead.
    """
    if gains.reason and not gains.dead.any():
        return None
    if isinstance(where, Seams):
        return _swath_gains(gains, where)
    tables = _Tables.of(
        gain=np.append(gains.gain, 1),
        offset=np.append(gains.offset, 0),
        dead=np.append(gains.dead, False),
    )
    return DetectorGains(tables, gains.detectors)


def _swath_gains(gains: Gains, seams: Seams) -> SwathGains:
    reach = int(np.abs(gains.detectors).max() + 2 * MARGIN) // BINS_PER_ROW + 1
    distance = np.arange(-reach * _PER_ROW, reach * _PER_ROW + 1) / _PER_ROW
    dead = np.interp(distance * BINS_PER_ROW, gains.detectors, gains.dead, 0, 0) > 0
    detail = gains.detail(distance)
    excess = curve(gains.detectors, gains.gain - 1, distance) + (1 - gains.offset_share) * detail
    offset = curve(gains.detectors, gains.offset, distance)
    offset = offset + gains.offset_share * gains.pivot * detail

    margin = seams.strip_rows * _PER_ROW

    def end_to_end(values: np.ndarray) -> np.ndarray:
        return np.pad(values, ((0, 1), (margin, margin))).ravel()

    tables = _Tables.of(
        gain=(1 + end_to_end(excess * ~dead)).astype(np.float32),
        offset=end_to_end(offset * ~dead).astype(np.float32),
        dead=end_to_end(np.stack([dead, dead])),
    )
    length = len(distance) + 2 * margin
    table = np.where(seams.placed, seams.parity * (gains.alternation is not None), len(excess))
    return SwathGains(tables, table * length + length // 2, seams.first, reach, seams.strip_rows)
