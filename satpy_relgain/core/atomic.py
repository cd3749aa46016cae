"""Write files so that a full disk or a kill never damages what was there."""

import errno
import hashlib
import os
import uuid
from pathlib import Path

from satpy_relgain.errors import RelgainError

PARTIAL_FILES = ".relgain-*.part"  # the names of files that are still being written


def write_error(target: object, cause: BaseException, note: str = "") -> RelgainError:
    """Word a failed write.

    Args:
        target: What could not be written, as the message names it after "Cannot write".
        cause: The exception.
        note: A sentence on what became of earlier files.

    Returns:
        The error, for the caller to raise.
    """
    reason = getattr(cause, "strerror", None) or cause
    sentences = f"Cannot write {target}: {reason}.", note, write_cure(cause)
    return RelgainError(" ".join(filter(None, sentences)))


def write_cure(error: BaseException) -> str:
    """Suggest a remedy for a failed write.

    Args:
        error: The exception. Its ``errno``, if it has one, selects the advice.

    Returns:
        One sentence to append to a message.
    """
    number = getattr(error, "errno", None)
    if number in (errno.EACCES, errno.EPERM, errno.EROFS):
        return "The folder is read-only: choose another place, or get the right to write there."
    if number in (errno.EEXIST, errno.ENOTDIR, errno.EISDIR, errno.ENOENT, errno.ENAMETOOLONG):
        return "Check the path."
    return "Free some space, or choose another place."


def write_atomically(path: str | os.PathLike[str], content: bytes | memoryview) -> None:
    """Write to a hidden file beside ``path``, and rename it once it is complete and on disk.

    Args:
        path: The file to create or replace. Missing folders are created.
        content: All of its bytes.
    """
    target = Path(path).expanduser()
    temporary = target.parent / PARTIAL_FILES.replace("*", uuid.uuid4().hex)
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
        raise write_error(target, error, "Any earlier file is unchanged.") from error


def hidden_beside(output: Path, key: str, suffix: str) -> Path:
    """Name a hidden helper file in an output's folder. The name is short whatever the key.

    Args:
        output: The file that the helper serves.
        key: Text that tells this helper from all others in the folder.
        suffix: The end of the name, such as ".lock".

    Returns:
        The helper's path. Nothing is written.
    """
    digest = hashlib.sha256(key.encode()).hexdigest()[:16]
    return output.with_name(f".relgain-{digest}{suffix}")
