"""Readers with one dataset a band: which bands belong together, and who saw each pixel."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, ClassVar

import dask
import dask.array as da
import numpy as np
import xarray as xr

from satpy_relgain.coefficients.kinds import SrfEntry
from satpy_relgain.coefficients.select import Selected
from satpy_relgain.core.lazy import lazy
from satpy_relgain.errors import RelgainError, option
from satpy_relgain.options import Options
from satpy_relgain.pipeline.cubes.harmonization import Harmonization, plan_harmonization
from satpy_relgain.pipeline.marks import MARK, marked
from satpy_relgain.pipeline.stored import choose_stored
from satpy_relgain.srf.accumulate import WIDEST_WINDOW
from satpy_relgain.srf.matrices import find_runs, run_limits
from satpy_relgain.srf.sums import SpectralSums

_OF_THE_CUBE = "units", "calibration", "resolution", "start_time", "end_time"
_REDUCED_RESOLUTION = 1200  # m, of OLCI's ERR products
_STRIPED_PART = 2  # its number among OCI's spectrometers, after the two sides
_STRIPE_FLAGS = 2, 3  # OCI's flag for its stripe, alone and with saturation
_FLAGGED_SCANS = 4  # that are read for those flags; they are the same in all scans of a side
_TOUCHING = 3e-4  # µm between the edges of two bands


class Spectrometer(ABC):
    """Stacks the bands of each focal plane into a lazy cube, and corrects single bands from it.

    Args:
        reader: The Satpy reader, with its file handlers.
        options: The user's options.
    """

    reader_name: ClassVar[str]
    platform = ""

    def __init__(self, reader: Any, options: Options) -> None:
        self._reader, self._options = reader, options
        self._plans: dict[tuple[str, Any], tuple[list[Any], list[Any], Harmonization]] = {}

    @abstractmethod
    def plane(self, key: Any) -> str | None:
        """Name the focal plane of a band, or return None for any other dataset.

        Args:
            key: The dataset's ``DataID``.

        Returns:
            The name that all bands of the focal plane share, or None.
        """

    @abstractmethod
    def _ids(self, key: Any) -> Any:
        """Give the spectrometer of each row or pixel, in the focal plane of a band."""

    @abstractmethod
    def _runs(self, keys: list[Any]) -> np.ndarray:
        """Number the contiguous runs of bands."""

    def detectors_of(self, key: Any) -> Any:
        """Give the ``detectors`` argument for the cube of a band.

        Args:
            key: The band's ``DataID``.

        Returns:
            The ``detectors`` option if set, else the detector id of each row (y,) or pixel (y, x).
        """
        return self._ids(key) if self._options.detectors is None else self._options.detectors

    def _declared(self, keys: list[Any]) -> dict[str, Any]:
        """Give attributes with what the files declare of each band's detectors."""
        return {}

    def _stored(self, attrs: dict[str, Any]) -> Selected:
        """Look the stored matrices up. The warning of their age is left to the correction."""
        return choose_stored(self._options.coefficients, attrs, SrfEntry.kind, np.inf)

    def cube(self, key: Any) -> xr.DataArray:
        """Stack the focal plane of a band. Nothing is read.

        Args:
            key: The band's ``DataID``.

        Returns:
            The lazy cube (bands, y, x), with the coordinates "wavelength" in µm and "run", which
            numbers contiguous bands. A band that stored coefficients need but no file has is NaN.
        """
        return self._stack(key)[2]

    def correct(self, key: Any, data: xr.DataArray) -> xr.DataArray:
        """Correct one band, from the bands that its kernel reaches.

        Args:
            key: The band's ``DataID``.
            data: The band (y, x), as the reader loaded it.

        Returns:
            The corrected band (y, x), or ``data`` itself if it is marked as corrected already.
        """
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
                cube, replace(options, detectors=self.detectors_of(key), window=window)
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

    def _attrs(self, key: Any) -> dict[str, Any]:
        """Describe the cube of a band."""
        own = self._reader.load([key])[key]
        attrs = {name: own.attrs.get(name) for name in _OF_THE_CUBE}
        attrs["name"] = self.plane(key)
        attrs["platform_name"] = own.attrs.get("platform_name", self.platform)
        return attrs

    def _stack(self, key: Any) -> tuple[list[Any], list[Any], xr.DataArray]:
        """Give a plane's bands, their arrays and their cube. An absent band's array is None."""
        attrs = self._attrs(key)
        keys, present = self._bands(key, attrs)
        attrs |= self._declared(keys)
        loaded = self._reader.load([other for other in keys if other in present])
        arrays = [lazy(loaded[other]) if other in present else None for other in keys]
        blank = da.full_like(lazy(loaded[key]), np.nan)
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
        if self._options.coefficients is None or self._options.state:
            return present, present
        stored = self._stored(attrs)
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
        """Name the focal plane of a band, or return None for any other dataset.

        Args:
            key: The dataset's ``DataID``.

        Returns:
            A name such as "oci_blue" or "oci_swir", or None.
        """
        return f"oci_{key['name'].split('_')[1]}" if key["name"].startswith("chan_") else None

    def _ids(self, key: Any) -> np.ndarray:
        """Give the mirror sides. The part of a side that is flagged as striped is a third one."""
        sides, flags = dask.compute(self._sides(), self._first_flags(key))
        sides = np.select([sides == 0, sides == 1], [0, 1], -1)
        striped = np.isin(flags, _STRIPE_FLAGS).any(axis=(0, 1))
        if not striped.any() or self._options.method == "published" or not self._knows_part(key):
            return sides
        return np.where((sides == 1)[:, None] & striped, _STRIPED_PART, sides[:, None]).astype("i1")

    def _knows_part(self, key: Any) -> bool:
        """Tell whether the matrices will have one for that part. Stored ones may not."""
        if self._options.coefficients is None or self._options.state:
            return True
        attrs = self._attrs(key)
        stored = self._stored(attrs)
        return _STRIPED_PART in stored.entry.solution.detectors

    def _first_flags(self, key: Any) -> Any:
        """Give the lazy quality flags (band, scan, pixel) of a focal plane's first scans."""
        name = f"observation_data/qual_{self._reader.all_ids[key]['ds_key']}"
        try:
            return self._reader.file_handlers["oci_l1b"][0].nc[name].data[:, :_FLAGGED_SCANS]
        except KeyError:
            return np.zeros((1, 1, 1))

    def _sides(self) -> da.Array:
        sides = []
        for handler in self._reader.file_handlers["oci_l1b"]:
            try:
                sides.append(handler.nc["scan_line_attributes/HAM_side"].data)
            except KeyError:
                raise RelgainError(
                    f"{handler.filename} has no scan_line_attributes/HAM_side. Give "
                    f"{option('detectors', 2)} if the sides alternate."
                ) from None
        return da.concatenate(sides)

    def _runs(self, keys: list[Any]) -> np.ndarray:
        if self.plane(keys[0]) == "oci_swir":
            return np.arange(len(keys))
        return find_runs(np.array([key["wavelength"].central for key in keys]), len(keys))


class OLCI(Spectrometer):
    """Sentinel-3 OLCI: a pushbroom whose pixels each name their detector."""

    reader_name = "olci_l1b"

    def plane(self, key: Any) -> str | None:
        """Name the focal plane of a band, or return None for any other dataset.

        Args:
            key: The dataset's ``DataID``.

        Returns:
            "olci" for every band, or None.
        """
        is_band = key["name"].startswith("Oa") and key.get("calibration") is not None
        return "olci" if is_band else None

    @property
    def _instrument_data(self) -> list[Any]:
        return self._reader.file_handlers["esa_cal"]

    def _ids(self, key: Any) -> da.Array:
        return da.concatenate([file.nc["detector_index"].data for file in self._instrument_data])

    def _attrs(self, key: Any) -> dict[str, Any]:
        """Tell the reduced resolution from the full one. Satpy calls both 300 m.

        Its pixels average several detectors, so the matrices of one would add stripes to the other.
        """
        attrs = super()._attrs(key) | {"sensor": "olci"}
        handlers = self._reader.file_handlers.get("esa_l1b", ())
        is_reduced = any(file.filename_info.get("datatype_id") == "ERR" for file in handlers)
        if not is_reduced or self._has_older_reduced_fit(attrs):
            return attrs
        return attrs | {"resolution": _REDUCED_RESOLUTION}

    def _has_older_reduced_fit(self, attrs: dict[str, Any]) -> bool:
        """Tell whether the stored matrices are of format 1 or 2, and pair detectors far apart."""
        if self._options.coefficients is None:
            return False
        try:
            stored = self._stored(attrs)
        except RelgainError:
            return False
        sums = stored.entry.sums
        if not isinstance(sums, SpectralSums) or not sums.count.any():
            return False
        skips_a_detector = np.diff(sums.pairs)[:, 0] > 1
        return bool(np.average(skips_a_detector, weights=sums.count.sum(0)) > 1 / 2)

    def _declared(self, keys: list[Any]) -> dict[str, Any]:
        dataset = self._instrument_data[0].nc
        if "lambda0" not in dataset or self._options.detectors is not None:
            return {}
        return {"lambda0": dataset["lambda0"].data[[int(key["name"][2:4]) - 1 for key in keys]]}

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
    """Give what is known of a reader's spectrometers, if it has any.

    Args:
        reader: The Satpy reader.
        options: The parsed options.

    Returns:
        The ``Spectrometer`` for PACE OCI or OLCI Level 1b, else None.
    """
    known = {kind.reader_name: kind for kind in Spectrometer.__subclasses__()}.get(reader.name)
    return known(reader, options) if known else None  # type: ignore[abstract]
