"""From a pushbroom's sums to one banded matrix for each detector."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from satpy_relgain.core.checks import Checks, Code, Reason, residual_reason
from satpy_relgain.core.numerics import rms
from satpy_relgain.geometry.ids import FEWEST_SIDE_BY_SIDE
from satpy_relgain.pushbroom.cameras import (
    find_borders,
    fit_patterns,
    skipped_borders,
    smile_shapes,
    step_shapes,
)
from satpy_relgain.pushbroom.means import Means
from satpy_relgain.pushbroom.priors import Priors, resolved
from satpy_relgain.pushbroom.response import TAPS, Response, Stencils
from satpy_relgain.pushbroom.separate import Separation, Split, differ_significantly
from satpy_relgain.pushbroom.sums import STRIPS, PushbroomSums
from satpy_relgain.srf.matrices import Matrices

_FEWEST_LINES = 2 * STRIPS  # so that each strip is a mean
_FEWEST_BANDS = 4  # the ground alone fills three directions
_MOST_BANDS = 400  # that are solved together, as the time grows with their cube

_CLEAN = Reason(Code.CLEAN, "no difference between the detectors stands out from the scene's own")
_UNIFORM = Reason(Code.UNIFORM, "the spectra are too uniform: they do not change along the track")


class _Found(NamedTuple):
    """What a fit finds in the usable detectors and bands. Arrays are (detector, band).

    Attributes:
        shift: As in ``Response``.
        width: As in ``Response``.
        gain: As in ``Response``.
        sigma: The standard errors of those three, by (part, band). They are NaN for the shift and
            the width of a band that cannot be resampled.
        effect: What the whole response does to the log of the mean spectrum.
        log: That mean, as it was seen.
        dead: As in ``Means``.
        far_off: As in ``Means``.
        scatter: What scene variability alone would add to the effect, by (order, detector, band).
    """

    shift: np.ndarray
    width: np.ndarray
    gain: np.ndarray
    sigma: np.ndarray
    effect: np.ndarray
    log: np.ndarray
    dead: np.ndarray
    far_off: np.ndarray
    scatter: np.ndarray


def solve_pushbroom(sums: PushbroomSums, runs: np.ndarray, window: int | None) -> Matrices:
    """Estimate each detector's response with a Wiener filter, and give the matrices that undo it.

    The filter's variance components are found by maximum likelihood (``separate.py``). A declared
    smile and the steps between cameras are fitted by generalised least squares (``cameras.py``).

    Args:
        sums: The sums of one or more scenes.
        runs: The number of each band's contiguous run, (band,).
        window: The most bands that a kernel may span, if the user limits them.

    Returns:
        One matrix for each detector, of the form "sliding" or "gain". They are identities with a
        reason if the data are unfit, or if the detectors do not differ significantly.
    """
    strips = np.count_nonzero(sums.weight[0], axis=0)
    seen = (strips > strips.max(initial=0) / 2) & sums.changes.any(axis=1)
    bands = 2 * np.count_nonzero(sums.changes[seen], axis=0) > np.count_nonzero(seen)
    obstacle = _obstacle(sums, seen, bands)
    if obstacle:
        return Matrices.identity(sums.detectors, len(runs), obstacle)

    is_resolved = resolved(runs)
    # No kernel reaches across a flagged band.
    runs = np.cumsum((np.diff(runs, prepend=0) != 0) | ~bands | ~np.roll(bands, 1))
    usable = np.flatnonzero(bands)
    taps = (min(window or TAPS, TAPS, len(usable)) - 1) | 1  # the odd number at or below
    parts = np.array_split(usable, -(-len(usable) // _MOST_BANDS))
    in_parts = [
        _solve(sums, seen, part, Stencils(runs[part], taps), is_resolved[part]) for part in parts
    ]
    found = _Found(*(np.concatenate(arrays, axis=-1) for arrays in zip(*in_parts, strict=True)))

    steps = np.diff(found.log - found.effect, axis=0)
    residual = float(np.median(np.mean(steps**2, axis=1)))
    checks = Checks(residual, dispersion=rms(found.scatter), split_half=2 * rms(found.scatter[-1]))
    is_clean = not (found.effect.any() or found.far_off.any())
    reason = residual_reason(checks.residual) or (_CLEAN if is_clean else None)
    if reason and not reason.is_clean:
        return Matrices.identity(sums.detectors, len(runs), reason, checks.residual)
    described = _described(found, seen, bands)
    if reason:
        unchanged = Matrices.identity(sums.detectors, len(runs), reason, checks.residual)
        return replace(unchanged, **described)
    matrices = _undoing(found, sums.detectors, seen, bands, Stencils(runs, taps))
    return replace(matrices, checks=checks, ceiling=sums.maxima.ceiling(), **described)


def _described(found: _Found, seen: np.ndarray, bands: np.ndarray) -> dict[str, Any]:
    """Lay the response and its errors out for all detectors and bands, with NaN where unknown."""
    response, sigma = np.full((2, len(Response._fields), len(seen), len(bands)), np.nan, np.float32)
    usable = np.ix_(np.arange(len(response)), seen, bands)
    response[usable] = found.shift, found.width, found.gain + found.far_off
    sigma[usable] = np.where(found.dead, np.nan, found.sigma[:, None])
    return {"response": np.where(np.isnan(sigma), np.nan, response), "response_sigma": sigma}


def _obstacle(sums: PushbroomSums, seen: np.ndarray, bands: np.ndarray) -> Reason | None:
    """Say why the ``seen`` detectors and the usable ``bands`` cannot be fitted, if they cannot."""
    lines, strips = int(sums.lines), np.count_nonzero(sums.weight[0].any(axis=1))
    has_values = np.isfinite(sums.highest).any()
    if has_values and not seen.any() and not 0 < lines < _FEWEST_LINES:
        return _UNIFORM
    needs: dict[str, tuple[Any, int]] = {
        "usable lines": (lines, _FEWEST_LINES),
        f"of the {STRIPS} strips along the track with data": (strips, STRIPS // 4),
        "usable bands": (np.count_nonzero(bands), _FEWEST_BANDS),
        "usable detectors": (np.count_nonzero(seen), FEWEST_SIDE_BY_SIDE),
    }
    for what, (count, fewest) in needs.items():
        if count < fewest:
            return Reason(Code.TOO_FEW, f"there are too few {what}: {count}; {fewest} would do")
    return None


def _solve(
    sums: PushbroomSums,
    seen: np.ndarray,
    bands: np.ndarray,
    stencils: Stencils,
    is_resolved: np.ndarray,
) -> _Found:
    """Fit the detectors of the mask ``seen``, in the bands with the indices ``bands``."""
    means = Means.of(sums, seen, bands)
    priors = Priors(np.exp(means.log.mean(axis=0)), stencils, is_resolved, means.unevenness)
    separation = Separation(means, priors, float(sums.lines))

    response = Response(*np.zeros((len(Response._fields), *means.log.shape)))
    rest, splits = means.log, separation.by_octave(means.log)
    is_plain = differ_significantly(splits)
    for shapes in _known_patterns(sums, seen, bands, separation, splits):
        # A pattern inflates the first covariances, so it is fitted again with its residual's.
        left = rest
        for _ in range(2):
            pattern, split = fit_patterns(separation, rest, splits, shapes)
            if split.evidence or left is not rest:
                left = rest - priors.effect(pattern)
                splits = separation.by_octave(left)
        response, rest = response.plus(pattern), left
        is_plain |= differ_significantly([*splits, split])
    response = response.plus(separation.response(rest, splits))

    response = Response(*(part * is_plain for part in response))
    scatter = [priors.effect(separation.response(order, splits)) for order in means.scene_samples]
    effect = priors.effect(response)
    sigma = np.array(separation.uncertainty(splits))
    sigma[:2, ~is_resolved] = np.nan
    return _Found(*response, sigma, effect, means.log, means.dead, means.far_off, np.array(scatter))


def _known_patterns(
    sums: PushbroomSums,
    seen: np.ndarray,
    bands: np.ndarray,
    separation: Separation,
    splits: list[Split],
) -> list[np.ndarray]:
    """List the shapes of a declared smile, and then those of the steps between cameras."""
    if sums.camera is None or np.isnan(sums.camera).any():
        borders = skipped_borders(sums.detectors, seen)
        borders = borders if len(borders) else find_borders(separation, splits)
    else:
        borders = np.flatnonzero(np.diff(sums.camera[seen])) + 1
    smiles = [] if sums.centres is None else [smile_shapes(sums.centres[seen][:, bands])]
    patterns = [*smiles, step_shapes(borders, separation.means.log.shape)]
    return [shapes for shapes in patterns if len(shapes)]


def _undoing(
    found: _Found, detectors: np.ndarray, seen: np.ndarray, bands: np.ndarray, stencils: Stencils
) -> Matrices:
    """Make the matrices of all ``detectors``: identities outside the masks of those fitted."""

    def whole(values: np.ndarray) -> np.ndarray:
        table = np.zeros((len(seen), len(bands)), values.dtype)
        table[np.ix_(seen, bands)] = values
        return table

    gain = whole((found.effect + found.far_off) * ~found.dead)
    response, plain_gain = Response(whole(found.shift), whole(found.width), gain), np.exp(-gain)
    if not (found.shift.any() or found.width.any()):
        return Matrices(detectors, plain_gain[..., None], np.arange(len(bands)), "gain", 1)

    spectrum = np.ones(len(bands))
    spectrum[bands] = np.exp(found.log.mean(axis=0))
    kernels = stencils.resampling(response, spectrum)
    bad = whole(found.dead | (found.far_off != 0))
    kernels = stencils.avoiding(bad, kernels, spectrum) * plain_gain[:, stencils.inputs]
    start, taps = stencils.start, stencils.taps
    return Matrices(detectors, kernels, start, "sliding", taps, plain_gain=plain_gain)
