"""The least-squares problem of one value v for each detector, from the steps between pairs.

With the difference matrix D, and a gradient c of the scene itself over the pair's length l:

    minimise sum(w * (step - D v - c * l)**2)

The gradient is solved for and dropped. That leaves the normal equations A v = b, with

    A = D' W D - u u' / s,  b = D' W step - u * sum(w * l * step) / s,  u = D' W l,  s = l' W l
"""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from satpy_relgain.core.numerics import ROUNDING_SINGLE, TINY
from satpy_relgain.core.shrinkage import difference_matrix, jackknife_pulls


class Shape(Enum):
    """How the detectors lie on the Earth."""

    RING = auto()  # they come back scan after scan
    SMOOTH = auto()  # they do, and are fine bins of a smooth function
    CHAIN = auto()  # each sees its own strip


class PairSteps(NamedTuple):
    """What was measured of each pair. A step is the second detector's value less the first's.

    Attributes:
        places: The two detectors of each pair.
        length: The rows between them.
        weight: The sum of the weights w, by (group, pair).
        weighted: The sum of w * step, by (group, pair).
        summed: If given, the pairs that measured the sum of their values instead. The mean level
            is then solved for, and the scene's gradient is not.
    """

    places: np.ndarray
    length: np.ndarray
    weight: np.ndarray
    weighted: np.ndarray
    summed: np.ndarray | None = None

    def among(self, low: int, high: int) -> "PairSteps":
        """Keep the pairs of the detectors from ``low`` up to ``high``, and count from there."""
        inside = np.all((self.places >= low) & (self.places < high), axis=1)
        return PairSteps(
            places=self.places[inside] - low,
            length=self.length[inside],
            weight=self.weight[:, inside],
            weighted=self.weighted[:, inside],
        )


class NormalEquations(NamedTuple):
    """The ``matrix`` A, the ``right`` side b, and each group's jackknife ``pulls`` on b."""

    matrix: np.ndarray
    right: np.ndarray
    pulls: np.ndarray


def freedom(weight: np.ndarray) -> float:
    """Count the degrees of freedom that the groups give the noise estimate of a typical pair.

    Examples:
        >>> freedom(np.ones((8, 3)))
        7.0
    """
    total = weight.sum(axis=0)
    groups = total**2 / np.sum(weight**2, axis=0)
    return float(np.average(groups, weights=total)) - 1


def normal_equations(steps: PairSteps, count: int, shape: Shape) -> NormalEquations:
    """Build the equations for ``count`` detectors.

    Examples:
        Three detectors in a ring have the values 0, 1 and -1, on a scene that rises by 5 a row.

        >>> places = np.array([[0, 1], [1, 2], [2, 0]])
        >>> measured = np.array([[1.0, -2.0, 1.0]]) + 5
        >>> steps = PairSteps(places, np.ones(3), np.ones((1, 3)), measured)
        >>> matrix, right, _ = normal_equations(steps, 3, Shape.RING)
        >>> (np.linalg.pinv(matrix) @ right).round(9) + 0
        array([ 0.,  1., -1.])
    """
    weight = steps.weight.sum(axis=0)
    weighted = steps.weighted.sum(axis=0)
    length = steps.length if steps.summed is None else np.zeros_like(steps.length)
    difference = difference_matrix(steps.places, count, steps.summed)
    transposed = difference.T
    span = max(weight @ length**2, TINY)
    slope = transposed @ (weight * length) / span  # u / s

    def reduced(sums: np.ndarray) -> np.ndarray:
        return (transposed @ sums.T).T - np.multiply.outer(sums @ length, slope)

    matrix = (transposed @ (difference * weight[:, None])).toarray()
    matrix -= span * np.outer(slope, slope)
    right = reduced(weighted)

    share = steps.weight / weight
    pulls = jackknife_pulls(steps.weighted, share)
    lone = 2 * steps.weight.max(axis=0) > weight  # one group outweighs all that could judge it
    if shape is Shape.SMOOTH and lone.any():
        # Between uneven swaths each seam pairs other bins, so such a pair is judged by the fit.
        ridge = ROUNDING_SINGLE * np.trace(matrix) / count + TINY
        fitted = difference @ np.linalg.solve(matrix + ridge * np.eye(count), right)
        pulls[:, lone] = steps.weighted[:, lone] - steps.weight[:, lone] * fitted[lone]
    return NormalEquations(matrix, right, reduced(pulls))
