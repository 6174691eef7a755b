"""Read the file, type it, and check it against the spec."""

from surveyfill.replication.design import read_design
from surveyfill.tasks import tables
from surveyfill.tasks.inputs import Inputs
from surveyfill.tasks.stage import Needs, Stage, Tables
from surveyfill.variables import unit_ids


def validate(inputs: Inputs) -> Tables:
    # Imported here, so that a run from the cache does not wait for pandera.
    from surveyfill.editing import validation

    spec = inputs.spec
    result = validation.validate(inputs.source.read(), inputs.source.is_text, spec, inputs.warn)
    frame, ids = inputs.variables.resolve(result.sample), unit_ids(result.sample, spec.data.id)
    design = read_design(spec.design, frame, ids, inputs.warn)
    return {"sample": [result.sample], "design": [vars(design)], "decoded": tables.removals(result.removals)}


STAGE = Stage("validate", lambda *_: Needs(("data", "columns", "design"), ("data",)), validate)
