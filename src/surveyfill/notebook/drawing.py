"""A survey and a run, as a notebook shows them."""

from collections.abc import Mapping, Sequence
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from surveyfill.audit.stored_run import StoredRun
from surveyfill.errors import SurveyfillError, counted, listed
from surveyfill.report import display
from surveyfill.run_data.inputs import Inputs
from surveyfill.schemas.sections.estimates import Estimate
from surveyfill.schemas.sections.section import Section
from surveyfill.schemas.yaml_writing import as_yaml, written_step
from surveyfill.variables.labelling import in_words

_MOST_ROWS, _MOST_ITEMS, _MOST_LETTERS = 20, 8, 600


def survey_html(inputs: Inputs, estimates: Sequence[Estimate], warnings: Sequence[str]) -> str:
    spec, design = inputs.spec, inputs.design
    (rows, columns), respondents = inputs.sample.shape, int(design.responded.sum())
    sizes = [counted(rows, "unit"), *[counted(respondents, "respondent")] * (respondents < rows)]
    sizes += [counted(len(np.unique(design.psu)), "PSU")] * bool(spec.design.psu)
    sizes += [counted(len(np.unique(design.stratum)), "stratum", "strata")] * bool(spec.design.strata)
    replicates = f"{counted(inputs.table('coefficients').height, 'replicate')}: {_written(spec.replicates)}"
    chosen = [written_step(step) + "  # chosen by auto" * bool(step.chosen_by) for step in spec.impute]
    facts = {
        "design": [_written(spec.design) if spec.design.model_fields_set else "none: a simple random sample"],
        "edits": [listed([edit.name for edit in spec.edits], _MOST_ITEMS)] * bool(spec.edits),
        "impute": chosen,
        "weighting": [_written(step) for step in spec.weighting],
        "replicates": [replicates],
        "estimates": [listed([each.name for each in estimates], _MOST_ROWS)] * bool(estimates),
    }
    return _card("Survey", ", ".join([*sizes, counted(columns, "column")]), facts, warnings)


def run_html(run: StoredRun) -> str:
    manifest = run.manifest
    facts = {"run": [manifest.run_id], "out": [manifest.out] * (manifest.status == "completed")}
    facts["faults"] = [str(fault) for fault in manifest.faults]
    table: dict[str, Any] = {}
    try:
        if run.has("estimates"):
            shown = list(display.lines(in_words(run.estimates.head(_MOST_ROWS))))
            table = {"lines": shown, "more": run.estimates.height - len(shown)}
            table["level"] = display.confidence_level(run.spec.confidence)
    except SurveyfillError as error:
        facts["faults"].append(str(error))
    return _card(
        f"Run of {manifest.name}", manifest.status.replace("_", " "), facts, manifest.warnings, **table
    )


def _written(section: Section) -> str:
    """As a user would write it, with a file's name for its path."""
    paths = section.files("")
    section = section.relocated("", {key: Path(path).name for key, path in paths.items()})
    keys = section.model_dump(mode="json", exclude_defaults=True)
    return as_yaml(section.model_dump(include={"method"}) | keys)


def _card(
    title: str,
    lead: str,
    facts: Mapping[str, Sequence[str]],
    warnings: Sequence[str],
    lines: Sequence[display.Line] = (),
    more: int = 0,
    level: str = "",
) -> str:
    facts = {key: items for key, items in {**facts, "warnings": warnings}.items() if items}
    return str(
        _template().render(
            title=title, lead=lead, facts=facts, lines=lines, more=more, level=level, most=_MOST_ITEMS
        )
    )


@cache
def _template() -> Any:
    # Imported here, so that a script does not wait for the templates' library.
    from jinja2 import Environment, StrictUndefined

    environment = Environment(
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: display.clipped(value, _MOST_LETTERS) if type(value) is str else value,
    )
    environment.filters["counted"] = counted
    return environment.from_string((files(__package__) / "card.html").read_text(encoding="utf-8"))
