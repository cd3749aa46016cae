"""The last check of any correction: in each region, does the image have the stripes that it removes?

With the bends k that a correction takes out of the bends D, the stripes' power changes by sum(w * k * (k - 2 * D)).
So a correction helps where its share = sum(w * k * D) / sum(w * k**2) is over one half.
"""

from typing import NamedTuple

import numpy as np

from satpy_relgain.bends import Bends, typical

BREAK_EVEN = 0.5
_SECTIONS = 6  # along the scan
_LEAST_BAND = 16  # lines
_CLEARLY = 6.0  # standard errors
_SHARED_BY = 2  # neighbouring bends that count as one
_MAD_TO_SIGMA = 1.4826
_CLIP = 5.0  # standard deviations, so that no one bad line condemns a region
_MOST_SCALING = 0.2
_SPANS = (1, 4, 16)  # bands that are judged together


class Regions(NamedTuple):
    """A flag for each (band of lines, section along the scan), with the lines in a band and each section's end.

    ``elsewhere`` is the correction's share outside the flagged regions.
    """

    flags: np.ndarray
    band: int
    ends: np.ndarray
    elsewhere: float

    def at(self, lines: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Give the flags (lines, positions)."""
        return self.flags[lines // self.band][:, np.searchsorted(self.ends, positions)]


@np.errstate(invalid="ignore", divide="ignore")
def harmed_regions(before: np.ndarray, after: np.ndarray, columns: np.ndarray, scan: int) -> Regions | None:
    """Find where the cells ``after`` clearly have more stripes than those ``before``, in bands of whole scans."""
    if len(before) < _LEAST_BAND or before.shape[1] < 2:
        return None
    before = np.where(np.isnan(after), np.nan, before)
    alive = np.flatnonzero(~np.isnan(before).all(axis=1))
    if len(alive) < _LEAST_BAND or np.nanmin(before) == np.nanmax(before):
        return None
    bends = Bends.of(before[alive], alive, columns, None)
    change = np.nan_to_num(before - after)[alive]
    removed = bends.made_by(change / bends.unit).astype(np.float32)
    weight = bends.first_weights()
    # A gain also scales the scene's own bends. That is no stripe, so the correction gets the benefit of it.
    scaling = np.minimum(np.nan_to_num(np.abs(change / before[alive])[1:-1], posinf=0), _MOST_SCALING)
    pulls = weight * bends.value * (removed + scaling * bends.value)
    section = np.arange(len(columns)) * min(_SECTIONS, len(columns)) // len(columns)
    members = np.eye(section[-1] + 1, dtype=np.float32)[section]
    band = scan * -(-_LEAST_BAND // scan)
    pull, strength = np.zeros((2, -(-len(before) // band) * band, members.shape[1]))
    pull[alive[1:-1]], strength[alive[1:-1]] = pulls @ members, (weight * removed**2) @ members
    flags = _harmed(pull.reshape(-1, band, pull.shape[1]), strength.reshape(-1, band, pull.shape[1]))
    ends = (columns[1:] + columns[:-1])[np.diff(section) > 0] / 2
    if not flags.any():
        return None
    rest = ~np.repeat(flags, band, axis=0)
    slack = np.zeros_like(pull)
    slack[alive[1:-1]] = (weight * scaling * bends.value**2) @ members
    return Regions(flags, band, ends, float(np.nan_to_num((pull - slack)[rest].sum() / strength[rest].sum())))


def _harmed(pull: np.ndarray, strength: np.ndarray) -> np.ndarray:
    """Judge sums by (band, line, section): over whole sections, over whole bands, and over tiles of several sizes."""
    tile_strength = strength.sum(axis=1)
    share = _ratio(pull.sum(axis=1), tile_strength)[:, None]
    root = np.sqrt(strength)
    noise = _MAD_TO_SIGMA * typical(np.abs(_ratio(pull - share * strength, root)).reshape(-1, pull.shape[2]))
    limit = _CLIP * noise * root + 2 * strength
    tile_pull = np.clip(pull, -limit, strength + limit).sum(axis=1)
    plainly_helped = (tile_pull - BREAK_EVEN * tile_strength) > 2 * noise * np.sqrt(_SHARED_BY * tile_strength)

    flags = np.zeros(tile_pull.shape, bool)
    for span in (*_SPANS, len(flags)):
        starts = np.arange(0, len(flags), span)
        sums = np.add.reduceat(np.stack([tile_pull, tile_strength]), starts, axis=1)
        # Stripes that the correction does not know of run through all sections, so those are not independent.
        for (pulls, strengths), shared in ((sums, 1), (sums.sum(axis=2, keepdims=True), flags.shape[1])):
            sigma = noise * np.sqrt(_SHARED_BY * shared * strengths)
            harmed = (pulls < BREAK_EVEN * strengths) & (strengths - pulls > _CLEARLY * sigma)
            flags |= harmed[np.arange(len(flags)) // span]
    if flags.any() and np.sum(tile_strength * (plainly_helped | ~flags)) < 0.1 * tile_strength.sum():
        return np.ones_like(flags)
    return flags & ~plainly_helped


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)
