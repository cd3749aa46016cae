"""The model of stripes for a pushbroom's image whose detectors wander across the columns.

Each detector's track is a line, as a column is with ``detectors="x"``.
"""

from dataclasses import dataclass, replace
from functools import partial

import dask.array as da
import numpy as np

from satpy_relgain.core.checks import Reason
from satpy_relgain.core.lazy import each_block, gather, rechunked, whole_rows
from satpy_relgain.core.numerics import ratio
from satpy_relgain.core.radiometry import Radiometry
from satpy_relgain.correction.plan import Response, Tile, correct_block
from satpy_relgain.errors import LOG
from satpy_relgain.geometry.cells import cell_centres, cell_means
from satpy_relgain.geometry.ids import IdMap, as_ids, find
from satpy_relgain.geometry.layouts import Columns
from satpy_relgain.geometry.screening import screened
from satpy_relgain.pipeline.images.fitted import FittedPlan
from satpy_relgain.pipeline.images.image import Image
from satpy_relgain.pipeline.images.sums import usable_radiance
from satpy_relgain.stripes.fit import StripeSelection, fit_stripes
from satpy_relgain.stripes.result import Stripes
from satpy_relgain.stripes.ties import Lines


@dataclass(frozen=True)
class TrackStripes:
    """The ``stripes`` of the sorted ``detectors``, along the image's rows."""

    stripes: Stripes
    detectors: np.ndarray

    def at(self, tile: Tile, dtype: np.dtype) -> Response:
        """Give the response of a tile's pixels.

        Args:
            tile: A block of the image, with its row numbers and the detector id of each pixel.
            dtype: The float type to compute in.

        Returns:
            A response whose ``stripes`` function maps the tile's radiance to the stripes in it.
        """
        place = find(self.detectors, tile.ids)
        amplitudes = {}
        lines = np.arange(len(self.detectors))
        for shape, values in self.stripes.amplitudes(lines, tile.rows, dtype).items():
            of_rows = np.pad(values.T, ((0, 0), (0, 1)))  # the last is for pixels of no detector
            amplitudes[shape] = np.take_along_axis(of_rows, place, axis=1)
        return Response(stripes=partial(self.stripes.removed, amplitudes))


def add_track_stripes(image: Image, plan: da.Array, wanted: StripeSelection) -> da.Array:
    """Fit the stripes along the detectors' tracks, if the image's id map is a pushbroom's.

    Args:
        image: An image with an id for each pixel.
        plan: The lazy plan with its gains.
        wanted: The kinds of stripe to fit.

    Returns:
        The lazy plan with those stripes; unchanged if it is no pushbroom, or the fit declines.
    """
    assert image.id_map is not None
    radiance = whole_rows(usable_radiance(image))
    ids = rechunked(image.id_map, radiance.chunks)
    rows = da.arange(len(radiance), chunks=radiance.chunks[:1])
    earlier = gather(FittedPlan.without_own_gains, plan)
    blocks = each_block(_by_detector, radiance, ids, rows, earlier)
    return gather(partial(_fitted, str(image.origin), wanted), plan, earlier, blocks)


def _by_detector(
    radiance: np.ndarray, ids: np.ndarray, rows: np.ndarray, plan: FittedPlan
) -> np.ndarray | None:
    """Correct whole rows by the plan, and average each detector's pixels: (row, detector)."""
    where = plan.where
    if not (isinstance(where, IdMap) and where.is_pushbroom):
        return None
    columns = np.arange(radiance.shape[1])
    radiance = correct_block(radiance, rows, columns, plan, ids, radiometry=Radiometry())
    shape = len(radiance), len(where.detectors) + 1
    slot = find(where.detectors, as_ids(ids)) + shape[1] * np.arange(shape[0])[:, None]
    known = np.isfinite(radiance)
    count = np.bincount(slot[known], minlength=np.prod(shape))
    means = ratio(np.bincount(slot[known], radiance[known], np.prod(shape)), count)
    return np.where(count > 0, means, np.nan).astype(radiance.dtype).reshape(shape)[:, :-1]


def _fitted(
    name: str, wanted: StripeSelection, plan: FittedPlan, earlier: FittedPlan, blocks: np.ndarray
) -> FittedPlan:
    where = plan.where
    if not isinstance(where, IdMap):
        return plan
    if not where.is_pushbroom:
        LOG.info("%s gets gains alone: its detectors follow neither rows nor columns.", name)
        return plan
    tracks = np.concatenate(list(blocks.flat)).T
    size, line = Columns().cell_size(tracks.shape[1]), np.arange(len(tracks))
    cells = screened(cell_means(tracks, radiometry=Radiometry(), size=size))
    lines = Lines(cells, line, cell_centres(tracks.shape[1], size), detector=line)
    stripes = fit_stripes(lines, wanted)
    if isinstance(stripes, Reason):
        log = LOG.info if stripes.is_clean else LOG.warning
        log("No stripes beyond the gains are removed from %s: %s.", name, stripes)
        return plan
    found = stripes.found(earlier.found)
    return replace(earlier, found=found).adding(TrackStripes(stripes, where.detectors))
