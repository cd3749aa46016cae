"""``fit``, ``merge``, ``apply`` and ``report`` as a user runs them."""

import datetime as dt
import os
import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from PIL import Image
from satpy import Scene

import satpy_relgain as rg
from satpy_relgain.cli.job import Job
from satpy_relgain.cli.main import main
from satpy_relgain.simulate.fci_cycle import simulate_channel
from satpy_relgain.simulate.fci_files import Cycle, write_cycle
from satpy_relgain.simulate.fci_scan import ScanPattern
from satpy_relgain.simulate.scenes import random_gains
from tests import formats
from tests.helpers import NOON, cut, fci_radiance, gains_of, loaded, relgain, striped, truth

FCI = ["--reader", "fci_l1c_nc", "--channel", "ir_105"]
VIIRS = ["--reader", "viirs_l1b", "--calibration", "radiance"]


def run(*arguments):
    return main([str(argument) for argument in arguments])


@pytest.fixture(scope="module")
def gains(fci, tmp_path_factory):
    path = tmp_path_factory.mktemp("gains") / "gains.nc"
    assert run("fit", *FCI, "--output", path, *fci.files) == 0
    return path


@pytest.fixture(scope="module")
def granules(tmp_path_factory):
    """Six VIIRS granules, as pairs of files."""
    folder = tmp_path_factory.mktemp("viirs granules, a day")
    scenes = [striped(16, seed, (320, 200)).values / 10 for seed in range(6)]
    return [
        formats.write_viirs_l1b(folder, scene, NOON + dt.timedelta(minutes=6 * n))
        for n, scene in enumerate(scenes)
    ]


@pytest.fixture(scope="module")
def day(granules, tmp_path_factory):
    path = tmp_path_factory.mktemp("day") / "day.nc"
    assert run("fit", *VIIRS, "-o", path, Path(granules[0][0]).parent) == 0
    return rg.load_coefficients(path)


def test_check_warns_of_old_gains(granules, day, tmp_path, caplog):
    day.save(tmp_path / "day.nc")
    scene = striped(16, 9, (320, 200)).values / 10
    later = formats.write_viirs_l1b(tmp_path, scene, NOON + dt.timedelta(days=90))
    check = "check", *VIIRS, "--coefficients", tmp_path / "day.nc", *later
    assert run(*check, "--max-age-days", 100) == 0
    assert "days from this scene" not in caplog.text
    assert run(*check) == 0
    assert caplog.text.count("fitted 90 days from this scene") == 1


def test_merge_names_a_missing_file_and_the_cure(tmp_path, capsys):
    assert run("merge", "-o", tmp_path / "all.nc", tmp_path / "lost.nc") == 1
    assert "lost.nc: No such file or directory. Check the path" in capsys.readouterr().err


def test_stored_gains_serve_a_later_cycle_whose_seams_have_moved(fci, gains, tmp_path):
    later, exact = simulate_channel(
        "ir_105", range(34, 37), fci.gains, ScanPattern(tilt=-0.019, shift=48), seed=1
    )
    files = write_cycle(
        tmp_path, {"ir_105": later}, range(34, 37), Cycle(NOON + dt.timedelta(hours=3))
    )
    before = fci_radiance(files, channels=[]).values
    assert (
        cut(
            before,
            fci_radiance(files, coefficients=gains),
            before * exact.radiance / later.radiance,
        )
        > 4
    )


def test_fit_groups_cycles_shows_progress_and_skips_what_it_cannot_read(
    fci, gains, tmp_path, capsys, caplog
):
    folder = tmp_path / "two cycles, and junk"
    folder.mkdir()
    for minutes in (0, 10):
        cycle = Cycle(NOON + dt.timedelta(minutes=minutes))
        for chunk, name in zip(fci.chunks, fci.files, strict=True):
            shutil.copy(name, folder / cycle.file_name(chunk))
    (folder / Cycle().file_name(39)).write_bytes(Path(fci.files[0]).read_bytes()[:50_000])
    for name in (Cycle().file_name(40), Cycle().file_name(41, "TRAIL"), "notes.txt"):
        (folder / name).touch()
    corrupt = Path(shutil.copy(fci.files[0], folder / Cycle().file_name(34)))
    with h5py.File(corrupt) as file, corrupt.open("r+b") as stream:
        stream.seek(
            file["data/ir_105/measured/effective_radiance"].id.get_chunk_info(0).byte_offset + 500
        )
        stream.write(bytes(500))
    assert run("fit", *FCI, "-o", tmp_path / "two.nc", folder) == 0
    printed = capsys.readouterr()
    assert "[2/2] MTI1 FD 2025-09-01 cycle 0074" in printed.err
    assert all(
        check in printed.out for check in ("Residual", "Bootstrap", "Split-half", "Dead detectors")
    )
    assert all(
        name in caplog.text
        for name in ("0073_0034.nc", "0073_0039.nc", "0073_0040.nc", "notes.txt")
    )
    sums = [
        rg.load_coefficients(path).to_dataset()["pair_sums"]
        for path in (tmp_path / "two.nc", gains)
    ]
    np.testing.assert_allclose(sums[0], 2 * sums[1])


def test_a_fit_is_continued_and_merged_without_counting_a_scene_twice(
    granules, day, tmp_path, capsys
):
    first, second, merged = (tmp_path / name for name in ("first.nc", "second.nc", "merged.nc"))
    assert run("fit", *VIIRS, "-o", first, *np.ravel(granules[:4])) == 0
    assert run("fit", *VIIRS, "-o", second, *np.ravel(granules[4:])) == 0
    assert run("merge", "-o", merged, first, second) == 0
    assert run("fit", *VIIRS, "--continue", "-o", first, *np.ravel(granules[2:])) == 0
    for path in (first, merged):
        assert rg.load_coefficients(path).to_dataset().attrs["scenes"] == 6
        np.testing.assert_allclose(gains_of(rg.load_coefficients(path)), gains_of(day), atol=1e-4)
    assert run("merge", "-o", merged, first, second) == 1
    assert "both fits count" in capsys.readouterr().err


def test_a_second_copy_of_a_granule_counts_once(granules, day, tmp_path):
    copy = shutil.copy(
        granules[0][0], tmp_path / Path(granules[0][0]).name.replace("2025250", "2025251")
    )
    assert run("fit", *VIIRS, "-o", tmp_path / "day.nc", copy, *np.ravel(granules)) == 0
    np.testing.assert_array_equal(
        gains_of(rg.load_coefficients(tmp_path / "day.nc")), gains_of(day)
    )


def test_continuing_adds_another_channel_of_a_counted_cycle(fci, gains, tmp_path):
    path = shutil.copy(gains, tmp_path)
    assert run("fit", *FCI, "--channel", "wv_63", "--continue", "-o", path, *fci.files) == 0
    assert [
        rg.load_coefficients(path).to_dataset(name).attrs["scenes"] for name in ("ir_105", "wv_63")
    ] == [1, 1]


def test_an_interrupted_fit_resumes(granules, day, tmp_path, monkeypatch):
    fitted, fit = [], Job.fit

    def interrupted(job, group, reference):
        if len(fitted) == 4:
            fitted.append(None)
            raise KeyboardInterrupt
        fitted.append(group.name)
        return fit(job, group, reference)

    monkeypatch.setattr(Job, "fit", interrupted)
    command = ["fit", *VIIRS, "-o", tmp_path / "day.nc", *np.ravel(granules)]
    assert run(*command) == 130
    assert not (tmp_path / "day.nc").exists()
    assert run(*command) == 0
    assert len(fitted) == len(set(fitted)) == 7
    np.testing.assert_array_equal(
        gains_of(rg.load_coefficients(tmp_path / "day.nc")), gains_of(day)
    )
    assert os.listdir(tmp_path) == ["day.nc"]


@pytest.mark.parametrize(
    ("encoding", "ending"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r")]
)
def test_a_file_list_may_be_saved_in_any_usual_way(granules, day, tmp_path, encoding, ending):
    lines = ["# a day", "", *(f' "{name}" ' for name in np.ravel(granules)), granules[0][0]]
    (tmp_path / "list.txt").write_bytes(ending.join(lines).encode(encoding))
    assert run("fit", *VIIRS, "-o", tmp_path / "day.nc", f"@{tmp_path / 'list.txt'}") == 0
    np.testing.assert_array_equal(
        gains_of(rg.load_coefficients(tmp_path / "day.nc")), gains_of(day)
    )


def test_apply_writes_what_the_reader_gives_and_replaces_nothing_unasked(
    granules, tmp_path, capsys
):
    command = ["apply", *VIIRS, "-o", tmp_path, *granules[0]]
    assert run(*command) == 0
    (written,) = tmp_path.iterdir()
    data = loaded(Scene(reader="satpy_cf_nc", filenames=[str(written)]), "M15")
    assert data.attrs["relgain_corrected"] == "gains"
    assert cut(striped(16, 0, (320, 200)), data, truth(0, (320, 200))) > 5
    np.testing.assert_array_equal(
        loaded(relgain([str(written)], "satpy_cf_nc", method="published"), "M15"), data
    )
    before = written.read_bytes()
    assert run(*command) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert run("apply", "--reader", "satpy_cf_nc", "--overwrite", "-o", tmp_path, written) == 1
    assert "one of the input files" in capsys.readouterr().err
    assert written.read_bytes() == before
    assert list(tmp_path.iterdir()) == [written]


def test_apply_draws_composites(fci, tmp_path):
    assert (
        run(
            "apply",
            "--reader",
            "fci_l1c_nc",
            "--composite",
            "ir_105_destriped",
            "--writer",
            "simple_image",
            "-o",
            tmp_path,
            *fci.files,
        )
        == 0
    )
    alpha = np.array(Image.open(next(tmp_path.glob("ir_105_destriped*.png"))))[..., -1]
    assert alpha[:1000].any()
    assert not alpha[1000:].any()


def test_the_report_is_one_page_that_warns_of_harmful_gains(fci, gains, tmp_path):
    changed, _ = simulate_channel("ir_105", fci.chunks, random_gains(112, seed=5), ScanPattern())
    files = write_cycle(
        tmp_path / "changed", {"ir_105": changed}, fci.chunks, Cycle(NOON + dt.timedelta(25))
    )
    assert run("fit", *FCI, "-o", tmp_path / "later.nc", *files) == 0
    pages = []
    for coefficients in ([gains], [gains, tmp_path / "later.nc"]):
        assert (
            run(
                "report",
                *coefficients,
                "-o",
                tmp_path / "r.html",
                "--reader",
                "fci_l1c_nc",
                "--scene",
                *files,
            )
            == 0
        )
        pages.append((tmp_path / "r.html").read_text())
    assert ["of this scene worse" in page for page in pages] == [True, False]
    assert ["Drift over 2 files" in page for page in pages] == [False, True]
    assert re.findall(r'(?:src|href)="(.{10})', pages[1]) == ["data:image"] * 3


def test_a_users_text_stays_text_in_the_report(tmp_path):
    hostile = "<script>alert(1)</script> $\\bad{$"
    for number in range(2):
        fit = rg.fit_gains(
            striped(gains=random_gains(10, seed=number), name=hostile, units=hostile),
            detectors=10,
            offset=True,
        )
        fit.save(tmp_path / f"<b>$\\bad{{{number}$.nc")
    assert run("report", tmp_path, "-o", tmp_path / "r.html") == 0
    page = (tmp_path / "r.html").read_text()
    assert "&lt;script&gt;" in page
    assert not re.search("<script|<b>", page)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit --reader fci_l1c --output {out} {file}", "Did you mean 'fci_l1c_nc'"),
        ("fit --reader abi_l1b --output {out} {file}", "knows none of the 1 file names"),
        ("fit --reader fci_l1c_nc --output {out} absent.nc", "does not exist"),
        ("fit --reader fci_l1c_nc --channel ir105 --output {out} {file}", "Did you mean 'ir_105'"),
        ("fit --reader fci_l1c_nc --resolution 7 --output {out} {file}", "Nothing could be fitted"),
        (
            "fit --reader fci_l1c_nc --method publishd --output {out} {file}",
            "Did you mean 'published'",
        ),
        ("fit --reader fci_l1c_nc --output {file} {file}", "one of the input files"),
        ("fit --reader fci_l1c_nc --output {other} {file}", "not a readable coefficient file"),
        ("fit --reader fci_l1c_nc --output {out} @absent.txt", "Cannot read absent.txt"),
        ("apply --reader fci_l1c_nc --coefficients absent.nc --output {out} {file}", "absent.nc"),
        ("apply --reader fci_l1c_nc --writer tif --output {out} {file}", "Cannot use the writer"),
        (
            "apply --reader fci_l1c_nc --composite airmas --output {out} {file}",
            "Did you mean 'airmass'",
        ),
        ("report {file} --output {out}", "not a coefficient file"),
    ],
)
def test_a_mistake_gets_one_message_and_exit_code_1(fci, tmp_path, capsys, arguments, message):
    assert (
        run(
            *(
                part.format(out=tmp_path / "out", file=fci.files[0], other=fci.files[1])
                for part in arguments.split()
            )
        )
        == 1
    )
    error = capsys.readouterr().err
    assert message in error
    assert "--verbose" not in error
    assert not list(tmp_path.iterdir())
