"""Run the benchmarks: ``python -m benchmarks [NAME ...]``. Each prints Markdown tables."""

import argparse
import logging
import os
import platform
import tempfile
import time
from importlib import import_module
from pathlib import Path

NAMES = [
    "fci_speed",
    "scaling",
    "cube_speed",
    "never_worse",
    "transient_quality",
    "any_swath",
    "peers",
    "gain_quality",
    "check_quality",
    "fci_quality",
    "chain",
    "spectral_quality",
    "pushbroom_quality",
    "fingerprints",
]


def main() -> None:
    """Run the chosen benchmarks."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)} (default: all)"
    )
    parser.add_argument(
        "--work", type=Path, help="keep the simulated files here, and use them again"
    )
    args = parser.parse_args()
    if set(args.names) - set(NAMES):
        parser.error(f"choose from {', '.join(NAMES)}")
    logging.disable(logging.WARNING)
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    with tempfile.TemporaryDirectory() as temporary:
        for name in args.names or NAMES:
            print(f"\n## {name}\n", flush=True)
            start = time.monotonic()
            try:
                import_module(f"benchmarks.{name}").run(args.work or Path(temporary))
            except FileNotFoundError as error:
                print(f"Skipped the rest: {error}")
            print(f"({(time.monotonic() - start) / 60:.1f} minutes)", flush=True)


if __name__ == "__main__":
    main()
