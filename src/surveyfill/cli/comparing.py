"""The commands that compare two runs."""

import json
from argparse import Namespace

import polars as pl

from surveyfill.audit.differences import KeyChange, RunDifference
from surveyfill.audit.stored_run import StoredRun
from surveyfill.cli.terminal import Terminal, rows_shown
from surveyfill.errors import SpecError, counted, listed
from surveyfill.flows.job import attempted, prepare_again
from surveyfill.flows.runner import runner
from surveyfill.report.display import label_of, number
from surveyfill.store.fingerprints import version_of
from surveyfill.variables.labelling import in_words


def rerun(options: Namespace, terminal: Terminal) -> int:
    stored = StoredRun.find(options.run, options.store)
    run = stored.manifest
    if not stored.has("estimates"):
        cause = f"the run has no estimates to compare: its status is {run.status}"
        raise SpecError.at(run.run_id, cause, "Run its spec again.")
    with attempted(options.store, terminal.note, is_saved=False) as attempt:
        job = prepare_again(run, attempt)
        with runner(options.direct, options.dask, terminal.progress) as run_job:
            again = run_job(job, attempt)
        found = RunDifference(stored, again)
    differing, harmless, maker = found.mismatches, found.harmless, run.versions["surveyfill"]
    # The last stage is left out: a run that failed a quality gate has fewer outputs, and they are not new.
    made = [out.name for stage in again.manifest.stages[:-1] for out in stage.outputs]
    if added := [name for name in made if not stored.has(name)]:
        harmless["added tables"] = added
    result = {"versions": found.versions, "code": found.code, "estimates": found.estimates}
    verdict = {"run_id": run.run_id, "identical": not differing, "artifacts": list(differing)}
    terminal.json(result | verdict | {"made_by": maker, "mismatches": differing, "harmless": harmless})
    _print_software(found, terminal)
    for title, tables in (("No mismatch:", harmless), ("Mismatch:", differing)):
        if tables:
            terminal.say_list(title, (f"{name}: {', '.join(how)}" for name, how in tables.items()))
    if not differing:
        alike = "hold the same values" if harmless else "are identical"
        terminal.say(f"Run {run.run_id} was computed again: all {len(found.tables)} artifacts {alike}.")
        return 0
    _print_movement(found, terminal)
    verb = "differ" if len(differing) > 1 else "differs"
    terminal.say(f"Run {run.run_id} was computed again: {listed(list(differing), most=30)} {verb}.")
    advice = "" if maker == version_of("surveyfill") else " Rerun it with that version to check it."
    terminal.say(f"It was made by surveyfill {maker}.{advice}")
    return 1


def diff(options: Namespace, terminal: Terminal) -> None:
    before, after = (StoredRun.find(reference, options.store) for reference in (options.run, options.other))
    old, new, found = before.manifest, after.manifest, RunDifference(before, after)
    terminal.say(f"From run {old.run_id} to run {new.run_id}")
    terminal.say(f"Data: {_data(before)} → {_data(after)}")
    inputs = [
        f"{change.key} {'changed' if change.before and change.after else 'was read by only one of them'}"
        for change in found.inputs
    ]
    terminal.say(f"Inputs: {listed(inputs, most=20) or ('the same' if old.inputs else 'none was read')}")
    if old.spec and new.spec:
        terminal.say_first("Spec:" if found.spec else "Spec: the same", list(map(_change, found.spec)))
    else:
        terminal.say("Spec: one of the runs could not read its own")
    _print_software(found, terminal, has_code=bool(old.stages and new.stages))
    _print_movement(found, terminal)
    sides = {"before": before, "after": after}
    result = {side: run.manifest.run_id for side, run in sides.items()}
    result |= {key: getattr(found, key) for key in ("inputs", "spec", "versions", "code")}
    data = {side: {"name": run.data_name, "rows": run.rows} for side, run in sides.items()}
    differing = list(filter(after.has, found.mismatches))
    terminal.json(result | {"artifacts": differing, "estimates": found.estimates, "data": data})


def _data(run: StoredRun) -> str:
    rows = "not read" if run.rows is None else counted(run.rows, "row")
    return f"{run.data_name} ({rows})" if run.data_name else "none"


def _change(change: KeyChange) -> str:
    def shown(value: object) -> str:
        return "not set" if value is None else value if isinstance(value, str) else json.dumps(value)

    return f"{change.key}: {shown(change.before)} → {shown(change.after)}"


def _print_software(found: RunDifference, terminal: Terminal, has_code: bool = True) -> None:
    terminal.say(f"Versions: {'; '.join(map(_change, found.versions)) or 'the same'}")
    if has_code:
        terminal.say(f"Code: {listed(found.code, most=8) + ' changed' if found.code else 'the same'}")


def _print_movement(found: RunDifference, terminal: Terminal) -> None:
    if found.labelled is None:
        terminal.say("Estimates: one of the runs has none")
        return
    moved = in_words(found.labelled.filter(pl.col("state") != "same").drop("variable_label", strict=False))
    moved = moved.sort(pl.col("change_in_se").abs(), descending=True, nulls_last=True, maintain_order=True)
    terminal.say(f"Estimates: {moved.height:,} of {found.labelled.height:,} differ")
    columns = ("before", "after", "change", "change_in_se", "se_before", "se_after")
    rows = []
    for row in moved.head(rows_shown(moved.height)).iter_rows(named=True):
        figures = [_signed(row[key]) if "change" in key else number(row[key]) for key in columns]
        rows.append([row["name"], label_of(row), *figures, "" if row["state"] == "moved" else row["state"]])
    headers = ["", "", ">before", ">after", ">change", ">in se", ">se before", ">se after", ""]
    terminal.table(headers, rows, moved.height - len(rows))


def _signed(value: float | None) -> str:
    return "–" if value is None else f"{value:+,.0f}" if abs(value) >= 1000 else f"{value:+.3g}"
