"""Readers with one dataset a band: which bands belong together, and who saw each pixel."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, ClassVar

import dask.array as da
import numpy as np
import xarray as xr

from satpy_relgain.api.harmonization import Harmonization, plan_harmonization
from satpy_relgain.api.image import MARK, marked
from satpy_relgain.api.stored import choose_stored
from satpy_relgain.coefficients.kinds import SrfEntry
from satpy_relgain.core.lazy import lazy
from satpy_relgain.errors import RelgainError
from satpy_relgain.options import Options
from satpy_relgain.srf.accumulate import WIDEST_WINDOW
from satpy_relgain.srf.matrices import find_runs, run_limits

_OF_THE_CUBE = "units", "calibration", "resolution", "start_time", "end_time"
_TOUCHING = 3e-4  # µm between the edges of two bands


class Spectrometer(ABC):
    """Stacks the bands of each focal plane into a lazy cube, and corrects single bands from it."""

    reader_name: ClassVar[str]
    platform = ""

    def __init__(self, reader: Any, options: Options) -> None:
        self._reader, self._options = reader, options
        self._plans: dict[tuple[str, Any], tuple[list[Any], list[Any], Harmonization]] = {}

    @abstractmethod
    def plane(self, key: Any) -> str | None:
        """Name the focal plane of a band, or return None for any other dataset."""

    @abstractmethod
    def _ids(self) -> Any:
        """Give the spectrometer of each row or pixel."""

    @abstractmethod
    def _runs(self, keys: list[Any]) -> np.ndarray:
        """Number the contiguous runs of bands."""

    @property
    def detectors(self) -> Any:
        """The ``detectors`` argument for this reader's cubes."""
        return self._ids() if self._options.detectors is None else self._options.detectors

    def cube(self, key: Any) -> xr.DataArray:
        """Stack the focal plane of a band. Nothing is read."""
        return self._stack(key)[2]

    def correct(self, key: Any, data: xr.DataArray) -> xr.DataArray:
        """Correct one band, from the bands that its kernel reaches."""
        if MARK in data.attrs:
            return data
        keys, arrays, plan = self._plan(key)
        band = keys.index(key)
        inputs = self._inputs(band, plan)
        absent = [
            other["name"]
            for other, array in zip(keys[inputs], arrays[inputs], strict=True)
            if array is None
        ]
        if absent:
            raise RelgainError(
                f"Correcting {key['name']} takes {', '.join(absent)} as well. Add their files."
            )
        corrected = plan.correct_band(
            band, inputs, [array.astype(data.dtype) for array in arrays[inputs]]
        )
        return marked(data, corrected, "spectral response", plan.detail)

    def _plan(self, key: Any) -> tuple[list[Any], list[Any], Harmonization]:
        """Prepare each focal plane once, so that all its bands share one fit."""
        plane, options = (str(self.plane(key)), key.get("calibration")), self._options
        if plane not in self._plans or key not in self._plans[plane][0]:
            keys, arrays, cube = self._stack(key)
            # With the full matrix, every band would keep the whole plane in memory.
            window = options.window or (None if options.method == "published" else WIDEST_WINDOW)
            plan = plan_harmonization(
                cube, replace(options, detectors=self.detectors, window=window)
            )
            self._plans[plane] = keys, arrays, plan
        return self._plans[plane]

    def _inputs(self, band: int, plan: Harmonization) -> slice:
        if plan.stored is not None:
            return plan.stored.needs(band)
        window = self._options.window
        if self._options.method != "published":
            reach = (window or WIDEST_WINDOW) // 2
        elif window is None:
            return slice(0, len(plan.cube.bands))
        else:
            reach = window - 1
        first, last = run_limits(plan.cube.bands.runs)
        low = max(band - reach, int(first[band]))
        high = min(band + reach, int(last[band]))
        return slice(low, high + 1)

    def _stack(self, key: Any) -> tuple[list[Any], list[Any], xr.DataArray]:
        """Give a plane's bands, their arrays and their cube. An absent band's array is None."""
        own = self._reader.load([key])[key]
        attrs = {name: own.attrs.get(name) for name in _OF_THE_CUBE}
        attrs["name"] = self.plane(key)
        attrs["platform_name"] = own.attrs.get("platform_name", self.platform)

        keys, present = self._bands(key, attrs)
        loaded = self._reader.load([other for other in keys if other in present])
        arrays = [lazy(loaded[other]) if other in present else None for other in keys]
        blank = da.full_like(lazy(own), np.nan)
        stacked = da.stack([blank if array is None else array for array in arrays])

        wavelengths = [other["wavelength"].central for other in keys]
        coords = {
            "bands": [other["name"] for other in keys],
            "wavelength": ("bands", wavelengths, {"units": "um"}),
            "run": ("bands", self._runs(keys)),
        }
        return keys, arrays, xr.DataArray(stacked, coords, ("bands", "y", "x"), attrs=attrs)

    def _bands(self, key: Any, attrs: dict[str, Any]) -> tuple[list[Any], list[Any]]:
        """List the bands to stack, and those that are present. Stored matrices may need more."""
        known = self._reader.all_ids
        same = [other for other in known if self.plane(other) == self.plane(key)]
        same = [other for other in same if other["calibration"] == key["calibration"]]
        same.sort(key=lambda other: (known[other].get("idx", 0), other["wavelength"].central))
        present = list(filter(self._is_present, same))
        if self._options.coefficients is None:
            return present, present
        stored = choose_stored(self._options.coefficients, attrs, SrfEntry.kind, np.inf)
        names = stored.entry.bands.names
        if not {key["name"], *names} <= {other["name"] for other in same}:
            return present, present
        return [other for other in same if other["name"] in names or other == key], present

    def _is_present(self, key: Any) -> bool:
        return key in self._reader.available_dataset_ids


class OCI(Spectrometer):
    """PACE OCI: the two sides of the half-angle mirror, for each focal plane apart."""

    reader_name = "pace_oci_l1b_nc"
    platform = "PACE"

    def plane(self, key: Any) -> str | None:
        """Name the focal plane of a band, or return None for any other dataset."""
        return f"oci_{key['name'].split('_')[1]}" if key["name"].startswith("chan_") else None

    def _ids(self) -> np.ndarray:
        sides = []
        for handler in self._reader.file_handlers["oci_l1b"]:
            try:
                sides.append(handler.nc["scan_line_attributes/HAM_side"].values)
            except KeyError:
                raise RelgainError(
                    f"{handler.filename} has no scan_line_attributes/HAM_side. Give detectors=2 "
                    "if the sides alternate."
                ) from None
        joined = np.concatenate(sides)
        return np.select([joined == 0, joined == 1], [0, 1], -1)

    def _runs(self, keys: list[Any]) -> np.ndarray:
        if self.plane(keys[0]) == "oci_swir":
            return np.arange(len(keys))
        return find_runs(np.array([key["wavelength"].central for key in keys]), len(keys))


class OLCI(Spectrometer):
    """Sentinel-3 OLCI: a pushbroom whose pixels each name their detector."""

    reader_name = "olci_l1b"

    def plane(self, key: Any) -> str | None:
        """Name the focal plane of a band, or return None for any other dataset."""
        is_band = key["name"].startswith("Oa") and key.get("calibration") is not None
        return "olci" if is_band else None

    def _ids(self) -> da.Array:
        return da.concatenate(
            [handler.nc["detector_index"].data for handler in self._reader.file_handlers["esa_cal"]]
        )

    def _runs(self, keys: list[Any]) -> np.ndarray:
        """End a run wherever two bands do not touch."""
        low, high = np.array([(key["wavelength"].min, key["wavelength"].max) for key in keys]).T
        return np.concatenate([[0], np.cumsum(low[1:] - high[:-1] > _TOUCHING)])

    def _is_present(self, key: Any) -> bool:
        return any(
            handler.channel == key["name"]
            for handler in self._reader.file_handlers.get("esa_l1b", ())
        )


def spectrometer_for(reader: Any, options: Options) -> Spectrometer | None:
    """Give what is known of a reader's spectrometers, if it has any."""
    known = {kind.reader_name: kind for kind in Spectrometer.__subclasses__()}.get(reader.name)
    return known(reader, options) if known else None  # type: ignore[abstract]
