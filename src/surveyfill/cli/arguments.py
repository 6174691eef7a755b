"""The commands and their arguments."""

import argparse
from collections.abc import Callable
from contextlib import suppress
from datetime import date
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


def _share(text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) <= 0.5:
            return float(text)
    raise argparse.ArgumentTypeError("give a share above 0 and at most 0.5, such as 0.2")


def _day(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError("give a date such as 2026-01-31") from None


# A flag that has two meanings has a second entry, with `=` in its key.
_ARGUMENTS: dict[str, dict[str, Any]] = {
    "specs": {"nargs": "+", "metavar": "SPEC", "help": "a YAML file"},
    "spec": {"metavar": "SPEC", "help": "a YAML file"},
    "file": {"metavar": "DATA", "help": "a text, Excel, SPSS, Stata, SAS or Parquet file"},
    "target": {"metavar": "FILE", "help": "the file to write, ending in .csv, .xlsx, .dta, .sav or .xpt"},
    "--estimates": {"action": "store_true", "help": "write the estimates, and not the microdata"},
    "--force": {"action": "store_true", "help": "replace files that are there"},
    "run": {"metavar": "RUN", "help": _RUN},
    "other": {"metavar": "RUN", "help": "the run to compare it with"},
    "id": {"metavar": "ID", "help": "the unit's id, or its row if the spec has no id"},
    "variable": {
        "nargs": "?",
        "metavar": "VARIABLE",
        "help": "default: all that are declared, edited or imputed",
    },
    "--data": {"metavar": "FILE", "help": "a file to read in place of the spec's data.path"},
    "--date": {"type": _day, "metavar": "DAY", "help": "the day for `{date}` in a path (default: today)"},
    "--set": {
        "action": "append",
        "default": [],
        "metavar": "KEY=VALUE",
        "help": "change a key of the spec: `impute.0.donors=3`. The value is YAML, and lists count from 0",
    },
    "--out": {"metavar": "DIR", "help": "the output folder (default: out/NAME; for several specs, DIR/NAME)"},
    "--out=FILE": {"metavar": "FILE", "help": "the file to write the spec to, as UTF-8 (default: print it)"},
    "--direct": {"action": "store_true", "help": "run without Prefect; the results are the same"},
    "--dask": {"metavar": "ADDRESS", "help": "a Dask scheduler whose workers share the store"},
    "--cron": {
        "metavar": "EXPR",
        "help": "the schedule, in local time: `0 6 * * 1` is Mondays at six. Else, start runs in the UI",
    },
    "--host": {
        "metavar": "HOST",
        "help": "to listen on (default: 127.0.0.1); any but loopback needs PREFECT_SERVER_API_AUTH_STRING",
    },
    "--port": {
        "type": _whole(0, 65535),
        "metavar": "N",
        "help": "to listen on (default: 4200); 0 takes a free one",
    },
    "--keep": {
        "type": _whole(1, 1e9),
        "metavar": "N",
        "help": "forget all runs but each name's newest N and its last good one (default: keep all)",
    },
    "--hide": {
        "type": _share,
        "default": 0.2,
        "metavar": "SHARE",
        "help": "the share of reported values to hide (default: 0.2; at most 0.5)",
    },
    "--repeats": {
        "type": _whole(2, 1000),
        "default": 5,
        "metavar": "N",
        "help": "times to hide (default: 5)",
    },
    "--dry-run": {"action": "store_true", "help": "say what would go, and remove nothing"},
    "--json": {"action": "store_true", "help": "print each result, or its faults, as a line of JSON"},
    "--store": {"metavar": "DIR", "help": "the store (default: $SURVEYFILL_STORE, else .surveyfill)"},
}
# Each command's module in this package, its purpose and its arguments.
COMMANDS = {
    "init": (
        "starting",
        "write a first spec for a data file, with each guess marked",
        "file --set --out=FILE --force",
    ),
    "check": (
        "starting",
        "list the faults in a spec and its files, or else print the plan",
        "spec --data --date --set --json",
    ),
    "evaluate": (
        "evaluating",
        "hide reported values, impute them, and compare methods",
        "spec --data --date --set --hide --repeats --direct --json",
    ),
    "schema": ("starting", "print the spec's JSON Schema, for an editor", ""),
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
    "export": (
        "auditing",
        "write a run's microdata or estimates for Excel, Stata, SPSS, SAS or R",
        "run target --estimates --force --json",
    ),
    "gc": ("auditing", "free what no kept run needs", "--keep --dry-run --json"),
}


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="surveyfill",
        description="From a raw survey file to estimates whose standard errors count the imputation.",
        epilog=f"Start with `surveyfill demo`, or `surveyfill init DATA`. {_EXIT}",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="store_true", help="print the version")
    commands = top.add_subparsers(dest="command", metavar="COMMAND")
    for name, (module, purpose, arguments) in COMMANDS.items():
        description = f"{purpose[0].upper()}{purpose[1:]}."
        command = commands.add_parser(
            name, help=purpose, description=description, epilog=_EXIT, allow_abbrev=False
        )
        for argument in arguments.split() + ([] if module == "starting" else ["--store"]):
            command.add_argument(argument.partition("=")[0], **_ARGUMENTS[argument])
    return top
