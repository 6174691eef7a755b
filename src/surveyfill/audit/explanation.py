"""One unit's story, in sentences for an auditor."""

from dataclasses import dataclass
from functools import cache

import polars as pl

from surveyfill.audit.run import stored_labels, stored_table
from surveyfill.audit.value_story import ValueStory
from surveyfill.audit.weight_story import WeightStory
from surveyfill.errors import SpecError, ignore, suggest
from surveyfill.files.survey import data_source, margins_source, stored_margins
from surveyfill.levels import label, labels, match_levels
from surveyfill.schemas.artifacts import joined
from surveyfill.schemas.spec import Spec
from surveyfill.store.records import Manifest
from surveyfill.store.store import Store
from surveyfill.tasks.inputs import Inputs
from surveyfill.tasks.item_summary import flagged


@dataclass(frozen=True)
class Explanation:
    run_id: str
    unit: str
    response: str
    variables: dict[str, str]
    weight: str


def explain(store: Store, run: Manifest, unit_id: str, variable: str | None) -> Explanation:
    """Without a variable: each one that is declared, edited or imputed."""
    spec = Spec.model_validate(run.spec)
    data = data_source(spec, store.path(run.artifacts["data"]), "the data")

    @cache
    def table(name: str) -> pl.DataFrame:
        if name in spec.margin_files:
            path = store.path(store.verified(run.artifacts[name]))
            return stored_margins(margins_source(data, path, name, name), data, tuple(spec.derive))
        if name in spec.source_files:
            return data.sibling(store.path(store.verified(run.artifacts[name])), name, name).read()
        # The oldest runs' edit stage had no such tables.
        if name in ("deductions", "outliers", "unsettled") and name not in run.artifacts:
            return joined(name, [])
        return stored_table(store, run, name)

    inputs = Inputs(spec, table, data, ignore)
    unit = _find(inputs.ids, unit_id)
    story, weighed = ValueStory(inputs, unit, stored_labels(store, run)), WeightStory(inputs, unit)
    known = [*inputs.sample.columns, *spec.derive]
    if variable is not None and variable not in known:
        raise SpecError.at(variable, "the run has no such variable", suggest(variable, known))
    names = [variable] if variable else list(flagged(inputs))
    values = {name: " ".join(story.value(name)) for name in names}
    return Explanation(run.run_id, weighed.name(unit), weighed.response(), values, weighed.weight())


def _find(ids: pl.Series, wanted: str) -> int:
    spelled = labels(ids)
    rows = (spelled == label(wanted)).arg_true()
    if rows.is_empty() and (match := match_levels(spelled, [label(wanted)])):
        rows = (spelled == next(iter(match))).arg_true()
    if rows.is_empty():
        remedy = f"They run from {spelled[0]} to {spelled[-1]}."
        raise SpecError.at(wanted, f"no unit has this {ids.name}", remedy)
    return int(rows[0])
