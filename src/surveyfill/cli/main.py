"""The command line. Nothing heavy is imported before the arguments are understood."""

import argparse
import atexit
import gc
import os
import sys
from collections.abc import Sequence

_EXIT = "exit status: 0 done; 2 a fault in the call, spec or data; 1 a bug"


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="surveyfill",
        description="From a raw survey file to estimates whose standard errors count the imputation.",
        epilog=f"Start with `surveyfill demo`. {_EXIT.capitalize()}.",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="store_true", help="print the version")
    commands = top.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=purpose, description=f"{purpose.capitalize()}.", epilog=_EXIT, allow_abbrev=False
        )

    run = command("run", "check, edit, impute, weight and estimate, as a spec says")
    run.add_argument("specs", nargs="+", metavar="SPEC", help="a YAML file")
    run.add_argument("--data", metavar="FILE", help="a CSV or Parquet file, in place of the spec's data.path")
    run.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change a key of the spec, as in impute.0.donors=3",
    )
    demo = command("demo", "run a bundled real survey, and leave its spec to edit in ./surveyfill-demo")
    for each in (run, demo):
        each.add_argument(
            "--out", metavar="DIR", help="the output folder (default: out/NAME; for several specs, DIR/NAME)"
        )
        each.add_argument(
            "--direct", action="store_true", help="run without Prefect; the results are the same"
        )
        each.add_argument(
            "--store", metavar="DIR", help="the store (default: $SURVEYFILL_STORE, else .surveyfill)"
        )
        each.add_argument("--json", action="store_true", help="print each result as a line of JSON")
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
        from surveyfill.cli.commands import execute

        return execute(options)
    except KeyboardInterrupt:
        print("\nInterrupted. The next run starts from the stages that had finished.", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
