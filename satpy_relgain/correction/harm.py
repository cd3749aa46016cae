"""The safety check of any correction: does each region have the stripes that it removes?

A region is a strip of lines, a section along the scan, and a range of brightness.

An image has the second differences D, and a correction takes k out of them. With the weights w,
the stripes' power changes by sum(w * k * (k - 2 * D)). So it helps where

    share = score / information > 1 / 2
    score = sum(w * k * D),  information = sum(w * k**2)

The same sums set the one bound on a correction, for each range of brightness:

    bound = max(7 * its robust standard deviation, its largest value on a line that it helps)
"""

from typing import NamedTuple

import numpy as np

from satpy_relgain.core.differences import LINES_SHARED_BY, Differences
from satpy_relgain.core.numerics import (
    LIKELY,
    SIGNIFICANT,
    blanked,
    quantiles,
    ratio,
    robust_sigma,
    typical,
)

BREAK_EVEN = 0.5  # the share of a correction that the data show where it neither helps nor harms
_SECTIONS = 6  # along the scan; harm may be local, but a smaller region has too little evidence
_LEAST_STRIP = 16  # lines that are judged together; fewer give no significant verdict
_STRONGEST = 7.0  # times the usual correction; real detectors have a few lines that strong
_CLEARLY = 6.0  # standard errors; a region that is wrongly held back gets steps at its edges
_MOST_SHARE = 4.0  # times the correction; a larger difference is a feature of the scene
_BRIGHTER = 4.0  # times, from one range of brightness to the next
_MOST_RANGES = 5  # of brightness; the last one starts at 256 times the darkest
_DARKEST = 0.05  # the quantile of the radiance that stands for the darkest range
_SPANS = (1, 4, 16)  # strips that are judged together
# The largest relative change that is credited as a gain. Near zero radiance the quotient of change
# and level has no bound, and would excuse any correction.
_LARGEST_SCALING = 0.2
# Share of the regions that must be unharmed. With fewer, the correction does not fit the scene, and
# is held back everywhere.
_LEAST_SPARED = 0.2


class Regions(NamedTuple):
    """Where a correction is held back.

    Attributes:
        flags: One for each (range of brightness, strip of lines, section along the scan).
        area: The share of the image that each of those has.
        strip: The lines in a strip.
        ends: The position at which each section but the last ends.
        edges: The radiance at which each range of brightness but the last ends.
        bounds: The most that a pixel in each range may change.
    """

    flags: np.ndarray
    area: np.ndarray
    strip: int
    ends: np.ndarray
    edges: np.ndarray
    bounds: np.ndarray

    def allowed(self, lines: np.ndarray, positions: np.ndarray, radiance: np.ndarray) -> np.ndarray:
        """Look up the bound on each pixel's correction.

        Args:
            lines: The line indices (lines,).
            positions: The positions (positions,) along the scan, in pixels.
            radiance: The radiance (lines, positions).

        Returns:
            The largest absolute change (lines, positions), in radiance; zero in a harmed region.
        """
        section = np.searchsorted(self.ends, positions)
        brightness = np.searchsorted(self.edges, radiance)
        allowed = (self.bounds[:, None, None] * ~self.flags).astype(radiance.dtype)
        return allowed[brightness, (lines // self.strip)[:, None], section]


class _Evidence(NamedTuple):
    """The score, the information, and the variance of the score, by (strip, section)."""

    score: np.ndarray
    information: np.ndarray
    variance: np.ndarray

    def total(self, axes: tuple[int, ...], chosen: np.ndarray | bool = True) -> "_Evidence":
        return _Evidence(*((part * chosen).sum(axis=axes, keepdims=True) for part in self))

    def in_spans(self, strips: int) -> "_Evidence":
        starts = np.arange(0, len(self.score), strips)
        return _Evidence(*(np.add.reduceat(part, starts) for part in self))

    def helps_significantly(self) -> np.ndarray:
        surplus = self.score - BREAK_EVEN * self.information
        return surplus > LIKELY * np.sqrt(self.variance)

    def harms_significantly(self, shared_by: int = 1) -> np.ndarray:
        shortfall = self.information - self.score
        is_clear = shortfall > _CLEARLY * np.sqrt(shared_by * self.variance)
        return is_clear & (self.score < BREAK_EVEN * self.information)


@np.errstate(invalid="ignore", divide="ignore")
def harmed_regions(
    before: np.ndarray, after: np.ndarray, columns: np.ndarray, scan_rows: int
) -> Regions | None:
    """Find the regions in which a correction significantly adds stripes.

    Args:
        before: The radiance (lines, cells) before the correction, NaN where it is unusable.
        after: The same cells after it.
        columns: The image column (cells,) of each cell's centre.
        scan_rows: The lines of a scan. Strips consist of whole scans.

    Returns:
        The regions and bounds. None if no region is harmed and no cell exceeds its bound, or if the
        image is too small or too uniform to judge.
    """
    if len(before) < _LEAST_STRIP or before.shape[1] < 2:
        return None
    lines, before = len(before), blanked(before, np.isnan(after))
    alive = np.flatnonzero(~np.isnan(before).all(axis=1))
    if len(alive) < _LEAST_STRIP or np.nanmin(before) == np.nanmax(before):
        return None
    before, after = before[alive], after[alive]
    differences = Differences.of(before, alive, columns)
    unknown = np.isnan(before)
    level, change = blanked(before, unknown, 0), blanked(before - after, unknown, 0)
    around = (level[:-2] + level[1:-1] + level[2:]) / 3
    edges = _brightness_edges(around, differences)
    brightness = np.searchsorted(edges, around)

    section = np.arange(len(columns)) * min(_SECTIONS, len(columns)) // len(columns)
    members = np.eye(section[-1] + 1, dtype=np.float32)[section]
    strip = scan_rows * -(-_LEAST_STRIP // scan_rows)
    strips = -(-lines // strip)

    def by_section(values: np.ndarray) -> np.ndarray:
        sums = np.zeros((strips * strip, members.shape[1]))
        sums[alive[1:-1]] = values @ members
        return sums.reshape(strips, strip, -1)

    first_weights, flags, area, bounds = differences.first_weights(), [], [], []
    size = np.abs(change[1:-1]) * (differences.trust > 0)
    for index in range(len(edges) + 1):
        in_range = brightness == index
        weight = first_weights * in_range
        area.append(by_section(weight > 0).sum(axis=1))
        score, information = _by_cell(differences, weight, level, change)
        flags.append(_harmed(_evidence(by_section(score), by_section(information))))
        helps = score.sum(axis=1) >= BREAK_EVEN * information.sum(axis=1)
        bounds.append(_bound(size * in_range, helps))
    rising = np.maximum.accumulate(bounds)
    if not (np.any(flags) or np.any(size > rising[brightness])):
        return None
    ends = (columns[1:] + columns[:-1])[np.diff(section) > 0] / 2
    return Regions(np.array(flags), ratio(np.array(area), np.sum(area)), strip, ends, edges, rising)


def _bound(size: np.ndarray, helps: np.ndarray) -> float:
    """Bound the ``size`` (lines, cells) of a correction, given the lines that it ``helps``."""
    return max(_STRONGEST * robust_sigma(size), float(size[helps].max(initial=0)))


def _brightness_edges(radiance: np.ndarray, differences: Differences) -> np.ndarray:
    """Split the radiance into ranges. The darkest holds the night, with its noise and stripes."""
    known = radiance[differences.trust > 0]
    if not known.size:
        return np.zeros(0)
    darkest = max(quantiles(known, [_DARKEST])[0], _BRIGHTER * differences.unit)
    edges = darkest * _BRIGHTER ** np.arange(1, _MOST_RANGES)
    return edges[edges < known.max()]


def _by_cell(
    differences: Differences, weight: np.ndarray, level: np.ndarray, change: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give each difference's score and information, for cells at a ``level`` that ``change``.

    A gain also scales the scene's own differences. That is no stripe, so it counts for the
    correction.
    """
    removed = differences.made_by(change / differences.unit).astype(np.float32, copy=False)
    weight = np.minimum(weight, typical(weight))  # a region is judged by most of its area
    scaling = ratio(np.abs(change[1:-1]), np.abs(level[1:-1]))
    np.minimum(scaling, _LARGEST_SCALING, out=scaling)
    score = weight * differences.value * (removed + scaling * differences.value)
    return score, weight * removed**2


def _evidence(score: np.ndarray, information: np.ndarray) -> _Evidence:
    """Add up sums by (strip, line, section) over the lines, without outliers such as coasts."""
    share = ratio(score.sum(axis=1), information.sum(axis=1))[:, None]
    root = np.sqrt(information)
    scatter = ratio(score - share * information, root)
    usual_noise = robust_sigma(scatter.reshape(-1, score.shape[2]))
    credible = np.abs(score) < SIGNIFICANT * usual_noise * root + _MOST_SHARE * information

    score, information = score * credible, information * credible
    own_noise = ratio((scatter**2 * credible).sum(axis=1), np.count_nonzero(information, axis=1))
    variance = LINES_SHARED_BY * np.maximum(own_noise, usual_noise**2) * information.sum(axis=1)
    return _Evidence(score.sum(axis=1), information.sum(axis=1), variance)


def _harmed(evidence: _Evidence) -> np.ndarray:
    """Flag the regions that are harmed, by themselves or as parts of larger ones."""
    strips, sections = evidence.score.shape
    flags = np.zeros((strips, sections), bool)
    for span in (*_SPANS, strips):
        spans = evidence.in_spans(span)
        # Stripes that the correction does not know of run through all sections alike.
        whole_rows = spans.total(axes=(1,)).harms_significantly(shared_by=sections)
        harmed = spans.harms_significantly() | whole_rows
        flags |= harmed[np.arange(strips) // span]
    if not flags.any():
        return flags
    spared = evidence.helps_significantly() | ~flags
    if np.mean(spared[evidence.information > 0]) < _LEAST_SPARED:
        return np.ones_like(flags)
    # A large region may be harmed as a whole, and yet have parts that are not.
    for axes in ((1,), (0,), ()):  # whole strips, whole sections, and each region
        flags &= ~evidence.total(axes, chosen=flags).helps_significantly()
    return flags
