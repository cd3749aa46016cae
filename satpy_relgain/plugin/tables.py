"""Spectra in CSV files: a header of wavelengths, then one spectrum a row, perhaps after a label."""

import csv
import io
import re
from pathlib import Path

import numpy as np
import xarray as xr

from satpy_relgain.core.text import read_text
from satpy_relgain.errors import RelgainError

NAME = "table"  # in place of a reader's
SUFFIXES = ".csv", ".tsv"
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null"}
_SUMMARIES = {"total", "totals", "sum", "mean", "average"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)
_FORM = (
    "After any title, one row must hold the wavelengths, and each later row one spectrum, "
    "after an optional label."
)


def read_table(path: str | Path) -> xr.DataArray:
    """Read a table as (bands, samples). Cells may be separated by commas, semicolons or tabs.

    Args:
        path: The CSV or TSV file.

    Returns:
        The spectra (bands, samples), with NaN for missing cells. "bands" holds the header's
        wavelengths in the file's unit, and the attributes keep the format for ``format_table``.
    """
    text, encoding = read_text(path, fallback="cp1252")
    lines = ["" if line.startswith(("#", "sep=")) else line + "\n" for line in text]
    parsed = {mark: _from_header(_rows(lines, mark)) for mark in "\t;,"}
    delimiter = max(parsed, key=lambda mark: _numbers_in_header(parsed[mark], mark))
    rows = parsed[delimiter]
    if len(rows) < 2:
        raise RelgainError(f"{path} holds no spectra. {_FORM}")
    last_line, (last_label, *_) = rows[-1]
    if last_label.lower() in _SUMMARIES:
        raise RelgainError(
            f"Line {last_line} of {path} is a {last_label!r} row, not a spectrum. Delete it."
        )
    header = rows[0][1]
    width = max(index for index, cell in enumerate(header) if cell) + 1
    first = 0 if _is_number(header[0]) else 1
    for number, cells in rows:
        if len(cells) < width or any(cells[width:]) or width == first:
            raise RelgainError(
                f"Line {number} of {path} has {len(cells)} cells, and the header {width}. {_FORM}"
            )
    numbers = [cell for _, cells in rows for cell in cells[first:width]]
    comma = delimiter != "," and not any("." in cell for cell in numbers)
    values = np.empty((len(rows), width - first))
    for row, (number, cells) in zip(values, rows, strict=True):
        row[:] = [_number(cell, comma, f"Line {number} of {path}") for cell in cells[first:width]]
    steps = np.diff(values[0])
    in_order = np.all(steps > 0) or np.all(steps < 0)
    if not (in_order and np.isfinite(values[0]).all()):
        raise RelgainError(
            f"Line {rows[0][0]} of {path} does not hold wavelengths in order. {_FORM}"
        )
    coords: dict[str, object] = {"bands": values[0]}
    if first:
        coords["label"] = ("samples", [cells[0] for _, cells in rows[1:]], {"long_name": header[0]})
    title = [cells for number, cells in _rows(lines, delimiter) if number < rows[0][0]]
    decimal_comma = comma and any("," in cell for cell in numbers)
    form = {
        "file_name": Path(path).name,
        "delimiter": delimiter,
        "decimal_comma": decimal_comma,
        "encoding": encoding,
        "title": title,
        "lines": [number for number, _ in rows[1:]],
    }
    return xr.DataArray(values[1:].T, coords, ("bands", "samples"), attrs=form)


def _from_header(rows: list[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    """Drop the title: first rows that have few cells beside the later ones, or no number."""
    filled = [sum(map(bool, cells)) for _, cells in rows]
    usual = sorted(filled)[len(filled) // 2] if filled else 0
    for start, (_, cells) in enumerate(rows):
        numbers = sum(map(_is_number, cells))
        if filled[start] >= max(usual, 2) or numbers >= max(usual / 2, 2):
            return rows[start:]
    return rows


def _rows(lines: list[str], delimiter: str) -> list[tuple[int, list[str]]]:
    """Split into cells, with each row's line number, and without empty rows."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error:  # under the wrong delimiter, a whole line can be one cell that is too long
        return []
    return [(number, cells) for number, cells in rows if any(cells)]


def _numbers_in_header(rows: list[tuple[int, list[str]]], delimiter: str) -> tuple[bool, int]:
    """Rate a delimiter.

    One that parts every cell cleanly beats a comma that merely splits decimals.
    """
    cells = [cell for cell in rows[0][1] if cell] if rows else []
    count = sum(map(_is_number, cells))
    return count >= max(len(cells) - 1, 2) and delimiter != ",", count


def _is_number(cell: str) -> bool:
    """Tell a number with either decimal mark."""
    return bool(_NUMBER.fullmatch(cell.replace(",", ".")))


def _number(cell: str, decimal_comma: bool, where: str) -> float:
    if cell.lower() in _MISSING:
        return np.nan
    text = cell.replace("\u2212", "-").replace("," if decimal_comma else ".", ".")
    if not _NUMBER.fullmatch(text):
        raise RelgainError(
            f"{where} holds {cell!r}, which is not a plain number. Write it like 1234.5. {_FORM}"
        )
    return float(text)


def format_table(table: xr.DataArray) -> bytes:
    """Give a table as CSV, with the title, separator, decimal mark and encoding it came with.

    Args:
        table: Spectra (bands, samples), with the attributes from ``read_table``.

    Returns:
        The file's content: the wavelengths, then one spectrum a row.
    """
    mark = "," if table.attrs.get("decimal_comma") else "."
    numbers = [table["bands"].values.tolist(), *table.values.T.tolist()]
    rows = [[str(number).replace(".", mark) for number in row] for row in numbers]
    if "label" in table.coords:
        labels = [table["label"].attrs["long_name"], *table["label"].values]
        rows = [[_as_text(str(label)), *row] for label, row in zip(labels, rows, strict=True)]
    text = io.StringIO()
    title = [list(map(_as_text, cells)) for cells in table.attrs.get("title", ())]
    writer = csv.writer(text, delimiter=table.attrs.get("delimiter", ","), lineterminator="\n")
    writer.writerows(title + rows)
    return text.getvalue().encode(table.attrs.get("encoding", "utf-8"))


def _as_text(label: str) -> str:
    """Keep a spreadsheet from running a label as a formula."""
    is_formula = label.startswith(tuple("=+-@")) and not _NUMBER.fullmatch(label)
    return f"'{label}" if is_formula else label
