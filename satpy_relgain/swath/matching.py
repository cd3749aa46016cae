"""Find each swath's slope and shift, from its own stripes and from templates of them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from satpy_relgain.core.numerics import ROUNDING_SINGLE, SIGNIFICANT, ratio
from satpy_relgain.core.shrinkage import effective_groups
from satpy_relgain.geometry.seams import BINS_PER_ROW, NYQUIST
from satpy_relgain.swath.profiles import SAMPLES_PER_ROW, Profile, SwathDifferences

_COARSE = SAMPLES_PER_ROW // BINS_PER_ROW  # samples of the distance that count as one
_STEEPEST = 0.17  # swath spacings by which a line may be off at the edge of the image
_MOST_CYCLES = 100  # a swath, which bounds the cost on fine grids
_SLOPES_PER_CYCLE = 7  # for each cycle of the highest frequency that the image's edge moves by
_BACKGROUND = 41  # slopes in the running median that gives the power of the scene's variability
_CLEAR = 2.2  # times that power, from which a peak is significant

SMOOTHING = 0.3  # rows; the standard deviation of the Gaussian that smooths profiles for matching
CONFIDENT = SIGNIFICANT**2 / 2  # log-likelihood ratio from which a match is significant
_FURTHEST = 0.42  # of a profile's reach: about a third of a swath
# Correlation that the furthest shift must gain, so that a repeating pattern stays near.
_PULL = 0.02
_EMPTY = 0.01  # of a profile's largest weight; around a far-off detector it falls to a twentieth
_ALIGNMENT_PASSES = 3  # each sharpens the sum of the others; least squares refines the shifts later
_ROWS_SHARED_BY = 2  # rows of a profile for each independent one, as differences share cells


@dataclass(frozen=True)
class SlopeSearch:
    """Each swath's spectrum, with its stretches added up along many slopes (a slant stack).

    A stretch at the position x, from -1 to 1, is moved by slope * x, which is a phase:

        spectra[swath, slope, f] = sum over x of Z[swath, x, f] * exp(2 pi i f * slope * x)

    Attributes:
        spectra: As above.
        slopes: The slopes, in rows at the edge of the image.
        length: The length of the Fourier transform, in coarse samples.
    """

    spectra: np.ndarray
    slopes: np.ndarray
    length: int

    @classmethod
    def of(cls, differences: SwathDifferences, spacing: float) -> "SlopeSearch":
        """Transform each stretch's profile, and add the stretches up.

        Args:
            differences: The differences, with their distances from the midway lines.
            spacing: The rows between seams, which set the range of slopes and frequencies.

        Returns:
            The spectra of all swaths at all slopes.
        """
        (weighted,) = differences.by_sample(
            differences.stretch, _COARSE, (differences.weight, differences.value)
        )
        length = fft.next_fast_len(weighted.shape[-1], real=True)
        highest = min(NYQUIST, _MOST_CYCLES / spacing)
        frequency = fft.rfftfreq(length, _COARSE / SAMPLES_PER_ROW)
        frequency = frequency[frequency <= highest]
        stretches = fft.rfft(weighted.astype(np.float32), length)[..., : len(frequency)]

        step = 1 / (_SLOPES_PER_CYCLE * highest)
        count = int(_STEEPEST * spacing / step) + 2
        slopes = step * np.arange(-count, count + 1)
        cell_position = differences.terms[:, 1]
        stretch = differences.stretch
        position = np.bincount(stretch, cell_position) / np.bincount(stretch)
        lowest = frequency[1] if len(frequency) > 1 else 0.0
        turns = _phase_factors(lowest, len(frequency), position, slopes)
        by_frequency = np.ascontiguousarray(stretches.transpose(2, 0, 1))
        return cls((by_frequency @ turns).transpose(1, 2, 0), slopes, length)

    @property
    def tries(self) -> float:
        """The number of independent slopes."""
        return max(len(self.slopes) / _SLOPES_PER_CYCLE, 1)

    def by_power(self) -> tuple[np.ndarray, np.ndarray]:
        """Find the slope at which each swath's stacked spectrum has most power.

        Returns:
            The slopes (swaths,) in rows at the edge of the image, and whether each is significant.
        """
        power = np.sum(np.abs(self.spectra).astype(float) ** 2, axis=2)
        background = ndimage.median_filter(power, (1, _BACKGROUND), mode="reflect")
        best = np.argmax(power - background, axis=1)
        at_best = np.arange(len(power)), best
        return self._slopes_at(peak(power, best)), power[at_best] > _CLEAR * background[at_best]

    def by_template(self, templates: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Find the slope at which a swath's cross-correlation with its template peaks highest.

        Args:
            templates: The profile that each swath should have (swaths, samples).
            chosen: A mask of the swaths to search (swaths,).

        Returns:
            The slopes of the chosen swaths, in rows at the edge of the image.
        """
        reach = templates.shape[1] // 2
        coarse = templates[chosen, reach % _COARSE :: _COARSE]
        known = fft.rfft(coarse, self.length)[:, None, : self.spectra.shape[2]]
        by_shift = fft.irfft(self.spectra[chosen] * known.conj(), self.length)
        match = by_shift.max(axis=2)
        return self._slopes_at(peak(match, match.argmax(axis=1)))

    def _slopes_at(self, places: np.ndarray) -> np.ndarray:
        return np.interp(places, np.arange(len(self.slopes)), self.slopes)


def _phase_factors(
    lowest: float, count: int, position: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    """Give exp(2 pi i f * slope * x) by (f, x, slope), for the first multiples f of ``lowest``."""
    factor = np.exp(2j * np.pi * lowest * np.outer(position, slopes))
    turns = np.empty((count, *factor.shape), np.complex64)
    power = np.ones_like(factor)
    for turn in turns:
        turn[:] = power
        power *= factor
    return turns


def peak(values: np.ndarray, best: np.ndarray) -> np.ndarray:
    """Locate each row's peak between the samples, by parabolic interpolation.

    Args:
        values: The curves (rows, samples).
        best: The index of each row's peak (rows,).

    Returns:
        The fractional indices (rows,), within a half of ``best``.

    Examples:
        >>> peak(-((np.arange(5.0)[None] - 2.25) ** 2), np.array([2]))
        array([2.25])
    """
    around = best[:, None] + np.arange(-1, 2)
    around = np.clip(around, 0, values.shape[1] - 1)
    before, top, after = np.take_along_axis(values, around, axis=1).T
    sharpness = 2 * top - before - after
    shift = ratio(after - before, 2 * sharpness)
    return best + np.clip(shift, -0.5, 0.5)


class Match(NamedTuple):
    """For each profile: the rows by which its stripes lie above the template's, and how surely.

    Attributes:
        shift: The rows.
        correlation: Of the profile with the template there.
        evidence: The log-likelihood -n / 2 * log(1 - correlation**2), for n independent values.
    """

    shift: np.ndarray
    correlation: np.ndarray
    evidence: np.ndarray


def match(profiles: Profile, templates: np.ndarray) -> Match:
    """Register profiles with templates, by weighted normalised cross-correlation.

    For the profile p with the weights w, the template t and the shift s:

        correlation(s) = sum(w * p * t(u - s)) / sqrt(sum(w * p**2) * sum(w * t(u - s)**2))

    Args:
        profiles: Smoothed profiles (n, samples).
        templates: One for each profile (n, samples), or one for all (1, samples).

    Returns:
        Each profile's best shift in rows, with its correlation and evidence.

    Examples:
        >>> rows = np.arange(-80, 81)[None] / SAMPLES_PER_ROW
        >>> profile = Profile(np.ones(rows.shape), np.exp(-((rows - 1.3) ** 2)))
        >>> match(profile, np.exp(-(rows**2))).shift.round(2)
        array([1.3])
    """
    samples = profiles.weight.shape[-1]
    furthest = int(_FURTHEST * samples / 2)
    length = fft.next_fast_len(samples + furthest, real=True)
    lags = np.arange(-furthest, furthest + 1)

    def sliding(values: np.ndarray, kernel: np.ndarray) -> np.ndarray:
        spectrum = fft.rfft(values, length) * fft.rfft(kernel, length).conj()
        return fft.irfft(spectrum, length)[:, lags]

    own_power = np.vecdot(profiles.weighted, profiles.mean())[:, None]
    their_power = np.maximum(sliding(profiles.weight, templates**2), 0)
    correlation = ratio(sliding(profiles.weighted, templates), np.sqrt(own_power * their_power))
    # A match counts less if under half of the template's power lies where the profile has data.
    has_data = profiles.weight > _EMPTY * profiles.weight.max(axis=1, keepdims=True)
    overlap = np.maximum(sliding(has_data, templates**2), 0)
    correlation *= np.sqrt(np.minimum(ratio(2 * overlap, overlap.max(axis=1, keepdims=True)), 1))

    penalty = _PULL * np.abs(lags) / max(furthest, 1)
    best = np.argmax(correlation - penalty, axis=1)
    shift = (peak(correlation, best) - furthest) / SAMPLES_PER_ROW
    top = np.clip(correlation[np.arange(len(best)), best], 0, 1 - ROUNDING_SINGLE)
    evidence = -_independent_values(profiles) / 2 * np.log(1 - top**2)
    return Match(shift, top, evidence)


def _independent_values(profiles: Profile) -> np.ndarray:
    """Estimate each profile's effective sample size, from Kish's formula."""
    samples = effective_groups(np.moveaxis(profiles.weight, -1, 0))
    return samples / SAMPLES_PER_ROW / _ROWS_SHARED_BY


def lowered(profiles: Profile, rows: np.ndarray) -> Profile:
    """Shift each profile toward lower distances, by linear interpolation.

    Args:
        profiles: The profiles (n, samples).
        rows: The shift of each (n,), in rows.

    Returns:
        The shifted profiles, with no weight where they come from beyond the ends.
    """
    count, samples = profiles.weight.shape
    source = np.arange(samples) + SAMPLES_PER_ROW * rows[:, None]
    places = np.broadcast_arrays(np.arange(count)[:, None], source)
    return Profile(
        weight=ndimage.map_coordinates(profiles.weight, places, order=1),
        weighted=ndimage.map_coordinates(profiles.weighted, places, order=1),
    )


def match_each_other(profiles: Profile) -> Match | None:
    """Register profiles with the strongest one, and then each with the sum of the others.

    Args:
        profiles: Smoothed profiles (n, samples); at least one.

    Returns:
        The matches, or None if their median is not significant. A single profile gets a shift of
        zero and no evidence.
    """
    information = profiles.weight.sum(axis=1)
    if len(information) == 1:
        return Match(shift=np.zeros(1), correlation=np.ones(1), evidence=np.zeros(1))
    strongest = np.argmax(information * _independent_values(profiles))
    found = match(profiles, profiles[[strongest]].mean())
    for _ in range(_ALIGNMENT_PASSES):
        aligned = lowered(profiles, found.shift)
        influence = found.correlation**2 / np.sqrt(information)
        weight = aligned.weight * influence[:, None]
        weighted = aligned.weighted * influence[:, None]
        others = Profile(weight.sum(axis=0) - weight, weighted.sum(axis=0) - weighted)
        earlier = found.shift
        found = match(profiles, others.mean())
        # Each moves toward the others, and they toward it, so it goes only its share of the way.
        back = earlier - found.shift
        back *= np.abs(back) < 1  # within a row
        found = found._replace(shift=found.shift + back / len(information))
    return found if np.median(found.evidence) > CONFIDENT else None
