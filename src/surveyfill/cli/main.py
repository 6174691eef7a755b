"""The command line. Nothing heavy is imported before the arguments are understood."""

import argparse
import atexit
import gc
import os
import sys
from collections.abc import Callable, Sequence
from datetime import date
from importlib import import_module
from typing import Any

_EXIT = "Exit status: 0 done; 2 a fault in the call, spec or data; 3 a gate failed; 1 a mismatch, or a bug."
_RUN = "a run's id, a unique prefix of one, or `latest`"


def _whole(least: int, most: float) -> Callable[[str], int]:
    def number(text: str) -> int:
        if not text.isdecimal() or not least <= int(text) <= most:
            raise argparse.ArgumentTypeError(
                f"give a whole number from {least}" + (f" to {most}" if most < 1e9 else "")
            )
        return int(text)

    return number


def _day(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError("give a date such as 2026-01-31") from None


_ARGUMENTS: dict[str, dict[str, Any]] = {
    "specs": {"nargs": "+", "metavar": "SPEC", "help": "a YAML file"},
    "run": {"metavar": "RUN", "help": _RUN},
    "other": {"metavar": "RUN", "help": "the run to compare it with"},
    "id": {"metavar": "ID", "help": "the unit's id, or its row if the spec has no id"},
    "variable": {
        "nargs": "?",
        "metavar": "VARIABLE",
        "help": "default: all that are declared, edited or imputed",
    },
    "--data": {"metavar": "FILE", "help": "a CSV or Parquet file, in place of the spec's data.path"},
    "--date": {"type": _day, "metavar": "DAY", "help": "the day for {date} in a path (default: today)"},
    "--set": {
        "action": "append",
        "default": [],
        "metavar": "KEY=VALUE",
        "help": "change a key of the spec: impute.0.donors=3",
    },
    "--out": {"metavar": "DIR", "help": "the output folder (default: out/NAME; for several specs, DIR/NAME)"},
    "--direct": {"action": "store_true", "help": "run without Prefect; the results are the same"},
    "--dask": {"metavar": "ADDRESS", "help": "a Dask scheduler whose workers share the store"},
    "--cron": {"metavar": "EXPR", "help": 'the schedule, in local time: "0 6 * * 1" is Mondays at six'},
    "--host": {"help": "default: 127.0.0.1; any but loopback needs PREFECT_SERVER_API_AUTH_STRING"},
    "--port": {"type": _whole(0, 65535), "metavar": "N", "help": "default: 4200; 0 takes a free one"},
    "--keep": {
        "type": _whole(1, 1e9),
        "metavar": "N",
        "help": "forget all runs but each name's newest N and its last good one",
    },
    "--dry-run": {"action": "store_true", "help": "say what would go, and remove nothing"},
    "--json": {"action": "store_true", "help": "print each result as a line of JSON"},
    "--store": {"metavar": "DIR", "help": "the store (default: $SURVEYFILL_STORE, else .surveyfill)"},
}
# Each command's module in this package, its purpose and its arguments.
_COMMANDS = {
    "run": (
        "running",
        "check, edit, impute, weight and estimate, as a spec says",
        "specs --data --date --set --out --direct --dask --json",
    ),
    "demo": (
        "running",
        "run a bundled real survey, and leave its spec in ./surveyfill-demo",
        "--out --direct --json",
    ),
    "serve": (
        "running",
        "run specs on a schedule, with Prefect's server and UI",
        "specs --cron --host --port --set --out --dask",
    ),
    "runs": ("auditing", "list the runs in the store", "--json"),
    "show": ("auditing", "show one run", "run --json"),
    "verify": ("auditing", "check every stored byte of a run against its hashes", "run --json"),
    "rerun": (
        "auditing",
        "compute a run again from its stored inputs, and compare",
        "run --direct --dask --json",
    ),
    "diff": (
        "auditing",
        "say what changed between two runs, and how far each estimate moved",
        "run other --json",
    ),
    "explain": ("auditing", "tell where one unit's values and weight came from", "run id variable --json"),
    "gc": ("auditing", "free what no kept run needs", "--keep --dry-run --json"),
}


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="surveyfill",
        description="From a raw survey file to estimates whose standard errors count the imputation.",
        epilog=f"Start with `surveyfill demo`. {_EXIT}",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="store_true", help="print the version")
    commands = top.add_subparsers(dest="command", metavar="COMMAND")
    for name, (_, purpose, arguments) in _COMMANDS.items():
        description = f"{purpose[0].upper()}{purpose[1:]}."
        command = commands.add_parser(
            name, help=purpose, description=description, epilog=_EXIT, allow_abbrev=False
        )
        for argument in (*arguments.split(), "--store"):
            command.add_argument(argument, **_ARGUMENTS[argument])
    return top


def main(arguments: Sequence[str] | None = None) -> int:
    top = parser()
    options = top.parse_args(arguments)
    if options.version:
        from importlib.metadata import version

        print(f"surveyfill {version('surveyfill')}")
        return 0
    if not options.command:
        top.print_help(sys.stderr)
        return 2
    # Imports make many objects and no garbage, and collecting after them costs a tenth of a short run.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    try:
        return _execute(options)
    except KeyboardInterrupt:
        print("\nInterrupted. The next run starts from the stages that had finished.", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141


def _execute(options: argparse.Namespace) -> int:
    from surveyfill.cli.terminal import Terminal
    from surveyfill.errors import SurveyfillError

    terminal = Terminal(getattr(options, "json", False))
    module = import_module(f"surveyfill.cli.{_COMMANDS[options.command][0]}")
    try:
        return int(getattr(module, options.command)(options, terminal))
    except SurveyfillError as error:
        return terminal.failed(error)
