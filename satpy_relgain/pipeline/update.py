"""Update earlier coefficients with a scene: a Kalman filter with fading memory, on the sums.

    posterior sums = fading * prior sums + the scene's sums
    fading = P / (P + Q)

P is the variance of the prior's gains, and Q the variance by which the scene shows them to have
drifted since. A single detector that has changed loses its past altogether. A scene that differs
from the prior in most detectors contradicts it, and is not added.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from satpy_relgain.coefficients.kinds import GainEntry, SrfEntry
from satpy_relgain.coefficients.origin import Origin
from satpy_relgain.core.numerics import USUAL_GAIN, ratio, robust_sigma
from satpy_relgain.errors import RelgainError
from satpy_relgain.gain.changes import FOOTPRINT, SMALLEST_CHANGE, Change, innovation
from satpy_relgain.gain.gains import Gains
from satpy_relgain.geometry.ids import find
from satpy_relgain.geometry.layouts import NO_MOVE, Layout, Move
from satpy_relgain.geometry.seams import BINS_PER_ROW
from satpy_relgain.pipeline.entries import registered, with_sums
from satpy_relgain.pushbroom.sums import PushbroomSums
from satpy_relgain.srf.sums import SpectralSums

# The scenes that a prior holds at most, so that a drift too slow to be seen is still followed.
_GAIN_MEMORY = 500  # three days of FCI
_MATRIX_MEMORY = 20  # fewer, as a spectrometer's drift is not measured
_LEAST_KEPT = 0.5  # of the past after one scene, so that no single odd scene wipes it out
_BROAD_DRIFT = 3.0  # standard errors; one broad pattern makes most of a fit's error, and varies so
_REMEMBERED = 1024  # names of scenes, a week of FCI; any scene before those counts as seen
_FAILED_ELEMENT = 8.0  # robust standard deviations of the elements' changes between two fits


@dataclass(frozen=True)
class Update:
    """A prior, updated with a scene. All entries number the detectors as the prior does.

    Attributes:
        posterior: The coefficients that serve the scene.
        kept: Those that serve later scenes. It is the prior itself if the scene adds nothing.
        changes: The detectors that differ between the scene and the prior.
    """

    posterior: Any
    kept: Any
    changes: tuple[Change, ...] = ()


def updated(prior: Any, scene: Any) -> Update | None:
    """Update a prior with a scene.

    Args:
        prior: An entry of gains or of matrices.
        scene: An entry of the same kind, whose detectors are numbered as the prior's.

    Returns:
        The update, or None if the scene contradicts the prior.
    """
    if not scene.usable:  # and so cannot be tested either
        return Update(prior, prior)
    if isinstance(prior, GainEntry):
        return _updated_gains(_in_units_of(scene, prior), scene)
    return _updated_matrices(prior, scene)


def first_agreeing(priors: Sequence[Any], scene: Any) -> tuple[int, Any, Update | None]:
    """Register a scene with each prior in turn, and update the first that it does not contradict.

    Args:
        priors: Entries of one channel, the most trusted first.
        scene: An entry of that channel, numbered in any way.

    Returns:
        The place of that prior, the scene as registered with it, and the update. If there is no
        such prior: their number, the scene as registered with the first, and None.
    """
    tried = []
    for place, prior in enumerate(priors):
        try:
            tried.append(_aligned(scene, prior))
        except RelgainError:
            continue
        if update := updated(prior, tried[-1]):
            return place, tried[-1], update
    return len(priors), tried[0] if tried else scene, None


def _aligned(scene: Any, prior: Any) -> Any:
    """Number a scene's detectors as a prior does, or raise if the two cannot be compared."""
    layout = prior.origin.layout
    if scene.kind != prior.kind or not layout.accepts(scene.origin.layout):
        raise RelgainError(f"The fits of {prior.origin} have different layouts.")
    if isinstance(prior, GainEntry):
        scene = registered(scene, prior)
    elif (move := likeliest_move(scene, prior)) != NO_MOVE:
        scene = with_sums(
            scene, scene.sums.renumbered(layout.renumber(scene.sums.detectors, *move))
        )
    return replace(scene, origin=replace(scene.origin, layout=layout), result=scene.solution)


def is_counted(scene: Origin, prior: Origin) -> bool:
    """Tell whether a prior holds a scene already, or is too much later to tell.

    Args:
        scene: The scene's metadata and detector layout.
        prior: The metadata of the accumulated earlier fits.

    Returns:
        True if the prior lists all of the scene's ``sources``, or if its list is full and a dated
        scene precedes all of it. False for a scene without sources.
    """
    if not scene.sources:
        return False
    is_forgotten = len(prior.sources) >= _REMEMBERED and max(scene.sources) < min(prior.sources)
    is_dated = scene.start_time is not None
    return set(scene.sources) <= set(prior.sources) or (is_dated and is_forgotten)


def is_late(scene: Origin, prior: Origin) -> bool:
    """Tell whether a prior holds a scene that was sensed after this one.

    Args:
        scene: The scene's metadata and detector layout.
        prior: The metadata of the accumulated earlier fits.

    Returns:
        True if the scene ends before the prior does; False if either has no end time.
    """
    return bool(scene.end_time and prior.end_time and scene.end_time < prior.end_time)


def describe(change: Change, layout: Layout) -> str:
    """Say which detector has changed, and how.

    Args:
        change: The detector, and the relative change of its response; NaN if it has died.
        layout: The detector layout. On swaths, a detector is named by its rows from the centre
            line.

    Returns:
        A clause for a warning or a report.

    Examples:
        >>> describe(Change(3, 0.0151), Layout())
        'detector 3 has changed by +1.5 %'
    """
    name = f"detector {change.detector}"
    if layout.binned:
        name = f"the detector {change.detector / BINS_PER_ROW:+g} rows from the centre line"
    if np.isnan(change.size):
        return f"{name} has died"
    percent = np.format_float_positional(
        100 * change.size, 2, fractional=False, trim="-", sign=True
    )
    return f"{name} has changed by {percent} %"


def _joined(prior: Any, past: Any, scene: Any, new: Any) -> Any:
    """Make the entry of the sums ``past`` and ``new``, which stem from a prior and a scene."""
    sources = tuple(dict.fromkeys((*prior.origin.sources, *scene.origin.sources)))
    origin = prior.origin.merge(replace(scene.origin, layout=prior.origin.layout, sources=()))
    origin = replace(origin, sources=sources[-_REMEMBERED:])
    settings = {"offset": prior.offset or scene.offset} if isinstance(scene, GainEntry) else {}
    return with_sums(prior, past + new, origin=origin, **settings)


def _in_units_of(scene: GainEntry, prior: GainEntry) -> GainEntry:
    """Convert a prior of another calibration, taking both to have the same typical radiance."""
    known = prior.solution
    if prior.origin.units == scene.origin.units or not (known.pivot and scene.solution.pivot):
        return prior
    factor = scene.solution.pivot / known.pivot
    return replace(
        prior,
        origin=replace(prior.origin, units=scene.origin.units),
        sums=prior.sums.in_other_units(factor),
        result=replace(known, offset=factor * known.offset, pivot=factor * known.pivot),
    )


def _updated_gains(prior: GainEntry, scene: GainEntry) -> Update | None:
    binned, fading = prior.origin.layout.binned, 1.0
    changes: tuple[Change, ...] = ()
    if prior.usable:
        changes, drift = innovation(scene.sums, prior.sums, prior.solution, binned=binned)
        changes += _deaths(prior, scene)
        drift = max(drift, _broad_drift(prior.solution, scene.solution))
        variance = float(np.nanmedian(prior.solution.sigma)) ** 2
        if drift > max(variance, SMALLEST_CHANGE**2):
            return None
        fading = variance / (variance + drift) if drift else 1.0

    counted = is_counted(scene.origin, prior.origin)
    if counted and not changes:
        return Update(prior, prior)
    reach = np.arange(-FOOTPRINT, FOOTPRINT + 1) if binned else np.zeros(1, int)
    changed = np.add.outer([change.detector for change in changes], reach)
    past = prior.sums.without(changed).scaled((1 - 1 / _GAIN_MEMORY) ** scene.origin.scenes)
    kept = posterior = _joined(prior, past.scaled(fading), scene, scene.sums)
    if counted:
        kept = prior
    elif changes and is_late(scene.origin, prior.origin):  # the prior has the later word on those
        kept = _joined(prior, prior.sums, scene, scene.sums.without(changed))
    elif fading < _LEAST_KEPT:
        kept = _joined(prior, past.scaled(_LEAST_KEPT), scene, scene.sums)
    return Update(posterior, kept, changes)


def _deaths(prior: GainEntry, scene: GainEntry) -> tuple[Change, ...]:
    """List the detectors that come back in every scan, had data before, and have none now."""
    if not scene.sums.repeats:
        return ()
    known, own = prior.solution, scene.solution
    dead = np.intersect1d(own.detectors[own.dead], known.detectors[np.isfinite(known.sigma)])
    runs = dead[:, None]
    if prior.origin.layout.binned:  # where one detector fills several bins
        runs = np.split(dead, np.flatnonzero(np.diff(dead) > 1) + 1)  # type: ignore[assignment]
    return tuple(Change(int(np.median(run)), np.nan) for run in runs if len(run))


def level_differences(known: Gains, own: Gains) -> tuple[np.ndarray, np.ndarray]:
    """Compare two solutions at the typical radiance of the second.

    Args:
        known: The earlier gains.
        own: The later ones, with the detectors numbered alike.

    Returns:
        For each detector of ``own``, the relative change of its response, and the standard error
        of that. Both are NaN where either solution lacks the detector.
    """
    place = find(known.detectors, own.detectors)
    earlier = np.append(known.gain + ratio(known.offset, own.pivot), np.nan)[place]
    sigma = np.hypot(own.sigma, np.append(known.sigma, np.nan)[place])
    return np.where(np.isfinite(sigma), own.level - earlier, np.nan), sigma


def _broad_drift(known: Gains, own: Gains) -> float:
    """Give the variance by which two solutions differ beyond their errors, at all scales."""
    difference, sigma = level_differences(known, own)
    both = np.isfinite(difference)
    if not both.any():
        return 0.0
    centred = np.abs(difference[both] - np.median(difference[both]))
    spread = robust_sigma(centred) if np.count_nonzero(both) > 2 else 0.0
    return float(max(spread**2 - (_BROAD_DRIFT * np.median(sigma[both])) ** 2, 0))


def _check_comparable(scene: SrfEntry, prior: SrfEntry) -> None:
    is_alike = (
        type(scene.sums) is type(prior.sums)
        and isinstance(prior.sums, SpectralSums | PushbroomSums)
        and not prior.bands.mismatch(scene.bands)
        and scene.origin.units == prior.origin.units
    )
    if not is_alike:
        raise RelgainError(f"The fits of {prior.origin} have different bands, units or methods.")


def _effects(scene: Any, prior: Any, move: Move) -> tuple[np.ndarray, np.ndarray]:
    """Give what both matrices do to the scene's mean spectrum, by (common spectrometer, band)."""
    spectrum, known = scene.sums.mean_spectrum, prior.solution
    place = find(known.detectors, prior.origin.layout.renumber(scene.solution.detectors, *move))
    both = place < len(known.detectors)
    return scene.solution.effect(spectrum)[both], known.effect(spectrum)[place[both]]


def likeliest_move(scene: SrfEntry, prior: SrfEntry) -> Move:
    """Find the flip or shift after which a scene's matrices are most like the prior's.

    Args:
        scene: The fit of one cube.
        prior: An earlier fit with the same bands, units and type of sums.

    Returns:
        The sign and shift from the scene's spectrometer numbers to the prior's. The move that the
        coordinates imply, or else no move, is kept unless another more than halves the squared
        misfit.
    """
    _check_comparable(scene, prior)
    layout = scene.origin.layout
    expected = layout.move_to(prior.origin.layout)
    moves = [expected or NO_MOVE, *layout.other_moves(anchored=expected is not None)]
    distance = [np.sum(np.subtract(*_effects(scene, prior, move)) ** 2) for move in moves]
    return moves[int(np.argmin(distance)) if 2 * min(distance) < distance[0] else 0]


def _updated_matrices(prior: Any, scene: Any) -> Update | None:
    if prior.usable and _matrices_differ(prior, scene):
        return None
    if is_counted(scene.origin, prior.origin):
        return Update(prior, prior)
    past = prior.sums.scaled((1 - 1 / _MATRIX_MEMORY) ** scene.origin.scenes)
    posterior = _joined(prior, past, scene, scene.sums)
    return Update(posterior, posterior)


def _matrices_differ(prior: Any, scene: Any) -> bool:
    """Tell whether a scene has a correction that the prior lacks, or other bad elements.

    A fit keeps only a part of what little data show. So a weaker correction is no contradiction.
    """
    if scene.solution.reason:
        return False
    own, known = _effects(scene, prior, NO_MOVE)
    own_power, known_power = np.sum(own**2), np.sum(known**2)
    is_unlike = 2 * np.sum(own * known) < min(own_power, known_power)
    is_over_twice_as_strong = own_power > 4 * known_power
    if is_unlike or is_over_twice_as_strong:
        return True
    if not isinstance(scene.sums, PushbroomSums):
        return False
    change = np.abs(own - known)
    has_failed = change > max(_FAILED_ELEMENT * robust_sigma(change), 3 * USUAL_GAIN)
    return bool(has_failed.any() or _dead_elements_differ(prior.sums, scene.sums))


def _dead_elements_differ(past: PushbroomSums, new: PushbroomSums) -> bool:
    _, earlier, later = np.intersect1d(past.detectors, new.detectors, return_indices=True)
    was_alive, is_alive = past.changes[earlier] > 0, new.changes[later] > 0
    in_both = was_alive & is_alive
    compared = in_both.any(axis=0) & in_both.any(axis=1, keepdims=True)
    return bool(np.any((was_alive != is_alive) & compared))
