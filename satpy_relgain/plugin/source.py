"""A stock reader with the correction behind it."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr
import yaml
from satpy.dataset import DataQuery
from satpy.readers.core.config import configs_for_reader
from satpy.readers.core.yaml_reader import load_yaml_configs

from satpy_relgain.api.coefficients import Coefficients
from satpy_relgain.coefficients.origin import CHANNEL
from satpy_relgain.coefficients.select import list_files
from satpy_relgain.errors import LOG, RelgainError, missing_package, option, suggest
from satpy_relgain.geometry.grid import AS_READ
from satpy_relgain.options import Options
from satpy_relgain.pipeline.images.image import companion
from satpy_relgain.pipeline.state import check_state
from satpy_relgain.plugin import cubes
from satpy_relgain.plugin.correct import correct, guarded, is_cube, is_picture, with_own_flags
from satpy_relgain.plugin.cubes.reader import CubeReader
from satpy_relgain.plugin.files import rules_for
from satpy_relgain.plugin.identity import qualifiers
from satpy_relgain.plugin.spectrometers import Spectrometer, spectrometer_for
from satpy_relgain.sensors import sensor_of

_ANY_SHAPE = ("satpy_cf_nc", "generic_image", cubes.NAME)  # which may give cubes or pictures
_FILE_FLAGS = "relgain_pixel_quality"  # a coordinate, while a channel is corrected
_ANCILLARY = (
    "angle",
    "zenith",
    "azimuth",
    "longitude",
    "latitude",
    "quality",
    "flag",
    "index_map",
    "swath_",
    "time",
)
_RADIOMETRIC = (
    "radiance",
    "radiance_wavenumber",
    "reflectance",
    "unnormalized_reflectance",
    "brightness_temperature",
    "counts",
)


class Subject(NamedTuple):
    """The arguments of ``correct`` and of ``fit``."""

    data: xr.DataArray
    options: Options
    swaths: xr.DataArray | None = None


def build_reader(name: Any, reader_kwargs: dict[str, Any], *, passes_errors: bool = False) -> Any:
    """Build a stock reader, with errors that Satpy does not swallow.

    Args:
        name: Satpy's name for the reader, or "spectral_cube".
        reader_kwargs: Keywords for its constructor.
        passes_errors: Whether unreadable FCI pixels count as missing, instead of raising.

    Returns:
        The reader, adapted by its sensor's ``FileRules``, with no files yet.
    """
    if str(name).strip().lower() == cubes.NAME:
        return CubeReader(**reader_kwargs)
    try:
        if not isinstance(name, str) or name.strip().lower() == "relgain":
            raise ValueError(name)
        configs = next(configs_for_reader(name.strip()))
    except ValueError:
        names = {Path(configs[0]).stem for configs in configs_for_reader()} - {"relgain"} | {
            cubes.NAME
        }
        raise RelgainError(f"Satpy has no source reader {name!r}. {suggest(name, names)}") from None
    try:
        config = load_yaml_configs(*configs)
        rules_for(config["reader"]).adapt(config, passes_errors=passes_errors)
        return config["reader"]["reader"](config, **reader_kwargs)
    except (KeyError, OSError, ImportError, yaml.YAMLError) as error:
        cause = missing_package(error) or " ".join(str(error).split())
        raise RelgainError(f"Satpy cannot build the reader {name}. {cause}") from error


def is_channel(attrs: dict[str, Any]) -> bool:
    """Tell a channel from angles, flags and other datasets.

    Counts are a channel, so they get refused, not passed.

    Args:
        attrs: A dataset's attributes, or its ``DataID`` as a dict.

    Returns:
        Whether its calibration is radiance, reflectance, brightness temperature or counts.
    """
    calibration = attrs.get("calibration")
    return getattr(calibration, "name", calibration) in _RADIOMETRIC


def _might_be_striped(key: Any, data: xr.DataArray) -> bool:
    """Tell a product from the angles, coordinates and flags that come with channels."""
    words = f"{key['name']} {data.attrs.get('standard_name')}".lower()
    return (
        data.ndim >= 2
        and not is_channel({**data.attrs, **key.to_dict()})
        and not any(word in words for word in _ANCILLARY)
    )


class Source:
    """Loads datasets through a stock reader, and corrects those that the options choose.

    Args:
        name: The name of the stock reader.
        options: The user's options.
        reader_kwargs: Keywords for the stock reader.
    """

    def __init__(self, name: Any, options: Options, reader_kwargs: dict[str, Any]) -> None:
        self._passes_errors = options.on_error == "pass"
        self.reader = build_reader(name, reader_kwargs, passes_errors=self._passes_errors)
        self.options = options
        self._rules = rules_for(self.reader.info)
        self._spectrometer: Spectrometer | None = spectrometer_for(self.reader, options)
        named = set(map(str.lower, options.channels or ()))
        self._takes_all = "all" in named
        self._only = None if options.channels is None or self._takes_all else named
        on_disk = not isinstance(options.coefficients, Coefficients | None)
        if on_disk and not self._passes_errors:
            list_files(options.coefficients)  # to refuse a wrong path before anything is loaded
        if options.state and not self._passes_errors:
            check_state(options.state)

    def select(self, filenames: Iterable[Any]) -> list[Any]:
        """Select the source's files.

        Those that it never reads are taken too, so that they draw no warning.

        Args:
            filenames: Paths or file objects.

        Returns:
            The reader's files and extras such as FCI's trailer; empty if the reader takes none.
        """
        filenames = list(filenames)
        selected = self.reader.select_files_from_pathnames(filenames)
        return [*selected, *filter(self._rules.is_extra, filenames)] if selected else []

    def open(self, filenames: Iterable[Any], handler_kwargs: dict[str, Any]) -> Any:
        """Create the file handlers.

        Args:
            filenames: The files of one scene. Duplicates are left out.
            handler_kwargs: Keywords for the file handlers.

        Returns:
            What the reader's ``create_storage_items`` gives.
        """
        filenames = self._rules.screen(
            self.reader, list(filenames), passes_errors=self._passes_errors
        )
        created = self.reader.create_storage_items(filenames, fh_kwargs=handler_kwargs)
        self._check_channels()
        return created

    def load(self, dataset_keys: Iterable[Any], **kwargs: Any) -> Any:
        """Load datasets, with the chosen ones corrected.

        Args:
            dataset_keys: The ``DataID`` or query of each dataset.
            kwargs: Passed to the source reader's ``load``.

        Returns:
            The datasets by ``DataID``.
        """
        dataset_keys = list(dataset_keys)
        datasets = self.reader.load(dataset_keys, **kwargs)
        for key, data in list(datasets.items()):
            if self.chooses(key, data):
                datasets[key] = self._correct(key, data, kwargs)
            elif self.options.channels == () and is_channel(data.attrs):
                datasets[key] = self._with_swaths(key, data, kwargs)
            elif self._asks_for_all and key in dataset_keys and _might_be_striped(key, data):
                LOG.warning(
                    "%s is no Level-1 channel, and is left as it is. To correct it, name it in %s.",
                    key["name"],
                    option("channels"),
                )
        return datasets

    @property
    def _asks_for_all(self) -> bool:
        """Whether the user wants more than the sensor's usual channels, without naming any."""
        if self.options.channels is None:
            return self.options.detectors is not None
        return self._takes_all

    def chooses(self, key: Any, data: xr.DataArray | None = None) -> bool:
        """Tell whether a dataset is to be corrected.

        Args:
            key: The dataset's ``DataID``.
            data: The dataset, if it is loaded, by which cubes and pictures are recognised.

        Returns:
            Whether ``channels``, or else the sensor's default, selects it.
        """
        if self._only is not None:
            return key["name"].lower() in self._only
        attrs = {"sensor": sensor_of(self.reader.info).name}
        if data is not None:
            if is_cube(data) or (is_picture(data) and self.reader.name == "generic_image"):
                return True
            attrs |= data.attrs
        attrs |= key.to_dict()
        wanted = self._takes_all or sensor_of(attrs).corrects_by_default(key["name"])
        return wanted and is_channel(attrs)

    def candidates(self) -> list[Any]:
        """List the available datasets that may be chosen.

        Whether one has bands shows only once it is loaded.

        Returns:
            The ``DataID`` of each, in every calibration and resolution.
        """
        available = list(self.reader.available_dataset_ids)
        chosen = list(filter(self.chooses, available))
        if self._only is not None or self.reader.name not in _ANY_SHAPE:
            return chosen
        plain = [key for key in available if key.get("calibration") is None]
        return [*filter(self._has_bands, plain), *chosen]

    def label(self, key: Any) -> str:
        """Name a channel, with its view, stripe or polarisation unless that is Satpy's default.

        Args:
            key: The channel's ``DataID``.

        Returns:
            Its name and any such words, joined by underscores.
        """
        return "_".join([key["name"], *qualifiers(key, self.reader.all_ids, with_resolution=False)])

    def left_out(self) -> list[str]:
        """Name the available channels that the sensor's default does not correct.

        Returns:
            The sorted names; none if ``channels`` is given.
        """
        keys = self.reader.available_dataset_ids if self.options.channels is None else ()
        return sorted(
            {key["name"] for key in keys if is_channel(key.to_dict()) and not self.chooses(key)}
        )

    def _has_bands(self, key: Any) -> bool:
        return any(is_cube(data) or is_picture(data) for data in self.reader.load([key]).values())

    def subjects(self, keys: Iterable[Any], only: set[str] | None = None) -> Iterator[Subject]:
        """Load each channel, cube or focal plane that is fitted as one; or ``only`` some.

        Args:
            keys: The ``DataID`` of each dataset.
            only: The labels or focal planes to keep, or None for all.

        Yields:
            The uncorrected data with their options and swath numbers. A focal plane comes once, as
            a cube (bands, y, x).
        """
        planes, unpadded = set(), self._rules.fit_keywords(self.reader)
        for key in keys:
            plane = self._spectrometer and self._spectrometer.plane(key)
            if only is not None and (plane or self.label(key)) not in only:
                continue
            if self._spectrometer and plane and plane not in planes:
                planes.add(plane)
                cube = self._spectrometer.cube(key)
                detectors = self._spectrometer.detectors_of(key)
                yield Subject(cube, replace(self.options, detectors=detectors))
            elif not plane:
                for data in self.reader.load([key], **unpadded).values():
                    yield self._subject(key, data, unpadded)

    def _check_channels(self) -> None:
        """Refuse a channel that the reader does not have, so that no misspelling is silent."""
        known = self.reader.all_dataset_names | {"all"}
        for name in self.options.channels or ():
            if name.lower() not in map(str.lower, known):
                raise RelgainError(
                    f"{self.reader.name} has no channel {name!r}. {suggest(name, known)}"
                )

    def _correct(self, key: Any, data: xr.DataArray, load_kwargs: dict[str, Any]) -> xr.DataArray:
        if self._spectrometer is not None and self._spectrometer.plane(key):
            return guarded(partial(self._spectrometer.correct, key, data), data, self.options)
        corrected = correct(*self._subject(key, data, load_kwargs))
        corrected.attrs.pop(AS_READ, None)
        corrected.attrs.pop(CHANNEL, None)
        return corrected.drop_vars(_FILE_FLAGS, errors="ignore")

    def _subject(self, key: Any, data: xr.DataArray, load_kwargs: dict[str, Any]) -> Subject:
        """Give a channel its own flags and swath numbers."""
        data = with_own_flags(data, lambda: self._beside(key, "pixel_quality", load_kwargs))
        flags = self._rules.flags(self.reader, key)
        if flags is not None and flags.sizes == data.sizes:
            data = data.assign_coords({_FILE_FLAGS: flags})
        if self.reader.name not in _ANY_SHAPE:  # whose files Satpy itself may have written
            data = data.assign_attrs({AS_READ: True})
        if self.label(key) != key["name"]:
            data = data.assign_attrs({CHANNEL: self.label(key)})
        return Subject(data, self.options, self._beside(key, "swath_number", load_kwargs))

    def _with_swaths(
        self, key: Any, data: xr.DataArray, load_kwargs: dict[str, Any]
    ) -> xr.DataArray:
        """Give an uncorrected channel its swath numbers, which ``fit_gains`` will need."""
        swaths = self._beside(key, "swath_number", load_kwargs)
        if swaths is None or companion(data, "swath_number") is not None:
            return data
        ancillary = [*data.attrs.get("ancillary_variables", ()), swaths]
        return data.assign_attrs(ancillary_variables=ancillary)

    def _beside(self, key: Any, suffix: str, load_kwargs: dict[str, Any]) -> xr.DataArray | None:
        """Load a dataset that goes with a channel, at its resolution."""
        query = DataQuery(name=f"{key['name']}_{suffix}", resolution=key.get("resolution", "*"))
        if query["name"] not in self.reader.all_dataset_names:
            return None
        return next(iter(self.reader.load([query], **load_kwargs).values()), None)
