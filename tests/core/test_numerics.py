"""The robust scales, which go by a sample of the lines."""

import numpy as np
import pytest

from satpy_relgain.core.numerics import robust_sigma, typical, typical_size, usual_range


@pytest.mark.parametrize("scale", [robust_sigma, typical, typical_size, usual_range])
@pytest.mark.parametrize("blank", [np.nan, 0.0])
def test_blank_lines_change_no_scale_wherever_they_lie(scale, blank):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        lines = rng.normal(size=(rng.integers(1, 700), 30))
        places = rng.choice([0, len(lines) // 3, len(lines)], rng.integers(1, 5000))
        padded = np.insert(lines, places, blank, axis=0)
        assert scale(padded) == scale(lines)
        assert scale(padded[::-1]) == scale(lines)
