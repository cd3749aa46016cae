"""Load what the command writes or shows."""

from typing import Any

from satpy import Scene

from satpy_relgain.cli.job import Job
from satpy_relgain.errors import LOG, RelgainError, suggest
from satpy_relgain.plugin.maps import check_made, find_area
from satpy_relgain.plugin.source import Source, is_channel
from satpy_relgain.sensors import sensor_of

__all__ = ["channels_for", "check_composites", "find_area", "load_scene", "uncorrected_scene"]


def load_scene(
    reader: str,
    files: list[str],
    options: dict[str, Any],
    channels: list[Any],
    composites: list[str],
    *,
    upright: bool = True,
    generate: bool = True,
) -> Scene:
    """Load channels and composites through the ``relgain`` reader.

    Args:
        reader: The name of the source reader.
        files: The files of one scene.
        options: Further ``reader_kwargs``.
        channels: The names or ``DataID`` of the channels.
        composites: The names of the composites. Satpy raises a ``KeyError`` for an unknown one.
        upright: Whether to turn north up the data of sensors that store them south up.
        generate: Whether to make the composites now, rather than after resampling.

    Returns:
        The Scene, resampled with "native" if its composites needed that.
    """
    scene = _opened(reader, files, options)
    turn = upright and sensor_of({"sensor": scene.sensor_names}).south_up
    scene.load(
        [*channels, *composites],
        generate=generate,
        **({"upper_right_corner": "NE"} if turn else {}),
    )
    if generate and scene.missing_datasets:
        scene = scene.resample(resampler="native")
    if generate:
        check_made(scene)
    return scene


def _opened(reader: str, files: list[str], options: dict[str, Any]) -> Scene:
    return Scene(reader="relgain", filenames=files, reader_kwargs={"source": reader, **options})


def uncorrected_scene(reader: str, files: list[str]) -> Scene:
    """Open files through the ``relgain`` reader, with no channel chosen for correction.

    Args:
        reader: The name of the source reader.
        files: The files of one scene.

    Returns:
        The Scene, with nothing loaded.
    """
    return _opened(reader, files, {"channels": (), "coefficients": None})


def check_composites(scene: Scene, composites: list[str]) -> None:
    """Refuse composites that a Scene's files cannot give. Satpy takes seconds to list them.

    Args:
        scene: The opened files.
        composites: The names of the composites.
    """
    available = scene.available_composite_names()
    for name in sorted(set(composites) - set(available)):
        is_known = name in scene.all_composite_names()
        cure = "Add the files of all its channels." if is_known else suggest(name, available)
        raise RelgainError(f"These files give no composite {name!r}. {cure}")


def channels_for(job: Job, files: list[str], composites: list[str]) -> dict[str, Any]:
    """Give the option that corrects all channels of some composites, beside those that are named.

    Stored coefficients may lack some, and a sensor's default leaves some out. That draws a warning.

    Args:
        job: The reader and the options.
        files: The files of one scene.
        composites: The names of the composites.

    Returns:
        A wider ``channels`` option, or an empty dict if the choice stays as it is.
    """
    if not composites:
        return {}
    scene = uncorrected_scene(job.reader, files)
    check_composites(scene, composites)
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
