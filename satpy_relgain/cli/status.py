"""``satpy-relgain status``."""

import argparse
import json
from pathlib import Path

from satpy_relgain.cli.batch import print_table, say
from satpy_relgain.cli.outputs import PAGE, check_file, write_page
from satpy_relgain.coefficients.file import files_in
from satpy_relgain.pipeline.record import records
from satpy_relgain.pipeline.state import readable_entries
from satpy_relgain.report.page import render_status
from satpy_relgain.report.status import HEADER, Status

_ALARM = 3  # the exit code; 1 is a failure, and 2 a wrong command line


def run(args: argparse.Namespace) -> int:
    """Print each channel's latest scene, and give the exit code.

    Args:
        args: The parsed command line.

    Returns:
        3 if any channel's latest scene has an alarm, else 0.
    """
    folder = Path(args.folder).expanduser()
    statuses = [Status(lines) for lines in records(folder)]
    if args.output:
        check_file(args.output, PAGE, map(str, [*files_in(folder), *folder.glob("*.jsonl")]))
        write_page(args.output, render_status(statuses, readable_entries(files_in(folder))))
    if args.json:
        say(json.dumps([status.as_json() for status in statuses], indent=2))
    else:
        print_table(HEADER, [status.cells() for status in statuses])
        if args.output:
            say(f"Wrote {args.output}")
    return _ALARM * any(status.latest.alarms for status in statuses)
