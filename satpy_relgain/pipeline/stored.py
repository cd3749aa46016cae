"""Choose the stored coefficients or the state for a scene, and refuse those that do not fit."""

from typing import Any

import numpy as np
import xarray as xr

from satpy_relgain.coefficients.origin import Origin
from satpy_relgain.coefficients.select import NoCoefficientsError, Selected, select
from satpy_relgain.core.lazy import passes_errors
from satpy_relgain.errors import LOG, RelgainError, option, warn
from satpy_relgain.geometry.ids import as_ids, known_ids
from satpy_relgain.geometry.layouts import Layout, Move
from satpy_relgain.options import Options
from satpy_relgain.pipeline.state import State, check_state


def choose_stored(
    coefficients: Any, attrs: dict[Any, Any], kind: str, max_age_days: float
) -> Selected:
    """Pick the coefficients of one ``kind`` for the data that have these attributes.

    Args:
        coefficients: A ``Coefficients`` object, or a file, folder or pattern.
        attrs: The attributes of the image or cube.
        kind: ``GainEntry.kind`` or ``SrfEntry.kind``.
        max_age_days: The distance in days between fit and scene beyond which a warning is given.

    Returns:
        The chosen entry, with the name of its source.
    """
    scene = Origin.of_scene(attrs, Layout(), units="")
    return select(coefficients, scene, kind, max_age_days)


def choose_prior(options: Options, attrs: dict[Any, Any], kind: str) -> Selected | None:
    """Pick the stored coefficients that serve as the prior of a scene's fit.

    Args:
        options: The user's options.
        attrs: The attributes of the image or cube.
        kind: ``GainEntry.kind`` or ``SrfEntry.kind``.

    Returns:
        The chosen entry with its source, or None, after a warning, if there is none for the scene.
    """
    try:
        return choose_stored(options.coefficients, attrs, kind, options.max_age_days)
    except NoCoefficientsError as error:
        warn(f"The scene is fitted alone. {error}")
        return None


def open_state(options: Options, scene: Origin, *variant: str) -> State | None:
    """Read what the state of the options knows of a scene's channel, if they name a state.

    Args:
        options: The user's options.
        scene: The scene's metadata and detector layout.
        variant: Further words for the files' names, which keep incompatible fits of a channel
            apart.

    Returns:
        The channel's state, or None if no folder is named. Also None, after a warning, if the
        folder cannot be made and errors are set to pass.
    """
    if options.state is None:
        return None
    if options.method == "published":
        raise RelgainError(
            f"A state cannot learn by the published method. Use {option('method', 'neighbours')}, "
            f"or leave {option('state')} out."
        )
    try:
        check_state(options.state)
    except RelgainError as error:
        if not passes_errors():
            raise
        warn(f"{scene} is fitted alone. {error}")
        return None
    return State.open(options.state, scene, *variant)


def detectors_for(stored: Selected, detectors: Any, attrs: dict[Any, Any]) -> Any:
    """Take the layout of the fit, if neither the user nor the reader names one.

    Args:
        stored: The stored fit, with the name of its source.
        detectors: The ``detectors`` option, or None.
        attrs: The attributes of the image or cube.

    Returns:
        The value to use for ``detectors``. It stays None if the reader gives ``rows_per_scan``.
    """
    if detectors is None and not attrs.get("rows_per_scan"):
        return stored.entry.origin.layout.as_argument()
    return detectors


def check_stored(stored: Selected, scene: Origin, array: xr.DataArray, seen_by: Any) -> Move | None:
    """Refuse coefficients that cannot be registered with a scene.

    Args:
        stored: The stored fit, with the name of its source.
        scene: The scene's metadata and detector layout.
        array: The image (y, x) or cube (bands, y, x).
        seen_by: Its detector ids or swath numbers. Ids are checked only if they are a NumPy array.

    Returns:
        The move from the scene's detector numbers to the stored ones, if coordinates tell it.
    """
    fitted, reason = stored.entry.origin.layout, stored.entry.solution.reason
    if not fitted.accepts(scene.layout):
        raise stored.refuse(
            f"the fit had the layout '{fitted}', but this scene has '{scene.layout}'"
        )
    if reason:
        LOG.warning("There is no correction for %s in %s: %s.", scene, stored.source, reason)
    try:
        move = scene.layout.move_to(fitted)
    except RelgainError as error:
        raise RelgainError(f"Cannot use {stored.source} for {scene}. {error}") from None
    if isinstance(seen_by, np.ndarray) and not scene.layout.binned and not reason:
        _check_known(known_ids(as_ids(seen_by)), scene.layout, move, stored)
    if move is None and scene.layout.cut_inside_a_scan(array):
        raise stored.refuse(
            f"{array.sizes['y']} rows are not whole scans of {array.attrs['rows_per_scan']}, "
            "so the coefficients cannot be registered",
            "Correct before slicing, or pass the detector id of each row.",
        )
    return move


def _check_known(ids: np.ndarray, layout: Layout, move: Move | None, stored: Selected) -> None:
    """Refuse a scene of which the coefficients know too few detectors, and log any they lack."""
    fitted = stored.entry.origin.layout
    has_one_side = not layout.counted and len(ids) > 1 and ids.max() < fitted.size
    if fitted.sides > 1 and has_one_side:
        raise stored.refuse(
            "it has two mirror sides, and these ids have one",
            f"Pass side * {fitted.size} + row as ids.",
        )
    numbers = layout.renumber(ids, *move) if move else ids
    unknown = np.count_nonzero(~np.isin(numbers, stored.entry.solution.detectors))
    if unknown > len(ids) / 2:
        raise stored.refuse(f"{unknown} of the scene's {len(ids)} detectors were not in the fit")
    if unknown:
        LOG.warning("%d detectors are not in %s, and are left as they are.", unknown, stored.source)
