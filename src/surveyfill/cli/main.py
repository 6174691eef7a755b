"""The command line. Nothing heavy is imported before the arguments are understood."""

import argparse
import gc
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from surveyfill.cli import process
from surveyfill.cli.arguments import parser
from surveyfill.flows.stopping import stoppable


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
    process.tune()
    # A caller that gives the arguments may use pandas itself, and Dask compares its version everywhere.
    if arguments is None and not getattr(options, "dask", None):
        process.without_extras()
    try:
        with stoppable():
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
    module = import_module(f"surveyfill.cli.{options.module}")
    gc.freeze()
    try:
        # A command that cannot end with another status than 0 returns nothing.
        return getattr(module, options.command)(options, terminal) or 0
    except SurveyfillError as error:
        return terminal.failed(error)
    finally:
        terminal.erase()
