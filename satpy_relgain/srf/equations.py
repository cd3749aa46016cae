"""The paper's equations, on variance and covariance matrices. Leading axes are separate problems."""

import numpy as np

from satpy_relgain.srf.bands import run_limits

_RANK = 1e-13  # directions with less than this share of the largest variance are rounding


def roots(variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Factor ``variance`` as L Lt, and return L and its pseudo-inverse. Unlike Cholesky's, they always exist."""
    scale = np.sqrt(np.maximum(np.diagonal(variance, axis1=-2, axis2=-1), 0))[..., None]
    scale = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(variance / scale / scale.mT)
    kept = values > _RANK * values[..., -1:]
    root = np.sqrt(np.where(kept, values, 1))
    return scale * vectors * (root * kept)[..., None, :], (vectors / scale * (kept / root)[..., None, :]).mT


def robust(var_x: np.ndarray, var_y: np.ndarray, cov_yx: np.ndarray) -> np.ndarray:
    """Compute II.B3 as Ly U Vt Lx^-1, where U S Vt = svd(Ly^-1 cov[Y,X] Lx^-T).

    Between equal numbers of channels, directions that X never shows are passed on unchanged.
    """
    (root_x, inverse_x), (root_y, inverse_y) = roots(var_x), roots(var_y)
    u, correlation, vt = np.linalg.svd(inverse_y @ cov_yx @ inverse_x.mT, full_matrices=False)
    matrix = root_y @ (u * (correlation > 1e-12)[..., None, :]) @ vt @ inverse_x
    deficient = np.asarray(~inverse_x.any(axis=-1).all(axis=-1))
    if var_x.shape[-1] != var_y.shape[-1] or not deficient.any():
        return matrix
    return matrix + (np.eye(var_x.shape[-1]) - root_x @ inverse_x) * deficient[..., None, None]


def regression(var_x: np.ndarray, cov_yx: np.ndarray) -> np.ndarray:
    """Compute the first guess II.A2, cov[Y,X] var[X]^-1."""
    inverse = roots(var_x)[1]
    return cov_yx @ inverse.mT @ inverse


def subset(
    var_x: np.ndarray, var_y: np.ndarray, cov_yx: np.ndarray, window: int, runs: np.ndarray, *, sliding: bool
) -> np.ndarray:
    """Compute II.B3 on the squares along the diagonal (IV.C): averaged into one kernel, or each alone.

    No window crosses the end of a run. A band near an end takes the matching off-centre row of the last window
    that fits, and a run that is shorter than the window is one window.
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
            squares, square = [part.mean(axis=0, keepdims=True) for part in squares], np.zeros_like(square)
        rows = robust(*squares)[square, bands - starts[bands]]
        matrix[bands[:, None], starts[bands, None] + np.arange(width)] = rows
    return matrix


def squared_residual(matrix: np.ndarray, var_x: np.ndarray, var_y: np.ndarray, cov_yx: np.ndarray) -> float:
    """Compute the trace of var[Y - gX]."""
    return float(np.trace(var_y) + np.sum((matrix @ var_x - 2 * cov_yx) * matrix))
