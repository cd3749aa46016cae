"""Word the package's messages for those who type flags."""

import logging
import re

from satpy_relgain.options import TABLE

_NAMES = "|".join(TABLE)
_SETTING = re.compile(rf"\b({_NAMES})=('?)([\w.+-]+)\2")
_QUOTED = re.compile(rf"(?:the )?'({_NAMES})'(?: option)?")
_FOR_PYTHON = re.compile(
    r" \(in Python, [^)]*\)"
    r"|, an array of ids per row or per pixel, or swaths= with a swath-number map"
)


def flag(name: str) -> str:
    """Give the flag of an option."""
    return "--" + (TABLE[name].repeated or name).replace("_", "-")


def in_flags(message: str) -> str:
    """Turn ``method='published'`` into ``--method published``, and so on."""

    def setting(match: re.Match[str]) -> str:
        name, value = match[1], match[3]
        if TABLE[name].metavar:
            return f"{flag(name)} {value}"
        return {"True": flag(name), "False": f"--no-{name}"}.get(value, f"no {flag(name)}")

    message = _SETTING.sub(setting, _FOR_PYTHON.sub("", message))
    return _QUOTED.sub(lambda match: flag(match[1]), message)


class FlagFormatter(logging.Formatter):
    """Formats this package's log records with flags."""

    def format(self, record: logging.LogRecord) -> str:
        """Format a record."""
        line = super().format(record)
        return in_flags(line) if record.name == "satpy_relgain" else line
