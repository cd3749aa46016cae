"""A new kind of stripe needs only a tie, as docs/code.md says."""

import numpy as np
import pytest

from satpy_relgain.stripes import fit
from satpy_relgain.stripes.kinds import detector_terms
from satpy_relgain.stripes.observed import Observed
from satpy_relgain.stripes.ties import Kind, Lines, Tie
from tests.helpers import destripe, truth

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
    for fitted in fits:
        np.testing.assert_allclose(differences.unit * fitted.coefficients[:, 0], errors, atol=0.02)


@pytest.mark.parametrize("as_gains_beside_banding", [False, True])
def test_the_tie_reaches_the_pixels(as_gains_beside_banding, monkeypatch):
    exact, rng = truth(0, (400, 600)), np.random.default_rng(1)
    errors = np.array([1.0, -1.5, 0.0, 0.5])[LINES % 4, None]
    seen = exact + 0.1 * errors
    if as_gains_beside_banding:
        seen = exact * (1 + 0.003 * errors) * rng.normal(1, 0.004, 5)[LINES % 5, None]
        seen += rng.normal(0, 0.1, 80)[LINES // 5, None]
    without = np.std(destripe(seen, detectors=5) - exact)
    usual = fit._Model.detector_terms

    def with_amplifiers(model, observed, earlier):
        tie = Tie(Kind.DETECTOR, np.flatnonzero(model.alive) % 4, model.stencil)
        amplifiers = detector_terms(observed, tie, earlier, offset=model.wanted.offset)
        return [*usual(model, observed, earlier), *amplifiers]

    monkeypatch.setattr(fit._Model, "detector_terms", with_amplifiers)
    # Four unknowns are better known than one for each line.
    assert np.std(destripe(seen, detectors=5) - exact) < without / 2
