"""Set aside what does not apply, and run the edit rules."""

from surveyfill.editing.rules import apply_edits, set_aside
from surveyfill.tasks import tables
from surveyfill.tasks.inputs import Inputs
from surveyfill.tasks.stage import Needs, Stage, Tables


def edit(inputs: Inputs) -> Tables:
    frame = inputs.variables.resolve(inputs.sample)
    outside = set_aside(inputs.sample, frame, inputs.variables, inputs.warn)
    blanked, outcomes = apply_edits(
        inputs.spec.edits, frame, inputs.design.responded, inputs.ids, inputs.warn
    )
    return {"changes": tables.removals(outside + blanked), "edits": tables.rows(outcomes)}


STAGE = Stage("edit", lambda *_: Needs(("data", "columns", "edits"), ("sample", "design")), edit)
