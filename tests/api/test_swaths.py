"""A rectified image, whatever its scan turns out to be."""

import logging
import re
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import satpy_relgain as rg
from satpy_relgain.simulate.fci_scan import Faults, ScanPattern, observe
from satpy_relgain.simulate.scenes import random_gains
from tests.helpers import cut, image, truth

SHAPE = (1500, 2400)
GAINS, OTHER = random_gains(112, 0.005), random_gains(112, 0.005, seed=1)
EVEN = ScanPattern()
UNEVEN = replace(EVEN, uneven_step=3, uneven_tilt=3)
ANYTHING = replace(UNEVEN, seam_scatter=1, direction_tilt=2)
RESPONSES = {
    "gains": {"gains": GAINS},
    "flipped": {"gains": GAINS[::-1]},
    "other": {"gains": OTHER},
    "none": {"gains": np.ones(112)},
    "two patterns": {"gains": np.stack([GAINS, OTHER])},
    "two patterns, swapped": {"gains": np.stack([OTHER, GAINS])},
    "level": {"gains": np.stack([GAINS * 1.002, GAINS * 0.998])},
    "level, swapped": {"gains": np.stack([GAINS * 0.998, GAINS * 1.002])},
    "offsets": {"gains": np.ones(112), "offsets": 75 * (GAINS - 1)},
    "transient": {"gains": GAINS, "transient": 0.25},
    "banding": {"gains": np.ones(112), "faults": Faults(banding=0.003)},
    "along the scan": {"gains": GAINS, "faults": Faults(along_scan=0.005)},
    "banded along the scan": {"gains": GAINS, "faults": Faults(banding=0.002, along_scan=0.002)},
    "curved": {"gains": GAINS, "faults": Faults(curvature=0.005)},
    "jumping": {"gains": GAINS, "faults": Faults(jump=0.05)},
    "one far off": {"gains": 1 + 0.03 * (np.arange(112) == 40)},
    "odd and even": {"gains": 1 + (GAINS - 1) / 2 + np.resize([0.01, -0.01], 112)},
}


@cache
def scan(response, pattern, seed=0):
    return observe(
        truth(seed, SHAPE), pattern=replace(pattern, seed=seed), top=3300, **RESPONSES[response]
    )


@cache
def fit(response, pattern, seed=0, **options):
    seen = scan(response, pattern, seed)
    return rg.fit_gains(image(seen.image, units="W"), swaths=seen.swaths, **options)


def fall(seen, units="W", **options):
    return cut(
        seen.image,
        rg.destripe(image(seen.image, units=units), swaths=seen.swaths, **options),
        seen.truth,
    )


@pytest.mark.parametrize(
    ("response", "pattern", "least"),
    [
        ("gains", replace(EVEN, seam=1), 8),
        ("gains", ANYTHING, 8),
        ("odd and even", ANYTHING, 8),
        ("two patterns", ANYTHING, 6),
        ("level", ANYTHING, 6),
        ("offsets", ANYTHING, 6),
        ("transient", ANYTHING, 3),
        ("banding", UNEVEN, 3),
        ("along the scan", UNEVEN, 4),
        ("banded along the scan", UNEVEN, 3),
        ("curved", UNEVEN, 2.3),
        ("jumping", UNEVEN, 4),
        ("one far off", UNEVEN, 5),
        ("gains", replace(ANYTHING, blend=10), 3),
    ],
)
def test_stripes_go(response, pattern, least):
    assert fall(scan(response, pattern)) > least


def test_a_clean_image_stays_bit_for_bit():
    seen = scan("none", ANYTHING)
    np.testing.assert_array_equal(rg.destripe(image(seen.image), swaths=seen.swaths), seen.image)


@pytest.mark.parametrize("flip", [np.s_[:], np.s_[::-1]], ids=["south up", "north up"])
def test_a_correction_steps_at_the_seams_to_the_pixel(flip):
    seen, exact, swaths = (part[flip] for part in scan("banding", UNEVEN))
    result = rg.destripe(image(seen), swaths=swaths).values
    crossed = np.diff(swaths, axis=0) != 0
    before, after = (np.diff(values - exact, axis=0) for values in (seen, result))
    assert after[crossed].std() < before[crossed].std() / 5
    assert np.abs(after[~crossed]).max() < before[crossed].std() / 3


@pytest.mark.parametrize("seed", range(3))
def test_clouds_that_break_at_a_seam_are_no_stripes(seed):
    seen = scan("none", replace(UNEVEN, misregistration=0.5), seed)
    result = rg.destripe(image(seen.image), swaths=seen.swaths).values
    assert np.sqrt(np.mean((result / seen.image - 1) ** 2)) < 1e-4


NONSENSE = {
    "one seam": lambda swaths: np.minimum(swaths, np.median(swaths[-200])).clip(swaths[-300].max()),
    "one swath": np.zeros_like,
    "missing": lambda swaths: swaths * np.nan,
    "random": lambda swaths: np.random.default_rng(0).integers(0, 70, swaths.shape),
    "by column": lambda swaths: np.indices(swaths.shape)[1] // 80,
    "by row": lambda swaths: np.indices(swaths.shape)[0],
    "shuffled": lambda swaths: np.random.default_rng(0).permutation(swaths.T).T,
}


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("fault", NONSENSE)
def test_with_a_map_that_makes_no_sense_the_data_stay_and_the_log_says_why(fault, stored, caplog):
    seen = scan("gains", UNEVEN)
    options = {"coefficients": fit("gains", EVEN)} if stored else {}
    result = rg.destripe(image(seen.image), swaths=NONSENSE[fault](seen.swaths), **options)
    np.testing.assert_array_equal(result, seen.image)
    assert re.search("Cannot locate the swaths .*: the (swath numbers|seams|steps)", caplog.text)


def test_the_log_says_how_much_of_each_kind_there_is(caplog):
    seen = observe(truth(0, SHAPE), GAINS, UNEVEN, top=3300, faults=Faults(banding=0.003))
    with caplog.at_level(logging.INFO, "satpy_relgain"):
        rg.destripe(image(seen.image), swaths=seen.swaths).compute()
    sizes = re.search(r"Kinds of stripe in .*: gains ([\d.]+) %,.* banding ([\d.]+) %", caplog.text)
    assert list(map(float, sizes.groups())) == pytest.approx([0.41, 0.3], rel=0.3)


def test_on_a_flat_field_next_to_nothing_stays():
    assert fall(observe(np.ones(SHAPE, np.float32), GAINS, EVEN, top=3300)) > 120


@pytest.mark.parametrize(
    ("response", "pattern"), [("gains", UNEVEN), ("flipped", EVEN), ("flipped", UNEVEN)]
)
def test_stored_gains_are_lined_up_with_the_scene(response, pattern):
    assert fall(scan(response, pattern, 1), coefficients=fit("gains", EVEN)) > 6


@pytest.mark.parametrize("response", ["two patterns", "level"])
def test_stored_directions_are_told_apart_by_the_scene(response, tmp_path):
    fit(response, EVEN).save(tmp_path / "gains.nc")
    assert fall(scan(f"{response}, swapped", UNEVEN, 1), coefficients=tmp_path) > 5


@pytest.mark.parametrize("response", ["other", "none"])
def test_stored_gains_that_fit_no_way_are_held_back(response):
    seen = scan(response, UNEVEN, 1)
    with pytest.warns(UserWarning, match="would add stripes.*held back"):
        result = rg.destripe(
            image(seen.image), swaths=seen.swaths, coefficients=fit("gains", EVEN)
        ).values
    np.testing.assert_array_equal(result, seen.image)


def test_fits_of_uneven_and_flipped_cycles_add_up():
    first, later = fit("gains", ANYTHING), scan("gains", UNEVEN, 1)
    merged = first.merge(fit("flipped", UNEVEN, 1), fit("gains", replace(EVEN, seam=1)))
    assert fall(later, coefficients=merged) > max(fall(later, coefficients=first), 8)


def test_the_offset_option_keeps_its_meaning():
    chosen, asked, refused = (
        fit("offsets", ANYTHING, offset=offset) for offset in (None, True, False)
    )
    assert [bool(one.to_dataset()["offset"].any()) for one in (chosen, asked, refused)] == [
        True,
        True,
        False,
    ]
    seen = scan("offsets", ANYTHING)
    percent = seen._replace(image=seen.image / 7, truth=seen.truth / 7)
    assert fall(percent, "%", coefficients=chosen) > 2
    with pytest.raises(rg.RelgainError, match="offsets are in 'W'"):
        fall(percent, "%", coefficients=asked)


@pytest.mark.parametrize(
    ("response", "pattern", "expected"),
    [
        ("gains", EVEN, (0, 0, "gains", 0)),
        ("level", ANYTHING, (4.5, 0.004, "gains", 0)),
        ("offsets", ANYTHING, (4.5, 0, "offsets", 0)),
        ("transient", ANYTHING, (4.5, 0, "gains", 0.3)),
    ],
)
def test_a_fit_says_what_it_found_of_the_scan(response, pattern, expected):
    found = fit(response, pattern).to_dataset().attrs
    assert found["scan_rows_from_midway"] == pytest.approx(expected[0], rel=0.4, abs=0.05)
    assert found["scan_direction_difference"] == pytest.approx(expected[1], rel=0.15)
    assert found["scan_stripes"] == expected[2]
    assert found["scan_transient_share"] == pytest.approx(expected[3], abs=0.1)


def test_a_file_of_format_1_applies_as_it_did_and_merges_with_a_new_fit():
    old = rg.load_coefficients(Path(__file__).parents[1] / "coefficients" / "version1_swaths.nc")
    later = scan("gains", UNEVEN, 1)
    assert fall(scan("gains", EVEN, 1), coefficients=old) > 6
    merged = old.merge(fit("gains", ANYTHING))
    assert merged.to_dataset().attrs["scenes"] == 2
    assert fall(later, coefficients=merged) > 8
