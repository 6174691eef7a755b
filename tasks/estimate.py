"""Estimate, repeating the imputation in each replicate."""

from dataclasses import replace

from surveyfill import limits
from surveyfill.estimation.completed import Completed
from surveyfill.estimation.estimate import estimate as estimate_one
from surveyfill.estimation.response_variance import Response
from surveyfill.imputation.domains import too_many_rows
from surveyfill.replication.replicates import Replicates
from surveyfill.replication.weights import Weights
from surveyfill.schemas.spec import Spec
from surveyfill.tasks import tables
from surveyfill.tasks.inputs import Inputs, ignore
from surveyfill.tasks.stage import FILLS, REPORTED, Needs, Stage, Tables, weighting
from surveyfill.weighting.chain import weigh

_REPLICATES = Needs(tables=("replicate_units", "psu_factors", "cell_factors", "coefficients"))


def completed(inputs: Inputs) -> tuple[Completed, Replicates]:
    units, coefficients = inputs.table("replicate_units"), inputs.table("coefficients").to_series().to_numpy()
    psu_factors, cell_factors = (
        inputs.table(name).to_series().to_numpy().reshape(-1, 1 + len(coefficients))
        for name in ("psu_factors", "cell_factors")
    )
    row, cell, stratum, psu = (tables.ints(units[name]) for name in ("row", "cell", "stratum", "psu"))
    design = inputs.design
    base = Weights.replicated(design.weight, row, psu_factors)
    final = replace(base, cell=cell, cell_factors=cell_factors).only(design.responded)
    on_base = inputs.steps.on_base_weights(inputs.weighting_variables)
    steps = [(options, inputs.fills[i], i in on_base) for i, options in enumerate(inputs.spec.impute)]
    data = Completed.of(inputs.reported, inputs.variables, steps, final, base, design.responded, inputs.warn)
    return data, Replicates(row, psu_factors, coefficients, stratum, psu)


def estimate(inputs: Inputs) -> Tables:
    data, replicates = completed(inputs)
    for step in data.imputations:
        step.report_empty_pools()
    response = None
    if inputs.design.rate.any():
        sample = inputs.to_weigh(inputs.fills, ignore)
        final, steps = weigh(inputs.spec.weighting, sample, Weights.plain(inputs.design.weight))
        response = Response.of(inputs.design, final.full, steps)
    parts: tables.Parts = []
    for index, options in enumerate(inputs.spec.estimates):
        parts.append(estimate_one(options, f"estimates.{index}", data, replicates, response, inputs.warn))
        if sum(part.height for part in parts) > limits.ESTIMATE_ROWS:
            raise too_many_rows(f"estimates.{index}")
    return {"estimates": parts}


def needs(spec: Spec, weighting_variables: set[str]) -> Needs:
    return REPORTED | FILLS | _REPLICATES | weighting(spec) | Needs(("estimates",))


STAGE = Stage("estimate", needs, estimate)
