"""One cube's spectral matrices, with the sums behind them."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from satpy_relgain.coefficients.entry import Entry, Variable, read_fields, read_origin, read_verdict
from satpy_relgain.srf.matrices import Bands, Matrices
from satpy_relgain.srf.sums import Grams, SpectralSums

_DETECTOR = Variable("detector", ("detector",), "spectrometer number")
_MATRICES = {
    "detectors": _DETECTOR,
    "kernels": Variable(
        "kernel", ("detector", "output_band", "tap"), "weight of the input band first_band + tap"
    ),
    "start": Variable("first_band", ("output_band",), "input band of the first tap"),
}
_BY_BAND = ("detector", "output_band")
_SHIFT = Variable("shift", _BY_BAND, "implied shift of the band centre, in channels")
_WIDTH = Variable("width_change", _BY_BAND, "implied change of variance, in channels squared")
_PAIR = ("group", "pair")
_SUMS = {
    SpectralSums: {
        "detectors": _DETECTOR,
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
    Grams: {
        "detectors": _DETECTOR,
        "grams": Variable(
            "product_sums", ("group", "row", "column"), "products of the stacked spectra and a one"
        ),
    },
}


def _band_table(prefix: str, dim: str) -> dict[str, Variable]:
    return {
        "wavelengths": Variable(
            f"{prefix}wavelength", (dim,), "the band's coordinate, if it had one"
        ),
        "names": Variable(f"{prefix}band_name", (dim,), "the band's name, if it had one"),
        "runs": Variable(f"{prefix}band_run", (dim,), "number of the band's contiguous run"),
    }


_BANDS, _TARGET = _band_table("", "band"), _band_table("reference_", "reference_band")


@dataclass(frozen=True)
class SrfEntry(Entry):
    """The matrices of an instrument's spectrometers, or the one toward a ``target``'s bands."""

    kind = "matrices"
    sums: SpectralSums | Grams
    bands: Bands
    window: int | None = None
    target: Bands | None = None

    def to_dataset(self) -> xr.Dataset:
        """Give the entry as it stands in a file."""
        solution = self.solution
        parts = [(solution, _MATRICES), (self.sums, _SUMS[type(self.sums)]), (self.bands, _BANDS)]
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
        """Read what ``to_dataset`` gave."""

        def bands(table: dict[str, Variable]) -> Bands:
            units = dataset[table["wavelengths"].name].attrs["units"]
            fields = read_fields(dataset, table)
            return Bands(
                fields["wavelengths"],
                fields["names"].astype(str),
                fields["runs"],
                "" if units == "1" else units,
            )

        attrs, kind = dataset.attrs, Grams if "product_sums" in dataset else SpectralSums
        fields = read_fields(dataset, _MATRICES) | read_verdict(dataset.attrs)
        stored = Matrices(**fields, form=str(attrs["form"]), window=int(attrs["window"]))
        if not np.isfinite(stored.kernels).all():
            raise ValueError("its kernels are not all finite")
        return cls(
            read_origin(dataset),
            str(attrs["method"]),
            stored,
            kind(**read_fields(dataset, _SUMS[kind])),
            bands(_BANDS),
            int(attrs["window_limit"]) or None,
            bands(_TARGET) if "reference_wavelength" in dataset else None,
        )
