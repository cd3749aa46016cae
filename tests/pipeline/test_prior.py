"""Stored gains as a prior, the test for changed detectors, and a series of fits."""

import numpy as np
import pytest

import satpy_relgain as rg
from satpy_relgain.cli.main import main
from satpy_relgain.errors import HeldBackWarning
from satpy_relgain.simulate.scenes import random_gains
from tests import chains
from tests.chains import GAINS, SWATH_GAINS, changed, rows_cut, rows_scene, swath_cut, swath_scene
from tests.helpers import fci_radiance, image

SMALL = 300, 500


@pytest.fixture(scope="module")
def on_swaths():
    scenes = [swath_scene(cycle) for cycle in range(6)]
    return rg.fit_gains([one[0] for one in scenes], swaths=[one[2] for one in scenes])


@pytest.fixture(scope="module")
def on_rows():
    return rg.fit_gains(map(rows_scene, range(10)), detectors=16)


@pytest.mark.parametrize("flip", [1, -1])
def test_a_small_sector_gains_from_the_prior(on_swaths, flip):
    gains = SWATH_GAINS[::flip]
    with_prior = swath_cut(7, gains, SMALL, coefficients=on_swaths, transient=True)
    assert with_prior > 1.5 * swath_cut(7, gains, SMALL)


@pytest.mark.parametrize(("detector", "factor"), [(40, 1.015), (70, 0.995), (25, 1.05)])
def test_a_changed_detector_is_named_and_costs_no_more_than_a_tenth(on_swaths, detector, factor):
    gains, rows = changed(SWATH_GAINS, detector, factor), (detector - 55.5) * 105 / 112
    with pytest.warns(UserWarning, match="rows from the centre line has changed by") as said:
        with_prior = swath_cut(8, gains, coefficients=on_swaths, transient=True)
    assert len(said) == 1
    assert float(str(said[0].message).split("the detector ")[1].split()[0]) == pytest.approx(
        rows,
        abs=6,  # the first fit's centre line lies midway between its seams
    )
    assert 1.1 * with_prior > swath_cut(8, gains)


def test_without_transient_stored_gains_stay_as_they_are_and_warn(on_rows):
    before = rows_scene(11, changed(GAINS, 5, 1.015))
    with pytest.warns(UserWarning, match=r"detector 5 has changed by \+1.5 %"):
        after = rg.destripe(before, coefficients=on_rows).values
    stored = np.resize(on_rows.to_dataset()["gain"].values, len(after))[:, None]
    np.testing.assert_allclose(after * stored, before, rtol=1e-6)


@pytest.mark.filterwarnings("error")
def test_steady_detectors_are_never_called_changed(on_rows, on_swaths):
    for cycle in range(20, 50):
        assert rows_cut(cycle, coefficients=on_rows, transient=bool(cycle % 2)) > 2
    for cycle in range(20, 24):
        assert swath_cut(cycle, shape=SMALL, coefficients=on_swaths, transient=bool(cycle % 2)) > 2


def test_a_prior_of_other_detectors_is_held_back(on_rows, on_swaths):
    other = random_gains(16, seed=9)
    with pytest.warns(HeldBackWarning, match="fitted alone"):
        assert rows_cut(11, other, coefficients=on_rows, transient=True) == rows_cut(11, other)
    other = random_gains(112, seed=9)
    with pytest.warns(HeldBackWarning, match="fitted alone"):
        assert swath_cut(7, other, coefficients=on_swaths, transient=True) == swath_cut(7, other)


def test_a_channel_without_stored_gains_is_fitted_alone(on_rows):
    scene = rows_scene(11, name="wv")
    with pytest.warns(UserWarning, match="fitted alone. Found nothing for wv"):
        result = rg.destripe(scene, detectors=16, coefficients=on_rows, transient=True)
    np.testing.assert_array_equal(result, rg.destripe(scene, detectors=16))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Six fits with moved seams. A yaw flip precedes the third, and a change the fifth."""
    folder = tmp_path_factory.mktemp("fits")
    for cycle in range(6):
        gains = changed(SWATH_GAINS, 70, 1.005 if cycle >= 4 else 1)[:: 1 if cycle < 2 else -1]
        scene, _, swaths = swath_scene(cycle, gains)
        rg.fit_gains(scene, swaths=swaths).save(folder / f"{5 - cycle}.nc")
    return folder


def test_a_trend_keeps_each_detector_in_its_place(folder):
    series = rg.load_coefficients(folder)
    trend = series.trend("ir")
    assert trend["changed"].any("detector").values.tolist() == [0, 0, 0, 0, 1, 0]
    core = trend.isel(time=slice(4), detector=abs(trend["distance"]) < 30)
    assert np.corrcoef(core["gain"].diff("detector"))[0].min() > 0.95
    scatter = core["gain"].std("time", ddof=1) / core["uncertainty"].mean("time")
    assert 0.5 < scatter.mean() < 1.5

    table = series.to_dataframe().set_index(["start_time", "detector"])
    np.testing.assert_array_equal(
        table["gain"].unstack()[core["detector"].values][:4], core["gain"]
    )
    assert table["changed"].sum() == trend["changed"].sum()


def test_one_date_of_a_series_can_be_picked(folder):
    series = rg.load_coefficients(folder)
    with pytest.raises(rg.RelgainError, match="Pick one date"):
        series.to_dataset("ir")
    picked = series.at("2025-09-01 12:21").to_dataset("ir")
    assert picked.identical(rg.load_coefficients(folder / "3.nc").to_dataset())
    with pytest.raises(rg.RelgainError, match="is no time"):
        series.at("noonish")


def test_the_report_says_what_changed_and_when(folder, tmp_path):
    assert main(["report", str(folder), "-o", str(tmp_path / "page.html")]) == 0
    page = (tmp_path / "page.html").read_text()
    assert page.count("has changed by") == 1
    assert "Between 2025-09-01 12:30 and 2025-09-01 12:40, the detector" in page


def test_an_empty_scene_is_not_counted():
    empty = image(np.full(chains.SHAPE, np.nan, "f4"), **chains.described(0))
    attrs = rg.fit_gains([empty, rows_scene(1)], detectors=16).to_dataset().attrs
    assert (attrs["scenes"], attrs["time_coverage_start"]) == (1, "2025-09-01T12:10:00Z")


def test_an_uncorrected_fci_channel_brings_its_swaths(fci):
    plain = fci_radiance(fci.files, channels=[])
    np.testing.assert_array_equal(rg.destripe(plain), fci_radiance(fci.files))
    assert rg.fit_gains(plain).to_dataset().attrs["layout"] == "swaths"
