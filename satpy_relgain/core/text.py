"""Read text files as people and spreadsheets save them."""

import codecs
import re
from pathlib import Path

from satpy_relgain.errors import RelgainError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_lines(path: str | Path) -> list[str]:
    """Decode a file by its byte-order mark, or else as UTF-8, and split it at any line ending.

    Args:
        path: The text file.

    Returns:
        Its lines, without their endings.
    """
    return read_text(path)[0]


def read_text(path: str | Path, fallback: str | None = None) -> tuple[list[str], str]:
    """Read a text file, and tell its encoding.

    Args:
        path: The text file.
        fallback: The encoding of a file that has no byte-order mark and is not valid UTF-8.

    Returns:
        The lines without their endings, and the name of the encoding.
    """
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise RelgainError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if content.startswith(codecs.BOM_UTF8):
        encoding = "utf-8-sig"
    elif fallback and encoding == "utf-8" and content.decode(errors="ignore").encode() != content:
        encoding = fallback
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise RelgainError(
            f"Line {line} of {path} is not in the encoding {encoding}. Save the file as UTF-8."
        ) from None
    if "\0" in text:
        raise RelgainError(
            f"{path} is not text, or is UTF-16 without a byte-order mark. Save it as UTF-8."
        )
    text = text.replace("\ufeff", "").rstrip("\x1a")
    return re.split(r"\r\n|\r|\n", text), encoding
