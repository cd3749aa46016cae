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
_PLAINLY = 2.0  # standard errors
_REMNANT = 0.1  # of the tiles: if a correction helps in fewer, all of it is held back
_SHARED_BY = 2  # neighbouring bends that count as one
_MAD_TO_SIGMA = 1.4826
_OUTLIER = 5.0  # standard deviations; a line beyond that and beyond any likely share is an edge, and has no say
_MOST_SHARE = 4.0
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
    np.minimum(weight, typical(weight), out=weight)  # so that a region is judged by most of its area
    sway = weight * np.nan_to_num(before[alive][1:-1] / bends.unit) ** 2
    weight /= np.maximum(sway / (typical(sway) or 1.0), 1)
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
    share = _ratio(pull.sum(axis=1), strength.sum(axis=1))[:, None]
    root = np.sqrt(strength)
    scatter = _ratio(pull - share * strength, root)
    noise = _MAD_TO_SIGMA * typical(np.abs(scatter).reshape(-1, pull.shape[2]))
    credible = np.abs(pull) < _OUTLIER * noise * root + _MOST_SHARE * strength
    tile_pull, tile_strength = (pull * credible).sum(axis=1), (strength * credible).sum(axis=1)
    tile_noise = _ratio((scatter**2 * credible).sum(axis=1), np.count_nonzero(strength * credible, axis=1) * 1.0)
    tile_variance = _SHARED_BY * np.maximum(tile_noise, noise**2) * tile_strength
    tiles = np.stack([tile_pull, tile_strength, tile_variance])

    def plainly_helped(chosen: np.ndarray | bool, axis: tuple[int, ...] = ()) -> np.ndarray:
        pulls, strengths, variances = (tiles * chosen).sum(axis=tuple(index + 1 for index in axis), keepdims=True)
        return pulls - BREAK_EVEN * strengths > _PLAINLY * np.sqrt(variances)

    flags = np.zeros(tile_pull.shape, bool)
    for span in (*_SPANS, len(flags)):
        starts = np.arange(0, len(flags), span)
        sums = np.add.reduceat(tiles, starts, axis=1)
        # Stripes that the correction does not know of run through all sections, so those are not independent.
        for (pulls, strengths, variances), shared in ((sums, 1), (sums.sum(axis=2, keepdims=True), flags.shape[1])):
            sigma = np.sqrt(shared * variances)
            harmed = (pulls < BREAK_EVEN * strengths) & (strengths - pulls > _CLEARLY * sigma)
            flags |= harmed[np.arange(len(flags)) // span]
    if flags.any() and np.mean((plainly_helped(True) | ~flags)[tile_strength > 0]) < _REMNANT:
        return np.ones_like(flags)
    # A large region may be harmed as a whole, and yet have bands, sections or tiles that are not.
    for axis in ((1,), (0,), ()):
        flags &= ~plainly_helped(flags, axis)
    return flags


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)
