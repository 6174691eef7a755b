"""Weight the full sample."""

import numpy as np

from surveyfill.errors import counted
from surveyfill.imputation.sequence import Steps
from surveyfill.replication.weights import Weights
from surveyfill.schemas.spec import Spec
from surveyfill.tasks import tables
from surveyfill.tasks.inputs import Inputs
from surveyfill.tasks.stage import FILLS, REPORTED, Needs, Stage, Tables, weighting
from surveyfill.variables import Variables
from surveyfill.weighting.chain import weigh


def weight(inputs: Inputs) -> Tables:
    design = inputs.design
    if not inputs.spec.weighting and not design.responded.all():
        inputs.warn(
            f"No weighting step adjusts for the {counted(int((~design.responded).sum()), 'nonrespondent')}, "
            "so estimates describe respondents alone and totals are too low."
        )
    for index in sorted(inputs.steps.filling(inputs.weighting_variables)):
        if count := len(inputs.fills[index].pools.recipient):
            inputs.warn(
                f"The weighting uses {', '.join(inputs.fills[index].variables)}, imputed for "
                f"{counted(count, 'unit')}. The replicate weights take those values as reported, so "
                "standard errors are approximate."
            )
    sample = inputs.to_weigh(inputs.fills, inputs.warn)
    steps = list(
        enumerate(
            step.adjustment for step in weigh(inputs.spec.weighting, sample, Weights.plain(design.weight))[1]
        )
    )
    units = np.flatnonzero(design.responded)
    return {
        "weight_factors": [
            {"step": index, "unit": units, "factor": step.factors[step.cell[units], 0]}
            for index, step in steps
        ],
        "merges": [part for index, step in steps for part in tables.rows(step.merges, step=index)],
    }


def needs(spec: Spec, weighting_variables: set[str]) -> Needs:
    uses_imputed = Steps(spec.impute, Variables.of(spec)).filling(weighting_variables)
    return REPORTED | weighting(spec) | (FILLS if uses_imputed else Needs())


STAGE = Stage("weight", needs, weight)
