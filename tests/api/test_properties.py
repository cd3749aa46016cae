"""What must not change the gains."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import satpy_relgain as rg
from satpy_relgain.simulate.fci_scan import ScanPattern, observe
from satpy_relgain.simulate.scenes import gain_error, random_gains
from tests.helpers import gains_of, image, striped, truth

shapes = st.sampled_from([(300, 160), (407, 203)])
layouts = st.sampled_from([2, 10, 16, "x", "swaths"])


@cache
def case(layout, shape):
    """Give an image, and its layout as arguments."""
    if layout == "swaths":
        seen = observe(
            truth(0, shape),
            random_gains(24),
            ScanPattern(tilt=0.04, spacing=18.3, span=24),
            top=3000,
        )
        return image(seen.image), {"swaths": seen.swaths}
    data = (
        image(truth(0, shape) * random_gains(shape[1]))
        if layout == "x"
        else striped(layout, shape=shape)
    )
    return data, {"detectors": layout}


@given(layouts, shapes, st.floats(-12, 12))
def test_scaling_the_input(layout, shape, exponent):
    data, options = case(layout, shape)
    scaled = rg.fit_gains(data * np.float32(10**exponent), **options)
    np.testing.assert_allclose(gains_of(scaled), gains_of(rg.fit_gains(data, **options)), atol=2e-6)


@given(layouts, shapes, st.sampled_from([(0,), (1,), (0, 1)]))
def test_flipping_the_input(layout, shape, axes):
    data, options = case(layout, shape)
    flipped = {
        key: np.flip(value, axes) if key == "swaths" else value for key, value in options.items()
    }
    result = rg.destripe(image(np.flip(data.values, axes)), **flipped).values
    expected = rg.destripe(data, **options).values
    assert not np.array_equal(expected, data)
    np.testing.assert_allclose(np.flip(result, axes), expected, rtol=3e-6)


@given(
    layouts,
    shapes,
    st.integers(23, 400),
    st.integers(23, 200),
    st.sampled_from(["neighbours", "published"]),
)
def test_rechunking_the_input(layout, shape, rows, columns, method):
    data, options = case(layout, shape)
    result = rg.destripe(data.chunk(y=rows, x=columns), method=method, **options)
    np.testing.assert_allclose(
        result,
        rg.destripe(data, method=method, **options),
        rtol=2e-5 if layout == "swaths" else 2e-7,
    )


@given(st.permutations(range(4)), st.integers(1, 3))
def test_the_order_of_merging(order, split):
    scenes = [striped(seed=seed, shape=(300, 160)) for seed in range(4)]
    first, second = (
        rg.fit_gains([scenes[i] for i in part], detectors=10)
        for part in (order[:split], order[split:])
    )
    np.testing.assert_allclose(
        gains_of(first.merge(second)), gains_of(rg.fit_gains(scenes, detectors=10)), atol=1e-12
    )


@pytest.mark.parametrize("layout", [2, 10, 16, "x", "swaths"])
def test_a_second_pass_changes_next_to_nothing(layout):
    data, options = case(layout, (407, 203))
    once = image(rg.destripe(data, **options).values)
    assert gain_error(rg.destripe(once, **options), once) < gain_error(once, data) / 20
