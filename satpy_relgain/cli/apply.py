"""``satpy-relgain apply``."""

import argparse
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from satpy import Scene
from satpy.writers.core.compute import compute_writer_results

from satpy_relgain.api.spectra import harmonize
from satpy_relgain.cli.batch import Batch, progress, say
from satpy_relgain.cli.inputs import expand, given_options, group_files, skipping_unreadable
from satpy_relgain.cli.job import Job
from satpy_relgain.cli.outputs import check_folder, check_not_input, staged
from satpy_relgain.cli.scenes import channels_for, find_area, load_scene
from satpy_relgain.core.atomic import write_atomically
from satpy_relgain.errors import LOG, RelgainError, StepError, UnreadableFileError, as_step_error
from satpy_relgain.plugin import cubes, maps, tables
from satpy_relgain.plugin.correct import correct
from satpy_relgain.plugin.cubes.reader import cube_at
from satpy_relgain.plugin.writing import Output, check_writer, is_complete, list_outputs


def run(args: argparse.Namespace) -> None:
    """Correct each group of files, and write it.

    Args:
        args: The parsed command line.
    """
    files, folder = expand(args.files), Path(args.output).expanduser()
    job = Job.of(args, files)
    check_folder(folder)
    if (args.area_file or args.resampler) and not args.area:
        raise RelgainError("Name the area for --area-file or --resampler with --area.")
    maps.check_resampler(args.resampler)
    areas = {name: find_area(name, args.area_file) for name in args.area}
    writing = _Writing(job, args, areas, files, folder)
    if job.reader == tables.NAME:
        writing.tables()
        return
    is_own_format = job.reader == cubes.NAME and not (args.writer or areas)
    if not is_own_format:
        check_writer(writing.writer)
    groups, done = group_files(job.reader, files), False
    batch = Batch(len(groups))
    with progress(len(groups)) as bar:
        for group in groups:
            with batch.trying(group.name):
                write = writing.cube if is_own_format else partial(writing.scene, group.name)
                has_output, notes = skipping_unreadable(write, group, job.read)
                for note in notes:
                    LOG.warning("Skipped. %s", note)
                done = done or bool(has_output)
            bar.step(group.name)
    batch.finish()
    if not done:
        raise RelgainError(
            "Nothing was written: no readable file holds such a channel. Check the files and "
            "--channel."
        )


@dataclass(frozen=True)
class _Writing:
    """One run of the command. ``taken`` has the scene to which each output's name has gone."""

    job: Job
    args: argparse.Namespace
    areas: dict[str, Any]
    inputs: list[str]
    folder: Path
    taken: dict[str, str] = field(default_factory=dict)

    @property
    def writer(self) -> str:
        return self.args.writer or "cf"

    def _is_due(self, target: Path, *, is_complete: bool = True) -> bool:
        """Tell whether to write a file, and refuse to replace one unasked."""
        if self.args.skip_existing and target.exists() and is_complete:
            return False
        check_not_input(target, self.inputs)
        if target.exists() and not (self.args.overwrite or self.args.skip_existing):
            raise RelgainError(
                f"{target} exists. Add --overwrite or --skip-existing, or choose another --output."
            )
        return True

    def tables(self) -> None:
        if self.areas:
            raise RelgainError("A table has no place on a map. Leave out --area.")
        if self.job.options.coefficients is None:
            raise RelgainError(
                "Tables need --coefficients, from 'satpy-relgain fit --reference ...'."
            )
        if len({Path(name).name for name in self.inputs}) < len(self.inputs):
            raise RelgainError(
                "Some tables have the same name, so their results would too. Apply them one by one."
            )
        batch = Batch(len(self.inputs))
        for name in self.inputs:
            with batch.trying(name):
                if self._is_due(self.folder / Path(name).name):
                    _write_table(name, self.job.options.coefficients, self.folder / Path(name).name)
        batch.finish()

    def cube(self, files: list[str]) -> bool:
        """Write one cube in its own format."""
        file = cube_at(files[0])
        assert file is not None
        targets = [self.folder / path.name for path in file.files]
        for target in targets:
            check_not_input(target, map(str, file.files))
            if self.taken.setdefault(target.name, files[0]) != files[0]:
                raise RelgainError(
                    f"{self.taken[target.name]} has the same name. Apply them one by one."
                )
        if not [target for target in targets if self._is_due(target)]:
            say(f"Kept {targets[0]}")
            return True
        corrected = correct(file.load(), self.job.options)
        with staged(self.folder, lambda _: True) as staging:
            file.write(corrected, staging)
        return True

    def scene(self, name: str, files: list[str]) -> bool:
        """Write one scene, as it is or on each area. Tell whether it holds anything to write."""
        args, job = self.args, self.job
        wanted = [] if args.composite and not args.channels else job.open(files)[1]
        options = given_options(args) | channels_for(job, files, args.composite)
        # Pictures are turned north up. Data keep the orientation of their files.
        upright = self.writer != "cf" and not self.areas
        scene = load_scene(
            job.reader,
            files,
            options,
            wanted,
            args.composite,
            upright=upright,
            generate=not self.areas,
        )
        if self.areas:
            self._save_maps(scene, name, files)
        else:
            self._save(scene, self._due(scene, name, files, None))
        return bool(scene.wishlist)

    def _save_maps(self, scene: Scene, name: str, files: list[str]) -> None:
        failures, is_lazy = [], True
        for area in self.areas:
            try:
                # Names come from a lazy map, so no finished scene is read.
                mapped = self._on_map(scene, area)
                due = self._due(mapped, name, files, area)
                if due and is_lazy and len(self.areas) > 1:  # correct it once, for all areas
                    maps.persist(scene, area)
                    mapped, is_lazy = self._on_map(scene, area), False
                if due:
                    self._save(maps.computed(mapped, area), due)
            except UnreadableFileError:
                raise
            except RelgainError as error:  # which keeps no other area from being written
                failures.append(error)
        if failures:
            raise StepError("\n  ".join(map(str, failures))) from failures[0]

    def _on_map(self, scene: Scene, area: str) -> Scene:
        return maps.on_map(scene, self.areas[area], area, self.args.resampler)

    def _due(self, scene: Scene, name: str, files: list[str], area: str | None) -> list[Output]:
        """List a scene's outputs that are still to be written."""
        due = []
        for output in list_outputs(
            scene, self.writer, self.job.reader, files, area, name, self.taken
        ):
            target = self.folder / output.name
            is_done = (
                self.args.skip_existing and target.exists() and is_complete(target, output, files)
            )
            if self._is_due(target, is_complete=is_done):
                due.append(output)
            else:
                say(f"Kept {target}")
        return due

    def _save(self, scene: Scene, due: list[Output]) -> None:
        names = {output.name for output in due}
        for data in scene.values():  # a plain picture has no times, which no writer stores
            if not data.attrs.get("start_time"):
                data.attrs = {key: value for key, value in data.attrs.items() if value is not None}
        with staged(
            self.folder, lambda target: target.name in names or self._is_due(target)
        ) as staging:
            save = partial(
                scene.save_datasets, writer=self.writer, base_dir=str(staging), compute=False
            )
            failure = f"The writer {self.writer!r} cannot write this scene"
            with as_step_error(failure, "Choose another --writer."):
                compute_writer_results([save(datasets=one.keys, **one.settings) for one in due])


def _write_table(name: str, coefficients: str, target: Path) -> None:
    table = tables.read_table(name)
    result = harmonize(table, coefficients=coefficients).compute()
    gappy = np.array(table.attrs["lines"])[table.isnull().any("bands").values]
    if len(gappy):
        LOG.warning(
            "Lines %s of %s have empty cells, so the bands that need those stay uncorrected.",
            ", ".join(map(str, gappy)),
            name,
        )
    write_atomically(target, tables.format_table(result))
    print(f"Wrote {target}")
