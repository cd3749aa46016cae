"""Match the swaths' profiles with templates of the stripes, and with each other."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from satpy_relgain.core.numerics import ratio
from satpy_relgain.swath.profiles import SAMPLES_PER_ROW, Profile
from satpy_relgain.swath.slopes import peak

SMOOTHING, FINE_SMOOTHING = 0.3, 0.12  # rows
CONFIDENT = 8.0  # log-likelihood of a match that chance does not give
_FURTHEST = 0.42  # of a profile's reach: about a third of a swath
_LEAST_OVERLAP = 0.5  # of the template's power, that any shift is charged with
_FREEDOM_PER_ROW = 0.55  # independent values in a profile of bends
# Correlation that the furthest shift must gain, so that a repeating pattern stays near.
_PULL = 0.02
_BEST = 0.9999  # correlation
_TRUSTED = 0.7  # correlation, beyond which a profile gets no more say
_NEAR = 1  # rows
_ROUNDS = 3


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
    """Find the shift s at which each smoothed profile p correlates best with its template t.

        correlation(s) = sum(w * p * t(u - s)) / sqrt(sum(w * p**2) * sum(w * t(u - s)**2))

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
    their_power = sliding(profiles.weight, templates**2)
    their_power = np.maximum(their_power, _LEAST_OVERLAP * their_power.max(axis=1, keepdims=True))
    correlation = ratio(sliding(profiles.weighted, templates), np.sqrt(own_power * their_power))

    penalty = _PULL * np.abs(lags) / max(furthest, 1)
    best = np.argmax(correlation - penalty, axis=1)
    shift = (peak(correlation, best) - furthest) / SAMPLES_PER_ROW
    top = np.clip(correlation[np.arange(len(best)), best], 0, _BEST)
    evidence = -_independent_values(profiles) / 2 * np.log(1 - top**2)
    return Match(shift, top, evidence)


def _independent_values(profiles: Profile) -> np.ndarray:
    samples = ratio(profiles.weight.sum(axis=-1) ** 2, np.sum(profiles.weight**2, axis=-1))
    return _FREEDOM_PER_ROW * samples / SAMPLES_PER_ROW


def lowered(profiles: Profile, rows: np.ndarray) -> Profile:
    """Move each profile down by some rows."""
    count, samples = profiles.weight.shape
    source = np.arange(samples) + SAMPLES_PER_ROW * rows[:, None]
    places = np.broadcast_arrays(np.arange(count)[:, None], source)
    return Profile(
        weight=ndimage.map_coordinates(profiles.weight, places, order=1),
        weighted=ndimage.map_coordinates(profiles.weighted, places, order=1),
    )


def match_each_other(profiles: Profile) -> Match | None:
    """Line profiles up with the strongest, then with the sum of the others. None if most fail."""
    strength = profiles.weight.sum(axis=1)
    if len(strength) == 1:
        return Match(shift=np.zeros(1), correlation=np.ones(1), evidence=np.zeros(1))
    strongest = np.argmax(strength * _independent_values(profiles))
    found = match(profiles, profiles[[strongest]].mean())
    for _ in range(_ROUNDS):
        aligned = lowered(profiles, found.shift)
        say = np.minimum(found.correlation, _TRUSTED) ** 2 / np.sqrt(strength)
        weight = aligned.weight * say[:, None]
        weighted = aligned.weighted * say[:, None]
        others = Profile(weight.sum(axis=0) - weight, weighted.sum(axis=0) - weighted)
        earlier = found.shift
        found = match(profiles, others.mean())
        # Each moves toward the others, and they toward it, so it goes only its share of the way.
        back = earlier - found.shift
        back *= np.abs(back) < _NEAR
        found = found._replace(shift=found.shift + back / len(strength))
    return found if np.median(found.evidence) > CONFIDENT else None
