"""Write files so that a full disk or a kill never damages what was there."""

import os
import uuid
from pathlib import Path

from satpy_relgain.errors import RelgainError


def write_atomically(path: str | os.PathLike[str], content: bytes | memoryview) -> None:
    """Write to a hidden file beside ``path``, and give it the name once it is complete and on disk."""
    target = Path(path).expanduser()
    temporary = target.parent / f".relgain-{uuid.uuid4().hex}.part"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with temporary.open("wb") as stream:
                stream.write(content)
                stream.flush()
                os.fsync(stream.fileno())
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise RelgainError(
            f"Cannot write {target}: {error.strerror or error}. Any earlier file is unchanged. "
            "Free some space, or choose another place."
        ) from error
