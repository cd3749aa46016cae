"""``satpy-relgain apply``."""

import argparse
import errno
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from pyresample.geometry import AreaDefinition
from satpy import Scene
from satpy.writers.core.config import load_writer

from satpy_relgain.api.spectra import harmonize
from satpy_relgain.atomic import write_atomically
from satpy_relgain.cli.inputs import TABLE, check_not_input, expand, given_options, group_files, skipping_unreadable
from satpy_relgain.cli.job import Job
from satpy_relgain.cli.tables import format_table, read_table
from satpy_relgain.cli.written import IncompleteFileError, check_written
from satpy_relgain.errors import LOG, RelgainError, suggest
from satpy_relgain.sensors import sensor_of

_UNWRITABLE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EACCES, errno.EROFS, errno.EEXIST, errno.ENOTDIR)


def run(args: argparse.Namespace) -> None:
    """Correct each group of files, and write it."""
    job, files, folder = Job.of(args), expand(args.files), Path(args.output).expanduser()
    if job.reader == TABLE:
        _apply_to_tables(job, files, folder, args.overwrite)
        return
    try:
        load_writer(args.writer)
    except ValueError as error:
        raise RelgainError(
            f"Cannot use the writer {args.writer!r} ({error}). Try cf or simple_image; geotiff needs rasterio."
        ) from error
    groups, written = group_files(job.reader, files), 0
    for number, group in enumerate(groups, 1):
        paths, notes = skipping_unreadable(partial(_write_group, job, args, folder, files), group)
        for note in notes:
            LOG.warning("Skipped. %s", note)
        for path in paths or ():
            print(f"[{number}/{len(groups)}] Wrote {path}", flush=True)
            written += 1
    if not written:
        raise RelgainError("Nothing was written: no readable file holds such a channel. Check the files and --channel.")


def _apply_to_tables(job: Job, files: list[str], folder: Path, overwrite: bool) -> None:
    if job.options.coefficients is None:
        raise RelgainError("Tables need --coefficients, from 'satpy-relgain fit --reader table --reference ...'.")
    if len({Path(name).name for name in files}) < len(files):
        raise RelgainError("Some tables have the same name, so their results would too. Apply them one by one.")
    for name in files:
        target = folder / Path(name).name
        _check_target(target, files, overwrite)
        table = read_table(name)
        result = harmonize(table, coefficients=job.options.coefficients).compute()
        gappy = np.array(table.attrs["lines"])[table.isnull().any("bands").values]
        if len(gappy):
            lines = ", ".join(map(str, gappy))
            LOG.warning("Lines %s of %s have empty cells, so the bands that need those stay uncorrected.", lines, name)
        write_atomically(target, format_table(result))
        print(f"Wrote {target}")


def _write_group(job: Job, args: argparse.Namespace, folder: Path, inputs: list[str], files: list[str]) -> list[Path]:
    wanted = [] if args.composite and not args.channels else job.open(files)[1]
    scene = Scene(reader="relgain", filenames=files, reader_kwargs={"source": job.reader, **given_options(args)})
    for name in set(args.composite) - set(scene.available_composite_names() if args.composite else ()):
        raise RelgainError(
            f"These files give no composite {name!r}. {suggest(name, scene.available_composite_names())}"
        )
    # Pictures are turned north up. Data keep the orientation of their files.
    south_up = sensor_of({"sensor": scene.sensor_names}).south_up
    upright = {"upper_right_corner": "NE"} if south_up and args.writer != "cf" else {}
    scene.load([*wanted, *args.composite], **upright)
    if scene.missing_datasets:
        scene = scene.resample(resampler="native")
    if scene.missing_datasets:
        raise RelgainError(
            f"Satpy could not make {sorted(key['name'] for key in scene.missing_datasets)}. Add --verbose."
        )
    with _staging(folder) as staging:
        _save(scene, args.writer, staging, job.reader, Path(files[0]).stem)
        made = sorted(staging.iterdir())
        for path in made:
            check_written(path)
            _check_target(folder / path.name, inputs, args.overwrite)
        return [path.replace(folder / path.name) for path in made]


@contextmanager
def _staging(folder: Path) -> Iterator[Path]:
    """Give a hidden folder to write in, so that a file has its name only once it is complete."""
    full = False
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".relgain-", dir=folder) as staging:
            try:
                yield Path(staging)
            finally:
                full = shutil.disk_usage(staging).free < 2**20
    except (OSError, RuntimeError, IncompleteFileError) as error:
        # netCDF4 words a full disk and a damaged input alike, so the disk itself is asked.
        if getattr(error, "errno", None) not in _UNWRITABLE and not full and not isinstance(error, IncompleteFileError):
            raise
        raise RelgainError(
            f"Cannot write to {folder}: {error}. Earlier output is unchanged. Check the free space and the permissions."
        ) from error


def _save(scene: Scene, writer: str, folder: Path, reader: str, stem: str) -> None:
    """Write each grid's datasets. CF files are named so that the ``satpy_cf_nc`` reader opens them."""
    for area, keys in scene.iter_by_area():
        keys = [key for key in keys if key in scene.wishlist]
        if not keys:
            continue
        attrs = scene[keys[0]].attrs
        sensor = "_".join(sorted(scene.sensor_names)) or reader
        platform, sensor = (
            re.sub(r"[^\w-]", "_", str(part)) for part in (attrs.get("platform_name") or "satellite", sensor)
        )
        grid = f"{attrs['resolution']:.0f}m" if attrs.get("resolution") else "native"
        settings: dict[str, Any] = {}
        if not attrs.get("start_time"):
            settings = _without_a_time(scene, keys, writer, stem)
        elif writer == "cf":
            times = f"{attrs['start_time']:%Y%m%d%H%M%S}-{attrs['end_time']:%Y%m%d%H%M%S}"
            settings = {
                "filename": f"{platform}-{sensor}-{grid}-{times}.nc",
                "include_lonlats": not isinstance(area, AreaDefinition),
            }
            settings["encoding"] = {key["name"]: {"zlib": True, "complevel": 1} for key in keys}
        scene.save_datasets(writer=writer, datasets=keys, base_dir=str(folder), **settings)


def _without_a_time(scene: Scene, keys: list[Any], writer: str, stem: str) -> dict[str, Any]:
    """Name the output of a plain picture after its file, and keep its values as they are."""
    for key in keys:
        scene[key].attrs = {name: value for name, value in scene[key].attrs.items() if value is not None}
    name = stem.replace("{", "{{").replace("}", "}}")
    if writer == "cf":
        return {"filename": f"{name}.nc", "include_lonlats": False}
    return {"filename": f"{name}.{'png' if writer == 'simple_image' else 'tif'}", "enhance": False}


def _check_target(target: Path, inputs: list[str], overwrite: bool) -> None:
    check_not_input(target, inputs)
    if target.exists() and not overwrite:
        raise RelgainError(f"{target} exists. Add --overwrite, or choose another --output.")
