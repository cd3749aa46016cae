"""Before and after, of the part of an image where the stripes show best."""

import io
from typing import NamedTuple

import numpy as np
from PIL import Image

_WINDOW = 300, 420  # rows and columns shown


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
    """Find where the change is largest beside the scene's own contrast."""
    height, width = (
        min(size, whole) for size, whole in zip(_WINDOW, before.shape[1:], strict=True)
    )
    best, window = -1.0, (slice(0, height), slice(0, width))
    for top in range(0, before.shape[1] - height + 1, max(height // 3, 1)):
        for left in range(0, before.shape[2] - width + 1, max(width // 3, 1)):
            sample = np.s_[:, top : top + height : 3, left : left + width : 12]
            known = np.isfinite(before[sample]).all(axis=0)
            if known.mean() > 0.2:
                old, new = before[sample][:, known], after[sample][:, known]
                score = known.mean() ** 4 * np.std(old - new) / (new.std(axis=1).mean() + 1e-30)
                if score > best:
                    best, window = score, (slice(top, top + height), slice(left, left + width))
    return window


def _png(values: np.ndarray) -> bytes:
    pixels = np.rint(255 * np.nan_to_num(values).clip(0, 1)).astype(np.uint8)
    content = io.BytesIO()
    Image.fromarray(np.moveaxis(pixels[:3], 0, -1) if len(pixels) >= 3 else pixels[0]).save(
        content, "png"
    )
    return content.getvalue()
