"""The ``relgain`` reader, which corrects what another reader loads."""

import inspect
from collections.abc import Iterable
from typing import Any

from satpy.readers.core.yaml_reader import FileYAMLReader

from satpy_relgain.errors import LOG, closest
from satpy_relgain.plugin.configuration import ALIKE, parse_options, split_options

_LOADERS = "load_readers", "find_files_and_readers"


def _was_named() -> bool:
    """Tell whether the user asked for this reader.

    Satpy does not say, but its loading functions hold the name.
    """
    frame = inspect.currentframe()
    while frame is not None:
        in_satpy = frame.f_globals.get("__name__", "").startswith("satpy.")
        if in_satpy and frame.f_code.co_name in _LOADERS:
            return "relgain" in str(frame.f_locals.get("reader"))
        frame = frame.f_back
    return False


class RelgainReader:
    """Build the reader that ``source`` names, and correct its channels.

    Everything else is the source's own, so datasets keep its name in their ``reader`` attribute.
    Without a ``source``, as when Satpy tries every reader, this one matches no file.
    """

    def __init__(self, config: dict[str, Any], **kwargs: Any) -> None:
        self.name = config["reader"]["name"]
        self._source: Any = None
        is_meant = any(closest(key, ["source"], ALIKE) for key in kwargs)
        given, others = split_options(kwargs if is_meant else {}, "source")
        if given.get("source") is None:
            self._reader = FileYAMLReader(config)
        else:
            from satpy_relgain.plugin.source import Source

            self._source = Source(given.pop("source"), parse_options(given), others)
            self._reader = self._source.reader
        self.info = {**self._reader.info, "name": self.name}

    def __getattr__(self, name: str) -> Any:
        if name == "_reader":
            raise AttributeError(name)
        return getattr(self._reader, name)

    def select_files_from_pathnames(self, filenames: Iterable[Any]) -> list[Any]:
        """Select the files that the source reads.

        Args:
            filenames: Paths or file objects.

        Returns:
            The source reader's files, or none without a ``source``.
        """
        if self._source is None:
            if _was_named():
                LOG.warning(
                    "The relgain reader matches no file without reader_kwargs={'source': <a "
                    "reader's name>}."
                )
            return []
        return self._source.select(filenames)

    def create_storage_items(
        self, files: Iterable[Any], fh_kwargs: dict[str, Any] | None = None
    ) -> Any:
        """Open the files, and keep this package's options from their handlers.

        Args:
            files: The files of one scene.
            fh_kwargs: Keywords for the file handlers, perhaps mixed with this package's options.

        Returns:
            What the source reader's method gives, or an empty dict without a ``source``.
        """
        if self._source is None:
            return {}
        return self._source.open(files, split_options(fh_kwargs or {}, "source")[1])

    create_filehandlers = create_storage_items

    def load(self, dataset_keys: Iterable[Any], **kwargs: Any) -> Any:
        """Load datasets, with the chosen channels corrected.

        Args:
            dataset_keys: The ``DataID`` or query of each dataset.
            kwargs: Passed to the source reader's ``load``.

        Returns:
            The datasets by ``DataID``.
        """
        return (self._source or self._reader).load(dataset_keys, **kwargs)
