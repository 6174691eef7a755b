"""What the commands print: results on standard output, and progress and faults on standard error.

A command gives its result in both forms, to `json` and to `say`, `paragraph` or `table`. The terminal prints
the form that was asked for, and drops the other.
"""

import json
import os
import shutil
import sys
import textwrap
import threading
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import polars as pl
from rich import box
from rich.console import Console
from rich.table import Table

from surveyfill.audit.stored_run import StoredRun
from surveyfill.cli.abridging import abridged
from surveyfill.errors import Fault, GateError, PassingError, SurveyfillError, counted, printable
from surveyfill.flows.progress import Advance, Milestones, Progress
from surveyfill.report.display import confidence_level, lines
from surveyfill.store.records import Manifest, StageRecord
from surveyfill.variables.labelling import in_words

MOST_ROWS = 60
# Of a list that is too long to be read, this many rows show what it is like.
_LONG, _FIRST_ROWS = 500, 20
_IN_JSON = "in what --json gives"
# A stage's line is first shown after this many seconds, and then redrawn every so many.
SECONDS_UNSHOWN, _SECONDS_TO_REDRAW = 1.0, 0.2


def stage_line(stage: StageRecord) -> str:
    cost = "cached" if stage.cached else f"{stage.seconds:.1f} s"
    return f"  {stage.name:<10}{cost:>7}  {stage.reason or ''}".rstrip()


def fault_lines(label: str, faults: Iterable[Fault]) -> Iterable[str]:
    return abridged([f"{label}: {fault}" for fault in faults], "fault", _IN_JSON)


def rows_shown(count: int) -> int:
    return MOST_ROWS if count <= _LONG else _FIRST_ROWS


def _as_json(value: Any) -> Any:
    return value.to_dicts() if isinstance(value, pl.DataFrame) else asdict(value)


class Terminal:
    def __init__(self, as_json: bool) -> None:
        self.as_json = as_json
        self.progress = Progress(self.note, self._finished, self._advanced)
        self._milestones = Milestones()
        # The line that shows a stage at work, and when it was drawn.
        self._standing, self._drawn = "", 0.0
        self.side_by_side = False
        # A signal reaches the main thread alone. Runs on other threads take it from here, after a stage.
        self.stop: BaseException | None = None
        self._turn = threading.RLock()
        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):
                stream.reconfigure(errors="replace")

    def say(self, message: str) -> None:
        if not self.as_json:
            self.erase()
            print(printable(message), flush=True)

    def say_list(self, title: str, items: Iterable[object]) -> None:
        self.say("\n  ".join([title, *map(str, items)]))

    def say_first(self, title: str, items: Sequence[object]) -> None:
        """For a list that --json gives whole."""
        shown = items if len(items) <= MOST_ROWS else items[:_FIRST_ROWS]
        more = len(items) - len(shown)
        self.say_list(title, [*shown, f"… and {more:,} more, which --json gives"] if more else shown)

    def say_warnings(self, warnings: Iterable[str], rest: str = _IN_JSON) -> None:
        for line in abridged([f"warning: {warning}" for warning in warnings], "warning", rest):
            self.say(line)

    def paragraph(self, text: str) -> None:
        if sys.stdout.isatty():
            width = min(shutil.get_terminal_size().columns, 100)
            text = textwrap.fill(text, width, break_long_words=False, break_on_hyphens=False)
        self.say(text)

    def json(self, value: Any) -> None:
        """The value may hold dataclasses and data frames, at any depth."""
        if self.as_json:
            with self._turn:
                self.erase()
                print(json.dumps(value, default=_as_json), flush=True)

    def note(self, message: str) -> None:
        with self._turn:
            self.erase()
            print(printable(message), file=sys.stderr, flush=True)

    def erase(self) -> None:
        """Take away the line of a stage at work. Spaces do that on any terminal, as control codes do not."""
        if self._standing:
            print(f"\r{' ' * len(self._standing)}\r", end="", file=sys.stderr, flush=True)
            self._standing = ""

    def _advanced(self, advance: Advance) -> None:
        """A terminal has one line, which is redrawn. A log has a few, and so have runs side by side."""
        line = f"  {advance.stage:<10}{advance.seconds:>5.0f} s  {advance.percent}"
        if self.side_by_side or not sys.stderr.isatty() or os.environ.get("TERM") == "dumb":
            if self._milestones.is_one(advance):
                self.note(f"{advance.run.name}:{line}" if self.side_by_side else line)
        elif advance.seconds >= (self._drawn + _SECONDS_TO_REDRAW if self._standing else SECONDS_UNSHOWN):
            self._standing, self._drawn = line.ljust(len(self._standing)), advance.seconds
            print(f"\r{self._standing}", end="", file=sys.stderr, flush=True)

    def _finished(self, run: Manifest, stage: StageRecord) -> None:
        self.note(f"{run.name}:{stage_line(stage)}" if self.side_by_side else stage_line(stage))
        if self.stop:
            raise self.stop

    def failed(self, error: SurveyfillError) -> int:
        """Print the faults, and return the exit status."""
        kind = "ResourceError" if isinstance(error, PassingError) else type(error).__name__
        self.json({"error": kind, "faults": error.faults})
        for line in fault_lines("gate failed" if isinstance(error, GateError) else "error", error.faults):
            self.note(line)
        return 3 if isinstance(error, GateError) else 2

    def published(self, stored: StoredRun) -> None:
        run, out = stored.manifest, Path(stored.manifest.out)
        stages = [stage.model_dump(include={"name", "cached", "reason"}) for stage in run.stages]
        result = {"run_id": run.run_id, "out": str(out), "stages": stages, "warnings": run.warnings}
        self.json(result | {"unchanged_since": run.unchanged_since, "estimates": stored.estimates})
        names = ", ".join(file.name for file in run.stages[-1].outputs)
        out = out.relative_to(Path.cwd()) if out.is_relative_to(Path.cwd()) else out
        with self._turn:
            self.estimates(stored, f"in {out / 'estimates.csv'}")
            self.say_warnings(run.warnings, f"in {out / 'manifest.json'}")
            self.say(f"Wrote {names} and manifest.json to {out}")

    def estimates(self, stored: StoredRun, rest: str = _IN_JSON) -> None:
        """The first rows, and what the others hold."""
        estimates, level = stored.estimates, confidence_level(stored.spec.confidence)
        shown = list(lines(in_words(estimates.head(rows_shown(estimates.height)))))
        rows, previous, has_p = [], None, any(line.p_value for line in shown)
        for line in shown:
            if line.label and line.name != previous:
                rows.append([line.name])
            previous = line.name
            first = f"  {line.label}" if line.label else line.name
            numbers = [line.estimate, line.se, line.interval, line.se_naive, line.n]
            rows.append([first, *numbers, *([line.p_value] if has_p else []), line.flag])
        headers = [
            "",
            ">estimate",
            ">se",
            f">{level} interval",
            ">naive se",
            ">n",
            *([">p"] if has_p else []),
        ]
        flag = "flag" if any(line.flag for line in shown) else ""
        self.table([*headers, flag], rows)
        if more := estimates.height - len(shown):
            whole = f"All {estimates.height:,} rows, of {counted(estimates['name'].n_unique(), 'estimate')}"
            self.say(f"… and {counted(more, 'more row')}. {whole}, are {rest}.")
            flags = Counter(
                flag for each in estimates["flag"].drop_nulls() for flag in each.split(";") if flag
            )
            counts = ", ".join(f"{flag} in {counted(count, 'row')}" for flag, count in flags.most_common())
            self.say(f"Flags: {counts}.\n" if counts else "No row has a flag.\n")

    def table(self, headers: Sequence[str], rows: Iterable[Sequence[str]], more: int = 0) -> None:
        """A header that starts with > has its column set to the right."""
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
        for header in headers:
            table.add_column(header.removeprefix(">"), justify="right" if header.startswith(">") else "left")
        for row in rows:
            table.add_row(*map(printable, row))
        if table.row_count and not self.as_json:
            # Wider than any terminal, because a number that is cut short to fit would be a wrong number.
            Console(width=1000, markup=False, emoji=False, highlight=False).print(table)
        if more > 0:
            self.say(f"… and {more:,} more rows, which --json gives\n")
