"""Entries that solve themselves when they are needed, and add up with those of other fits."""

from dataclasses import replace
from typing import Any

from satpy_relgain.coefficients.entry import Entry
from satpy_relgain.coefficients.kinds import GainEntry, SrfEntry
from satpy_relgain.coefficients.origin import Origin
from satpy_relgain.errors import LOG, RelgainError, option
from satpy_relgain.gain.gains import Gains
from satpy_relgain.gain.published import solve_published
from satpy_relgain.gain.register import move_by_stripes, register_sums, swath_width
from satpy_relgain.gain.solve import solve_neighbours
from satpy_relgain.gain.sums import GainSums
from satpy_relgain.geometry.layouts import NO_MOVE
from satpy_relgain.pushbroom.solve import solve_pushbroom
from satpy_relgain.pushbroom.sums import PushbroomSums
from satpy_relgain.srf import collocated
from satpy_relgain.srf.matrices import Bands, Matrices
from satpy_relgain.srf.reference import solve_reference
from satpy_relgain.srf.solve import solve_spectrometers
from satpy_relgain.srf.sums import FewSpectra, Grams, SpectralSums

_WIDER = 1.22  # times the narrower swaths, which is more than their taper explains


def gain_entry(origin: Origin, method: str, sums: GainSums, offset: bool | None) -> GainEntry:
    """Make an entry that is solved when its gains are first needed.

    Args:
        origin: The metadata and detector layout of the fitted data.
        method: "neighbours" or "published".
        sums: The statistics accumulated from the images.
        offset: Whether to fit an offset per detector too; None fits offsets if they are
            significant.

    Returns:
        The entry of one channel, not yet solved.
    """
    return GainEntry(origin, method, _solve_gains, sums, offset)


def srf_entry(
    origin: Origin,
    method: str,
    sums: SpectralSums | PushbroomSums | Grams | FewSpectra,
    bands: Bands,
    window: int | None,
    target: Bands | None = None,
) -> SrfEntry:
    """Make an entry that is solved when its matrices are first needed.

    Args:
        origin: The metadata and detector layout of the fitted data.
        method: "neighbours" or "published".
        sums: The statistics accumulated from the cubes. Their type selects the solver.
        bands: The cubes' bands.
        window: The most bands that a kernel may span, or None. It is capped at the number of bands.
        target: The bands of the reference instrument, if the fit is against one.

    Returns:
        The entry, not yet solved.
    """
    window = window and min(window, len(bands))
    return SrfEntry(origin, method, _solve_matrices, sums, bands, window, target)


def with_sums(entry: Any, sums: Any, **changes: Any) -> Any:
    """Give an entry other sums, and with them another solution.

    Args:
        entry: An entry of gains or of matrices.
        sums: The sums that replace its own.
        changes: New values for its other fields.

    Returns:
        A copy that is solved again when its solution is first needed.
    """
    solver = _solve_gains if isinstance(entry, GainEntry) else _solve_matrices
    return replace(entry, sums=sums, result=solver, **changes)


def _solve_gains(entry: GainEntry) -> Gains:
    if entry.method == "published":
        return solve_published(entry.sums)
    smooth = entry.origin.layout.binned
    return solve_neighbours(entry.sums, smooth=smooth, offset=entry.offset is not False)


def _solve_matrices(entry: SrfEntry) -> Matrices:
    runs = entry.bands.runs
    if isinstance(entry.sums, PushbroomSums):
        return solve_pushbroom(entry.sums, runs, entry.window)
    if isinstance(entry.sums, SpectralSums):
        return solve_spectrometers(entry.sums, runs)
    if entry.target is None:
        assert isinstance(entry.sums, Grams)
        return collocated.solve_published(entry.sums, runs, entry.window)
    return solve_reference(
        entry.sums,
        runs,
        same_bands=len(entry.target) == len(entry.bands),
        window=entry.window,
        published=entry.method == "published",
    )


def registered(entry: Any, first: Any) -> Any:
    """Number an entry's detectors as ``first`` has them: by coordinates, or else by the stripes.

    Args:
        entry: The fit to renumber, of gains or of matrices.
        first: The fit of the same channel whose numbering is kept.

    Returns:
        An entry with renumbered sums, or ``entry`` itself if nothing has to move.
    """
    layout, sums = first.origin.layout, entry.sums
    has_gains = isinstance(first, GainEntry) and len(first.sums.pairs)
    if has_gains and layout.binned and len(sums.pairs):
        _check_widths(first.origin, first.sums, sums)
        sums = register_sums(sums, entry.solution, first.solution)

    move = entry.origin.layout.move_to(layout)
    if move is None and has_gains and layout.periodic:
        move = move_by_stripes(sums, first.solution, layout)
    if move not in (None, NO_MOVE):
        sums = sums.renumbered(layout.renumber(sums.detectors, *move))
    return entry if sums is entry.sums else with_sums(entry, sums)


def merged(first: Any, second: Any) -> Entry:
    """Add two fits of one channel, with the detectors numbered as the first has them.

    Args:
        first: An entry of gains or of matrices.
        second: An entry of the same kind and method.

    Returns:
        An entry with the sums of both, not yet solved.
    """
    _check_same(first, second, "kind", "method")
    if isinstance(first, GainEntry):
        return _merged_gains(first, second)
    return _merged_matrices(first, second)


def _check_same(first: Entry, second: Entry, *settings: str) -> None:
    for setting in settings:
        mine, theirs = getattr(first, setting), getattr(second, setting)
        if mine != theirs:
            raise RelgainError(
                f"Cannot merge fits of {first.origin} with {option(setting, mine)} and "
                f"{option(setting, theirs)}. Use the same options for both."
            )


def _with_sides_of(entry: GainEntry, other: GainEntry) -> GainEntry:
    """Pool the mirror sides of a fit, if the ``other`` has the same rows on one side."""
    layout = entry.origin.layout
    pooled = replace(layout, sides=1)
    if layout == pooled or other.origin.layout != pooled:
        return entry
    LOG.warning(
        "Only one fit of %s tells the mirror sides apart, so the merged fit does not. Fit all "
        "scenes with %s to keep them.",
        entry.origin,
        option("mirror_sides", 2),
    )
    sums = entry.sums.renumbered(entry.sums.detectors % layout.size)
    return with_sums(entry, sums, origin=replace(entry.origin, layout=pooled))


def _merged_gains(first: GainEntry, second: GainEntry) -> GainEntry:
    if first.offset or second.offset:
        _check_same(first, second, "offset")
    first, second = _with_sides_of(first, second), _with_sides_of(second, first)
    origin = first.origin.merge(second.origin)
    same_units = first.origin.units == second.origin.units
    if (first.offset or first.method == "published") and not same_units:
        raise RelgainError(
            f"Cannot merge fits of {origin} in {first.origin.units!r} and in "
            f"{second.origin.units!r}. Load every scene with the same calibration."
        )
    sums = registered(second, first).sums

    # Offsets can be chosen from the sums only while all scenes allow it, and have the same units.
    offset = first.offset if same_units and first.offset == second.offset else False
    return with_sums(first, first.sums + sums, origin=origin, offset=offset)


def _check_widths(origin: Origin, *fits: GainSums) -> None:
    narrow, wide = sorted(map(swath_width, fits))
    if wide > _WIDER * narrow:
        raise RelgainError(
            f"Cannot merge fits of {origin} whose swaths are {narrow:.0f} and {wide:.0f} rows "
            "wide. Fit each resolution apart, and give the images a 'resolution' attribute."
        )


def _merged_matrices(first: SrfEntry, second: SrfEntry) -> SrfEntry:
    _check_same(first, second, "window")
    origin = first.origin.merge(second.origin)
    mismatch = first.bands.mismatch(second.bands)
    if not mismatch and first.target and second.target:
        mismatch = first.target.mismatch(second.target)
    if mismatch or first.origin.units != second.origin.units:
        cause = mismatch or "their units differ"
        raise RelgainError(f"Cannot merge fits of {origin}: {cause}. Fit like data together.")
    if isinstance(first.sums, PushbroomSums) != isinstance(second.sums, PushbroomSums):
        raise RelgainError(
            f"Cannot merge fits of {origin}: one has the sums of pairs, as files of format 1 and 2 "
            "do, and the other those of a pushbroom. Both still apply. Fit the older scenes again, "
            "or start a new file."
        )
    return with_sums(first, first.sums + registered(second, first).sums, origin=origin)
