"""Recognise which dimension of a cube holds its bands, its lines and its columns."""

import re
from collections.abc import Hashable

import xarray as xr

from satpy_relgain.core.radiometry import NANOMETRES, unit_name
from satpy_relgain.errors import RelgainError, warn

_SPECTRAL_UNITS = {*NANOMETRES, "cm-1", "cm^-1", "1/cm"} - {"m"}
# A name stands for a dimension if one of its words does. Where two do, the first one counts, as
# in pixels_per_line.
_WORDS = {
    "bands": "band wavelength wl wvl lambda wavenumber spectral channel",
    "y": "y line scanline scan row frame downtrack alongtrack along",
    "x": "x column col sample pixel crosstrack acrosstrack across cross xtrack",
}
_ROLES = {word: role for role, words in _WORDS.items() for word in words.split()}
_CURE = "Name them with rename(): 'bands' for the spectrum, 'y' along the track, and 'x' across it."


def _by_name(name: Hashable) -> str | None:
    words = re.findall("[a-z]+", str(name).lower())
    return next(filter(None, (_ROLES.get(word.removesuffix("s")) for word in words)), None)


def _role(cube: xr.DataArray, dim: Hashable) -> str | None:
    for name, coordinate in cube.coords.items():
        is_spectral = unit_name(coordinate.attrs.get("units")) in _SPECTRAL_UNITS
        is_spectral |= str(name).lower().startswith("wavelength")
        if coordinate.dims == (dim,) and is_spectral and dim not in ("y", "x"):
            return "bands"
    return _by_name(dim)


def cube_dimensions(cube: object) -> dict[Hashable, str]:
    """Tell a cube's dimensions by their coordinates and their usual names.

    Args:
        cube: Spectra with two or three dimensions, in any order, and any more of length one.

    Returns:
        The dimensions that stand for "bands", "y" and, unless it is a table, "x", in that order.

    Examples:
        >>> cube = xr.DataArray([[[[1, 2]]]], dims=("time", "scanline", "ground_pixel", "wl"))
        >>> cube_dimensions(cube)
        {'wl': 'bands', 'scanline': 'y', 'ground_pixel': 'x'}
    """
    if not isinstance(cube, xr.DataArray):
        raise RelgainError(f"Expected a DataArray (bands, y, x), not {type(cube).__name__}.")
    roles = {dim: _role(cube, dim) for dim in cube.dims}
    for dim in sorted(roles, key=lambda dim: roles[dim] is not None):
        if len(roles) > 3 and cube.sizes[dim] == 1:
            del roles[dim]
    if len(roles) not in (2, 3) or (len(roles) == 2 and set(roles.values()) == {"y", "x"}):
        cure = "Select one time or view." if len(roles) > 3 else "For a single image, use destripe."
        raise RelgainError(f"Expected a DataArray (bands, y, x), not {dict(cube.sizes)}. {cure}")
    wanted = ["bands", "y", "x"][: len(roles)]
    if len(roles) == 2:  # whatever is not a table's bands is its samples
        roles = {dim: "y" if role == "x" else role for dim, role in roles.items()}

    named = list(roles.values())
    known = {role: dim for dim, role in roles.items() if role and named.count(role) == 1}
    known |= {dim: dim for dim in roles if dim in wanted}  # type: ignore[misc]
    open_roles = [role for role in wanted if role not in known]
    open_dims = [dim for dim in roles if dim not in known.values()]
    if len(open_roles) > 1:
        _check_order(cube, open_dims, open_roles)
    known |= dict(zip(open_roles, open_dims, strict=True))
    return {known[role]: role for role in wanted}


def _check_order(cube: xr.DataArray, dims: list[Hashable], roles: list[str]) -> None:
    """Refuse to guess the bands. Other axes, and unnamed ones, come in the documented order."""
    is_unnamed = all(re.fullmatch(r"dim_\d", str(dim)) for dim in dims)
    if "bands" in roles and not is_unnamed:
        raise RelgainError(f"It is unclear which of {dict(cube.sizes)} is which. {_CURE}")
    warn(f"The dimensions {tuple(dims)} are taken to be {tuple(roles)}, in that order. {_CURE}")
