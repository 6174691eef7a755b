"""Set aside what does not apply, run the edit rules, locate errors and deduce values."""

import polars as pl

from surveyfill.editing.fellegi_holt.fixing import fix
from surveyfill.editing.fellegi_holt.rulebook import systems_of
from surveyfill.editing.rules import apply_edits, set_aside
from surveyfill.run_data import tables
from surveyfill.run_data.inputs import Inputs
from surveyfill.run_data.needs import Needs, Tables
from surveyfill.schemas.spec import Spec
from surveyfill.tasks.stage import Stage


def edit(inputs: Inputs) -> Tables:
    spec, variables, responded = inputs.spec, inputs.variables, inputs.design.responded
    frame = variables.resolve(inputs.sample)
    removals = set_aside(inputs.sample, frame, variables, inputs.warn)
    checked = apply_edits(spec.edits, frame, variables, responded, inputs.ids, inputs.warn)
    removals += checked.removals
    blanked = dict[str, pl.Series]()
    for each in checked.removals:
        name = each.column.name
        blanked[name] = blanked.get(name, frame[name]).clone().scatter(each.units, None)
    frame = frame.with_columns(list(blanked.values()))
    fixed = fix(spec, systems_of(spec, variables, inputs.sample), frame, responded, inputs.ids, inputs.warn)
    return {
        "changes": tables.removals(removals + fixed.removals),
        "edits": tables.rows(checked.outcomes),
        "outliers": tables.removals(checked.outliers),
        "deductions": tables.deductions(fixed.deductions),
        "unsettled": [{"unit": fixed.unsettled}],
    }


def needs(spec: Spec, weighting_variables: set[str]) -> Needs:
    fixing = Needs(("design", "seed", "solver")) if spec.fix_rules else Needs()
    return Needs(("data", "columns", "edits"), ("sample", "design")) | fixing


STAGE = Stage("edit", needs, edit)
