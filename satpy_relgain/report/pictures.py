"""Before, after and removed, in the part of an image where the stripes show best."""

import io
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib import colormaps, colors
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from PIL import Image

from satpy_relgain.core.numerics import TINY_SINGLE, format_amplitude
from satpy_relgain.core.radiometry import KELVIN

_LEAST_KNOWN = 0.2  # of the pixels of a crop; one with fewer shows gaps, not stripes
_AROUND = 3  # bands on either side

_WINDOW, _CUBE_WINDOW = (300, 420), (48, 64)  # rows and columns shown
_SAMPLE = np.s_[:, ::3, ::12]  # of a window, by which it is rated
_GAP_POWER = 4  # on a window's share of data; a sixth of gaps halves its score
_WHOLE = 600  # pixels along the longer side, at most
_DIVERGING = colormaps["RdBu_r"]
SCALE = ", ".join(map(colors.to_hex, _DIVERGING(np.linspace(0, 1, 11))))


def as_png(figure: Figure) -> bytes:
    """Render a figure.

    Args:
        figure: A Matplotlib figure.

    Returns:
        The bytes of a PNG file, at 100 dpi.
    """
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=100, metadata={"Software": None})
    return content.getvalue()


def plain(text: str) -> str:
    """Keep matplotlib from reading a user's text as a formula.

    Args:
        text: A title or a label.

    Returns:
        The text with its dollar signs escaped.
    """
    return text.replace("$", r"\$")


def band_ratios(before: np.ndarray, after: np.ndarray) -> tuple[int, np.ndarray, np.ndarray]:
    """Divide the band that changed most by its neighbours, to take out the brightness.

    Args:
        before: The original cube (bands, y, x).
        after: The corrected one.

    Returns:
        The band's index, and its ratio (y, x) to the mean of up to seven bands around it, itself
        included, before and after.
    """
    changes = [np.nansum(np.abs(old - new)) for old, new in zip(before, after, strict=False)]
    margin = _AROUND if len(changes) > 4 * _AROUND else 0
    band = margin + int(np.argmax(changes[margin : len(changes) - margin]))
    around = slice(max(band - _AROUND, 0), band + _AROUND + 1)
    with np.errstate(all="ignore"):
        old, new = (cube[band] / cube[around].mean(axis=0) for cube in (before, after))
    return band, old, new


def triptych(before: np.ndarray, after: np.ndarray, title: str, units: str) -> Figure:
    """Draw a part before and after, with one stretch, and what was removed.

    Args:
        before: The original image (y, x), or cube (bands, y, x), which is shown as a band ratio.
        after: The corrected one.
        title: The heading.
        units: The image's units, for the colour bars.

    Returns:
        A figure of three panels, of the part where the change is largest against the contrast.
    """
    size = _CUBE_WINDOW if before.ndim == 3 else np.floor_divide(_WINDOW, 2)
    if before.ndim == 3:
        band, before, after = band_ratios(before, after)
        title = f"{title}: band {band}, the most changed, over the mean of the bands around it"
        units = "ratio"
    rows, columns = _best_window(before[None], after[None], size)
    old, new = (image[rows, columns].astype(float) for image in (before, after))
    stretch = _percentiles(old, 2, 98)
    limit = _percentiles(np.abs(old - new), 99)[0] or 1
    panels = {
        "Before": (old, "gray", stretch),
        "After": (new, "gray", stretch),
        "Removed": (old - new, _DIVERGING, [-limit, limit]),
    }

    figure = Figure(figsize=(13, 4), layout="constrained")
    axes = figure.subplots(1, len(panels), sharex=True, sharey=True)
    extent = columns.start, columns.stop, rows.stop, rows.start
    for axis, (name, (values, colours, (low, high))) in zip(axes, panels.items(), strict=True):
        shown = axis.imshow(values, cmap=colours, vmin=low, vmax=high, extent=extent)
        axis.set_title(name)
        if name != "Before":
            figure.colorbar(shown, ax=axis, label=plain(units), shrink=0.8)
    axes[0].set(xlabel="column", ylabel="row")
    figure.suptitle(plain(title))
    return figure


def composites(pairs: dict[str, tuple[np.ndarray, np.ndarray]], title: str) -> Figure:
    """Draw RGB pictures (y, x, 3) whole, and one part of each before and after, pixel for pixel.

    Args:
        pairs: Each composite's pictures before and after, by its name. The first selects the part.
        title: What precedes each name in the headings.

    Returns:
        A figure with a row of three panels for each composite.
    """
    greys = (rgb.sum(axis=2, dtype=np.float32)[None] for rgb in next(iter(pairs.values())))
    window = _best_window(*(np.where(grey > 0, grey, np.nan) for grey in greys))
    figure = Figure(figsize=(12.6, 3.7 * len(pairs) + 0.3), layout="constrained")
    axes = figure.subplots(len(pairs), 3, squeeze=False, width_ratios=[3, 4, 4])
    for (whole, old, new), (name, (before, after)) in zip(axes, pairs.items(), strict=True):
        _draw_overview(whole, after, window)
        old.imshow(before[window], interpolation="nearest")
        new.imshow(after[window], interpolation="nearest")
        for axis, text in ((whole, f"{title}: {name}"), (old, "Before"), (new, "After")):
            axis.set(title=plain(text), xticks=[], yticks=[])
    return figure


def _draw_overview(axis: Axes, image: np.ndarray, window: tuple[slice, slice]) -> None:
    """Draw a whole image, with a frame around a part."""
    height, width = image.shape[:2]
    every = -(-max(height, width) // _WHOLE)
    axis.imshow(image[::every, ::every], cmap="gray", extent=(0, width, height, 0))
    rows, columns = window
    size = columns.stop - columns.start, rows.stop - rows.start
    axis.add_patch(Rectangle((columns.start, rows.start), *size, fill=False, color="yellow"))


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
    """Compare two images (y, x), whose stripes are stated in kelvin or percent.

    Args:
        title: The heading.
        before: The original image (y, x).
        after: The corrected one.
        units: "K" to state the difference in kelvin, or "%" for percent of the mean.

    Returns:
        The PNG pictures and their captions.
    """
    if units == KELVIN:
        return _compared(title, before[None], after[None], (1.0, units, ""))
    mean = float(np.nanmean(np.abs(_thinned(before[None])))) or 1.0
    return _compared(title, before[None], after[None], (100 / mean, units, "(% of the mean)"))


def compare_spectra(
    title: str, entry: Any, before: xr.DataArray, after: xr.DataArray
) -> Comparison:
    """Compare two cubes in the ratio of the neighbouring bands that their matrices change most.

    For a smile those lie on the flank of a sharp line. Only the middle of a long cube is read.

    Args:
        title: The heading.
        entry: The fit that corrected the cube.
        before: The original cube (bands, y, x).
        after: The corrected one.

    Returns:
        The PNG pictures of the band ratio, with the difference in percent of its mean.
    """
    effect = entry.solution.effect(entry.sums.mean_spectrum)
    change = np.median(np.abs(np.diff(effect, axis=1, prepend=effect[:, :1])), axis=0)
    band = max(int(np.argmax(change)), 1) if len(change) > 1 else 0
    top = max(before.sizes["y"] - _WHOLE, 0) // 2
    part = {"bands": [band, band - 1], "y": slice(top, top + _WHOLE)}
    with np.errstate(all="ignore"):
        pairs = (cube.isel(part).transpose("bands", "y", "x").values for cube in (before, after))
        old, new = (np.where(below > 0, above / below, np.nan) for above, below in pairs)
    names = [f"band {number}" for number in (band, band - 1)]
    if entry.bands.has_wavelengths:
        names = [
            f"{one:.1f} {entry.bands.units}" for one in entry.bands.wavelengths[[band, band - 1]]
        ]
    return compare_channel(f"{title}: {' over '.join(names)}", old, new, "%")


def compare_composite(title: str, before: np.ndarray, after: np.ndarray) -> Comparison:
    """Compare two pictures (bands, y, x), whose values lie from 0 to 1.

    Args:
        title: The heading.
        before: The enhanced composite of the original channels. Bands beyond the third are ignored.
        after: That of the corrected channels.

    Returns:
        The PNG pictures, without a further stretch, and the difference in the most changed colour.
    """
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
    corner = columns.start / width, rows.start / height
    frame = *corner, old.shape[2] / width, old.shape[1] / height
    whole_range, part_range = (_percentiles(x, 2, 98) if stretch else (0, 1) for x in (whole, old))
    return Comparison(
        title=title,
        whole=_png(whole, *whole_range),
        frame=[round(100 * share, 2) for share in frame],
        place=f"rows {_span(rows)}, columns {_span(columns)}",
        before=_png(old, *part_range),
        after=_png(new, *part_range),
        removed=_png(np.moveaxis(_DIVERGING((removed / limit + 1) / 2), -1, 0), 0, 1),
        limit=format_amplitude(limit, units),
        meaning=meaning,
    )


def _span(part: slice) -> str:
    return f"{part.start} to {part.stop - 1}"


def _thinned(image: np.ndarray) -> np.ndarray:
    every = -(-max(image.shape[1:]) // _WHOLE)
    return image[:, ::every, ::every].astype(float)


def _percentiles(values: np.ndarray, *shares: float) -> list[float]:
    known = values[np.isfinite(values)]
    return list(np.percentile(known if known.size else [0.0], shares))


def _best_window(before: np.ndarray, after: np.ndarray, size: Any = _WINDOW) -> tuple[slice, slice]:
    """Find where the change is largest beside the scene's own contrast, with few gaps."""

    def score(window: tuple[slice, slice]) -> float:
        old, new = (image[:, *window][_SAMPLE].astype(float) for image in (before, after))
        known = np.isfinite(old).all(axis=0)
        if known.mean() <= _LEAST_KNOWN:
            return -1.0
        change = np.std(old[:, known] - new[:, known])
        contrast = new[:, known].std(axis=1).mean()
        return float(known.mean() ** _GAP_POWER * change / (contrast + TINY_SINGLE))

    def spans(whole: int, wanted: int) -> list[slice]:
        length = min(whole, wanted)
        starts = range(0, whole - length + 1, max(length // 3, 1))
        return [slice(start, start + length) for start in starts]

    rows, columns = map(spans, before.shape[1:], size)
    return max(product(rows, columns), key=score)


def _png(values: np.ndarray, low: float, high: float) -> bytes:
    shares = np.nan_to_num((values - low) / ((high - low) or 1)).clip(0, 1)
    pixels = np.rint(255 * shares).astype(np.uint8)
    content = io.BytesIO()
    pixels = np.moveaxis(pixels[:3], 0, -1) if len(pixels) >= 3 else pixels[0]
    Image.fromarray(pixels).save(content, "png")
    return content.getvalue()
