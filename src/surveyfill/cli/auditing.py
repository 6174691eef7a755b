"""The commands that look into the store."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from surveyfill.audit import explanation, verification
from surveyfill.audit.export import export as exported
from surveyfill.audit.stored_run import StoredRun
from surveyfill.cli.terminal import Terminal, fault_lines, stage_line
from surveyfill.errors import ResourceError, counted, listed
from surveyfill.flows.retry import with_retries
from surveyfill.report.display import gate_cells, percent
from surveyfill.store.collection import collect
from surveyfill.store.history import History
from surveyfill.store.store import Store

_DIED = "its process ended without a word, as after a kill, a lack of memory or a power cut"


def runs(options: Namespace, terminal: Terminal) -> None:
    history = History(Store.open(options.store))
    found = [_summary(history, run_id) for run_id in history.ids()]
    terminal.json(found)
    headers = ["run", "name", "started", "status", "data", ">rows", ">warnings", ""]
    terminal.table(headers, map(_summary_cells, found))
    newest = {run["name"] or run["run_id"]: run for run in reversed(found)}
    for run in (run for run in newest.values() if run["cause"]):
        terminal.say(f"{run['run_id']}: {run['cause']}")
    if not found:
        terminal.say("The store has no runs.")


def _summary(history: History, run_id: str) -> dict[str, Any]:
    try:
        run = history.read(run_id)
    except ResourceError as error:
        unknown = dict.fromkeys(["name", "started", "warnings", "data", "rows", "unchanged_since"])
        return {"run_id": run_id, "status": "damaged", **unknown, "cause": error.faults[0].cause}
    stored, has_died = StoredRun(history.store, run), run.status == "interrupted"
    facts = run.model_dump(include={"run_id", "name", "started", "status", "unchanged_since"})
    facts |= {"warnings": len(run.warnings), "data": stored.data_name, "rows": stored.rows}
    return facts | {"cause": run.faults[0].cause if run.faults else _DIED if has_died else None}


def _summary_cells(run: dict[str, Any]) -> list[str]:
    words = [run[key] or "" for key in ("run_id", "name", "started", "status", "data")]
    counts = ["" if run[key] is None else f"{run[key]:,}" for key in ("rows", "warnings")]
    return [*words, *counts, "unchanged" if run["unchanged_since"] else ""]


def show(options: Namespace, terminal: Terminal) -> None:
    stored = StoredRun.find(options.run, options.store)
    run, has_estimates = stored.manifest, stored.has("estimates")
    terminal.say(f"{run.name}: run {run.run_id}, started {run.started}, {run.status.replace('_', ' ')}")
    rows = [] if stored.rows is None else [counted(stored.rows, "row")]
    is_one = len(stored.data_paths) == 1
    for key, path in stored.data_paths.items():
        facts = rows * is_one + [f"SHA-256 {data.sha256[:12]}…" for data in run.inputs if data.name == key]
        terminal.say(f"{'Data' if is_one else key}: {path} ({', '.join(facts) or 'not read'})")
    if rows and not is_one:
        terminal.say(f"Data: {rows[0]} in all")
    for line in filter(None, [stored.unchanged_notice, *map(stage_line, run.stages)]):
        terminal.say(line)
    for rate in run.response[:1]:
        units = f"{rate.responded:,} of {rate.eligible:,} units"
        terminal.say(f"Response: {units}, {percent(rate.weighted_rate)} weighted")
    terminal.table(["gate", ">limit", ">value", "of", "result"], map(gate_cells, run.gates))
    if has_estimates:
        terminal.estimates(stored)
    terminal.say_warnings(run.warnings)
    for line in fault_lines("fault", run.faults):
        terminal.say(line)
    if run.status == "interrupted":
        terminal.say(f"fault: {_DIED}")
    for file in run.stages[-1].outputs if run.stage("publish") else ():
        terminal.say(f"{file.name}: {stored.store.path(file)}")
    terminal.json(run.model_dump(mode="json") | {"estimates": stored.estimates if has_estimates else None})


def verify(options: Namespace, terminal: Terminal) -> int:
    stored = StoredRun.find(options.run, options.store)
    run, mismatches = stored.manifest, verification.verify(stored)
    files = len(run.stored()) + 1  # with the manifest
    terminal.json({"run_id": run.run_id, "files": files, "mismatches": mismatches})
    for each in mismatches:
        terminal.say(f"{each.name} {each.problem}: {stored.store.root / each.path}")
    terminal.say(f"Run {run.run_id}: {files - len(mismatches)} of {files} files match their hashes.")
    return 1 if mismatches else 0


def explain(options: Namespace, terminal: Terminal) -> None:
    story = explanation.explain(StoredRun.find(options.run, options.store), options.id, options.variable)
    terminal.json(story)
    for paragraph in (f"Run {story.run_id}. {story.response}", *story.variables.values()):
        terminal.paragraph(paragraph)
        terminal.say("")
    terminal.paragraph(story.weight)


def export(options: Namespace, terminal: Terminal) -> None:
    def write() -> list[Path]:
        run = StoredRun.find(options.run, options.store)
        return exported(run, Path(options.target).expanduser(), options.estimates, options.force)

    written = list(map(str, with_retries(write, terminal.note)))
    terminal.json({"files": written})
    terminal.say_list("Wrote", written)


def gc(options: Namespace, terminal: Terminal) -> None:
    result = collect(History(Store.open(options.store)), options.keep, options.dry_run)
    terminal.json(vars(result) | {"dry_run": options.dry_run})
    forget, free = ("Would forget", "Would free") if options.dry_run else ("Forgot", "Freed")
    if result.forgotten:
        terminal.say(f"{forget} {counted(len(result.forgotten), 'run')}: {listed(result.forgotten)}.")
    files = f"{counted(result.files, 'file')} ({result.bytes / 1e6:,.1f} MB)"
    terminal.say(f"{free} {files}, keeping {counted(result.kept, 'run')}.")
