"""``satpy-relgain apply``."""

import argparse
import errno
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
from satpy.writers.core.compute import compute_writer_results
from satpy.writers.core.config import load_writer

from satpy_relgain.api.spectra import harmonize
from satpy_relgain.atomic import write_atomically, write_cure
from satpy_relgain.cli.inputs import (
    TABLE,
    check_not_input,
    expand,
    given_options,
    group_files,
    skipping_unreadable,
)
from satpy_relgain.cli.job import Job
from satpy_relgain.cli.outputs import list_outputs
from satpy_relgain.cli.scenes import load_scene
from satpy_relgain.cli.tables import format_table, read_table
from satpy_relgain.cli.terminal import progress, say
from satpy_relgain.cli.written import IncompleteFileError, check_written
from satpy_relgain.errors import LOG, RelgainError

_LEAST_FREE = 2**20  # bytes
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
    job, files, folder = Job.of(args), expand(args.files), Path(args.output).expanduser()
    if job.reader == TABLE:
        _apply_to_tables(job, files, folder, args)
        return
    try:
        load_writer(args.writer)
    except ValueError as error:
        raise RelgainError(
            f"Cannot use the writer {args.writer!r} ({error}). Try cf or simple_image; geotiff "
            "needs rasterio."
        ) from error
    write = partial(_write_group, job, args, folder, files)
    groups, done = group_files(job.reader, files), False
    with progress(len(groups)) as bar:
        for group in groups:
            paths, notes = skipping_unreadable(write, group)
            for note in notes:
                LOG.warning("Skipped. %s", note)
            for path, new in (paths or {}).items():
                say(f"Wrote {path}" if new else f"Kept {path}")
            done = done or bool(paths)
            bar.step(group.name)
    if not done:
        raise RelgainError(
            "Nothing was written: no readable file holds such a channel. Check the files and "
            "--channel."
        )


def _apply_to_tables(job: Job, files: list[str], folder: Path, args: argparse.Namespace) -> None:
    if job.options.coefficients is None:
        raise RelgainError(
            "Tables need --coefficients, from 'satpy-relgain fit --reader table --reference ...'."
        )
    if len({Path(name).name for name in files}) < len(files):
        raise RelgainError(
            "Some tables have the same name, so their results would too. Apply them one by one."
        )
    for name in files:
        target = folder / Path(name).name
        if args.skip_existing and target.exists():
            continue
        _check_target(target, files, args.overwrite)
        table = read_table(name)
        result = harmonize(table, coefficients=job.options.coefficients).compute()
        gappy = np.array(table.attrs["lines"])[table.isnull().any("bands").values]
        if len(gappy):
            lines = ", ".join(map(str, gappy))
            LOG.warning(
                "Lines %s of %s have empty cells, so the bands that need those stay uncorrected.",
                lines,
                name,
            )
        write_atomically(target, format_table(result))
        print(f"Wrote {target}")


def _write_group(
    job: Job, args: argparse.Namespace, folder: Path, inputs: list[str], files: list[str]
) -> dict[Path, bool]:
    """Write one scene. Give its files, each with whether it is new."""
    wanted = [] if args.composite and not args.channels else job.open(files)[1]
    # Pictures are turned north up. Data keep the orientation of their files.
    scene = load_scene(
        job.reader, files, given_options(args), wanted, args.composite, upright=args.writer != "cf"
    )
    outputs = list(list_outputs(scene, args.writer, job.reader, Path(files[0]).stem))
    targets = [folder / output.name for output in outputs]
    kept = [target for target in targets if args.skip_existing and target.exists()]
    with _staging(folder) as staging:
        new = [output for output in outputs if folder / output.name not in kept]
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
                full = shutil.disk_usage(staging).free < _LEAST_FREE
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
