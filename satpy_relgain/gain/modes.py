"""Solve one value per detector from the steps between pairs, and keep only what the data support.

The pattern is split into modes, from slow to fast. Each mode's noise comes from a jackknife over the groups, and
each is damped by signal / (signal + noise). Slow modes look like weather and are far noisier than fast ones.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse, special
from scipy.fft import idct
from scipy.ndimage import uniform_filter1d

from satpy_relgain.layout.seams import BINS_PER_ROW

Shape = Literal["ring", "chain", "smooth"]

FALSE_ALARM = 1e-4  # chance that noise alone passes for stripes
_LEAST_EXCESS = {"ring": 1.2, "smooth": 1.2, "chain": 2.0}  # power over noise that is worth the risk
# The second pass takes its weights from the first solution, which hides part of the scatter from the jackknife.
# On real scenes with injected gains the true error is this much larger, for fast modes and for the slowest.
HIDDEN = 1.2, 1.7
_BANDS = [0.3, 0.45, 0.6, 0.8, 1.3]  # cycles per row; a smooth pattern has one signal level between two of these
_LEVEL_EXCESS = 40.0  # power over noise at which the mean level stands out by itself
_WINDOW, _OVERLAP = 512, 64  # detectors solved at a time, if there are very many


class Steps(NamedTuple):
    """Steps between detectors ``length`` rows apart, with their ``weight`` and ``weighted`` by (group, pair).

    A step is the second detector's value less the first's, or their sum where ``summed`` says so. If that is given,
    the mean level is solved for too, and the scene's gradient is not.
    """

    places: np.ndarray
    length: np.ndarray
    weight: np.ndarray
    weighted: np.ndarray
    summed: np.ndarray | None = None


@dataclass(frozen=True)
class Pattern:
    """A value per detector, with its standard error and with how much each group (first axis) pulls on it."""

    value: np.ndarray
    sigma: np.ndarray
    influence: np.ndarray


def freedom(weight: np.ndarray) -> float:
    """Count the degrees of freedom that the groups give the noise estimate of a typical pair."""
    total = weight.sum(axis=0)
    return float(np.average(total**2 / np.sum(weight**2, axis=0), weights=total)) - 1


def solve_pattern(steps: Steps, count: int, shape: Shape) -> Pattern:
    """Solve for ``count`` detectors.

    Args:
        steps: What was measured.
        count: Number of detectors.
        shape: "ring" if the detectors come back scan after scan, "smooth" if they are also fine bins of a smooth
            function, "chain" if each sees its own strip of the Earth.
    """
    if shape == "smooth" or count <= 2 * _WINDOW:
        return _solve(steps, count, shape)
    parts = []
    for start in range(0, count, _WINDOW):
        low, high = max(start - _OVERLAP, 0), min(start + _WINDOW + _OVERLAP, count)
        inside = np.all((steps.places >= low) & (steps.places < high), axis=1)
        part = Steps(
            steps.places[inside] - low, steps.length[inside], steps.weight[:, inside], steps.weighted[:, inside]
        )
        pattern, core = _solve(part, high - low, "chain"), slice(start - low, start - low + _WINDOW)
        parts.append((pattern.value[core], pattern.sigma[core], pattern.influence[:, core]))
    return Pattern(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))


def _solve(steps: Steps, count: int, shape: Shape) -> Pattern:
    normal, right, scores = _least_squares(steps, count, shape)
    slowest = 1 if steps.summed is None else 0
    modes = _modes(normal, shape, slowest)
    if not modes.size:
        return Pattern(np.zeros(count), np.full(count, np.nan), np.zeros((len(steps.weight), count)))
    normal, right, scores = modes.T @ normal @ modes, right @ modes, scores @ modes
    frequency = np.arange(slowest, len(right) + slowest) / (2 * count) * (BINS_PER_ROW if shape == "smooth" else 1)
    scores *= np.interp(frequency, (0.03, 0.25), HIDDEN[::-1])
    strength = np.maximum(np.diag(normal), 1e-9 * normal.max())
    noise = _noise(np.sum(scores**2, axis=0) / strength, freedom(steps.weight), shape, slowest)
    noise = np.maximum(noise, 1e-18 * strength.max())
    telling = (frequency >= np.median(frequency)) if shape == "chain" else (frequency <= 0.5)
    excess = right**2 / (noise * strength)
    striped = _stands_out(excess[telling], freedom(steps.weight), _LEAST_EXCESS[shape])
    striped |= not slowest and excess[0] > _LEVEL_EXCESS * max(1, 15 / max(freedom(steps.weight), 0.1)) ** 2

    signal = np.full(len(right), np.sum(right[telling] ** 2) / np.sum(strength[telling] ** 2) + 1e-24)
    if shape == "chain":
        noise = _with_scenery(noise, right, strength, signal)
    if striped:
        signal = _signal(normal, right, noise, signal, frequency, shape)
    inverse = _inverse(normal, noise / signal, shape)
    response = modes @ inverse
    root = np.sqrt(noise)
    covariance = root[:, None] * normal * root + np.diag(noise**2 / signal)
    variance = np.maximum(np.einsum("dm,dm->d", response @ covariance, response), 0)
    value = response @ right
    if not striped:
        return Pattern(np.zeros(count), np.sqrt(variance + value**2), scores @ response.T)
    return Pattern(value, np.sqrt(variance), scores @ response.T)


def _least_squares(steps: Steps, count: int, shape: Shape) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Build the normal matrix, its right-hand side, and each group's jackknife score.

    A step per row that all pairs share is the scene's own gradient. It is solved for and dropped.
    """
    pairs = len(steps.places)
    weight, weighted = steps.weight.sum(axis=0), steps.weighted.sum(axis=0)
    factors = np.tile([-1.0, 1.0], (pairs, 1))
    length = steps.length
    if steps.summed is not None:
        factors[steps.summed], length = 1, 0 * length
    where = np.repeat(np.arange(pairs), 2), steps.places.ravel()
    difference = sparse.csr_array((factors.ravel(), where), shape=(pairs, count))
    span = max(weight @ length**2, 1e-300)
    drift = (weight * length) @ difference / span
    normal = (difference.T @ (difference * weight[:, None])).toarray() - span * np.outer(drift, drift)
    right = weighted @ difference - (weighted @ length) * drift
    share = steps.weight / weight
    residual = (steps.weighted - share * weighted) / np.sqrt(np.maximum(1 - share, 1e-3))
    lone = share.max(axis=0) > 0.5
    if shape == "smooth" and lone.any():
        # Between uneven swaths each seam pairs other bins, so such a pair is judged by the fit and not by itself.
        fitted = np.linalg.solve(
            normal + 1e-4 * np.trace(normal) / count * np.eye(count) + 1e-300 * np.eye(count), right
        )
        residual[:, lone] = (steps.weighted - steps.weight * (difference @ fitted))[:, lone]
    return normal, right, residual @ difference - np.outer(residual @ length, drift)


def _modes(normal: np.ndarray, shape: Shape, slowest: int) -> np.ndarray:
    """List the modes as columns, from slow to fast. Number 0 is the mean level."""
    if shape == "smooth":
        return idct(np.eye(len(normal)), axis=0, norm="ortho")[:, slowest:]
    strength, modes = np.linalg.eigh(normal)
    return modes[:, strength > 1e-9 * max(strength[-1], 1e-300)]


def _inverse(normal: np.ndarray, prior: np.ndarray, shape: Shape) -> np.ndarray:
    """Invert the normal matrix with the prior on its diagonal. In its own eigenvectors it is diagonal already."""
    if shape == "smooth":
        return np.linalg.inv(normal + np.diag(prior))
    return np.diag(1 / (np.diag(normal) + prior))


def _noise(measured: np.ndarray, dof: float, shape: Shape, slowest: int) -> np.ndarray:
    """Average the noise over enough modes to trust it, without hiding its rise toward the slowest."""
    if shape == "smooth" and len(measured) > 1:
        # Every other cosine, from the first, jumps at the seam, which is well measured and hides its noise.
        order = np.arange(len(measured))
        hidden = np.maximum(measured, np.interp(order, order[1::2], measured[1::2]))
        measured = np.where(order + slowest == 0, measured, hidden)
    width = min(2 * int(15 / max(dof, 0.5)) + 1, 2 * (len(measured) // 2) + 1)
    noise = uniform_filter1d(measured, width, mode="mirror")
    slow = min(width, len(measured))
    noise[:slow] = np.maximum(noise[:slow], np.cumsum(measured[:slow]) / np.arange(1, slow + 1))
    return noise


def _stands_out(excess: np.ndarray, dof: float, least: float) -> bool:
    """Test whether the modes together hold more power than their noise explains. Neighbours count as one."""
    modes = max(len(excess) / 2, 1)
    return bool(excess.mean() > max(special.fdtri(modes, max(modes * dof, 1), 1 - FALSE_ALARM), least))


def _with_scenery(noise: np.ndarray, right: np.ndarray, strength: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """Count as noise the power that modes have beyond that of independent detectors.

    Limb brightening and glint stay under the same columns of a pushbroom, so no jackknife sees them.
    """
    power = (right / strength) ** 2
    power = np.maximum(uniform_filter1d(power, 9, mode="mirror"), power / 4)
    return np.maximum(noise, strength * (power - 2 * signal))


def _signal(
    normal: np.ndarray, right: np.ndarray, noise: np.ndarray, signal: np.ndarray, frequency: np.ndarray, shape: Shape
) -> np.ndarray:
    """Find the likeliest signal variance of each mode, by MacKay's fixed point.

    Modes share one level, or one per band of a smooth pattern. A mode that stands far above it, as an odd-even
    pattern or a ramp does, gets its own.
    """
    band = np.searchsorted(_BANDS, frequency) if shape == "smooth" else np.zeros(len(right), int)
    signal = signal / (1 + (2 * frequency) ** 6)
    for _ in range(4):
        inverse = _inverse(normal, noise / signal, shape)
        value = inverse @ right
        kept = np.clip(1 - np.diag(inverse) * noise / signal, 1e-9, 1)
        apart = np.zeros(len(right), bool)
        for _ in range(2):
            level = np.bincount(band, value**2 * ~apart) / np.maximum(np.bincount(band, kept * ~apart), 1e-9)
            level[2:] = np.minimum.accumulate(level[2:])  # resampling leaves ever less beyond half a cycle per row
            alone = (value / kept) ** 2
            apart = (alone > 16 * (level[band] + signal * (1 - kept) / kept)) & (frequency <= 0.6) & (shape != "chain")
        signal = np.maximum(np.where(apart, alone, level[band]), 1e-8 * level.max() + 1e-24)
    return signal
