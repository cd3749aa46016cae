"""Before, after and removed, in the part of an image where the stripes show best."""

import io
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps, colors
from PIL import Image

from satpy_relgain.core.numerics import TINY_SINGLE, sized
from satpy_relgain.core.radiometry import KELVIN
from satpy_relgain.report.pictures import windows

_WINDOW = 300, 420  # rows and columns shown
_SAMPLE = np.s_[:, ::3, ::12]  # of a window, by which it is rated
_LEAST_KNOWN = 0.2  # of a window
_GAP_POWER = 4
_OVERVIEW = 600  # pixels along the longer side, at most
_DIVERGING = colormaps["RdBu_r"]
SCALE = ", ".join(map(colors.to_hex, _DIVERGING(np.linspace(0, 1, 11))))


class Comparison(NamedTuple):
    """The pictures of one channel or composite.

    Attributes:
        title: Its name.
        whole: The whole scene.
        frame: The left, top, width and height of the window in it, in percent.
        place: That window, in words.
        before: The window as it came.
        after: The window after the correction, with the same stretch.
        removed: Their difference, in the colours of ``SCALE``.
        limit: The size at either end of that scale.
        meaning: What its units are of.
    """

    title: str
    whole: bytes
    frame: list[float]
    place: str
    before: bytes
    after: bytes
    removed: bytes
    limit: str
    meaning: str


def compare_channel(title: str, before: np.ndarray, after: np.ndarray, units: str) -> Comparison:
    """Compare two images (y, x), whose stripes are stated in kelvin or percent."""
    if units == KELVIN:
        return _compared(title, before[None], after[None], (1.0, units, ""))
    mean = float(np.nanmean(np.abs(_thinned(before[None])))) or 1.0
    return _compared(title, before[None], after[None], (100 / mean, units, "(% of the mean)"))


def compare_composite(title: str, before: np.ndarray, after: np.ndarray) -> Comparison:
    """Compare two pictures (bands, y, x), whose values lie from 0 to 1."""
    scale = 100.0, "%", "(% of one colour's range)"
    return _compared(title, before[:3], after[:3], scale, stretch=False)


def _compared(
    title: str,
    before: np.ndarray,
    after: np.ndarray,
    scale: tuple[float, str, str],
    *,
    stretch: bool = True,
) -> Comparison:
    factor, units, meaning = scale
    rows, columns = _best_window(before, after)
    old, new = (image[:, rows, columns].astype(float) for image in (before, after))
    removed = max(factor * (old - new), key=lambda band: np.nansum(band**2))
    limit = _percentiles(np.abs(removed), 99)[0] or 1.0
    whole, (_, height, width) = _thinned(after), before.shape
    frame = columns.start / width, rows.start / height, old.shape[2] / width, old.shape[1] / height
    whole_range, part_range = (_percentiles(x, 2, 98) if stretch else (0, 1) for x in (whole, old))
    return Comparison(
        title=title,
        whole=_png(whole, *whole_range),
        frame=[round(100 * share, 2) for share in frame],
        place=f"rows {_span(rows)}, columns {_span(columns)}",
        before=_png(old, *part_range),
        after=_png(new, *part_range),
        removed=_png(np.moveaxis(_DIVERGING((removed / limit + 1) / 2), -1, 0), 0, 1),
        limit=sized(limit, units),
        meaning=meaning,
    )


def _span(part: slice) -> str:
    return f"{part.start} to {part.stop - 1}"


def _thinned(image: np.ndarray) -> np.ndarray:
    every = -(-max(image.shape[1:]) // _OVERVIEW)
    return image[:, ::every, ::every].astype(float)


def _percentiles(values: np.ndarray, *shares: float) -> list[float]:
    known = values[np.isfinite(values)]
    return list(np.percentile(known if known.size else [0.0], shares))


def _best_window(before: np.ndarray, after: np.ndarray) -> tuple[slice, slice]:
    """Find where the change is largest beside the scene's own contrast, with few gaps."""

    def score(window: tuple[slice, slice]) -> float:
        old, new = (image[:, *window][_SAMPLE].astype(float) for image in (before, after))
        known = np.isfinite(old).all(axis=0)
        if known.mean() <= _LEAST_KNOWN:
            return -1.0
        change = np.std(old[:, known] - new[:, known])
        contrast = new[:, known].std(axis=1).mean()
        return float(known.mean() ** _GAP_POWER * change / (contrast + TINY_SINGLE))

    return max(windows(before.shape[1:], _WINDOW, steps=3), key=score)


def _png(values: np.ndarray, low: float, high: float) -> bytes:
    shares = np.nan_to_num((values - low) / ((high - low) or 1)).clip(0, 1)
    pixels = np.rint(255 * shares).astype(np.uint8)
    content = io.BytesIO()
    pixels = np.moveaxis(pixels[:3], 0, -1) if len(pixels) >= 3 else pixels[0]
    Image.fromarray(pixels).save(content, "png")
    return content.getvalue()
