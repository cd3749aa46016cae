"""The command: its arguments, its messages in terms of them, and its exit code.

Nothing heavy is imported, so that ``--help`` is quick.
"""

import argparse
import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from importlib import import_module
from importlib.metadata import version
from typing import Any

from satpy_relgain.errors import RelgainError, explained, spelling_options
from satpy_relgain.options import TABLE, default_text

_INTERRUPTED, _CLOSED_PIPE = 130, 141  # as the shell has them

_FILES = "files, folders, patterns, or @LIST for a text file with one path a line"
_MANY: dict[str, Any] = {"action": "append", "default": []}
_EPILOG = """\
Options that are left out come from the 'relgain' section of Satpy's configuration
(but 'check' uses stored coefficients only if --coefficients names them).
Exit codes: 0 done (skipped files are reported), 1 failed, 2 wrong usage,
3 an alarm of 'status', 130 interrupted, 141 the pipe was closed."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. Wrong usage exits with 2.

    Args:
        argv: The arguments after the program's name, or None for those of ``sys.argv``.

    Returns:
        0 on success, 1 on failure, 3 on an alarm, 130 if interrupted, 141 on a closed pipe.
    """
    args = build_parser().parse_args(argv)
    level = logging.INFO if args.verbose else logging.WARNING
    logging.basicConfig(level=level, format="%(levelname)s: %(message)s")
    if not args.verbose:
        # Satpy logs tracebacks for what the command reports itself.
        logging.getLogger("satpy").setLevel(logging.CRITICAL)
    if argv is None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with warnings.catch_warnings(), spelling_options(as_flag):
            if not args.verbose:
                warnings.simplefilter("ignore")  # this package's own warnings are logged as well
            _import_satpy()
            code = import_module(f"satpy_relgain.cli.{args.command}").run(args)
            sys.stdout.flush()
    except BrokenPipeError:
        nowhere = os.open(os.devnull, os.O_WRONLY)
        os.dup2(nowhere, sys.stdout.fileno())  # or Python complains as it exits
        return _CLOSED_PIPE
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return _INTERRUPTED
    except Exception as error:
        if args.verbose:
            raise
        print(f"error: {explained(error)}", file=sys.stderr)
        return 1
    return code or 0


def _import_satpy() -> None:
    """Import Satpy, which reads the user's satpy.yaml as it loads."""
    try:
        import_module("satpy")
    except ValueError as error:
        raise RelgainError(
            f"Satpy cannot read its configuration. Save satpy.yaml as valid YAML in UTF-8.\n{error}"
        ) from error


def flag(name: str) -> str:
    """Give the flag of an option.

    Args:
        name: The option's name in ``Options``.

    Returns:
        The flag, such as "--mirror-sides".
    """
    return "--" + (TABLE[name].repeated or name).replace("_", "-")


def as_flag(name: str, value: object) -> str:
    """Word an option for a message as its flag, perhaps with a value."""
    if name not in TABLE:
        return f"{name}={value!r}"
    if value is ...:
        return flag(name)
    if TABLE[name].metavar:
        return f"{flag(name)} {value}"
    return {"True": flag(name), "False": f"--no-{name}"}.get(str(value), f"no {flag(name)}")


class _Once(argparse.Action):
    """Stores a flag's value, and says so if that replaces another."""

    def __call__(self, parser: Any, namespace: Any, value: Any, flag: str | None = None) -> None:
        given = vars(namespace).setdefault("given", {})
        value = not str(flag).startswith("--no-") if self.nargs == 0 else value
        if given.setdefault(self.dest, value) != value:
            lost = f"{given[self.dest]} is dropped, and {value} counts"
            print(f"warning: {flag} is given twice: {lost}.", file=sys.stderr)
        given[self.dest] = value
        setattr(namespace, self.dest, value)


class _OnOrOff(_Once, argparse.BooleanOptionalAction):
    """The same for a switch."""


def build_parser() -> argparse.ArgumentParser:
    """Describe every sub-command."""
    parser = argparse.ArgumentParser(
        prog="satpy-relgain",
        description="Measure the relative gains of an imager's detectors on Earth scenes, "
        "and remove the stripes.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "--version", action="version", version=f"%(prog)s {version('satpy-relgain')}"
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for add in (_check, _demo, _fit, _merge, _apply, _report, _status):
        add(commands)
    return parser


def _command(commands: Any, name: str, summary: str, example: str) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        name,
        help=summary,
        description=summary[0].upper() + summary[1:] + ".",
        epilog=f"Example:\n  satpy-relgain {name} {example}\n\n{_EPILOG}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.register("action", None, _Once)
    parser.add_argument(
        "-v", "--verbose", action="store_true", help="show Satpy's log, and tracebacks"
    )
    return parser


def _reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--reader",
        help="Satpy's reader for the files, 'spectral_cube' for hyperspectral cubes, or "
        "'table' for spectra in CSV files (default: found from the files)",
    )
    add(
        "--resolution", type=float, metavar="METRES", help="only this one; repeat for more", **_MANY
    )
    add(
        "--calibration",
        choices=["radiance", "reflectance", "unnormalized_reflectance", "brightness_temperature"],
        help="default: as in Satpy",
    )


def _options(parser: argparse.ArgumentParser, command: str) -> None:
    """Add a flag for each option that the sub-command takes."""
    for name, option in TABLE.items():
        if command not in option.commands:
            continue
        meaning = option.meaning + ("; repeat, or use commas" if option.repeated else "")
        described: dict[str, Any] = {
            "dest": name,
            "help": f"{meaning} (default: {default_text(name)})".replace("`", ""),
        }
        form: dict[str, Any] = {"action": _OnOrOff}
        if option.metavar:
            form = {"action": "append" if option.repeated else _Once, "metavar": option.metavar}
        parser.add_argument(flag(name), **described, **form)


def _scheduler(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help="spread the scenes over this dask.distributed cluster",
    )


def _check(commands: Any) -> None:
    example = "--composite airmass --output check.html /data/abi/"
    parser = _command(
        commands, "check", "say how striped scenes are, and how much a correction helps", example
    )
    add = parser.add_argument
    add("files", nargs="+", metavar="FILES", help=_FILES)
    _reading(parser)
    _options(parser, "check")
    add("--json", action="store_true", help="print a list of objects instead of the table")
    add("-o", "--output", metavar="FILE", help="also write an HTML page with before and after")
    add("--composite", metavar="NAME", help="a composite to show there; repeat for more", **_MANY)
    _scheduler(parser)


def _demo(commands: Any) -> None:
    parser = _command(
        commands,
        "demo",
        "simulate striped files, correct them and draw the result",
        "--spectrometer",
    )
    parser.add_argument(
        "--spectrometer",
        action="store_true",
        help="simulate PACE OCI's mirror sides instead of FCI",
    )
    parser.add_argument(
        "-o", "--output", default="relgain-demo", metavar="FOLDER", help="default: %(default)s"
    )


def _fit(commands: Any) -> None:
    example = "--channel ir_105 --output gains.nc /data/fci/"
    parser = _command(commands, "fit", "fit coefficients to any number of scenes", example)
    add = parser.add_argument
    add("files", nargs="+", metavar="FILES", help=_FILES)
    add(
        "-o",
        "--output",
        required=True,
        metavar="FILE",
        help="the coefficient file; an interrupted fit resumes if run again",
    )
    _reading(parser)
    _options(parser, "fit")
    add(
        "--continue",
        dest="add",
        action="store_true",
        help="add to the output file, skipping the scenes that it counts",
    )
    add(
        "--reference",
        action="append",
        metavar="FILE",
        help="collocated spectra of the instrument to be matched; "
        "repeat for each of FILES, in order",
    )
    _scheduler(parser)


def _merge(commands: Any) -> None:
    parser = _command(
        commands,
        "merge",
        "add up coefficient files of different scenes",
        "--output week.nc day*.nc",
    )
    parser.add_argument("files", nargs="+", metavar="FILES", help=_FILES)
    parser.add_argument(
        "-o", "--output", required=True, metavar="FILE", help="the coefficient file to write"
    )


def _apply(commands: Any) -> None:
    example = "--composite airmass --area euro4 --writer simple_image --output out/ /data/fci/"
    parser = _command(
        commands, "apply", "write corrected channels through one of Satpy's writers", example
    )
    add = parser.add_argument
    add("files", nargs="+", metavar="FILES", help=_FILES)
    add("-o", "--output", "--output-dir", required=True, metavar="FOLDER", help="where to write")
    _reading(parser)
    _options(parser, "apply")
    add("--composite", metavar="NAME", help="a composite to write; repeat for more", **_MANY)
    add("--area", metavar="NAME", help="resample to this area; repeat for more", **_MANY)
    add("--area-file", metavar="FILE", help="a YAML file with areas of your own", **_MANY)
    add("--resampler", metavar="NAME", help="one of Satpy's (default: the nearest pixel)")
    add("--writer", help="cf, simple_image, geotiff, ... (default: cf; for a cube, its own format)")
    again = parser.add_mutually_exclusive_group().add_argument
    again(
        "--skip-existing",
        action="store_true",
        help="do only the scenes whose output is not there yet, or of which more files have come",
    )
    again(
        "--overwrite",
        action="store_true",
        help="replace earlier output; input files are never replaced",
    )


def _report(commands: Any) -> None:
    example = "gains.nc --output report.html --scene /data/fci/*_0073_*.nc"
    parser = _command(
        commands, "report", "describe coefficient files on one self-contained HTML page", example
    )
    add = parser.add_argument
    add(
        "files",
        nargs="+",
        metavar="COEFFICIENTS",
        help="coefficient files or folders; several show the drift",
    )
    add("-o", "--output", default="report.html", metavar="FILE", help="default: %(default)s")
    add(
        "--scene",
        action="extend",
        nargs="+",
        metavar="FILES",
        help="one scene on which to try the coefficients",
    )
    _reading(parser)
    _options(parser, "report")


def _status(commands: Any) -> None:
    summary = "say what a chain did to its latest scenes, and exit with 3 on an alarm"
    parser = _command(commands, "status", summary, "/var/lib/relgain --output status.html")
    add = parser.add_argument
    add("folder", metavar="FOLDER", help="the chain's state")
    add("--json", action="store_true", help="print a list of objects instead of the table")
    add("-o", "--output", metavar="FILE", help="also write an HTML page with the past scenes")
