"""Keep a long fit's sums on disk, so that the same command resumes it."""

import hashlib
import time
from pathlib import Path

from satpy_relgain.api.coefficients import Coefficients, load_coefficients
from satpy_relgain.api.counting import sources
from satpy_relgain.errors import LOG, RelgainError

_SHARE = 0.1  # of the run time that saving may take


class Checkpoint:
    """A hidden coefficient file beside the output, named after the settings of the fit."""

    def __init__(self, output: Path, settings: object) -> None:
        digest = hashlib.sha256(repr((output.name, settings)).encode()).hexdigest()[:16]
        self.path = output.with_name(f".relgain-{digest}.checkpoint")
        self._due = 0.0

    def load(self, allowed: set[str]) -> Coefficients | None:
        """Read the sums so far, unless they count scenes that are not among ``allowed``."""
        if not self.path.exists():
            return None
        try:
            saved = load_coefficients(self.path)
        except RelgainError as error:
            LOG.warning("Starting afresh. %s", error)
            return None
        return saved if sources(saved) <= allowed else None

    def save(self, fitted: Coefficients, *, now: bool = False) -> None:
        """Save the sums if it is time to."""
        start = time.monotonic()
        if fitted.channels and (now or start >= self._due):
            fitted.save(self.path)
            self._due = start + (time.monotonic() - start) / _SHARE

    def remove(self) -> None:
        """Delete the file."""
        self.path.unlink(missing_ok=True)
