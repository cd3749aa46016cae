"""One channel's gains, with the sums behind them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import xarray as xr

from satpy_relgain.coefficients.entry import Entry, Variable, read_fields, read_origin, read_verdict
from satpy_relgain.coefficients.origin import Origin
from satpy_relgain.errors import RelgainError
from satpy_relgain.gain.lineup import line_up, sides_are_swapped
from satpy_relgain.gain.published import solve_published
from satpy_relgain.gain.solve import Gains, solve_neighbours
from satpy_relgain.gain.sums import MOMENTS, SCAN_SUMS, GainSums
from satpy_relgain.gain.survey import findings_of
from satpy_relgain.gain.swath_lineup import line_up_sums
from satpy_relgain.layout.seams import BINS_PER_ROW

_WIDER = 1.22
_CHOSEN = -1  # stands for offset=None in a file
_DETECTOR = Variable("detector", ("detector",), "detector number, or bin of the distance from the swath's centre line")
_GAINS = {
    "detectors": _DETECTOR,
    "gain": Variable("gain", ("detector",), "relative gain: observed = gain * true + offset"),
    "sigma": Variable("gain_uncertainty", ("detector",), "standard error of the gain"),
    "offset": Variable("offset", ("detector",), "relative offset", None),
    "offset_sigma": Variable("offset_uncertainty", ("detector",), "standard error of the offset", None),
    "dead": Variable("dead", ("detector",), "detector gave no usable data"),
    "noisy": Variable("noisy", ("detector",), "detector is far noisier than the others"),
    "pivot": Variable("pivot", (), "radiance at which the gains were measured best", None, optional=True),
    "offset_share": Variable("offset_share", (), "how far the stripes are offsets, from 0 to 1", optional=True),
    "alternation": Variable(
        "alternation", ("detector",), "relative response that even swaths have more, and odd ones less", optional=True
    ),
    "fine": Variable("fine_detail", ("part", "detector"), "relative response within the bin", optional=True),
}
_SUMS = {
    "detectors": _DETECTOR,
    "count": Variable("cell_count", ("detector",), "cells used"),
    "pairs": Variable("pair_detectors", ("pair", "end"), "detectors of the cells a and b"),
    "moments": Variable(
        "pair_sums",
        ("moment", "group", "pair"),
        f"sums of {', '.join(MOMENTS)}, for the weight w, m = (a + b) / 2, d = b - a and the distance l in rows",
    ),
    "power": Variable("power_sums", ("power", "group", "detector"), "pixel count and sum of squares, for IV.B2"),
    "fine": Variable(
        "fine_sums",
        ("fine_moment", "swath_class", "part", "detector"),
        "sums of the weight and the weighted log step between single pixels, by swath number modulo 4",
        optional=True,
    ),
    "scan": Variable("scan_sums", ("finding",), f"sums over the swaths of: {', '.join(SCAN_SUMS)}", optional=True),
}


def _check_widths(origin: Origin, *fits: GainSums) -> None:
    """Refuse fits whose swaths differ in width by more than their taper explains."""
    narrow, wide = sorted(sums.count.sum() / np.quantile(sums.count, 0.6) / BINS_PER_ROW for sums in fits)
    if wide > _WIDER * narrow:
        raise RelgainError(
            f"Cannot merge fits of {origin} whose swaths are {narrow:.0f} and {wide:.0f} rows wide. "
            "Fit each resolution apart, and give the images a 'resolution' attribute."
        )


@dataclass(frozen=True)
class GainEntry(Entry):
    """The gains of one channel at one resolution."""

    kind = "gains"
    sums: GainSums
    offset: bool | None = None
    stored: Gains | None = None

    @cached_property
    def solution(self) -> Gains:
        """The gains."""
        if self.stored is not None:
            return self.stored
        if self.method == "published":
            return solve_published(self.sums)
        return solve_neighbours(self.sums, smooth=self.origin.layout.binned, offset=self.offset is not False)

    def merge(self, other: "GainEntry") -> Self:
        """Add another fit, with its detectors numbered as they are here."""
        self._check_same(other, *(["offset"] if self.offset or other.offset else []))
        origin = self.origin.merge(other.origin)
        if (self.offset or self.method == "published") and self.origin.units != other.origin.units:
            raise RelgainError(
                f"Cannot merge fits of {origin} in {self.origin.units!r} and in {other.origin.units!r}. "
                "Load every scene with the same calibration."
            )
        # Offsets can be chosen from the sums only while all scenes allow it, and have the same units.
        alike = self.offset == other.offset and self.origin.units == other.origin.units
        layout, sums = origin.layout, other.sums
        if layout.binned and len(self.sums.pairs) and len(sums.pairs):
            _check_widths(origin, self.sums, sums)
            sums = line_up_sums(sums, other.solution, self.solution)
        move: tuple[int, int] | None = other.origin.layout.move_to(layout)
        if move is None and layout.periodic and len(self.sums.pairs):
            move = line_up(sums, self.solution, layout)[:2]
            if layout.sides > 1 and move[0] > 0 and move[1] % layout.size == 0:
                move = 1, layout.size * sides_are_swapped(sums, self.solution, layout)
        if move is not None:
            sums = sums.renumbered(layout.renumber(sums.detectors, *move))
        return replace(self, origin=origin, sums=self.sums + sums, offset=self.offset if alike else False, stored=None)

    def to_dataset(self) -> xr.Dataset:
        """Give the entry as it stands in a file."""
        dataset = self._dataset(
            self.solution,
            [(self.solution, _GAINS), (self.sums, _SUMS)],
            with_offset=_CHOSEN if self.offset is None else int(self.offset),
            detectors_repeat=int(self.sums.repeats),
        )
        if not self.origin.layout.binned:
            return dataset
        described = {"long_name": "rows from the centre line, toward the next swath", "units": "1"}
        findings = findings_of(self.sums, self.solution)._asdict()
        dataset = dataset.assign_attrs({f"scan_{name}": value for name, value in findings.items()})
        return dataset.assign_coords(distance=("detector", self.sums.detectors / BINS_PER_ROW, described))

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> Self:
        """Read what ``to_dataset`` gave."""
        fields = {
            name: values if values.ndim else float(values) for name, values in read_fields(dataset, _GAINS).items()
        }
        gains = Gains(**fields, **read_verdict(dataset.attrs))  # type: ignore[arg-type]
        if not (np.all(gains.gain > 0) and np.isfinite([gains.gain, gains.offset]).all()):
            raise ValueError("its gains are not all finite and positive")
        sums = GainSums(**read_fields(dataset, _SUMS), repeats=bool(dataset.attrs["detectors_repeat"]))
        offset = None if dataset.attrs["with_offset"] == _CHOSEN else bool(dataset.attrs["with_offset"])
        return cls(read_origin(dataset), str(dataset.attrs["method"]), sums, offset, gains)
