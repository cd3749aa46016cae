"""Gains on real scenes, with injected errors and with real stripes."""

import numpy as np
import pytest

import satpy_relgain as rg
from benchmarks import gain_quality, real
from tests.helpers import loaded, relgain


def test_one_fci_full_disc():
    cuts = gain_quality.fci_cuts(real.fci_truth(), gain_quality.PATTERNS[1], seed=1)
    assert np.all(np.array(cuts) >= [10, 8, 3, 8])


def test_10_16_and_40_detectors():
    cuts = [
        gain_quality.row_cut(name, detectors, seed=0)
        for name in real.INFRARED
        for detectors in (10, 16, 40)
    ]
    assert np.median(cuts) >= 30
    assert min(cuts) >= 8


@pytest.mark.parametrize("name", real.INFRARED)
def test_clean_scenes_and_crops_are_not_harmed(name):
    assert max(gain_quality.clean_changes(name, crops=15)) == 0


def test_abi_gains_from_one_half_lower_the_steps_of_the_other(tmp_path):
    files = [str(real.path("abi/*M6C09_*.nc"))]
    plain = loaded(relgain(files, "abi_l1b", channels=[]), "C09", calibration="radiance")
    rg.fit_gains(plain[:, :1250], detectors=254).save(tmp_path / "abi.nc")
    result = loaded(
        relgain(files, "abi_l1b", detectors=254, coefficients=tmp_path),
        "C09",
        calibration="radiance",
    )
    assert real.row_steps(result.values[:, 1250:]) < 0.85 * real.row_steps(plain.values[:, 1250:])


def test_modis_stripes_go_and_detail_stays():
    before, after, detail = gain_quality.modis()
    assert before > 10
    assert after < 1
    assert abs(detail) < 0.01
