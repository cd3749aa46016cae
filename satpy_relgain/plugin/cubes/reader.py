"""A Satpy reader for one cube, which it knows by its content and not by its name.

It is not registered with Satpy, because a Scene without a reader's name would then give it any
file. Only the ``relgain`` reader builds it.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import xarray as xr
from satpy.readers.core.file_handlers import BaseFileHandler
from satpy.readers.core.yaml_reader import FileYAMLReader

from satpy_relgain.errors import RelgainError, listed
from satpy_relgain.plugin.cubes import NAME
from satpy_relgain.plugin.cubes.base import DATASET, CubeFile
from satpy_relgain.plugin.cubes.netcdf import NetCdf
from satpy_relgain.plugin.cubes.raster import Envi, GeoTiff

FORMATS: tuple[type[CubeFile], ...] = Envi, GeoTiff, NetCdf


def cube_formats() -> str:
    """Name the formats for a message.

    Returns:
        Their titles, such as "ENVI or GeoTIFF".
    """
    *others, last = (kind.title for kind in FORMATS)
    return f"{', '.join(others)} or {last}"


def cube_at(filename: Any) -> CubeFile | None:
    """Give the cube that a local file belongs to, or None if it holds none.

    Args:
        filename: A string or ``Path``. Anything else, such as an ``FSFile``, is refused.

    Returns:
        A cube of the first of ``FORMATS`` that knows the file, or None.
    """
    if not isinstance(filename, str | Path):
        raise RelgainError(f"{NAME} reads only local files, and not {filename}. Copy it here.")
    path = Path(filename).absolute()
    return next(filter(None, (kind.at(path) for kind in FORMATS)), None)


class CubeFileHandler(BaseFileHandler):
    """Gives a file's one dataset."""

    def __init__(self, filename: str, filename_info: Any, filetype_info: Any) -> None:
        super().__init__(filename, filename_info, filetype_info)
        file = cube_at(filename)
        assert file is not None
        self._cube = file.load()

    @property
    def start_time(self) -> Any:
        """When the cube was sensed, or None."""
        return self._cube.attrs.get("start_time")

    @property
    def end_time(self) -> Any:
        """When its sensing ended, or None."""
        return self._cube.attrs.get("end_time")

    @property
    def sensor_names(self) -> set[str]:
        """The sensor, which is not known."""
        return {NAME}

    def get_dataset(self, dataset_id: Any, ds_info: Any) -> xr.DataArray:
        """Give the lazy cube.

        Args:
            dataset_id: Ignored, as there is one dataset.
            ds_info: Ignored.

        Returns:
            The cube (bands, y, x), with NaN for no data.
        """
        return self._cube.copy(deep=False)


class CubeReader(FileYAMLReader):
    """Reads the dataset "cube"."""

    def __init__(self, **kwargs: Any) -> None:
        file_type = {"file_reader": CubeFileHandler, "file_patterns": ["{name}"]}
        config = {
            "reader": {"name": NAME, "sensors": [NAME], "config_files": ()},
            "file_types": {NAME: file_type},
            "datasets": {DATASET: {"name": DATASET, "file_type": NAME}},
        }
        super().__init__(config, **kwargs)

    def select_files_from_pathnames(self, filenames: Iterable[Any]) -> list[Any]:
        """Select the files that belong to a cube.

        Args:
            filenames: Local paths.

        Returns:
            Those of cubes, ENVI headers included.
        """
        return [filename for filename in filenames if cube_at(filename)]

    def create_storage_items(self, files: Iterable[Any], **kwargs: Any) -> Any:
        """Open the one cube that the files hold.

        Args:
            files: Local paths. Several cubes are refused.
            kwargs: Passed to Satpy's method.

        Returns:
            The file handlers, as Satpy's method gives them.
        """
        paths = sorted({str(cube.path) for cube in map(cube_at, files) if cube})
        if len(paths) > 1:
            raise RelgainError(
                f"The files hold several cubes ({listed(paths)}). Make one Scene for each."
            )
        return super().create_storage_items(paths, **kwargs)
