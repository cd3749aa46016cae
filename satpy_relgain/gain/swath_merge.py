"""Line the sums of a rectified image up with those of another fit, so that they can be added."""

from dataclasses import replace

import numpy as np

from satpy_relgain.gain.gains import Gains
from satpy_relgain.gain.sums import JACKKNIFE_GROUPS, POWER_OF_D, GainSums, Moments
from satpy_relgain.gain.ways import PREFERENCE, Way, expected_bends, likeliest, ways
from satpy_relgain.layout.seams import BINS_PER_ROW
from satpy_relgain.swath.matching import CONFIDENT, SMOOTHING, Match, match
from satpy_relgain.swath.profiles import SAMPLES_PER_ROW, Profile, blurred


def line_up_sums(sums: GainSums, theirs: Gains, ours: Gains) -> GainSums:
    """Renumber the bins of ``sums``, whose solution is ``theirs``, to match ``ours``."""
    if theirs.reason or ours.reason:
        return sums
    widest = int(max(np.abs(theirs.detectors).max(), np.abs(ours.detectors).max()))
    reach = 2 * SAMPLES_PER_ROW * widest // BINS_PER_ROW
    templates = blurred(expected_bends(ours, reach), SMOOTHING)

    def matched(way: Way) -> Match:
        bends = expected_bends(way.of(theirs), reach)
        known = (bends != 0).astype(float)
        return match(Profile(known, blurred(bends, SMOOTHING) * known), templates)

    matches = {way: matched(way) for way in ways(theirs)}
    way = likeliest({way: found.evidence for way, found in matches.items()})
    if matches[way].evidence.min() < CONFIDENT:
        return sums
    way = _by_level(way, matches, theirs, ours)
    bins = np.rint(matches[way].shift * BINS_PER_ROW).astype(int)
    if not (way.changes or bins.any()):
        return sums
    return _moved(sums, way, bins)


def _by_level(way: Way, matches: dict[Way, Match], theirs: Gains, ours: Gains) -> Way:
    """Let the directions' levels decide on a swap that their patterns leave open."""
    if theirs.alternation is None or ours.alternation is None:
        return way
    other = way._replace(swapped=not way.swapped)
    undecided = matches[other].evidence.sum() * PREFERENCE**2 > matches[way].evidence.sum()
    opposed = theirs.alternation.mean() * ours.alternation.mean() < 0
    return way._replace(swapped=bool(opposed)) if undecided else way


def _moved(sums: GainSums, way: Way, bins: np.ndarray) -> GainSums:
    """Lay sums another way, and then lower them by some ``bins`` in even and in odd swaths."""
    laid = _swapped(sums) if way.swapped else sums
    laid = _reversed(laid) if way.reversed else laid
    total = replace(GainSums.empty(), survey=sums.survey)
    for parity in (0, 1):
        total += _lowered(laid, parity, bins)
    return total


def _swapped(sums: GainSums) -> GainSums:
    """Count each swath as the next one."""
    fine = None if sums.fine is None else np.roll(sums.fine, 1, axis=1)
    return replace(sums, moments=np.roll(sums.moments, 1, axis=1), fine=fine)


def _reversed(sums: GainSums) -> GainSums:
    """Mirror the bins. Each pair turns about too, so its second cell still lies toward the next."""
    moments = sums.moments * ((-1) ** POWER_OF_D)[:, None, None]
    # A pair across a seam now starts in the other swath.
    moments = np.where(sums.across_seam, np.roll(moments, 1, axis=1), moments)
    fine = None
    if sums.fine is not None:
        weight, weighted_step = sums.fine[:, :, ::-1]
        fine = np.stack([weight, -weighted_step])
    pairs = -sums.pairs[:, ::-1]
    return replace(sums, detectors=-sums.detectors, pairs=pairs, moments=moments, fine=fine)


def _lowered(sums: GainSums, parity: int, bins: np.ndarray) -> GainSums:
    """Take the swaths of one direction, and lower their bins. Their pairs reach the other's too."""
    own = np.arange(JACKKNIFE_GROUPS) % 2 == parity
    own_bins, other_bins = bins[parity], bins[1 - parity]
    first, second = sums.pairs.T
    second = second - np.where(sums.across_seam, other_bins, own_bins)
    pairs = np.stack([first - own_bins, second], axis=1)
    moments = sums.moments * own[:, None]
    used = Moments(*moments).w.any(axis=0)

    def with_empty_others(values: np.ndarray) -> np.ndarray:
        return np.concatenate([values, np.zeros_like(values)], axis=-1)

    fine = None
    if sums.fine is not None:
        own_classes = own[: sums.fine.shape[1]]
        fine = with_empty_others(sums.fine * own_classes[:, None, None])
    return GainSums(
        detectors=np.concatenate([sums.detectors - own_bins, sums.detectors - other_bins]),
        count=with_empty_others(sums.count / 2),
        pairs=pairs[used],
        moments=moments[..., used],
        power=with_empty_others(sums.power * own[:, None]),
        fine=fine,
    )
