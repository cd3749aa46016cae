"""The paper's equations, for the response between two sets of collocated spectra.

Where they take variance and covariance matrices, leading axes are separate problems.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from satpy_relgain.core.checks import Code, Reason, residual_reason
from satpy_relgain.core.numerics import BLOCK, ROUNDING, ROUNDING_SINGLE, TINY
from satpy_relgain.errors import RelgainError, check_bands, check_numbers, warn
from satpy_relgain.options import Options
from satpy_relgain.srf.matrices import find_runs, run_limits

# The largest residual, in units of the share of the power that is not in the mean spectrum.
_MOST_OF_VARIATION = 1.5
_NOT_COLLOCATED = Reason(
    Code.UNRELATED,
    "the residual exceeds the spectra's own variation, so they are not collocated or too uniform",
)


def roots(variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Factor ``variance`` as L L' by eigendecomposition, which also works if it is singular.

    Args:
        variance: Symmetric positive semi-definite matrices (..., band, band).

    Returns:
        L and a generalised inverse, both of the same shape. Directions whose variance is mere
        rounding are zero in both.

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
    kept = values > ROUNDING * values[..., -1:]
    length = np.sqrt(np.where(kept, values, 1))
    root = scale * vectors * (length * kept)
    inverse = vectors / scale * (kept / length)
    return root, inverse.mT


def has_one_shape(variance: np.ndarray) -> bool:
    """Tell whether spectra vary in brightness alone, or not at all.

    Args:
        variance: Their uncentred products, between bands or between samples.

    Returns:
        Whether its rank is under two; for a single band, whether it is zero.
    """
    _, inverse = roots(variance)
    rank = int(np.count_nonzero(inverse.any(axis=-1)))
    return rank < min(2, len(variance))


def robust(var_x: np.ndarray, var_y: np.ndarray, cov_yx: np.ndarray) -> np.ndarray:
    """Compute II.B3 as Ly U V' Lx^-1, where U S V' = svd(Ly^-1 cov[Y,X] Lx^-T).

    This is the orthogonal Procrustes solution between the whitened spectra. Between equal numbers
    of channels, directions in which X has no variance are passed on unchanged.

    Args:
        var_x: var[X], (..., channel of X, channel of X).
        var_y: var[Y], (..., channel of Y, channel of Y).
        cov_yx: cov[Y,X], (..., channel of Y, channel of X).

    Returns:
        g', with the shape of ``cov_yx``.

    Examples:
        One channel gives the ratio of the rms values, however weak the correlation is.

        >>> robust(np.array([[1.0]]), np.array([[4.0]]), np.array([[0.3]]))
        array([[2.]])
    """
    root_x, inverse_x = roots(var_x)
    root_y, inverse_y = roots(var_y)
    whitened = inverse_y @ cov_yx @ inverse_x.mT
    u, correlation, vt = np.linalg.svd(whitened, full_matrices=False)
    related = correlation > ROUNDING
    matrix = root_y @ (u * related[..., None, :]) @ vt @ inverse_x
    deficient = np.asarray(~inverse_x.any(axis=-1).all(axis=-1))
    if var_x.shape[-1] != var_y.shape[-1] or not deficient.any():
        return matrix
    unseen = np.eye(var_x.shape[-1]) - root_x @ inverse_x
    return matrix + unseen * deficient[..., None, None]


def regression(var_x: np.ndarray, cov_yx: np.ndarray) -> np.ndarray:
    """Compute the first guess II.A2, cov[Y,X] var[X]^-1, which is ordinary least squares.

    Args:
        var_x: var[X], (..., channel of X, channel of X).
        cov_yx: cov[Y,X], (..., channel of Y, channel of X).

    Returns:
        g1, with the shape of ``cov_yx``.
    """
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

    def squares(rows: np.ndarray, columns: np.ndarray) -> list[np.ndarray]:
        return [part[rows, columns] for part in (var_x, var_y, cov_yx)]

    return windowed(squares, window, runs, sliding=sliding).toarray()


def windowed(
    squares: Callable[[np.ndarray, np.ndarray], list[np.ndarray]],
    window: int,
    runs: np.ndarray,
    *,
    sliding: bool,
    every: int = 1,
) -> sparse.csr_array:
    """Do what ``subset`` does, without any full matrix.

    Args:
        squares: Gives the elements of var[X], var[Y] and cov[Y,X] at some rows and columns.
        window: The bands of a square.
        runs: The number of each band's contiguous run.
        sliding: Whether each square is solved alone.
        every: Only every so many bands get their row.

    Returns:
        The rows of g'.
    """
    first, last = (limit[::every] for limit in run_limits(runs))
    output = np.arange(len(runs))[::every]
    widths = np.minimum(window, last - first + 1)
    starts = np.clip(output - widths // 2, first, last - widths + 1)
    matrix = sparse.csr_array((len(output), len(runs)))
    for width in np.unique(widths):
        rows = np.flatnonzero(widths == width)
        corners, square = np.unique(starts[rows], return_inverse=True)
        inside = corners[:, None] + np.arange(width)
        parts = squares(inside[:, :, None], inside[:, None, :])
        own = square
        if not sliding:
            parts, own = [part.mean(axis=0, keepdims=True) for part in parts], 0 * square
        taps = robust(*parts)[own, output[rows] - starts[rows]]
        places = np.repeat(rows, width), inside[square].ravel()
        matrix += sparse.csr_array((taps.ravel(), places), matrix.shape)
    return matrix


def squared_residual(
    matrix: np.ndarray, var_x: np.ndarray, var_y: np.ndarray, cov_yx: np.ndarray
) -> float:
    """Compute the trace of var[Y - gX]."""
    return float(np.trace(var_y) + np.sum((matrix @ var_x - 2 * cov_yx) * matrix))


@dataclass(frozen=True)
class Covariances:
    """The paper's uncentred sums over collocated spectra.

    Add those of several chunks or files with ``+``.

    Attributes:
        gram: Sums of products of the stacked vector (X, Y, 1), in float64.
        channels: The number of channels of X.
    """

    gram: np.ndarray
    channels: int

    @classmethod
    def of(cls, x: Any, y: Any) -> "Covariances":
        """Sum collocated spectra, lazy or not. Samples with a missing value are left out.

        Args:
            x: Spectra (channels, samples) of one spectrometer.
            y: Collocated spectra of another. It may have more or fewer channels.

        Returns:
            The sums, already computed.
        """
        x, y = (values if hasattr(values, "shape") else np.asarray(values) for values in (x, y))
        are_tables = x.ndim == y.ndim == 2 and len(x) and len(y)
        if not are_tables or x.shape[1] != y.shape[1]:
            raise RelgainError(
                f"x has shape {x.shape} and y {y.shape}. Pass both as (channels, samples), with "
                "the same samples."
            )
        size = len(x) + len(y) + 1
        check_bands(max(len(x), len(y)))
        check_numbers(
            size**2,
            "The covariances",
            "Check that channels are the first axis, or split the spectrum.",
        )
        gram = np.zeros((size, size))
        step = BLOCK // size
        for start in range(0, x.shape[1], step):
            part_x = _as_floats(x[:, start : start + step])
            part_y = _as_floats(y[:, start : start + step])
            gram += gram_of_finite(part_x, part_y)
        if not np.isfinite(gram).all():
            raise RelgainError(
                "The spectra are too large to square. Mask their fill values, or scale them."
            )
        return cls(gram, len(x))

    def __add__(self, other: "Covariances") -> "Covariances":
        if (self.channels, self.gram.shape) != (other.channels, other.gram.shape):
            raise RelgainError(
                "Cannot add covariances of different numbers of channels. Use the same bands in "
                "all."
            )
        return Covariances(self.gram + other.gram, self.channels)

    @property
    def samples(self) -> int:
        """The number of complete collocations."""
        return round(self.gram[-1, -1])

    @property
    def matrices(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """var[X], var[Y] and cov[Y,X]."""
        x, y = slice(self.channels), slice(self.channels, -1)
        mean = self.gram / max(self.samples, 1)
        return mean[x, x], mean[y, y], mean[y, x]

    def relative_srf(
        self, window: int | None = None, *, sliding: bool = False, wavelengths: Any = None
    ) -> np.ndarray:
        """Compute g' (II.B3), as the function ``relative_srf`` does.

        Args:
            window: An odd number of channels, to retrieve one kernel for the whole spectrum (IV.C).
            sliding: Whether each channel gets its own kernel.
            wavelengths: The channels' wavelengths, so that no window reaches across a gap.

        Returns:
            The matrix (channels of Y, channels of X).
        """
        window = Options.of(window=window).window
        var_x, var_y, cov_yx = self.matrices
        if window is None:
            self.check(max(cov_yx.shape))
            matrix = robust(var_x, var_y, cov_yx)
        elif len(var_x) != len(var_y):
            raise RelgainError(
                f"A window needs equal channels, but x has {len(var_x)} and y {len(var_y)}. Leave "
                "it out."
            )
        else:
            width = min(window, len(var_x))
            slices = 1 if sliding else len(var_x) - width + 1
            self.check(-(-width // slices))
            runs = find_runs(wavelengths, len(var_x))
            matrix = subset(var_x, var_y, cov_yx, window, runs, sliding=sliding)
        doubt = self.doubt(matrix)
        if doubt:
            warn(f"The relative SRF cannot be trusted: {doubt}. Tighten the collocations.")
        return matrix

    def first_guess(self) -> np.ndarray:
        """Compute g1 (II.A2). See the function ``first_guess``.

        Returns:
            The matrix (channels of Y, channels of X).
        """
        self.check(self.channels)
        var_x, _, cov_yx = self.matrices
        return regression(var_x, cov_yx)

    def residual(self, matrix: np.ndarray) -> float:
        """Compute var[Y - gX] / var[Y] (IV.D), as a ratio of traces.

        Args:
            matrix: The matrix g, (channels of Y, channels of X).

        Returns:
            The unexplained fraction of the power of Y, or NaN if Y has none.
        """
        total = np.trace(self.matrices[1])
        left = max(squared_residual(matrix, *self.matrices), 0)
        return left / total if total > 0 else np.nan

    def doubt(self, matrix: np.ndarray) -> str:
        """Say why a matrix is not to be trusted.

        Args:
            matrix: The matrix g, (channels of Y, channels of X).

        Returns:
            The reason, or an empty string if its residual is acceptable.
        """
        mean_y = self.gram[-1, self.channels : -1] / max(self.samples, 1)
        return str(reason_against(self.residual(matrix), mean_y, np.trace(self.matrices[1])) or "")

    def check(self, needed: int) -> None:
        """Check that the spectra can determine a matrix.

        Args:
            needed: The fewest complete collocations that will do.

        Raises:
            RelgainError: If there are fewer, or if all spectra of X or of Y have one shape.
        """
        check_samples(self.samples, needed, same_bands=len(self.gram) == 2 * self.channels + 1)
        for variance in self.matrices[:2]:
            check_shapes(variance)


def check_samples(samples: int, needed: int, *, same_bands: bool) -> None:
    """Raise a ``RelgainError`` if there are too few spectra.

    Args:
        samples: The number of complete collocations.
        needed: The fewest that will do.
        same_bands: Whether X and Y have as many bands, so that the error can suggest a window.
    """
    if samples < needed:
        cure = "use a window" if same_bands else "bring both to the same bands first"
        raise RelgainError(
            f"There are too few spectra: {samples} complete ones, and at least {needed} are "
            f"needed. Add data, {cure}, or check that the arrays are (channels, samples)."
        )


def check_shapes(variance: np.ndarray) -> None:
    """Raise a ``RelgainError`` if all spectra have one shape.

    Args:
        variance: Their uncentred products, between bands or between samples.
    """
    if has_one_shape(variance):
        raise RelgainError(
            "The spectra are too uniform: they all have one shape. Add different scenes."
        )


def gram_of_finite(*spectra: np.ndarray) -> np.ndarray:
    """Sum the products of all channels, and of a constant, over the samples without a gap.

    Args:
        spectra: Arrays (channels, samples) of the same samples.

    Returns:
        The Gram matrix of their stacked channels, with a last row and column for the constant.
    """
    stacked = np.vstack([*spectra, np.ones(spectra[0].shape[1])])
    stacked = stacked[:, np.isfinite(stacked).all(axis=0)]
    return stacked @ stacked.T


def _as_floats(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values, float), np.nan)


def reason_against(residual: float, mean_y: np.ndarray, power_y: float) -> Reason | None:
    """Say why a matrix is not to be trusted.

    Args:
        residual: Its var[Y - gX] / var[Y].
        mean_y: The mean spectrum of Y.
        power_y: The trace of var[Y].

    Returns:
        A reason if the residual exceeds the limit of IV.D, or the variability of Y about its mean.
        Else None.
    """
    varying = 1 - mean_y @ mean_y / max(power_y, TINY)
    is_unrelated = varying > ROUNDING_SINGLE and residual > _MOST_OF_VARIATION * varying
    return residual_reason(residual) or (_NOT_COLLOCATED if is_unrelated else None)


def relative_srf(
    x: Any, y: Any, window: int | None = None, *, sliding: bool = False, wavelengths: Any = None
) -> np.ndarray:
    """Compute g' with y = g' x, so that collocation errors and noise do not bias it (II.B3).

    g' = (cov[Y,X] var[X]^-1 cov[X,Y] var[Y]^-1)^(-1/2) cov[Y,X] var[X]^-1

    Args:
        x: Spectra (channels, samples) of one spectrometer.
        y: Collocated spectra of another. It may have more or fewer channels.
        window: An odd number of channels, to retrieve one kernel for the whole spectrum (IV.C).
        sliding: Whether each channel gets its own kernel, for responses that vary with wavelength.
        wavelengths: The channels' wavelengths, so that no window reaches across a gap.

    Returns:
        The matrix g', (channels of y, channels of x).

    Examples:
        >>> x = np.random.default_rng(0).normal(size=(2, 1000))
        >>> relative_srf(x, np.array([[0.9, 0.1], [0.2, 0.8]]) @ x).round(6).tolist()
        [[0.9, 0.1], [0.2, 0.8]]
    """
    return Covariances.of(x, y).relative_srf(window, sliding=sliding, wavelengths=wavelengths)


def first_guess(x: Any, y: Any) -> np.ndarray:
    """Compute g1 = cov[Y,X] var[X]^-1 (II.A2), which collocation errors and noise bias.

    Args:
        x: Spectra (channels, samples) of one spectrometer.
        y: Collocated spectra of another. It may have more or fewer channels.

    Returns:
        The ordinary least-squares matrix, (channels of y, channels of x).
    """
    return Covariances.of(x, y).first_guess()
