"""Put a corrected scene on one of Satpy's areas, or on one of the user's own."""

from difflib import get_close_matches
from pathlib import Path
from typing import Any

import yaml
from pyresample.area_config import AreaNotFound, parse_area_file
from satpy import Scene
from satpy.area import get_area_file

from satpy_relgain.errors import RelgainError

_REACH = 4  # pixels at nadir; toward a limb or a swath's edge they lie that far apart
_NAMED = 5  # areas


def find_area(name: str | None, own_file: str | None) -> Any:
    """Look an area up, in the user's file before Satpy's. Without a name there is none."""
    if name is None:
        if own_file:
            raise RelgainError("Name one of the areas in --area-file with --area.")
        return None
    files = [*get_area_file()]
    if own_file:
        files.append(str(Path(own_file).expanduser()))
        if not Path(files[-1]).is_file():
            raise RelgainError(f"There is no file {own_file}. Check --area-file.")
    try:
        known = {
            str(key) for file in files for key in yaml.safe_load(Path(file).read_bytes()) or ()
        }
        if name in known:
            return parse_area_file(files, name)[0]
    except (yaml.YAMLError, AreaNotFound, KeyError, TypeError, ValueError, RuntimeError) as error:
        cause = " ".join(str(error).split())
        raise RelgainError(
            f"Cannot read the area {name!r} ({cause}). Mend the areas file, in Pyresample's format."
        ) from error
    by_lower = {key.lower(): key for key in sorted(known)}
    nearest = [by_lower[key] for key in get_close_matches(name.lower(), by_lower, _NAMED, 0)]
    raise RelgainError(f"Satpy knows no area {name!r}. The nearest names: {', '.join(nearest)}.")


def resampled(scene: Scene, area: Any) -> Scene:
    """Give each pixel of the area its nearest one, and then make the composites."""
    if any("area" not in data.attrs for data in scene.values()):
        raise RelgainError("These files have no geolocation. Add its files, or leave out --area.")
    coarsest = max((data.attrs.get("resolution") or 0 for data in scene.values()), default=0)
    reach = {"radius_of_influence": _REACH * coarsest} if coarsest else {}
    return scene.resample(area, resampler="nearest", **reach)


def check_touched(scene: Scene, keys: list[Any], name: str) -> None:
    """Compute the datasets once, and refuse them if they are all empty."""
    held = scene.copy(keys).persist()
    for key in keys:
        scene[key] = held[key]
    if keys and not any(scene[key].notnull().any() for key in keys):
        raise RelgainError(
            f"The scene does not touch the area {name!r}, so nothing is written. Choose "
            "another --area."
        )
