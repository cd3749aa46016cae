"""The last check of any correction: does each region have the stripes that it removes?

A correction takes the bends k out of the bends D. With the weights w, the stripes' power changes by
sum(w * k * (k - 2 * D)). So it helps where

    share = pull / strength > 1 / 2,  with pull = sum(w * k * D) and strength = sum(w * k**2).
"""

from typing import NamedTuple

import numpy as np

from satpy_relgain.core.bends import Bends
from satpy_relgain.core.numerics import (
    LIKELY,
    MINOR,
    SHARED_BY,
    SIGNIFICANT,
    blanked,
    ratio,
    robust_sigma,
    typical,
)

BREAK_EVEN = 0.5
SECTIONS = 6  # along the scan
LEAST_STRIP = 16  # lines
_CLEARLY = 6.0  # standard errors; a region that is wrongly held back gets steps at its edges
_MOST_SHARE = 4.0
_SPANS = (1, 4, 16)  # bands that are judged together


class Regions(NamedTuple):
    """Where a correction is held back.

    Attributes:
        flags: One for each (band of lines, section along the scan).
        band: The lines in a band.
        ends: The position at which each section but the last ends.
    """

    flags: np.ndarray
    band: int
    ends: np.ndarray

    def at(self, lines: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Give the flags (lines, positions)."""
        return self.flags[lines // self.band][:, np.searchsorted(self.ends, positions)]


class _Evidence(NamedTuple):
    """The pull, the strength, and the variance of the pull, by (band, section)."""

    pull: np.ndarray
    strength: np.ndarray
    variance: np.ndarray

    def total(self, axes: tuple[int, ...], chosen: np.ndarray | bool = True) -> "_Evidence":
        return _Evidence(*((part * chosen).sum(axis=axes, keepdims=True) for part in self))

    def in_spans(self, bands: int) -> "_Evidence":
        starts = np.arange(0, len(self.pull), bands)
        return _Evidence(*(np.add.reduceat(part, starts) for part in self))

    def plainly_helps(self) -> np.ndarray:
        surplus = self.pull - BREAK_EVEN * self.strength
        return surplus > LIKELY * np.sqrt(self.variance)

    def clearly_harms(self, shared_by: int = 1) -> np.ndarray:
        shortfall = self.strength - self.pull
        is_clear = shortfall > _CLEARLY * np.sqrt(shared_by * self.variance)
        return is_clear & (self.pull < BREAK_EVEN * self.strength)


@np.errstate(invalid="ignore", divide="ignore")
def harmed_regions(
    before: np.ndarray, after: np.ndarray, columns: np.ndarray, scan_rows: int
) -> Regions | None:
    """Find where the cells ``after`` clearly have more stripes, in bands of whole scans."""
    if len(before) < LEAST_STRIP or before.shape[1] < 2:
        return None
    before = blanked(before, np.isnan(after))
    alive = np.flatnonzero(~np.isnan(before).all(axis=1))
    if len(alive) < LEAST_STRIP or np.nanmin(before) == np.nanmax(before):
        return None
    pull, strength = _by_cell(before[alive], after[alive], alive, columns)

    section = np.arange(len(columns)) * min(SECTIONS, len(columns)) // len(columns)
    members = np.eye(section[-1] + 1, dtype=np.float32)[section]
    band = scan_rows * -(-LEAST_STRIP // scan_rows)
    bands = -(-len(before) // band)

    def by_section(values: np.ndarray) -> np.ndarray:
        sums = np.zeros((bands * band, members.shape[1]))
        sums[alive[1:-1]] = values @ members
        return sums.reshape(bands, band, -1)

    flags = _harmed(_evidence(by_section(pull), by_section(strength)))
    if not flags.any():
        return None
    ends = (columns[1:] + columns[:-1])[np.diff(section) > 0] / 2
    return Regions(flags, band, ends)


def _by_cell(
    before: np.ndarray, after: np.ndarray, heights: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give each bend's pull and strength.

    A gain also scales the scene's own bends. That is no stripe, so it counts for the correction.
    """
    bends = Bends.of(before, heights, columns)
    unknown = np.isnan(before)
    change = blanked(before - after, unknown, 0)
    removed = bends.made_by(change / bends.unit).astype(np.float32, copy=False)

    weight = bends.first_weights()
    np.minimum(weight, typical(weight), out=weight)  # a region is judged by most of its area
    level = blanked(before, unknown, 0)[1:-1]
    sway = weight * (level / bends.unit) ** 2
    weight /= np.maximum(sway / (typical(sway) or 1.0), 1)

    scaling = ratio(np.abs(change[1:-1]), np.abs(level))
    np.minimum(scaling, MINOR, out=scaling)
    pull = weight * bends.value * (removed + scaling * bends.value)
    return pull, weight * removed**2


def _evidence(pull: np.ndarray, strength: np.ndarray) -> _Evidence:
    """Add up sums by (band, line, section) over the lines that are no edges."""
    share = ratio(pull.sum(axis=1), strength.sum(axis=1))[:, None]
    root = np.sqrt(strength)
    scatter = ratio(pull - share * strength, root)
    usual_noise = robust_sigma(scatter.reshape(-1, pull.shape[2]))
    credible = np.abs(pull) < SIGNIFICANT * usual_noise * root + _MOST_SHARE * strength

    pull, strength = pull * credible, strength * credible
    own_noise = ratio((scatter**2 * credible).sum(axis=1), np.count_nonzero(strength, axis=1))
    variance = SHARED_BY * np.maximum(own_noise, usual_noise**2) * strength.sum(axis=1)
    return _Evidence(pull.sum(axis=1), strength.sum(axis=1), variance)


def _harmed(evidence: _Evidence) -> np.ndarray:
    """Flag the regions that are harmed, by themselves or as parts of larger ones."""
    bands, sections = evidence.pull.shape
    flags = np.zeros((bands, sections), bool)
    for span in (*_SPANS, bands):
        spans = evidence.in_spans(span)
        # Stripes that the correction does not know of run through all sections alike.
        whole_rows = spans.total(axes=(1,)).clearly_harms(shared_by=sections)
        harmed = spans.clearly_harms() | whole_rows
        flags |= harmed[np.arange(bands) // span]
    if not flags.any():
        return flags
    spared = evidence.plainly_helps() | ~flags
    if np.mean(spared[evidence.strength > 0]) < MINOR:
        return np.ones_like(flags)
    # A large region may be harmed as a whole, and yet have parts that are not.
    for axes in ((1,), (0,), ()):  # whole strips, whole sections, and each region
        flags &= ~evidence.total(axes, chosen=flags).plainly_helps()
    return flags
