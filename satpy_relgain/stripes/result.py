"""The stripes that a fit found, and their values at any line, column and radiance."""

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np

from satpy_relgain.core.numerics import ratio
from satpy_relgain.correction.plan import GAINS, Response, Tile
from satpy_relgain.stripes.basis import Basis, Mixture, Shape
from satpy_relgain.stripes.ties import Kind

JUMPS = "jumps"
_DETECTOR_NAMES = {
    Shape.GAIN: "gains along the scan",
    Shape.OFFSET: "offsets",
    Shape.SLOPE: "offsets",
    Shape.CURVE: "curved responses",
}


class Part(NamedTuple):
    """The stripes of one kind, with one response.

    Attributes:
        kind: What a unit is.
        response: How they depend on the radiance.
        coefficients: Those of each line (lines, cosines).
        unit: The unit of each line.
        variance: The variance component of each cosine. Shrinkage leaves a part uncorrected.
        level: The rms of the response over the image.
    """

    kind: Kind
    response: Mixture
    coefficients: np.ndarray
    unit: np.ndarray
    variance: np.ndarray
    level: float

    @property
    def has_gains(self) -> bool:
        """Whether the first cosine is the detectors' plain gain."""
        return self.kind is Kind.DETECTOR and Shape.GAIN in self.response

    @property
    def name(self) -> str:
        """What a user would call them."""
        is_detector = self.kind is Kind.DETECTOR
        return _DETECTOR_NAMES[next(iter(self.response))] if is_detector else self.kind.value


@dataclass(frozen=True)
class Stripes:
    """All stripes of a set of lines, in radiance.

    Attributes:
        basis: The functions.
        parts: Their coefficients.
        columns: The image column of each cell's centre.
        lines: The number of lines that were fitted.
        mended: The lines that have jumps, in order.
        jumps: Those jumps (mended lines, cells), by shape.
    """

    basis: Basis
    parts: tuple[Part, ...]
    columns: np.ndarray
    lines: int = 1
    mended: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    jumps: dict[Shape, np.ndarray] = field(default_factory=dict)

    def found(self, earlier: dict[str, float]) -> dict[str, float]:
        """Give the size of each kind of stripe.

        Args:
            earlier: The rms radiance that earlier stages found, by kind. It is added in quadrature.

        Returns:
            The rms radiance by the kind's name, for the kinds that are not zero.
        """
        power = Counter({name: size**2 for name, size in earlier.items()})
        for part in self.parts:
            variance = part.variance
            if part.kind is Kind.DETECTOR:  # whose prior is generous, and whose fit is exact
                variance = np.sum(part.coefficients**2, axis=0) / self.lines
            for cosine, own in enumerate(variance * part.level**2):
                power[GAINS if part.has_gains and not cosine else part.name] += own
        for jumps in self.jumps.values():
            power[JUMPS] += np.sum(np.square(jumps, dtype=float)) / self.lines / len(self.columns)
        return {name: float(np.sqrt(own)) for name, own in power.items() if own}

    @cached_property
    def _coefficients(self) -> dict[Shape, np.ndarray]:
        """The sum of all parts, by shape."""
        total = {}
        for shape in Shape:
            shares = [
                part.response[shape] * part.coefficients
                for part in self.parts
                if shape in part.response
            ]
            if shares:
                total[shape] = np.zeros((len(shares[0]), max(share.shape[1] for share in shares)))
                for share in shares:
                    total[shape][:, : share.shape[1]] += share
        return total

    def amplitudes(
        self, lines: np.ndarray, columns: np.ndarray, dtype: np.dtype
    ) -> dict[Shape, np.ndarray]:
        """Evaluate the stripes along some lines, including their jumps.

        Args:
            lines: Line indices (n,).
            columns: Image columns (m,).
            dtype: The type of the result.

        Returns:
            For each response, its amplitude in radiance: (n, m), or (n, 1) if it is constant along
            the scan.
        """
        found = {}
        for shape, coefficients in self._coefficients.items():
            values = coefficients[lines]
            if values.shape[1] > 1:
                values = values @ self._cosines(columns)[: values.shape[1]]
            found[shape] = values.astype(dtype)
        for shape, jumps in self.jumps.items():
            rows, index = self._with_jumps(lines, jumps)
            if len(rows) and np.shape(found.get(shape, 0)) != (len(lines), len(columns)):
                found[shape] = np.zeros((len(lines), len(columns)), dtype) + found.get(shape, 0)
            for row, jump in zip(rows, jumps[index], strict=True):
                found[shape][row] += np.interp(columns, *_sharp_edges(self.columns, jump))
        return found

    def _cosines(self, columns: np.ndarray) -> np.ndarray:
        count = max(part.coefficients.shape[1] for part in self.parts)
        return _cosines(self.basis, columns.astype(float).tobytes(), count)

    def _with_jumps(self, lines: np.ndarray, jumps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the places of the lines that have jumps, among ``lines`` and among the mended."""
        index = np.searchsorted(self.mended, lines)
        (rows,) = np.nonzero(self.mended.take(index, mode="clip") == lines)
        rows = rows[jumps[index[rows]].any(axis=1)]
        return rows, index[rows]

    def removed(self, amplitudes: dict[Shape, np.ndarray], radiance: np.ndarray) -> np.ndarray:
        """Compute the stripes to subtract from some pixels.

        Args:
            amplitudes: The amplitude of each response. It broadcasts to ``radiance``.
            radiance: The pixels' radiance.

        Returns:
            The sum of amplitude times response, in radiance, shaped like ``radiance``.
        """
        total = np.zeros(radiance.shape, radiance.dtype)
        for shape, amplitude in amplitudes.items():
            is_offset = shape is Shape.OFFSET
            total += amplitude if is_offset else amplitude * self.basis.response(shape, radiance)
        return total

    def cell_of(self, columns: np.ndarray) -> np.ndarray:
        """Find the nearest cell of some columns.

        Args:
            columns: Image columns (n,).

        Returns:
            The cell indices (n,).
        """
        return np.searchsorted((self.columns[1:] + self.columns[:-1]) / 2, columns)


def _sharp_edges(centres: np.ndarray, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the corners (columns, values) of level stretches, from their means over the cells.

    A cell whose mean lies between its neighbours' holds the step, where it keeps that mean
    (Harten's subcell resolution).

    Examples:
        >>> corners = _sharp_edges(np.array([3.5, 11.5, 19.5]), np.array([4.0, 1.0, 0.0]))
        >>> np.interp(np.arange(8, 13), *corners)
        array([4., 4., 0., 0., 0.])
    """
    size = 2 * centres[0] + 1  # as the first cell starts with the row
    padded = np.pad(means, 1, mode="edge")
    left, right = padded[:-2], padded[2:]
    has_step = (left - means) * (means - right) > 0
    share = ratio(np.abs(means - right), np.abs(left - right))
    middle = centres + has_step * np.rint(size * (share - 1 / 2))
    reach = np.where(has_step, 1 / 4, (size - 1) / 2)
    columns = np.stack([middle - reach, middle + reach], axis=1).ravel()
    values = np.where(has_step, [left, right], means).T.ravel()
    return np.maximum.accumulate(columns), values


@lru_cache(maxsize=8)
def _cosines(basis: Basis, columns: bytes, count: int) -> np.ndarray:
    """Keep the cosines (count, columns), which all tiles of a block share."""
    return np.ascontiguousarray(basis.cosines(np.frombuffer(columns), count).T)


@dataclass(frozen=True)
class RowStripes:
    """The ``stripes`` of the rows, and the ``flat`` cells, which hold none."""

    stripes: Stripes
    flat: np.ndarray

    def at(self, tile: Tile, dtype: np.dtype) -> Response:
        """Evaluate the stripes on one tile of the image.

        Args:
            tile: The rows and columns.
            dtype: The type to compute in.

        Returns:
            A response whose ``stripes`` maps the tile's radiance to the stripes to subtract.
        """
        amplitudes = self.stripes.amplitudes(tile.rows, tile.columns, dtype)
        flat = self.flat[tile.rows]
        if flat.any():
            spared = flat[:, self.stripes.cell_of(tile.columns)]
            amplitudes = {shape: values * ~spared for shape, values in amplitudes.items()}
        return Response(stripes=partial(self.stripes.removed, amplitudes))
