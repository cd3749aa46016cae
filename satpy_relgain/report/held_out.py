"""How far two instruments differ, on spectra that their fit did not see."""

from dataclasses import replace
from typing import Any

import numpy as np

from satpy_relgain.api.entries import with_sums


def held_out_difference(entry: Any) -> tuple[float, float] | None:
    """Fit without each fold in turn, and give the instruments' relative rms difference in it.

    With the sums of products G of (x, y), and A = (-g, I):

        sum((y - g x)**2) = trace(A G A')
    """
    grams, bands = entry.sums.grams, len(entry.bands)
    if len(entry.target) != bands or entry.solution.reason:
        return None
    before = after = power = 0.0
    for group, gram in enumerate(grams[:, :-1, :-1]):
        others = replace(entry.sums, grams=grams * (np.arange(len(grams)) != group)[:, None, None])
        fitted = with_sums(entry, others).solution
        matrix = np.zeros((bands, bands))
        band = np.arange(bands)[:, None]
        matrix[band, band + fitted.distance] = fitted.kernels[0]
        plain, matched = (np.hstack([-g, np.eye(bands)]) for g in (np.eye(bands), matrix))
        before += np.sum(plain @ gram * plain)
        after += np.sum(matched @ gram * matched)
        power += np.trace(gram[bands:, bands:])
    return float(np.sqrt(max(before, 0) / power)), float(np.sqrt(max(after, 0) / power))
