"""Load what the command writes or shows, and put it on an area."""

from difflib import get_close_matches
from pathlib import Path
from typing import Any

import yaml
from pyresample.area_config import AreaNotFound, parse_area_file
from satpy import Scene
from satpy.area import get_area_file

from satpy_relgain.cli.job import Job
from satpy_relgain.errors import LOG, RelgainError, suggest
from satpy_relgain.plugin.source import Source, is_channel
from satpy_relgain.sensors import sensor_of

_REACH = 4  # pixels at nadir; toward a limb or a swath's edge they lie that far apart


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
    nearest = [by_lower[key] for key in get_close_matches(name.lower(), by_lower, cutoff=0)]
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
            f"The scene does not touch the area {name!r} with any usable pixel, so nothing is "
            "written. Choose another --area."
        )


def load_scene(
    reader: str,
    files: list[str],
    options: dict[str, Any],
    channels: list[Any],
    composites: list[str],
    *,
    upright: bool = True,
    area: Any = None,
) -> Scene:
    """Load channels and composites through the ``relgain`` reader.

    They are put on the ``area``, if there is one. Otherwise north is up if they are ``upright``.
    """
    scene = _opened(reader, files, options, composites)
    if area is not None:
        coarsest_first = sorted(channels, key=lambda key: -(key.get("resolution") or 0))
        finest = {key["name"]: key for key in coarsest_first}
        scene.load([*finest.values(), *composites], generate=False)
        scene = resampled(scene, area)
    else:
        turn = upright and sensor_of({"sensor": scene.sensor_names}).south_up
        scene.load([*channels, *composites], **({"upper_right_corner": "NE"} if turn else {}))
        if scene.missing_datasets:
            scene = scene.resample(resampler="native")
    if scene.missing_datasets:
        missing = sorted(key["name"] for key in scene.missing_datasets)
        raise RelgainError(f"Satpy could not make {missing}. Add --verbose.")
    return scene


def _opened(reader: str, files: list[str], options: dict[str, Any], composites: list[str]) -> Scene:
    scene = Scene(reader="relgain", filenames=files, reader_kwargs={"source": reader, **options})
    available = scene.available_composite_names() if composites else []
    for name in sorted(set(composites) - set(available)):
        is_known = name in scene.all_composite_names()
        cure = "Add the files of all its channels." if is_known else suggest(name, available)
        raise RelgainError(f"These files give no composite {name!r}. {cure}")
    return scene


def channels_for(job: Job, files: list[str], composites: list[str]) -> dict[str, Any]:
    """Give the option that corrects all channels of some composites, beside those that are named.

    Stored coefficients may lack some, and a sensor's default leaves some out. That draws a warning.
    """
    if not composites:
        return {}
    scene = _opened(job.reader, files, {"channels": (), "coefficients": None}, composites)
    scene.load(composites, generate=False, unload=False)
    source = Source(job.reader, job.options, {})
    needed = [key for key in scene.keys() if is_channel(key.to_dict())]  # noqa: SIM118
    left_out = sorted({key["name"] for key in needed if not source.chooses(key)})
    if left_out and job.options.channels and job.options.coefficients is None:
        return {"channels": (*job.options.channels, *left_out)}
    if left_out:
        LOG.warning(
            "%s, in %s, stay uncorrected. To correct them, name them with --channel.",
            ", ".join(left_out),
            " and ".join(composites),
        )
    return {}
