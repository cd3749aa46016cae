"""A new kind of stripe needs only a tie, as docs/code.md says."""

import numpy as np
import pytest

from satpy_relgain.stripes.kinds import detector_terms
from satpy_relgain.stripes.observed import Observed
from satpy_relgain.stripes.ties import Kind, Lines, Tie

LINES = np.arange(400)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("size", [0.0, 0.5])
def test_four_amplifiers_that_take_turns_are_one_tie(size, seed):
    errors = size * np.array([1.0, -1.5, 0.0, 0.5])
    cells = np.random.default_rng(seed).normal(80, 0.5, (400, 60)) + errors[LINES % 4, None]
    lines = Lines(cells, LINES, columns=8.0 * np.arange(60))
    differences = lines.differences(lines.alive)
    observed = Observed.of(lines, differences, differences.first_weights())

    tie = Tie(Kind.DETECTOR, LINES % 4, differences.stencil)
    fits = observed.solved(detector_terms(observed, tie, [], offset=False))

    assert len(fits) == (size > 0)
    for fit in fits:
        np.testing.assert_allclose(differences.unit * fit.coefficients[:, 0], errors, atol=0.02)
