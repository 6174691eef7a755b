"""Estimate, repeating the imputation in each replicate."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from surveyfill import limits
from surveyfill.errors import ignore
from surveyfill.estimation.cautions import require_reported_follow_ups
from surveyfill.estimation.completed import Completed
from surveyfill.estimation.estimate import draft, more_variance
from surveyfill.estimation.response_variance import Response
from surveyfill.estimation.results import results
from surveyfill.imputation.domains import too_many_rows
from surveyfill.replication.replicates import Replicates
from surveyfill.replication.weights import Weights
from surveyfill.schemas.spec import Spec
from surveyfill.tasks import tables
from surveyfill.tasks.inputs import Inputs
from surveyfill.tasks.stage import FILLS, REPORTED, Needs, SplitStage, Tables, weighting
from surveyfill.weighting.chain import weigh

# The same blocks are used on one machine and on many, so that the sums are the same to the last bit.
REPLICATES_IN_A_BLOCK = 250
_REPLICATES = Needs(tables=("replicate_units", "psu_factors", "cell_factors", "coefficients"))


def completed(inputs: Inputs, block: slice = slice(None)) -> tuple[Completed, Replicates]:
    """Under the full sample and this block of the replicates."""
    units, coefficients = inputs.table("replicate_units"), inputs.table("coefficients").to_series().to_numpy()
    columns = np.concatenate([[0], np.arange(1, 1 + len(coefficients))[block]])
    psu_factors, cell_factors = (
        inputs.table(name).to_series().to_numpy().reshape(-1, 1 + len(coefficients)).take(columns, axis=1)
        for name in ("psu_factors", "cell_factors")
    )
    row, cell, stratum, psu = (tables.ints(units[name]) for name in ("row", "cell", "stratum", "psu"))
    design = inputs.design
    base = Weights.replicated(design.weight, row, psu_factors)
    final = replace(base, cell=cell, cell_factors=cell_factors).only(design.responded)
    on_base = inputs.steps.on_base_weights(inputs.weighting_variables)
    steps = [(options, inputs.fills[i], i in on_base) for i, options in enumerate(inputs.spec.impute)]
    data = Completed.of(inputs.reported, inputs.variables, steps, final, base, design.responded, inputs.warn)
    return data, Replicates(row, psu_factors, coefficients[block], stratum, psu)


def count_blocks(inputs: Inputs) -> int:
    return max(1, -(-inputs.table("coefficients").height // REPLICATES_IN_A_BLOCK))


def estimate_block(inputs: Inputs, block: int) -> pl.DataFrame:
    """The first block gives the draft of the estimates, and the others only their variance."""
    data, replicates = completed(
        inputs, slice(block * REPLICATES_IN_A_BLOCK, (block + 1) * REPLICATES_IN_A_BLOCK)
    )
    for step in data.imputations:
        step.report_empty_pools()
    if block == 0:
        require_reported_follow_ups(data.full_sample)
    response = None
    if inputs.design.rate.any() and block == 0:
        sample = inputs.to_weigh(inputs.fills, ignore)
        final, steps = weigh(inputs.spec.weighting, sample, Weights.plain(inputs.design.weight))
        response = Response.of(inputs.design, final.full, steps)
    parts: tables.Parts = []
    for index, options in enumerate(inputs.spec.estimates):
        given = (options, f"estimates.{index}", data, replicates)
        parts.append(more_variance(*given) if block else draft(*given, response, inputs.warn))
        if sum(part.height for part in parts) > limits.ESTIMATE_ROWS:
            raise too_many_rows(f"estimates.{index}")
    return pl.concat(parts, how="diagonal") if parts else pl.DataFrame(schema={"variance": pl.Float64})


def combine(blocks: Sequence[pl.DataFrame]) -> Tables:
    return {"estimates": [results(blocks[0], blocks[1:])] if blocks[0].height else []}


def needs(spec: Spec, weighting_variables: set[str]) -> Needs:
    return REPORTED | FILLS | _REPLICATES | weighting(spec) | Needs(("estimates",))


STAGE = SplitStage("estimate", needs, count_blocks, estimate_block, combine)
