"""Load what the command writes or shows."""

from typing import Any

from satpy import Scene

from satpy_relgain.errors import RelgainError, suggest
from satpy_relgain.sensors import sensor_of


def load_scene(
    reader: str,
    files: list[str],
    options: dict[str, Any],
    channels: list[Any],
    composites: list[str],
    *,
    upright: bool,
) -> Scene:
    """Load channels and composites through the ``relgain`` reader.

    With ``upright``, north is up.
    """
    scene = Scene(reader="relgain", filenames=files, reader_kwargs={"source": reader, **options})
    available = scene.available_composite_names() if composites else []
    for name in set(composites) - set(available):
        raise RelgainError(f"These files give no composite {name!r}. {suggest(name, available)}")
    turn = upright and sensor_of({"sensor": scene.sensor_names}).south_up
    scene.load([*channels, *composites], **({"upper_right_corner": "NE"} if turn else {}))
    if scene.missing_datasets:
        scene = scene.resample(resampler="native")
    if scene.missing_datasets:
        missing = sorted(key["name"] for key in scene.missing_datasets)
        raise RelgainError(f"Satpy could not make {missing}. Add --verbose.")
    return scene
