"""Before, after and removed."""

import io

import numpy as np
from matplotlib.figure import Figure

_IMAGE_DETAIL, _CUBE_DETAIL = (200, 260), (48, 64)  # rows and columns shown


def as_png(figure: Figure) -> bytes:
    """Render a figure."""
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=100, metadata={"Software": None})
    return content.getvalue()


def plain(text: str) -> str:
    """Keep matplotlib from reading a user's text as a formula."""
    return text.replace("$", r"\$")


def smoothest_part(image: np.ndarray, detail: tuple[int, int]) -> tuple[slice, slice]:
    """Find the part of an image with the least contrast for its level, where stripes show best."""
    height, width = (
        min(size, max(whole // 2, 48), whole)
        for size, whole in zip(detail, image.shape, strict=True)
    )
    best, part = (np.inf, np.inf), (slice(0, height), slice(0, width))
    for top in range(0, image.shape[0] - height + 1, max(height // 2, 1)):
        for left in range(0, image.shape[1] - width + 1, max(width // 2, 1)):
            values = image[top : top + height : 3, left : left + width : 3]
            known = values[np.isfinite(values)]
            if known.size and np.ptp(known) > 0:
                score = (
                    round(1 - known.size / values.size, 1),
                    float(known.std() / (abs(known.mean()) + 1e-30)),
                )
                if score < best:
                    best, part = score, (slice(top, top + height), slice(left, left + width))
    return part


def band_ratios(before: np.ndarray, after: np.ndarray) -> tuple[int, np.ndarray, np.ndarray]:
    """Divide the band that changed most by its neighbours, to take out the brightness."""
    changes = [np.nansum(np.abs(old - new)) for old, new in zip(before, after, strict=False)]
    margin = 3 if len(changes) > 12 else 0
    band = margin + int(np.argmax(changes[margin : len(changes) - margin]))
    with np.errstate(all="ignore"):
        old, new = (
            cube[band] / np.mean(cube[max(band - 3, 0) : band + 4], axis=0)
            for cube in (before, after)
        )
    return band, old, new


def triptych(before: np.ndarray, after: np.ndarray, title: str, units: str) -> Figure:
    """Draw the smoothest part before and after, with one stretch, and what was removed."""
    detail = _CUBE_DETAIL if before.ndim == 3 else _IMAGE_DETAIL
    if before.ndim == 3:
        band, before, after = band_ratios(before, after)
        title, units = (
            f"{title}: band {band}, the most changed, over the mean of the bands around it",
            "ratio",
        )
    return side_by_side({"Before": before, "After": after}, title, units, detail)


def side_by_side(
    images: dict[str, np.ndarray], title: str, units: str, detail: tuple[int, int] = _IMAGE_DETAIL
) -> Figure:
    """Draw the smoothest part at each step of the correction, and all that was removed."""
    rows, columns = smoothest_part(list(images.values())[-1], detail)
    parts = [image[rows, columns].astype(float) for image in images.values()]
    known = np.isfinite(parts[0])
    low, high = np.percentile(parts[0][known], [3, 97]) if known.any() else (0, 1)
    removed = parts[0] - parts[-1]
    limit = float(np.percentile(np.abs(removed[known]), 99.5)) if known.any() else 0
    figure = Figure(figsize=(1 + 4 * (len(parts) + 1), 4), layout="constrained")
    axes = figure.subplots(1, len(parts) + 1, sharex=True, sharey=True)
    extent = (columns.start, columns.stop, rows.stop, rows.start)
    for axis, name, values in zip(axes, images, parts, strict=False):
        shown = axis.imshow(values, cmap="gray", vmin=low, vmax=high, extent=extent)
        axis.set_title(name)
    figure.colorbar(shown, ax=axes[-2], label=plain(units), shrink=0.8)
    shown = axes[-1].imshow(
        removed, cmap="RdBu_r", vmin=-(limit or 1), vmax=limit or 1, extent=extent
    )
    figure.colorbar(shown, ax=axes[-1], label=plain(units), shrink=0.8)
    axes[-1].set_title("Removed")
    axes[0].set(xlabel="column", ylabel="row")
    figure.suptitle(plain(title))
    return figure
