"""``fit_gains``, and stored gains on other scenes."""

import weakref

import numpy as np
import pytest

import satpy_relgain as rg
from satpy_relgain.simulate.scenes import random_gains
from tests.helpers import cut, gains_of, image, striped, truth

SMALL = (640, 320)


def test_the_error_keeps_falling_as_scenes_are_added():
    fits = [rg.fit_gains(striped(32, seed, SMALL), detectors=32) for seed in range(64)]

    def error(count):
        merged = [
            fits[start].merge(*fits[start + 1 : start + count]) for start in range(0, 64, count)
        ]
        return np.sqrt(np.mean([np.var(gains_of(fit) - random_gains(32)) for fit in merged]))

    assert error(1) > 1.5 * error(4) > 1.5**2 * error(16)


def test_one_sigma_covers_two_thirds_of_the_errors():
    covered = []
    for seed in range(30):
        gains = random_gains(20, seed=seed)
        fit = rg.fit_gains(
            striped(seed=seed, shape=(1000, 400), gains=gains), detectors=20
        ).to_dataset()
        covered += list(abs(fit["gain"] - gains) < fit["gain_uncertainty"])
    assert 0.6 < np.mean(covered) < 0.8


def test_images_are_let_go_one_by_one():
    seen = []

    def images():
        for seed in range(6):
            assert sum(reference() is not None for reference in seen) <= 1
            data = striped(seed=seed, shape=SMALL)
            seen.append(weakref.ref(data))
            yield data

    assert rg.fit_gains(images(), detectors=10).to_dataset().attrs["scenes"] == 6


def test_each_channel_gets_its_own_gains():
    gains = {"a": random_gains(10, seed=1), "b": random_gains(10, seed=2)}
    fit = rg.fit_gains(
        [striped(gains=values, name=name) for name, values in gains.items()], detectors=10
    )
    for name, values in gains.items():
        other = striped(seed=1, gains=values, name=name)
        assert cut(other, rg.destripe(other, coefficients=fit), truth(1)) > 30
    with pytest.raises(rg.RelgainError, match="Several entries"):
        rg.destripe(striped(), coefficients=fit)


@pytest.mark.parametrize("coordinates", [True, False])
@pytest.mark.parametrize("rows", [slice(37, 420), slice(None, None, -1), slice(503, 20, -1)])
def test_the_same_pixel_gets_the_same_gain_after_a_crop_or_flip(rows, coordinates):
    data = striped().assign_coords(y=5e6 - 2004.0 * np.arange(600)) if coordinates else striped()
    fit = rg.fit_gains(data, detectors=10)
    whole = rg.destripe(data, detectors=10, coefficients=fit)
    np.testing.assert_array_equal(
        rg.destripe(data[rows], detectors=10, coefficients=fit), whole[rows]
    )


def test_crops_with_coordinates_add_up_in_one_fit():
    data = striped().assign_coords(y=np.arange(600))
    fit = rg.fit_gains([data[:300], data[:306:-1]], detectors=10)
    np.testing.assert_allclose(gains_of(fit), random_gains(10), atol=1e-4)


def test_ids_line_up_any_crop():
    fit = rg.fit_gains(striped(), detectors=10)
    result = rg.destripe(image(np.ones((4, 3))), detectors=[8, 9, 0, -1], coefficients=fit)
    np.testing.assert_allclose(1 / result[:, 0], [*gains_of(fit)[[8, 9, 0]], 1])


def test_gains_that_cannot_be_lined_up_are_refused():
    data = striped().assign_coords(y=np.arange(600.0))
    fit = rg.fit_gains(data, detectors=10)
    for other in (data[::2], data.assign_coords(y=data.y + 0.5), striped(rows_per_scan=10)[3:]):
        with pytest.raises(rg.RelgainError, match="cannot be registered"):
            rg.destripe(other, detectors=10, coefficients=fit)


def test_gains_that_add_stripes_draw_a_warning():
    with pytest.warns(UserWarning, match="add stripes"):
        rg.destripe(image(truth()), coefficients=rg.fit_gains(striped(), detectors=10)).compute()


def test_ids_without_a_side_are_refused_for_two_sided_gains():
    fit = rg.fit_gains(striped(20), detectors=10, mirror_sides=2)
    with pytest.raises(rg.RelgainError, match="two mirror sides"):
        rg.destripe(striped(20), detectors=np.arange(600) % 10, coefficients=fit)


def test_a_noisy_detector_is_listed_and_still_corrected():
    data = striped()
    data[6::10] += np.random.default_rng(0).normal(0, 1.5, (60, 400)).astype(np.float32)
    fit = rg.fit_gains(data, detectors=10).to_dataset()
    assert np.flatnonzero(fit["noisy"]).tolist() == [6]
    np.testing.assert_allclose(fit["gain"], random_gains(10), atol=5e-4)


def test_the_residual_check_fails_on_noise():
    fit = rg.fit_gains(
        image(np.random.default_rng(0).normal(size=(300, 300))), detectors=10
    ).to_dataset()
    assert fit.attrs["check_residual"] > 0.1
    assert "residual" in fit.attrs["not_corrected_because"]


def test_the_split_half_check_notices_alternate_scans_that_differ():
    alternate = np.roll(np.concatenate([random_gains(20), random_gains(20, seed=1)]), -10)
    sound, unsound = (
        rg.fit_gains(data, detectors=20).to_dataset().attrs
        for data in (striped(20, shape=(1201, 160)), striped(gains=alternate, shape=(1201, 160)))
    )
    assert sound["check_split_half"] < 6 * sound["check_dispersion"]
    assert unsound["check_split_half"] > 6 * unsound["check_dispersion"]


@pytest.mark.parametrize(
    ("attrs", "options", "message"),
    [
        ({"platform_name": "Aqua"}, {}, "Terra and Aqua"),
        ({}, {"detectors": 16}, "16 rows"),
        ({}, {"offset": True}, "offset"),
    ],
)
def test_unlike_fits_are_not_merged(attrs, options, message):
    first = rg.fit_gains(striped(platform_name="Terra"), detectors=10)
    with pytest.raises(rg.RelgainError, match=message):
        first.merge(rg.fit_gains(striped(**attrs), **{"detectors": 10, **options}))
