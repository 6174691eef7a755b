"""The commands that look into the store."""

import json
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path
from typing import Any

import polars as pl

from surveyfill.audit import explanation, verification
from surveyfill.audit.differences import Change, Difference, comparable, difference
from surveyfill.audit.export import export as exported
from surveyfill.audit.run import Run
from surveyfill.cli.terminal import MOST_ROWS, Terminal, stage_line
from surveyfill.errors import ResourceError, SpecError, counted, listed
from surveyfill.flows.job import repeated
from surveyfill.flows.runner import runner
from surveyfill.report.display import gate_cells, label_of, number, percent
from surveyfill.store.collection import collect
from surveyfill.store.history import History
from surveyfill.store.records import Manifest
from surveyfill.store.store import Store

_MISMATCH = 1


def _find(options: Namespace) -> tuple[Store, Manifest]:
    store = Store.open(options.store)
    return store, History(store).find(options.run)


def runs(options: Namespace, terminal: Terminal) -> int:
    history, found = History(Store.open(options.store)), []
    for run_id in history.ids():
        try:
            run = history.read(run_id)
            found.append(
                run.model_dump(include={"run_id", "name", "started", "status"})
                | {"warnings": len(run.warnings)}
            )
        except ResourceError:
            found.append(
                {"run_id": run_id, "name": None, "started": None, "status": "damaged", "warnings": None}
            )
    if terminal.as_json:
        terminal.json(found)
    elif found:
        rows = [["" if value is None else str(value) for value in run.values()] for run in found]
        terminal.table(["run", "name", "started", "status", ">warnings"], rows)
    else:
        terminal.say("The store has no runs.")
    return 0


def show(options: Namespace, terminal: Terminal) -> int:
    store, manifest = _find(options)
    run, has_estimates = Run(store, manifest), "estimates" in manifest.artifacts
    if terminal.as_json:
        terminal.json(run.manifest | {"estimates": run.estimates.to_dicts() if has_estimates else None})
        return 0
    terminal.say(
        f"{manifest.name}: run {run.run_id}, started {manifest.started}, {run.status.replace('_', ' ')}"
    )
    path = manifest.spec["data"].get("path", "a data frame")
    terminal.say(f"Data: {path} (SHA-256 {manifest.artifacts['data'].sha256[:12]}…)")
    terminal.say("\n".join(map(stage_line, manifest.stages)))
    for rate in manifest.response[:1]:
        terminal.say(
            f"Response: {rate.responded:,} of {rate.eligible:,} units, {percent(rate.weighted_rate)} weighted"
        )
    terminal.table(["gate", ">limit", ">value", "of", "result"], map(gate_cells, manifest.gates))
    if has_estimates:
        terminal.estimates(run.estimates)
    for warning in run.warnings:
        terminal.say(f"warning: {warning}")
    for fault in manifest.faults:
        terminal.say(f"fault: {fault}")
    for file in manifest.stages[-1].outputs if manifest.stage("publish") else ():
        terminal.say(f"{file.name}: {store.path(file)}")
    return 0


def verify(options: Namespace, terminal: Terminal) -> int:
    store, run = _find(options)
    mismatches, files = verification.verify(store, run), len(list(run.stored())) + 1
    if terminal.as_json:
        terminal.json({"run_id": run.run_id, "files": files, "mismatches": list(map(asdict, mismatches))})
    else:
        for each in mismatches:
            terminal.say(f"{each.name} {each.problem}: {store.root / each.path}")
        terminal.say(f"Run {run.run_id}: {files - len(mismatches)} of {files} files match their hashes.")
    return _MISMATCH if mismatches else 0


def rerun(options: Namespace, terminal: Terminal) -> int:
    store, run = _find(options)
    if "estimates" not in run.artifacts:
        raise SpecError.at(
            run.run_id,
            f"the run has no estimates to compare: its status is {run.status}",
            "Run its spec again.",
        )
    with repeated(store, run) as job, runner(options.direct, options.dask, terminal) as run_job:
        again = run_job(job)
        found = difference(store, run, again)
    names = comparable(run)
    differing = [*found.artifacts, *(name for name in names if name not in again.artifacts)]
    if terminal.as_json:
        result = {"run_id": run.run_id, "identical": not differing, "artifacts": differing}
        details = _as_json(found)
        terminal.json({key: details[key] for key in ("versions", "code", "estimates")} | result)
    else:
        _print_software(found, terminal)
        if differing:
            _print_movement(found, terminal)
        verdict = (
            f"{listed(differing, most=30)} differ"
            if differing
            else f"all {len(names)} artifacts are identical"
        )
        terminal.say(f"Run {run.run_id} was computed again: {verdict}.")
    return _MISMATCH if differing else 0


def diff(options: Namespace, terminal: Terminal) -> int:
    store, before = _find(options)
    found = difference(store, before, History(store).find(options.other))
    if terminal.as_json:
        terminal.json(_as_json(found))
        return 0
    terminal.say(f"From run {found.before} to run {found.after}")
    terminal.say(
        f"Inputs: {listed([f'{change.key} changed' for change in found.inputs], most=20) or 'the same'}"
    )
    terminal.say("\n  ".join(["Spec:" if found.spec else "Spec: the same", *map(_change, found.spec)]))
    _print_software(found, terminal)
    _print_movement(found, terminal)
    return 0


def explain(options: Namespace, terminal: Terminal) -> int:
    story = explanation.explain(*_find(options), options.id, options.variable)
    if terminal.as_json:
        terminal.json(asdict(story))
        return 0
    for paragraph in (f"Run {story.run_id}. {story.response}", *story.variables.values()):
        terminal.paragraph(paragraph)
        terminal.say("")
    terminal.paragraph(story.weight)
    return 0


def export(options: Namespace, terminal: Terminal) -> int:
    written = exported(*_find(options), Path(options.target).expanduser(), options.estimates, options.force)
    if terminal.as_json:
        terminal.json({"files": list(map(str, written))})
    else:
        terminal.say("\n  ".join(["Wrote", *map(str, written)]))
    return 0


def gc(options: Namespace, terminal: Terminal) -> int:
    result = collect(History(Store.open(options.store)), options.keep, options.dry_run)
    if terminal.as_json:
        terminal.json(asdict(result) | {"dry_run": options.dry_run})
        return 0
    forget, free = ("Would forget", "Would free") if options.dry_run else ("Forgot", "Freed")
    if result.forgotten:
        terminal.say(f"{forget} {counted(len(result.forgotten), 'run')}: {listed(result.forgotten)}.")
    files = f"{counted(result.files, 'file')} ({result.bytes / 1e6:,.1f} MB)"
    terminal.say(f"{free} {files}, keeping {counted(result.kept, 'run')}.")
    return 0


def _as_json(found: Difference) -> dict[str, Any]:
    changes = {key: list(map(asdict, getattr(found, key))) for key in ("inputs", "spec", "versions")}
    return (
        vars(found) | changes | {"estimates": None if found.estimates is None else found.estimates.to_dicts()}
    )


def _change(change: Change) -> str:
    before, after = (
        "not set" if v is None else v if isinstance(v, str) else json.dumps(v)
        for v in (change.before, change.after)
    )
    return f"{change.key}: {before} → {after}"


def _print_software(found: Difference, terminal: Terminal) -> None:
    terminal.say(f"Versions: {'; '.join(map(_change, found.versions)) or 'the same'}")
    terminal.say(f"Code: {listed(found.code, most=8) + ' changed' if found.code else 'the same'}")


def _print_movement(found: Difference, terminal: Terminal) -> None:
    if found.estimates is None:
        terminal.say("Estimates: one of the runs has none")
        return
    moved = found.estimates.filter(pl.col("state") != "same")
    moved = moved.sort(pl.col("change_in_se").abs(), descending=True, nulls_last=True, maintain_order=True)
    terminal.say(f"Estimates: {moved.height:,} of {found.estimates.height:,} differ")

    def small(value: float | None) -> str:
        return "–" if value is None else f"{value:+,.0f}" if abs(value) >= 1000 else f"{value:+.3g}"

    rows = [
        [
            row["name"],
            label_of(row),
            *(number(row[key]) for key in ("before", "after")),
            *(small(row[key]) for key in ("change", "change_in_se")),
            *(number(row[key]) for key in ("se_before", "se_after")),
            "" if row["state"] == "moved" else row["state"],
        ]
        for row in moved.head(MOST_ROWS).iter_rows(named=True)
    ]
    headers = ["", "", ">before", ">after", ">change", ">in se", ">se before", ">se after", ""]
    terminal.table(headers, rows, moved.height - len(rows))
