"""What the commands print: results on standard output, and progress and faults on standard error."""

import json
import re
import sys
from dataclasses import asdict
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table

from surveyfill.errors import SurveyfillError
from surveyfill.flows.pipeline import Run
from surveyfill.report.display import lines
from surveyfill.store.records import StageRecord

_MOST_ROWS = 60
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def _plain(text: str) -> str:
    """Users' text must not be able to send the terminal commands."""
    return _CONTROL.sub(" ", text)


class Terminal:
    def __init__(self, as_json: bool) -> None:
        self.as_json = as_json
        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):
                stream.reconfigure(errors="replace")

    def note(self, message: str) -> None:
        print(_plain(message), file=sys.stderr, flush=True)

    def finished(self, record: StageRecord) -> None:
        self.note(f"  {record.name:<10}{'cached' if record.cached else f'{record.seconds:.1f} s':>7}")

    def failed(self, error: SurveyfillError) -> None:
        if self.as_json:
            print(
                json.dumps(
                    {"error": type(error).__name__, "faults": [asdict(fault) for fault in error.faults]}
                )
            )
        for fault in error.faults:
            self.note(f"error: {fault}")

    def show(self, run: Run) -> None:
        if self.as_json:
            stages = [{key: stage[key] for key in ("name", "cached")} for stage in run.manifest["stages"]]
            result = {"run_id": run.run_id, "out": str(run.out), "stages": stages, "warnings": run.warnings}
            print(json.dumps(result | {"estimates": run.estimates.to_dicts()}), flush=True)
            return
        out = run.out.relative_to(Path.cwd()) if run.out.is_relative_to(Path.cwd()) else run.out
        if run.estimates.height:
            _print_estimates(run)
        if run.estimates.height > _MOST_ROWS:
            print(f"… and {run.estimates.height - _MOST_ROWS:,} more rows in estimates.csv\n")
        for warning in run.warnings:
            print(f"warning: {_plain(warning)}")
        print(f"Wrote {', '.join([*run.manifest['files'], 'manifest.json'])} to {out}", flush=True)


def _print_estimates(run: Run) -> None:
    shown = list(lines(run.estimates.head(_MOST_ROWS)))
    has_flags = any(line.flag for line in shown)
    table = Table("", box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for header in ("estimate", "se", "95% interval", "naive se", "n", *(["flag"] if has_flags else [])):
        table.add_column(header, justify="left" if header == "flag" else "right")
    previous = None
    for line in shown:
        label = _plain(line.label)
        if label and line.name != previous:
            table.add_row(_plain(line.name))
        previous = line.name
        cells = [
            line.estimate,
            line.se,
            line.interval,
            line.se_naive,
            line.n,
            *([line.flag] if has_flags else []),
        ]
        table.add_row(f"  {label}" if label else _plain(line.name), *cells)
    # Wider than any terminal, because a number that is cut short to fit would be a wrong number.
    Console(width=1000, markup=False, emoji=False, highlight=False).print(table)
