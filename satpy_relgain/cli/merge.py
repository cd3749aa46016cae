"""``satpy-relgain merge``, and the writing of a finished fit."""

import argparse
from pathlib import Path

from satpy_relgain.cli.inputs import check_not_input, digest, expand
from satpy_relgain.coefficients.file import read_origins
from satpy_relgain.coefficients.store import Coefficients, load_coefficients
from satpy_relgain.errors import RelgainError
from satpy_relgain.report.summary import summarise


def run(args: argparse.Namespace) -> None:
    """Add up coefficient files, one at a time."""
    files, output = expand(args.files), Path(args.output).expanduser()
    check_output(output, files)
    if not files:
        raise RelgainError(f"There are no files in {', '.join(args.files)}. Check the paths.")
    merged = Coefficients()
    contents: dict[str, str] = {}
    for name in files:
        if contents.setdefault(digest(name), name) != name:
            raise RelgainError(f"{name} is a copy of another of the files. Leave it out.")
        merged = merged.merge(load_coefficients(name))
    finish(merged, output)


def check_output(output: Path, inputs: list[str]) -> None:
    """Refuse, before any work, to replace anything but a coefficient file."""
    check_not_input(output, inputs)
    if output.is_dir() or (output.exists() and output.stat().st_size and not _holds_coefficients(output)):
        raise RelgainError(
            f"{output} exists and is not a readable coefficient file. Remove it, or choose another --output."
        )


def _holds_coefficients(path: Path) -> bool:
    try:
        return bool(read_origins(path))
    except RelgainError:
        return False


def finish(fitted: Coefficients, output: Path) -> None:
    """Save a fit, and print its checks."""
    fitted.save(output)
    for entry in fitted._entries:
        print(f"{entry.origin}:")
        for row in summarise(entry):
            print(f"  {row.name}: {row.value}" + (" (FAILED)" if row.failed else ""))
    print(f"Wrote {output}")
