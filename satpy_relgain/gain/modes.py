"""Solve one value v for each detector from the first differences d of pairs.

The method is weighted least squares, with a Wiener filter whose prior comes from empirical Bayes.

With the difference matrix D, and a gradient c of the scene itself over the pair's length l:

    minimise sum(w * (d - D v - c * l)**2)

The gradient is solved for and dropped. That leaves the normal equations A v = b, with

    A = D' W D - u u' / s,  b = D' W d - u * sum(w * l * d) / s,  u = D' W l,  s = l' W l

The values are a sum of modes, v = M x, from slow to fast. Slow modes resemble scene variability,
and are far noisier than fast ones. In modes, the jackknife gives the noise n, so that
var[b] = n * diag(A). Each mode has the prior variance S, which is estimated from the data. Then

    x = (A + diag(n / S))**-1 b

Unless an F test finds the power of the modes significant, all values are zero. These are the steps
of ``core/shrinkage.py``; this module supplies the modes and their prior.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.fft import dct, dctn, idct
from scipy.ndimage import uniform_filter1d
from scipy.sparse.csgraph import connected_components

from satpy_relgain.core.numerics import (
    CHANCE,
    ROUNDING,
    ROUNDING_SINGLE,
    SIGNIFICANT,
    TINY,
)
from satpy_relgain.core.shrinkage import (
    ModePower,
    Posterior,
    difference_matrix,
    effective_groups,
    jackknife_scores,
    likeliest_signal,
    normal_matrix,
    ridge_inverse,
)
from satpy_relgain.gain.sums import JACKKNIFE_GROUPS
from satpy_relgain.geometry.seams import BINS_PER_ROW, NYQUIST

LEAST_FREEDOM = 0.6  # of the noise of a pair: about two scans

# A smooth function has one level of signal between two of these frequencies, in cycles a row.
_BAND_EDGES = [0.3, 0.45, 0.6, 0.8, 1.3]


# The last weights come from a first solution, which hides part of the scatter from the jackknife.
# On real scenes with injected gains the true error is this much larger.
HIDDEN_FAST, HIDDEN_SLOW = 1.2, 1.7
_WINDOW, _OVERLAP = 512, 64  # detectors solved at a time, if there are very many
_POWER_WINDOW = 9  # modes in a running mean of the power, as one mode's power is a noisy estimate
_SCENE_EXCESS = 2  # times the white signal; that running mean seldom exceeds it by chance
_MODES_SHARED_BY = 2  # modes for each independent one, as they share scene variability
_LEVEL_CAUTION = 2  # factor on the noise of the mean level, which one mode alone must show


class Topology(Enum):
    """How the detectors lie on the Earth."""

    RING = auto()  # they come back scan after scan
    SMOOTH = auto()  # they do, and are fine bins of a smooth function
    CHAIN = auto()  # each sees its own strip


class PairDifferences(NamedTuple):
    """What was measured of each pair. A difference is the second detector's value less the first's.

    Attributes:
        places: The two detectors of each pair.
        length: The rows between them.
        weight: The sum of the weights w, by (group, pair).
        weighted: The sum of w * difference, by (group, pair).
        summed: If given, the pairs that measured the sum of their values instead. The mean level
            is then solved for, and the scene's gradient is not.
    """

    places: np.ndarray
    length: np.ndarray
    weight: np.ndarray
    weighted: np.ndarray
    summed: np.ndarray | None = None

    def among(self, members: np.ndarray) -> "PairDifferences":
        """Keep the pairs that lie within a subset of the detectors.

        Args:
            members: The sorted indices of those detectors.

        Returns:
            The pairs, with ``places`` that index ``members``, and without ``summed``.
        """
        inside = np.isin(self.places, members).all(axis=1)
        return PairDifferences(
            places=np.searchsorted(members, self.places[inside]),
            length=self.length[inside],
            weight=self.weight[:, inside],
            weighted=self.weighted[:, inside],
        )


class NormalEquations(NamedTuple):
    """The ``matrix`` A, the ``right`` side b, and each group's jackknife ``scores`` on b."""

    matrix: np.ndarray
    right: np.ndarray
    scores: np.ndarray


def freedom(weight: np.ndarray) -> float:
    """Count the degrees of freedom that the groups give the noise estimate of a typical pair.

    Args:
        weight: The weights (groups, pairs). Each pair must have some.

    Returns:
        Kish's effective number of groups minus one, as a weighted mean over the pairs.

    Examples:
        >>> freedom(np.ones((8, 3)))
        7.0
    """
    return float(np.average(effective_groups(weight), weights=weight.sum(axis=0))) - 1


def normal_equations(differences: PairDifferences, count: int, shape: Topology) -> NormalEquations:
    """Build the equations for ``count`` detectors.

    Examples:
        Three detectors in a ring have the values 0, 1 and -1, on a scene that rises by 5 a row.

        >>> places = np.array([[0, 1], [1, 2], [2, 0]])
        >>> measured = np.array([[1.0, -2.0, 1.0]]) + 5
        >>> differences = PairDifferences(places, np.ones(3), np.ones((1, 3)), measured)
        >>> matrix, right, _ = normal_equations(differences, 3, Topology.RING)
        >>> (np.linalg.pinv(matrix) @ right).round(9) + 0
        array([ 0.,  1., -1.])
    """
    weight = differences.weight.sum(axis=0)
    weighted = differences.weighted.sum(axis=0)
    length = differences.length if differences.summed is None else np.zeros_like(differences.length)
    differencing = difference_matrix(differences.places, count, differences.summed)
    transposed = differencing.T
    span = max(weight @ length**2, TINY)
    slope = transposed @ (weight * length) / span  # u / s

    def reduced(sums: np.ndarray) -> np.ndarray:
        return (transposed @ sums.T).T - np.multiply.outer(sums @ length, slope)

    matrix = normal_matrix(differencing, weight).toarray()
    matrix -= span * np.outer(slope, slope)
    right = reduced(weighted)

    share = differences.weight / weight
    scores = jackknife_scores(differences.weighted, share)
    # The jackknife fails for a pair in which one group has over half of the weight.
    lone = 2 * differences.weight.max(axis=0) > weight
    if shape is Topology.SMOOTH and lone.any():
        # Between uneven swaths each seam pairs other bins, so the fit's residual is used there.
        ridge = ROUNDING_SINGLE * np.trace(matrix) / count + TINY
        fitted = differencing @ np.linalg.solve(matrix + ridge * np.eye(count), right)
        expected = differences.weight[:, lone] * fitted[lone]
        scores[:, lone] = differences.weighted[:, lone] - expected
    return NormalEquations(matrix, right, reduced(scores))


def smoothed_noise(
    measured: np.ndarray, frequency: np.ndarray, freedom: float, shape: Topology
) -> np.ndarray:
    """Average the noise over modes, until it has the degrees of freedom of all groups together.

    Its rise toward the slowest modes is kept.
    """
    if shape is Topology.SMOOTH and len(measured) > 1:
        # Every other cosine jumps at the seam, which is well measured and hides its noise.
        order = np.arange(len(measured))
        of_neighbours = np.interp(order, order[1::2], measured[1::2])
        measured = np.where(frequency == 0, measured, np.maximum(measured, of_neighbours))
    reach = min(int(JACKKNIFE_GROUPS / 2 / freedom), len(measured) // 2)
    width = 2 * reach + 1
    noise = uniform_filter1d(measured, width, mode="mirror")
    slowest = measured[:width]
    mean_so_far = np.cumsum(slowest) / np.arange(1, len(slowest) + 1)
    noise[:width] = np.maximum(noise[:width], mean_so_far)
    return noise


@dataclass(frozen=True)
class Spectrum:
    """What the normal equations A x = b say of each mode by itself.

    Attributes:
        right: b.
        information: The diagonal of A. A mode by itself measures b / information.
        frequency: Of each mode, in cycles a row.
        shape: How the detectors lie.
    """

    right: np.ndarray
    information: np.ndarray
    frequency: np.ndarray
    shape: Topology

    @property
    def tested(self) -> np.ndarray:
        """The modes that show stripes best. In a chain, the slow half may be scene variability."""
        if self.shape is Topology.CHAIN:
            return self.frequency >= np.median(self.frequency)
        return self.frequency <= NYQUIST

    def white_signal(self) -> np.ndarray:
        """Estimate a white prior from the ``tested`` modes: sum(b**2) / sum(information**2)."""
        tested = self.tested
        power = np.sum(self.right[tested] ** 2) / np.sum(self.information[tested] ** 2)
        return np.full(len(self.right), power + ROUNDING**2)

    def scene_variance(self, signal: np.ndarray) -> np.ndarray:
        """Estimate the scene variability that is fixed to the detectors, as a noise.

        Limb brightening and glint stay under the same columns of a pushbroom, so no jackknife sees
        them. They show as power beyond that of independent detectors.

        Args:
            signal: The prior variance S (modes,) of independent detectors.

        Returns:
            The noise n (modes,), negative where there is no excess.
        """
        power = (self.right / self.information) ** 2
        averaged = uniform_filter1d(power, _POWER_WINDOW, mode="mirror")
        return self.information * (averaged - _SCENE_EXCESS * signal)

    def signal_by_band(self, posterior: Posterior) -> np.ndarray:
        """Give each mode the signal variance of its band of frequencies.

        A mode far above its band, as an odd-even pattern or a ramp is, gets its own power instead.
        """
        edges = _BAND_EDGES if self.shape is Topology.SMOOTH else []
        band = np.searchsorted(edges, self.frequency)
        falling = slice(np.searchsorted(edges, NYQUIST), None)  # resampling is a low-pass filter
        own_power, own_noise = posterior.own_power, posterior.own_noise
        may_part = (self.frequency <= NYQUIST) & (self.shape is not Topology.CHAIN)
        apart = np.zeros(len(band), bool)
        for _ in range(2):  # the second time without the modes far above their band
            level = posterior.pooled_signal(band, counted=~apart)
            level[falling] = np.minimum.accumulate(level[falling])
            apart = may_part & (own_power > SIGNIFICANT**2 * (level[band] + own_noise))
        floor = ROUNDING * level.max() + ROUNDING**2
        return np.maximum(np.where(apart, own_power, level[band]), floor)


@dataclass(frozen=True)
class Estimate:
    """A value for each detector, its standard error, and each group's (first axis) influence."""

    value: np.ndarray
    sigma: np.ndarray
    influence: np.ndarray


class _InModes(NamedTuple):
    """The map M from modes ``to_values``, their ``frequency``, A, b and the ``scores`` on b."""

    to_values: Callable[[np.ndarray], np.ndarray]
    frequency: np.ndarray
    normal: np.ndarray
    right: np.ndarray
    scores: np.ndarray


def solve_differences(differences: PairDifferences, count: int, shape: Topology) -> Estimate:
    """Solve for one value a detector, by least squares with a Wiener filter.

    Args:
        differences: The weighted differences of the pairs, by jackknife group.
        count: The number of detectors.
        shape: How the detectors lie, which selects the modes and the prior.

    Returns:
        The values (count,) in the units of the differences, their standard errors, and the
        influence (groups, count). The values are zero unless they are significant.

    Examples:
        Twenty groups measure the differences around a ring of four detectors, each with some noise.

        >>> values = np.array([3.0, -1.0, 0.0, -2.0])
        >>> places = np.array([[0, 1], [1, 2], [2, 3], [3, 0]])
        >>> noise = np.random.default_rng(0).normal(0, 0.01, (20, 4))
        >>> measured = np.diff(values[places]).ravel() + noise
        >>> differences = PairDifferences(places, np.ones(4), np.ones((20, 4)), measured)
        >>> solve_differences(differences, 4, Topology.RING).value.round(1) + 0
        array([ 3., -1.,  0., -2.])

        The noise alone gives nothing.

        >>> solve_differences(differences._replace(weighted=noise), 4, Topology.RING).value
        array([0., 0., 0., 0.])
    """
    if shape is Topology.SMOOTH or count <= _WINDOW:
        return _solve(differences, count, shape)
    value, sigma = np.zeros((2, count))
    influence = np.zeros((len(differences.weight), count))
    for members, core, own_shape in _parts(differences.places, count, shape):
        part = _solve(differences.among(members), len(members), own_shape)
        value[members[core]], sigma[members[core]] = part.value[core], part.sigma[core]
        influence[:, members[core]] = part.influence[:, core]
    return Estimate(value, sigma, influence)


def _parts(
    places: np.ndarray, count: int, shape: Topology
) -> Iterator[tuple[np.ndarray, slice, Topology]]:
    """Cut many detectors into parts. Give each one's members, those that it decides, and its shape.

    Rings that no pair joins, such as those of aggregation zones, stay whole, several to a part.
    Any other long run is cut into windows that overlap.
    """
    label = np.zeros(count, int)
    if shape is Topology.RING:
        graph = sparse.coo_array((np.ones(len(places)), tuple(places.T)), (count, count))
        _, ring = connected_components(graph, directed=False)
        label = (np.cumsum(np.bincount(ring)) - 1)[ring] // _WINDOW
    for part in np.unique(label):
        members = np.flatnonzero(label == part)
        if len(members) <= 2 * _WINDOW:
            yield members, slice(None), shape
            continue
        for start in range(0, len(members), _WINDOW):
            low = max(start - _OVERLAP, 0)
            core = slice(start - low, start - low + _WINDOW)
            yield members[low : start + _WINDOW + _OVERLAP], core, Topology.CHAIN


def _solve(differences: PairDifferences, count: int, shape: Topology) -> Estimate:
    to_values, frequency, normal, right, scores = _in_modes(differences, count, shape)
    if not len(frequency):
        return Estimate(np.zeros(count), np.full(count, np.nan), np.zeros((len(scores), count)))
    scores = scores * np.interp(frequency, (0, NYQUIST / 2), (HIDDEN_SLOW, HIDDEN_FAST))
    groups = max(freedom(differences.weight), LEAST_FREEDOM)
    information = normal if normal.ndim == 1 else np.diag(normal)
    information = np.maximum(information, ROUNDING * normal.max())
    noise = smoothed_noise(np.sum(scores**2, axis=0) / information, frequency, groups, shape)
    noise = np.maximum(noise, ROUNDING**2 * information.max())

    spectrum = Spectrum(right, information, frequency, shape)
    striped = _is_significant(spectrum, noise, groups)
    signal = spectrum.white_signal()
    if shape is Topology.CHAIN:
        noise = np.maximum(noise, spectrum.scene_variance(signal))
    if striped:
        signal = likeliest_signal(normal, right, noise, signal, spectrum.signal_by_band)

    response = to_values(ridge_inverse(normal, noise, signal))
    value = response @ right
    influence = scores @ response.T
    variance = _variance(response, normal, noise, signal)
    if not striped:
        return Estimate(np.zeros(count), np.sqrt(variance + value**2), influence)
    return Estimate(value, np.sqrt(variance), influence)


def _in_modes(differences: PairDifferences, count: int, shape: Topology) -> _InModes:
    """Choose cosines for a smooth function, and else the eigenvectors, in which A is diagonal."""
    matrix, right, scores = normal_equations(differences, count, shape)
    slowest = 1 if differences.summed is None else 0  # mode 0 is the mean level
    if shape is Topology.SMOOTH:
        normal = dctn(matrix, norm="ortho")[slowest:, slowest:]
        right = dct(right, norm="ortho")[slowest:]
        scores = dct(scores, norm="ortho")[:, slowest:]
        frequency = np.arange(slowest, count) / (2 * count) * BINS_PER_ROW
        return _InModes(partial(_from_cosines, slowest), frequency, normal, right, scores)
    information, modes = np.linalg.eigh(matrix)
    measured = information > ROUNDING * max(information[-1], TINY)
    modes = modes[:, measured]
    frequency = (slowest + np.arange(modes.shape[1])) / (2 * count)
    to_values = partial(np.matmul, modes)
    return _InModes(to_values, frequency, information[measured], right @ modes, scores @ modes)


def _from_cosines(slowest: int, amplitudes: np.ndarray) -> np.ndarray:
    return idct(np.pad(amplitudes, ((slowest, 0), (0, 0))), axis=0, norm="ortho")


def _is_significant(spectrum: Spectrum, noise: np.ndarray, groups: float) -> bool:
    """Test whether the ``tested`` modes together, or the mean level, are significant (F test)."""
    over_noise = spectrum.right**2 / (noise * spectrum.information)
    tested = over_noise[spectrum.tested]
    independent = max(len(tested) / _MODES_SHARED_BY, 1)
    if ModePower(tested.mean(), 1, independent, groups).is_significant(CHANCE):
        return True
    has_level = spectrum.frequency[0] == 0
    level = ModePower(over_noise[0], _LEVEL_CAUTION, 1, groups)
    return bool(has_level and level.is_significant(CHANCE))


def _variance(
    response: np.ndarray, normal: np.ndarray, noise: np.ndarray, signal: np.ndarray
) -> np.ndarray:
    """Give each detector's error variance: the noise that passes, and the signal that is lost.

    var[v] = R (sqrt(n) A sqrt(n) + diag(n**2 / S)) R',  for v = R b
    """
    damped = noise**2 / signal
    if normal.ndim == 1:
        return response**2 @ (noise * normal + damped)
    root = np.sqrt(noise)
    covariance = root[:, None] * normal * root + np.diag(damped)
    return np.maximum(np.vecdot(response @ covariance, response), 0)
