"""A lazy array holds the data that were there when it was made."""

import os
import shutil

import numpy as np
import pytest

import satpy_relgain as rg
from satpy_relgain.simulate.fci_files import Cycle, write_cycle
from satpy_relgain.simulate.spectra import landscape
from tests.helpers import cube, fci_radiance, image, striped


def write(fci, folder, factor):
    channel = fci.channel._replace(radiance=factor * fci.channel.radiance)
    return write_cycle(folder, {"ir_105": channel}, fci.chunks, Cycle())


def test_files_that_are_replaced_under_their_names_give_other_tasks(fci, tmp_path):
    first = fci_radiance(write(fci, tmp_path, 1.0)).persist()
    second = fci_radiance(write(fci, tmp_path, 0.5))
    assert float((second / first).mean()) == pytest.approx(0.5, abs=0.01)


def test_a_file_that_changes_after_loading_is_not_read(fci, tmp_path):
    first = fci_radiance(write(fci, tmp_path, 1.0))
    write(fci, tmp_path, 0.5)
    with pytest.raises(rg.RelgainError, match="has changed since it was loaded"):
        first.compute()


def test_relative_paths_outlast_a_change_of_folder(fci, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lazy = fci_radiance([os.path.basename(shutil.copy(name, ".")) for name in fci.files])
    monkeypatch.chdir("..")
    np.testing.assert_array_equal(lazy, fci_radiance(fci.files))


def test_a_buffer_may_be_used_again_before_computing():
    for correct, values in (
        (lambda values: rg.destripe(image(values), detectors=10), striped().values),
        (lambda values: rg.harmonize(cube(values), detectors=2), landscape(12, (40, 30))),
    ):
        expected, buffer = correct(values).values, values.copy()
        view = buffer[:]
        view.flags.writeable = False
        results = correct(buffer), correct(view)
        buffer *= 2
        for result in results:
            np.testing.assert_array_equal(result, expected)
