"""The sums of a pushbroom: each detector's mean spectrum, in strips along the track.

A spectrum L is split into its shape z = L / brightness and the logarithm of its brightness. Then
dark and bright pixels count alike, and values around zero do no harm.

Each line is split once more, into its running mean across the track and the rest. The running means
are added up plainly, so that their errors do not add up from detector to detector. The rest is
weighted toward even ground. A gain shows in full in the sum of the two, whatever the weights.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, sparse

from satpy_relgain.core.numerics import TILE, nearest_known, ratio, typical
from satpy_relgain.errors import check_numbers
from satpy_relgain.geometry.ids import find
from satpy_relgain.geometry.screening import Limits
from satpy_relgain.srf.matrices import is_filled
from satpy_relgain.srf.saturation import Maxima

STRIPS = 16  # along the track; the scene variability in the means is measured between them
RUNNING_REACH = 4  # detectors; at broader scales the weights add more noise than they save
_RUNNING_MEAN = np.ones(2 * RUNNING_REACH + 1)
_TEXTURE_WINDOW = 5, 5  # lines and detectors
_MOST_MISSING = 0.25  # of a spectrum's bands; so many can be interpolated
_SAMPLED_SPECTRA = 256  # of a block, which show its range of values
_SAMPLES_PER_BAND = 8  # in each block, for the covariance between the bands


@dataclass(frozen=True)
class PushbroomSums:
    """Sums over any number of scenes. A channel is the shape in a band, or last the log brightness.

    Attributes:
        detectors: The detectors' numbers, sorted, which is their order across the track.
        weight: The sums of the weights, by (scale, strip, detector). The scales are the running
            mean, and the rest.
        total: The weighted sums, by (scale, strip, detector, channel).
        changes: How often each element (detector, band) was seen to change along the track.
        products: The summed products of the differences along the track, by (channel, channel).
        lines: The lines with usable pixels.
        highest: The highest value of each band.
        at_highest: The pixels that have it.
        centres: The wavelength that the files declare for each (detector, band), if they do.
        camera: The camera of each detector, if the sensor is known.
    """

    detectors: np.ndarray
    weight: np.ndarray
    total: np.ndarray
    changes: np.ndarray
    products: np.ndarray
    lines: np.ndarray
    highest: np.ndarray
    at_highest: np.ndarray
    centres: np.ndarray | None = None
    camera: np.ndarray | None = None

    @property
    def maxima(self) -> Maxima:
        """The highest values, with their counts."""
        return Maxima(self.highest, self.at_highest)

    def __add__(self, other: "PushbroomSums") -> "PushbroomSums":
        maxima = self.maxima + other.maxima
        detectors = np.union1d(self.detectors, other.detectors)
        first, second = self._among(detectors), other._among(detectors)
        return PushbroomSums(
            detectors,
            weight=first.weight + second.weight,
            total=first.total + second.total,
            changes=first.changes + second.changes,
            products=self.products + other.products,
            lines=self.lines + other.lines,
            highest=maxima.highest,
            at_highest=maxima.count,
            centres=_either(first.centres, second.centres),
            camera=_either(first.camera, second.camera),
        )

    def scaled(self, factor: float) -> "PushbroomSums":
        """Multiply all weights, as if ``factor`` times as many scenes had been summed.

        Args:
            factor: A positive number.

        Returns:
            The scaled sums. The maxima and the counts of changes are not scaled.
        """
        names = "weight", "total", "products", "lines"
        return replace(self, **{name: getattr(self, name) * factor for name in names})

    @property
    def mean_spectrum(self) -> np.ndarray:
        """The mean of each band, in any unit."""
        return self.total[0, ..., :-1].sum(axis=(0, 1), dtype=float)

    def renumbered(self, numbers: np.ndarray) -> "PushbroomSums":
        """Give the detectors new numbers.

        Args:
            numbers: The new number of each of ``detectors``.

        Returns:
            The same sums, sorted by the new numbers.
        """
        return replace(self, detectors=numbers)._among(np.sort(numbers))

    def _among(self, detectors: np.ndarray) -> "PushbroomSums":
        """Lay the sums out for sorted ``detectors``, which include their own."""
        if np.array_equal(detectors, self.detectors):
            return self
        place = np.searchsorted(detectors, self.detectors)

        def moved(values: np.ndarray, axis: int, fill: float = 0) -> np.ndarray:
            values = np.moveaxis(values, axis, 0)
            wider = np.full((len(detectors), *values.shape[1:]), fill, values.dtype)
            wider[place] = values
            return np.moveaxis(wider, 0, axis)

        return replace(
            self,
            detectors=detectors,
            weight=moved(self.weight, 2),
            total=moved(self.total, 2),
            changes=moved(self.changes, 0),
            centres=None if self.centres is None else moved(self.centres, 0, np.nan),
            camera=None if self.camera is None else moved(self.camera, 0, np.nan),
        )


def _either(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
    if first is None or second is None:
        return second if first is None else first
    return np.where(np.isnan(first), second, first)


def check_size(detectors: int, bands: int) -> None:
    """Raise a ``RelgainError`` if the sums would not fit the memory.

    Args:
        detectors: The number of detectors.
        bands: The number of bands.
    """
    numbers = 2 * STRIPS * detectors * bands + bands**2
    check_numbers(numbers, "The sums", "Fit fewer bands at a time.")


def side_by_side(*strips: PushbroomSums) -> PushbroomSums:
    """Join the sums of a cube's strips.

    Args:
        *strips: What ``sum_strip`` gave, in order along the track, all for the same detectors.

    Returns:
        Sums whose ``weight`` and ``total`` keep the strips apart. The rest is added up.
    """
    return replace(
        sum(strips[1:], strips[0]),
        weight=np.concatenate([strip.weight for strip in strips], axis=1),
        total=np.concatenate([strip.total for strip in strips], axis=1),
    )


def sum_strip(values: np.ndarray, ids: np.ndarray, detectors: np.ndarray) -> PushbroomSums:
    """Sum some lines as one strip.

    Args:
        values: Radiance (band, y, x), NaN where it is missing.
        ids: Each pixel's detector. They broadcast to (y, x).
        detectors: All detectors of the cube, sorted.

    Returns:
        The sums, with a strip axis of length one.
    """
    check_size(len(detectors), len(values))
    maxima = Maxima.of(values)
    spectra = _as_spectra(values)
    missing = _missing(spectra, maxima.ceiling())
    usable = ~is_filled(spectra.T)
    if missing.any():
        spectra, usable = _filled(spectra, missing, usable)
    brightness = np.sqrt(np.vecdot(spectra, spectra))
    usable &= (brightness > 0) & np.isfinite(brightness)
    brightness[~usable] = 1
    pixel = _pixels_by_detector(usable.reshape(values.shape[1:]), find(detectors, ids), detectors)

    log_brightness = np.log(brightness)
    adding, weight = _adding_matrix(pixel, log_brightness)
    of_brightness = adding @ log_brightness
    adding.eliminate_zeros()  # an unusable pixel may hold anything
    adding.data /= brightness[adding.indices]
    total = np.column_stack([adding @ spectra, of_brightness])
    return PushbroomSums(
        detectors,
        weight=weight[:, None],
        total=total.reshape(2, 1, len(detectors), len(values) + 1),
        changes=_changes(spectra, missing, pixel),
        products=_products(spectra, brightness, pixel),
        lines=np.array(np.count_nonzero((pixel >= 0).any(axis=1))),
        highest=maxima.highest,
        at_highest=maxima.count,
    )


def _as_spectra(values: np.ndarray) -> np.ndarray:
    """Lay a block (band, y, x) out as (pixel, band). It may be a view."""
    by_pixel = values.transpose(1, 2, 0)
    if not (by_pixel.flags.c_contiguous and values.dtype == np.float32):
        by_pixel = np.empty(by_pixel.shape, np.float32)
        for line, spectra in enumerate(by_pixel):  # a line stays in the processor's cache
            spectra[:] = values[:, line].T
    return by_pixel.reshape(-1, len(values))


def _missing(spectra: np.ndarray, ceiling: np.ndarray) -> np.ndarray:
    """Mark the values (pixel, band) that are NaN, far beyond all others, or saturated."""
    low, high = Limits.of(spectra[:: len(spectra) // _SAMPLED_SPECTRA | 1])
    most = np.finfo(np.float32).max
    within = spectra >= max(low, -most)
    within &= spectra < np.fmin(ceiling, min(high, float(most))).astype(np.float32)
    return np.logical_not(within, out=within)


def _pixels_by_detector(usable: np.ndarray, place: np.ndarray, detectors: np.ndarray) -> np.ndarray:
    """Give the flat index (line, detector) of one usable pixel, or -1 where there is none."""
    pixel = np.full((len(usable), len(detectors) + 1), -1)
    line, column = np.nonzero(usable)
    pixel[line, np.broadcast_to(place, usable.shape)[usable]] = line * usable.shape[1] + column
    return pixel[:, :-1]


def _changes(spectra: np.ndarray, missing: np.ndarray, pixel: np.ndarray) -> np.ndarray:
    """Give a one for each element (detector, band) whose first and last value differ."""
    last = pixel.max(axis=0, initial=-1)
    first = np.where(pixel >= 0, pixel, last).min(axis=0, initial=len(spectra))
    changes = np.zeros((len(last), spectra.shape[1]), np.int32)
    seen = last > first
    first, last = first[seen], last[seen]
    changes[seen] = (spectra[first] != spectra[last]) & ~missing[first] & ~missing[last]
    return changes


def _filled(
    spectra: np.ndarray, missing: np.ndarray, usable: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fill holes with the usual spectrum, scaled to the nearest bands that have values.

    Give the spectra, and those of the ``usable`` ones that have most of the bands that any has.
    """
    spectra = np.where(missing, 0, spectra)
    count = len(spectra) - np.count_nonzero(missing, axis=0)
    holes = np.count_nonzero(missing, axis=1) - np.count_nonzero(count == 0)
    usable = usable & (holes <= _MOST_MISSING * np.count_nonzero(count))
    usual = np.abs(ratio(spectra.sum(axis=0), count.astype(np.float32)))
    holed = np.flatnonzero(usable & (holes > 0))
    for batch in np.array_split(holed, holed.size * len(usual) // TILE + 1):
        unknown = missing[batch] | (usual == 0)
        relative = interpolated(ratio(spectra[batch], usual), unknown)
        spectra[batch] = np.where(unknown, usual * relative, spectra[batch])
    return spectra, usable


def interpolated(values: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    """Interpolate linearly along the last axis, and hold the last known value at either end.

    Args:
        values: Floats (..., position).
        unknown: A mask of the values to replace. It broadcasts to ``values``.

    Returns:
        A copy with those values filled in.

    Examples:
        >>> values = np.array([9.0, 1.0, 9.0, 9.0, 4.0])
        >>> interpolated(values, values == 9)
        array([1., 1., 2., 3., 4.])
    """
    size = values.shape[-1]
    index = np.arange(size, dtype=np.int32)
    below, above = nearest_known(unknown)
    share = ratio((index - below).astype(values.dtype), (above - below).astype(values.dtype))
    low, high = (
        np.take_along_axis(values, np.broadcast_to(end % size, values.shape), axis=-1)
        for end in (below, above)
    )
    return low + share * (high - low)


def _adding_matrix(
    pixel: np.ndarray, log_brightness: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    """Make the matrix that turns spectra into sums by (scale, detector), and give its weights."""
    known, pixels, log_brightness = pixel >= 0, len(log_brightness), log_brightness[pixel]
    count = ndimage.correlate1d(known.astype(float), _RUNNING_MEAN, axis=1, mode="constant")
    in_mean = ratio(np.ones(count.shape), count)
    smooth = ndimage.correlate1d(log_brightness * known, _RUNNING_MEAN, axis=1, mode="constant")
    weight = _texture_weights((log_brightness - smooth * in_mean) * known, known)

    reach = RUNNING_REACH
    padded = np.pad(pixel, ((0, 0), (reach, reach)), constant_values=-1)
    neighbour = np.lib.stride_tricks.sliding_window_view(padded.T, len(_RUNNING_MEAN), axis=0)
    of_mean = in_mean.T[..., None] * _RUNNING_MEAN * (neighbour >= 0)  # (detector, line, tap)
    is_own = np.arange(len(_RUNNING_MEAN)) == reach
    of_rest = weight.T[..., None] * (is_own - of_mean)
    factors = np.concatenate([of_mean, of_rest], dtype=np.float32)
    source = np.tile(np.maximum(neighbour, 0), (2, 1, 1))
    starts = np.arange(len(factors) + 1) * len(pixel) * len(_RUNNING_MEAN)
    adding = sparse.csr_array((factors.ravel(), source.ravel(), starts), (len(factors), pixels))
    return adding, np.stack([np.count_nonzero(count, axis=0), weight.sum(axis=0)])


def _texture_weights(rest: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Weigh by how little the ``rest`` (line, detector) changes along the track.

    The detectors' own gains do not enter that change.
    """
    both = known[1:] & known[:-1]
    squares, count = (
        np.pad(part, ((0, 1), (0, 0))) + np.pad(part, ((1, 0), (0, 0)))
        for part in (np.diff(rest, axis=0) ** 2 * both, both.astype(float))
    )
    window = np.ones(_TEXTURE_WINDOW)
    squares, count = (ndimage.correlate(part, window, mode="constant") for part in (squares, count))
    texture = ratio(squares, count)
    usual = typical(texture) or 1.0
    # Ground that is more even than usual shows mostly sensor noise, and gains little weight.
    return known * usual / (np.where(count > 0, texture, usual) + usual)


def _products(spectra: np.ndarray, brightness: np.ndarray, pixel: np.ndarray) -> np.ndarray:
    """Sum the products of differences between one detector's channels, half the lines apart."""
    lag = max(len(pixel) // 2, 1)
    ends = np.stack([pixel[:-lag], pixel[lag:]])
    ends = ends[:, (ends >= 0).all(axis=0)]
    every = max(ends.shape[1] // (_SAMPLES_PER_BAND * spectra.shape[1]), 1)
    size = brightness[ends[:, ::every], None]
    upper, lower = np.concatenate([spectra[ends[:, ::every]] / size, np.log(size)], axis=2)
    differences = np.subtract(upper, lower, dtype=float)
    return every * (differences.T @ differences)
