"""The bands of a spectrum, the matrices that a fit gives them, and their product with a cube."""

from dataclasses import dataclass, field

import numpy as np
from scipy.ndimage import median_filter
from scipy.sparse import csr_array

from satpy_relgain.core.checks import Checks, Code, Reason
from satpy_relgain.core.numerics import ratio
from satpy_relgain.errors import RelgainError

_GAP = 1.6  # times the usual step; one dropped band makes it two
_STEP_WINDOW = 9  # steps whose running median is the usual one; a few gaps do not move it
_SAME_WAVELENGTH = 0.02  # tolerance in band steps: it allows for rounding, but not for another band
_SAME_ALONE = 1e-4  # the tolerance for a single band, which has no step, relative to its wavelength
_FEW_TAPS = 9  # up to which a loop over the taps is used, whose cost grows with each one

NO_IMPROVEMENT = Reason(Code.CLEAN, "no correction improves held-out data")


@dataclass(frozen=True)
class Mismatch:
    """How two sets of bands differ, and whether it is ``only_order``."""

    words: str
    only_order: bool = False

    def __str__(self) -> str:
        return self.words


@dataclass(frozen=True)
class Bands:
    """What identifies each band. Unknown wavelengths are NaN, and unknown names are empty."""

    wavelengths: np.ndarray
    names: np.ndarray
    runs: np.ndarray
    units: str = ""
    fwhm: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.runs)

    @property
    def has_wavelengths(self) -> bool:
        """Whether the bands' distances are known in some unit."""
        return bool(self.units and len(self) > 1 and np.isfinite(self.wavelengths).all())

    @property
    def steps(self) -> np.ndarray:
        """The change of the wavelength from one band to the next, within each band's own run."""
        runs = np.split(self.wavelengths, np.flatnonzero(np.diff(self.runs)) + 1)
        return np.concatenate([np.gradient(run) if len(run) > 1 else [np.nan] for run in runs])

    def mismatch(self, scene: "Bands") -> Mismatch | None:
        """Compare a scene's bands with these: by wavelength if both have them, and else by name.

        Args:
            scene: The bands of the data to correct.

        Returns:
            The first difference, or None if none is known.
        """
        if len(scene) != len(self):
            return Mismatch(f"the fit had {len(self)} bands, and the data have {len(scene)}")
        if np.isfinite([self.wavelengths, scene.wavelengths]).all():
            mine, theirs = self.wavelengths, scene.wavelengths
            steps = np.abs(np.diff(mine))
            tolerance = (
                _SAME_WAVELENGTH * np.median(steps) if len(steps) else _SAME_ALONE * abs(mine[0])
            )
            wrong = np.abs(mine - theirs) > tolerance
            only_order = np.allclose(np.sort(mine), np.sort(theirs), rtol=0, atol=tolerance)
        elif all(self.names) and all(scene.names):
            mine, theirs = self.names, scene.names
            wrong = mine != theirs
            only_order = sorted(mine) == sorted(theirs)
        else:
            return None
        if not wrong.any():
            return None
        band = wrong.argmax()
        cause = "the band order differs" if only_order else "the fit was for other wavelengths"
        return Mismatch(
            f"{cause} (band {band} was {mine[band]}, and is {theirs[band]})", only_order
        )


def find_runs(wavelengths: np.ndarray | None, count: int) -> np.ndarray:
    """Split the bands into contiguous runs. A run ends where the wavelengths jump or turn back.

    Args:
        wavelengths: The band centres (band,), in any unit. If unknown, all bands are one run.
        count: The number of bands.

    Returns:
        The number of each band's run, (band,), rising from 0.
    """
    if wavelengths is not None and np.shape(wavelengths) != (count,):
        raise RelgainError(
            f"There are {np.size(wavelengths)} wavelengths for {count} bands. Pass one for each."
        )
    if wavelengths is None or count < 3 or not np.isfinite(wavelengths).all():
        return np.zeros(count, int)
    steps = np.diff(np.asarray(wavelengths, float))
    steps *= 1 if np.median(steps) >= 0 else -1
    usual = median_filter(steps, _STEP_WINDOW, mode="mirror")
    ends = (steps <= 0) | (steps > _GAP * usual)
    return np.concatenate([[0], np.cumsum(ends)])


def run_limits(runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the ends of each band's run.

    Args:
        runs: The number of each band's run, (band,), in rising order.

    Returns:
        The indices of the run's first and last band, each (band,).
    """
    return np.searchsorted(runs, runs, "left"), np.searchsorted(runs, runs, "right") - 1


@dataclass(frozen=True)
class Matrices:
    """One matrix g' for each spectrometer n, of which only the taps of each row are kept.

        corrected[b] = sum over t of kernels[n, b, t] * observed[start[b] + t]

    Attributes:
        detectors: The spectrometers' numbers, sorted.
        kernels: The matrices' rows, (spectrometer, band, tap).
        start: The input band of each row's first tap.
        form: "nothing", "gain", "kernel", "sliding" or "full".
        window: The bands that a row spans.
        checks: The checks of IV.D.
        reason: Why the data are left as they are; None if they are corrected.
        plain_gain: For a pushbroom, the factor (spectrometer, band) that does to the mean spectrum
            what the matrix does. It serves values whose kernel needs a missing band.
        ceiling: For a pushbroom, the value at which each band saturates, or NaN.
        response: For a pushbroom, what the matrices undo, by (part, spectrometer, band): the shift
            in channels, the change of variance in channels², and the logarithm of the gain.
        response_sigma: Its standard error.
    """

    detectors: np.ndarray
    kernels: np.ndarray
    start: np.ndarray
    form: str
    window: int
    checks: Checks = field(default_factory=Checks)
    reason: Reason | None = None
    plain_gain: np.ndarray | None = None
    ceiling: np.ndarray | None = None
    response: np.ndarray | None = None
    response_sigma: np.ndarray | None = None

    @classmethod
    def identity(
        cls, detectors: np.ndarray, bands: int, reason: Reason, residual: float = np.nan
    ) -> "Matrices":
        """Make matrices that change nothing.

        Args:
            detectors: The spectrometers' numbers, sorted.
            bands: The number of bands.
            reason: Why the data are not corrected.
            residual: The residual of IV.D, if the fit got that far.

        Returns:
            Matrices of the form "nothing", with one tap.
        """
        kernels = np.ones((len(detectors), bands, 1))
        return cls(detectors, kernels, np.arange(bands), "nothing", 1, Checks(residual), reason)

    @property
    def distance(self) -> np.ndarray:
        """The bands (band, tap) from each row's own to that of each tap."""
        first = self.start - np.arange(len(self.start))
        return first[:, None] + np.arange(self.kernels.shape[2])

    def effect(self, spectrum: np.ndarray) -> np.ndarray:
        """Compute how the matrices change a spectrum.

        Args:
            spectrum: Radiance (band,), in any unit.

        Returns:
            corrected / observed - 1, (spectrometer, band). Zero where the spectrum is not positive.
        """
        inputs = self.start[:, None] + np.arange(self.kernels.shape[2])
        return ratio(np.vecdot(self.kernels, spectrum[inputs]) - spectrum, spectrum)

    def sparse(self, place: int, bands: int) -> csr_array:
        """Expand one spectrometer's kernels into its matrix.

        Args:
            place: Its index into ``detectors``.
            bands: The number of input bands.

        Returns:
            The matrix (output band, input band).
        """
        rows, taps = self.kernels.shape[1:]
        inputs = (self.start[:, None] + np.arange(taps)).ravel()
        elements = self.kernels[place].ravel(), inputs, np.arange(rows + 1) * taps
        return csr_array(elements, (rows, bands))

    def needs(self, band: int) -> slice:
        """Find the input bands on which an output band depends.

        Args:
            band: The index of the output band.

        Returns:
            The smallest range that holds the band itself and all its non-zero taps.
        """
        used = np.flatnonzero(self.kernels[:, band].any(axis=0)) + self.start[band]
        return slice(min([*used, band]), max([*used, band]) + 1)

    def rows(self, band: int, inputs: slice) -> np.ndarray:
        """Extract one row of every spectrometer's matrix.

        Args:
            band: The index of the output band.
            inputs: A range of input bands, such as ``needs`` gives.

        Returns:
            The weights (spectrometer, input), zero beyond the kernel.
        """
        tap = np.arange(inputs.start, inputs.stop) - self.start[band]
        inside = (tap >= 0) & (tap < self.kernels.shape[2])
        return self.kernels[:, band, tap * inside] * inside

    @np.errstate(all="ignore")
    def shift_and_width(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the shift and the change of width that the matrices undo.

        A pushbroom's were fitted. Others are minus the mean and minus the variance of each row.

        Real spectra are too collinear to constrain a row that is fitted by itself, and its
        unconstrained part has large moments. So both are NaN for a full matrix, and for a sliding
        one that implies a shift of over a channel anywhere.

        Returns:
            The shift in channels and the change of variance in channels², each (spectrometer,
            band).

        Examples:
            >>> kernels = np.array([[[0.9, 0.1]]])
            >>> matrices = Matrices(np.zeros(1), kernels, np.zeros(1), "kernel", 2)
            >>> shift, width = matrices.shift_and_width()
            >>> shift.round(6), width.round(6)
            (array([[-0.1]]), array([[-0.09]]))
        """
        if self.response is not None:
            return self.response[0], self.response[1]
        if self.form == "full":
            unknown = np.full(self.kernels.shape[:2], np.nan)
            return unknown, unknown
        total = self.kernels.sum(axis=2)
        mean = np.sum(self.kernels * self.distance, axis=2) / total
        mean_square = np.sum(self.kernels * self.distance**2, axis=2) / total
        if self.form == "sliding" and np.any(np.abs(mean) > 1):
            mean = np.full_like(mean, np.nan)
        return -mean, mean**2 - mean_square

    @property
    def typical_shift(self) -> np.ndarray:
        """Each spectrometer's median shift in channels, or NaN if the matrices imply none."""
        shift = np.ma.masked_invalid(self.shift_and_width()[0])
        return np.ma.median(shift, axis=1).filled(np.nan)


def dense(taps: np.ndarray) -> np.ndarray:
    """Expand banded matrices into square ones.

    Args:
        taps: Their rows (..., band, tap), with the diagonal as the middle tap.

    Returns:
        The matrices (..., band, band). Taps beyond the ends of the spectrum are dropped.

    Examples:
        >>> dense(np.array([[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]]))
        array([[2., 3.],
               [4., 5.]])
    """
    bands, size = taps.shape[-2:]
    band = np.arange(bands)[:, None]
    wide = np.zeros((*taps.shape[:-1], bands + size - 1))
    wide[..., band, band + np.arange(size)] = taps
    return wide[..., size // 2 : size // 2 + bands]


def is_filled(values: np.ndarray) -> np.ndarray:
    """Mark the spectra that hold one fill value in all bands: zero, negative, or from 255 up.

    Args:
        values: Spectra (band, ...).

    Returns:
        A flag for each spectrum. With under three bands, none is set.
    """
    if len(values) < 3:
        return np.zeros(values.shape[1:], bool)
    first, last = values[0], values[-1]
    filled = (first == last) & ((first <= 0) | (first >= np.iinfo(np.uint8).max))
    filled[filled] = np.all(values[:, filled] == first[filled], axis=0)
    return filled


def mix(
    values: np.ndarray,
    place: np.ndarray,
    kernels: np.ndarray,
    start: np.ndarray,
    own: np.ndarray | None,
    plain_gain: np.ndarray | None = None,
) -> np.ndarray:
    """Multiply each pixel's spectrum by its spectrometer's matrix.

    Args:
        values: Input bands (band, y, x), as floats.
        place: Each pixel's index into ``kernels``, or ``len(kernels)`` if it has no matrix. It
            broadcasts to (y, x).
        kernels: The matrices' rows, (spectrometer, output band, tap).
        start: The input band of each row's first tap, (output band,).
        own: The uncorrected output bands. They are the fallback where a needed input is missing,
            and for pixels with fill values or no matrix. If None, NaN is.
        plain_gain: Factors (spectrometer, output band) on ``own`` where an input is missing.

    Returns:
        The corrected bands (output band, y, x), with the dtype of ``values``.
    """
    known = np.minimum(place, len(kernels) - 1)
    missing = ~np.isfinite(values)
    result = _product(
        np.where(missing, 0, values) if missing.any() else values, known, kernels, start
    )
    if missing.any():
        np.copyto(result, np.nan, where=_needs(missing, known, kernels != 0, start))
    if own is not None and missing.any():
        factor = 1 if plain_gain is None else np.moveaxis(plain_gain.astype(own.dtype)[known], 2, 0)
        np.multiply(own, factor, out=result, where=np.isnan(result) | ~np.isfinite(own))
    spoiled = (place == len(kernels)) | is_filled(values)
    if spoiled.any():
        np.copyto(result, np.nan if own is None else own, where=spoiled)
    return result


def _needs(
    missing: np.ndarray, place: np.ndarray, used: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """Mark the results whose kernels have ``used`` taps on a ``missing`` input."""
    bands, taps = used.shape[1:]
    if taps > _FEW_TAPS:
        return _product(missing.astype(np.float32), place, used, start) > 0
    needs = np.zeros((bands, *missing.shape[1:]), bool)
    has_holes = np.asarray(missing.any(axis=(1, 2)))
    for band, tap in np.argwhere(has_holes[start[:, None] + np.arange(taps)]):
        needs[band] |= missing[start[band] + tap] & used[:, band, tap][place]
    return needs


def _product(
    values: np.ndarray, place: np.ndarray, kernels: np.ndarray, start: np.ndarray
) -> np.ndarray:
    bands, taps = kernels.shape[1:]
    is_by_pixel = values.strides[0] == values.itemsize and len(values) == bands > 1
    if is_by_pixel and taps <= _FEW_TAPS:
        return _product_by_pixel(values, place, kernels, start)
    result = np.empty((bands, *values.shape[1:]), values.dtype)
    if taps > _FEW_TAPS and not start.any():  # then a product is faster than a loop over bands
        place = np.broadcast_to(place, values.shape[1:])
        for detector in np.unique(place):
            # Such matrices can have large elements that cancel, so they stay in float64.
            own = place == detector
            result[:, own] = kernels[detector].astype(float) @ values[:taps, own]
        return result
    for band in range(bands):
        weights = kernels[:, band].T.astype(values.dtype)[:, place]
        inputs = values[start[band] : start[band] + taps]
        np.einsum("tyx,tyx->yx", weights, inputs, out=result[band])
    return result


def _product_by_pixel(
    values: np.ndarray, place: np.ndarray, kernels: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """Multiply values whose spectra lie together in memory, a line and a diagonal at a time."""
    count, bands, taps = kernels.shape
    distance = (start - np.arange(bands))[:, None] + np.arange(taps)
    diagonals = {}
    for own in np.unique(distance[kernels.any(axis=0)]).tolist():
        band, tap = np.nonzero(distance == own)
        diagonals[own] = np.zeros((count, bands), values.dtype)
        diagonals[own][:, band] = kernels[:, band, tap]

    lines = values.transpose(1, 2, 0)
    result, size = np.zeros(lines.shape, values.dtype), values.shape[2] * bands
    place, weights = np.broadcast_to(place, values.shape[1:]), {}
    for y, line in enumerate(lines):
        if not y or not np.array_equal(place[y], place[y - 1]):
            weights = {own: table[place[y]].ravel() for own, table in diagonals.items()}
        flat, total = line.ravel(), result[y].ravel()
        for own, weight in weights.items():  # which is zero where it would reach another pixel
            inside = slice(max(-own, 0), size - max(own, 0))
            total[inside] += weight[inside] * flat[inside.start + own : inside.stop + own]
    return result.transpose(2, 0, 1)
