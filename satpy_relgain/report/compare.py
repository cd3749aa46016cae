"""Before and after, of the part of an image where the stripes show best."""

import io
from typing import NamedTuple

import numpy as np
from PIL import Image

from satpy_relgain.numerics import TINY_SINGLE
from satpy_relgain.report.pictures import windows

_WINDOW = 300, 420  # rows and columns shown
_SAMPLE = np.s_[:, ::3, ::12]  # of a window, by which it is rated
_LEAST_KNOWN = 0.2  # of a window
_GAP_POWER = 4


class Comparison(NamedTuple):
    """Two pictures of one window, with one stretch."""

    title: str
    before: bytes
    after: bytes
    place: str


def compare(title: str, before: np.ndarray, after: np.ndarray, *, stretch: bool) -> Comparison:
    """Cut the same window from two images (bands, y, x).

    Without ``stretch``, their values lie from 0 to 1.
    """
    rows, columns = _best_window(before, after)
    parts = [image[:, rows, columns].astype(float) for image in (before, after)]
    known = parts[0][np.isfinite(parts[0])]
    low, high = np.percentile(known, [2, 98]) if stretch and known.size else (0, 1)
    old, new = (_png((part - low) / ((high - low) or 1)) for part in parts)
    place = f"rows {rows.start} to {rows.stop - 1}, columns {columns.start} to {columns.stop - 1}"
    return Comparison(title, old, new, place)


def _best_window(before: np.ndarray, after: np.ndarray) -> tuple[slice, slice]:
    """Find where the change is largest beside the scene's own contrast, with few gaps."""

    def score(window: tuple[slice, slice]) -> float:
        old, new = (image[:, *window][_SAMPLE] for image in (before, after))
        known = np.isfinite(old).all(axis=0)
        if known.mean() <= _LEAST_KNOWN:
            return -1.0
        change = np.std(old[:, known] - new[:, known])
        contrast = new[:, known].std(axis=1).mean()
        return float(known.mean() ** _GAP_POWER * change / (contrast + TINY_SINGLE))

    return max(windows(before.shape[1:], _WINDOW, steps=3), key=score)


def _png(values: np.ndarray) -> bytes:
    pixels = np.rint(255 * np.nan_to_num(values).clip(0, 1)).astype(np.uint8)
    content = io.BytesIO()
    pixels = np.moveaxis(pixels[:3], 0, -1) if len(pixels) >= 3 else pixels[0]
    Image.fromarray(pixels).save(content, "png")
    return content.getvalue()
