"""The two kinds of entry, a channel's gains and a cube's matrices, and their stored variables."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from satpy_relgain.coefficients.entry import Entry, Variable, read_fields, read_origin, read_verdict
from satpy_relgain.core.numerics import TINY_SINGLE, format_amplitude, rms
from satpy_relgain.gain.gains import Gains, findings_of
from satpy_relgain.gain.sums import Diagnostics, GainSums, Moments
from satpy_relgain.geometry.seams import BINS_PER_ROW
from satpy_relgain.pushbroom.sums import PushbroomSums
from satpy_relgain.srf.matrices import Bands, Matrices
from satpy_relgain.srf.sums import FewSpectra, Grams, SpectralSums

_CHOSEN = -1  # stands for offset=None in a file
_NOTABLE_TRANSIENTS = 0.2  # of the fine stripes' power; a smaller part is not worth reporting
_DETECTOR = Variable(
    "detector",
    ("detector",),
    "detector number, or bin of the distance from the swath's centre line",
)
_GAINS = {
    "detectors": _DETECTOR,
    "gain": Variable("gain", ("detector",), "relative gain: observed = gain * true + offset"),
    "sigma": Variable("gain_uncertainty", ("detector",), "standard error of the gain"),
    "offset": Variable("offset", ("detector",), "relative offset", None),
    "offset_sigma": Variable(
        "offset_uncertainty", ("detector",), "standard error of the offset", None
    ),
    "dead": Variable("dead", ("detector",), "detector gave no usable data"),
    "noisy": Variable("noisy", ("detector",), "detector is far noisier than the others"),
    "pivot": Variable(
        "pivot", (), "radiance at which the gains were measured best", None, optional=True
    ),
    "offset_share": Variable(
        "offset_share", (), "how far the stripes are offsets, from 0 to 1", optional=True
    ),
    "alternation": Variable(
        "alternation",
        ("detector",),
        "relative response that even swaths have more, and odd ones less",
        optional=True,
    ),
    "fine": Variable(
        "fine_detail", ("part", "detector"), "relative response within the bin", optional=True
    ),
}
_GAIN_SUMS = {
    "detectors": _DETECTOR,
    "count": Variable("cell_count", ("detector",), "cells used"),
    "pairs": Variable("pair_detectors", ("pair", "end"), "detectors of the cells a and b"),
    "moments": Variable(
        "pair_sums",
        ("moment", "group", "pair"),
        f"sums of {', '.join(Moments._fields)}, for the weight w, m = (a + b) / 2, d = b - a and "
        "the distance l in rows",
    ),
    "power": Variable(
        "power_sums", ("power", "group", "detector"), "pixel count and sum of squares, for IV.B2"
    ),
    "fine": Variable(
        "fine_sums",
        ("fine_moment", "swath_class", "part", "detector"),
        "sums of the weight and the weighted log step between single pixels, by swath number "
        "modulo 4",
        optional=True,
    ),
    "diagnostics": Variable(
        "scan_sums",
        ("finding",),
        f"sums over the swaths of: {', '.join(Diagnostics._fields)}",
        optional=True,
    ),
}

_SPECTROMETER = Variable("detector", ("detector",), "spectrometer number")
_MATRICES = {
    "detectors": _SPECTROMETER,
    "kernels": Variable(
        "kernel", ("detector", "output_band", "tap"), "weight of the input band first_band + tap"
    ),
    "start": Variable("first_band", ("output_band",), "input band of the first tap"),
    "plain_gain": Variable(
        "plain_gain",
        ("detector", "output_band"),
        "factor for a value whose kernel needs a missing band",
        optional=True,
    ),
    "ceiling": Variable("ceiling", ("band",), "value at saturation, or NaN", None, optional=True),
    "response": Variable(
        "response",
        ("response_part", "detector", "output_band"),
        "shift in channels, change of variance in channels squared, and log gain",
        optional=True,
    ),
    "response_sigma": Variable(
        "response_uncertainty",
        ("response_part", "detector", "output_band"),
        "standard error of the response",
        optional=True,
    ),
}
_BY_BAND = ("detector", "output_band")
_SHIFT = Variable("shift", _BY_BAND, "implied shift of the band centre, in channels")
_WIDTH = Variable("width_change", _BY_BAND, "implied change of variance, in channels squared")
_PAIR = ("group", "pair")
_STRIP = ("scale", "strip", "detector")
_SPECTRAL_SUMS: dict[type, dict[str, Variable]] = {
    SpectralSums: {
        "detectors": _SPECTROMETER,
        "pairs": Variable(
            "pair_detectors", ("pair", "end"), "spectrometers of the spectra a and b"
        ),
        "count": Variable("pair_count", _PAIR, "spectra summed"),
        "valid": Variable("band_count", ("band",), "spectra in which the band had a value"),
        "mm": Variable(
            "mm_sums", (*_PAIR, "band", "diagonal"), "sum of w m[band] m[band + diagonal]"
        ),
        "dm": Variable(
            "dm_sums", (*_PAIR, "band", "diagonal"), "sum of w d[band] m[band + diagonal - reach]"
        ),
        "dd": Variable("dd_sums", (*_PAIR, "band", "one"), "sum of w d[band] d[band]"),
        "whole": Variable(
            "whole_sums", (*_PAIR, "moment", "row", "column"), "full matrices of mm and dm"
        ),
    },
    PushbroomSums: {
        "detectors": _SPECTROMETER,
        "weight": Variable("strip_weights", _STRIP, "sum of the weights w"),
        "total": Variable(
            "strip_sums",
            (*_STRIP, "channel"),
            "sum of w L / brightness, and last of w log brightness",
        ),
        "changes": Variable("change_count", ("detector", "band"), "changes seen along the track"),
        "products": Variable(
            "difference_products", ("channel", "other_channel"), "of differences along the track"
        ),
        "lines": Variable("line_count", (), "lines with usable pixels"),
        "highest": Variable("highest", ("band",), "highest value", None),
        "at_highest": Variable("highest_count", ("band",), "pixels with the highest value"),
        "centres": Variable(
            "declared_centre",
            ("detector", "band"),
            "wavelength that the files declare",
            optional=True,
        ),
        "camera": Variable("camera", ("detector",), "camera number", optional=True),
    },
    FewSpectra: {
        "detectors": _SPECTROMETER,
        "stacked": Variable("spectra", ("row", "sample"), "the stacked spectra and a one"),
        "fold": Variable("fold", ("sample",), "group in which the sample is held out"),
    },
    Grams: {
        "detectors": _SPECTROMETER,
        "grams": Variable(
            "product_sums", ("group", "row", "column"), "products of the stacked spectra and a one"
        ),
    },
}


@dataclass(frozen=True)
class GainEntry(Entry):
    """The gains of one channel at one resolution."""

    kind = "gains"
    sums: GainSums
    offset: bool | None = None

    @property
    def size(self) -> float:
        """The rms of the detectors' errors at a typical radiance, weighted by their cells."""
        return rms(self.solution.level - 1, self.sums.count + TINY_SINGLE)

    @property
    def words(self) -> str:
        """The kind and the size of the detectors' errors, as text; empty if not corrected."""
        if self.solution.reason:
            return ""
        return f"{self.solution.nature} of {format_amplitude(100 * self.size, '%')} rms"

    @property
    def leaves_stripes(self) -> bool:
        """Whether much of the striping changes from scan to scan, so that no gains remove it."""
        return findings_of(self.sums, self.solution).transient_share > _NOTABLE_TRANSIENTS

    def to_dataset(self) -> xr.Dataset:
        """Convert the entry for storage.

        Returns:
            Its group of the coefficient file. Swaths also get the coordinate ``distance`` in rows,
            and the ``scan_*`` attributes.
        """
        dataset = self._dataset(
            [(self.solution, _GAINS), (self.sums, _GAIN_SUMS)],
            with_offset=_CHOSEN if self.offset is None else int(self.offset),
            detectors_repeat=int(self.sums.repeats),
        )
        if not self.origin.layout.binned:
            return dataset
        described = {"long_name": "rows from the centre line, toward the next swath", "units": "1"}
        findings = findings_of(self.sums, self.solution)._asdict()
        dataset = dataset.assign_attrs({f"scan_{name}": value for name, value in findings.items()})
        distance = self.sums.detectors / BINS_PER_ROW
        return dataset.assign_coords(distance=("detector", distance, described))

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> Self:
        """Rebuild an entry from storage.

        Args:
            dataset: A group of the kind "gains", as ``to_dataset`` gave it.

        Returns:
            The entry, with the gains as they were stored.

        Raises:
            ValueError: If a gain is not positive, or a gain or offset is not finite.
        """
        fields = {
            name: values if values.ndim else float(values)
            for name, values in read_fields(dataset, _GAINS).items()
        }
        gains = Gains(**fields, **read_verdict(dataset.attrs))  # type: ignore[arg-type]
        if not (np.all(gains.gain > 0) and np.isfinite([gains.gain, gains.offset]).all()):
            raise ValueError("its gains are not all finite and positive")
        repeats, offset = dataset.attrs["detectors_repeat"], dataset.attrs["with_offset"]
        sums = GainSums(**read_fields(dataset, _GAIN_SUMS), repeats=bool(repeats))
        offset = None if offset == _CHOSEN else bool(offset)
        return cls(read_origin(dataset), str(dataset.attrs["method"]), gains, sums, offset)


def _band_table(prefix: str, dim: str) -> dict[str, Variable]:
    return {
        "wavelengths": Variable(
            f"{prefix}wavelength", (dim,), "the band's coordinate, if it had one"
        ),
        "names": Variable(f"{prefix}band_name", (dim,), "the band's name, if it had one"),
        "runs": Variable(f"{prefix}band_run", (dim,), "number of the band's contiguous run"),
        "fwhm": Variable(
            f"{prefix}fwhm", (dim,), "the band's width, in the wavelength's unit", optional=True
        ),
    }


_BANDS, _TARGET = _band_table("", "band"), _band_table("reference_", "reference_band")


@dataclass(frozen=True)
class SrfEntry(Entry):
    """The matrices of an instrument's spectrometers, or the one toward a ``target``'s bands."""

    kind = "matrices"
    sums: SpectralSums | PushbroomSums | Grams | FewSpectra
    bands: Bands
    window: int | None = None
    target: Bands | None = None

    def to_dataset(self) -> xr.Dataset:
        """Convert the entry for storage.

        Returns:
            Its group of the coefficient file. It also has the implied ``shift`` and
            ``width_change``, unless the target has another number of bands.
        """
        solution = self.solution
        parts = [
            (solution, _MATRICES),
            (self.sums, _SPECTRAL_SUMS[type(self.sums)]),
            (self.bands, _BANDS),
        ]
        parts += [(self.target, _TARGET)] if self.target else []
        dataset = self._dataset(
            parts,
            form=solution.form,
            window=solution.window,
            window_limit=self.window or 0,
        )
        for bands, table in ((self.bands, _BANDS), (self.target, _TARGET)):
            if bands:
                dataset[table["wavelengths"].name].attrs["units"] = bands.units or "1"
        if self.target and len(self.target) != len(self.bands):
            return dataset
        shift, width = solution.shift_and_width()
        implied = {_SHIFT: shift, _WIDTH: width}
        return dataset.assign(
            {kind.name: kind.holding(values, "") for kind, values in implied.items()}
        )

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> Self:
        """Rebuild an entry from storage.

        Args:
            dataset: A group of the kind "matrices". Its variables tell the type of the sums.

        Returns:
            The entry, with the matrices as they were stored.

        Raises:
            ValueError: If a kernel is not finite.
        """

        def bands(table: dict[str, Variable]) -> Bands:
            units = dataset[table["wavelengths"].name].attrs["units"]
            fields = read_fields(dataset, table)
            return Bands(
                fields["wavelengths"],
                fields["names"].astype(str),
                fields["runs"],
                "" if units == "1" else units,
                fields.get("fwhm"),
            )

        by_variable = {"product_sums": Grams, "strip_sums": PushbroomSums, "spectra": FewSpectra}
        kind = next((by_variable[name] for name in by_variable if name in dataset), SpectralSums)
        attrs = dataset.attrs
        fields = read_fields(dataset, _MATRICES) | read_verdict(dataset.attrs)
        stored = Matrices(**fields, form=str(attrs["form"]), window=int(attrs["window"]))
        if not np.isfinite(stored.kernels).all():
            raise ValueError("its kernels are not all finite")
        return cls(
            read_origin(dataset),
            str(attrs["method"]),
            stored,
            kind(**read_fields(dataset, _SPECTRAL_SUMS[kind])),
            bands(_BANDS),
            int(attrs["window_limit"]) or None,
            bands(_TARGET) if "reference_wavelength" in dataset else None,
        )
