"""Before, after and removed."""

import io

import numpy as np
from matplotlib.figure import Figure

_DETAIL = (200, 260)  # rows and columns shown


def as_png(figure: Figure) -> bytes:
    """Render a figure."""
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=100, metadata={"Software": None})
    return content.getvalue()


def plain(text: str) -> str:
    """Keep matplotlib from reading a user's text as a formula."""
    return text.replace("$", r"\$")


def smoothest_part(image: np.ndarray) -> tuple[slice, slice]:
    """Find the part of an image with the least contrast for its level, where stripes show best."""
    height, width = (min(size, max(whole // 2, 48), whole) for size, whole in zip(_DETAIL, image.shape, strict=True))
    best, part = (np.inf, np.inf), (slice(0, height), slice(0, width))
    for top in range(0, image.shape[0] - height + 1, max(height // 2, 1)):
        for left in range(0, image.shape[1] - width + 1, max(width // 2, 1)):
            values = image[top : top + height : 3, left : left + width : 3]
            known = values[np.isfinite(values)]
            if known.size and np.ptp(known) > 0:
                score = round(1 - known.size / values.size, 1), float(known.std() / (abs(known.mean()) + 1e-30))
                if score < best:
                    best, part = score, (slice(top, top + height), slice(left, left + width))
    return part


def triptych(before: np.ndarray, after: np.ndarray, title: str, units: str) -> Figure:
    """Draw the smoothest part of an image before and after, with one stretch, and what was removed."""
    rows, columns = smoothest_part(after)
    before, after = before[rows, columns].astype(float), after[rows, columns].astype(float)
    known = np.isfinite(before)
    low, high = np.percentile(before[known], [3, 97]) if known.any() else (0, 1)
    removed = before - after
    limit = float(np.percentile(np.abs(removed[known]), 99.5)) if known.any() else 0
    figure = Figure(figsize=(13, 4), layout="constrained")
    axes = figure.subplots(1, 3, sharex=True, sharey=True)
    extent = (columns.start, columns.stop, rows.stop, rows.start)
    for axis, name, values in zip(axes, ("Before", "After"), (before, after), strict=False):
        shown = axis.imshow(values, cmap="gray", vmin=low, vmax=high, extent=extent)
        axis.set_title(name)
    figure.colorbar(shown, ax=axes[1], label=plain(units), shrink=0.8)
    shown = axes[2].imshow(removed, cmap="RdBu_r", vmin=-(limit or 1), vmax=limit or 1, extent=extent)
    figure.colorbar(shown, ax=axes[2], label=plain(units), shrink=0.8)
    axes[2].set_title("Removed")
    axes[0].set(xlabel="column", ylabel="row")
    figure.suptitle(plain(title))
    return figure
