"""``satpy-relgain apply``."""

import argparse
import errno
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from satpy.writers.core.compute import compute_writer_results
from satpy.writers.core.config import load_writer

from satpy_relgain.api.spectra import harmonize
from satpy_relgain.cli.batch import Batch, progress, say
from satpy_relgain.cli.inputs import (
    TABLE,
    expand,
    given_options,
    group_files,
    skipping_unreadable,
)
from satpy_relgain.cli.job import Job
from satpy_relgain.cli.outputs import (
    IncompleteFileError,
    Output,
    absent_from,
    check_folder,
    check_not_input,
    check_written,
    list_outputs,
)
from satpy_relgain.cli.scenes import channels_for, check_touched, find_area, load_scene
from satpy_relgain.cli.tables import format_table, read_table
from satpy_relgain.core.atomic import write_atomically, write_cure
from satpy_relgain.core.numerics import BLOCK
from satpy_relgain.errors import LOG, RelgainError
from satpy_relgain.plugin import cubes
from satpy_relgain.plugin.correct import correct
from satpy_relgain.plugin.cubes.reader import cube_at

_UNWRITABLE = (
    errno.ENOSPC,
    errno.EDQUOT,
    errno.EFBIG,
    errno.EACCES,
    errno.EROFS,
    errno.EEXIST,
    errno.ENOTDIR,
)


def run(args: argparse.Namespace) -> None:
    """Correct each group of files, and write it."""
    files, folder = expand(args.files), Path(args.output).expanduser()
    job = Job.of(args, files)
    check_folder(folder)
    area = find_area(args.area, args.area_file)
    if job.reader == TABLE:
        _apply_to_tables(job, files, folder, args)
        return
    if job.reader == cubes.NAME and not (args.writer or area):
        write = partial(_write_cube, job, args, files)
    else:
        args.writer = args.writer or "cf"
        _check_writer(args.writer)
        write = partial(_write_group, job, args, area, files)
    groups, done = group_files(job.reader, files), False
    batch = Batch(len(groups))
    with progress(len(groups)) as bar:
        for group in groups:
            with batch.trying(group.name):
                paths, notes = skipping_unreadable(write, group)
                for note in notes:
                    LOG.warning("Skipped. %s", note)
                for path, new in (paths or {}).items():
                    say(f"Wrote {path}" if new else f"Kept {path}")
                done = done or bool(paths)
            bar.step(group.name)
    batch.finish()
    if not done:
        raise RelgainError(
            "Nothing was written: no readable file holds such a channel. Check the files and "
            "--channel."
        )


def _check_writer(name: str) -> None:
    try:
        load_writer(name)
    except ValueError as error:
        raise RelgainError(
            f"Cannot use the writer {name!r} ({error}). Try cf or simple_image; geotiff needs "
            "rasterio."
        ) from error


def _apply_to_tables(job: Job, files: list[str], folder: Path, args: argparse.Namespace) -> None:
    if args.area:
        raise RelgainError("A table has no place on a map. Leave out --area.")
    if job.options.coefficients is None:
        raise RelgainError(
            "Tables need --coefficients, from 'satpy-relgain fit --reader table --reference ...'."
        )
    if len({Path(name).name for name in files}) < len(files):
        raise RelgainError(
            "Some tables have the same name, so their results would too. Apply them one by one."
        )
    batch = Batch(len(files))
    for name in files:
        target = folder / Path(name).name
        with batch.trying(name):
            if not (args.skip_existing and target.exists()):
                _check_target(target, files, args.overwrite)
                _write_table(name, job.options.coefficients, target)
    batch.finish()


def _write_table(name: str, coefficients: str, target: Path) -> None:
    table = read_table(name)
    result = harmonize(table, coefficients=coefficients).compute()
    gappy = np.array(table.attrs["lines"])[table.isnull().any("bands").values]
    if len(gappy):
        LOG.warning(
            "Lines %s of %s have empty cells, so the bands that need those stay uncorrected.",
            ", ".join(map(str, gappy)),
            name,
        )
    write_atomically(target, format_table(result))
    print(f"Wrote {target}")


def _write_cube(
    job: Job, args: argparse.Namespace, inputs: list[str], files: list[str]
) -> dict[Path, bool]:
    """Write one cube in its own format. Give its files, each with whether it is new."""
    folder, file = Path(args.output).expanduser(), cube_at(files[0])
    assert file is not None
    targets = [folder / path.name for path in file.files]
    if args.skip_existing and all(map(Path.exists, targets)):
        return dict.fromkeys(targets, False)
    for target in targets:
        _check_target(
            target, [*inputs, *map(str, file.files)], args.overwrite or args.skip_existing
        )
    corrected = correct(file.load(), job.options)
    with _staging(folder) as staging:
        file.write(corrected, staging)
        for target in targets:
            check_written(staging / target.name)
        return {(staging / target.name).replace(target): True for target in targets}


def _write_group(
    job: Job, args: argparse.Namespace, area: Any, inputs: list[str], files: list[str]
) -> dict[Path, bool]:
    """Write one scene. Give its files, each with whether it is new."""
    folder = Path(args.output).expanduser()
    wanted = [] if args.composite and not args.channels else job.open(files)[1]
    options = given_options(args) | channels_for(job, files, args.composite)
    # Pictures are turned north up. Data keep the orientation of their files.
    upright = args.writer != "cf"
    scene = load_scene(
        job.reader, files, options, wanted, args.composite, upright=upright, area=area
    )
    new, kept = [], []
    for output in list_outputs(scene, args.writer, job.reader, Path(files[0]).stem, args.area):
        target = folder / output.name
        if args.skip_existing and target.exists():
            _check_kept(target, output)
            kept.append(target)
        else:
            _check_target(target, inputs, args.overwrite)
            new.append(output)
    if area is not None:
        check_touched(scene, [key for output in new for key in output.keys], args.area)
    with _staging(folder) as staging:
        save = partial(
            scene.save_datasets, writer=args.writer, base_dir=str(staging), compute=False
        )
        compute_writer_results([save(datasets=output.keys, **output.settings) for output in new])
        made = sorted(staging.iterdir())
        for path in made:
            check_written(path)
            _check_target(folder / path.name, inputs, args.overwrite)
        written = [path.replace(folder / path.name) for path in made]
        return dict.fromkeys(kept, False) | dict.fromkeys(written, True)


def _check_kept(target: Path, output: Output) -> None:
    absent = absent_from(target, [key["name"] for key in output.keys])
    if absent:
        raise RelgainError(
            f"{target} exists, but lacks {', '.join(absent)}. Choose another --output, or ask for "
            "all that it should hold, with --overwrite."
        )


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
                full = shutil.disk_usage(staging).free < BLOCK
    except (OSError, RuntimeError, IncompleteFileError) as error:
        # netCDF4 words a full disk and a damaged input alike, so the disk itself is asked.
        refused = getattr(error, "errno", None) in _UNWRITABLE
        if not (refused or full or isinstance(error, IncompleteFileError)):
            raise
        raise RelgainError(
            f"Cannot write to {folder}: {error}. Earlier output is unchanged. {write_cure(error)}"
        ) from error


def _check_target(target: Path, inputs: list[str], overwrite: bool) -> None:
    check_not_input(target, inputs)
    if target.exists() and not overwrite:
        raise RelgainError(
            f"{target} exists. Add --overwrite or --skip-existing, or choose another --output."
        )
