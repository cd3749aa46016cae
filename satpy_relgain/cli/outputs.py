"""The files that ``apply`` writes for a scene: their names, and the writer's settings."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from PIL.PngImagePlugin import PngInfo
from pyresample.geometry import AreaDefinition
from satpy import Scene
from satpy.writers.core.config import load_writer

from satpy_relgain.api.arrays import MARKS


class Output(NamedTuple):
    """One file: its name, its datasets, and the writer's settings for it."""

    name: str
    keys: list[Any]
    settings: dict[str, Any]


def list_outputs(
    scene: Scene, writer: str, reader: str, stem: str, area_name: str | None
) -> Iterator[Output]:
    """List the files to write: one for each grid in CF, and else one for each dataset.

    An area that was asked for is in their names.
    """
    mark = re.sub(r"\W", "_", area_name or "")
    for area, keys in scene.iter_by_area():
        keys = [key for key in keys if key in scene.wishlist]
        if not keys:
            continue
        attrs = scene[keys[0]].attrs
        if not attrs.get("start_time"):
            own = f"{stem}_{mark}" if mark else stem
            settings = _without_a_time(scene, keys, writer, own) | _tags(attrs, writer)
            yield Output(settings["filename"].format(), keys, settings)
        elif writer == "cf":
            name = _cf_name(attrs, "_".join(sorted(scene.sensor_names)) or reader, mark)
            settings = {
                "filename": name,
                "include_lonlats": not isinstance(area, AreaDefinition),
                "encoding": {key["name"]: {"zlib": True, "complevel": 1} for key in keys},
            }
            yield Output(name, keys, settings)
        else:
            named = load_writer(writer)[0]
            for key in keys:
                attrs = scene[key].attrs
                name, settings = named.get_filename(**attrs), _tags(attrs, writer)
                if mark:
                    name = Path(name).with_stem(f"{Path(name).stem}_{mark}").name
                    settings["filename"] = name.replace("{", "{{").replace("}", "}}")
                yield Output(name, [key], settings)


def _cf_name(attrs: dict[str, Any], sensor: str, area: str) -> str:
    """Name a file so that the ``satpy_cf_nc`` reader opens it."""
    platform = attrs.get("platform_name") or "satellite"
    source = re.sub(r"[^\w-]", "_", f"{platform}-{sensor}")
    grid = f"{attrs['resolution']:.0f}m" if attrs.get("resolution") else "native"
    start, end = attrs["start_time"], attrs["end_time"]
    return f"{source}-{area or grid}-{start:%Y%m%d%H%M%S}-{end:%Y%m%d%H%M%S}.nc"


def _tags(attrs: dict[str, Any], writer: str) -> dict[str, Any]:
    """Have a picture or GeoTIFF say what was done to it."""
    tags = {name: attrs[name] for name in MARKS if name in attrs}
    if writer != "simple_image":
        return {"tags": tags} if tags and writer == "geotiff" else {}
    text = PngInfo()
    for name, value in tags.items():
        text.add_text(name, value)
    return {"pnginfo": text}


def _without_a_time(scene: Scene, keys: list[Any], writer: str, stem: str) -> dict[str, Any]:
    """Name the output of a plain picture after its file, and keep its values as they are."""
    for key in keys:
        scene[key].attrs = {
            name: value for name, value in scene[key].attrs.items() if value is not None
        }
    name = stem.replace("{", "{{").replace("}", "}}")
    if writer == "cf":
        return {"filename": f"{name}.nc", "include_lonlats": False}
    return {"filename": f"{name}.{'png' if writer == 'simple_image' else 'tif'}", "enhance": False}
