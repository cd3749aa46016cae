"""What ``check``, the log and a notebook say."""

import datetime as dt
import logging
import re

import matplotlib
import numpy as np
import pytest

import satpy_relgain as rg
from satpy_relgain.assess.stripes import assess
from satpy_relgain.pipeline.images.stages import Request
from satpy_relgain.report.verdict import Verdict
from satpy_relgain.simulate.fci_scan import Faults, ScanPattern, observe
from satpy_relgain.simulate.scenes import line_offsets, random_gains
from tests.helpers import NOON, cut, destripe, image, striped, to_kelvin, truth

SHAPE = (900, 1200)
DEFAULT = Request()


def scene(kind):
    exact = truth(0, SHAPE)
    if kind.startswith("swaths"):
        seen = observe(
            exact, random_gains(112), ScanPattern(), top=3300, transient=0.2 * kind.endswith("both")
        )
        return seen.image, seen.truth, seen.swaths
    seen = exact if kind == "transient" else striped(16, shape=SHAPE).values
    return seen + line_offsets(*SHAPE, 0.2) * (kind != "gains"), exact, None


@pytest.mark.parametrize("kind", ["gains", "transient", "both", "swaths", "swaths, both"])
def test_found_and_left_are_near_the_truth(kind):
    seen, exact, swaths = scene(kind)
    result = assess(image(seen), swaths, None, 1, DEFAULT)
    in_percent = 100 / exact.mean()
    stays = rg.destripe(image(seen), swaths=swaths).values - exact
    assert result.found == pytest.approx(in_percent * (seen - exact).std(), rel=0.25)
    assert 1 / 1.5 < result.left / (in_percent * stays.std()) < (2 if kind == "gains" else 1.5)
    assert (result.fixed > result.transient) == (kind != "transient")


@pytest.mark.parametrize("seed", range(2))
def test_a_jumping_detector_on_swaths_is_not_counted_twice(seed):
    pattern, faults = ScanPattern(seed=seed), Faults(jump=0.1)
    seen = observe(truth(seed, SHAPE), np.ones(112), pattern, top=3300, faults=faults)
    left = assess(image(seen.image), seen.swaths, None, 1, DEFAULT).left
    stays = destripe(seen.image, swaths=seen.swaths) - seen.truth
    assert 0 < left < 1.5 * 100 * stays.std() / seen.truth.mean()


def test_a_clean_image_is_clean_and_an_empty_one_is_not_judged():
    clean, empty = (
        assess(image(values), None, None, 1, DEFAULT)
        for values in (truth(), np.full((99, 300), np.nan))
    )
    assert (clean.found, clean.obstacle, clean.is_rough) == (0, "", False)
    assert empty.obstacle


def test_one_line_says_what_was_removed_when_it_is_computed(caplog):
    data = image(to_kelvin(striped().values), units="K", wavelength=10.5, name="31")
    with caplog.at_level(logging.INFO, "satpy_relgain"):
        result = rg.destripe(data, detectors=10)
        assert not caplog.text
        removed = (data - result).values
    (size,) = re.findall(
        r"Removed stripes of ([\d.]+) K rms from 31 \(neighbours, fitted on the scene\)",
        caplog.text,
    )
    assert float(size) == pytest.approx(removed.std(), rel=0.1)


def test_a_folder_is_a_time_series_that_a_notebook_can_show(tmp_path):
    matplotlib.use("agg")
    days = [
        striped(gains=random_gains(10, seed=n), name="<b>", start_time=NOON - dt.timedelta(n))
        for n in range(3)
    ]
    for number, day in enumerate(days):
        rg.fit_gains(day, detectors=10).save(tmp_path / f"{number}.nc")
    series = rg.load_coefficients(tmp_path)
    gains = series.to_dataframe().pivot(index="start_time", columns="detector", values="gain")
    np.testing.assert_allclose(gains, [random_gains(10, seed=n) for n in (2, 1, 0)], atol=2e-4)
    assert "gains of 0.3 % rms" in repr(series)
    assert "&lt;b&gt;" in series._repr_html_()
    assert len(series.plot().axes[0].lines) == 3
    assert cut(days[1], rg.destripe(days[1], coefficients=series), truth()) > 30


def test_a_channel_of_zeros_as_at_night_is_not_judged():
    result = assess(image(np.zeros((400, 500), np.float32)), None, None, 1, DEFAULT)
    assert result.obstacle
    assert result.found == 0


def checked(values, detectors=None):
    return Verdict("", "", 0, assess(image(values), None, detectors, 1, DEFAULT))


@pytest.mark.parametrize("size", [0.08, 0.8])
@pytest.mark.parametrize("detectors", [None, "x"])
def test_broad_stripes_count_as_left(size, detectors):
    exact = truth(1)[:250]
    seen = exact + line_offsets(*exact.shape, size, seed=3)
    seen, exact = (seen.T, exact.T) if detectors else (seen, exact)
    stays = 100 * np.std(destripe(seen, detectors=detectors) - exact) / exact.mean()
    assert 1 / 1.5 < checked(seen, detectors).assessment.left / stays < 1.5


@pytest.mark.parametrize("seed", range(3))
def test_stripes_of_the_stated_size_would_have_been_seen(seed):
    clean = checked(truth(seed))
    size = clean.assessment.limit / 100 * truth(seed).mean()
    seen = [checked(truth(seed) + line_offsets(600, 400, n * size, seed, 0)) for n in (0.2, 1.2)]
    assert [verdict.words == "clean" for verdict in (clean, *seen)] == [True, True, False]
    assert "would have been seen" in clean.explanation


def test_a_rough_or_small_scene_is_not_called_clean():
    rough = np.random.default_rng(0).normal(80, 8, (200, 200))
    for values, cause in ((rough, "rough"), (truth()[:30], "44"), (truth()[:, :20], "24 pixels")):
        verdict = checked(values)
        assert re.match(f"cannot tell.*{cause}", verdict.explanation)
        assert not verdict.as_json()["striped"]


def test_stripes_the_other_way_are_named_with_their_flag():
    seen = truth() + line_offsets(600, 400, 0.3)
    assert "try --detectors x" in checked(seen.T).words
    assert checked(seen.T).as_json()["after"] == pytest.approx(30 / seen.mean(), rel=0.3)
    assert "leave out --detectors x" in checked(seen, "x").words
    assert "--detectors" not in checked(seen).explanation
    assert "try --detectors x" in checked(seen + line_offsets(400, 600, 0.3).T).explanation


def test_the_noise_is_that_of_a_pixel_whatever_the_stripes():
    seen = truth() + np.random.default_rng(0).normal(0, 0.8, (600, 400)) + line_offsets(600, 400, 2)
    assert checked(seen).assessment.noise == pytest.approx(80 / seen.mean(), rel=0.2)


def test_a_dead_detector_is_named_in_the_verdict():
    values = truth() * (np.arange(600) % 10 != 3)[:, None]
    assert checked(values, 10).explanation.endswith("; 60 lines of dead detectors stay")
