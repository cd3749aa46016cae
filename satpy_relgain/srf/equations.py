"""The paper's equations, on variance and covariance matrices.

Leading axes are separate problems.
"""

import numpy as np

from satpy_relgain.srf.bands import run_limits

_RANK = 1e-13  # directions with less than this share of the largest variance are rounding
_UNRELATED = 1e-12  # correlation


def roots(variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Factor ``variance`` as L L', and give L and its pseudo-inverse, which always exist.

    Examples:
        >>> root, _ = roots(np.array([[4.0, 2.0], [2.0, 1.0]]))
        >>> (root @ root.T).round(9)
        array([[4., 2.],
               [2., 1.]])
    """
    diagonal = np.diagonal(variance, axis1=-2, axis2=-1)[..., None]
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    values, vectors = np.linalg.eigh(variance / scale / scale.mT)
    values = values[..., None, :]
    kept = values > _RANK * values[..., -1:]
    length = np.sqrt(np.where(kept, values, 1))
    root = scale * vectors * (length * kept)
    inverse = vectors / scale * (kept / length)
    return root, inverse.mT


def has_one_shape(variance: np.ndarray) -> bool:
    """Tell whether spectra of several bands vary in brightness alone, or not at all."""
    _, inverse = roots(variance)
    rank = int(np.count_nonzero(inverse.any(axis=-1)))
    return rank < min(2, len(variance))


def robust(var_x: np.ndarray, var_y: np.ndarray, cov_yx: np.ndarray) -> np.ndarray:
    """Compute II.B3 as Ly U V' Lx^-1, where U S V' = svd(Ly^-1 cov[Y,X] Lx^-T).

    Between equal numbers of channels, directions that X never shows are passed on unchanged.

    Examples:
        One channel gives the ratio of the rms values, however weak the correlation is.

        >>> robust(np.array([[1.0]]), np.array([[4.0]]), np.array([[0.3]]))
        array([[2.]])
    """
    root_x, inverse_x = roots(var_x)
    root_y, inverse_y = roots(var_y)
    whitened = inverse_y @ cov_yx @ inverse_x.mT
    u, correlation, vt = np.linalg.svd(whitened, full_matrices=False)
    related = correlation > _UNRELATED
    matrix = root_y @ (u * related[..., None, :]) @ vt @ inverse_x
    deficient = np.asarray(~inverse_x.any(axis=-1).all(axis=-1))
    if var_x.shape[-1] != var_y.shape[-1] or not deficient.any():
        return matrix
    unseen = np.eye(var_x.shape[-1]) - root_x @ inverse_x
    return matrix + unseen * deficient[..., None, None]


def regression(var_x: np.ndarray, cov_yx: np.ndarray) -> np.ndarray:
    """Compute the first guess II.A2, cov[Y,X] var[X]^-1."""
    _, inverse = roots(var_x)
    return cov_yx @ inverse.mT @ inverse


def subset(
    var_x: np.ndarray,
    var_y: np.ndarray,
    cov_yx: np.ndarray,
    window: int,
    runs: np.ndarray,
    *,
    sliding: bool,
) -> np.ndarray:
    """Compute II.B3 on the squares along the diagonal (IV.C): averaged, or each alone.

    No window crosses the end of a run. A band near an end takes the matching off-centre row of the
    last window that fits, and a run that is shorter than the window is one window.
    """
    first, last = run_limits(runs)
    widths = np.minimum(window, last - first + 1)
    starts = np.clip(np.arange(len(runs)) - widths // 2, first, last - widths + 1)
    matrix = np.zeros_like(var_x)
    for width in np.unique(widths):
        bands = np.flatnonzero(widths == width)
        corners, square = np.unique(starts[bands], return_inverse=True)
        inside = corners[:, None] + np.arange(width)
        squares = [part[inside[:, :, None], inside[:, None, :]] for part in (var_x, var_y, cov_yx)]
        if not sliding:
            squares = [part.mean(axis=0, keepdims=True) for part in squares]
            square = np.zeros_like(square)
        rows = robust(*squares)[square, bands - starts[bands]]
        matrix[bands[:, None], starts[bands, None] + np.arange(width)] = rows
    return matrix


def squared_residual(
    matrix: np.ndarray, var_x: np.ndarray, var_y: np.ndarray, cov_yx: np.ndarray
) -> float:
    """Compute the trace of var[Y - gX]."""
    return float(np.trace(var_y) + np.sum((matrix @ var_x - 2 * cov_yx) * matrix))
