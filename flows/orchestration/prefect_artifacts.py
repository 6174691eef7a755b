"""Tables for Prefect's UI: a run's summary, response rates, quality gates and estimates."""

import re
from pathlib import Path

from prefect.artifacts import create_markdown_artifact

from surveyfill.audit.stored_run import StoredRun
from surveyfill.errors import counted
from surveyfill.report.disclosure import IS_SUPPRESSED, withheld
from surveyfill.report.display import (
    SUPPRESSED_MARK,
    confidence_level,
    lines,
    number,
    percent,
    published_gate_cells,
)
from surveyfill.store.records import Manifest
from surveyfill.summaries.releasable import releasable
from surveyfill.variables.labelling import in_words

_MOST_ROWS, _MOST_ITEMS = 500, 50
# An _ within a word is not markup.
_MARKUP = re.compile(r"[\\`*\[\]<>|~&!@]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.")


def post_artifacts(stored: StoredRun) -> None:
    """For a run that got as far as its quality gates."""
    run, rows = stored.manifest, [["Variable", "Eligible", "Responded", "Weighted rate", "Imputed"]]
    units, items = run.response[:1], run.response[1:]
    is_abridged = len(items) > _MOST_ITEMS
    if is_abridged:
        items = sorted(items, key=lambda rate: 1 if rate.weighted_rate is None else rate.weighted_rate)
    for rate in (*units, *items[:_MOST_ITEMS]):
        shares = percent(rate.weighted_rate), percent(rate.imputed_share)
        rows.append([rate.variable or "(units)", f"{rate.eligible:,}", f"{rate.responded:,}", *shares])
    lowest = f"These are the lowest rates of {len(items):,} items. The run's manifest has them all."
    _post(run, "response", rows, lowest if is_abridged else None)
    _post(run, "gates", [["Gate", "Limit", "Value", "Of", "Result"], *map(published_gate_cells, run.gates)])

    shown = in_words(releasable(stored.inputs(), withheld(stored.estimates).head(_MOST_ROWS)))
    interval = f"{confidence_level(stored.spec.confidence)} interval"
    rows = [["Name", "Of", "Estimate", "SE", interval, "Naive SE", "n", "Flag"]]
    rows += [[e.name, e.label, e.estimate, e.se, e.interval, e.se_naive, e.n, e.flag] for e in lines(shown)]
    notes = []
    if shown.select(IS_SUPPRESSED.any()).item():
        notes.append(
            _as_text(f"{SUPPRESSED_MARK}: suppressed for low reliability. estimates.csv has the number.")
        )
    if run.warnings:
        notes.append(f"The run has {counted(len(run.warnings), 'warning')}: `surveyfill show {run.run_id}`.")
    if left_out := stored.estimates.height - shown.height:
        why = f"because they could disclose a few units or come after the first {_MOST_ROWS}"
        notes.append(f"Left out, {why}: {counted(left_out, 'row')}.")
    _post(run, "estimates", rows, *notes)


def post_summary(stored: StoredRun) -> None:
    """For any attempt, also one that failed before its first stage."""
    run, report = stored.manifest, "–"
    if file := run.artifacts.get("report.html"):
        # A run that was not published has its report in the store alone.
        report = str(Path(run.out, file.name) if run.status == "completed" else stored.store.path(file))
    rows = [
        ["Run", run.run_id],
        ["Status", run.status.replace("_", " ")],
        ["Data file", stored.data_name or "–"],
        ["Rows", number(stored.rows, 0)],
        ["Report", report],
        *([["Output folder", run.out]] if run.status == "completed" else []),
        ["Warnings", str(len(run.warnings))],
    ]
    _post(run, "run", rows, stored.unchanged_notice, f"For the details: `surveyfill show {run.run_id}`.")


def _post(run: Manifest, kind: str, rows: list[list[str]], *notes: str | None) -> None:
    """Post a table, whose first row is its header, with notes under it."""
    table = ["| " + " | ".join(map(_as_text, row)) + " |" for row in rows]
    table.insert(1, "|" + " --- |" * len(rows[0]))
    slug = re.sub(r"[^a-z0-9]+", "-", run.name.lower()).strip("-") or "survey"
    text = "\n\n".join(["\n".join(table), *filter(None, notes)])
    create_markdown_artifact(text, key=f"{slug}-{kind}", description=f"Run {run.run_id}")


def _as_text(cell: str) -> str:
    """Users' text must not become a link, an image or markup."""
    return _MARKUP.sub(lambda found: f"&#{ord(found[0])};", " ".join(cell.split()))
