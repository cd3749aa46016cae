"""Match the swaths' profiles with templates of the stripes, and with each other."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from satpy_relgain.gain.profiles import STEPS_PER_ROW, Profile
from satpy_relgain.gain.slopes import peak

SMOOTHING = 0.3  # rows
CONFIDENT = 8.0  # log-likelihood of a match that chance does not give
_FURTHEST = 0.42  # of a profile's reach: about a third of a swath
_FREEDOM_PER_ROW = 0.55  # independent values in a profile of bends
_PULL = 0.02  # correlation that the furthest shift must gain, so that a pattern which repeats stays near
_BEST = 0.9999  # correlation
_ROUNDS = 3


class Match(NamedTuple):
    """For each profile: the rows by which its stripes lie above the template's, and how sure that is.

    Attributes:
        shift: The rows.
        correlation: Of the profile with the template there.
        evidence: The log-likelihood -n / 2 * log(1 - correlation**2), for n independent values.
    """

    shift: np.ndarray
    correlation: np.ndarray
    evidence: np.ndarray


def match(profiles: Profile, templates: np.ndarray) -> Match:
    """Find the shift at which each smoothed profile correlates best with its template.

    correlation(s) = sum(w * p * t(u - s)) / sqrt(sum(w * p**2) * sum(w * t(u - s)**2))
    """
    steps = profiles.weight.shape[-1]
    furthest = int(_FURTHEST * steps / 2)
    length = fft.next_fast_len(steps + furthest, real=True)
    lags = np.arange(-furthest, furthest + 1)

    def sliding(values: np.ndarray, kernel: np.ndarray) -> np.ndarray:
        return fft.irfft(fft.rfft(values, length) * fft.rfft(kernel, length).conj(), length)[:, lags]

    own = np.vecdot(profiles.weighted, profiles.mean())[:, None]
    theirs = sliding(profiles.weight, templates**2)
    theirs = np.maximum(theirs, 0.5 * theirs.max(axis=1, keepdims=True))
    scale = np.sqrt(own * theirs)
    correlation = np.divide(sliding(profiles.weighted, templates), scale, out=np.zeros_like(scale), where=scale > 0)
    best = np.argmax(correlation - _PULL * np.abs(lags) / max(furthest, 1), axis=1)
    top = np.clip(correlation[np.arange(len(best)), best], 0, _BEST)
    evidence = -freedom(profiles) / 2 * np.log(1 - top**2)
    return Match((peak(correlation, best) - furthest) / STEPS_PER_ROW, top, evidence)


def freedom(profiles: Profile) -> np.ndarray:
    """Count the independent values in each profile."""
    squares = np.sum(profiles.weight**2, axis=-1)
    steps = np.divide(profiles.weight.sum(axis=-1) ** 2, squares, out=np.zeros_like(squares), where=squares > 0)
    return _FREEDOM_PER_ROW * steps / STEPS_PER_ROW


def lowered(profiles: Profile, rows: np.ndarray) -> Profile:
    """Move each profile down by some rows."""
    count, steps = profiles.weight.shape
    places = np.broadcast_arrays(np.arange(count)[:, None], np.arange(steps) + STEPS_PER_ROW * rows[:, None])
    return Profile(*(ndimage.map_coordinates(sums, places, order=1) for sums in (profiles.weight, profiles.weighted)))


def match_each_other(profiles: Profile) -> Match | None:
    """Line profiles up with the strongest one, and then with the sum of the others. None if most do not match."""
    strength = profiles.weight.sum(axis=1)
    if len(strength) == 1:
        return Match(np.zeros(1), np.ones(1), np.zeros(1))
    found = match(profiles, profiles[[np.argmax(strength * freedom(profiles))]].mean())
    for _ in range(_ROUNDS):
        aligned = lowered(profiles, found.shift)
        trust = (np.minimum(found.correlation, 0.7) ** 2)[:, None] / np.sqrt(strength)[:, None]
        weight, weighted = aligned.weight * trust, aligned.weighted * trust
        others = Profile(weight.sum(axis=0) - weight, weighted.sum(axis=0) - weighted)
        before, found = found, match(profiles, others.mean())
        # Each moves toward the others, and they toward it, so it goes only its share of the way.
        found = found._replace(
            shift=found.shift + (before.shift - found.shift) * (np.abs(before.shift - found.shift) < 1) / len(strength)
        )
    return found if np.quantile(found.evidence, 0.5) > CONFIDENT else None
