#!/usr/bin/env python3
"""Runs other projects' test suites directly and through Rowgate, and lists the differences.

To add a suite, give it a package here with a function like `django_orm.suite.run`, and name that in SUITES.
The exit status is 1 for a difference with no accepted cause, and 2 if a suite could not be run.
"""

import argparse
import signal
import sys
from collections.abc import Callable
from pathlib import Path

sys.dont_write_bytecode = True

from django_orm import suite as django_orm
from harness.commands import SuiteError

# Each takes the binary, a folder of its own and the parts to run. It says whether every difference is accepted.
SUITES: dict[str, Callable[[Path, Path, list[str]], bool]] = {"django_orm": django_orm.run}
TARGET = Path(__file__).resolve().parents[2] / "target"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rowgate", type=Path, default=TARGET / "release/rowgate", metavar="PATH", help="the binary")
    parser.add_argument("suite", nargs="?", choices=SUITES, help="default: all")
    parser.add_argument("parts", nargs="*", help="for django_orm: apps, or dotted names of tests in them")
    options = parser.parse_args()
    if not options.rowgate.is_file():
        parser.error(f"there is no binary at {options.rowgate}")
    # Unwinding is what stops the servers.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda received, _: sys.exit(128 + received))
    status = 0
    for name in [options.suite] if options.suite else SUITES:
        folder = TARGET / "suites" / name
        folder.mkdir(parents=True, exist_ok=True)
        try:
            if not SUITES[name](options.rowgate.resolve(), folder, options.parts):
                status = max(status, 1)
        except SuiteError as error:
            print(f"{name}: {error}", file=sys.stderr)
            status = 2
    return status


if __name__ == "__main__":
    sys.exit(main())
