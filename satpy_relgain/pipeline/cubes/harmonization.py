"""A cube's lazy correction: matrices that are fitted or stored, registered with its pixels."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from satpy_relgain.coefficients.kinds import SrfEntry
from satpy_relgain.coefficients.origin import Origin
from satpy_relgain.coefficients.select import Selected
from satpy_relgain.core.checks import residual_reason
from satpy_relgain.core.lazy import Failure, announced, gather, map_image, read_after, watched
from satpy_relgain.core.numerics import blanked, rms
from satpy_relgain.core.radiometry import Radiometry
from satpy_relgain.errors import LOG, HeldBackWarning, RelgainError, warn
from satpy_relgain.geometry.ids import as_ids, crop, find
from satpy_relgain.geometry.layouts import NO_MOVE, Move, Reference
from satpy_relgain.options import Options
from satpy_relgain.pipeline import record
from satpy_relgain.pipeline.cubes.cube import Cube, as_cube, measure_cube
from satpy_relgain.pipeline.entries import srf_entry
from satpy_relgain.pipeline.state import SceneFit, State, named
from satpy_relgain.pipeline.stored import (
    check_stored,
    choose_prior,
    choose_stored,
    detectors_for,
    open_state,
)
from satpy_relgain.pipeline.update import first_agreeing, likeliest_move
from satpy_relgain.pushbroom.sums import PushbroomSums
from satpy_relgain.srf.matrices import Bands, Matrices, mix
from satpy_relgain.srf.register import pushbroom_places, registered_places
from satpy_relgain.srf.saturation import Maxima

_SAMPLED_PIXELS = 16  # of each line
_MOST_HELD = 2**25  # bytes of a cube that may wait in memory for its matrices


class _Registered(NamedTuple):
    """Matrices, and the place of each row or column among them; None if pixels bring their ids."""

    matrices: Matrices
    places: np.ndarray | None

    def at(self, rows: np.ndarray, columns: np.ndarray, ids: np.ndarray) -> np.ndarray:
        if self.places is None:
            return find(self.matrices.detectors, as_ids(ids))
        return crop(self.places, rows, columns)


@dataclass(frozen=True)
class Harmonization:
    """A cube's lazy correction, before it is applied.

    Attributes:
        cube: The cube.
        correction: The lazy matrices as they lie on it, or None for no change.
        detail: Where the matrices come from.
        stored: The matrices, if they are known already.
        target: The bands that come out, if they are not the cube's.
    """

    cube: Cube
    correction: da.Array
    detail: str
    stored: Matrices | None = None
    target: Bands | None = None

    def correct_cube(self) -> da.Array:
        """Correct all bands.

        Returns:
            The lazy corrected values (bands, y, x), in the bands of ``target`` if there is one.
        """
        correct = partial(_correct_block, radiometry=self.cube.radiometry, bad=self.cube.bad_bands)
        bands = len(self.target or self.cube.bands)
        return self._mapped(correct, self._streamed(self.cube.data), self.correction, bands)

    def correct_band(self, band: int, inputs: slice, arrays: list[da.Array]) -> da.Array:
        """Correct one band from the arrays of the bands ``inputs``, and from no others.

        Args:
            band: The index of the band in the cube.
            inputs: The range of bands that its kernel needs, which includes ``band``.
            arrays: The values (y, x) of each of those bands, in order.

        Returns:
            The lazy corrected band (y, x).
        """
        one = _OneBand(band, inputs)
        correct = partial(_correct_block, radiometry=self.cube.radiometry, one=one)
        stacked = da.stack(list(map(self._streamed, arrays)))
        correction = announced(str(self.cube.origin), self.correction)
        return self._mapped(correct, stacked, correction, bands=1)[0]

    def _streamed(self, data: da.Array) -> da.Array:
        """Read a large cube again once the matrices are known, instead of holding it till then."""
        return read_after(data, self.correction) if self.cube.data.nbytes > _MOST_HELD else data

    def _mapped(self, correct: Any, data: da.Array, correction: da.Array, bands: int) -> da.Array:
        name, maps = str(self.cube.origin), (self.cube.id_map,)
        return map_image(correct, data.rechunk({0: -1}), correction, name, maps=maps, bands=bands)


def plan_harmonization(array: xr.DataArray, options: Options) -> Harmonization:
    """Check a cube against the options, and prepare its correction.

    Args:
        array: The spectra, in any form that ``as_cube`` takes.
        options: The user's options, which may name stored matrices or a state folder.

    Returns:
        The lazy correction. Without stored matrices or a state, it is fitted on this cube alone.
    """
    detectors, method, window = options.detectors, options.method, options.window
    if options.state is not None:
        return _with_state(array, options)
    if options.coefficients is not None:
        attrs = as_cube(array).attrs
        stored = choose_stored(options.coefficients, attrs, SrfEntry.kind, options.max_age_days)
        return _with_stored(array, detectors, stored)
    cube = Cube.of(array, detectors)
    solve = partial(_fitted, cube.origin, method, cube.bands, window)
    matrices = gather(solve, measure_cube(cube, method, window))
    correction = gather(partial(_laid_over, cube.origin, None), matrices, *_line_ids(cube))
    return Harmonization(cube, correction, f"{method}, fitted on the scene")


def _with_state(array: xr.DataArray, options: Options) -> Harmonization:
    """Fit a cube with a state's matrices as the prior; or stored ones, until it has any."""
    stored, detectors = None, options.detectors
    if options.coefficients is not None:
        stored = choose_prior(options, as_cube(array).attrs, SrfEntry.kind)
        detectors = detectors_for(stored, detectors, array.attrs) if stored else detectors
    cube = Cube.of(array, detectors)
    bands = f"{len(cube.bands)}bands" + (f"-window{options.window}" if options.window else "")
    state = open_state(options, cube.origin, bands, cube.origin.units)
    if state is None:
        return plan_harmonization(array, replace(options, state=None))
    priors = state.priors or ((stored,) if stored else ())

    def build() -> da.Array:
        learn = partial(_learnt, cube.origin, cube.bands, options.window, state, priors)
        return gather(learn, measure_cube(cube, "neighbours", options.window), *_line_ids(cube))

    correction = watched(build, partial(record.note_failure, state.folder, cube.origin))
    detail = priors[0].detail if priors else "neighbours, fitted on the scene"
    return Harmonization(cube, correction, detail)


def _learnt(
    origin: Origin,
    bands: Bands,
    window: int | None,
    state: State,
    priors: tuple[Selected, ...],
    sums: Any,
    ids: np.ndarray | None = None,
) -> _Registered | None:
    """Update the first prior that a cube agrees with, and add the cube to the state."""
    own = srf_entry(named(origin, sums), "neighbours", sums, bands, window)
    place, scene, update = first_agreeing([prior.entry for prior in priors], own)
    scene_fit, matrices, move, held_back = SceneFit(own), own.solution, None, []
    if update:
        scene_fit, matrices = SceneFit(scene, priors[place], update), update.posterior.solution
        move = likeliest_move(own, priors[place].entry)
    elif priors:
        held_back = [f"The matrices in {priors[0].source} would add stripes to {origin}"]
        warn(f"{held_back[0]}, and are held back. The scene is fitted alone.", HeldBackWarning)
    _log_fit(origin, matrices, f"from {priors[place].source}" if update else "fitted on the scene")

    state.add(scene_fit)
    size = 0.0 if matrices.reason else 100 * rms(matrices.effect(sums.mean_spectrum))
    findings = {"units": "%", "removed": size, "kinds": {"spectral response": size} if size else {}}
    record.append(
        state.folder, origin, held_back=held_back, **findings, **record.fit_findings(scene_fit)
    )
    return _laid_over(origin, move, matrices, ids)


def _line_ids(cube: Cube) -> list[da.Array]:
    """List the lazy ids if they are for whole rows or columns, and so small."""
    return [cube.ids] if cube.id_map is None else []


def _fitted(origin: Origin, method: str, bands: Bands, window: int | None, sums: Any) -> Matrices:
    matrices = srf_entry(origin, method, sums, bands, window).solution
    _log_fit(origin, matrices, f"{method}, fitted on the scene")
    return matrices


def _log_fit(origin: Origin, matrices: Matrices, source: str) -> None:
    """Say what a fit changes, or what stands against it."""
    doubt = residual_reason(matrices.checks.residual)
    if matrices.reason:
        log = LOG.info if matrices.reason.is_clean else LOG.warning
        log("%s is left as it is: %s.", origin, matrices.reason)
    elif doubt:
        warn(f"The matrices of {origin} cannot be trusted: {doubt}.")
    else:
        _log_change(origin, matrices, source)


def _laid_over(
    origin: Origin, move: Move | None, matrices: Matrices, ids: np.ndarray | None = None
) -> _Registered | None:
    if matrices.reason:
        return None
    if ids is None:
        return _Registered(matrices, None)
    numbers = origin.layout.renumber(as_ids(ids), *move) if move else as_ids(ids)
    return _Registered(matrices, find(matrices.detectors, numbers))


def _with_stored(array: xr.DataArray, detectors: Any, stored: Selected) -> Harmonization:
    entry, matrices = stored.entry, stored.entry.solution
    single = isinstance(entry.origin.layout, Reference)
    cube = Cube.of(array, detectors_for(stored, detectors, array.attrs), single=single)
    _check_spectra(cube, stored)
    move = check_stored(stored, cube.origin, cube.array, cube.seen_by)
    if cube.origin.layout.counted and not matrices.reason and cube.array.size:
        correction = _confirmed(cube, stored, move)
    else:
        correction = gather(partial(_as_stored, cube.origin, stored, move), *_line_ids(cube))
    changes_bands = entry.target and entry.target.mismatch(cube.bands) and not matrices.reason
    target = entry.target if changes_bands else None
    return Harmonization(cube, correction, stored.detail, matrices, target)


def _check_spectra(cube: Cube, stored: Selected) -> None:
    """Refuse matrices for other bands or units."""
    mismatch = stored.entry.bands.mismatch(cube.bands)
    if mismatch:
        raise stored.refuse(
            str(mismatch), "Select the bands of the fit, in its order, or fit again."
        )
    fitted, given = stored.entry.origin.units, cube.origin.units
    if fitted and given and fitted != given:
        raise stored.refuse(
            f"it was fitted in {fitted!r}, and the data are in {given!r}",
            "Load the calibration that was fitted.",
        )


def _as_stored(
    origin: Origin, stored: Selected, move: Move | None, ids: np.ndarray | None = None
) -> _Registered | None:
    matrices = stored.entry.solution
    if not matrices.reason:
        _log_change(origin, matrices, f"from {stored.source}")
    return _laid_over(origin, move, matrices, ids)


def _confirmed(cube: Cube, stored: Selected, move: Move | None) -> da.Array:
    """Register matrices with counted rows or columns, as a sample of the cube confirms."""
    layout = cube.origin.layout
    lines = cube.data if layout.periodic else cube.data.swapaxes(1, 2)
    sample = lines[:, :, :: max(lines.shape[2] // _SAMPLED_PIXELS, 1)]
    moves = dict.fromkeys([move or NO_MOVE, *layout.other_moves(anchored=move is not None)])
    confirm = partial(_registered, cube.origin, cube.radiometry, stored, list(moves))
    return gather(confirm, cube.ids, sample)


def _registered(
    origin: Origin,
    radiometry: Radiometry,
    stored: Selected,
    moves: list[Move],
    ids: np.ndarray,
    sample: np.ndarray,
) -> _Registered:
    matrices, lines = stored.entry.solution, as_ids(ids).ravel()
    register = (
        pushbroom_places if isinstance(stored.entry.sums, PushbroomSums) else registered_places
    )
    places = register(radiometry.linear(sample), lines, matrices, origin.layout, moves)
    moved = places != find(matrices.detectors, origin.layout.renumber(lines, *moves[0]))
    held = moved & (places == len(matrices.detectors))
    if held.any():
        harm = f"The matrices in {stored.source} would add stripes to {held.mean():.0%} of {origin}"
        warn(f"{harm}, and are held back there.", HeldBackWarning)
    elif moved.any():
        LOG.info(
            "The stripes of %s show that its spectrometers lie otherwise than in %s.",
            origin,
            stored.source,
        )
    _log_change(origin, matrices, f"from {stored.source}")
    return _Registered(matrices, places.reshape(ids.shape))


def warn_of_damage(origin: Origin, matrices: Matrices) -> None:
    """Warn if the matrices distort the spectra that they were fitted on.

    Args:
        origin: The cube's metadata, which name it in the warning.
        matrices: The solution, with its checks.
    """
    if matrices.checks.damage > 0:
        warn(
            f"The matrices of {origin} fail their checks: they damage the spectra that they were "
            f"fitted on by {matrices.checks.damage:.1%} rms. Use method 'neighbours', or a window."
        )


def _log_change(origin: Origin, matrices: Matrices, source: str) -> None:
    """Say in the log how far the matrices are from changing nothing."""
    warn_of_damage(origin, matrices)
    change = matrices.kernels - (matrices.distance == 0)
    size = 100 * np.sqrt(np.mean(np.sum(change**2, axis=2)))
    LOG.info("Corrected the spectral response of %s by %.2g %% rms (%s).", origin, size, source)


class _OneBand(NamedTuple):
    """A ``band`` that is corrected by itself, from a block of the bands ``inputs``."""

    band: int
    inputs: slice


def _correct_block(
    values: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    laid: _Registered | Failure | None,
    ids: Any,
    *,
    radiometry: Radiometry,
    one: _OneBand | None = None,
    bad: np.ndarray | None = None,
) -> np.ndarray:
    if isinstance(laid, Failure) and one is None:  # no cube with other bands can stand in
        raise RelgainError(laid.error)
    own = slice(None)
    if one is not None:
        own = slice(one.band - one.inputs.start, one.band - one.inputs.start + 1)
    if not isinstance(laid, _Registered) or not values.size:
        return values[own]

    matrices = laid.matrices
    kernels, start, plain_gain = matrices.kernels, matrices.start, matrices.plain_gain
    if one is not None:
        kernels, start = matrices.rows(*one)[:, None], np.zeros(1, int)
        plain_gain = None if plain_gain is None else plain_gain[:, one.band, None]
    linear = radiometry.linear(values)
    place = laid.at(rows, columns, ids)
    if len(start) != len(values[own]):
        return mix(linear, place, kernels, start, None).astype(values.dtype)

    ceiling = Maxima.of(linear).ceiling()
    if matrices.ceiling is not None:
        known = matrices.ceiling[one.inputs if one else slice(None)]
        ceiling = np.where(np.isnan(known), ceiling, known)
    saturated = linear == ceiling.astype(linear.dtype)[:, None, None]
    if bad is not None:  # bands which, like saturated values, stay and enter no other
        saturated |= bad[:, None, None]
    if not saturated.any():
        result = mix(linear, place, kernels, start, linear[own], plain_gain)
        return radiometry.restore(result, values[own])
    result = mix(blanked(linear, saturated), place, kernels, start, linear[own], plain_gain)
    np.copyto(result, linear[own], where=saturated[own])
    return radiometry.restore(result, values[own])
