"""Run a sub-command, and turn what goes wrong into a message and an exit code."""

import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from importlib import import_module

from satpy_relgain.cli.parser import FlagFormatter, build_parser, in_flags
from satpy_relgain.errors import RelgainError, explained

_INTERRUPTED, _CLOSED_PIPE = 130, 141  # as the shell has them


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command.

    Return 0 on success, 1 on failure and 130 if interrupted; wrong usage exits with 2.
    """
    args = build_parser().parse_args(argv)
    handler = logging.StreamHandler()
    handler.setFormatter(FlagFormatter("%(levelname)s: %(message)s"))
    logging.basicConfig(level=logging.INFO if args.verbose else logging.WARNING, handlers=[handler])
    if not args.verbose:
        # Satpy logs tracebacks for what the command reports itself.
        logging.getLogger("satpy").setLevel(logging.CRITICAL)
    if argv is None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with warnings.catch_warnings():
            if not args.verbose:
                warnings.simplefilter("ignore")  # this package's own warnings are logged as well
            _import_satpy()
            import_module(f"satpy_relgain.cli.{args.command}").run(args)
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
        print(f"error: {in_flags(explained(error))}", file=sys.stderr)
        return 1
    return 0


def _import_satpy() -> None:
    """Import Satpy, which reads the user's satpy.yaml as it loads."""
    try:
        import_module("satpy")
    except ValueError as error:
        raise RelgainError(
            f"Satpy cannot read its configuration. Save satpy.yaml as valid YAML in UTF-8.\n{error}"
        ) from error
